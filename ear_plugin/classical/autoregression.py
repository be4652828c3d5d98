"""SAR and CAR errors, and the spatial lag model, on a sparse factor."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from ..arrays import Array
from ..graphs.graph import Graph
from ..linalg.sparse_cholesky import Dissection, SparseFactor
from ..progress import Monitor
from .likelihood import Errors, Precision

_DENSE_EIGENVALUES = 1000


class Autoregression:
    """I − ρW. With D the rows' ``scales``, what is factored is the similar I − ρ D^½ W D^−½."""

    def __init__(self, graph: Graph, row_standardise: bool, monitor: Monitor) -> None:
        self.scales = (
            np.where(graph.degrees > 0, graph.degrees, 1) if row_standardise else np.ones(graph.size)
        )
        self.weights, self._monitor = sparse.diags(1 / self.scales) @ graph.weights, monitor
        self._similar = sparse.diags(self.scales**-0.5) @ graph.weights @ sparse.diags(self.scales**-0.5)
        self._dissection, self._is_standardised = (
            Dissection(graph.weights, graph.centres, monitor),
            row_standardise,
        )
        self._values, self._factor = (
            self._dissection.values(self._similar),
            lru_cache(maxsize=1)(self._factorise),
        )

    def _factorise(self, rho: float) -> SparseFactor:
        values = -rho * self._values
        values[self._dissection.diagonal] += 1
        return SparseFactor(self._dissection, values, self._monitor)

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The reciprocals of the extreme eigenvalues. For a large graph they may be a thousandth too wide."""
        size = len(self.scales)
        if size < _DENSE_EIGENVALUES:
            low, high = np.linalg.eigvalsh(self._similar.toarray())[[0, -1]]
        else:
            start = np.random.default_rng(0).random(size)

            def extreme(which: str) -> float:
                return self._monitor.wait_for(
                    lambda: eigsh(self._similar, 1, which=which, v0=start, tol=1e-3)[0][0]
                )

            low, high = extreme("SA"), 1.0 if self._is_standardised else extreme("LA")
        return {"rho": (0.99999 / low, 0.99999 / high)}

    def log_det(self, rho: float) -> float:
        return float(self._factor(rho).log_pivots.sum())

    def solve(self, rho: float, values: Array) -> Array:
        return self._factor(rho).solve((self.scales**0.5 * values)[:, None])[:, 0] / self.scales**0.5

    def multipliers(self, rho: float) -> Array:
        """The mean of the diagonal of (I − ρW)⁻¹, and of its row sums (LeSage and Pace 2009)."""
        diagonal = self._factor(rho).inverse(self._monitor)[self._dissection.diagonal]
        return np.array([diagonal.mean(), self.solve(rho, np.ones(len(self.scales))).mean()])

    def errors(self, *, simultaneous: bool) -> Errors:
        """SAR: Q = (I − ρW)′(I − ρW). CAR: Q = I − ρW or, if row-standardised, D − ρW with W as given."""

        def at(parameters: Array) -> Precision:
            rho = float(parameters[0])
            filtered = sparse.identity(len(self.scales)) - rho * self.weights
            if simultaneous:
                matrix, log_det = filtered.T @ filtered, 2 * self.log_det(rho)
            else:
                matrix, log_det = (
                    sparse.diags(self.scales) @ filtered,
                    self.log_det(rho) + np.log(self.scales).sum(),
                )
            return Precision(matrix.dot, log_det, matrix.diagonal)

        return Errors(self.bounds, at)

    def lag(self, response: Array, lagged: Array, matrix: Array) -> Errors:
        """y = ρWy + Xβ + noise, where ``lagged`` is Wy. About its mean, y has the precision of SAR errors."""

        def gram(parameters: Array) -> tuple[float, Array]:
            columns = np.column_stack([response - parameters[0] * lagged, matrix])
            return 2 * self.log_det(float(parameters[0])), columns.T @ columns

        return Errors(self.bounds, self.errors(simultaneous=True).at, gram)
