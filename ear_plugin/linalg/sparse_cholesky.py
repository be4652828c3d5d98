"""A sparse Cholesky factor with exact marginal variances, from NumPy and LAPACK alone.

The sites are ordered by nested dissection (George 1973): a strip that cuts the graph in two comes last, and
each half is cut likewise. Each strip then meets the rest only through a small dense *front*, in which it is
eliminated (the multifrontal method; Duff and Reid 1983). Running back down the tree of fronts gives the
inverse wherever the factor has an entry (Takahashi, Fagan and Chen 1973).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .. import limits
from ..arrays import Array
from ..progress import QUIET, Monitor
from .triangular import cholesky, invert_lower

_LEAF_SITES = 80
"""Below this, a dense factor of the whole part costs less than the Python that would cut it again."""


class _Child(NamedTuple):
    """``slots`` places its boundary in the parent's front; ``sources`` is the reverse, with −1 for none."""

    front: int
    slots: Array
    sources: Array


@dataclass(frozen=True, eq=False)
class _Front:
    """The sites ``own``, then the later ones on their ``boundary``, all as positions in the ordering.

    The matrix's stored ``entries`` go to the flat ``cells`` of the front's first rows.
    """

    own: slice
    boundary: Array
    children: list[_Child]
    entries: slice
    cells: Array

    @property
    def width(self) -> int:
        return self.own.stop - self.own.start


class Dissection:
    """The ordering and the fronts of a symmetric pattern, which serve every matrix that has that pattern.

    A matrix is given by its values at ``rows`` and ``columns``, which hold each pair of sites once.
    """

    def __init__(self, pattern: sparse.spmatrix, centres: Array | None, monitor: Monitor = QUIET) -> None:
        self.size = pattern.shape[0]
        pattern = (pattern.astype(bool) + sparse.identity(self.size, dtype=bool)).tocsr()
        parts: list[tuple[Array, list[int]]] = []
        _dissect(pattern, np.arange(self.size), centres, parts, monitor)
        self.order = np.concatenate([sites for sites, _ in parts])
        upper = sparse.triu(pattern[self.order][:, self.order], format="csr").sorted_indices()
        rows = np.repeat(np.arange(self.size), np.diff(upper.indptr))
        self.rows, self.columns = self.order[rows], self.order[upper.indices]
        self.diagonal = upper.indptr[np.argsort(self.order)]
        """Where among the values each site's own is."""
        self.fronts: list[_Front] = []
        start = 0
        for sites, children in monitor.each(parts):
            own = slice(start, start + len(sites))
            entries = slice(upper.indptr[own.start], upper.indptr[own.stop])
            self.fronts.append(self._front(own, entries, rows[entries], upper.indices[entries], children))
            start = own.stop
        limits.FACTOR_ENTRIES.check(sum(one.width * (one.width + len(one.boundary)) for one in self.fronts))

    def _front(self, own: slice, entries: slice, rows: Array, columns: Array, children: list[int]) -> _Front:
        reached = np.unique(np.concatenate([columns, *(self.fronts[child].boundary for child in children)]))
        boundary = reached[reached >= own.stop]
        members = np.append(np.arange(own.start, own.stop), boundary)
        placed = []
        for child in children:
            slots, sources = np.searchsorted(members, self.fronts[child].boundary), np.full(len(members), -1)
            sources[slots] = np.arange(len(slots))
            placed.append(_Child(child, slots, sources))
        cells = (rows - own.start) * len(members) + np.searchsorted(members, columns)
        return _Front(own, boundary, placed, entries, cells)

    def slots(self, rows: Array, columns: Array) -> Array:
        """Where among the values the entries between these sites are."""
        ranks = np.argsort(self.order).astype(np.int64)
        first, second = ranks[rows], ranks[columns]
        keys = np.minimum(first, second) * self.size + np.maximum(first, second)
        return np.searchsorted(ranks[self.rows] * self.size + ranks[self.columns], keys)

    def values(self, matrix: sparse.spmatrix) -> Array:
        return np.asarray(matrix.tocsr()[self.rows, self.columns]).ravel()


def _dissect(
    pattern: sparse.csr_matrix,
    sites: Array,
    centres: Array | None,
    parts: list[tuple[Array, list[int]]],
    monitor: Monitor,
) -> list[int]:
    """Append each strip and its children to ``parts``, children first. Returns the topmost ones."""
    children: list[int] = []
    if len(sites) > _LEAF_SITES:
        monitor.check()
        is_first, in_strip = min(
            (_cut(pattern, rank) for rank in _sweeps(pattern, None if centres is None else centres[sites])),
            key=lambda cut: np.count_nonzero(cut[1]),
        )
        for half in (np.flatnonzero(side & ~in_strip) for side in (is_first, ~is_first)):
            children += _dissect(pattern[half][:, half], sites[half], centres, parts, monitor)
        sites = sites[in_strip]
    if not len(sites):
        return children
    parts.append((sites, children))
    return [len(parts) - 1]


