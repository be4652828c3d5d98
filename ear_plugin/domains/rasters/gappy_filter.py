"""Smooths a large raster with NoData by Fourier transforms, as if it were a torus with holes in it.

With P the precision of the noisy field on the whole torus, the holes are filled with the values z that
minimise z′ P z. The complete grid's filter then gives the exact posterior mean at every cell with a value.

The variance depends only on where the holes are. It is kriged once, in a test pattern of holes of many
shapes, and regressed on a few measures of the holes around each cell. Isolated cells are instead kriged from
their nearest neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from ...arrays import Array, Values, slices
from ...covariances.stationary import StationaryModel
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior
from ...progress import Monitor
from ..points.local_kriging import LocalKriging
from ..points.vecchia import errors_from_nearest
from .padded_torus import PaddedTorus

_ISOLATED = 1.4
"""A cell whose first measure of holes is over this has lost four fifths of its neighbours' influence."""
_ISOLATED_NEIGHBOURS = 50
_WIDEST_REACH = 2.0
"""In cells. For a wider filter, local kriging sees too few cells to give the true variances."""
_RIDGE = 1e-3
"""It steadies the regression, whose terms are nearly collinear."""
_CELLS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class GappyFilter:
    """The posterior of a stationary field at the cells of a raster that have a value, at fixed parameters."""

    model: StationaryModel
    values: Values
    regression: CoefficientPosterior
    reach: float
    """The SD in cells of the filter's squared weights, in the direction in which they spread furthest."""
    variance_coefficients: Array
    """Those of a cubic in a cell's measures of holes, which gives the log of the factor on its variance."""

    @classmethod
    def learn(
        cls, model: StationaryModel, values: Values, regression: CoefficientPosterior, monitor: Monitor
    ) -> GappyFilter:
        """Find how far the filter reaches, and how holes raise its variance."""
        spread = PaddedTorus(model, values, (256, 256), margins=(0, 0)).influence().spread
        reach = float(np.sqrt(np.linalg.eigvalsh(spread)[-1]))
        # A wide filter acts as a narrow one on larger cells, whose means are less noisy.
        enlargement = max(reach / _WIDEST_REACH, 1)
        coarse_model = replace(model, layout=replace(model.layout, frame=enlargement * model.layout.frame))
        coarse_values = {**values, "noise_sd": values["noise_sd"] / enlargement}
        coefficients = _fit_variance_cubic(coarse_model, coarse_values, monitor)
        return cls(model, values, regression, reach, coefficients)

    @property
    def halo(self) -> int:
        """The number of cells beyond which the data no longer move an estimate."""
        return int(16 + 12 * self.reach)

    def _margin(self, length: int) -> int:
        """The number of empty cells to put between the opposite edges of an axis of this ``length``.

        The edges must be a range apart, or else leave a trend room to turn back between them. That turn moves
        an edge by some 3 × length × reach / margin² of its SD, which is held to a tenth.
        """
        broad_scale = self.model.shape(self.values)
        to_decorrelate = 1.5 * broad_scale.range * np.sqrt(max(broad_scale.xx, broad_scale.yy))
        to_turn_back = np.sqrt(30 * length * self.reach)
        return int(self.halo + min(to_decorrelate, to_turn_back))

    def smooth(self, columns: Array, present: Array, monitor: Monitor) -> Moments:
        """The surface, less its prior mean, at the cells of a grid that are ``present``.

        ``columns`` has a row for each of them, in row order: the value less its prior mean, and then X.
        """
        margins = [self._margin(length) for length in present.shape]
        torus = PaddedTorus(self.model, self.values, present.shape, margins)
        grid = np.zeros(present.shape)
        grid[present] = self.regression.residuals(columns)
        mean = columns[:, 0] - torus.posterior_noise(grid, present, monitor)
        variance = self._field_variance(torus, present, monitor)

        matrix = columns[:, 1:]
        if matrix.shape[1] > 1:
            # The coefficients' uncertainty acts through the part of each covariate that the field cannot
            # mimic. For the intercept, which comes first, that is taken to be nothing.
            unexplained = np.zeros(matrix.shape)
            for covariate in monitor.each(range(1, matrix.shape[1])):
                grid[present] = matrix[:, covariate]
                unexplained[:, covariate] = torus.approximate_noise(grid, present)
            variance += self.regression.variance(unexplained)
        return Moments(mean, variance)

    def _field_variance(self, torus: PaddedTorus, present: Array, monitor: Monitor) -> Array:
        """The posterior variance of the field at the ``present`` cells, if the coefficients were known."""
        measures = torus.hole_measures(present)
        cell_count = measures.shape[1]
        log_factors = np.zeros(cell_count)
        for batch in monitor.each(slices(cell_count, _CELLS_AT_ONCE)):
            log_factors[batch] = self.variance_coefficients @ _cubic_terms(measures[:, batch])
        # No hole can lower the variance, and a cell's own value keeps it below that of the noise.
        variance = torus.noise * np.minimum(torus.own_weight * np.exp(np.clip(log_factors, 0, 20)), 1)

        isolated = np.flatnonzero(measures[0] > _ISOLATED)
        if len(isolated):
            # Variances do not depend on the data, so zeros will do for the values and for their errors.
            zeros = np.zeros((cell_count, 1))
            given_others = errors_from_nearest(
                self.model.at(self.values),
                _points(present),
                zeros,
                zeros[:, 0],
                isolated,
                _ISOLATED_NEIGHBOURS,
                monitor.silent(),
            ).variance
            # If a value has the variance v given the others, the field has τ² (1 − τ² / v) given them all.
            variance[isolated] = torus.noise * (1 - torus.noise / given_others)
        return variance


