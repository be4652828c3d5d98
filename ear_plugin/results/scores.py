"""How well predictive distributions foresaw values that they had not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy import special

from ..arrays import Array
from ..findings import Chart, ChartSeries
from ..likelihoods.links import IDENTITY
from .predictions import NormalPrediction, Prediction

_LEVELS = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True, eq=False)
class Scores:
    """Predictions of values that the model had not seen. ``coverage`` is that of 95% intervals."""

    observed: Array
    predicted: Array
    crps_each: Array
    ranks: Array

    @classmethod
    def of(cls, prediction: Prediction, observed: Array, *, discrete: bool = False) -> Scores:
        """A ``discrete`` value takes a random rank among its ties, which keeps the coverage fair."""
        if isinstance(prediction, NormalPrediction) and prediction.link is IDENTITY:
            spread = np.maximum(prediction.spread, 1e-12 * np.abs(observed).max())
            z = (observed - prediction.centre) / spread
            crps = spread * (
                z * (2 * special.ndtr(z) - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
            )
            return cls(observed, prediction.mean, crps, special.ndtr(z))
        crps, ranks = np.zeros(observed.shape), np.zeros(observed.shape)
        tied = np.random.default_rng(0).random(observed.shape) if discrete else 0.5
        for probability, quantile in zip(_LEVELS, prediction._quantiles(_LEVELS)):
            error = np.where(np.isclose(observed, quantile, 1e-12 * discrete, 0), 0, observed - quantile)
            crps += (probability - (error < 0)) * error / 100
            ranks += np.where(error == 0, tied, error > 0) / 200
        return cls(observed, prediction.mean, crps, ranks)

    @classmethod
    def of_draws(cls, draws: Array, observed: Array, means: Array, rng: np.random.Generator) -> Scores:
        """From predictive ``draws``, as draw × value. A value takes a random rank among its ties."""
        count = len(draws)
        ordered = np.sort(draws, axis=0)
        # Half the mean difference between two draws, from their order (Gini's mean difference).
        half_spread = (2 * np.arange(count) - count + 1) @ ordered / (count * (count - 1))
        crps = np.abs(draws - observed).mean(axis=0) - half_spread
        is_tie = np.isclose(draws, observed, rtol=1e-9, atol=0)
        below = np.count_nonzero((draws < observed) & ~is_tie, axis=0)
        ranks = (below + rng.random(len(observed)) * (is_tie.sum(axis=0) + 1)) / (count + 1)
        return cls(observed, means, crps, ranks)

    def times(self, factors: Array) -> Scores:
        """The scores of each value multiplied by a positive factor, as from a rate to a count."""
        return Scores(factors * self.observed, factors * self.predicted, factors * self.crps_each, self.ranks)

    def __getitem__(self, rows: Array) -> Scores:
        return Scores(self.observed[rows], self.predicted[rows], self.crps_each[rows], self.ranks[rows])

    @classmethod
    def join(cls, parts: Sequence[Scores]) -> Scores:
        return cls(*map(np.concatenate, zip(*map(astuple, parts))))

    @property
    def standardised(self) -> Array:
        """The errors as normal scores."""
        return special.ndtri(np.clip(self.ranks, 1e-4, 1 - 1e-4))

    def _average(self, each: Array) -> float:
        return float(np.mean(each))

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self._average((self.observed - self.predicted) ** 2)))

    @property
    def mae(self) -> float:
        return self._average(np.abs(self.observed - self.predicted))

    @property
    def crps(self) -> float:
        return self._average(self.crps_each)

    @property
    def coverage(self) -> float:
        return self._average(np.abs(self.ranks - 0.5) <= 0.475 + 1e-9)


def calibration_chart(scores: dict[str, Scores]) -> Chart:
    levels = np.linspace(0, 100, 21)
    curves = [
        ChartSeries(
            "line", levels, [100 * np.mean(np.abs(one.ranks - 0.5) <= x / 200) for x in levels], label
        )
        for label, one in scores.items()
    ]
    ideal = ChartSeries("guide", [0, 100], [0, 100])
    return Chart("Do the intervals cover?", "Stated level, %", "Values covered, %", [ideal, *curves])
