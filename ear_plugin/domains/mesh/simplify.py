"""Barriers with only as many vertices as a mesh can afford (Douglas and Peucker 1973).

A chain of vertices is replaced by *chords* between some of them. A chord that departs too far from the chain
is split at the vertex that is furthest from it, and so on.
"""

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
"""How far a chord may depart from its chain, in sides of the triangles there. Each is tried in turn."""
_ISLET_TOLERANCES = 4
"""A ring that is fewer tolerances across is left out."""
_CORNER_MARGIN = 0.01
"""A point that is moved over a chord stays this share of it away from its ends."""
_OVERSHOOT = 1e-4
"""It lands this share of the chord's length past it."""


@dataclass(frozen=True, eq=False)
class SimplifiedBarriers:
    """Some chains, and a choice of their vertices. Chords join each kept vertex to the next of its chain."""

    vertices: Array
    """The vertices of all the chains in turn, on the chart."""
    is_last: Array
    """Whether each vertex ends a chain."""
    is_kept: Array
    """Whether each vertex ends a chord. The first and the last of a chain always do."""

    @classmethod
    def of(
        cls,
        chains: list[Array],
        sizing: Callable[[Array], Array],
        samples: Array,
        most_vertices: int,
        monitor: Monitor,
    ) -> SimplifiedBarriers:
        """Simplify the ``chains`` at the finest tolerance that leaves about ``most_vertices``, if any does.

        ``sizing`` gives the side of a triangle at any points. No two chords cross. Small rings are left out,
        unless they enclose one of the ``samples``.
        """
        vertices = np.vstack(chains)
        vertex_counts = np.array([len(chain) for chain in chains])
        chain_of_vertex = np.repeat(np.arange(len(chains)), vertex_counts)
        lasts = np.cumsum(vertex_counts) - 1
        firsts = lasts - vertex_counts + 1
        is_last = np.isin(np.arange(len(vertices)), lasts)
        is_ring = (vertices[lasts] == vertices[firsts]).all(axis=1)
        sides = sizing(vertices)

        # The width of each chain in sides of a triangle, which is infinite if the chain must stay.
        widths = np.where(is_ring, [diagonal(chain) for chain in chains] / sides[lasts], np.inf)
        at_risk = np.flatnonzero(widths < _ISLET_TOLERANCES * _TOLERANCES[-1])
        segments = geometry.segments_of(chains[index] for index in at_risk)
        _, occupied = geometry.enclosing(segments, np.repeat(at_risk, vertex_counts[at_risk] - 1), samples)
        widths[occupied] = np.inf

        for tolerance in monitor.each(_TOLERANCES):
            is_used = (widths >= _ISLET_TOLERANCES * tolerance)[chain_of_vertex]
            ends_chain = is_last[is_used]
            starts_chain = np.roll(ends_chain, 1)
            simplified = cls(vertices[is_used], ends_chain, ends_chain | starts_chain)
            # A ring starts as one chord of no length. Two rounds of splitting give it an area.
            in_ring = is_ring[chain_of_vertex[is_used]]
            for _ in range(2):
                simplified = simplified._split(in_ring[simplified._chord_starts])
            simplified = simplified._refined_to(tolerance * sides[is_used])
            if simplified.is_kept.sum() <= most_vertices:
                break
        return simplified._untangled(monitor)

    @cached_property
    def _chord_starts(self) -> Array:
        """The index of the vertex at which each chord starts."""
        return np.flatnonzero(self.is_kept & ~self.is_last)

    @cached_property
    def _chord_of_vertex(self) -> Array:
        """The chord that stands for the segment after each vertex, or before it at the end of a chain."""
        return np.cumsum(self.is_kept & ~self.is_last) - 1

    @cached_property
    def chords(self) -> Array:
        """The simplified barriers, as segments."""
        is_first = np.roll(self.is_last, 1)
        chord_stops = np.flatnonzero(self.is_kept & ~is_first)
        return self.vertices[np.column_stack([self._chord_starts, chord_stops])]

    @cached_property
    def _departures(self) -> Array:
        """The distance of each vertex from its chord."""
        feet = geometry.feet(self.chords[self._chord_of_vertex], self.vertices)
        return np.where(self.is_kept, 0.0, lengths(feet - self.vertices))

    def _split(self, is_chosen: Array) -> SimplifiedBarriers:
        """Split each chosen chord at the vertex that is furthest from it, unless none is off it."""
        chord_of_vertex = self._chord_of_vertex
        largest = np.maximum.reduceat(self._departures, self._chord_starts)[chord_of_vertex]
        furthest = np.flatnonzero(is_chosen[chord_of_vertex] & (self._departures == largest) & (largest > 0))
        _, first_of_ties = np.unique(chord_of_vertex[furthest], return_index=True)
        is_kept = self.is_kept.copy()
        is_kept[furthest[first_of_ties]] = True
        return SimplifiedBarriers(self.vertices, self.is_last, is_kept)

    def _refined_to(self, tolerances: Array) -> SimplifiedBarriers:
        """Split chords until every vertex is within its own tolerance of its chord."""
        simplified = self
        while True:
            is_too_far = simplified._departures > tolerances
            if not is_too_far.any():
                return simplified
            simplified = simplified._split(np.logical_or.reduceat(is_too_far, simplified._chord_starts))

    def _untangled(self, monitor: Monitor) -> SimplifiedBarriers:
        """Split chords until none cross. The chains themselves do not cross, so this ends."""
        simplified = self
        chord_count = 0
        while len(simplified.chords) > chord_count:
            monitor.check()
            chord_count = len(simplified.chords)
            crossing, _ = geometry.crossings(simplified.chords, simplified.chords)
            simplified = simplified._split(np.bincount(crossing, minlength=chord_count) > 0)
        return simplified

    def onto_true_side(self, points: Array) -> Array:
        """A copy of some ``points`` in which each is on the same side of the chords as of the true barriers.

        A point between a chain and its chord is on the wrong side of the chord, and is moved just over it.
        """
        # A chord and the segments that it replaces form a ring, which encloses such points.
        is_own_chord = self.is_kept & np.roll(self.is_kept, -1)
        replaced = np.flatnonzero(~self.is_last & ~is_own_chord)
        replaced_segments = self.vertices[np.column_stack([replaced, replaced + 1])]
        replacing = np.unique(self._chord_of_vertex[replaced])
        ring_segments = np.vstack([replaced_segments, self.chords[replacing]])
        ring_numbers = np.append(self._chord_of_vertex[replaced], replacing)
        rows, chord_numbers = geometry.enclosing(ring_segments, ring_numbers, points)

        chords = self.chords[chord_numbers]
        steps = geometry.feet(chords, points[rows], _CORNER_MARGIN) - points[rows]
        # At a thin spit a point has two chords to cross, so it goes over the further one.
        furthest = geometry.least_in_each(rows, -lengths(steps))
        chords = chords[furthest]
        steps = steps[furthest]

        leftwards = geometry.normals(chords)
        onward_signs = np.sign((steps * leftwards).sum(axis=1))
        overshoots = _OVERSHOOT * lengths(chords[:, 1] - chords[:, 0]) * onward_signs
        moved = points.copy()
        moved[rows[furthest]] += steps + overshoots[:, None] * leftwards
        return moved
