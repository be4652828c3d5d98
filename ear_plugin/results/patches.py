"""Predictions that are put together from others."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array, Numbers
from .predictions import Prediction

_PROBABILITIES = (np.arange(400) + 0.5) / 400
"""The quantiles that represent a distribution in a mixture. They place a 95% limit to 0.02 SD."""


class Patch(NamedTuple):
    """A ``prediction`` for some ``entries`` of another, counted along its flattened values."""

    entries: Array
    prediction: Prediction


@dataclass(frozen=True, eq=False)
class PatchedPrediction(Prediction):
    """A ``base`` prediction, with the figures of some entries replaced. The last patch on an entry wins."""

    base: Prediction
    patches: Sequence[Patch]

    def _patched(self, summarise: Callable[[Prediction], Array]) -> Array:
        """One summary of the base, such as its mean, with that of each patch written over it."""
        figures = np.array(summarise(self.base), dtype=float)
        for entries, prediction in self.patches:
            # Where the base has no result, as outside the study area, neither does the patch.
            has_no_result = np.isnan(figures.flat[entries])
            figures.flat[entries] = np.where(has_no_result, np.nan, summarise(prediction))
        return figures

    @property
    def overall(self) -> float | None:
        """The rate of all the data together, if the base is a prediction of rates."""
        return getattr(self.base, "overall", None)

    @property
    def _field(self) -> Prediction:
        return self.base

    @property
    def components(self) -> dict[str, Array]:
        """For a hurdle, the presence and the abundance.

        A patch with no presence of its own holds a value that was observed, so its presence is 1. The
        abundance is whatever then gives the mean.
        """
        if not self.base.components:
            return {}

        def presence_of(prediction: Prediction) -> Array:
            return prediction.components.get("presence", np.ones(prediction.mean.shape))

        presence = self._patched(presence_of)
        return {"presence": presence, "abundance": self.mean / presence}

    def _compute_moments(self) -> tuple[Array, Array]:
        mean = self._patched(lambda prediction: prediction.mean)
        sd = self._patched(lambda prediction: prediction.sd)
        return mean, sd

    def quantile(self, probability: float) -> Array:
        return self._patched(lambda prediction: prediction.quantile(probability))

    def _quantiles(self, probabilities: Array) -> Array:
        quantiles = np.array(list(self.base._quantiles(probabilities)))
        for entries, prediction in self.patches:
            flat_view = quantiles.reshape(len(probabilities), -1)
            patched_quantiles = np.array(list(prediction._quantiles(probabilities)))
            flat_view[:, entries] = np.where(np.isnan(flat_view[:, entries]), np.nan, patched_quantiles)
        return quantiles

    def exceedance(self, threshold: Numbers) -> Array:
        return self._patched(lambda prediction: prediction.exceedance(threshold))


def patched(base: Prediction, patches: Sequence[Patch]) -> Prediction:
    """The ``base`` prediction with some ``patches`` laid over it, or the base itself if there are none."""
    return PatchedPrediction(base, patches) if patches else base


@dataclass(frozen=True, eq=False)
class EvenMixture(Prediction):
    """A mixture: with probability ½ the ``field`` Y, and with probability ½ the blend (1 − s) Y + s v.

    At each place, v is the entry in ``values``, and s is the entry in ``shares``, from 0 to 1.
    """

    field: Prediction
    values: Array
    shares: Array

    @property
    def components(self) -> dict[str, Array]:
        """For a hurdle, the presence and the abundance. The blend moves the presence towards 1."""
        if not self.field.components:
            return {}
        field_presence = self.field.components["presence"]
        presence = field_presence + self.shares * (1 - field_presence) / 2
        return {"presence": presence, "abundance": self.mean / presence}

    def _compute_moments(self) -> tuple[Array, Array]:
        """The variance is the mean of those of the two components, plus that between their means."""
        half_gap = self.shares * (self.values - self.field.mean) / 2
        variance_within = self.field.sd**2 * (1 + (1 - self.shares) ** 2) / 2
        return self.field.mean + half_gap, np.sqrt(variance_within + half_gap**2)

    def _quantiles(self, probabilities: Array) -> Array:
        """Pool evenly spaced quantiles of the two components, and interpolate among them."""
        of_field = np.array(list(self.field._quantiles(_PROBABILITIES)))
        pooled = np.sort(np.vstack([of_field, of_field + self.shares * (self.values - of_field)]), axis=0)
        positions = np.clip(probabilities * len(pooled) - 0.5, 0, len(pooled) - 1)
        below = np.floor(positions).astype(int)
        above = np.ceil(positions).astype(int)
        return pooled[below] + (positions - below)[:, None] * (pooled[above] - pooled[below])

    def quantile(self, probability: float) -> Array:
        return self._quantiles(np.array([probability]))[0]

    def exceedance(self, threshold: Numbers) -> Array:
        # With a share of 1 the blend is just v. Otherwise it passes the threshold if Y passes another one.
        is_constant = self.shares == 1
        field_needed = (threshold - self.shares * self.values) / np.where(is_constant, 1, 1 - self.shares)
        of_blend = np.where(is_constant, self.values > threshold, self.field.exceedance(field_needed))
        return (self.field.exceedance(threshold) + of_blend) / 2


@dataclass(frozen=True, eq=False)
class CorrectedMean(Prediction):
    """The limits and probabilities of a ``base`` prediction, with the mean and SD of a ``corrected`` one."""

    base: Prediction
    corrected: Prediction

    @property
    def overall(self) -> float | None:
        """The rate of all the data together, if the base is a prediction of rates."""
        return getattr(self.base, "overall", None)

    def _compute_moments(self) -> tuple[Array, Array]:
        return self.corrected.mean, self.corrected.sd

    def quantile(self, probability: float) -> Array:
        return self.base.quantile(probability)

    def _quantiles(self, probabilities: Array) -> Iterable[Array]:
        return self.base._quantiles(probabilities)

    def exceedance(self, threshold: Numbers) -> Array:
        return self.base.exceedance(threshold)
