"""Predictions that are put together from others."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array, Numbers
from .predictions import Prediction

_LEVELS = (np.arange(400) + 0.5) / 400
"""The quantiles that stand for a distribution in a mixture. They place a 95% limit to 0.02 SD."""


class Patch(NamedTuple):
    """A ``prediction`` for some ``entries`` of another, counted along its flattened values."""

    entries: Array
    prediction: Prediction


@dataclass(frozen=True, eq=False)
class PatchedPrediction(Prediction):
    """A ``base`` prediction, with the figures of some entries replaced. The last patch on an entry wins."""

    base: Prediction
    patches: Sequence[Patch]

    def _patched(self, get: Callable[[Prediction], Array]) -> Array:
        figures = np.array(get(self.base), dtype=float)
        for entries, prediction in self.patches:
            # Where the base has no result, as outside the study area, neither does the patch.
            figures.flat[entries] = np.where(np.isnan(figures.flat[entries]), np.nan, get(prediction))
        return figures

    @property
    def overall(self) -> float | None:
        return getattr(self.base, "overall", None)

    @property
    def _field(self) -> Prediction:
        return self.base

    @property
    def components(self) -> dict[str, Array]:
        """A value that is kept was present. The abundance is whatever then gives the mean."""
        if not self.base.components:
            return {}
        presence = self._patched(lambda one: one.components.get("presence", np.ones(one.mean.shape)))
        return {"presence": presence, "abundance": self.mean / presence}

    def _compute_moments(self) -> tuple[Array, Array]:
        return self._patched(lambda one: one.mean), self._patched(lambda one: one.sd)

    def quantile(self, probability: float) -> Array:
        return self._patched(lambda one: one.quantile(probability))

    def _quantiles(self, probabilities: Array) -> Array:
        quantiles = np.array(list(self.base._quantiles(probabilities)))
        for entries, prediction in self.patches:
            quantiles.reshape(len(probabilities), -1)[:, entries] = list(prediction._quantiles(probabilities))
        return quantiles

    def exceedance(self, threshold: Numbers) -> Array:
        return self._patched(lambda one: one.exceedance(threshold))


def patched(base: Prediction, patches: Sequence[Patch]) -> Prediction:
    return PatchedPrediction(base, patches) if patches else base


@dataclass(frozen=True, eq=False)
class EvenMixture(Prediction):
    """With probability ½ the ``field`` Y, and with probability ½ the blend (1 − s) Y + s v.

    v is one of the ``values`` and s one of the ``shares``, from 0 to 1.
    """

    field: Prediction
    values: Array
    shares: Array

    @property
    def components(self) -> dict[str, Array]:
        if not self.field.components:
            return {}
        own = self.field.components["presence"]
        presence = own + self.shares * (1 - own) / 2
        return {"presence": presence, "abundance": self.mean / presence}

    def _compute_moments(self) -> tuple[Array, Array]:
        half_gap = self.shares * (self.values - self.field.mean) / 2
        within = self.field.sd**2 * (1 + (1 - self.shares) ** 2) / 2
        return self.field.mean + half_gap, np.sqrt(within + half_gap**2)

    def _quantiles(self, probabilities: Array) -> Array:
        own = np.array(list(self.field._quantiles(_LEVELS)))
        ordered = np.sort(np.vstack([own, own + self.shares * (self.values - own)]), axis=0)
        positions = np.clip(probabilities * len(ordered) - 0.5, 0, len(ordered) - 1)
        below = np.floor(positions).astype(int)
        above = np.ceil(positions).astype(int)
        return ordered[below] + (positions - below)[:, None] * (ordered[above] - ordered[below])

    def quantile(self, probability: float) -> Array:
        return self._quantiles(np.array([probability]))[0]

    def exceedance(self, threshold: Numbers) -> Array:
        is_whole = self.shares == 1
        needed = (threshold - self.shares * self.values) / np.where(is_whole, 1, 1 - self.shares)
        blended = np.where(is_whole, self.values > threshold, self.field.exceedance(needed))
        return (self.field.exceedance(threshold) + blended) / 2


@dataclass(frozen=True, eq=False)
class CorrectedMean(Prediction):
    """The limits and probabilities of a ``base`` prediction, with the mean and SD of a ``corrected`` one."""

    base: Prediction
    corrected: Prediction

    @property
    def overall(self) -> float | None:
        return getattr(self.base, "overall", None)

    def _compute_moments(self) -> tuple[Array, Array]:
        return self.corrected.mean, self.corrected.sd

    def quantile(self, probability: float) -> Array:
        return self.base.quantile(probability)

    def _quantiles(self, probabilities: Array) -> Iterable[Array]:
        return self.base._quantiles(probabilities)

    def exceedance(self, threshold: Numbers) -> Array:
        return self.base.exceedance(threshold)
