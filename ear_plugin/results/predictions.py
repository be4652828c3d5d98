"""Predictive distributions on the scale of the data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Callable

import numpy as np
from scipy import special

from ..arrays import Array, Index, Numbers
from ..errors import InputError
from ..likelihoods.links import IDENTITY, LOGIT, Link, averaged
from ..linalg.moments import Moments


class Prediction(ABC):
    """A distribution for each place; NaN where there is none."""

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def sd(self) -> Array:
        return self._moments[1]

    @property
    def components(self) -> dict[str, Array]:
        """For a hurdle model, the mean "presence" and "abundance"; otherwise empty."""
        return {}

    @property
    def _field(self) -> Prediction:
        """The same prediction without the local excess of any flagged value."""
        return self

    def interval(self, level: float = 95) -> tuple[Array, Array]:
        """The ends of the central credible interval; ``level`` is in percent."""
        tail = tail_of(level)
        return self.quantile(tail), self.quantile(1 - tail)

    @abstractmethod
    def quantile(self, probability: float) -> Array: ...

    def _quantiles(self, probabilities: Array) -> Iterable[Array]:
        return map(self.quantile, probabilities)

    @abstractmethod
    def exceedance(self, threshold: Numbers) -> Array:
        """The probability of a value above ``threshold``."""

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self._compute_moments()

    @abstractmethod
    def _compute_moments(self) -> tuple[Array, Array]: ...


def tail_of(level: float) -> float:
    if not 1 < level < 100:
        raise InputError(f"The credible level is a percentage between 1 and 100, such as 95, not {level:g}.")
    return (1 - level / 100) / 2


@dataclass(frozen=True, eq=False)
class NormalPrediction(Prediction):
    """Normal on the latent scale, with the mean and variance of the posterior mixture.

    Wherever ``known`` has a number, the value is certainly that.
    """

    centre: Array
    spread: Array
    link: Link = IDENTITY
    known: Array | None = None

    @classmethod
    def of_surface(cls, surface: Moments, link: Link, noise: Numbers, uncertainty: str) -> NormalPrediction:
        """The underlying surface, or a new observation with ``noise`` added; both have the same mean."""
        if uncertainty == "observation":
            return cls(surface.mean, np.sqrt(surface.variance + noise), link)
        spread = np.sqrt(surface.variance)
        if link is not IDENTITY and np.isfinite(spread).any():
            margin = 9 * np.nanmax(spread)
            low, high = np.nanmin(surface.mean) - margin, np.nanmax(surface.mean) + margin
            link = averaged(link, float(np.median(noise)), low, high)
        return cls(surface.mean, spread, link)

    def _compute_moments(self) -> tuple[Array, Array]:
        mean, sd = self.link.moments(self.centre, self.spread)
        return self._or_known(mean, lambda known: known), self._or_known(sd, np.zeros_like)

    def _or_known(self, values: Array, certain: Callable[[Array], Array]) -> Array:
        return values if self.known is None else np.where(np.isnan(self.known), values, certain(self.known))

    def quantile(self, probability: float) -> Array:
        return self._or_known(
            self.link.to_data(self.centre + special.ndtri(probability) * self.spread), lambda known: known
        )

    def exceedance(self, threshold: Numbers) -> Array:
        margin = self.centre - self.link.to_latent(np.asarray(threshold))
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = np.where(self.spread == 0, margin > 0, special.ndtr(margin / self.spread))
        return self._or_known(chance, lambda known: known > threshold)


@dataclass(frozen=True, eq=False)
class JoinedPrediction(Prediction):
    """The predictions of the tiles of a grid, or the times of a series, side by side."""

    shape: tuple[int, int]
    parts: Sequence[tuple[Index, Prediction]]

    def _join(self, get: Callable[[Prediction], Array]) -> Array:
        whole = np.empty(self.shape)
        for window, part in self.parts:
            whole[window] = get(part)
        return whole

    def _compute_moments(self) -> tuple[Array, Array]:
        return self._join(lambda part: part.mean), self._join(lambda part: part.sd)

    def quantile(self, probability: float) -> Array:
        return self._join(lambda part: part.quantile(probability))

    def exceedance(self, threshold: Numbers) -> Array:
        return self._join(lambda part: part.exceedance(threshold))


@dataclass(frozen=True, eq=False)
class PlacedPrediction(Prediction):
    """Another prediction, with its figures laid out anew by ``place``."""

    inner: Prediction
    place: Callable[[Array], Array]

    def _compute_moments(self) -> tuple[Array, Array]:
        mean, sd = self.inner._compute_moments()
        return self.place(mean), self.place(sd)

    def quantile(self, probability: float) -> Array:
        return self.place(self.inner.quantile(probability))

    def exceedance(self, threshold: Numbers) -> Array:
        return self.place(self.inner.exceedance(threshold))


@dataclass(frozen=True, eq=False)
class ScaledPrediction(Prediction):
    """Another prediction, times ``factors`` that are not negative, plus ``offsets``.

    A factor of 0 needs none.
    """

    inner: NormalPrediction
    factors: Array
    offsets: Array

    def _times(self, values: Array) -> Array:
        return np.where(self.factors == 0, 0, self.factors * values)

    def _compute_moments(self) -> tuple[Array, Array]:
        return self._times(self.inner.mean) + self.offsets, self._times(self.inner.sd)

    def quantile(self, probability: float) -> Array:
        return self._times(self.inner.quantile(probability)) + self.offsets

    def exceedance(self, threshold: Numbers) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            chances = self.inner.exceedance((threshold - self.offsets) / self.factors)
        return np.where(self.factors == 0, self.offsets > threshold, chances)


@dataclass(frozen=True, eq=False)
class FittedProbability(NormalPrediction):
    """An estimate with a Wald interval on the log odds."""

    link: Link = LOGIT

    def _compute_moments(self) -> tuple[Array, Array]:
        mean = self.link.to_data(self.centre)
        return mean, mean * (1 - mean) * self.spread
