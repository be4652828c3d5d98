"""The centred autologistic model (Caragea and Kaiser 2009), by Monte Carlo maximum likelihood (Geyer 1992).

With μ = expit(Xβ), a site is 1 with the log odds Xβ + ρ W (z − μ) given all the others. Centring keeps β near
its meaning in a logistic regression. The joint density is proportional to exp(z′h + ρ z′Wz / 2), with h = Xβ
− ρWμ. The parameters are held as one vector: β, then ρ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse, special

from ..arrays import Array, slices
from ..errors import InputError
from ..progress import Monitor

_BURN_IN, _THINNING = 60, 2
"""In sweeps. Short of the critical dependence, a chain forgets its start within a few."""
_EACH = 20
"""Draws from each chain."""
_SITE_DRAWS = 3e7
"""What one simulation may hold, within the bounds on the number of draws that follow."""
_FEWEST_DRAWS, _MOST_DRAWS = 300, 40000
_MOST_ROUNDS = 12
_LEAST_ESS = 0.5
"""As a share of the draws. A maximum that they support with less is simulated at afresh."""
_LEAST_INFORMATION = 1e-3
"""That of a standard error of 30 on the log odds, which only a maximum at infinity has."""
_MOST_SPREAD = 1.5
"""Of the variance over all chains to that within them. Past it they stay near their starts."""


@dataclass(frozen=True, eq=False)
class Autologistic:
    """``weights`` is symmetric, and ``matrix`` is X, whose columns have these ``names``."""

    weights: sparse.csr_matrix
    matrix: Array
    names: Sequence[str]

    def independent(self, parameters: Array) -> Array:
        return special.expit(self.matrix @ parameters[:-1])

    def _field(self, parameters: Array) -> tuple[Array, Array]:
        """h, and its derivatives as site × parameter."""
        mean, rho = self.independent(parameters), parameters[-1]
        around = self.weights @ np.column_stack([(mean * (1 - mean))[:, None] * self.matrix, mean])
        return self.matrix @ parameters[:-1] - rho * around[:, -1], np.column_stack(
            [self.matrix - rho * around[:, :-1], -around[:, -1]]
        )

    def log_odds(self, parameters: Array, values: Array) -> tuple[Array, Array]:
        """Of each site given the ``values`` of the others, and their derivatives."""
        (field, slopes), around = self._field(parameters), self.weights @ values
        slopes[:, -1] += around
        return field + parameters[-1] * around, slopes

    @cached_property
    def _colours(self) -> list[tuple[Array, sparse.csr_matrix]]:
        """Sets of sites of which no two are neighbours, each with its rows of the weights."""
        found, ranks = [], np.random.default_rng(0).permutation(len(self.matrix)) + 1.0
        linked = self.weights.astype(bool).astype(float)
        while ranks.any():
            free, chosen = ranks.copy(), np.zeros(len(ranks), dtype=bool)
            while free.any():
                chosen |= free > linked.multiply(free).max(axis=1).toarray().ravel()
                free[chosen | (linked @ chosen > 0)] = 0
            found.append((np.flatnonzero(chosen), self.weights[chosen].astype(np.float32)))
            ranks[chosen] = 0
        return found

    def simulate(
        self, parameters: Array, starts: Array, each: int, rng: np.random.Generator, monitor: Monitor
    ) -> Array:
        """By Gibbs sampling, ``each`` draws from every column of ``starts``, as draw × chain × site."""
        field, state, kept = self._field(parameters)[0].astype(np.float32), starts.astype(np.float32), []
        for sweep in monitor.each(range(_BURN_IN + _THINNING * (each - 1) + 1)):
            for sites, weights in self._colours:
                odds = np.exp(
                    np.clip(field[sites, None] + np.float32(parameters[-1]) * (weights @ state), -60, 60)
                )
                state[sites] = rng.random(odds.shape, dtype=np.float32) * (1 + odds) < odds
            if sweep >= _BURN_IN and (sweep - _BURN_IN) % _THINNING == 0:
                kept.append(state.T.astype(bool))
        return np.array(kept)

    def sample(
        self, parameters: Array, values: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> Sample:
        """Half of the chains start at the data, and half with no dependence."""
        chains = 2 * int(np.ceil(count / (2 * _EACH)))
        starts = rng.random((len(values), chains)) < self.independent(parameters)[:, None]
        starts[:, ::2] = values[:, None]
        return Sample(
            self, parameters, self.simulate(parameters, starts, _EACH, rng, monitor).reshape(-1, len(values))
        )

    def pseudolikelihood_maximum(self, values: Array) -> Array:
        """Centring can give it several maxima, so the search starts with and without dependence."""

        def loss(parameters: Array) -> tuple[float, Array]:
            odds, slopes = self.log_odds(parameters, values)
            return float(np.mean(np.logaddexp(0, odds) - values * odds)), (
                special.expit(odds) - values
            ) @ slopes / len(values)

        start, typical = np.zeros(self.matrix.shape[1] + 1), float(self.weights.sum()) / len(values)
        start[0] = special.logit(values.mean())
        starts = [np.append(start[:-1], pull / typical) for pull in (0, 2)]
        best = min(
            (optimize.minimize(loss, one, jac=True, method="BFGS", options={"gtol": 1e-7}) for one in starts),
            key=lambda one: one.fun,
        ).x
        self.refuse_separation(best, values)
        return best

    def refuse_separation(self, parameters: Array, values: Array) -> None:
        odds, slopes = self.log_odds(parameters, values)
        slopes[:, -1] /= self.weights.data.mean()
        strengths = np.linalg.eigvalsh(slopes.T * (special.expit(odds) * special.expit(-odds)) @ slopes)
        if strengths[0] > _LEAST_INFORMATION:
            return
        worst, remedy = (
            1 + int(np.abs(np.append(parameters[1:-1], parameters[-1] * self.weights.data.mean())).argmax()),
            "use Smooth areas and rates as Binary.",
        )
        if worst < len(self.names):
            raise InputError(
                f"Some values are predicted perfectly by {self.names[worst]}, so there is no finite "
                "estimate. Remove "
                f"it, merge a rare category, or {remedy}"
            )
        raise InputError(
            "The neighbours predict some values perfectly, as when no two 1s touch or all form one "
            "patch. So the "
            f"dependence has no finite estimate. Try other neighbours, or {remedy}"
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """``draws`` of the model at some ``parameters``, as draw × site. The chains alternate along them."""

    model: Autologistic
    parameters: Array
    draws: Array

    def _times(self, columns: Array) -> Array:
        return np.vstack(
            [self.draws[run] @ columns for run in slices(len(self.draws), 2**22 // len(columns))]
        )

    @cached_property
    def _pairs(self) -> Array:
        """z′Wz / 2."""
        runs = slices(len(self.draws), 2**22 // self.draws.shape[1])
        return np.concatenate(
            [((self.model.weights @ self.draws[run].T) * self.draws[run].T).sum(axis=0) / 2 for run in runs]
        )

    def scores(self, parameters: Array, values: Array) -> tuple[Array, Array]:
        """For each draw less the data: the log of its importance weight, and the derivatives of that."""
        (field, slopes), own = self.model._field(parameters), self.model._field(self.parameters)[0]
        columns, pairs = (
            np.column_stack([field - own, slopes]),
            self._pairs - values @ (self.model.weights @ values) / 2,
        )
        found = self._times(columns) - values @ columns
        found[:, -1] += pairs
        return found[:, 0] + (parameters[-1] - self.parameters[-1]) * pairs, found[:, 1:]

    def maximum(self, values: Array) -> tuple[Array, bool]:
        """By Fisher scoring, as far as the draws can be trusted; and whether that reached it."""
        parameters = self.parameters
        for _ in range(40):
            logs, slopes = self.scores(parameters, values)
            shares = special.softmax(logs)
            gradient = -shares @ slopes
            step = np.linalg.lstsq(np.cov(slopes.T, aweights=shares), gradient, rcond=None)[0]
            distance = np.sqrt(abs(gradient @ step))
            if distance < 1e-3:
                return parameters, True
            if 1 / (shares @ shares) < _LEAST_ESS * len(shares):
                # A step of Newton's needs no weights, and at most a few SDs of it are safe.
                return parameters + step * min(1, 3 / distance), False
            parameters = parameters + step * min(0.7, 0.5 / distance)
        return parameters, False

    def information(self, parameters: Array, values: Array) -> Array:
        """The observed one: the scores' covariance, plus the curvature of h if the sum is positive."""
        logs, slopes = self.scores(parameters, values)
        shares = special.softmax(logs)
        expected, misses = (
            np.cov(slopes.T, aweights=shares, ddof=0),
            self.model.weights @ (values - self.means(shares)),
        )
        mean, matrix = self.model.independent(parameters), self.model.matrix
        curvature, pull = np.zeros(expected.shape), misses * mean * (1 - mean)
        curvature[:-1, :-1] = parameters[-1] * (matrix.T * pull * (1 - 2 * mean)) @ matrix
        curvature[-1, :-1] = curvature[:-1, -1] = pull @ matrix
        return expected + curvature if np.linalg.eigvalsh(expected + curvature)[0] > 0 else expected

    def means(self, shares: Array) -> Array:
        return sum(
            (shares[run] @ self.draws[run] for run in slices(len(shares), 2**22 // self.draws.shape[1])),
            np.zeros(1),
        )

    @property
    def has_mixed(self) -> bool:
        """By the number of ones.

        Past the critical dependence, a chain is nearly all 0 or all 1, and stays so.
        """
        totals = self.draws.sum(axis=1).reshape(_EACH, -1)
        return bool(totals.var() < _MOST_SPREAD * totals.var(axis=0, ddof=1).mean())


@dataclass(frozen=True, eq=False)
class AutologisticFit:
    """``start`` is the maximum of the pseudolikelihood, and ``marginal`` each site's probability of a 1."""

    model: Autologistic
    start: Array
    parameters: Array
    covariance: Array
    log_likelihood: float
    marginal: Array
    is_settled: bool


def fit_autologistic(
    model: Autologistic, values: Array, rng: np.random.Generator, monitor: Monitor
) -> AutologisticFit:
    count = int(np.clip(_SITE_DRAWS / len(values), _FEWEST_DRAWS, _MOST_DRAWS))
    start = parameters = model.pseudolikelihood_maximum(values)
    is_near = False
    for done in range(_MOST_ROUNDS):
        # A few draws do until the maximum is within their reach.
        is_last, phase = (
            is_near or done == _MOST_ROUNDS - 1,
            monitor,
        )
        sample = model.sample(
            parameters, values, count if is_last else max(count // 10, _FEWEST_DRAWS // 2), rng, phase
        )
        parameters, is_near = sample.maximum(values)
        if is_last and is_near:
            break
    covariance = np.linalg.pinv(sample.information(parameters, values))
    is_settled = is_near and sample.has_mixed
    marginal = sample.means(special.softmax(sample.scores(parameters, values)[0]))
    if not is_settled:
        return AutologisticFit(model, start, parameters, covariance * np.nan, np.nan, marginal, False)
    height = _log_likelihood(model, parameters, values, max(count // 10, 40), rng, monitor)
    return AutologisticFit(model, start, parameters, covariance, height, marginal, True)


def _log_likelihood(
    model: Autologistic,
    parameters: Array,
    values: Array,
    count: int,
    rng: np.random.Generator,
    monitor: Monitor,
) -> float:
    """That of independence, plus the integral of its slope along ρ (path sampling; Gelman and Meng 1998)."""
    odds, (nodes, weights) = model.matrix @ parameters[:-1], np.polynomial.legendre.leggauss(6)
    height = float(np.sum(values * odds - np.logaddexp(0, odds)))
    for node, weight in zip(nodes, weights):
        between = np.append(parameters[:-1], parameters[-1] * (node + 1) / 2)
        height -= (
            weight
            * parameters[-1]
            / 2
            * model.sample(between, values, count, rng, monitor).scores(between, values)[1][:, -1].mean()
        )
    return height
