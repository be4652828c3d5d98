"""The eigenvalues of a graph's Laplacian, with the weight and the connected component of each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array
from .bases import GraphBasis


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Eigenvalues, how many frequencies each stands for, and the connected component of each."""

    eigenvalues: Array
    counts: Array
    labels: Array | None = None
    gains: Array | float = 1.0

    @classmethod
    def from_basis(cls, basis: GraphBasis, *, geometric: bool = False) -> Frequencies:
        """``geometric`` scales an intrinsic CAR to a geometric mean variance of one (Riebler et al. 2016)."""
        gains: Array | float = 1.0
        if geometric:
            null = basis.eigenvalues == 0
            variances = basis.diagonal(np.where(null, 0, 1 / (basis.eigenvalues + null)))
            gains = geometric_gains(variances, basis.labels)[basis.labels]
        return cls(basis.eigenvalues, np.ones(len(basis.labels)), basis.labels, gains)

    @cached_property
    def null(self) -> Array:
        return self.eigenvalues == 0

    @cached_property
    def shares(self) -> Array:
        """The w for which Σ w v is the mean variance of a site, leaving out the components' levels."""
        return self.counts * ~self.null / self.counts.sum()

    @cached_property
    def sizes(self) -> Array:
        """The number of sites in each frequency's component."""
        if self.labels is None:
            return np.full(len(self.counts), self.counts.sum())
        return np.bincount(self.labels, self.counts).round()[self.labels]

    @cached_property
    def binned(self) -> Frequencies:
        """A few eigenvalues, 60 to each factor of e, that normalise a spectrum as well as all of them do."""
        bins = np.unique(np.round(60 * np.log(self.eigenvalues + 1e-300)), return_inverse=True)[1]
        counts = np.bincount(bins, self.counts)
        return Frequencies(
            np.bincount(bins, self.counts * self.eigenvalues)[counts > 0] / counts[counts > 0],
            counts[counts > 0],
        )

    def component_means(self, variances: Array) -> Array:
        if self.labels is None or not self.labels.any():
            return (variances @ self.shares)[..., None]
        rows = variances.reshape(-1, len(self.counts))
        return (self._averager @ rows.T).T[:, self.labels].reshape(variances.shape)

    @cached_property
    def _averager(self) -> sparse.csr_matrix:
        return sparse.csr_matrix(
            (self.counts * ~self.null / self.sizes, (self.labels, np.arange(len(self.counts))))
        )


def geometric_gains(variances: Array, components: Array) -> Array:
    """For each component, the arithmetic over the geometric mean of its sites' variances."""
    sizes = np.bincount(components)
    variances = np.where(sizes[components] == 1, 1, variances)
    return (
        np.bincount(components, variances)
        / sizes
        / np.exp(np.bincount(components, np.log(variances)) / sizes)
    )
