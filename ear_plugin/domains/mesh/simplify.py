"""Barriers with only as many vertices as a mesh can afford (Douglas and Peucker 1973)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Callable

import numpy as np

from ...arrays import Array
from ...geometry import segments as geometry
from ...geometry.coordinates import diagonal, lengths
from ...progress import Monitor

_TOLERANCES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
"""In sides of the triangles there. Each is tried in turn."""
_ISLET = 4
"""In tolerances. A ring that is smaller across is left out."""


@dataclass(frozen=True, eq=False)
class Simplified:
    """Of the ``vertices`` of all chains in turn, those that are ``kept``.

    Chords join each to the next one.
    """

    vertices: Array
    is_last: Array
    kept: Array

    @classmethod
    def of(
        cls, chains: list[Array], sizes: Callable[[Array], Array], samples: Array, most: int, monitor: Monitor
    ) -> Simplified:
        """With about ``most`` vertices.

        No two chords cross, and no ring about one of the ``samples`` goes.
        """
        counts = np.array([len(chain) for chain in chains])
        vertices, owners = np.vstack(chains), np.repeat(np.arange(len(chains)), counts)
        lasts, sides = np.cumsum(counts) - 1, sizes(vertices)
        is_ring = (vertices[lasts] == vertices[lasts - counts + 1]).all(axis=1)
        spans = np.where(is_ring, [diagonal(chain) for chain in chains] / sides[lasts], np.inf)
        small = np.flatnonzero(spans < _ISLET * _TOLERANCES[-1])
        rings = geometry.segments_of(chains[index] for index in small)
        spans[geometry.enclosing(rings, np.repeat(small, counts[small] - 1), samples)[1]] = np.inf
        is_last = np.isin(np.arange(len(vertices)), lasts)
        for tolerance in monitor.each(_TOLERANCES):
            rows = (spans >= _ISLET * tolerance)[owners]
            found = cls(vertices[rows], is_last[rows], is_last[rows] | np.roll(is_last[rows], 1))
            for _ in range(2):
                found = found._split(is_ring[owners[rows]][found._starts])
            found = found._within(tolerance * sides[rows])
            if found.kept.sum() <= most:
                break
        return found._untangled(monitor)

    @cached_property
    def _starts(self) -> Array:
        return np.flatnonzero(self.kept & ~self.is_last)

    @cached_property
    def _owners(self) -> Array:
        """The chord that stands for each vertex's segment."""
        return np.cumsum(self.kept & ~self.is_last) - 1

    @cached_property
    def chords(self) -> Array:
        stops = np.flatnonzero(self.kept & ~np.roll(self.is_last, 1))
        return self.vertices[np.column_stack([self._starts, stops])]

    @cached_property
    def _departures(self) -> Array:
        return lengths(geometry.feet(self.chords[self._owners], self.vertices) - self.vertices) * ~self.kept

    def _split(self, chosen: Array) -> Simplified:
        """The chords that are marked, each at the vertex that is furthest from it."""
        furthest = np.maximum.reduceat(self._departures, self._starts)[self._owners]
        rows = np.flatnonzero(chosen[self._owners] & (self._departures == furthest) & (furthest > 0))
        kept = self.kept.copy()
        kept[rows[np.unique(self._owners[rows], return_index=True)[1]]] = True
        return Simplified(self.vertices, self.is_last, kept)

    def _within(self, tolerances: Array) -> Simplified:
        found = self
        while np.any(found._departures > tolerances):
            found = found._split(np.logical_or.reduceat(found._departures > tolerances, found._starts))
        return found

    def _untangled(self, monitor: Monitor) -> Simplified:
        """The chains themselves do not cross, so this ends."""
        found, before = self, 0
        while len(found.chords) > before:
            monitor.check()
            before = len(found.chords)
            found = found._split(
                np.bincount(geometry.crossings(found.chords, found.chords)[0], minlength=before) > 0
            )
        return found

    def onto_true_side(self, points: Array) -> Array:
        """A point between a chain and its chord is on the wrong side of the chord, and goes just over it."""
        rows = np.flatnonzero(~self.is_last & ~(self.kept & np.roll(self.kept, -1)))
        changed = np.unique(self._owners[rows])
        slivers = np.vstack([self.vertices[np.column_stack([rows, rows + 1])], self.chords[changed]])
        inside, chords = geometry.enclosing(slivers, np.append(self._owners[rows], changed), points)
        over = self.chords[chords]
        steps = geometry.feet(over, points[inside], 0.01) - points[inside]
        # A thin spit has two shores to cross.
        last = geometry.least_in_each(inside, -lengths(steps))
        left, moved = geometry.normals(over[last]), points.copy()
        nudges = 2e-4 * geometry.discs(over[last])[1] * np.sign((steps[last] * left).sum(axis=1))
        moved[inside[last]] += steps[last] + nudges[:, None] * left
        return moved
