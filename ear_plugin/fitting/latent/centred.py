"""A centred Metropolis-within-Gibbs sampler, which is quick for informative data with an independent effect.

Given η, the data are complete and Gaussian, so the parameters and the coefficients move in the eigenbasis
with the smooth field integrated out. Given that field, the entries of η are independent and all move at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .model import Chains, LatentModel

_WALK_MOVES = 4
"""The random-walk moves of the parameters in each step."""
_GOOD_REFLECTION_RATE = 0.6
"""If more than this share of the reflections is accepted, one random-walk move beside them is enough."""
_WALK_ACCEPTANCE_RATE = 0.33
"""The rate to which the warm-up tunes the length of the random walk's moves."""
_SCORE_CORRELATION = -0.65
_SHIFT_CORRELATION = -0.7
"""The correlation of a parameter, and of a coefficient, with its last value, given η (Adler 1981).

η lags behind them, so overshooting cancels much of the chain's autocorrelation.
"""
_RESHAPE_AFTER = (40, 80)
"""The steps of the warm-up after which the proposals for the parameters are fitted to the recent draws."""
_NUDGE = 1e-3
"""The step of a score's forward difference."""
_LOGISTIC_SCALE = 0.58
"""The scale of the logistic proposal for η, in SDs of its conditional. At √3 / π the SDs would be equal."""


