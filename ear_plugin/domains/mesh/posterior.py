"""The posterior of an SPDE field at one set of parameter values.

The data are A u plus noise of precision W, where u is the field at the nodes and A interpolates within
triangles. With C and K as in ``elements.py``,

    Q = τ² (K C⁻¹ K + δ K)                            the prior precision of u
    P = Q + A′ W A                                    its posterior precision
    log det V = log det P − log det Q − log det W     for the data's covariance V
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...covariances.separation import lags
from ...covariances.spde import SpdeField
from ...linalg.joint import JointPosterior
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior, Gram
from ...linalg.sparse_cholesky import SparseFactor
from ...progress import Monitor
from .confinement import VarianceBound
from .elements import FiniteElements
from .triangulation import LAST, NEXT, Mesh, MeshLocation

_LEAST_NOISE_SHARE = 1e-4
"""The least nugget, as a share of the semivariance across a triangle.

With less, rounding spoils the predictions of held-out values.
"""
_AT_NODE_WEIGHT = 1 - 1e-6
"""A point with this much weight on one corner is at that node."""


class Discretisation:
    """A mesh with the observations located in it, and all else that does not depend on the parameters."""

    def __init__(self, mesh: Mesh, cells: Array, monitor: Monitor) -> None:
        self.mesh = mesh
        self.located = mesh.locate(cells)
        self.interpolation = mesh.interpolation(self.located)
        """A, as observation × node."""
        self._monitor = monitor

    @cached_property
    def elements(self) -> FiniteElements:
        return FiniteElements(self.mesh, self._monitor)

    @cached_property
    def variance_bound(self) -> VarianceBound | None:
        """None if there are no barriers to raise the variance."""
        return VarianceBound(self.elements) if self.mesh.barriers.is_given else None

    def interpolated_variances(self, covariances: Array, located: MeshLocation) -> Array:
        """The variance of the interpolated field at some points, from the nodes' second-order covariances."""
        between_corners = covariances[self.elements.corner_slots[located.triangles]]
        return np.einsum("ij,ijk,ik->i", located.weights, between_corners, located.weights)


@dataclass(frozen=True, eq=False)
class MeshPrior:
    """The prior of the field at the nodes, and the variance that the nodes cannot represent."""

    on: Discretisation
    """The mesh, with the observations' places in it."""
    spde: SpdeField
    masses: Array
    """The diagonal of C."""
    operator: Array
    """The first-order values of K."""

    @classmethod
    def of(cls, discretisation: Discretisation, spde: SpdeField) -> MeshPrior:
        """Assemble the prior, with κ raised wherever barriers would inflate the variance."""
        elements = discretisation.elements
        masses, stiffness = elements.assemble(spde.shape)
        bound = discretisation.variance_bound
        kappa2 = spde.kappa2 if bound is None else bound.kappa2(spde)
        return cls(discretisation, spde, masses, elements.plus_diagonal(stiffness, kappa2 * masses))

    @property
    def precision(self) -> Array:
        """The second-order values of Q, as a new array."""
        return self.spde.tau2 * self.on.elements.unscaled_precision(self.operator, self.masses, self.spde.gap)

    @property
    def log_det(self) -> float:
        """log det Q. As Q = τ² K C⁻¹ (K + δ C), two first-order factors give it, or one if δ is 0."""
        delta = self.spde.gap
        of_first = self._shifted_log_det(0.0)
        of_second = of_first if delta == 0 else self._shifted_log_det(delta)
        return float(of_first + of_second + np.log(self.spde.tau2 / self.masses).sum())

    def _shifted_log_det(self, shift: float) -> float:
        """log det (K + shift · C)."""
        elements = self.on.elements
        values = elements.plus_diagonal(self.operator, shift * self.masses)
        return SparseFactor(elements.first_order, values, elements.monitor).log_pivots.sum()

    def quadratic_form(self, fields: Array) -> Array:
        """fields′ Q fields, where ``fields`` is node × column."""
        operated = self.on.elements.matrix(self.operator) @ fields
        return self.spde.tau2 * operated.T @ (operated / self.masses[:, None] + self.spde.gap * fields)

    @cached_property
    def _unresolved_at_nodes(self) -> Array:
        return self.spde.unresolved(self.masses)

    def detail(self, located: MeshLocation) -> Array:
        """The variance of the field about its interpolation, taken as independent from place to place.

        Without it, the SD would dip within each triangle. It has two parts: what the nodes themselves lack,
        and the error of interpolating between them. Off the mesh it is the field's whole variance.
        """
        corners = self.on.mesh.triangles[located.triangles]
        is_on_mesh = located.triangles >= 0
        from_nodes = (located.weights**2 * self._unresolved_at_nodes[corners]).sum(axis=1)
        variances = np.where(is_on_mesh, from_nodes, self.spde.variance)
        between_nodes = np.flatnonzero(is_on_mesh & (located.weights.max(axis=1) < _AT_NODE_WEIGHT))
        variances[between_nodes] += self._interpolation_variances(located[between_nodes])
        return variances

    def _interpolation_variances(self, located: MeshLocation) -> Array:
        """The variance of the error of linear interpolation, at some points within triangles.

        With the weights w and the semivariance γ, that is 2 Σ wᵢ γ(point, i) − Σ wᵢ wⱼ γ(i, j). The second
        sum is the variance that averaging the corners loses, and no more than that is added back.
        """
        mesh = self.on.mesh
        weights = located.weights
        corners = mesh.nodes[mesh.triangles[located.triangles]]
        to_corners = self._semivariances(corners - located.cells[:, None])
        along_sides = self._semivariances(corners[:, NEXT] - corners[:, LAST])
        lost = 2 * (weights[:, NEXT] * weights[:, LAST] * along_sides).sum(axis=1)
        return np.clip(2 * (weights * to_corners).sum(axis=1) - lost, 0, lost)

    def _semivariances(self, offsets: Array) -> Array:
        """γ at some ``offsets``, which are point × corner × coordinate."""
        return self.spde.semivariance(*lags(list(np.moveaxis(offsets, 2, 0))))

    def noise(self, errors: Array) -> Array:
        """The variance of each observation about A u: the nugget, its known ``errors`` and the ``detail``."""
        across_triangle = self.spde.semivariance(np.array([self.on.mesh.side]), np.zeros(1))
        nugget = np.hypot(self.spde.nugget, _LEAST_NOISE_SHARE * across_triangle)
        return nugget + errors + self.detail(self.on.located)


