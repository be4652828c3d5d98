"""Linear finite elements on a mesh, in the layouts that the sparse factor takes."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Array, ranges
from ...covariances.kernel import KernelShape
from ...covariances.separation import lags
from ...linalg.sparse_cholesky import Dissection
from ...progress import Monitor
from .triangulation import LAST, NEXT, Mesh

_THINNEST = 1e-3
"""Of its sides' squares, the least area that a triangle counts as. A sliver would be infinitely stiff."""


class Elements:
    """With C the lumped masses and G the stiffness, K = G + κ² C is held on the ``first`` dissection.

    K C⁻¹ K is held on the ``second``, in which ``pairs`` gives each triangle's corner × corner entries.
    """

    def __init__(self, mesh: Mesh, monitor: Monitor) -> None:
        self.mesh, self.monitor, size = mesh, monitor, len(mesh.nodes)
        start, end = mesh.triangles[:, NEXT], mesh.triangles[:, LAST]
        self._lags = lags(list(np.moveaxis(mesh.nodes[end] - mesh.nodes[start], 2, 0)))
        links = sparse.csr_matrix((np.ones(start.size), (start.ravel(), end.ravel())), (size, size))
        near = (links + links.T + sparse.identity(size)).tocsr().sorted_indices()
        self.first, self.second = (Dissection(one, mesh.nodes, monitor) for one in (near, near @ near))
        self._sides = self.first.slots(start, end).ravel()
        self.pairs = self.second.slots(mesh.triangles[:, :, None], mesh.triangles[:, None])
        # Every two entries of a row of K, the second not before the first, add to one of K C⁻¹ K.
        rows = np.repeat(np.arange(size), np.diff(near.indptr))
        counts = near.indptr[rows + 1] - np.arange(near.nnz)
        left, right = ranges(np.arange(near.nnz), near.indptr[rows + 1])
        self._near, self._entries, self._rows = near, self.first.slots(rows, near.indices), rows
        self._products = counts, right, self.second.slots(near.indices[left], near.indices[right])

    def assemble(self, shape: KernelShape) -> tuple[Array, Array]:
        """C and G by the cotangent formula, with lengths in the metric of ``shape``."""
        squares, first = shape.squares(*self._lags), self.first
        total = squares.sum(axis=1, keepdims=True)
        heron = np.sqrt(np.maximum(total**2 - 2 * (squares**2).sum(axis=1, keepdims=True), 0)) / 4
        areas = np.maximum(heron, _THINNEST * total)
        stiffness = np.bincount(self._sides, ((2 * squares - total) / (8 * areas)).ravel(), len(first.rows))
        stiffness[first.diagonal] = -np.bincount(first.rows, stiffness) - np.bincount(
            first.columns, stiffness
        )
        return np.bincount(self.mesh.triangles.ravel(), np.repeat(areas / 3, 3)), stiffness

    def shifted(self, values: Array, diagonal: Array) -> Array:
        found = values.copy()
        found[self.first.diagonal] += diagonal
        return found

    def matrix(self, values: Array) -> sparse.csr_matrix:
        """From values on the first dissection."""
        return sparse.csr_matrix((values[self._entries], self._near.indices, self._near.indptr))

    @cached_property
    def _embedding(self) -> Array:
        return self.second.slots(self.first.rows, self.first.columns)

    def squared(self, values: Array, masses: Array, extra: float) -> Array:
        """K C⁻¹ K + extra · K, on the second dissection."""
        (counts, right, slots), scaled = self._products, values[self._entries] / np.sqrt(masses)[self._rows]
        found = np.bincount(slots, np.repeat(scaled, counts) * scaled[right], len(self.second.rows))
        found[self._embedding] += extra * values
        return found
