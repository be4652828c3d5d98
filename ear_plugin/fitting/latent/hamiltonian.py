"""Hamiltonian Monte Carlo on the field and the parameters together, for weak data or no independent effect.

The field is measured from where a Gaussian approximation to the likelihood would put it, in units of the SD
that the approximation would leave. That is centred where the data are strong and non-centred where they are
weak, frequency by frequency, so the parameters move freely. The approximation only sets the coordinates.

In symbols, let x be η at one frequency, of which the covariates explain c, and the field has the prior SD s.
Then x = c + s u, where u is standard normal. The approximate log likelihood is p x − w x² / 2, with one
*weight* w for all frequencies, and a *pull* p for each. Under it, u has the variance h = 1 / (1 + w s²), the
*shrinkage*, and the mean s h (p − w c). The sampler's coordinate is ω, where

    u = s h (p − w c) + √h ω.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Values
from .model import Chains, LatentModel

_NUDGE = 1e-5
"""The step of a score's forward difference. Every other derivative is exact."""
_FIRST_STEP_SIZE = 0.15
_LARGEST_STEP_SIZE = 0.7
_ACCEPTANCE_RATE = 0.82
"""The rate to which the warm-up tunes the step size."""
_STEP_JITTER = (0.6, 1.2)
"""The range of a random factor on each chain's step size."""
_TRAJECTORY_LENGTHS = (1.1, 2.4)
"""The range of a trajectory's random length. At π / 2, a standard normal coordinate forgets its start."""
_MOST_LEAPFROG_STEPS = 48


class _State(NamedTuple):
    """A position with what was computed there. Each array has a row or an entry for each chain."""

    position: Array
    log_density: Array
    gradient: Array
    """The gradient of the log density, in the coordinates in which the momentum is standard normal."""
    eta: Array


class _Frame(NamedTuple):
    """What the change of coordinates needs at some scores and coefficients.

    ``values`` and ``sds`` have a first axis that runs over the scores themselves, and then a nudge of each.
    """

    values: Values
    sds: Array
    """s, as nudge × chain × frequency."""
    shrinkage: Array
    """h, as chain × frequency."""
    pull: Array
    """p − w c, as chain × frequency."""


class _WarmUpRecord(NamedTuple):
    """What one step of the warm-up tells about the posterior."""

    parameters: Array
    """The leading part of each chain's position."""
    derivatives: Array
    """A row of the log likelihood's slope at each site and one of its curvature, as means over chains."""
    eta: Array
    """The mean over the chains."""


