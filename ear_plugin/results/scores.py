"""Scores of predictive distributions on held-out values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy import special

from ..arrays import Array
from ..findings import Chart, ChartSeries
from ..likelihoods.links import IDENTITY
from .predictions import NormalPrediction, Prediction

_QUANTILE_COUNT = 200
_PROBABILITIES = (np.arange(_QUANTILE_COUNT) + 0.5) / _QUANTILE_COUNT
"""The quantiles on which a prediction is scored if there is no closed form."""


@dataclass(frozen=True, eq=False)
class Scores:
    """Held-out values, with their predictive means and the scores of their predictive distributions F.

    The CRPS, or continuous ranked probability score, is E|X − y| − E|X − X′| / 2 for a value y and two
    independent draws X and X′ from F (Gneiting and Raftery 2007). It has the units of y, and lower is better.
    """

    observed: Array
    predicted: Array
    crps_each: Array
    ranks: Array
    """F(y), the probability integral transform. It is uniform from 0 to 1 if the model is calibrated."""

    @classmethod
    def of(cls, prediction: Prediction, observed: Array, *, discrete: bool = False) -> Scores:
        """Score a ``prediction`` of the ``observed`` values.

        A ``discrete`` value takes a random rank among its ties, which keeps the coverage fair.
        """
        if isinstance(prediction, NormalPrediction) and prediction.link is IDENTITY:
            crps, ranks = _score_normal(prediction, observed)
        else:
            crps, ranks = _score_by_quantiles(prediction, observed, discrete)
        return cls(observed, prediction.mean, crps, ranks)

    @classmethod
    def of_draws(cls, draws: Array, observed: Array, means: Array, rng: np.random.Generator) -> Scores:
        """Score predictive ``draws``, as draw × value. A value takes a random rank among its ties."""
        count = len(draws)
        # This is E|X − X′| / 2, or half of Gini's mean difference, from the order statistics.
        order_weights = 2 * np.arange(count) - count + 1
        half_mean_difference = order_weights @ np.sort(draws, axis=0) / (count * (count - 1))
        crps = np.abs(draws - observed).mean(axis=0) - half_mean_difference

        is_tie = np.isclose(draws, observed, rtol=1e-9, atol=0)
        count_below = np.count_nonzero((draws < observed) & ~is_tie, axis=0)
        position_among_ties = rng.random(len(observed)) * (is_tie.sum(axis=0) + 1)
        ranks = (count_below + position_among_ties) / (count + 1)
        return cls(observed, means, crps, ranks)

    def times(self, factors: Array) -> Scores:
        """The scores after each value is multiplied by a positive factor, as from a rate to a count."""
        return Scores(factors * self.observed, factors * self.predicted, factors * self.crps_each, self.ranks)

    def __getitem__(self, rows: Array) -> Scores:
        return Scores(self.observed[rows], self.predicted[rows], self.crps_each[rows], self.ranks[rows])

    @classmethod
    def join(cls, parts: Sequence[Scores]) -> Scores:
        """The scores of several sets of values, end to end."""
        by_field = zip(*(astuple(scores) for scores in parts))
        return cls(*(np.concatenate(arrays) for arrays in by_field))

    @property
    def standardised(self) -> Array:
        """The errors as normal scores, Φ⁻¹(rank). They stop at about ±3.7, as a rank can be 0 or 1."""
        return special.ndtri(np.clip(self.ranks, 1e-4, 1 - 1e-4))

    def _average(self, per_value: Array) -> float:
        """The mean over the values. A subclass may weight them."""
        return float(np.mean(per_value))

    @property
    def rmse(self) -> float:
        """The root mean square error."""
        return float(np.sqrt(self._average((self.observed - self.predicted) ** 2)))

    @property
    def mae(self) -> float:
        """The mean absolute error."""
        return self._average(np.abs(self.observed - self.predicted))

    @property
    def crps(self) -> float:
        """The mean CRPS."""
        return self._average(self.crps_each)

    @property
    def coverage(self) -> float:
        """The share of the values that lie within their central 95% intervals."""
        # A rank that is a sum of steps can fall on the limit itself, so allow for rounding.
        return self._average(np.abs(self.ranks - 0.5) <= 0.475 + 1e-9)


def _score_normal(prediction: NormalPrediction, observed: Array) -> tuple[Array, Array]:
    """Each value's CRPS and rank under a normal distribution with the SD σ.

    For the standardised error z, the CRPS is σ (z (2 Φ(z) − 1) + 2 φ(z) − 1 / √π).
    """
    sd = np.maximum(prediction.spread, 1e-12 * np.abs(observed).max())
    z = (observed - prediction.centre) / sd
    ranks = special.ndtr(z)
    crps = sd * (z * (2 * ranks - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi))
    return crps, ranks


def _score_by_quantiles(prediction: Prediction, observed: Array, discrete: bool) -> tuple[Array, Array]:
    """Each value's CRPS and rank, from evenly spaced quantiles of its prediction.

    The CRPS is twice the mean over the probabilities p of the pinball loss (p − [y < q]) (y − q), where q is
    the quantile at p. The rank is the share of the quantiles that are below y.
    """
    crps = np.zeros(observed.shape)
    ranks = np.zeros(observed.shape)
    weight_of_tie = np.random.default_rng(0).random(observed.shape) if discrete else 0.5
    tie_tolerance = 1e-12 if discrete else 0.0
    for probability, quantile in zip(_PROBABILITIES, prediction._quantiles(_PROBABILITIES)):
        is_tie = np.isclose(observed, quantile, rtol=tie_tolerance, atol=0)
        error = np.where(is_tie, 0, observed - quantile)
        pinball_loss = (probability - (error < 0)) * error
        crps += pinball_loss / (_QUANTILE_COUNT / 2)
        ranks += np.where(error == 0, weight_of_tie, error > 0) / _QUANTILE_COUNT
    return crps, ranks


def calibration_chart(scores: dict[str, Scores]) -> Chart:
    """A chart of the coverage of central intervals against their level, with a curve for each label."""
    levels = np.linspace(0, 100, 21)
    series = [ChartSeries("guide", [0, 100], [0, 100])]
    for label, model_scores in scores.items():
        distances_from_median = np.abs(model_scores.ranks - 0.5)
        coverages = [100 * np.mean(distances_from_median <= level / 200) for level in levels]
        series.append(ChartSeries("line", levels, coverages, label))
    return Chart("Do the intervals cover?", "Stated level, %", "Values covered, %", series)
