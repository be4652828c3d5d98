"""Lays rasters and features out as the pixels of a report's map, with north up."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from qgis import core

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import MapFrame
from ...ear_plugin.geometry.globe import RADIUS, could_be_degrees, directions, near_longitude
from ..layers.reading.grid import Grid
from ..layers.reading.masks import Mask
from ..layers.reading.projections import reproject
from ..layers.reading.vector import Features, straightened

_LONGEST_SIDE = 900
"""In pixels: some 270 to the inch where two maps are printed side by side."""
_MOST_OUTLINED = 3000
"""Areas. The borders of more would cover over a tenth of the map."""
_WIDEST_WITH_BAR = 3e6
"""In metres. Across a wider map the scale changes too much for one bar."""


def on_globe(points: Array, crs: Any) -> Array:
    """In metres from the Earth's centre; NaN without a CRS that can place them."""
    if not crs.isValid() or (crs.isGeographic() and not could_be_degrees(points)):
        return np.full((len(points), 3), np.nan)
    globe, datums = core.QgsCoordinateReferenceSystem("EPSG:4326"), core.QgsCoordinateTransformContext()
    return RADIUS * directions(points if crs.isGeographic() else reproject(points, crs, globe, datums))


@dataclass(frozen=True, eq=False)
class View:
    """``grid`` has a cell for each pixel."""

    grid: Grid

    @classmethod
    def around(cls, points: Array, crs: Any, margin: float = 0.0) -> View:
        middle, sides = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0)
        is_degrees = crs.isGeographic() and could_be_degrees(points)
        stretch = np.array([1 / max(math.cos(math.radians(middle[1])), 0.2) if is_degrees else 1.0, 1.0])
        longest = float((sides / stretch).max()) or 1.0
        pixel = stretch * longest * (1 + 2 * margin) / _LONGEST_SIDE
        columns, rows = (
            np.maximum((sides + 2 * margin * longest * stretch) / pixel, 12).round().astype(int).tolist()
        )
        west, north = (middle + pixel * [-columns, rows] / 2).tolist()
        return cls(Grid((west, float(pixel[0]), 0.0, north, 0.0, -float(pixel[1])), (rows, columns), crs))

    def pixels(self, points: Array) -> Array:
        return self.grid.cells(points)

    def frame(self, sites: Array, *, has_classes: bool = False, has_borders: bool = False) -> MapFrame:
        rows, columns = self.grid.shape
        ends = on_globe(
            self.grid.places(np.array([[columns / 2, rows / 2], [columns / 2 + 1, rows / 2]])), self.grid.crs
        )
        metres = float(np.linalg.norm(ends[1] - ends[0]))
        return MapFrame(
            sites,
            self.pixels,
            has_classes,
            has_borders,
            metres if 0 < metres * max(rows, columns) < _WIDEST_WITH_BAR else None,
        )


def raster_frame(grid: Grid, known: Array) -> tuple[View, MapFrame]:
    """About the cells that are ``known``. Control points give way to the nearest plain transform."""
    plain, (rows, columns) = (
        Grid(grid.transform, grid.shape, grid.crs),
        (np.flatnonzero(known.any(axis=x)) for x in (1, 0)),
    )
    box = np.array([[x, y] for x in (columns[0], columns[-1] + 1) for y in (rows[0], rows[-1] + 1)])
    view = View.around(plain.places(box), grid.crs)
    matrix = np.reshape(grid.transform, (2, 3))
    origin, right, below = (
        view.grid.places(np.array([[0.5, 0.5], [1.5, 0.5], [0.5, 1.5]])) - matrix[:, 0]
    ) @ np.linalg.inv(matrix[:, 1:]).T
    down, across = np.indices(view.grid.shape, sparse=True)
    column, row = (
        np.floor(origin[x] + across * (right - origin)[x] + down * (below - origin)[x]).astype(np.int32)
        for x in (0, 1)
    )
    is_inside = (column >= 0) & (column < grid.shape[1]) & (row >= 0) & (row < grid.shape[0])
    return view, view.frame(np.where(is_inside, row * grid.shape[1] + column, -1))


def _paint_discs(sites: Array, pixels: Array, rows: Array, radius: int) -> None:
    """From the rim inwards, so that where discs overlap each pixel shows the nearest."""
    offsets = np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius
    lengths, centres = np.hypot(*offsets.T), np.floor(pixels).astype(int)
    for offset in offsets[np.argsort(-lengths)][np.sum(lengths > radius + 0.5) :]:
        moved = centres + offset
        is_inside = ((moved >= 0) & (moved < sites.shape[::-1])).all(axis=1)
        sites[moved[is_inside, 1], moved[is_inside, 0]] = rows[is_inside]


def feature_frame(features: Features) -> MapFrame:
    """Its sites are the located features. A stray one is left off the map."""
    from ...ear_plugin.geometry.coordinates import strays

    points, count = features.points, len(features.points)
    if features.crs.isGeographic() and could_be_degrees(points):
        points = near_longitude(points, float(np.median(points[:, 0])))
    near = ~strays(points)
    if not features.has_polygons:
        view = View.around(points[near], features.crs, 0.025)
        sites, radius = np.full(view.grid.shape, -1), int(np.clip(250 / math.sqrt(count), 1, 12))
        _paint_discs(sites, view.pixels(points), np.arange(count), radius)
        return view.frame(sites, has_classes=True, has_borders=radius > 4)
    shapes = [features.geometries[row] for row in features.located.tolist()]
    boxes = np.array(
        [
            (b.xMinimum(), b.yMinimum(), b.xMaximum(), b.yMaximum())
            for b in (one.boundingBox() for one in shapes)
        ]
    )
    corners = boxes.reshape(-1, 2, 2) + (points - features.points)[:, None]
    view = View.around(corners[near].reshape(-1, 2), features.crs, 0.005)
    # A polygon of a few pixels is a dot, which saves minutes among hundreds of thousands.
    is_small = (np.ptp(corners, axis=1) < 4 * np.abs(view.grid.transform[1::4])).all(axis=1)
    large, sites = np.flatnonzero(~is_small), np.full(view.grid.shape, -1)
    _paint_discs(sites, view.pixels(points[is_small]), np.flatnonzero(is_small), 2)
    drawn = Mask([straightened(shapes[row]) for row in large.tolist()]).labels(view.grid)
    sites = np.where(drawn >= 0, np.append(large, -1)[drawn], sites)
    return view.frame(sites, has_classes=True, has_borders=count <= _MOST_OUTLINED)
