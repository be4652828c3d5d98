"""Predictions for non-Gaussian data: from the posterior of η to rates, probabilities and new observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Callable

import numpy as np
from scipy import special

from ..arrays import ALL, Array, Numbers, Rows, slices
from ..inference.posterior import KEPT_DRAWS
from ..likelihoods.family import Family
from ..likelihoods.links import NORMAL_NODES, NORMAL_WEIGHTS
from ..likelihoods.non_gaussian import NonGaussianData
from ..linalg.moments import Moments
from .predictions import Prediction

_FEW_NODES, _FEW_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
"""A shorter Gauss–Hermite rule. Its weights do not sum to 1."""
_MATCHING_STEPS = 3
"""The number of steps of Newton's method that match a mean rate."""
_LONGEST_STEP = 3.0
"""The longest of those steps, in η."""
_BATCH_SIZE = 500
"""The number of places whose draws are held in memory together."""
_NOISE_SEED = 9
"""Every place takes the same draws of its independent effect, so that a map of any summary is smooth."""


def _skewed(scores: Array, bends: Array) -> Array:
    """Skew the normal ``scores`` z to z + b √(1 + z²), and standardise that to mean 0 and variance 1.

    b is one of the ``bends``. Like a skew-normal distribution, the result has normal tails, but its quantiles
    are explicit.
    """
    mean_root = NORMAL_WEIGHTS @ np.hypot(1, NORMAL_NODES)
    sds = np.sqrt(1 + bends**2 * (2 - mean_root**2))
    return (scores + bends * (np.hypot(1, scores) - mean_root)) / sds


_BENDS = np.linspace(-0.8, 0.8, 33)
_SKEWNESS_OF_BENDS = NORMAL_WEIGHTS @ _skewed(NORMAL_NODES[:, None], _BENDS) ** 3
"""A table from which to look up the bend that gives a skewness."""


def quantiles_at_scores(moments: Moments, scores: Array) -> Array:
    """The quantiles at the probabilities Φ(``scores``) of distributions with these ``moments``.

    The distributions are normal, or are skewed to match any third cumulant. The arguments are broadcast.
    """
    standardised = scores
    if moments.third is not None:
        skewness = moments.third / np.maximum(moments.variance, 1e-200) ** 1.5
        standardised = _skewed(scores, np.interp(skewness, _SKEWNESS_OF_BENDS, _BENDS))
    return moments.mean + standardised * np.sqrt(moments.variance)


def match_tilted_moments(data: NonGaussianData, cavity: Moments, variance: Array, k: Numbers) -> Moments:
    """Moments of η with this ``variance``, and with the skewness and mean rate of the tilted distribution.

    The tilted distribution is the ``cavity``, which predicts η from the other data, times the likelihood of
    its own observation. Its expected counts add up to the observed ones, because the fit makes the slopes of
    those log likelihoods sum to zero. ``k`` is the family's own parameter.
    """
    nodes, log_weights = data.quadrature(cavity.mean, cavity.variance, k)
    weights = special.softmax(log_weights + data.log_density(nodes, k), axis=0)
    mean = (weights * nodes).sum(axis=0)
    offsets = nodes - mean
    skewness = (weights * offsets**3).sum(axis=0) / (weights * offsets**2).sum(axis=0) ** 1.5
    target_rates = (weights * data.family.rate(data.n, nodes)).sum(axis=0)

    moments = Moments(mean, variance, skewness * variance**1.5)
    # Newton's method on the log of the mean rate moves the mean. Under a log link the first step is exact.
    nudge = 1e-4
    for _ in range(_MATCHING_STEPS):
        etas = quantiles_at_scores(moments, NORMAL_NODES[:, None])
        rates = NORMAL_WEIGHTS @ data.family.rate(data.n, etas)
        nudged_rates = NORMAL_WEIGHTS @ data.family.rate(data.n, etas + nudge)
        # The floor is for a probability near 1, which hardly responds to η.
        slopes = np.maximum(np.log(nudged_rates / rates) / nudge, 1e-3)
        steps = np.log(target_rates / rates) / slopes
        moments = moments.plus(np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP))
    return moments


