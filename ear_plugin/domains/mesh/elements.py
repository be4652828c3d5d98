"""Linear finite elements on a mesh, in the layouts that the sparse factor takes.

C is the diagonal matrix of lumped masses, G is the stiffness matrix, and K = G + κ² C (Lindgren, Rue and
Lindström 2011). A symmetric matrix is held as its vector of values on a ``Dissection``.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Array, concatenated_ranges
from ...covariances.kernel import KernelShape
from ...covariances.separation import lags
from ...linalg.sparse_cholesky import Dissection
from ...progress import Monitor
from .triangulation import LAST, NEXT, Mesh

_LEAST_AREA = 1e-3
"""A triangle's area counts as at least this share of the sum of its squared sides.

Otherwise a sliver would be infinitely stiff.
"""


class FiniteElements:
    """The patterns of a mesh's matrices, worked out once, and the arithmetic on their values."""

    def __init__(self, mesh: Mesh, monitor: Monitor) -> None:
        self.mesh = mesh
        self.monitor = monitor
        # The ends of the side that is opposite each corner, as triangle × corner.
        starts = mesh.triangles[:, NEXT]
        ends = mesh.triangles[:, LAST]
        self._side_lags = lags(list(np.moveaxis(mesh.nodes[ends] - mesh.nodes[starts], 2, 0)))

        size = len(mesh.nodes)
        links = sparse.csr_matrix((np.ones(starts.size), (starts.ravel(), ends.ravel())), (size, size))
        pattern = (links + links.T + sparse.identity(size)).tocsr().sorted_indices()
        self.first_order = Dissection(pattern, mesh.nodes, monitor)
        """The pattern of G and K, which links the nodes that share a side."""
        self.second_order = Dissection(pattern @ pattern, mesh.nodes, monitor)
        """The pattern of K C⁻¹ K, which links their neighbours too."""
        self._side_slots = self.first_order.slots(starts, ends).ravel()
        self.corner_slots = self.second_order.slots(mesh.triangles[:, :, None], mesh.triangles[:, None])
        """The index among the second-order values of each pair of corners, as triangle × corner × corner."""

        # The whole of K, with both triangles: each entry's row, and its index among the first-order values.
        self._pattern = pattern
        self._entry_rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
        self._entry_slots = self.first_order.slots(self._entry_rows, pattern.indices)

        # Each entry of K is multiplied by itself and by every later entry of its row. The product of those
        # in columns i and j adds to entry i, j of K C⁻¹ K.
        entries = np.arange(pattern.nnz)
        row_stops = pattern.indptr[self._entry_rows + 1]
        self._partner_counts = row_stops - entries
        factors, self._partners = concatenated_ranges(entries, row_stops)
        self._product_slots = self.second_order.slots(
            pattern.indices[factors], pattern.indices[self._partners]
        )

    def assemble(self, shape: KernelShape) -> tuple[Array, Array]:
        """The diagonal of C and the first-order values of G, with lengths in the metric of ``shape``.

        A triangle of area A gives A / 3 to the mass of each corner. By the cotangent formula, its side a adds
        (a² − b² − c²) / 8A to the entry of G between that side's ends. The rows of G sum to zero.
        """
        squared_sides = shape.squares(*self._side_lags)
        totals = squared_sides.sum(axis=1, keepdims=True)
        # Heron's formula, in terms of the squared sides.
        areas = np.sqrt(np.maximum(totals**2 - 2 * (squared_sides**2).sum(axis=1, keepdims=True), 0)) / 4
        areas = np.maximum(areas, _LEAST_AREA * totals)
        masses = np.bincount(self.mesh.triangles.ravel(), np.repeat(areas / 3, 3))

        pattern = self.first_order
        by_side = (2 * squared_sides - totals) / (8 * areas)
        stiffness = np.bincount(self._side_slots, by_side.ravel(), len(pattern.rows))
        # Each pair is stored once, so a node's entries are shared between its row and its column.
        row_sums = np.bincount(pattern.rows, stiffness)
        column_sums = np.bincount(pattern.columns, stiffness)
        stiffness[pattern.diagonal] = -row_sums - column_sums
        return masses, stiffness

    def plus_diagonal(self, values: Array, diagonal: Array) -> Array:
        """A copy of some first-order ``values``, with a number for each node added to the diagonal."""
        total = values.copy()
        total[self.first_order.diagonal] += diagonal
        return total

    def matrix(self, values: Array) -> sparse.csr_matrix:
        """The whole symmetric matrix that has these first-order ``values``."""
        return sparse.csr_matrix((values[self._entry_slots], self._pattern.indices, self._pattern.indptr))

    @cached_property
    def _first_order_slots(self) -> Array:
        """The index among the second-order values of each first-order one."""
        return self.second_order.slots(self.first_order.rows, self.first_order.columns)

    def unscaled_precision(self, operator: Array, masses: Array, delta: float) -> Array:
        """The second-order values of K C⁻¹ K + δ K, where ``operator`` has the first-order values of K."""
        scaled = operator[self._entry_slots] / np.sqrt(masses)[self._entry_rows]
        products = np.repeat(scaled, self._partner_counts) * scaled[self._partners]
        precision = np.bincount(self._product_slots, products, len(self.second_order.rows))
        precision[self._first_order_slots] += delta * operator
        return precision
