"""A sparse Cholesky factor with exact marginal variances, from NumPy and LAPACK alone.

The sites are ordered by nested dissection (George 1973): a separator that cuts the graph in two comes last,
and each half is cut likewise. Each separator then meets the rest only through a small dense matrix, its
*front*, in which it is eliminated (the multifrontal method; Duff and Reid 1983). Running back down the tree
of fronts gives the inverse wherever the factor has an entry (Takahashi, Fagan and Chen 1973).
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
"""A part with no more sites is not cut: a dense factor of it costs less than the Python that would cut it."""
_FRONTS_PER_CHECK = 64
"""Most fronts are small, so a check for a cancel at each one would be wasteful."""


class _TreeNode(NamedTuple):
    """A separator, or a part too small to cut. ``children`` are the indices of the nodes just below it."""

    sites: Array
    children: list[int]


class _Cut(NamedTuple):
    """A division of a graph in two, as masks. The separator is within the first half."""

    in_first_half: Array
    in_separator: Array


class _ChildFront(NamedTuple):
    """How the boundary of a front is placed among the members of its parent."""

    front: int
    """The child's index among all the fronts."""
    slots: Array
    """For each site of the child's boundary, its index in the parent."""
    sources: Array
    """For each member of the parent, its index in the child's boundary, or −1 if it is not there."""


@dataclass(frozen=True, eq=False)
class _Front:
    """The layout of the dense matrix in which one node of the tree is eliminated.

    Its members are the pivots and then the boundary. Both are given as positions in the ordering.
    """

    pivots: slice
    """The sites that are eliminated here."""
    boundary: Array
    """The later sites that are linked to the pivots, directly or through eliminated sites."""
    children: list[_ChildFront]
    entries: slice
    """The stored values of the sparse matrix that lie in the pivots' rows."""
    cells: Array
    """The flat index in the dense matrix of each of those values."""

    @property
    def pivot_count(self) -> int:
        return self.pivots.stop - self.pivots.start

    @property
    def member_count(self) -> int:
        return self.pivot_count + len(self.boundary)


class Dissection:
    """The ordering and the fronts of a symmetric pattern, which serve every matrix that has that pattern.

    Such a matrix is stored as a vector of its *values* at ``rows`` and ``columns``. Those hold the diagonal,
    and each linked pair of sites once. ``centres`` are the sites' coordinates, if they have any.
    """

    def __init__(self, pattern: sparse.spmatrix, centres: Array | None, monitor: Monitor = QUIET) -> None:
        self.size = pattern.shape[0]
        pattern = (pattern.astype(bool) + sparse.identity(self.size, dtype=bool)).tocsr()
        tree: list[_TreeNode] = []
        _dissect(pattern, np.arange(self.size), centres, tree, monitor)
        self.order = np.concatenate([node.sites for node in tree])
        """The sites, in the order of their elimination."""

        upper = sparse.triu(pattern[self.order][:, self.order], format="csr").sorted_indices()
        upper_rows = np.repeat(np.arange(self.size), np.diff(upper.indptr))
        self.rows = self.order[upper_rows]
        self.columns = self.order[upper.indices]
        self.diagonal = upper.indptr[np.argsort(self.order)]
        """For each site, the index among the values of its diagonal entry."""

        self.fronts: list[_Front] = []
        start = 0
        for node in monitor.each(tree):
            pivots = slice(start, start + len(node.sites))
            self.fronts.append(self._lay_out_front(pivots, node.children, upper, upper_rows))
            start = pivots.stop
        limits.FACTOR_ENTRIES.check(sum(front.pivot_count * front.member_count for front in self.fronts))

    def _lay_out_front(
        self, pivots: slice, children: list[int], upper: sparse.csr_matrix, upper_rows: Array
    ) -> _Front:
        """The front of some ``pivots``, whose ``children`` are already laid out.

        ``upper`` is the upper triangle of the ordered pattern, and ``upper_rows`` has each entry's row.
        """
        entries = slice(upper.indptr[pivots.start], upper.indptr[pivots.stop])
        columns = upper.indices[entries]
        child_boundaries = [self.fronts[child].boundary for child in children]
        linked = np.unique(np.concatenate([columns, *child_boundaries]))
        boundary = linked[linked >= pivots.stop]
        members = np.append(np.arange(pivots.start, pivots.stop), boundary)

        child_fronts = []
        for child, child_boundary in zip(children, child_boundaries):
            slots = np.searchsorted(members, child_boundary)
            sources = np.full(len(members), -1)
            sources[slots] = np.arange(len(slots))
            child_fronts.append(_ChildFront(child, slots, sources))
        cells = (upper_rows[entries] - pivots.start) * len(members) + np.searchsorted(members, columns)
        return _Front(pivots, boundary, child_fronts, entries, cells)

    def slots(self, rows: Array, columns: Array) -> Array:
        """The index among the values of the entry for each pair of sites, which must be in the pattern."""
        positions = np.argsort(self.order).astype(np.int64)
        first = positions[rows]
        second = positions[columns]
        wanted_keys = np.minimum(first, second) * self.size + np.maximum(first, second)
        stored_keys = positions[self.rows] * self.size + positions[self.columns]
        return np.searchsorted(stored_keys, wanted_keys)

    def values(self, matrix: sparse.spmatrix) -> Array:
        """The vector of values that stands for a symmetric sparse ``matrix``."""
        return np.asarray(matrix.tocsr()[self.rows, self.columns]).ravel()


