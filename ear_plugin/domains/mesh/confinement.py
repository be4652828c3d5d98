"""Keeps the variance of an SPDE field in bounds where barriers hem it in.

A barrier reflects the field. That doubles its variance along a straight shore, and multiplies it without
limit in a creek or a pond. There κ is raised, node by node, until the variance is about what it is on a
straight shore. τ stays, so the field is as rough in a pond as in open water.
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline

from ...arrays import Array
from ...covariances.kernel import KernelShape
from ...covariances.spde import Spde
from ...geometry.coordinates import diagonal
from ...linalg.sparse_cholesky import SparseFactor
from .elements import Elements

MOST_INFLATION = 2.0
_STEP = 2.0
"""In log κ². A spline then gives a variance to within some 10%, which is ample for a bound."""


class Confinement:
    """Tabulates the diagonal of (G + κ² C)⁻¹, from which a difference gives the variance at any κ and δ."""

    def __init__(self, elements: Elements) -> None:
        mesh, monitor, first = elements.mesh, elements.monitor, elements.first
        masses, stiffness = elements.assemble(KernelShape(1.0, 1.0))
        # From a range of a few times the mesh's width down to one triangle.
        self._knots = np.arange(-2 * np.log(diagonal(mesh.nodes)), np.log(8 / mesh.side**2) + _STEP, _STEP)
        factors = (
            SparseFactor(first, elements.shifted(stiffness, np.exp(t) * masses), monitor) for t in self._knots
        )
        self._logs = np.log([factor.inverse(monitor)[first.diagonal] for factor in factors])
        self._spline = CubicSpline(self._knots, np.eye(len(self._knots)), bc_type="natural")

    def kappa2(self, spde: Spde) -> Array:
        """For each node."""
        poles = np.exp(self._knots)
        gaps = np.asarray(spde.difference(poles))
        further = np.log(poles + gaps)
        within = np.minimum(further, self._knots[-1])
        weights = self._spline(within) + (further - within)[:, None] * self._spline(within, 1)
        drops = np.maximum(-np.expm1(weights @ self._logs - self._logs), 1e-12)
        excess = self._logs + np.log(drops / (gaps[:, None] * MOST_INFLATION * spde.open_variance))
        after, nodes = np.clip((excess > 0).sum(axis=0), 1, len(poles) - 1), np.arange(excess.shape[1])
        above, below = excess[after - 1, nodes], excess[after, nodes]
        steps = np.minimum(above / np.maximum(above - below, 1e-3), 10)
        return np.maximum(np.exp(self._knots[after - 1] + _STEP * steps), spde.kappa2)
