"""Non-Gaussian observations with their family, and integrals of their likelihood against a normal prior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Numbers, Rows, Values
from ..inference.parameters import ParameterSpace
from .family import Family
from .links import NORMAL_NODES, NORMAL_WEIGHTS
from .ranges import RangeLikelihood

_LONGEST_NEWTON_STEP = 1.5
"""In η. A full step can overshoot far, as a likelihood may be nearly flat on one side."""
_FLAT_VARIANCE = 1e6
"""The variance of a prior on η that has next to no effect."""


class _QuadratureRule(NamedTuple):
    """Nodes z and weights w such that Σ w f(z) approximates ∫ f(z) dz / √(2π)."""

    nodes: Array
    log_weights: Array


def _sinh_rule() -> _QuadratureRule:
    """The trapezoid rule in t, where z = sinh t. It reaches out to z = ±27."""
    t = np.linspace(-4, 4, 49)
    spacing = t[1] - t[0]
    return _QuadratureRule(np.sinh(t), np.log(np.cosh(t) * spacing / np.sqrt(2 * np.pi)))


_HERMITE_RULE = _QuadratureRule(NORMAL_NODES, np.log(NORMAL_WEIGHTS) + NORMAL_NODES**2 / 2)
_WIDE_RULE = _sinh_rule()
"""For censored values, whose likelihood can be a plateau on one side."""


class TiltedMoments(NamedTuple):
    """A summary of each tilted distribution, which is a normal prior times one observation's likelihood.

    ``log_evidence`` is the log of its integral: the log probability of the observation under that prior.
    The other fields are the first three cumulants of the latent value, given the observation.
    """

    log_evidence: Array
    mean: Array
    variance: Array
    third: Array


@dataclass(frozen=True, eq=False)
class NonGaussianData:
    """The data of any non-Gaussian family, whether they are counts, amounts or proportions.

    ``observed`` marks the sites of the domain that have data. The values ``y`` and the exposures ``n`` have
    one entry for each of those, and so does the last axis of any η. ``k`` is the family's own parameter.

    If any value is censored, ``bounds`` has the lower and the upper end of every value in two rows. The ends
    of a measured value are equal. The ``y`` of a censored one is merely typical of its range.
    """

    family: Family
    observed: Array
    y: Array
    n: Array
    bounds: Array | None = None

    # Expectation propagation reads these two, as it does those of ``CensoredData``.
    rows = slice(None)
    """The observations that need pseudo-observations, which is all of them."""
    unit = 1.0
    """A typical variance on the scale of η."""

    @cached_property
    def censored(self) -> Array:
        """The indices of the censored observations."""
        if self.bounds is None:
            return np.zeros(0, dtype=int)
        lower, upper = self.bounds
        return np.flatnonzero(lower < upper)

    @cached_property
    def _range_likelihood(self) -> RangeLikelihood:
        """The likelihood of the censored observations."""
        lower, upper = np.asarray(self.bounds)[:, self.censored]
        exposures = self.n[self.censored].astype(float)
        return RangeLikelihood.from_closed_ranges(self.family, lower, upper, exposures)

    def first_cavity(self) -> tuple[Array, Array]:
        """The mean and the variance of each η from which expectation propagation starts."""
        return np.full(len(self.y), self.overall), np.ones(len(self.y))

    def declare(self, space: ParameterSpace) -> None:
        """Add the family's own parameter to the ``space``, if it has one.

        A search for the mode starts where the family explains all the scatter about one overall rate. If it
        started with less scatter, a rough field would take up the rest, and might never give it back.
        """
        if not self.family.hyperparameter:
            return
        name, prior = self.family.hyperparameter
        # These are normal scores of the prior, from its far lower tail (much scatter) up to its median.
        scores = np.linspace(-3, 0, 13)
        eta = np.array(self.overall)
        log_posteriors = [
            self.log_density(eta, prior.quantile(score)).sum() - score**2 / 2 for score in scores
        ]
        space.add(name, prior, start=float(scores[np.argmax(log_posteriors)]))

    def hyperparameter(self, values: Values) -> Array:
        """The family's own parameter k among the parameter ``values``, with a last axis of length one."""
        if not self.family.hyperparameter:
            return np.ones(1)
        name, _ = self.family.hyperparameter
        return np.asarray(values[name])[..., None]

    def parts(self) -> list[NonGaussianData]:
        """The data of each linear predictor. A hurdle has two, the presence and then the abundance."""
        parts = []
        for family, is_fitted, y in self.family.parts(self.y):
            observed = self.observed.copy()
            observed[self.observed] = is_fitted
            bounds = None
            # A censored value counts as present, so only the abundance needs its range.
            if self.bounds is not None and family is self.family:
                bounds = self.bounds[:, is_fitted]
            parts.append(NonGaussianData(family, observed, y, self.n[is_fitted], bounds))
        return parts

    def at(self, rows: Rows) -> NonGaussianData:
        """Some of the observations, as the data of a domain that has no other sites."""
        y = self.y[rows]
        bounds = None if self.bounds is None else self.bounds[:, rows]
        return NonGaussianData(self.family, np.ones(len(y), dtype=bool), y, self.n[rows], bounds)

    def muted(self, is_muted: Array, exposure: Array) -> NonGaussianData:
        """The data with an uninformative observation at each site that ``is_muted`` marks.

        Such an observation is censored to (−∞, ∞), so the model predicts it but learns nothing from it. A
        muted site need not have had data. Both arguments cover every site of the domain.
        """
        is_kept_row = ~is_muted[self.observed]
        is_kept_site = self.observed & ~is_muted
        # A muted site needs a typical value, and takes the one that the overall rate gives.
        y = exposure * self.y[is_kept_row].sum() / self.n[is_kept_row].sum()
        y[is_kept_site] = self.y[is_kept_row]
        bounds = np.where(is_muted, [[-np.inf], [np.inf]], y)
        if self.bounds is not None:
            bounds[:, is_kept_site] = self.bounds[:, is_kept_row]
        observed = self.observed | is_muted
        return NonGaussianData(self.family, observed, y[observed], exposure[observed], bounds[:, observed])

    @cached_property
    def overall(self) -> float:
        """The one value of η that suits all the data together."""
        return float(self.family.guess(self.y.sum(), self.n.sum()))

    @cached_property
    def _guessed_eta(self) -> Array:
        """An estimate of each η from its own observation alone."""
        return self.family.guess(self.y, self.n)

    @cached_property
    def constant(self) -> Array:
        """The terms of each log likelihood that ``log_density`` leaves out."""
        constant = self.family.constant(self.y, self.n)
        constant[self.censored] = 0
        return constant

    def _eta_at_censored(self, eta: Array) -> Array:
        """The η of the censored observations, even if one value was given for all the observations."""
        return (eta + np.zeros(len(self.y)))[..., self.censored]

    def log_density(self, eta: Array, k: Numbers) -> Array:
        """Each log likelihood, less its ``constant``. A censored value has the probability of its range."""
        log_densities = self.family.log_density(self.y, self.n, eta, k)
        if len(self.censored):
            censored_eta = self._eta_at_censored(eta)
            log_densities[..., self.censored] = self._range_likelihood.log_probability(censored_eta, k)
        return log_densities

    def derivatives(self, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """The first derivative of each log likelihood in η, and minus the second."""
        slope, curvature = self.family.derivatives(self.y, self.n, eta, k)
        if len(self.censored):
            range_slope, range_curvature = self._range_likelihood.derivatives(self._eta_at_censored(eta), k)
            slope[..., self.censored] = range_slope
            curvature[..., self.censored] = range_curvature
        return slope, curvature

    def peak(self, mean: Numbers, variance: Numbers, k: Numbers, steps: int) -> tuple[Array, Array]:
        """The mode of each likelihood times a normal prior, and the SD that the curvature there implies.

        It takes one full step of Newton's method from each observation's own estimate of η, and then
        ``steps`` more of limited length.
        """
        slope, curvature = self.derivatives(self._guessed_eta, k)
        eta = (curvature * self._guessed_eta + slope + mean / variance) / (curvature + 1 / variance)
        for _ in range(steps):
            slope, curvature = self.derivatives(eta, k)
            newton_step = (slope + (mean - eta) / variance) / (curvature + 1 / variance)
            eta += np.clip(newton_step, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
        return eta, (curvature + 1 / variance) ** -0.5

    def quadrature(self, mean: Numbers, variance: Numbers, k: Numbers) -> tuple[Array, Array]:
        """Nodes η and log weights, as node × observation, to integrate each likelihood over a normal prior.

        The weights include the prior but not the likelihood. This is adaptive Gauss–Hermite quadrature (Liu
        and Pierce 1994): the rule is centred and scaled by ``peak``. Data with any censored value take a
        wider rule instead.
        """
        mode, sd = self.peak(mean, variance, k, steps=12)
        rule = _WIDE_RULE if len(self.censored) else _HERMITE_RULE
        nodes = mode + sd * rule.nodes[:, None]
        log_scale = np.log(sd / np.sqrt(variance))
        return nodes, rule.log_weights[:, None] - (nodes - mean) ** 2 / (2 * variance) + log_scale

    def tilted(self, mean: Numbers, variance: Numbers, k: Numbers) -> TiltedMoments:
        """The moments of each η, given its observation and a normal prior."""
        nodes, log_weights = self.quadrature(mean, variance, k)
        log_weights += self.log_density(nodes, k)
        highest = log_weights.max(axis=0)
        weights = np.exp(log_weights - highest)
        total = weights.sum(axis=0)
        log_evidence = highest + np.log(total) + self.constant
        tilted_mean = (weights * nodes).sum(axis=0) / total

        # The arrays are large, so both are reused in place.
        offsets = np.subtract(nodes, tilted_mean, out=nodes)
        weighted_squares = np.multiply(weights, offsets * offsets / total, out=weights)
        tilted_variance = weighted_squares.sum(axis=0)
        third_cumulant = (weighted_squares * offsets).sum(axis=0)
        return TiltedMoments(log_evidence, tilted_mean, tilted_variance, third_cumulant)

    def surprise(self, mean: Array, variance: Array, k: Numbers) -> Array:
        """Each observation's z-score under a normal prior for its η, as the signed root of the deviance.

        The deviance is the least value over η of 2 (ℓ* − ℓ(η)) + (η − mean)² / variance, where ℓ is the log
        likelihood and ℓ* is its maximum. For a Gaussian likelihood this would give the usual z-score.
        """
        mode, _ = self.peak(mean, variance, k, steps=30)
        best_eta, _ = self.peak(self._guessed_eta, _FLAT_VARIANCE, k, steps=30)
        likelihood_deviance = 2 * (self.log_density(best_eta, k) - self.log_density(mode, k))
        deviance = likelihood_deviance + (mode - mean) ** 2 / variance
        return np.sign(mode - mean) * np.sqrt(np.maximum(deviance, 0))