def _dissect(
    pattern: sparse.csr_matrix, sites: Array, centres: Array | None, tree: list[_TreeNode], monitor: Monitor
) -> list[int]:
    """Cut the graph of some ``sites`` recursively, and append its nodes to the ``tree``, children first.

    ``pattern`` is among these sites only, whereas ``centres`` has all sites. Returns the indices of the
    topmost new nodes. There are several if the halves were not linked, and so needed no separator.
    """
    children: list[int] = []
    if len(sites) > _LEAF_SITES:
        monitor.check()
        cut = _narrowest_cut(pattern, None if centres is None else centres[sites])
        for in_half in (cut.in_first_half, ~cut.in_first_half):
            half = np.flatnonzero(in_half & ~cut.in_separator)
            children += _dissect(pattern[half][:, half], sites[half], centres, tree, monitor)
        sites = sites[cut.in_separator]
    if not len(sites):
        return children
    tree.append(_TreeNode(sites, children))
    return [len(tree) - 1]


def _narrowest_cut(pattern: sparse.csr_matrix, centres: Array | None) -> _Cut:
    """Halve a graph across the axis that needs the smallest separator or, with no map, breadth first."""
    if centres is None:
        return _cut_in_half(pattern, reverse_cuthill_mckee(pattern, symmetric_mode=True))
    cuts = (_cut_in_half(pattern, np.argsort(coordinate)) for coordinate in centres.T)
    return min(cuts, key=lambda cut: np.count_nonzero(cut.in_separator))


