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
from ..likelihoods.links import IDENTITY, LOGIT, Link, averaged_over_noise
from ..linalg.moments import Moments

_TABULATED_SDS = 9
"""A tabulated link reaches this many SDs past the means, which covers all the nodes of the quadrature."""


class Prediction(ABC):
    """A predictive distribution for each place. Every summary is NaN at a place that has none."""

    @property
    def mean(self) -> Array:
        """The mean at each place."""
        return self._moments[0]

    @property
    def sd(self) -> Array:
        """The standard deviation at each place."""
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
    def quantile(self, probability: float) -> Array:
        """The quantile at each place, for a ``probability`` between 0 and 1."""

    def _quantiles(self, probabilities: Array) -> Iterable[Array]:
        """The quantiles at each probability in turn. A subclass may share work among them."""
        return map(self.quantile, probabilities)

    @abstractmethod
    def exceedance(self, threshold: Numbers) -> Array:
        """The probability of a value above ``threshold``."""

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self._compute_moments()

    @abstractmethod
    def _compute_moments(self) -> tuple[Array, Array]:
        """The mean and the SD at each place."""


def tail_of(level: float) -> float:
    """The probability in each tail outside a central interval, whose ``level`` is in percent."""
    if not 1 < level < 100:
        raise InputError(f"The credible level is a percentage between 1 and 100, such as 95, not {level:g}.")
    return (1 - level / 100) / 2


@dataclass(frozen=True, eq=False)
class NormalPrediction(Prediction):
    """A distribution that is normal on the latent scale of a ``link``, with mean ``centre``, SD ``spread``.

    Those are the moments of the posterior, which is itself a mixture over the parameters. Wherever ``known``
    is not NaN, the value is certainly that number.
    """

    centre: Array
    spread: Array
    link: Link = IDENTITY
    known: Array | None = None

    @classmethod
    def of_surface(cls, surface: Moments, link: Link, noise: Numbers, uncertainty: str) -> NormalPrediction:
        """The prediction from the posterior moments of a latent ``surface``.

        If ``uncertainty`` is "observation", it is of a new observation, which adds the variance ``noise`` on
        the latent scale. Otherwise it is of the expected value of such an observation. Both have the same
        mean.
        """
        if uncertainty == "observation":
            return cls(surface.mean, np.sqrt(surface.variance + noise), link)
        spread = np.sqrt(surface.variance)
        if link is not IDENTITY and np.isfinite(spread).any():
            margin = _TABULATED_SDS * np.nanmax(spread)
            low = np.nanmin(surface.mean) - margin
            high = np.nanmax(surface.mean) + margin
            link = averaged_over_noise(link, float(np.median(noise)), low, high)
        return cls(surface.mean, spread, link)

    def _compute_moments(self) -> tuple[Array, Array]:
        mean, sd = self.link.moments(self.centre, self.spread)
        if self.known is None:
            return mean, sd
        is_unknown = np.isnan(self.known)
        return np.where(is_unknown, mean, self.known), np.where(is_unknown, sd, np.zeros_like(self.known))

    def quantile(self, probability: float) -> Array:
        quantiles = self.link.to_data(self.centre + special.ndtri(probability) * self.spread)
        if self.known is None:
            return quantiles
        return np.where(np.isnan(self.known), quantiles, self.known)

    def exceedance(self, threshold: Numbers) -> Array:
        margin = self.centre - self.link.to_latent(np.asarray(threshold))
        with np.errstate(divide="ignore", invalid="ignore"):
            probabilities = np.where(self.spread == 0, margin > 0, special.ndtr(margin / self.spread))
        if self.known is None:
            return probabilities
        return np.where(np.isnan(self.known), probabilities, self.known > threshold)


@dataclass(frozen=True, eq=False)
class JoinedPrediction(Prediction):
    """The predictions of the tiles of a grid, or of the times of a series, side by side.

    Each of the ``parts`` is an index into an array of this ``shape``, with the prediction that goes there.
    """

    shape: tuple[int, int]
    parts: Sequence[tuple[Index, Prediction]]

    def _join(self, summarise: Callable[[Prediction], Array]) -> Array:
        """One summary of every part, such as its mean, assembled into one array."""
        whole = np.empty(self.shape)
        for window, part in self.parts:
            whole[window] = summarise(part)
        return whole

    def _compute_moments(self) -> tuple[Array, Array]:
        return self._join(lambda part: part.mean), self._join(lambda part: part.sd)

    def quantile(self, probability: float) -> Array:
        return self._join(lambda part: part.quantile(probability))

    def exceedance(self, threshold: Numbers) -> Array:
        return self._join(lambda part: part.exceedance(threshold))


@dataclass(frozen=True, eq=False)
class RearrangedPrediction(Prediction):
    """An ``inner`` prediction whose summaries the function ``place`` rearranges, such as onto a grid."""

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
    """An ``inner`` prediction, times ``factors`` that are not negative, plus ``offsets``.

    Where the factor is 0 the result is the offset, even if the inner prediction is NaN.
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
    """An estimated probability p, with a Wald interval on the log odds.

    ``mean`` is the estimate itself, and ``sd`` is its standard error by the delta method, p (1 − p) × spread.
    """

    link: Link = LOGIT

    def _compute_moments(self) -> tuple[Array, Array]:
        mean = self.link.to_data(self.centre)
        return mean, mean * (1 - mean) * self.spread