@dataclass(frozen=True, eq=False)
class LatentPosterior:
    """The posterior of one linear predictor η at some places, with the family that turns it into rates."""

    family: Family
    latent: Array | Moments
    """Draws as draw × place; or moments by place; or moments of an equal mixture, as component × place."""
    hyperparameter: Array
    """A column of draws of the family's own parameter k, with one for each draw of η."""
    noise: float = 0.0
    """The variance of the independent effect of a new place."""

    @cached_property
    def _mixture(self) -> Moments | None:
        """The moments as component × place, even if there is one component. None if η is given as draws."""
        if not isinstance(self.latent, Moments):
            return None
        return self.latent.reshape(np.atleast_2d(self.latent.mean).shape)

    @property
    def mean(self) -> Array:
        """The posterior mean of η at each place."""
        rows = self.latent.mean if isinstance(self.latent, Moments) else self.latent
        return np.atleast_2d(rows).mean(axis=0)

    def draws(self, places: Rows, seed: int = 0, size: int = KEPT_DRAWS) -> Array:
        """Draws of η at some places, as draw × place. Stored draws are thinned to ``size``.

        Moments give ``size`` evenly spaced quantiles, in an order that the ``seed`` shuffles. Every place has
        the same order, so that a map of any summary is smooth. So these are not joint draws.
        """
        if self._mixture is None:
            return np.asarray(self.latent)[:: KEPT_DRAWS // size, places].astype(float)
        ranks = np.random.default_rng(seed).permutation(size)
        component_count = len(self._mixture.mean)
        # The components take turns along the quantiles, so that each has its share of the tails.
        components = ranks % component_count if component_count > 1 else 0
        scores = special.ndtri((ranks[:, None] + 0.5) / size)
        return quantiles_at_scores(self._mixture[:, places][components], scores)

    def rate(self, n: Array, eta: Array) -> Array:
        """The mean of y / n at these values of η, averaged over the independent effect of a new place."""
        if not self.noise:
            return self.family.rate(n, eta)
        # Five nodes give the mean of a log-normal to 0.01% up to a variance of 1, but miss by 1% at 4.
        nodes, weights = (_FEW_NODES, _FEW_WEIGHTS) if self.noise <= 1 else (NORMAL_NODES, NORMAL_WEIGHTS)
        noise_sd = np.sqrt(self.noise)
        total = sum(
            weight * self.family.rate(n, eta + noise_sd * node) for node, weight in zip(nodes, weights)
        )
        return np.asarray(total / weights.sum())

    def observe(self, rng: np.random.Generator, n: Array, eta: Array, k: Array) -> Array:
        """Draw a new observation at each η, and divide it by its exposure ``n``. NaN stays NaN."""
        return np.where(np.isnan(eta), np.nan, self.family.draw(rng, n, eta, k) / n)

    def moments(self, places: slice, n: Array, observation: bool) -> Array:
        """The mean and the mean square of the rate at some places, in two rows. ``n`` has their exposures.

        With ``observation``, they are those of a new observation over its exposure.
        """
        k: Numbers = self.hyperparameter
        if self._mixture is None:
            eta = self.draws(places)
            weights = np.full(KEPT_DRAWS, 1 / KEPT_DRAWS)
        else:
            mixture = self._mixture[:, places].plus(variance=self.noise if observation else 0.0)
            component_count = len(mixture.mean)
            eta = quantiles_at_scores(mixture, NORMAL_NODES[:, None, None])
            eta = eta.reshape(len(NORMAL_NODES) * component_count, len(n))
            weights = np.repeat(NORMAL_WEIGHTS / component_count, component_count)
            # The variance of a negative binomial or gamma value is linear in 1 / k.
            k = 1 / np.mean(1 / k)
        if observation:
            rates = self.family.rate(n, eta)
            squares = rates**2 + self.family.variance(n, eta, k) / n**2
        else:
            rates = self.rate(n, eta)
            squares = rates**2
        return weights @ np.array([rates, squares])


@dataclass(frozen=True, eq=False)
class RatePrediction(Prediction):
    """The distribution of the rate at each place, per ``factor`` units of exposure.

    With ``observation`` it is that of a new observation over its ``exposure``. A hurdle model has two
    independent ``parts``, the presence and then the abundance, and the result is their product.
    Quantiles and probabilities are those of ``KEPT_DRAWS`` draws.
    """

    parts: Sequence[LatentPosterior]
    exposure: Array
    observation: bool
    factor: float
    overall: float
    """The rate of all the data together, on the same scale."""

    def _scale(self, places: slice) -> Array:
        """The factor on the product of the parts. Each is divided by the exposure, but only one should be."""
        return self.factor * self.exposure[places] ** (len(self.parts) - 1)

    def _in_batches(self, compute: Callable[[slice], Array]) -> Array:
        """Call ``compute`` on each batch of places, and join the results along their last axis."""
        # With no places there is still one empty batch, which gives the result its shape.
        batches = slices(max(len(self.exposure), 1), _BATCH_SIZE)
        return np.concatenate([compute(batch) for batch in batches], axis=-1)

    def _draws(self, places: slice) -> Array:
        """Draws of the result at one batch of places, as draw × place. They are the same on every call."""
        rng = np.random.default_rng(places.start)
        n = self.exposure[places]
        product = self._scale(places)
        for index, part in enumerate(self.parts):
            eta = part.draws(places, seed=index)
            if self.observation:
                noise_scores = np.random.default_rng(_NOISE_SEED).standard_normal((KEPT_DRAWS, 1))
                independent_effect = np.sqrt(part.noise) * noise_scores
                product = product * part.observe(rng, n, eta + independent_effect, part.hyperparameter)
            else:
                product = product * part.rate(n, eta)
        return np.asarray(product)

    def _part_moments(self) -> Array:
        """Each part's mean and mean square, as part × 2 × place."""

        def at_batch(batch: slice) -> Array:
            n = self.exposure[batch]
            return np.array([part.moments(batch, n, self.observation) for part in self.parts])

        return self._in_batches(at_batch)

    def _compute_moments(self) -> tuple[Array, Array]:
        mean, mean_square = self._part_moments().prod(axis=0)
        scale = self._scale(ALL)
        return scale * mean, scale * np.sqrt(np.maximum(mean_square - mean**2, 0))

    @property
    def components(self) -> dict[str, Array]:
        if len(self.parts) == 1:
            return {}
        presence, abundance = self._part_moments()[:, 0]
        return {"presence": presence * self.exposure, "abundance": self.factor * abundance}

    @cached_property
    def _single_latent(self) -> Moments | None:
        """The moments of η at each place, if the result is an increasing function of that one variable.

        Its quantiles then follow from those of η. It is None for a hurdle, for a new observation, for a
        mixture, and for stored draws.
        """
        latent = self.parts[0].latent
        if len(self.parts) > 1 or self.observation or not isinstance(latent, Moments):
            return None
        is_mixture = latent.mean.size != len(self.exposure)
        return None if is_mixture else latent.reshape((-1,))

    def _draw_of_rank(self, latent: Moments, ranks: Array) -> Array:
        """The draw that would have each rank among the sorted ``_draws``, without making the others."""
        eta = quantiles_at_scores(latent, special.ndtri((ranks + 0.5) / KEPT_DRAWS))
        return self.factor * self.parts[0].rate(self.exposure, eta)

    def quantile(self, probability: float) -> Array:
        rank = min(int(probability * KEPT_DRAWS), KEPT_DRAWS - 1)
        if self._single_latent is not None:
            return self._draw_of_rank(self._single_latent, np.array(rank))
        return self._in_batches(lambda batch: np.partition(self._draws(batch), rank, axis=0)[rank])

    def _quantiles(self, probabilities: Array) -> Array:
        """All the quantiles from one set of draws, as probability × place."""
        ranks = np.minimum((probabilities * KEPT_DRAWS).astype(int), KEPT_DRAWS - 1)
        return self._in_batches(lambda batch: np.sort(self._draws(batch), axis=0)[ranks])

    def exceedance(self, threshold: Numbers) -> Array:
        if self._single_latent is None:
            thresholds = np.broadcast_to(threshold, len(self.exposure))
            shares = self._in_batches(lambda batch: (self._draws(batch) > thresholds[batch]).mean(axis=0))
        else:
            shares = 1 - self._count_up_to(self._single_latent, threshold) / KEPT_DRAWS
        return np.where(np.isnan(self.mean), np.nan, shares)

    def _count_up_to(self, latent: Moments, threshold: Numbers) -> Array:
        """The number of draws at each place that do not exceed the ``threshold``, by bisection on rank."""
        counts = np.zeros(len(self.exposure))
        for step in 2 ** np.arange(KEPT_DRAWS.bit_length())[::-1]:
            trial_counts = np.minimum(counts + step, KEPT_DRAWS)
            is_too_many = self._draw_of_rank(latent, trial_counts - 1) > threshold
            counts = np.where(is_too_many, counts, trial_counts)
        return counts
