"""Lays rasters and features out as the pixels of a report's map, with north up.

The picture of a map is described by a ``Grid`` with one cell for each pixel. A ``MapFrame`` then says which
site, that is which cell of the raster or which feature, each pixel shows.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from qgis import core

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import MapFrame
from ...ear_plugin.geometry.globe import RADIUS, could_be_degrees, directions, near_longitude
from ..layers.reading.grid import Grid
from ..layers.reading.masks import PolygonMask
from ..layers.reading.projections import reproject
from ..layers.reading.vector import Features, straightened

_LONGEST_SIDE = 900
"""In pixels, which is some 270 to the inch where two maps are printed side by side."""
_SHORTEST_SIDE = 12
"""In pixels, so that data along a line still give a picture."""
_LEAST_COSINE = 0.2
"""Near a pole, the cosine of the latitude is held at this, so that a map in degrees is not squeezed flat."""
_WIDEST_WITH_SCALE_BAR = 3e6
"""In metres. Across a wider map the scale changes too much for one bar."""
_MOST_OUTLINED_AREAS = 3000
"""The borders of more areas than this would cover over a tenth of the map."""
_SMALLEST_DRAWN_AREA = 4
"""In pixels across. A smaller polygon is drawn as a dot, which saves minutes among hundreds of thousands."""


def on_globe(points: Array, crs: Any) -> Array:
    """Points as rows of x, y and z, in metres from the Earth's centre; NaN if ``crs`` cannot place them."""
    if not crs.isValid() or (crs.isGeographic() and not could_be_degrees(points)):
        return np.full((len(points), 3), np.nan)
    if not crs.isGeographic():
        degrees = core.QgsCoordinateReferenceSystem("EPSG:4326")
        points = reproject(points, crs, degrees, core.QgsCoordinateTransformContext())
    return RADIUS * directions(points)


def is_within(pixels: Array, shape: tuple[int, ...]) -> Array:
    """Whether each (column, row) lies in a picture of this ``shape``, or on its edge."""
    return np.asarray(((pixels >= 0) & (pixels <= shape[::-1])).all(axis=1))


def raster_frame(grid: Grid, is_known: Array) -> tuple[Grid, MapFrame]:
    """The picture's grid and the frame for a map of a raster, cropped to the box around the known cells.

    ``is_known`` must mark at least one cell. The sites are flat indices into the raster. A raster that is
    placed by control points is drawn by the affine transform that is nearest to theirs.
    """
    known_rows = np.flatnonzero(is_known.any(axis=1))
    known_columns = np.flatnonzero(is_known.any(axis=0))
    column_edges = (known_columns[0], known_columns[-1] + 1)
    row_edges = (known_rows[0], known_rows[-1] + 1)
    corner_cells = np.array([[column, row] for column in column_edges for row in row_edges])
    affine_grid = Grid(grid.transform, grid.shape, grid.crs)
    picture = _picture_around(affine_grid.places(corner_cells), grid.crs)
    return picture, _frame(picture, _cells_under_pixels(grid, picture))


def _cells_under_pixels(grid: Grid, picture: Grid) -> Array:
    """The flat index of the cell of ``grid`` under the centre of each pixel, or −1 where there is none."""
    # Both grids are affine, so the first pixel and its two neighbours give the place of every pixel.
    matrix = np.reshape(grid.transform, (2, 3))
    pixel_centres = picture.places(np.array([[0.5, 0.5], [1.5, 0.5], [0.5, 1.5]]))
    origin, right, below = (pixel_centres - matrix[:, 0]) @ np.linalg.inv(matrix[:, 1:]).T
    step_across = right - origin
    step_down = below - origin

    down, across = np.indices(picture.shape, sparse=True)
    columns = np.floor(origin[0] + across * step_across[0] + down * step_down[0]).astype(np.int32)
    rows = np.floor(origin[1] + across * step_across[1] + down * step_down[1]).astype(np.int32)
    height, width = grid.shape
    is_inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
    return np.where(is_inside, rows * width + columns, -1)


def feature_frame(features: Features) -> MapFrame:
    """The frame for a map whose sites are the located features. Stray features are left off the map."""
    from ...ear_plugin.geometry.coordinates import strays

    points = features.points
    if features.crs.isGeographic() and could_be_degrees(points):
        points = near_longitude(points, float(np.median(points[:, 0])))
    is_shown = ~strays(points)
    if features.has_polygons:
        return _polygon_frame(features, points, is_shown)
    return _point_frame(points, is_shown, features.crs)