class _Variances(NamedTuple):
    """The prior variances of η at some scores, with a row of each array for each chain."""

    scores: Array
    total: Array
    """At each frequency, the field's variance plus the independent effect's."""
    noise: Array
    """The independent effect's variance, as a column."""

    def deviance(self, squares: Array) -> Array:
        """−2 log p(scores | η, β) up to a constant, given the squared residual at each frequency."""
        return (np.log(self.total) + squares / self.total).sum(axis=1) + (self.scores**2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class _NormalApproximation:
    """A normal approximation to the scores given η and β, by one step of Fisher scoring from a fixed point.

    At that point z, let v be the variances of the frequencies and J the derivative of log v. The covariance
    is C = (J J′ / 2 + I)⁻¹. With s the squared residuals, the mean is z + C (J (s / v − 1) / 2 − z), which is
    ``offset`` + s ``slopes``.
    """

    offset: Array
    slopes: Array
    root: Array
    """The Cholesky factor of C."""

    @classmethod
    def about(cls, scores: Array, variances: Array, nudged_variances: Array) -> _NormalApproximation:
        """Build it from v at the ``scores``, and a row of v after a nudge of each score."""
        jacobian = np.log(nudged_variances / variances.astype(float)) / _NUDGE
        covariance = np.linalg.inv(jacobian @ jacobian.T / 2 + np.eye(len(scores)))
        offset = scores - covariance @ (jacobian.sum(axis=1) / 2 + scores)
        slopes = (covariance @ jacobian / (2 * variances)).T
        return cls(offset, slopes, np.linalg.cholesky(covariance))

    def reflect(self, scores: Array, squares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Propose scores on the far side of the mean, with the rise in deviance that this normal expects."""
        mean = self.offset + squares @ self.slopes
        before = np.linalg.solve(self.root, (scores - mean).T).T
        after = _overrelaxed(before, _SCORE_CORRELATION, rng)
        return mean + after @ self.root.T, (after**2 - before**2).sum(axis=1)


def _overrelaxed(standard: Array, correlation: float, rng: np.random.Generator) -> Array:
    """New standard normal values that have this correlation with the old ones."""
    return correlation * standard + np.sqrt(1 - correlation**2) * rng.standard_normal(standard.shape)


class CentredSampler:
    """The centred sampler, for a model with an independent effect.

    The family must have no parameter of its own, and the design no random effects.
    """

    def __init__(self, model: LatentModel, rng: np.random.Generator) -> None:
        self._model = model
        self._rng = rng
        data = model.non_gaussian
        # Single precision doubles the speed. Its error in a log density is about 1e-6 times the count.
        self._dtype = np.float32 if data.y.max() < 2000 and data.n.max() < 1e7 else np.float64
        self._data = replace(data, y=data.y.astype(self._dtype), n=data.n.astype(self._dtype))
        self._rotated_covariates = model.rotated_covariates.astype(self._dtype)
        self._covariates = model.matrix.T.astype(self._dtype)
        self._observed_baseline = model.baseline[model.observed_sites].astype(self._dtype)

        self._dimension = len(model.space.free)
        self._walk_root = 0.1 * np.eye(self._dimension)
        """A square root of the covariance of the random walk's moves."""
        self._warm_up_scores: list[Array] = []
        self._approximation: _NormalApproximation | None = None
        self._reflection_rate = 0.0
        """The share of reflections that the warm-up accepted lately."""
        self._last_variances: _Variances | None = None

    def step(self, chains: Chains, *, tuning: bool = False) -> None:
        """Update the parameters, the coefficients, the smooth field and η in turn.

        While ``tuning``, the proposals adapt, so the draws are only a warm-up.
        """
        eta = chains.eta.astype(self._dtype, copy=False)
        rotated_eta = self._model.forward(eta)
        residuals = rotated_eta - np.dot(chains.shifts.astype(self._dtype), self._rotated_covariates)
        variances = self._move_parameters(chains.scores, residuals**2, tuning)
        chains.scores = variances.scores
        if tuning:
            self._learn_proposals(chains.scores)
        chains.shifts = self._move_coefficients(chains.shifts, rotated_eta, variances.total)
        surface = self._draw_surface(chains.shifts.astype(self._dtype), rotated_eta, variances)
        chains.eta = self._move_eta(eta, surface, variances.noise)

    def _variances_at(self, scores: Array) -> _Variances:
        values = self._model.space.values(scores)
        noise = (self._model.noise(values) + np.zeros((len(scores), 1))).astype(self._dtype)
        return _Variances(scores, self._model.field(values).astype(self._dtype) + noise, noise)

    def _move_parameters(self, scores: Array, squares: Array, tuning: bool) -> _Variances:
        """Move the scores by some random-walk steps and then a reflection, given the squared residuals."""
        current = self._last_variances
        if current is None or current.scores is not scores:
            current = self._variances_at(scores)
        deviance = current.deviance(squares)

        for _ in range(self._walk_count()):
            offers = current.scores + self._rng.standard_normal(scores.shape) @ self._walk_root.T
            current, deviance, is_accepted = self._metropolis(current, deviance, offers, 0.0, squares)
            if tuning:
                self._walk_root *= np.exp(0.15 * (is_accepted.mean() - _WALK_ACCEPTANCE_RATE))
        if self._approximation is not None:
            offers, expected_rise = self._approximation.reflect(current.scores, squares, self._rng)
            current, _, is_accepted = self._metropolis(current, deviance, offers, expected_rise, squares)
            if tuning:
                self._reflection_rate += 0.1 * (is_accepted.mean() - self._reflection_rate)
        self._last_variances = current
        return current

    def _walk_count(self) -> int:
        if not self._dimension:
            return 0
        return 1 if self._reflection_rate > _GOOD_REFLECTION_RATE else _WALK_MOVES

    def _metropolis(
        self,
        current: _Variances,
        deviance: Array,
        offers: Array,
        expected_rise: Array | float,
        squares: Array,
    ) -> tuple[_Variances, Array, Array]:
        """Accept or reject each chain's offer. Returns the new state, its deviance, and which were accepted.

        ``expected_rise`` is the Hastings correction on the scale of the deviance, or 0 for a symmetric move.
        """
        new = self._variances_at(offers)
        new_deviance = new.deviance(squares)
        is_accepted = new_deviance < deviance + expected_rise + 2 * self._rng.standard_exponential(
            len(offers)
        )
        is_rejected = ~is_accepted
        for new_array, old_array in zip((*new, new_deviance), (*current, deviance)):
            np.copyto(new_array.T, old_array.T, where=is_rejected)
        return new, new_deviance, is_accepted

    def _learn_proposals(self, scores: Array) -> None:
        """Record a step of the warm-up, and at set times refit the walk and the normal approximation."""
        self._warm_up_scores.append(scores)
        if len(self._warm_up_scores) not in _RESHAPE_AFTER or not self._dimension:
            return
        moves = np.diff(self._warm_up_scores[-30:], axis=0).reshape(-1, self._dimension)
        # A share of the old covariance keeps the new one positive definite.
        covariance = moves.T @ moves / len(moves) + 0.1 * self._walk_root @ self._walk_root.T
        self._walk_root = np.linalg.cholesky(covariance)

        centre = np.mean(self._warm_up_scores[-20:], axis=(0, 1))
        # The first row is the centre itself, and each later one has one score nudged.
        nudges = _NUDGE * np.eye(self._dimension + 1, self._dimension, -1)
        variances = self._variances_at(centre + nudges).total
        self._approximation = _NormalApproximation.about(centre, variances[0], variances[1:])

    def _move_coefficients(self, shifts: Array, rotated_eta: Array, total_variances: Array) -> Array:
        """Overrelax β under its normal distribution given η, which is that of weighted least squares.

        With L L′ its precision, L′ β has unit variance, so the move is made in those coordinates.
        """
        model = self._model
        weighted = (self._rotated_covariates / total_variances[:, None]).astype(float)
        lower = np.linalg.cholesky(weighted @ model.rotated_covariates.T + model.design.precision)
        upper = lower.transpose(0, 2, 1)
        mean = np.linalg.solve(lower, weighted @ rotated_eta[..., None])
        moved = mean + _overrelaxed(upper @ shifts[..., None] - mean, _SHIFT_CORRELATION, self._rng)
        return np.linalg.solve(upper, moved)[..., 0]

    def _draw_surface(self, shifts: Array, rotated_eta: Array, variances: _Variances) -> Array:
        """Draw the smooth field given η, and add the covariates' effects.

        If the field has the share g of a frequency's variance, its mean there is g times the residual, and
        its variance is g times that of the independent effect.
        """
        field_share = 1 - variances.noise / variances.total
        mean = field_share * (rotated_eta - np.dot(shifts, self._rotated_covariates))
        sd = np.sqrt(field_share * variances.noise)
        field = mean + sd * self._rng.standard_normal(rotated_eta.shape, self._dtype)
        return self._model.inverse(field) + np.dot(shifts, self._covariates)

    def _move_eta(self, eta: Array, surface: Array, noise: Array) -> Array:
        """Update each site's η, whose prior is normal about the ``surface`` with the variance ``noise``.

        A site with no observation is drawn from that prior. The others take an independence Metropolis step
        from a logistic distribution about their conditional mode, whose tails are heavy enough.
        """
        rng = self._rng
        observed = self._model.observed_sites
        if isinstance(observed, slice):
            moved = surface
        else:
            moved = surface + np.sqrt(noise) * rng.standard_normal(eta.shape, self._dtype)
        prior_mean = surface[:, observed] + self._observed_baseline
        current = eta[:, observed] + self._observed_baseline

        mode, scale = self._data.peak(prior_mean, noise, 1.0, 2)
        scale *= _LOGISTIC_SCALE
        uniform, threshold = rng.random((2, *current.shape), self._dtype)
        offers = mode + scale * np.log((uniform + 1e-8) / (1 - uniform))
        log_gain = self._data.log_density(offers, 1.0) - self._data.log_density(current, 1.0)
        log_gain += (current - offers) * (current + offers - 2 * prior_mean) / (2 * noise)
        # The logistic density is in proportion to u (1 − u) at the offer, where u is its uniform draw, and
        # to tail / (1 + tail)² at the current value.
        tail = np.exp(-np.abs(current - mode) / scale)
        is_accepted = np.exp(log_gain) * tail > threshold * (1 + tail) ** 2 * uniform * (1 - uniform)
        moved[:, observed] = np.where(is_accepted, offers, current) - self._observed_baseline
        return moved
