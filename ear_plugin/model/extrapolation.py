"""Covariates beyond the range that the data sampled: how far they lie, and how far their effects carry on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..likelihoods.links import IDENTITY, Link

SUPPORTED_MARGIN = 0.1
"""As a share of the sampled range. Any sample misses the very ends of a covariate by about so much."""
_MOST_RANGES = 5.0
"""The most that an extrapolated effect may add to an estimate, in ranges of the data.

Five is enough for temperature on a mountain that is far higher than any station.
"""
_MOST_LOG_SD = 0.5
"""The most that extrapolation adds to the SD of a logarithm. It raises a log-normal mean by 13%."""


@dataclass(frozen=True)
class SampledRange:
    """The ``low`` and ``high`` ends of a numeric covariate where there are data.

    Its effect carries on past either end for ``reach`` times their distance, and then stays level. The
    SD that this adds to η is at most ``largest_sd``.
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
        """The values, brought back to within the reach."""
        margin = self.reach * self.width
        return np.clip(values, self.low - margin, self.high + margin)

    def added_sd(self, values: Array, slope: float) -> Array:
        """The SD that extrapolation adds to a linear effect with this ``slope``.

        Nothing shows that the line goes on. So the SD is a share of the extrapolated part, which grows from
        none at the end of the range to all of it at the reach.
        """
        distances = np.minimum(self.beyond(values), self.reach)
        extrapolated = abs(slope) * self.width * distances
        return np.minimum(extrapolated * (distances / self.reach) ** 2, self.largest_sd)


def safe_reach(link: Link, lowest: float, highest: float) -> float:
    """How many of its own ranges a covariate's effect may carry on, for data from ``lowest`` to ``highest``.

    At worst the covariate explains all of the data, so that one range of it spans the data's latent range.
    On a linear scale the reach is then five. Under the log it is less, as the effect grows exponentially.
    """
    ceiling = highest + _MOST_RANGES * (highest - lowest)
    bottom, top, limit = link.to_latent(np.array([lowest, highest, ceiling])).tolist()
    if not top > bottom:
        return _MOST_RANGES
    return float(np.clip((limit - top) / (top - bottom), SUPPORTED_MARGIN, _MOST_RANGES))


def largest_added_sd(link: Link, highest: float) -> float:
    """The limit on the SD that extrapolation adds to η, for data up to ``highest``.

    Through a curved link a variance moves the mean too, and a large one would even reverse a falling effect.
    """
    if link is IDENTITY or not highest > 0:
        return np.inf
    low, high = link.to_latent(highest * np.exp([-_MOST_LOG_SD, 0.0])).tolist()
    return float(high - low)