def _fit_variance_cubic(model: StationaryModel, values: Values, monitor: Monitor) -> Array:
    """Regress the log of the factor by which holes raise the variance on a cubic in their measures."""
    present = _test_pattern()
    torus = PaddedTorus(model, values, present.shape, margins=(160, 160))

    points = _points(present)
    no_regression = CoefficientPosterior(0, np.zeros(0), np.zeros((0, 0)), 0, 0)
    zeros = np.zeros((len(points), 1))
    # Pooling in squares of half a cell leaves every cell as it is.
    kriging = LocalKriging(
        model.at(values), no_regression, points, zeros, zeros[:, 0], 0.5, monitor.silent(), most=400
    )
    variances = kriging.predict(points, zeros[:, :0], monitor).variance

    measures = torus.hole_measures(present).astype(float)
    is_used = measures[0] <= _ISOLATED
    terms = _cubic_terms(measures[:, is_used])
    log_factors = np.log(variances[is_used] / (torus.noise * torus.own_weight))
    coefficients = np.linalg.solve(terms @ terms.T + _RIDGE * np.eye(len(terms)), terms @ log_factors)
    return coefficients.astype(np.float32)


def _cubic_terms(measures: Array) -> Array:
    """Every product of one, two or three rows of ``measures``, as term × cell."""
    terms = []
    for degree in (1, 2, 3):
        for rows in combinations_with_replacement(range(len(measures)), degree):
            terms.append(measures[list(rows)].prod(axis=0))
    return np.array(terms)


def _test_pattern() -> Array:
    """A mask of the cells that are present among holes of many shapes, made by thresholding smoothed noise.

    The holes grow from single cells in the top band to bays in the bottom one, and take up ever more of each
    band from left to right.
    """
    rng = np.random.default_rng(0)
    band_height = 28
    width = 128
    thresholds = np.linspace(-2, 1.5, width)
    bands = []
    for smoothing in (0, 0.7, 1.5, 3, 5):
        field = ndimage.gaussian_filter(rng.standard_normal((band_height, width)), smoothing)
        bands.append(field / field.std() > thresholds)
    return np.vstack(bands)


def _points(present: Array) -> Array:
    """The cells that are ``present``, as rows of (column, row)."""
    return np.argwhere(present)[:, ::-1].astype(float)
