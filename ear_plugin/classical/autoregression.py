"""SAR and CAR errors and the spatial lag model, which all rest on a sparse factor of I − ρW."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from ..arrays import Array
from ..graphs.graph import Graph
from ..linalg.sparse_cholesky import Dissection, SparseFactor
from ..progress import Monitor
from .likelihood import ErrorModel, PrecisionOperator

_DENSE_EIGENVALUES = 1000
"""With fewer sites than this, the extreme eigenvalues of W come from a dense decomposition."""
_SHARE_OF_RANGE = 0.99999
"""Keeps ρ just inside the ends of its range, at which I − ρW is singular."""


class Autoregression:
    """The matrix I − ρW of a graph, for any ρ.

    W = D⁻¹A, where A has the graph's symmetric weights. The diagonal matrix D has their row sums if W is
    row-standardised, and is otherwise the identity. W need not be symmetric, so the matrix that is factored
    is I − ρ D^½ W D^−½, which is symmetric and has the same eigenvalues and the same diagonal of its inverse.
    """

    def __init__(self, graph: Graph, row_standardise: bool, monitor: Monitor) -> None:
        self._size = graph.size
        self._is_standardised = row_standardise
        self._monitor = monitor
        if row_standardise:
            self._row_divisors = np.where(graph.degrees > 0, graph.degrees, 1)
        else:
            self._row_divisors = np.ones(graph.size)
        self._weights = sparse.diags(1 / self._row_divisors) @ graph.weights
        inverse_root = sparse.diags(self._row_divisors**-0.5)
        self._symmetric_weights = inverse_root @ graph.weights @ inverse_root
        self._dissection = Dissection(graph.weights, graph.centres, monitor)
        self._symmetric_entries = self._dissection.values(self._symmetric_weights)
        self._factor = lru_cache(maxsize=1)(self._factorise)

    def _factorise(self, rho: float) -> SparseFactor:
        entries = -rho * self._symmetric_entries
        entries[self._dissection.diagonal] += 1
        return SparseFactor(self._dissection, entries, self._monitor)

    @cached_property
    def _bounds(self) -> dict[str, tuple[float, float]]:
        """The range of ρ, between the reciprocals of the extreme eigenvalues of W.

        For a large graph the eigenvalues are approximate, and the range may be a thousandth too wide.
        """
        if self._size < _DENSE_EIGENVALUES:
            lowest, highest = np.linalg.eigvalsh(self._symmetric_weights.toarray())[[0, -1]]
        else:
            lowest = self._extreme_eigenvalue("SA")
            highest = 1.0 if self._is_standardised else self._extreme_eigenvalue("LA")
        return {"rho": (_SHARE_OF_RANGE / lowest, _SHARE_OF_RANGE / highest)}

    def _extreme_eigenvalue(self, which: str) -> float:
        """Approximate the smallest ("SA") or the largest ("LA") eigenvalue of W by Lanczos's method."""
        start = np.random.default_rng(0).random(self._size)
        eigenvalues, _ = self._monitor.wait_for(
            lambda: eigsh(self._symmetric_weights, 1, which=which, v0=start, tol=1e-3)
        )
        return eigenvalues[0]

    def _log_det(self, rho: float) -> float:
        """Compute log det(I − ρW)."""
        return float(self._factor(rho).log_pivots.sum())

    def solve(self, rho: float, values: Array) -> Array:
        """Multiply a vector by (I − ρW)⁻¹."""
        roots = self._row_divisors**0.5
        return self._factor(rho).solve((roots * values)[:, None])[:, 0] / roots

    def impact_multipliers(self, rho: float) -> Array:
        """Compute the factors that turn a coefficient into its direct, indirect and total impacts.

        The direct one is the mean of the diagonal of (I − ρW)⁻¹, the total is the mean of its row sums, and
        the indirect one is their difference (LeSage and Pace 2009).
        """
        direct = self._factor(rho).inverse(self._monitor)[self._dissection.diagonal].mean()
        total = self.solve(rho, np.ones(self._size)).mean()
        return np.array([direct, total - direct, total])

    def sar_errors(self) -> ErrorModel:
        """Simultaneous autoregressive errors, with the precision Q = (I − ρW)′(I − ρW)."""
        return ErrorModel(self._bounds, self._sar_precision)

    def car_errors(self) -> ErrorModel:
        """Conditional autoregressive errors, with the precision Q = D (I − ρW) = D − ρA."""
        return ErrorModel(self._bounds, self._car_precision)

    def spatial_lag(self, response: Array, lagged: Array, matrix: Array) -> ErrorModel:
        """The model y = ρWy + Xβ + noise, where ``lagged`` is Wy and ``matrix`` is X.

        At each ρ it is an ordinary regression of y − ρWy on X, with the Jacobian det(I − ρW). About its mean,
        y has the precision of SAR errors.
        """

        def log_det_and_gram(parameters: Array) -> tuple[float, Array]:
            columns = np.column_stack([response - parameters[0] * lagged, matrix])
            return 2 * self._log_det(float(parameters[0])), columns.T @ columns

        return ErrorModel(self._bounds, self._sar_precision, log_det_and_gram)

    def _spatial_filter(self, rho: float) -> sparse.spmatrix:
        return sparse.identity(self._size) - rho * self._weights

    def _sar_precision(self, parameters: Array) -> PrecisionOperator:
        rho = float(parameters[0])
        spatial_filter = self._spatial_filter(rho)
        precision = spatial_filter.T @ spatial_filter
        return PrecisionOperator(precision.dot, 2 * self._log_det(rho), precision.diagonal)

    def _car_precision(self, parameters: Array) -> PrecisionOperator:
        rho = float(parameters[0])
        precision = sparse.diags(self._row_divisors) @ self._spatial_filter(rho)
        log_det = self._log_det(rho) + np.log(self._row_divisors).sum()
        return PrecisionOperator(precision.dot, log_det, precision.diagonal)
