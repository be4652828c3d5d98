"""Covariates beyond the range that the data sampled: how far they lie, and how far their effects carry on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..likelihoods.links import IDENTITY, Link

SUPPORTED_MARGIN = 0.1
"""The share of its sampled range by which a covariate may pass it. Any sample misses about so much."""
_MOST_RANGES = 5.0
"""The most that an extrapolated effect may add to an estimate, in ranges of the data.

Five is enough for temperature on a mountain that is far higher than any station.
"""
_MOST_LOG_SD = 0.5
"""The most that extrapolation adds to the SD of a logarithm. It raises a log-normal mean by 13%."""


@dataclass(frozen=True)
class SampledRange:
    """The range from ``low`` to ``high`` that the numeric covariate ``source`` has where there are data.

    The covariate's effect carries on past either end for ``reach`` times the width of the range, and then
    stays level. The SD that this extrapolation adds to η is at most ``largest_sd``.
    """

    source: str
    low: float
    high: float
    reach: float = np.inf
    largest_sd: float = np.inf

    @property
    def width(self) -> float:
        return self.high - self.low

    def beyond(self, values: Array) -> Array:
        """How far each value lies outside the range, in widths of the range."""
        return np.maximum(np.maximum(self.low - values, values - self.high), 0) / self.width

    def held(self, values: Array) -> Array:
        """The values, clipped to the limits at which the effect levels off."""
        margin = self.reach * self.width
        return np.clip(values, self.low - margin, self.high + margin)

    def added_sd(self, values: Array, slope: float) -> Array:
        """The SD that extrapolation adds to a linear effect with this ``slope``.

        No data show that the line continues. So at d widths outside the range, the SD is (d / reach)² times
        the extrapolated part of the effect: none of it at the end of the range, and all of it at the reach.
        """
        distances = np.minimum(self.beyond(values), self.reach)
        extrapolated_effect = abs(slope) * self.width * distances
        return np.minimum(extrapolated_effect * (distances / self.reach) ** 2, self.largest_sd)


def safe_reach(link: Link, lowest: float, highest: float) -> float:
    """The ``reach`` of a ``SampledRange``, for data from ``lowest`` to ``highest`` under a link.

    At worst the covariate explains all of the data, so that one width of its range spans the data's latent
    range. The reach is the number of widths at which it would then add ``_MOST_RANGES`` ranges of the data.
    On a linear scale that is five. Under the log it is less, as the effect grows exponentially.
    """
    ceiling = highest + _MOST_RANGES * (highest - lowest)
    on_latent_scale = link.to_latent(np.array([lowest, highest, ceiling]))
    latent_lowest, latent_highest, latent_ceiling = on_latent_scale.tolist()
    if not latent_highest > latent_lowest:
        return _MOST_RANGES
    reach = (latent_ceiling - latent_highest) / (latent_highest - latent_lowest)
    return float(np.clip(reach, SUPPORTED_MARGIN, _MOST_RANGES))


def largest_added_sd(link: Link, highest: float) -> float:
    """The limit on the SD that extrapolation adds to η, for data up to ``highest``.

    Through a curved link a variance moves the mean too, and a large one would even reverse a falling effect.
    So the limit is the change in η that lowers the log of ``highest`` by ``_MOST_LOG_SD``.
    """
    if link is IDENTITY or not highest > 0:
        return np.inf
    latent_lowered, latent_highest = link.to_latent(highest * np.exp([-_MOST_LOG_SD, 0.0])).tolist()
    return float(latent_highest - latent_lowered)
