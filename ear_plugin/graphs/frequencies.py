"""The eigenvalues of a graph's Laplacian, with the weight and the connected component of each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array
from .bases import GraphBasis

_BINS_PER_LOG_UNIT = 60
"""The eigenvalues in a bin then differ by under 2%."""


@dataclass(frozen=True, eq=False)
class Frequencies:
    """The eigenvalues ξ of a Laplacian, or a quadrature rule that replaces them in sums.

    An eigenvalue of zero belongs to the level (the mean) of one connected component.
    """

    eigenvalues: Array
    counts: Array
    """How many frequencies each eigenvalue stands for. It need not be a whole number."""
    labels: Array | None = None
    """The connected component of each, or None to treat the graph as one."""
    gains: Array | float = 1.0
    """A factor on the variance of each, which is 1 except in BYM2; see ``geometric_gains``."""

    @classmethod
    def from_basis(cls, basis: GraphBasis, *, geometric: bool = False) -> Frequencies:
        """Every eigenvalue of a basis.

        ``geometric`` scales an intrinsic CAR to a geometric mean variance of one (Riebler et al. 2016).
        """
        gains: Array | float = 1.0
        if geometric:
            # The intrinsic CAR has the variance 1 / ξ. Adding the mask only avoids a division by zero.
            is_level = basis.eigenvalues == 0
            site_variances = basis.diagonal(np.where(is_level, 0, 1 / (basis.eigenvalues + is_level)))
            gains = geometric_gains(site_variances, basis.labels)[basis.labels]
        return cls(basis.eigenvalues, np.ones(len(basis.labels)), basis.labels, gains)

    @cached_property
    def null(self) -> Array:
        """Whether each eigenvalue is zero, and so belongs to a component's level."""
        return self.eigenvalues == 0

    @cached_property
    def shares(self) -> Array:
        """The weights w for which Σ w v is the mean variance of a site, if the frequencies have variances v.

        The components' levels are left out.
        """
        return self._counts_without_levels() / self.counts.sum()

    @cached_property
    def sizes(self) -> Array:
        """The number of sites in each frequency's component."""
        if self.labels is None:
            return np.full(len(self.counts), self.counts.sum())
        return np.bincount(self.labels, self.counts).round()[self.labels]

    @cached_property
    def binned(self) -> Frequencies:
        """The mean eigenvalues of narrow bins, which normalise a spectrum as well as all of them do.

        They are in ascending order, and the components are pooled.
        """
        log_steps = np.round(_BINS_PER_LOG_UNIT * np.log(self.eigenvalues + 1e-300))
        bins = np.unique(log_steps, return_inverse=True)[1]
        counts = np.bincount(bins, self.counts)
        sums = np.bincount(bins, self.counts * self.eigenvalues)
        is_used = counts > 0
        return Frequencies(sums[is_used] / counts[is_used], counts[is_used])

    def component_means(self, variances: Array) -> Array:
        """The mean variance of a site in each frequency's component, leaving out the component's level.

        The frequencies run along the last axis of ``variances``. The result broadcasts against it.
        """
        if self.labels is None or not self.labels.any():
            return (variances @ self.shares)[..., None]
        rows = variances.reshape(-1, len(self.counts))
        by_component = (self._component_shares @ rows.T).T
        return by_component[:, self.labels].reshape(variances.shape)

    @cached_property
    def _component_shares(self) -> sparse.csr_matrix:
        """The ``shares`` within each component, as component × frequency."""
        shares = self._counts_without_levels() / self.sizes
        return sparse.csr_matrix((shares, (self.labels, np.arange(len(self.counts)))))

    def _counts_without_levels(self) -> Array:
        return np.where(self.null, 0, self.counts)


def geometric_gains(variances: Array, components: Array) -> Array:
    """For each component, the arithmetic over the geometric mean of its sites' variances; 1 for an island.

    A field that has been scaled to an arithmetic mean variance of one gets a geometric mean of one when its
    variance is multiplied by this.
    """
    sizes = np.bincount(components)
    variances = np.where(sizes[components] == 1, 1, variances)
    arithmetic_means = np.bincount(components, variances) / sizes
    geometric_means = np.exp(np.bincount(components, np.log(variances)) / sizes)
    return arithmetic_means / geometric_means
