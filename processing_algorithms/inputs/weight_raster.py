"""A raster of weights, such as population, brought whole onto a grid in the polygons' CRS."""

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
from ..layers.reading.masks import Mask
from ..layers.reading.projections import reproject
from .bands import first_bands, screened

_MOST_KEPT, _MOST_READ = 16e6, 1e9
"""Cells. Past the first they are averaged in blocks, and past the second only some are read."""
_LEAST_COVER = 0.98


def weight_band(job: Job) -> Band | None:
    if not job.given("WEIGHT_RASTER"):
        return None
    source = job.raster("WEIGHT_RASTER")
    return screened(job, first_bands(job, [source])[0], source.name)


def own_grid(weight: Band, corners: Array, crs: Any) -> Grid | None:
    """Its cells that span the ``corners``, if they are square and upright in this CRS."""
    west, side, lean, north, slant, height = weight.grid.transform
    if weight.grid.crs != crs or weight.grid.control or lean or slant or not math.isclose(side, -height):
        return None
    low, high = (np.array([corners.min(axis=0), corners.max(axis=0)]) - [west, north]) / side
    low, high = [west, north] + side * np.array([np.floor(low + 1e-6), np.ceil(high - 1e-6)])
    return Grid.covering(low, high, side, crs, most=np.inf)


def read_weights(job: Job, weight: Band, polygons: Mask, crs: Any) -> tuple[Array, Extent]:
    low, high, datums = (
        polygons.corners.min(axis=0),
        polygons.corners.max(axis=0),
        job.context.transformContext(),
    )
    coarse = Grid.covering(low, high, None, crs, cells=1e4)
    cells = weight.grid.cells(reproject(coarse.centres(), crs, weight.grid.crs, datums))
    is_covered, inside = (
        np.ravel(((cells >= 0) & (cells <= weight.grid.shape[::-1])).all(axis=1)),
        polygons.inside(coarse).ravel(),
    )
    if not is_covered.any():
        raise InputError(
            f"The weight raster {weight.source.name} lies outside the polygons. Check its extent and CRS."
        )
    if inside.any() and is_covered[inside].mean() < _LEAST_COVER:
        job.warn(
            f"The weight raster {weight.source.name} covers only {is_covered[inside].mean():.0%} of the "
            "polygons. The rest "
            "has no weight, and so gets no part of a total. Use a larger raster."
        )
    grid = own_grid(weight, polygons.corners, crs)
    if grid is None or grid.shape[0] * grid.shape[1] > _MOST_READ:
        steps = np.hypot(
            *np.diff(cells.reshape(*coarse.shape, 2), axis=int(coarse.shape[1] > 1)).reshape(-1, 2).T
        )
        # Half its cell, so that none of its cells is missed.
        side = max(
            coarse.transform[1] / np.nanmedian(steps) / 2, math.sqrt(np.prod(high - low) / (_MOST_READ / 10))
        )
        grid = Grid.covering(low, high, side, crs, most=np.inf)
    (height, width), block = grid.shape, math.ceil(math.sqrt(grid.shape[0] * grid.shape[1] / _MOST_KEPT))
    strips = []
    for rows in job.monitor.silent().each(list(slices(height, block * max(2**20 // (width * block), 1)))):
        values = np.nan_to_num(weight.aligned(grid, (rows, slice(0, width))))
        # A negative value is kept, to be refused.
        sums = np.add.reduceat(
            np.add.reduceat(values, np.arange(0, len(values), block)), np.arange(0, width, block), axis=1
        )
        strips.append(sums / block**2 if values.min() >= 0 else np.full(sums.shape, values.min()))
    found, (west, side, _, north, _, _) = np.vstack(strips), grid.transform
    return found, (west, north - block * side * len(found), west + block * side * found.shape[1], north)
