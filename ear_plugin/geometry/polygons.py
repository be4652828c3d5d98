"""Valid polygons, their overlay, and the nodes of square lattices within them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Numbers, ranges
from ..errors import InputError
from ..portable import Shape
from ..progress import Monitor
from .coordinates import lengths
from .outlines import Outlines
from .segments import overlapping

_SLIVER = 1e-9
"""Of the smaller polygon: an overlap that rounding could have made."""


@dataclass(frozen=True, eq=False)
class Polygons:
    shapes: list[Shape]

    @classmethod
    def read(cls, given: Sequence[Shape], what: str, monitor: Monitor) -> Polygons:
        """From Shapely polygons or their well-known binary, valid or not."""
        from shapely.geometry import MultiPolygon

        try:
            outlines = Outlines.read(list(given))
        except (InputError, AttributeError):
            raise InputError(f"The {what} must be a list of polygons, none of them empty.") from None
        shapes = map(outlines.shape, monitor.each(range(len(given))))
        return cls([MultiPolygon([part for part in parts_of(shape) if part.area]) for shape in shapes])

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, rows: Array) -> Polygons:
        return Polygons([self.shapes[row] for row in rows])

    @cached_property
    def areas(self) -> Array:
        return np.array([shape.area for shape in self.shapes])

    @cached_property
    def outlines(self) -> Outlines:
        """Only for polygons that all have an area."""
        return Outlines.read(self.shapes)

    def overlay(self, others: Polygons, monitor: Monitor) -> tuple[Polygons, Array, Array]:
        """The pieces that the two sets have in common, with the polygon of each set that each piece is in."""
        real = np.flatnonzero(others.areas > 0)
        if not len(real):
            return Polygons([]), real, real
        (low, high), (west, east) = self.outlines.boxes, others[real].outlines.boxes
        own, other = overlapping(
            ((low + high) / 2, lengths(high - low) / 2), ((west + east) / 2, lengths(east - west) / 2)
        )
        meet = np.flatnonzero(((low[own] < east[other]) & (west[other] < high[own])).all(axis=1))
        own, other = own[meet], real[other[meet]]
        pairs = monitor.each(list(zip(own.tolist(), other.tolist())))
        pieces = Polygons([self.shapes[i].intersection(others.shapes[j]) for i, j in pairs])
        kept = np.flatnonzero(pieces.areas > _SLIVER * np.minimum(self.areas[own], others.areas[other]))
        kept = kept[np.lexsort((other[kept], own[kept]))]
        return pieces[kept], own[kept], other[kept]

    def nodes_within(self, origin: Array, steps: Numbers) -> tuple[Array, Array]:
        """The squares of a lattice whose middles lie in a polygon: whose they are, and their indices.

        Each polygon may have its own step. Every row of the lattice is cut at the edges, which pair off.
        """
        outlines = self.outlines
        owners = np.repeat(outlines.owners, np.diff(outlines.starts))
        scaled = (outlines.corners - origin) / np.broadcast_to(steps, len(self))[owners, None] - 0.5
        edges = np.delete(np.arange(len(scaled)), outlines.starts[1:] - 1)
        # From south to north, so that two polygons cut the edge that they share at the very same places.
        rises = scaled[edges + 1, 1] > scaled[edges, 1]
        (x0, y0), (x1, y1) = scaled[edges + ~rises].T, scaled[edges + rises].T
        cut, rows = ranges(np.ceil(y0), np.ceil(y1))
        at = x0[cut] + (rows - y0[cut]) * (x1[cut] - x0[cut]) / (y1[cut] - y0[cut])
        order = np.lexsort((at, rows, owners[edges][cut]))
        span, columns = ranges(*np.ceil(at[order]).reshape(-1, 2).T)
        return owners[edges][cut][order[::2]][span], np.column_stack([columns, rows[order[::2]][span]])


def parts_of(shape: Shape) -> Iterator[Shape]:
    if hasattr(shape, "geoms"):
        for part in shape.geoms:
            yield from parts_of(part)
    elif not shape.is_empty:
        yield shape