def _cut_in_half(pattern: sparse.csr_matrix, order: Array) -> _Cut:
    """Cut at the middle of an ``order``. The separator is the part of the first half that meets the rest."""
    in_first_half = np.zeros(len(order), dtype=bool)
    in_first_half[order[: len(order) // 2]] = True
    touches_second_half = pattern @ ~in_first_half
    return _Cut(in_first_half, in_first_half & touches_second_half)


class SparseFactor:
    """The Cholesky factor Q = L L′ of a positive definite matrix, given by its ``values`` on a dissection.

    Let a front have the blocks A among its pivots, B between those and its boundary, and D on the boundary.
    With A = R R′, the factor keeps R⁻¹ and the coupling R⁻¹ B. The Schur complement D − B′ A⁻¹ B is the
    *update*, which is added into the parent's front.
    """

    def __init__(self, dissection: Dissection, values: Array, monitor: Monitor = QUIET) -> None:
        """Factor the matrix Q with these ``values``. Raises ``LinAlgError`` unless Q is positive definite."""
        self._dissection = dissection
        self._blocks: list[tuple[Array, Array]] = []
        """R⁻¹ and the coupling, for each front."""
        factor_diagonal = np.empty(dissection.size)
        updates: dict[int, Array] = {}
        for index, front in enumerate(dissection.fronts):
            if index % _FRONTS_PER_CHECK == 0:
                monitor.check()
            dense = _sum_of_updates(front, updates)
            # Q fills only the upper triangle, which is all that the steps below read.
            dense.ravel()[front.cells] += values[front.entries]

            count = front.pivot_count
            root = cholesky(dense[:count, :count])
            factor_diagonal[front.pivots] = root.diagonal()
            inverse_root = invert_lower(root)
            coupling = inverse_root @ dense[:count, count:]
            self._blocks.append((inverse_root, coupling))

            # A last row and column of zeros serve the members of the parent that this front lacks.
            padded_size = len(front.boundary) + 1
            update = np.zeros((padded_size, padded_size))
            np.subtract(dense[count:, count:], coupling.T @ coupling, out=update[:-1, :-1])
            updates[index] = update
        self.log_pivots = self._in_site_order(2 * np.log(factor_diagonal))
        """A term of log det Q for each site. Those of a connected component sum to its own log det."""

    def _in_site_order(self, ordered: Array) -> Array:
        """Take rows from the order of elimination back to that of the sites."""
        by_site = np.empty_like(ordered)
        by_site[self._dissection.order] = ordered
        return by_site

    def solve(self, right: Array) -> Array:
        """Q⁻¹ times ``right``, which is site × column."""
        white = right[self._dissection.order]
        for front, (inverse_root, coupling) in zip(self._dissection.fronts, self._blocks):
            at_pivots = inverse_root @ white[front.pivots]
            white[front.pivots] = at_pivots
            white[front.boundary] -= coupling.T @ at_pivots
        return self.coloured(white)

    def coloured(self, white: Array) -> Array:
        """Solve L′ x = ``white``, which turns standard normal columns into draws with the covariance Q⁻¹.

        ``white`` is overwritten. Its rows are in the order of elimination, and the result's are by site.
        """
        for front, (inverse_root, coupling) in zip(self._dissection.fronts[::-1], self._blocks[::-1]):
            white[front.pivots] = inverse_root.T @ (white[front.pivots] - coupling @ white[front.boundary])
        return self._in_site_order(white)

    def inverse(self, monitor: Monitor = QUIET) -> Array:
        """The entries of Q⁻¹ on the pattern, as values on the dissection.

        Given its boundary, a front's pivots are a regression on it, with the slopes G = −A⁻¹ B and the
        residual covariance A⁻¹. So if the boundary has the covariance S, the pivots have A⁻¹ + G S G′, and
        their covariance with the boundary is G S.
        """
        inverse_values = np.empty(len(self._dissection.rows))
        pending: dict[int, Array] = {}  # S, for each front whose parent is done.
        for index, front in reversed(list(enumerate(self._dissection.fronts))):
            if index % _FRONTS_PER_CHECK == 0:
                monitor.check()
            inverse_root, coupling = self._blocks[index]
            boundary_covariance = pending.pop(index, np.zeros((0, 0)))
            slopes = -inverse_root.T @ coupling
            cross = slopes @ boundary_covariance
            pivot_rows = np.hstack([inverse_root.T @ inverse_root + cross @ slopes.T, cross])
            inverse_values[front.entries] = pivot_rows.ravel()[front.cells]
            if front.children:
                front_covariance = np.vstack([pivot_rows, np.hstack([cross.T, boundary_covariance])])
                for child in front.children:
                    pending[child.front] = _rows_and_columns(front_covariance, child.slots)
        return inverse_values


def _sum_of_updates(front: _Front, updates: dict[int, Array]) -> Array:
    """Start a front's dense matrix as the sum of its children's ``updates``, and remove those."""
    if not front.children:
        return np.zeros((front.member_count, front.member_count))
    expanded = [_rows_and_columns(updates.pop(child.front), child.sources) for child in front.children]
    total = expanded.pop()
    for update in expanded:
        total += update
    return total


def _rows_and_columns(matrix: Array, indices: Array) -> Array:
    """The submatrix at ``indices``. Two takes are several times quicker than one fancy index."""
    return matrix.take(indices, axis=0, mode="wrap").take(indices, axis=1, mode="wrap")