def _sweeps(pattern: sparse.csr_matrix, centres: Array | None) -> list[Array]:
    """Orders in which to cross the graph: along either axis of the map or, without one, breadth first."""
    if centres is None:
        return [reverse_cuthill_mckee(pattern, symmetric_mode=True)]
    return [np.argsort(axis) for axis in centres.T]


def _cut(pattern: sparse.csr_matrix, order: Array) -> tuple[Array, Array]:
    """The first half of the sites in an order, and those of it that touch the second."""
    is_first = np.zeros(len(order), dtype=bool)
    is_first[order[: len(order) // 2]] = True
    return is_first, is_first & (pattern @ ~is_first)


class SparseFactor:
    """Of a positive definite matrix, given by its ``values`` on a dissection."""

    def __init__(self, dissection: Dissection, values: Array, monitor: Monitor = QUIET) -> None:
        self._dissection = dissection
        # For each front, the inverse of its diagonal block of the factor, and the block below that.
        self._blocks: list[tuple[Array, Array]] = []
        pivots, updates = np.empty(dissection.size), dict[int, Array]()
        for index, front in enumerate(dissection.fronts):
            if index % 64 == 0:
                monitor.check()
            width, size = front.width, front.width + len(front.boundary)
            parts = [_expanded(updates.pop(child.front), child.sources) for child in front.children]
            dense = parts.pop() if parts else np.zeros((size, size))
            for part in parts:
                dense += part
            dense.ravel()[front.cells] += values[front.entries]
            root = cholesky(dense[:width, :width])
            pivots[front.own], inverse = root.diagonal(), invert_lower(root)
            beside = inverse @ dense[:width, width:]
            # With a last row and column of zeros, for the slots of the parent that this front lacks.
            update = updates[index] = np.zeros((size - width + 1,) * 2)
            np.subtract(dense[width:, width:], beside.T @ beside, out=update[:-1, :-1])
            self._blocks.append((inverse, beside))
        self.log_pivots = self._by_site(2 * np.log(pivots))
        """A term of the log determinant for each site. Those of a connected component sum to its own."""

    def _by_site(self, ordered: Array) -> Array:
        found = np.empty_like(ordered)
        found[self._dissection.order] = ordered
        return found

    def solve(self, right: Array) -> Array:
        """The inverse times ``right``, which is site × column."""
        solved = right[self._dissection.order]
        for front, (inverse, beside) in zip(self._dissection.fronts, self._blocks):
            white = solved[front.own] = inverse @ solved[front.own]
            solved[front.boundary] -= beside.T @ white
        return self.coloured(solved)

    def coloured(self, white: Array) -> Array:
        """Takes standard normal columns, which it overwrites, to ones whose covariance is the inverse."""
        solved = white
        for front, (inverse, beside) in zip(self._dissection.fronts[::-1], self._blocks[::-1]):
            solved[front.own] = inverse.T @ (solved[front.own] - beside @ solved[front.boundary])
        return self._by_site(solved)

    def inverse(self, monitor: Monitor = QUIET) -> Array:
        """The inverse's values on the dissection.

        Given its boundary, a front's own sites are a regression on it, with slopes G and covariance C. So
        with S the boundary's covariance, theirs is C + G S G′.
        """
        found, boundaries = np.empty(len(self._dissection.rows)), dict[int, Array]()
        for index, front in reversed(list(enumerate(self._dissection.fronts))):
            if index % 64 == 0:
                monitor.check()
            (inverse, beside), outer = self._blocks[index], boundaries.pop(index, np.zeros((0, 0)))
            slopes = -inverse.T @ beside
            cross = slopes @ outer
            own = np.hstack([inverse.T @ inverse + cross @ slopes.T, cross])
            found[front.entries] = own.ravel()[front.cells]
            if front.children:
                whole = np.vstack([own, np.hstack([cross.T, outer])])
                boundaries.update((child.front, _expanded(whole, child.slots)) for child in front.children)
        return found


def _expanded(matrix: Array, indices: Array) -> Array:
    """Its rows and columns at ``indices``. Two takes are several times quicker than one fancy index."""
    return matrix.take(indices, axis=0, mode="wrap").take(indices, axis=1, mode="wrap")
