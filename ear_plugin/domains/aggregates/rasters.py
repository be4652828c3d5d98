"""The rasters that shape the detail within the polygons: a weight, and covariates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Callable, Union

import numpy as np
from scipy import ndimage

from ...arrays import Array, ArrayLike, Numbers, as_floats, sample_indices, slices
from ...errors import InputError
from ...geometry.placement import Extent, RasterPlacement
from ...model.encoder import Encoder, complete_rows
from ...progress import Monitor

Sampler = Callable[[Array], ArrayLike]
"""A raster, as a function from points (n × 2) to its n values there."""
Raster = Union[Sampler, tuple[ArrayLike, Extent]]
"""A raster, as such a function, or as an array with the first row in the north and its extent."""
_SAMPLED_AT_ONCE = 2**18


class ArraySampler:
    """The ``Sampler`` of a raster that was given as an array and its extent."""

    def __init__(self, values: ArrayLike, extent: Extent) -> None:
        self.values = as_floats(values, copy=False)
        if self.values.ndim != 2:
            raise InputError("A raster's array must have rows and columns.")
        # The extent sets the size of the cells, so ``cell`` is ignored.
        placement = RasterPlacement.of(self.values.shape, cell=(1, 1), extent=extent, geographic=False)
        west, x_step, _, north, _, y_step = placement.transform
        self._corner = np.array([north, west])
        self._cell_steps = np.array([y_step, x_step])

    def _positions(self, points: Array) -> Array:
        """The fractional row and column of each point, counted from the north-west corner."""
        return (points[:, ::-1] - self._corner) / self._cell_steps

    def __call__(self, points: Array) -> Array:
        """The value of the cell that holds each point; NaN beyond the raster."""
        cells = np.floor(self._positions(points)).astype(np.int64)
        is_inside = ((cells >= 0) & (cells < self.values.shape)).all(axis=1)
        rows, columns = np.where(is_inside, cells.T, 0)
        return np.where(is_inside, self.values[rows, columns], np.nan)

    @cached_property
    def _summed_area_table(self) -> Array:
        """At each corner of a cell, the sum of all cells above it and to its left."""
        return np.pad(np.nan_to_num(self.values).cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))

    def mean_over(self, points: Array, sides: Numbers) -> Array:
        """The exact mean over a square about each point, so that no hamlet falls between the points.

        NoData counts as 0. Bilinear interpolation of the summed-area table is exact for parts of cells.
        """
        table = self._summed_area_table
        centres = self._positions(points)
        half_sides = np.reshape(sides, (-1, 1)) / np.abs(self._cell_steps) / 2
        totals = np.zeros(len(points))
        for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            corners = np.clip(centres + half_sides * signs, 0, self.values.shape).T
            totals += np.prod(signs) * ndimage.map_coordinates(table, corners, order=1, mode="nearest")
        # A difference of running sums leaves a rounding error where there is nothing.
        totals = np.where(totals > 1e-13 * table[-1, -1], totals, 0)
        return totals / (4 * half_sides.prod(axis=1))


def as_sampler(raster: Raster) -> Sampler:
    """Turn a raster, in either form that the user may give, into a function of points."""
    if callable(raster):
        return raster
    if not (isinstance(raster, tuple) and len(raster) == 2):
        raise InputError("Give each raster as an array and its extent, or as a function of points (n × 2).")
    return ArraySampler(*raster)


def _sample(raster: Sampler, points: Array, monitor: Monitor) -> Array:
    """Read a raster at some points, in batches, and check that it gave one value for each."""
    batches = monitor.each(slices(len(points), _SAMPLED_AT_ONCE))
    values = np.concatenate([np.zeros(0), *(as_floats(raster(points[batch])).ravel() for batch in batches)])
    if len(values) != len(points):
        raise InputError(
            f"A raster gave {len(values):,} values for {len(points):,} points. Give one for each."
        )
    return values


@dataclass(frozen=True, eq=False)
class AuxiliaryRasters:
    """The optional raster of weights, such as population, and the rasters of the covariates."""

    weight: Sampler | None
    covariates: Mapping[str, Sampler]
    geographic: bool
    """Whether coordinates are longitudes and latitudes."""
    step: float
    """The spacing of the points at which they are all read. It is infinite if there are no rasters."""
    monitor: Monitor
    encoder: Encoder | None = None
    """It takes the covariates to numbers that can be averaged, once ``with_encoder`` has learned it."""

    def area_scale(self, points: Array) -> Array:
        """The ground that a unit of area on the map covers at each point, up to a constant."""
        if self.geographic:
            return np.cos(np.radians(points[:, 1])).clip(0)
        return np.ones(len(points))

    def weight_density(self, points: Array, sides: Numbers) -> Array:
        """The weight per unit of area on the map, in squares of these ``sides``. NoData has no weight.

        An array is averaged over each square, and a function is read at its centre. With no raster of
        weights, the weight is the area on the ground.
        """
        if self.weight is None:
            return self.area_scale(points)
        if isinstance(self.weight, ArraySampler):
            self.monitor.check()
            _refuse_negative_weight(np.fmin.reduce(self.weight.values, axis=None))
            return self.weight.mean_over(points, sides)
        densities = np.nan_to_num(_sample(self.weight, points, self.monitor))
        _refuse_negative_weight(densities.min(initial=0))
        return densities

    def _raw_covariates(self, points: Array) -> dict[str, Array]:
        return {name: _sample(raster, points, self.monitor) for name, raster in self.covariates.items()}

    def with_encoder(self, points: Array, classes: Mapping[str, object]) -> AuxiliaryRasters:
        """Learn the ``encoder`` at a sample of the points. The covariates in ``classes`` are categories."""
        if not self.covariates:
            return self
        sample = points[sample_indices(len(points), _SAMPLED_AT_ONCE)]
        covariates = self._raw_covariates(sample)
        is_complete = complete_rows(covariates, len(sample))
        if not is_complete.any():
            raise InputError("No part of the polygons has all the covariates. Check their extent and CRS.")
        return replace(
            self, encoder=Encoder.learn(covariates, is_complete, dict.fromkeys(classes, "classes"))
        )

    def covariates_at(self, points: Array) -> dict[str, Array]:
        """The covariates as numbers that can be averaged, with a column of 0 or 1 for a category."""
        if self.encoder is None:
            return {}
        return self.encoder.as_numbers(self._raw_covariates(points))


def _refuse_negative_weight(least: float) -> None:
    if least < 0:
        raise InputError(
            f"The weight raster has negative values, down to {least:g}. If that is a code for 'missing', "
            "set it as the raster's NoData value."
        )