class MeshPosterior:
    """The factor of P, and the simple kriging of each of a solver's ``columns`` to the nodes.

    ``noise`` is each observation's variance about A u. An observation with infinite noise is held out.
    """

    def __init__(self, prior: MeshPrior, columns: Array, noise: Array) -> None:
        self.prior = prior
        self.columns = columns
        self.noise = noise
        elements = prior.on.elements
        located = prior.on.located
        interpolation = prior.on.interpolation

        # Each observation adds w w′ / noise among the corners of its triangle. A pair of different corners
        # is met twice there, but stored once, and so is halved.
        products = located.weights[:, :, None] * located.weights[:, None] / noise[:, None, None]
        products = products * (1 + np.eye(3)) / 2
        precision = prior.precision
        precision += np.bincount(
            elements.corner_slots[located.triangles].ravel(), products.ravel(), len(precision)
        )
        self.factor = SparseFactor(elements.second_order, precision, elements.monitor)
        self.kriged = self.factor.solve(interpolation.T @ (columns / noise[:, None]))
        """P⁻¹ A′ W columns, as node × column."""
        self._residuals = columns - interpolation @ self.kriged

    @property
    def gram(self) -> Gram:
        """The likelihood's terms. The matrix is a sum of two squares, which rounding cannot make negative."""
        of_noise = self._residuals.T / self.noise @ self._residuals
        of_field = self.prior.quadratic_form(self.kriged)
        log_det = self.factor.log_pivots.sum() - self.prior.log_det + np.log(self.noise).sum()
        return Gram(log_det, of_noise + of_field, len(self.noise))

    @cached_property
    def _covariances(self) -> Array:
        """The second-order values of P⁻¹."""
        return self.factor.inverse(self.prior.on.elements.monitor)

    def joint(self, regression: CoefficientPosterior) -> JointPosterior:
        """The posterior of the field at the nodes together with the coefficients."""
        pattern = self.prior.on.elements.second_order
        return JointPosterior.of(regression, self.kriged, (pattern.rows, pattern.columns), self._covariances)

    def left_out(self, regression: CoefficientPosterior) -> Moments:
        """The leave-one-out prediction of each observation, from V⁻¹ = W − W A P⁻¹ A′ W."""
        variances = self.prior.on.interpolated_variances(self._covariances, self.prior.on.located)
        diagonal = np.maximum(1 - variances / self.noise, 1e-12) / self.noise
        return regression.left_out(self.columns[:, 0], self._residuals / self.noise[:, None], diagonal)
