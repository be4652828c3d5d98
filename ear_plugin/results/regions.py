"""Each region's mean, and its share above a threshold, from joint draws at points within it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, Numbers
from .predictions import Prediction

REGION_DRAWS = 600
"""The number of joint draws from which a region is summarised."""


@dataclass(frozen=True, eq=False)
class DrawnPrediction(Prediction):
    """The empirical distribution of some ``draws``, as place × draw.

    ``means`` replace the means of the draws, if they are known more accurately.
    """

    draws: Array
    means: Array | None = None

    def _compute_moments(self) -> tuple[Array, Array]:
        means = self.draws.mean(axis=1) if self.means is None else self.means
        return means, self.draws.std(axis=1)

    def quantile(self, probability: float) -> Array:
        """The quantile at each place, with the kth of n draws at Weibull's position k / (n + 1).

        An interval then covers a new draw at its stated level.
        """
        count = self.draws.shape[1]
        # NumPy puts the kth draw at (k − 1) / (n − 1).
        numpy_probability = (probability * (count + 1) - 1) / (count - 1)
        return np.quantile(self.draws, np.clip(numpy_probability, 0, 1), axis=1)

    def exceedance(self, threshold: Numbers) -> Array:
        return np.where(np.isnan(self.mean), np.nan, (self.draws > threshold).mean(axis=1))


def region_means(regions: Array, count: int, draws: Array) -> DrawnPrediction:
    """The distribution of the mean over each of ``count`` regions, from joint ``draws`` as point × draw.

    ``regions`` has the index of each point's region. Points with no prediction are left out, and a region
    with no points left is NaN.
    """
    points = np.flatnonzero(~np.isnan(draws[:, 0]))
    point_regions = regions[points]
    membership = sparse.csr_matrix(
        (np.ones(len(points)), (point_regions, np.arange(len(points)))), shape=(count, len(points))
    )
    sums = membership @ draws[points]
    sizes = np.bincount(point_regions, minlength=count)[:, None]
    return DrawnPrediction(sums / np.where(sizes > 0, sizes, np.nan))
