"""The rasters that shape the detail: a weight, and covariates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Callable, Union

import numpy as np
from scipy import ndimage

from ...arrays import Array, ArrayLike, Numbers, as_floats, slices, some_of
from ...errors import InputError
from ...geometry.placement import Extent, Placement
from ...model.encoder import Encoder, complete_rows
from ...progress import Monitor

Sampler = Callable[[Array], ArrayLike]
"""A raster, as a function from points (n × 2) to its n values there."""
Raster = Union[Sampler, tuple[ArrayLike, Extent]]
"""Or as an array, with the first row in the north, and its extent."""
_SAMPLED_AT_ONCE = 2**18


class Gridded:
    """A raster that was given as an array."""

    def __init__(self, values: ArrayLike, extent: Extent) -> None:
        self.values = as_floats(values, copy=False)
        if self.values.ndim != 2:
            raise InputError("A raster's array must have rows and columns.")
        west, width, _, north, _, height = Placement.of(self.values.shape, (1, 1), extent, False).transform
        self._corner, self._steps = np.array([north, west]), np.array([height, width])

    def _cells(self, points: Array) -> Array:
        """As rows and columns, counted from the corner."""
        return (points[:, ::-1] - self._corner) / self._steps

    def __call__(self, points: Array) -> Array:
        cells = np.floor(self._cells(points)).astype(np.int64)
        is_on = ((cells >= 0) & (cells < self.values.shape)).all(axis=1)
        return np.where(is_on, self.values[tuple(cells.T * is_on)], np.nan)

    @cached_property
    def _sums(self) -> Array:
        return np.pad(np.nan_to_num(self.values).cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))

    def mean_over(self, points: Array, sides: Numbers) -> Array:
        """Exactly, over a square about each point, so that no hamlet falls between them.

        NoData counts as 0.
        """
        middles, halves = self._cells(points), np.reshape(sides, (-1, 1)) / np.abs(self._steps) / 2
        total = np.zeros(len(points))
        for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            corners = np.clip(middles + halves * signs, 0, self.values.shape).T
            total += np.prod(signs) * ndimage.map_coordinates(self._sums, corners, order=1, mode="nearest")
        # A difference of running sums leaves rounding where there is nothing.
        return np.where(total > 1e-13 * self._sums[-1, -1], total, 0) / (4 * halves.prod(axis=1))


def as_sampler(raster: Raster) -> Sampler:
    if callable(raster):
        return raster
    if not (isinstance(raster, tuple) and len(raster) == 2):
        raise InputError("Give each raster as an array and its extent, or as a function of points (n × 2).")
    return Gridded(*raster)


def _sample(raster: Sampler, points: Array, monitor: Monitor) -> Array:
    runs = monitor.each(list(slices(len(points), _SAMPLED_AT_ONCE)))
    found = np.concatenate([points[:0, 0], *(as_floats(raster(points[run])).ravel() for run in runs)])
    if len(found) != len(points):
        raise InputError(
            f"A raster gave {len(found):,} values for {len(points):,} points. Give one for each."
        )
    return found


@dataclass(frozen=True, eq=False)
class Rasters:
    """``encoder`` takes the ``covariates`` to numbers that can be averaged.

    ``step`` is how finely all are read.
    """

    weight: Sampler | None
    covariates: Mapping[str, Sampler]
    geographic: bool
    step: float
    monitor: Monitor
    encoder: Encoder | None = None

    def ground(self, points: Array) -> Array:
        """The ground that a unit of area on the map covers, up to a constant."""
        return np.cos(np.radians(points[:, 1])).clip(0) if self.geographic else np.ones(len(points))

    def density(self, points: Array, sides: Numbers) -> Array:
        """The weight per unit of area, in squares of these sides. NoData has none."""
        if self.weight is None:
            return self.ground(points)
        found = np.nan_to_num(_sample(self.weight, points, self.monitor))
        least = (
            np.fmin.reduce(self.weight.values, axis=None)
            if isinstance(self.weight, Gridded)
            else found.min(initial=0)
        )
        if least < 0:
            raise InputError(
                f"The weight raster has negative values, down to {least:g}. If that is a code for 'missing', "
                "set it as the raster's NoData value."
            )
        return self.weight.mean_over(points, sides) if isinstance(self.weight, Gridded) else found

    def _given(self, points: Array) -> dict[str, Array]:
        return {name: _sample(raster, points, self.monitor) for name, raster in self.covariates.items()}

    def learned(self, points: Array, classes: Mapping[str, object]) -> Rasters:
        some = points[some_of(len(points), _SAMPLED_AT_ONCE)]
        given = self._given(some)
        if not given:
            return self
        known = complete_rows(given, len(some))
        if not known.any():
            raise InputError("No part of the polygons has all the covariates. Check their extent and CRS.")
        return replace(self, encoder=Encoder.learn(given, known, dict.fromkeys(classes, "classes")))

    def numbers(self, points: Array) -> dict[str, Array]:
        return {} if self.encoder is None else self.encoder.as_numbers(self._given(points))
