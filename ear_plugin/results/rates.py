"""From a posterior on the latent scale to rates, probabilities and new observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Callable, cast

import numpy as np
from scipy import special

from ..arrays import Array, Numbers, Rows, slices
from ..inference.posterior import KEPT
from ..likelihoods.family import Family
from ..likelihoods.links import NODES, WEIGHTS
from ..likelihoods.non_gaussian import NonGaussianData
from ..linalg.moments import Moments
from .predictions import Prediction

_FEW_NODES, _FEW_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_MATCHING_STEPS, _LONGEST_STEP = 3, 3.0


def _bent(scores: Array, bends: Array) -> Array:
    """z + b √(1 + z²), standardised.

    Like a skew-normal it has normal tails, but its quantiles are explicit.
    """
    hump = WEIGHTS @ np.hypot(1, NODES)
    return (scores + bends * (np.hypot(1, scores) - hump)) / np.sqrt(1 + bends**2 * (2 - hump**2))


_BENDS = np.linspace(-0.8, 0.8, 33)
_SKEWNESS = WEIGHTS @ _bent(NODES[:, None], _BENDS) ** 3


def at_scores(moments: Moments, scores: Array) -> Array:
    """The quantiles that go with some normal scores, which are broadcast against the moments."""
    standard = scores
    if moments.third is not None:
        skewness = moments.third / np.maximum(moments.variance, 1e-200) ** 1.5
        standard = _bent(standard, np.interp(skewness, _SKEWNESS, _BENDS))
    return moments.mean + standard * np.sqrt(moments.variance)


def like_tilted(counts: NonGaussianData, cavity: Moments, variance: Array, k: Numbers) -> Moments:
    """Moments of η with this ``variance``, and the skewness and mean rate of the tilted distribution.

    That is each ``cavity`` times the likelihood of its own observation. Its mean rates add up to the counts,
    because the fit makes the slopes of those likelihoods sum to zero.
    """
    nodes, log_weights = counts.quadrature(cavity.mean, cavity.variance, k)
    weights = special.softmax(log_weights + counts.log_density(nodes, k), axis=0)
    mean = (weights * nodes).sum(axis=0)
    offsets = nodes - mean
    skewness = (weights * offsets**3).sum(axis=0) / (weights * offsets**2).sum(axis=0) ** 1.5
    wanted = (weights * counts.family.rate(counts.n, nodes)).sum(axis=0)

    found = Moments(mean, variance, skewness * variance**1.5)
    # Newton's method on the log of the mean rate. Under a log link the first step is exact.
    for _ in range(_MATCHING_STEPS):
        etas = at_scores(found, NODES[:, None])
        rates, nudged = (WEIGHTS @ counts.family.rate(counts.n, etas + step) for step in (0, 1e-4))
        slopes = np.maximum(np.log(nudged / rates) / 1e-4, 1e-3)
        found = found.plus(np.clip(np.log(wanted / rates) / slopes, -_LONGEST_STEP, _LONGEST_STEP))
    return found


@dataclass(frozen=True, eq=False)
class Estimate:
    """``latent`` is draw × place, or moments: by place, or as component × place for an equal mixture.

    ``hyperparameter`` has a draw of the family's parameter for each draw of the latent values. ``noise`` is
    the variance of a new place's own effect.
    """

    family: Family
    latent: Array | Moments
    hyperparameter: Array
    noise: float = 0.0

    @cached_property
    def _components(self) -> Moments | None:
        latent = self.latent
        return latent.reshape(np.atleast_2d(latent.mean).shape) if isinstance(latent, Moments) else None

    @property
    def mean(self) -> Array:
        """Of the latent values."""
        return np.atleast_2d(self.latent.mean if isinstance(self.latent, Moments) else self.latent).mean(
            axis=0
        )

    def draws(self, places: Rows, seed: int = 0, size: int = KEPT) -> Array:
        """For moments, the same quantiles everywhere, so that a map of any summary is smooth."""
        if self._components is None:
            return np.asarray(self.latent)[:: KEPT // size, places].astype(float)
        order, count = np.random.default_rng(seed).permutation(size), len(self._components.mean)
        # The components take turns along the quantiles, so that each has its share of the tails.
        components = self._components[:, places][order % count if count > 1 else 0]
        return at_scores(components, special.ndtri((order[:, None] + 0.5) / size))

    def rate(self, n: Array, eta: Array) -> Array:
        """Averaged over the independent effect of a new place."""
        if not self.noise:
            return self.family.rate(n, eta)
        # Five nodes give the mean of a log-normal to 0.01% up to a variance of 1, but miss by 1% at 4.
        nodes, weights = (_FEW_NODES, _FEW_WEIGHTS) if self.noise <= 1 else (NODES, WEIGHTS)
        total = sum(
            weight * self.family.rate(n, eta + np.sqrt(self.noise) * x) for x, weight in zip(nodes, weights)
        )
        return np.asarray(total / weights.sum())

    def observe(self, rng: np.random.Generator, n: Array, eta: Array, k: Array) -> Array:
        """New observations over their exposure."""
        return np.where(np.isnan(eta), np.nan, self.family.draw(rng, n, eta, k) / n)

    def moments(self, places: slice, n: Array, observation: bool) -> Array:
        """The mean and mean square of the rate, or of a new observation over its exposure."""
        k: Numbers = self.hyperparameter
        if self._components is not None:
            components, count = self._components[:, places], len(self._components.mean)
            eta = at_scores(components.plus(variance=observation * self.noise), NODES[:, None, None])
            eta, weights = eta.reshape(len(NODES) * count, len(n)), np.repeat(WEIGHTS / count, count)
            k = 1 / np.mean(1 / k)
        else:
            eta, weights = self.draws(places), np.full(KEPT, 1 / KEPT)
        rates = self.family.rate(n, eta) if observation else self.rate(n, eta)
        return weights @ np.array(
            [rates, rates**2 + (self.family.variance(n, eta, k) / n**2 if observation else 0)]
        )


@dataclass(frozen=True, eq=False)
class RatePrediction(Prediction):
    """The rate per ``factor`` units of exposure. A hurdle model has two parts: presence, then abundance."""

    parts: Sequence[Estimate]
    exposure: Array
    observation: bool
    factor: float
    overall: float
    """The rate of all the data together, on the same scale."""

    def _scale(self, places: slice) -> Array:
        """Each part is a rate over the exposure, and their product must be so only once."""
        return self.factor * self.exposure[places] ** (len(self.parts) - 1)

    def _by_run(self, compute: Callable[[slice], Array]) -> Array:
        return np.concatenate([compute(run) for run in slices(max(len(self.exposure), 1), 500)], axis=-1)

    def _draws(self, places: slice) -> Array:
        rng, product = np.random.default_rng(places.start), self._scale(places)
        n = self.exposure[places]
        for index, part in enumerate(self.parts):
            eta = part.draws(places, index)
            if self.observation:
                own = np.sqrt(part.noise) * np.random.default_rng(9).standard_normal((KEPT, 1))
                product = product * part.observe(rng, n, eta + own, part.hyperparameter)
            else:
                product = product * part.rate(n, eta)
        return np.asarray(product)

    def _part_moments(self) -> Array:
        n, is_new = self.exposure, self.observation
        return self._by_run(lambda run: np.array([part.moments(run, n[run], is_new) for part in self.parts]))

    def _compute_moments(self) -> tuple[Array, Array]:
        mean, square = self._part_moments().prod(axis=0)
        return self._scale(slice(None)) * mean, self._scale(slice(None)) * np.sqrt(
            np.maximum(square - mean**2, 0)
        )

    @property
    def components(self) -> dict[str, Array]:
        if len(self.parts) == 1:
            return {}
        presence, abundance = self._part_moments()[:, 0]
        return {"presence": presence * self.exposure, "abundance": self.factor * abundance}

    @cached_property
    def _sole(self) -> Moments | None:
        """The one latent distribution at each place, if the rate simply rises with it."""
        latent = self.parts[0].latent
        is_sole = isinstance(latent, Moments) and latent.mean.size == len(self.exposure)
        return (
            cast(Moments, latent).reshape((-1,))
            if is_sole and len(self.parts) == 1 and not self.observation
            else None
        )

    def _ranked(self, latent: Moments, ranks: Array) -> Array:
        """The draw of each rank, without making the others."""
        return self.factor * self.parts[0].rate(
            self.exposure, at_scores(latent, special.ndtri((ranks + 0.5) / KEPT))
        )

    def quantile(self, probability: float) -> Array:
        rank = min(int(probability * KEPT), KEPT - 1)
        if self._sole is not None:
            return self._ranked(self._sole, np.array(rank))
        return self._by_run(lambda run: np.partition(self._draws(run), rank, axis=0)[rank])

    def _quantiles(self, probabilities: Array) -> Array:
        """From one set of draws."""
        ranks = np.minimum((probabilities * KEPT).astype(int), KEPT - 1)
        return self._by_run(lambda run: np.sort(self._draws(run), axis=0)[ranks])

    def exceedance(self, threshold: Numbers) -> Array:
        if self._sole is None:
            thresholds = np.broadcast_to(threshold, len(self.exposure))
            shares = self._by_run(lambda run: (self._draws(run) > thresholds[run]).mean(axis=0))
        else:
            below = np.zeros(len(self.exposure))
            for step in 2 ** np.arange(KEPT.bit_length())[::-1]:
                tried = np.minimum(below + step, KEPT)
                below = np.where(self._ranked(self._sole, tried - 1) > threshold, below, tried)
            shares = 1 - below / KEPT
        return np.where(np.isnan(self.mean), np.nan, shares)
