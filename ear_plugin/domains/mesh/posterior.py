"""The posterior of an SPDE field at one set of parameter values.

The data are A u plus noise of precision W, where A interpolates within triangles and u has the precision
Q = τ² (K C⁻¹ K + δ K). The posterior precision is P = Q + A′ W A, and log det V = log det P − log det Q − log
det W.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...covariances.separation import lags
from ...covariances.spde import Spde
from ...linalg.joint import JointPosterior
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior, Gram
from ...linalg.sparse_cholesky import SparseFactor
from ...progress import Monitor
from .confinement import Confinement
from .elements import Elements
from .triangulation import LAST, NEXT, Mesh, MeshLocation

_LEAST_NOISE = 1e-4
"""Of the semivariance across a triangle. With less, rounding spoils the predictions of values left out."""


class Discretisation:
    """A mesh with its elements, and the observations' places in it."""

    def __init__(self, mesh: Mesh, cells: Array, monitor: Monitor) -> None:
        self.mesh, self.located, self._monitor = mesh, mesh.locate(cells), monitor
        self.interpolation = mesh.interpolation(self.located)

    @cached_property
    def elements(self) -> Elements:
        return Elements(self.mesh, self._monitor)

    @cached_property
    def confinement(self) -> Confinement | None:
        return Confinement(self.elements) if self.mesh.barriers.is_given else None


@dataclass(frozen=True, eq=False)
class MeshPrior:
    """``operator`` has the values of K."""

    on: Discretisation
    spde: Spde
    masses: Array
    operator: Array

    @classmethod
    def of(cls, on: Discretisation, spde: Spde) -> MeshPrior:
        masses, stiffness = on.elements.assemble(spde.shape)
        kappa2 = spde.kappa2 if on.confinement is None else on.confinement.kappa2(spde)
        return cls(on, spde, masses, on.elements.shifted(stiffness, kappa2 * masses))

    @property
    def precision(self) -> Array:
        return self.spde.tau2 * self.on.elements.squared(self.operator, self.masses, self.spde.gap)

    @property
    def log_det(self) -> float:
        """Q = τ² K C⁻¹ (K + δ C), so two first-order factors give it."""
        elements, gaps = self.on.elements, {0.0, self.spde.gap}
        factors = (
            SparseFactor(elements.first, elements.shifted(self.operator, gap * self.masses), elements.monitor)
            for gap in gaps
        )
        return float(
            2 * np.mean([one.log_pivots.sum() for one in factors])
            + np.log(self.spde.tau2 / self.masses).sum()
        )

    def quadratic(self, fields: Array) -> Array:
        """fields′ Q fields."""
        driven = self.on.elements.matrix(self.operator) @ fields
        return self.spde.tau2 * driven.T @ (driven / self.masses[:, None] + self.spde.gap * fields)

    @cached_property
    def _unresolved(self) -> Array:
        return self.spde.unresolved(self.masses)

    def detail(self, located: MeshLocation) -> Array:
        """The variance of the field about its interpolation, taken as independent from place to place.

        Without it, the SD would dip within each triangle. Off the mesh it is the field's whole variance.
        """
        mesh, spde, weights = self.on.mesh, self.spde, located.weights
        corners = mesh.triangles[located.triangles]
        found = np.where(
            located.triangles < 0, spde.variance, (weights**2 * self._unresolved[corners]).sum(axis=1)
        )
        rows = np.flatnonzero((weights.max(axis=1) < 1 - 1e-6) & (located.triangles >= 0))
        places, weights = mesh.nodes[corners[rows]], weights[rows]
        inward, along = (
            spde.semivariance(*lags(list(np.moveaxis(offsets, 2, 0))))
            for offsets in (places - located.cells[rows, None], places[:, NEXT] - places[:, LAST])
        )
        # The error of interpolation; but no more than the variance that averaging the corners loses.
        lost = 2 * (weights[:, NEXT] * weights[:, LAST] * along).sum(axis=1)
        found[rows] += np.clip(2 * (weights * inward).sum(axis=1) - lost, 0, lost)
        return found

    def noise(self, errors: Array) -> Array:
        """The variance of each observation about A u."""
        floor = _LEAST_NOISE * self.spde.semivariance(np.array([self.on.mesh.side]), np.zeros(1))
        return np.hypot(self.spde.nugget, floor) + errors + self.detail(self.on.located)


class MeshPosterior:
    """Each of the ``columns`` is taken as the data in turn.

    An observation with infinite ``noise`` is hidden.
    """

    def __init__(self, prior: MeshPrior, columns: Array, noise: Array) -> None:
        on, self.prior, self.columns, self.noise = prior.on, prior, columns, noise
        elements, weights = on.elements, on.located.weights
        values, products = prior.precision, weights[:, :, None] * weights[:, None] / noise[:, None, None]
        # Each pair of corners is met twice, and stored once.
        shares = products * (1 + np.eye(3)) / 2
        values += np.bincount(elements.pairs[on.located.triangles].ravel(), shares.ravel(), len(values))
        self.factor = SparseFactor(elements.second, values, elements.monitor)
        self.kriged = self.factor.solve(on.interpolation.T @ (columns / noise[:, None]))
        self._misses = columns - on.interpolation @ self.kriged

    @property
    def gram(self) -> Gram:
        """As a sum of two squares, which rounding cannot make negative."""
        matrix = self._misses.T / self.noise @ self._misses + self.prior.quadratic(self.kriged)
        log_det = self.factor.log_pivots.sum() - self.prior.log_det + np.log(self.noise).sum()
        return Gram(log_det, matrix, len(self.noise))

    @cached_property
    def _covariances(self) -> Array:
        return self.factor.inverse(self.prior.on.elements.monitor)

    def joint(self, regression: CoefficientPosterior) -> JointPosterior:
        second = self.prior.on.elements.second
        return JointPosterior.of(regression, self.kriged, (second.rows, second.columns), self._covariances)

    def left_out(self, regression: CoefficientPosterior) -> Moments:
        on = self.prior.on
        variances = interpolated_variances(on.elements, self._covariances, on.located)
        diagonal = np.maximum(1 - variances / self.noise, 1e-12) / self.noise
        return regression.left_out(self.columns[:, 0], self._misses / self.noise[:, None], diagonal)


def interpolated_variances(elements: Elements, covariances: Array, located: MeshLocation) -> Array:
    within = covariances[elements.pairs[located.triangles]]
    return np.einsum("ij,ijk,ik->i", located.weights, within, located.weights)
