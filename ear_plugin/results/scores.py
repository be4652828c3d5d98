"""How well predictive distributions foresaw values that they had not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy import special

from ..arrays import Array
from ..findings import Chart, Series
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

    def __getitem__(self, rows: Array) -> Scores:
        return Scores(self.observed[rows], self.predicted[rows], self.crps_each[rows], self.ranks[rows])

    @classmethod
    def join(cls, parts: Sequence[Scores]) -> Scores:
        return cls(*map(np.concatenate, zip(*map(astuple, parts))))

    @property
    def standardised(self) -> Array:
        """The errors as normal scores."""
        return special.ndtri(np.clip(self.ranks, 1e-4, 1 - 1e-4))

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.observed - self.predicted) ** 2)))

    @property
    def mae(self) -> float:
        return float(np.mean(np.abs(self.observed - self.predicted)))

    @property
    def crps(self) -> float:
        return float(self.crps_each.mean())

    @property
    def coverage(self) -> float:
        return float(np.mean(np.abs(self.ranks - 0.5) <= 0.475 + 1e-9))


def calibration_chart(scores: dict[str, Scores]) -> Chart:
    levels = np.linspace(0, 100, 21)
    curves = [
        Series("line", levels, [100 * np.mean(np.abs(one.ranks - 0.5) <= x / 200) for x in levels], label)
        for label, one in scores.items()
    ]
    ideal = Series("guide", [0, 100], [0, 100])
    return Chart("Do the intervals cover?", "Stated level, %", "Values covered, %", [ideal, *curves])
