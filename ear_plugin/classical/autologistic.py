"""Fits the autologistic model by Monte Carlo maximum likelihood (Geyer 1992).

The model's density is q(z; θ) = exp(z′h + ρ z′Wz / 2), divided by a constant that cannot be computed: see
``autologistic_model.py``. But with the data y, and draws z of the model at some θ₀,

    L(θ₀) / L(θ) ≈ the mean over the draws of the weights [q(z; θ) / q(y; θ)] / [q(z; θ₀) / q(y; θ₀)].

That holds well only near θ₀. So the fit moves towards the maximum and draws again, until it is within reach.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Array, slices
from ..progress import Monitor
from .autologistic_model import Autologistic

_DRAWS_PER_CHAIN = 20
_SITE_DRAWS = 3e7
"""Sites × draws that one simulation may hold, within the two bounds on the number of draws that follow."""
_FEWEST_DRAWS = 300
_MOST_DRAWS = 40000
_ENTRIES_AT_ONCE = 2**22
"""Sites × draws that are converted from booleans to floats together."""
_MOST_ROUNDS = 12
"""How many times the fit may draw from the model in its search for the maximum."""
_MOST_SCORING_STEPS = 40
_TOLERANCE = 1e-3
"""Fisher scoring has converged when its next step is shorter than so many standard errors."""
_LEAST_ESS = 0.5
"""The effective sample size, as a share of the draws, under which new draws are needed."""
_MOST_VARIANCE_RATIO = 1.5
"""The variance over all chains divided by that within them. Past this, the chains stay near their starts."""
_PATH_NODES = 6
"""The number of Gauss–Legendre nodes in the integral that gives the log likelihood."""


@dataclass(frozen=True, eq=False)
class _ImportanceSample:
    """Draws of the ``model`` at one point θ₀, which give the likelihood of the ``values`` near that point."""

    model: Autologistic
    values: Array
    drawn_at: Array
    """The parameters θ₀."""
    draws: Array
    """Booleans, as draw × site. The first draw of every chain comes first, then the second, and so on."""

    @classmethod
    def draw(
        cls,
        model: Autologistic,
        parameters: Array,
        values: Array,
        count: int,
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> _ImportanceSample:
        """Make at least ``count`` draws. Half of the chains start at the data, and half at independence."""
        chain_count = 2 * int(np.ceil(count / (2 * _DRAWS_PER_CHAIN)))
        starts = rng.random((len(values), chain_count)) < model.independent_probabilities(parameters)[:, None]
        starts[:, ::2] = values[:, None]
        draws = model.simulate(parameters, starts, _DRAWS_PER_CHAIN, rng, monitor)
        return cls(model, values, parameters, draws.reshape(-1, len(values)))

    def _batches(self) -> Iterator[slice]:
        return slices(len(self.draws), _ENTRIES_AT_ONCE // len(self.values))

    @cached_property
    def _pair_sums(self) -> Array:
        """For each draw z, the total weight z′Wz / 2 of the links whose two ends are both 1."""
        sums = []
        for batch in self._batches():
            maps = self.draws[batch].T
            sums.append(((self.model.weights @ maps) * maps).sum(axis=0) / 2)
        return np.concatenate(sums)

    def log_weights(self, parameters: Array) -> tuple[Array, Array]:
        """Compute the log of each draw's importance weight, and its derivatives as draw × parameter.

        For a draw z and the data y, it is (z − y)′(h − h₀) + (ρ − ρ₀)(z′Wz − y′Wy) / 2. The weighted mean
        of the derivatives is minus the gradient of the log likelihood.
        """
        field, field_derivatives = self.model.external_field(parameters)
        field_at_draws = self.model.external_field(self.drawn_at)[0]
        # One pass over the draws gives the product of z − y with both h − h₀ and the derivatives of h.
        columns = np.column_stack([field - field_at_draws, field_derivatives])
        products = np.vstack([self.draws[batch] @ columns for batch in self._batches()])
        products = products - self.values @ columns
        extra_pairs = self._pair_sums - self.values @ (self.model.weights @ self.values) / 2

        log_weights = products[:, 0] + (parameters[-1] - self.drawn_at[-1]) * extra_pairs
        derivatives = products[:, 1:]
        derivatives[:, -1] += extra_pairs
        return log_weights, derivatives

    def maximise(self) -> tuple[Array, bool]:
        """Climb the likelihood by Fisher scoring, as far as the draws can be trusted.

        Return the parameters that were reached, and whether they are the maximum.
        """
        parameters = self.drawn_at
        for _ in range(_MOST_SCORING_STEPS):
            log_weights, derivatives = self.log_weights(parameters)
            weights = special.softmax(log_weights)
            gradient = -weights @ derivatives
            information = np.cov(derivatives.T, aweights=weights)
            step = np.linalg.lstsq(information, gradient, rcond=None)[0]
            length_in_sds = np.sqrt(abs(gradient @ step))
            if length_in_sds < _TOLERANCE:
                return parameters, True
            effective_size = 1 / (weights @ weights)
            if effective_size < _LEAST_ESS * len(weights):
                # A last Newton step needs no further weights, and at most a few SDs of it are safe.
                return parameters + step * min(1, 3 / length_in_sds), False
            # Damped steps, of at most half an SD, stop the weights from degenerating all at once.
            parameters = parameters + step * min(0.7, 0.5 / length_in_sds)
        return parameters, False

    def information(self, parameters: Array) -> Array:
        """Estimate the observed information, or the expected one if that is not positive definite.

        The expected information is the covariance of the scores. The observed one adds a term for the
        curvature of h in the parameters: −Σᵢ (yᵢ − E zᵢ) ∇²hᵢ.
        """
        log_weights, derivatives = self.log_weights(parameters)
        weights = special.softmax(log_weights)
        expected = np.cov(derivatives.T, aweights=weights, ddof=0)

        matrix = self.model.matrix
        mu = self.model.independent_probabilities(parameters)
        lagged_residuals = self.model.weights @ (self.values - self._weighted_mean(weights))
        site_factors = lagged_residuals * mu * (1 - mu)
        curvature = np.zeros(expected.shape)
        curvature[:-1, :-1] = parameters[-1] * (matrix.T * site_factors * (1 - 2 * mu)) @ matrix
        curvature[-1, :-1] = curvature[:-1, -1] = site_factors @ matrix

        observed = expected + curvature
        return observed if np.linalg.eigvalsh(observed)[0] > 0 else expected

    def marginal_probabilities(self, parameters: Array) -> Array:
        """Estimate each site's probability of a 1 at these ``parameters``, given no other site's value."""
        log_weights, _ = self.log_weights(parameters)
        return self._weighted_mean(special.softmax(log_weights))

    def _weighted_mean(self, weights: Array) -> Array:
        """Average the draws with ``weights`` that add up to one."""
        return sum((weights[batch] @ self.draws[batch] for batch in self._batches()), np.zeros(1))

    @property
    def has_mixed(self) -> bool:
        """Whether the chains agree on the number of ones in a map.

        Past the critical dependence, a chain is nearly all 0 or all 1, and stays so.
        """
        ones = self.draws.sum(axis=1).reshape(_DRAWS_PER_CHAIN, -1)
        variance_within_chains = ones.var(axis=0, ddof=1).mean()
        return bool(ones.var() < _MOST_VARIANCE_RATIO * variance_within_chains)


@dataclass(frozen=True, eq=False)
class AutologisticFit:
    """The maximum likelihood estimates of the ``parameters``, which are β and then ρ."""

    parameters: Array
    covariance: Array
    log_likelihood: float
    pseudolikelihood_estimates: Array
    marginal_probabilities: Array
    """Each site's probability of a 1, given the covariates alone."""
    has_converged: bool
    """Whether the maximum was reached and the chains mixed. If not, covariance and likelihood are NaN."""


