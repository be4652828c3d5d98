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
from ...covariances.spde import SpdeField
from ...geometry.coordinates import diagonal
from ...linalg.sparse_cholesky import SparseFactor
from .elements import FiniteElements

_MOST_INFLATION = 2.0
"""The largest variance at a node, over that in open water."""
_KNOT_STEP = 2.0
"""The step between knots in log κ². A spline then gives a variance to some 10%, ample for a bound."""
_MOST_EXTRAPOLATED_STEPS = 10


class VarianceBound:
    """Finds, for any parameters, the κ at each node that keeps its variance within the bound.

    Let D(κ²) be the diagonal of (G + κ² C)⁻¹. By partial fractions, the nodes' variances at τ = 1 are
    (D(κ²) − D(κ² + δ)) / δ. So D is tabulated once, at some knots and without anisotropy.
    """

    def __init__(self, elements: FiniteElements) -> None:
        mesh = elements.mesh
        # From a range of a few times the mesh's width down to one triangle. The range is √8 / κ.
        lowest = -2 * np.log(diagonal(mesh.nodes))
        highest = np.log(8 / mesh.side**2)
        self._knots = np.arange(lowest, highest + _KNOT_STEP, _KNOT_STEP)
        """Values of log κ²."""

        masses, stiffness = elements.assemble(KernelShape(1.0, 1.0))
        diagonals = []
        for knot in self._knots:
            operator = elements.plus_diagonal(stiffness, np.exp(knot) * masses)
            factor = SparseFactor(elements.first_order, operator, elements.monitor)
            diagonals.append(factor.inverse(elements.monitor)[elements.first_order.diagonal])
        self._log_diagonals = np.log(diagonals)
        """log D, as knot × node."""
        self._spline_weights = CubicSpline(self._knots, np.eye(len(self._knots)), bc_type="natural")
        """Gives the weights on the knots that interpolate to any log κ²."""

    def kappa2(self, spde: SpdeField) -> Array:
        """κ² at each node: the field's own, or the value at which the variance falls to the bound."""
        excess = self._log_excess(spde)
        # The excess falls as κ rises. Its zero is found on the line through the knots on either side.
        next_knot = np.clip((excess > 0).sum(axis=0), 1, len(self._knots) - 1)
        nodes = np.arange(excess.shape[1])
        before = excess[next_knot - 1, nodes]
        after = excess[next_knot, nodes]
        steps = np.minimum(before / np.maximum(before - after, 1e-3), _MOST_EXTRAPOLATED_STEPS)
        at_bound = np.exp(self._knots[next_knot - 1] + _KNOT_STEP * steps)
        return np.maximum(at_bound, spde.kappa2)

    def _log_excess(self, spde: SpdeField) -> Array:
        """The log of each node's variance over the bound, were κ² that of each knot, as knot × node."""
        kappa2 = np.exp(self._knots)
        deltas = np.asarray(spde.difference(kappa2))
        # Interpolate log D to κ² + δ. Past the last knot, the spline goes on straight.
        shifted = np.log(kappa2 + deltas)
        within = np.minimum(shifted, self._knots[-1])
        slope_weights = self._spline_weights(within, 1)
        weights = self._spline_weights(within) + (shifted - within)[:, None] * slope_weights
        # 1 − D(κ² + δ) / D(κ²).
        relative_drops = np.maximum(-np.expm1(weights @ self._log_diagonals - self._log_diagonals), 1e-12)
        bounds = deltas[:, None] * _MOST_INFLATION * spde.open_variance
        return self._log_diagonals + np.log(relative_drops / bounds)
