"""Variation within a polygon that is too local for the smooth field, such as a town in farmland.

Its mean over a whole polygon has the variance σ², the nugget of the fit. By Fairfield Smith's (1938) variance
law, its mean over a share s of that polygon has the variance σ² / s^b. With b = 1 it is white noise, and with
b = 0 it is the same all over the polygon. It widens the intervals and leaves the estimates alone.

The polygons' own values say nothing about b. For means it has a uniform prior from 0 to 1. For totals it is
1, because people and other counted things gather in clusters that are much smaller than a polygon.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Numbers, slices
from ...likelihoods.links import IDENTITY, Link, LogLink, ShiftedLogLink

_FINEST_FOR_MEANS = 1 / 20
_FINEST_FOR_TOTALS = 1 / 200
"""The share of a polygon below which the variation grows no further.

Real variation is not independent down to a point. A total, such as a population, can crowd into a far smaller
part of a polygon than an extreme price or rate does.
"""
_EXPONENTS = (np.arange(16) + 0.5) / 16
"""The uniform prior of b, as the midpoints of equal steps."""
_MOST_SQUARED_CV = 10.0
"""The largest squared coefficient of variation. Near it, the upper 95% limit is highest for a given mean."""
_PARTS_AT_ONCE = 2**16


@dataclass(frozen=True)
class LocalVariation:
    """The variance law for means or for totals, whose latent values reach the data through a ``link``."""

    link: Link
    are_totals: bool

    def _variance_ratios(self, shares: Array) -> Array:
        """The variance of parts that are these ``shares`` of their polygons, in units of σ², as part × b.

        Parts are drawn independently and then made to add up, which leaves 1 − s of a part's variance. What
        is left must be 1 / s^b − 1.
        """
        exponents = np.ones(1) if self.are_totals else _EXPONENTS
        finest = _FINEST_FOR_TOTALS if self.are_totals else _FINEST_FOR_MEANS
        # The formula is 0 / 0 for a whole polygon.
        shares = np.clip(shares, finest, 1 - 1e-6)[:, None]
        return (shares**-exponents - 1) / (1 - shares)

    def latent_variance(self, shares: Array, nugget: float) -> Array:
        """The variance on the latent scale, for parts that are these ``shares`` of their polygons."""
        mean_ratios = [
            self._variance_ratios(shares[batch]).mean(axis=1) for batch in slices(len(shares), _PARTS_AT_ONCE)
        ]
        variance = nugget * np.concatenate([np.zeros(0), *mean_ratios])
        if isinstance(self.link, (LogLink, ShiftedLogLink)):
            # That of the log-normal whose squared coefficient of variation is this.
            return np.log1p(np.minimum(variance, _MOST_SQUARED_CV))
        return variance

    def added_to(
        self, latent: Array, pieces: Array, weights: Array, nuggets: Numbers, rng: np.random.Generator
    ) -> Array:
        """Add a draw of the variation to each draw of the ``latent`` values, which are point × draw.

        Each point lies in one of the ``pieces`` and is a share, its weight, of its polygon. Each draw has one
        of the ``nuggets``, and its own b. Values that cannot be negative are multiplied by a gamma variable
        of mean 1, which keeps them positive and unbiased.
        """
        draw_count = latent.shape[1]
        shares = np.bincount(pieces, weights)
        ratios_by_exponent = self._variance_ratios(shares)
        ratios = ratios_by_exponent[:, rng.integers(ratios_by_exponent.shape[1], size=draw_count)]
        nugget_sds = np.sqrt(nuggets)
        if self.link is IDENTITY:
            standard = rng.standard_normal((len(shares), draw_count))
            return latent + (nugget_sds * np.sqrt(ratios) * standard)[pieces]

        values = self.link.to_data(latent)
        weights_in_piece = weights / np.maximum(shares, 1e-300)[pieces]
        piece_means = np.zeros((len(shares), draw_count))
        np.add.at(piece_means, pieces, values * weights_in_piece[:, None])
        piece_means = np.maximum(piece_means, 1e-100)
        # The nugget's SD on the scale of the data, by the delta method with a slope over one SD either way.
        centres = self.link.to_latent(piece_means)
        data_sds = (self.link.to_data(centres + nugget_sds) - self.link.to_data(centres - nugget_sds)) / 2
        squared_cvs = np.clip(ratios * (data_sds / piece_means) ** 2, 1e-12, _MOST_SQUARED_CV)
        factors = np.maximum(rng.gamma(1 / squared_cvs, squared_cvs), 1e-100)
        highest = self.link.to_data(np.array(np.inf))
        varied = self.link.to_latent(np.minimum(values * factors[pieces], highest))
        return np.where(values > 0, varied, latent)