def _point_frame(points: Array, is_shown: Array, crs: Any) -> MapFrame:
    """Draw each point as a disc, on a map that spans the points that ``is_shown`` marks."""
    picture = _picture_around(points[is_shown], crs, margin=0.025)
    # In pixels. Between its limits, the radius keeps the total area of the discs the same.
    radius = int(np.clip(250 / math.sqrt(len(points)), 1, 12))
    sites = np.full(picture.shape, -1)
    _paint_discs(sites, picture.cells(points), np.arange(len(points)), radius)
    return _frame(picture, sites, has_classes=True, has_borders=radius > 4)


def _polygon_frame(features: Features, centres: Array, is_shown: Array) -> MapFrame:
    """Draw each located polygon, on a map that spans those that ``is_shown`` marks.

    The ``centres`` are the features' own, but may have been moved by a whole turn of longitude.
    """
    shapes = [features.geometries[row] for row in features.located.tolist()]
    boxes = (shape.boundingBox() for shape in shapes)
    bounds = np.array([(box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()) for box in boxes])
    shifts = centres - features.points
    corners = bounds.reshape(-1, 2, 2) + shifts[:, None]
    picture = _picture_around(corners[is_shown].reshape(-1, 2), features.crs, margin=0.005)

    pixel_sides = np.abs([picture.transform[1], picture.transform[5]])
    is_small = (np.ptp(corners, axis=1) < _SMALLEST_DRAWN_AREA * pixel_sides).all(axis=1)
    sites = np.full(picture.shape, -1)
    _paint_discs(sites, picture.cells(centres[is_small]), np.flatnonzero(is_small), radius=2)

    large_sites = np.flatnonzero(~is_small)
    labels = PolygonMask([straightened(shapes[site]) for site in large_sites.tolist()]).labels(picture)
    # The appended entry gives the label −1 something to index, even if there is no large polygon.
    sites = np.where(labels >= 0, np.append(large_sites, -1)[labels], sites)
    return _frame(picture, sites, has_classes=True, has_borders=len(shapes) <= _MOST_OUTLINED_AREAS)


def _paint_discs(sites: Array, centres: Array, indices: Array, radius: int) -> None:
    """Write each of the ``indices`` into ``sites``, over a disc about its centre, which is a (column, row).

    The discs are painted from the rim inwards, so that where they overlap a pixel shows the nearest.
    """
    diameter = 2 * radius + 1
    offsets = np.indices((diameter, diameter)).reshape(2, -1).T - radius
    distances = np.hypot(*offsets.T)
    outside_count = np.sum(distances > radius + 0.5)
    furthest_first = offsets[np.argsort(-distances)]
    centre_pixels = np.floor(centres).astype(int)
    for offset in furthest_first[outside_count:]:
        pixels = centre_pixels + offset
        is_inside = ((pixels >= 0) & (pixels < sites.shape[::-1])).all(axis=1)
        sites[pixels[is_inside, 1], pixels[is_inside, 0]] = indices[is_inside]


def _picture_around(points: Array, crs: Any, margin: float = 0.0) -> Grid:
    """The grid of a picture that holds the ``points``. The ``margin`` is a share of their longer side."""
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    sides = np.ptp(points, axis=0)
    # A pixel is to be square on the ground, so in degrees it is wider than it is high.
    aspect = np.ones(2)
    if crs.isGeographic() and could_be_degrees(points):
        aspect[0] = 1 / max(math.cos(math.radians(middle[1])), _LEAST_COSINE)
    longer_side = float((sides / aspect).max()) or 1.0
    pixel_sides = aspect * longer_side * (1 + 2 * margin) / _LONGEST_SIDE

    padded_sides = sides + 2 * margin * longer_side * aspect
    columns, rows = np.maximum(padded_sides / pixel_sides, _SHORTEST_SIDE).round().astype(int).tolist()
    west, north = (middle + pixel_sides * [-columns, rows] / 2).tolist()
    pixel_width, pixel_height = pixel_sides.tolist()
    return Grid((west, pixel_width, 0.0, north, 0.0, -pixel_height), (rows, columns), crs)


def _frame(picture: Grid, sites: Array, *, has_classes: bool = False, has_borders: bool = False) -> MapFrame:
    """The frame of a picture, with the ground width of its central pixel if a scale bar would be true."""
    rows, columns = picture.shape
    pixel_ends = picture.places(np.array([[columns / 2, rows / 2], [columns / 2 + 1, rows / 2]]))
    left, right = on_globe(pixel_ends, picture.crs)
    pixel_metres = float(np.linalg.norm(right - left))
    has_scale_bar = 0 < pixel_metres * max(rows, columns) < _WIDEST_WITH_SCALE_BAR
    return MapFrame(sites, picture.cells, has_classes, has_borders, pixel_metres if has_scale_bar else None)