class HamiltonianSampler:
    """The Hamiltonian sampler, with the leapfrog integrator (Neal 2011).

    A position is a row that has the scores, then the coefficients over their scales, and then ω. The first
    two are together called the *parameters* here. They have a dense mass matrix, and ω has unit masses.
    """

    def __init__(self, model: LatentModel, chains: Chains, rng: np.random.Generator) -> None:
        self._model = model
        self._rng = rng
        self._step_size = _FIRST_STEP_SIZE
        self._score_count = chains.scores.shape[1]
        self._parameter_count = self._score_count + chains.shifts.shape[1]
        self._nudges = _NUDGE * np.vstack([np.zeros(self._score_count), np.eye(self._score_count)])[:, None]
        self._records: list[_WarmUpRecord] = []
        self._last_state: _State | None = None
        self._record(chains)
        self.retune()

    def step(self, chains: Chains, *, tuning: bool = False) -> None:
        """Follow one trajectory from each chain, and accept or reject its end.

        While ``tuning``, the step size adapts, and the draws are recorded for ``retune``.
        """
        start = self._last_state
        if start is None or start.eta is not chains.eta:
            start = self._locate(chains)
        momentum = self._rng.standard_normal(start.position.shape)
        start_energy = (momentum**2).sum(axis=1) / 2 - start.log_density
        end = self._leapfrog(start, momentum)
        energy_drop = start_energy - (momentum**2).sum(axis=1) / 2 + end.log_density
        # A trajectory that diverged has an energy of NaN, and is rejected.
        acceptance = np.nan_to_num(np.exp(np.minimum(energy_drop, 0)))
        is_accepted = self._rng.random(len(acceptance)) < acceptance
        state = _State(*(np.where(is_accepted, new.T, old.T).T for new, old in zip(end, start)))

        self._last_state = state
        chains.scores = state.position[:, : self._score_count]
        chains.shifts = state.position[:, self._score_count : self._parameter_count]
        if self._model.design.has_random_effects:
            chains.shifts = chains.shifts * self._scales(chains.scores)
        chains.eta = state.eta
        if tuning:
            factor = np.exp((acceptance.mean() - _ACCEPTANCE_RATE) / np.sqrt(2 + len(self._records)))
            self._step_size = min(self._step_size * factor, _LARGEST_STEP_SIZE)
            self._record(chains)

    def _leapfrog(self, start: _State, momentum: Array) -> _State:
        """Integrate for a random time, and return the end. The ``momentum`` is updated in place."""
        count = self._parameter_count
        position = start.position.copy()
        step_sizes = self._step_size * self._rng.uniform(*_STEP_JITTER, (len(position), 1))
        step_count = int(self._rng.uniform(*_TRAJECTORY_LENGTHS) / self._step_size) + 1
        state = start
        for _ in range(min(step_count, _MOST_LEAPFROG_STEPS)):
            momentum += step_sizes / 2 * state.gradient
            position[:, :count] += step_sizes * momentum[:, :count] @ self._root.T
            position[:, count:] += step_sizes * momentum[:, count:]
            state = self._evaluate(position)
            momentum += step_sizes / 2 * state.gradient
        return state

    def _locate(self, chains: Chains) -> _State:
        """Find the position that gives the chains' η, by inverting the change of coordinates."""
        model = self._model
        _, sds, shrinkage, pull = self._frame(chains.scores, chains.shifts)
        sd = sds[0]
        field = model.forward(chains.eta / model.scale) - chains.shifts @ model.rotated_covariates
        omega = (field / np.maximum(sd, 1e-100) - sd * shrinkage * pull) / np.sqrt(shrinkage)
        # A frequency with no variance has no effect, so its coordinate is simply drawn afresh.
        omega = np.where(sd > 0, omega, self._rng.standard_normal(field.shape))
        return self._evaluate(np.hstack([self._parameters_of(chains), omega]))

    def _evaluate(self, position: Array) -> _State:
        """Compute η, the log posterior density and its gradient, in the symbols of the module's docstring.

        With scores z, and coefficients b over their scales whose prior precision is P, the log density is

            log p(y | η) + (Σ log h − u′u − z′z − b′ P b) / 2.

        Below, ``by_x`` is the derivative of the log density with respect to x.
        """
        model = self._model
        scores = position[:, : self._score_count]
        unscaled_shifts = position[:, self._score_count : self._parameter_count]
        omega = position[:, self._parameter_count :]
        has_random_effects = model.design.has_random_effects
        scales = self._scales(scores + self._nudges) if has_random_effects else np.ones(1)
        scales = np.broadcast_to(scales, (self._score_count + 1, *unscaled_shifts.shape))
        shifts = unscaled_shifts * scales[0]

        values, sds, shrinkage, pull = self._frame(scores, shifts)
        sd = sds[0]
        root_shrinkage = np.sqrt(shrinkage)
        u = sd * shrinkage * pull + root_shrinkage * omega
        eta = shifts @ model.matrix.T + model.scale * model.inverse(sd * u)
        log_likelihood, by_eta, through_family = self._log_likelihood(eta, values)
        precision_times_shifts = unscaled_shifts @ model.design.precision
        twice_log_prior = (
            (np.log(shrinkage) - u**2).sum(axis=1)
            - (scores**2).sum(axis=1)
            - (precision_times_shifts * unscaled_shifts).sum(axis=1)
        )

        by_field = model.forward(by_eta * model.scale)
        by_u = sd * by_field - u
        # w s h is minus the derivative of u with respect to c, and of log √h with respect to s.
        wsh = self._weight * sd * shrinkage
        u_by_sd = pull * shrinkage * (1 - 2 * sd * wsh) - omega * root_shrinkage * wsh
        by_sd = by_field * u + by_u * u_by_sd - wsh
        by_shifts = by_eta @ model.matrix - (by_u * wsh) @ model.rotated_covariates.T

        # The scores act through the field's SDs, the family's own parameter and the random effects' scales.
        by_scores = np.einsum("dcn,cn->cd", sds[1:] - sd, by_sd) / _NUDGE - scores
        if through_family is not None:
            by_scores += through_family
        if has_random_effects:
            by_scores += np.einsum("dcp,cp->cd", scales[1:] - scales[0], by_shifts * unscaled_shifts) / _NUDGE
        by_parameters = np.hstack([by_scores, by_shifts * scales[0] - precision_times_shifts])
        gradient = np.hstack([by_parameters @ self._root, by_u * root_shrinkage])
        return _State(position, log_likelihood + twice_log_prior / 2, gradient, eta)

    def _log_likelihood(self, eta: Array, values: Values) -> tuple[Array, Array, Array | None]:
        """Each chain's log likelihood, its slope in η, and its slope in the scores at that fixed η.

        ``values`` are those of a ``_Frame``. The last result is None unless the family has a free parameter.
        """
        model = self._model
        k = model.non_gaussian.hyperparameter(values)
        is_k_free = k.ndim > 1
        observed_eta = (eta + model.baseline)[:, model.observed_sites]
        totals = model.non_gaussian.log_density(observed_eta, k).sum(axis=-1)
        by_eta = np.zeros(eta.shape)
        by_eta[:, model.observed_sites] = model.non_gaussian.derivatives(
            observed_eta, k[0] if is_k_free else k
        )[0]
        if not is_k_free:
            return totals, by_eta, None
        return totals[0], by_eta, (totals[1:] - totals[0]).T / _NUDGE

    def _frame(self, scores: Array, shifts: Array) -> _Frame:
        values = self._model.space.values(scores + self._nudges)
        shape = (self._score_count + 1, len(scores), len(self._pull))
        sds = np.sqrt(np.broadcast_to(self._model.variances(values), shape))
        shrinkage = 1 / (1 + self._weight * sds[0] ** 2)
        pull = self._pull - self._weight * shifts @ self._model.rotated_covariates
        return _Frame(values, sds, shrinkage, pull)

    def _scales(self, scores: Array) -> Array:
        """The scale of each coefficient: 1 for a fixed effect, and the SD for a random one."""
        return self._model.design.scales(self._model.space.values(scores))

    def _parameters_of(self, chains: Chains) -> Array:
        return np.hstack([chains.scores, chains.shifts / self._scales(chains.scores)])

    def _record(self, chains: Chains) -> None:
        """Keep what ``retune`` needs of the chains' present state."""
        model = self._model
        k = model.non_gaussian.hyperparameter(model.space.values(chains.scores))
        observed_eta = (chains.eta + model.baseline)[:, model.observed_sites]
        derivatives = np.zeros((2, *chains.eta.shape))
        slope, curvature = model.non_gaussian.derivatives(observed_eta, k)
        derivatives[0][:, model.observed_sites] = slope
        derivatives[1][:, model.observed_sites] = curvature
        record = _WarmUpRecord(self._parameters_of(chains), derivatives.mean(axis=1), chains.eta.mean(axis=0))
        self._records.append(record)

    def retune(self) -> None:
        """Fit the Gaussian approximation and the masses to the draws since the last call.

        The first quarter of those is left out. The approximation has the mean curvature of the log
        likelihood, and its mean slope at the mean η.
        """
        model = self._model
        records = self._records[len(self._records) // 4 :]
        slope, curvature = np.mean([record.derivatives for record in records], axis=0)
        mean_eta = np.mean([record.eta for record in records], axis=0)
        self._weight = float(np.mean(curvature * model.scale**2))
        pull_at_sites = slope * model.scale + self._weight * mean_eta / model.scale
        self._pull = model.forward(pull_at_sites[None])[0]

        parameters = np.array([record.parameters for record in records]).reshape(-1, self._parameter_count)
        # The inverse mass matrix of the parameters is root root′, an estimate of their posterior covariance.
        if len(self._records) == 1:
            self._root = self._guessed_root(parameters, curvature)
        else:
            self._root = self._learned_root(parameters)
        self._records = []
        self._last_state = None

    def _guessed_root(self, parameters: Array, curvature: Array) -> Array:
        """A diagonal matrix of rough posterior SDs, for the start of the warm-up.

        A score's falls with the root of the number of sites. A coefficient's is as if all else were known.
        """
        model = self._model
        score_sds = np.full(self._score_count, min(0.3, 3 / np.sqrt(len(curvature))))
        covariates = model.matrix * self._scales(parameters[:, : self._score_count].mean(axis=0))
        information = (covariates.T * curvature) @ covariates + model.design.precision
        return np.diag(np.append(score_sds, information.diagonal() ** -0.5))

    def _learned_root(self, parameters: Array) -> Array:
        """The Cholesky factor of the covariance of some draws, with the correlations shrunk if they are few.

        A little of the previous estimate is added, which keeps it positive definite.
        """
        covariance = np.atleast_2d(np.cov(parameters.T))
        diagonal_share = self._parameter_count / (self._parameter_count + len(parameters) / 8)
        shrunk = (1 - diagonal_share) * covariance + diagonal_share * np.diag(covariance.diagonal())
        return np.linalg.cholesky(shrunk + 0.05 * self._root @ self._root.T)
