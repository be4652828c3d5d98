"""Valid polygons, their overlay, and the nodes of square lattices within them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Numbers, concatenated_ranges
from ..errors import InputError
from ..portable import Shape
from ..progress import Monitor
from .coordinates import lengths
from .outlines import PolygonRings
from .segments import overlapping

_SLIVER_SHARE = 1e-9
"""An overlap of up to this share of the smaller polygon could be due to rounding, and is ignored."""


@dataclass(frozen=True, eq=False)
class Polygons:
    """A list of valid Shapely polygons, which can be indexed by an array of rows."""

    shapes: list[Shape]

    @classmethod
    def read(cls, given: Sequence[Shape], what: str, monitor: Monitor) -> Polygons:
        """Read and repair Shapely polygons or their well-known binary. ``what`` names them in an error."""
        from shapely.geometry import MultiPolygon

        try:
            outlines = PolygonRings.read(list(given))
        except (InputError, AttributeError):
            raise InputError(f"The {what} must be a list of polygons, none of them empty.") from None
        shapes = []
        for index in monitor.each(range(len(given))):
            # A repair can leave lines and points beside the polygons.
            parts_with_area = [part for part in parts_of(outlines.shape(index)) if part.area]
            shapes.append(MultiPolygon(parts_with_area))
        return cls(shapes)

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, rows: Array) -> Polygons:
        return Polygons([self.shapes[row] for row in rows])

    @cached_property
    def areas(self) -> Array:
        return np.array([shape.area for shape in self.shapes])

    @cached_property
    def outlines(self) -> PolygonRings:
        """The rings as flat arrays. Every polygon must have an area."""
        return PolygonRings.read(self.shapes)

    def intersections(self, others: Polygons, monitor: Monitor) -> tuple[Polygons, Array, Array]:
        """Intersect these polygons, which must each have an area, with the ``others``.

        Returns the pieces that the two sets have in common, the row of each piece in this set, and its row in
        the other. The pieces are sorted by those rows. Slivers are dropped, and a piece may include stray
        lines or points.
        """
        with_area = np.flatnonzero(others.areas > 0)
        if not len(with_area):
            return Polygons([]), with_area, with_area
        rows, matches = _overlapping_boxes(self.outlines, others[with_area].outlines)
        other_rows = with_area[matches]

        pairs = monitor.each(zip(rows.tolist(), other_rows.tolist()))
        pieces = Polygons([self.shapes[row].intersection(others.shapes[other]) for row, other in pairs])
        smaller_areas = np.minimum(self.areas[rows], others.areas[other_rows])
        kept = np.flatnonzero(pieces.areas > _SLIVER_SHARE * smaller_areas)
        kept = kept[np.lexsort((other_rows[kept], rows[kept]))]
        return pieces[kept], rows[kept], other_rows[kept]

    def nodes_within(self, origin: Array, steps: Numbers) -> tuple[Array, Array]:
        """Find the squares of a lattice whose centres lie in a polygon.

        The lattice has a corner at ``origin``, and each polygon may have its own step. Returns the polygon of
        each square, and the square's column and row. Each row of the lattice is cut by the polygon's edges,
        and the squares between the first and second cut, the third and fourth, and so on, are inside.
        """
        outlines = self.outlines
        corner_owners = np.repeat(outlines.owners, np.diff(outlines.starts))
        # In these coordinates, the centres of the squares lie at whole numbers.
        corners = (outlines.corners - origin) / np.broadcast_to(steps, len(self))[corner_owners, None] - 0.5

        # An edge starts at every corner but the last of a ring. Each is taken from south to north, so that
        # two polygons cut the edge that they share at the very same places.
        edge_starts = np.delete(np.arange(len(corners)), outlines.starts[1:] - 1)
        rises = corners[edge_starts + 1, 1] > corners[edge_starts, 1]
        x0, y0 = corners[np.where(rises, edge_starts, edge_starts + 1)].T
        x1, y1 = corners[np.where(rises, edge_starts + 1, edge_starts)].T

        edges, cut_rows = concatenated_ranges(np.ceil(y0), np.ceil(y1))
        cut_x = x0[edges] + (cut_rows - y0[edges]) * (x1[edges] - x0[edges]) / (y1[edges] - y0[edges])
        cut_owners = corner_owners[edge_starts][edges]
        order = np.lexsort((cut_x, cut_rows, cut_owners))
        entries = order[::2]
        exits = order[1::2]
        spans, columns = concatenated_ranges(np.ceil(cut_x[entries]), np.ceil(cut_x[exits]))
        return cut_owners[entries][spans], np.column_stack([columns, cut_rows[entries][spans]])


def _overlapping_boxes(first: PolygonRings, second: PolygonRings) -> tuple[Array, Array]:
    """The pairs of polygons, one of each set, whose bounding boxes overlap."""
    first_low, first_high = first.boxes
    second_low, second_high = second.boxes
    rows, columns = overlapping(_discs_around(first_low, first_high), _discs_around(second_low, second_high))
    overlaps = (first_low[rows] < second_high[columns]) & (second_low[columns] < first_high[rows])
    kept = overlaps.all(axis=1)
    return rows[kept], columns[kept]


def _discs_around(low: Array, high: Array) -> tuple[Array, Array]:
    """The centres and the radii of the circles through the corners of some boxes."""
    return (low + high) / 2, lengths(high - low) / 2


def parts_of(shape: Shape) -> Iterator[Shape]:
    """Yield the single points, lines and polygons of any geometry, apart from empty ones."""
    if hasattr(shape, "geoms"):
        for part in shape.geoms:
            yield from parts_of(part)
    elif not shape.is_empty:
        yield shape
