"""Reads a raster of weights for downscaling, such as population, onto a grid in the polygons' CRS."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array, slices
from ...ear_plugin.errors import InputError
from ...ear_plugin.geometry.placement import Extent
from ..framework.job import Job
from ..layers.reading.bands import Band
from ..layers.reading.grid import Grid
from ..layers.reading.masks import PolygonMask
from ..layers.reading.projections import reproject
from .bands import first_bands, with_missing_codes

_MOST_CELLS_KEPT = 16e6
"""A grid of weights with more cells than this is averaged in square blocks."""
_MOST_CELLS_READ = 1e9
"""A raster with more cells than this under the polygons is only sampled."""
_MOST_CELLS_SAMPLED = _MOST_CELLS_READ / 10
_CELLS_PER_STRIP = 2**20
"""The raster is read in strips of about this size, to bound the memory that is used."""
_PROBE_CELLS = 1e4
"""The size of the coarse grid on which the raster's coverage and resolution are measured."""
_LEAST_COVERAGE = 0.98
"""A raster that covers a smaller share of the polygons brings a warning."""
_ROUNDING_SLACK = 1e-6
"""In cells. A corner that passes a cell's edge by less than this adds no row or column."""


def weight_band(job: Job) -> Band | None:
    """The first band of WEIGHT_RASTER, or None if no weights were given."""
    if not job.is_given("WEIGHT_RASTER"):
        return None
    raster = job.raster("WEIGHT_RASTER")
    band = first_bands(job, [raster])[0]
    return with_missing_codes(job, band, raster.name)


def native_grid(band: Band, corners: Array, crs: Any) -> Grid | None:
    """A grid that spans the ``corners`` with the band's own cells, so that no resampling is needed.

    It is None unless the band is in ``crs`` and its cells are square, with north up.
    """
    west, cell_width, x_per_row, north, y_per_column, y_per_row = band.grid.transform
    if band.grid.crs != crs or band.grid.control:
        return None
    if x_per_row or y_per_column or not math.isclose(cell_width, -y_per_row):
        return None
    origin = np.array([west, north])
    low_in_cells = np.floor((corners.min(axis=0) - origin) / cell_width + _ROUNDING_SLACK)
    high_in_cells = np.ceil((corners.max(axis=0) - origin) / cell_width - _ROUNDING_SLACK)
    low = origin + cell_width * low_in_cells
    high = origin + cell_width * high_in_cells
    return Grid.covering(low, high, cell_width, crs, most=np.inf)


def read_weights(job: Job, band: Band, polygons: PolygonMask, crs: Any) -> tuple[Array, Extent]:
    """Read the weights over the ``polygons``, as a north-up array in ``crs`` and its extent. NoData is 0."""
    low = polygons.corners.min(axis=0)
    high = polygons.corners.max(axis=0)
    probe_grid = Grid.covering(low, high, None, crs, cells=_PROBE_CELLS)
    probes = reproject(probe_grid.centres(), crs, band.grid.crs, job.context.transformContext())
    probe_cells = band.grid.cells(probes)
    _check_coverage(job, band, probe_cells, polygons.inside(probe_grid).ravel())

    grid = native_grid(band, polygons.corners, crs)
    if grid is None or grid.shape[0] * grid.shape[1] > _MOST_CELLS_READ:
        # Sampling at half the raster's cell size misses none of its cells.
        ideal_size = _cell_size_in_crs(probe_grid, probe_cells) / 2
        smallest_size = math.sqrt(np.prod(high - low) / _MOST_CELLS_SAMPLED)
        grid = Grid.covering(low, high, max(ideal_size, smallest_size), crs, most=np.inf)
    return _block_means(job, band, grid)


def _check_coverage(job: Job, band: Band, probe_cells: Array, is_in_polygon: Array) -> None:
    """Refuse a raster that misses the polygons, and warn of one that covers only a part of them.

    ``probe_cells`` has the (column, row) in the raster of points that are spread evenly over the map.
    """
    is_covered = np.ravel(((probe_cells >= 0) & (probe_cells <= band.grid.shape[::-1])).all(axis=1))
    if not is_covered.any():
        raise InputError(
            f"The weight raster {band.source.name} lies outside the polygons. Check its extent and CRS."
        )
    if not is_in_polygon.any():
        return
    coverage = is_covered[is_in_polygon].mean()
    if coverage < _LEAST_COVERAGE:
        job.warn(
            f"The weight raster {band.source.name} covers only {coverage:.0%} of the polygons. The rest has "
            "no weight, and so gets no part of a total. Use a larger raster."
        )


def _cell_size_in_crs(probe_grid: Grid, probe_cells: Array) -> float:
    """The typical side of a raster's cell, in the units of ``probe_grid``.

    ``probe_cells`` has the (column, row) in that raster of each centre of ``probe_grid``.
    """
    # Steps are taken along the rows, unless there is only one column.
    axis = 1 if probe_grid.shape[1] > 1 else 0
    steps = np.diff(probe_cells.reshape(*probe_grid.shape, 2), axis=axis).reshape(-1, 2)
    cells_per_step = np.nanmedian(np.hypot(*steps.T))
    probe_spacing = probe_grid.transform[1]
    return probe_spacing / cells_per_step


def _block_means(job: Job, band: Band, grid: Grid) -> tuple[Array, Extent]:
    """Read a band on a ``grid``, averaged in square blocks if it is too large, and give its extent."""
    height, width = grid.shape
    block_side = math.ceil(math.sqrt(height * width / _MOST_CELLS_KEPT))
    strip_height = block_side * max(_CELLS_PER_STRIP // (width * block_side), 1)
    strips = []
    for rows in job.monitor.silent().each(slices(height, strip_height)):
        values = np.nan_to_num(band.aligned(grid, (rows, slice(0, width))))
        row_starts = np.arange(0, len(values), block_side)
        column_starts = np.arange(0, width, block_side)
        sums = np.add.reduceat(np.add.reduceat(values, row_starts, axis=0), column_starts, axis=1)
        if values.min() >= 0:
            strips.append(sums / block_side**2)
        else:
            # A negative weight must not be averaged away, because the core refuses it.
            strips.append(np.full(sums.shape, values.min()))
    weights = np.vstack(strips)

    west, cell_size, _, north, _, _ = grid.transform
    block_size = block_side * cell_size
    south = north - block_size * weights.shape[0]
    east = west + block_size * weights.shape[1]
    return weights, (west, south, east, north)
