"""Mixtures of Student t distributions, which are fitted to a posterior and then proposed from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

_DEGREES_OF_FREEDOM = 7
"""Few enough that the tails are heavier than those of a nearly normal posterior."""
_ADDED_WEIGHT = 0.02
"""Added to the weight of each component in a fit, so that none dies out."""


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """A mixture of multivariate Student t distributions over the scores."""

    shares: Array
    """The weight of each component. They sum to one."""
    means: Array
    """Component × score."""
    roots: Array
    """A lower triangular square root of each component's scale matrix, as component × score × score."""

    @classmethod
    def around(cls, centre: Array, axes: Array) -> StudentMixture:
        """A single t distribution at the ``centre``, with the scale matrix ``axes`` ``axes``′."""
        return cls(np.ones(1), centre[None], np.linalg.cholesky(axes @ axes.T)[None])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Make independent draws, one to a row."""
        components = rng.choice(len(self.shares), count, p=self.shares)
        steps = rng.standard_normal((count, self.means.shape[1]))
        steps /= np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM)
        return self.means[components] + np.einsum("nij,nj->ni", self.roots[components], steps)

    def log_density(self, points: Array) -> Array:
        """The log density at each row, up to a constant that all mixtures of one dimension share."""
        return np.logaddexp.reduce(self._log_terms(points), axis=0)

    def _log_terms(self, points: Array) -> Array:
        """The log of each component's weight times its density, as component × point."""
        whitened = np.linalg.inv(self.roots) @ (points[None] - self.means[:, None]).transpose(0, 2, 1)
        log_determinants = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        log_peaks = np.log(self.shares) - log_determinants
        power = (_DEGREES_OF_FREEDOM + points.shape[1]) / 2
        return log_peaks[:, None] - power * np.log1p((whitened**2).sum(axis=1) / _DEGREES_OF_FREEDOM)

    def widened(self, factor: float) -> StudentMixture:
        """The mixture with each component stretched by this factor about its own mean."""
        return StudentMixture(self.shares, self.means, factor * self.roots)

    def covariance(self) -> Array:
        """The covariance that the mixture would have if its components were normal."""
        offsets = self.means - self.shares @ self.means
        within = np.einsum("k,kij,klj->il", self.shares, self.roots, self.roots)
        between = (offsets.T * self.shares) @ offsets
        return within + between

    def refit(
        self,
        points: Array,
        weights: Array,
        rng: np.random.Generator,
        *,
        most_components: int = 5,
        steps: int = 6,
    ) -> StudentMixture:
        """Fit a new mixture to rows of ``points``, whose ``weights`` sum to one, by ``steps`` of weighted EM.

        It gets as many components as the effective sample size can support. They start at randomly chosen
        points. Each covariance is shrunk towards that of the present mixture, which counts as d + 2 draws in
        d dimensions.
        """
        effective_size = 1 / np.sum(weights**2)
        dimension = points.shape[1]
        draws_per_component = dimension * (dimension + 12) / 2
        count = int(np.clip(effective_size / draws_per_component, 1, most_components))
        prior_covariance = self.covariance()
        prior_weight = (dimension + 2) / effective_size

        means = points[rng.choice(len(points), count, replace=False, p=weights)]
        roots = np.tile(np.linalg.cholesky(prior_covariance), (count, 1, 1))
        mixture = StudentMixture(np.full(count, 1 / count), means, roots)
        if count == 1:
            steps = 1
        for _ in range(steps):
            mixture = mixture._em_step(points, weights, prior_covariance, prior_weight)
        return mixture

    def _em_step(
        self, points: Array, weights: Array, prior_covariance: Array, prior_weight: float
    ) -> StudentMixture:
        """Share each point's weight among the components, and give each the moments of its share."""
        log_terms = self._log_terms(points)
        responsibilities = np.exp(log_terms - np.logaddexp.reduce(log_terms, axis=0)) * weights + 1e-300
        masses = responsibilities.sum(axis=1)
        means = responsibilities @ points / masses[:, None]
        offsets = points[None] - means[:, None]
        scatter = (offsets * responsibilities[..., None]).transpose(0, 2, 1) @ offsets
        covariances = (scatter + prior_weight * prior_covariance) / (masses + prior_weight)[:, None, None]
        shares = masses + _ADDED_WEIGHT
        return StudentMixture(shares / shares.sum(), means, np.linalg.cholesky(covariances))