def fit_autologistic(
    model: Autologistic, values: Array, rng: np.random.Generator, monitor: Monitor
) -> AutologisticFit:
    """Fit the ``model`` to ``values`` of 0 and 1, starting from the maximum of the pseudolikelihood."""
    full_count = int(np.clip(_SITE_DRAWS / len(values), _FEWEST_DRAWS, _MOST_DRAWS))
    # A few draws are enough until the maximum is within their reach.
    pilot_count = max(full_count // 10, _FEWEST_DRAWS // 2)
    start = model.maximise_pseudolikelihood(values)
    parameters = start
    is_maximum = False
    for round_number in range(_MOST_ROUNDS):
        is_full_round = is_maximum or round_number == _MOST_ROUNDS - 1
        count = full_count if is_full_round else pilot_count
        sample = _ImportanceSample.draw(model, parameters, values, count, rng, monitor)
        parameters, is_maximum = sample.maximise()
        if is_full_round and is_maximum:
            break

    covariance = np.linalg.pinv(sample.information(parameters))
    marginal = sample.marginal_probabilities(parameters)
    has_converged = is_maximum and sample.has_mixed
    if has_converged:
        draws_per_node = max(full_count // 10, 40)
        log_likelihood = _log_likelihood(model, parameters, values, draws_per_node, rng, monitor)
    else:
        covariance = covariance * np.nan
        log_likelihood = np.nan
    return AutologisticFit(parameters, covariance, log_likelihood, start, marginal, has_converged)


def _log_likelihood(
    model: Autologistic,
    parameters: Array,
    values: Array,
    draws_per_node: int,
    rng: np.random.Generator,
    monitor: Monitor,
) -> float:
    """Estimate the log likelihood by path sampling (Gelman and Meng 1998).

    At ρ = 0 it is that of a logistic regression. To that is added the integral of its derivative from 0 to ρ,
    by Gauss–Legendre quadrature, with the derivative at each node estimated from new draws.
    """
    coefficients = parameters[:-1]
    rho = parameters[-1]
    log_odds = model.matrix @ coefficients
    log_likelihood = float(np.sum(values * log_odds - np.logaddexp(0, log_odds)))
    for node, weight in zip(*np.polynomial.legendre.leggauss(_PATH_NODES)):
        on_path = np.append(coefficients, rho * (node + 1) / 2)
        sample = _ImportanceSample.draw(model, on_path, values, draws_per_node, rng, monitor)
        _, derivatives = sample.log_weights(on_path)
        slope = -derivatives[:, -1].mean()
        log_likelihood += weight * rho / 2 * slope
    return log_likelihood
