"""Polynomials in a graph's Laplacian L, stored on one sparsity pattern so that they can be factored."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..linalg.sparse_cholesky import Dissection
from ..progress import Monitor


class LinearFilter(NamedTuple):
    """The matrix P = a I + b L."""

    a: float
    b: float


NO_FILTER = LinearFilter(1.0, 0.0)


class LaplacianPowers:
    """The powers I, L, …, L^degree, and products with a ``LinearFilter``, on the pattern of the last power.

    A symmetric matrix is given by its entries at the ``rows`` and ``columns`` of the ``dissection``, which
    hold each pair of sites once. ``values`` has those of the powers, as power × entry.
    """

    def __init__(
        self, laplacian: sparse.csr_matrix, centres: Array | None, degree: int, monitor: Monitor
    ) -> None:
        self._laplacian = laplacian
        self._identity = sparse.identity(laplacian.shape[0], format="csr")
        powers = [self._identity]
        # Pattern k marks the pairs of sites that are at most k steps apart.
        self._patterns = [self._identity.astype(bool)]
        for _ in monitor.each(range(degree)):
            powers.append(powers[-1] @ laplacian)
            self._patterns.append(self._patterns[-1] + self._patterns[-1] @ laplacian.astype(bool))
        self.dissection = Dissection(self._patterns[-1], centres, monitor)
        self.values = np.array([self.dissection.values(power) for power in powers])

    @cached_property
    def _sandwich_maps(self) -> list[sparse.csr_matrix]:
        """The linear maps, as entry × site, from the diagonal of W to the entries of W, LW + WL and LWL."""
        identity_left = self._identity[self.dissection.rows]
        identity_right = self._identity[self.dissection.columns]
        laplacian_left = self._laplacian[self.dissection.rows]
        laplacian_right = self._laplacian[self.dissection.columns]
        return [
            identity_left.multiply(identity_right),
            identity_left.multiply(laplacian_right) + laplacian_left.multiply(identity_right),
            laplacian_left.multiply(laplacian_right),
        ]

    def sandwich(self, linear_filter: LinearFilter, diagonal: Array) -> Array:
        """The entries of P W P = a² W + ab (LW + WL) + b² LWL, for the matrix W with this ``diagonal``."""
        a, b = linear_filter
        if b:
            return np.dot([a * a, a * b, b * b], [term @ diagonal for term in self._sandwich_maps])
        entries = np.zeros(self.values.shape[1])
        entries[self.dissection.diagonal] = a * a * diagonal
        return entries

    def filtered_variances(self, linear_filter: LinearFilter, covariances: Array) -> Array:
        """The diagonal of P Σ P, from the entries of Σ. This is the transpose of the map in ``sandwich``."""
        a, b = linear_filter
        if not b:
            return a * a * covariances[self.dissection.diagonal]
        # An entry off the diagonal is stored once, but occurs twice in Σ.
        both_ways = covariances * np.where(self.dissection.rows == self.dissection.columns, 1, 2)
        return np.dot([a * a, a * b, b * b], [term.T @ both_ways for term in self._sandwich_maps])

    def filtered_covariances(self, linear_filter: LinearFilter, covariances: Array) -> sparse.coo_matrix:
        """P Σ P above the diagonal, between the sites that are near enough for the entries of Σ to give it.

        A filter with b = 0 is taken to be the identity.
        """
        a, b = linear_filter
        rows = self.dissection.rows
        columns = self.dissection.columns
        # The diagonal is halved, as adding the transpose doubles it.
        half = sparse.csr_matrix(
            (covariances / np.where(rows == columns, 2, 1), (rows, columns)), self._identity.shape
        )
        matrix = half + half.T
        if b:
            filter_matrix = a * self._identity + b * self._laplacian
            # P reaches one step on either side, so the result is complete for two steps fewer than Σ is.
            matrix = (filter_matrix @ matrix @ filter_matrix).multiply(self._patterns[-3])
        return sparse.triu(matrix, 1, format="coo")
