"""Mixtures of Student t distributions that are fitted to a posterior and proposed from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

_FREEDOM = 7


@dataclass(frozen=True, eq=False)
class Proposal:
    shares: Array
    means: Array
    roots: Array

    @classmethod
    def around(cls, centre: Array, axes: Array) -> Proposal:
        return cls(np.ones(1), centre[None], np.linalg.cholesky(axes @ axes.T)[None])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        parts = rng.choice(len(self.shares), count, p=self.shares)
        steps = rng.standard_normal((count, self.means.shape[1]))
        steps /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.means[parts] + np.einsum("nij,nj->ni", self.roots[parts], steps)

    def log_density(self, points: Array) -> Array:
        """Up to a constant that all proposals of one dimension share."""
        return np.logaddexp.reduce(self._by_part(points), axis=0)

    def _by_part(self, points: Array) -> Array:
        white = np.linalg.inv(self.roots) @ (points[None] - self.means[:, None]).transpose(0, 2, 1)
        log_scale = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        power = (_FREEDOM + points.shape[1]) / 2
        return log_scale[:, None] - power * np.log1p((white**2).sum(axis=1) / _FREEDOM)

    def widened(self, factor: float) -> Proposal:
        return Proposal(self.shares, self.means, factor * self.roots)

    def covariance(self) -> Array:
        offsets = self.means - self.shares @ self.means
        within = np.einsum("k,kij,klj->il", self.shares, self.roots, self.roots)
        return within + (offsets.T * self.shares) @ offsets

    def refit(
        self, points: Array, weights: Array, rng: np.random.Generator, *, most_parts: int = 5, steps: int = 6
    ) -> Proposal:
        """Weighted EM, shrunk towards the present shape, with as many parts as the sample can support."""
        size, dimension = 1 / np.sum(weights**2), points.shape[1]
        parts = int(np.clip(size / (dimension * (dimension + 12) / 2), 1, most_parts))
        shape, strength = self.covariance(), (dimension + 2) / size
        means = points[rng.choice(len(points), parts, replace=False, p=weights)]
        fitted = Proposal(np.full(parts, 1 / parts), means, np.tile(np.linalg.cholesky(shape), (parts, 1, 1)))
        for _ in range(1 if parts == 1 else steps):
            log_parts = fitted._by_part(points)
            belonging = np.exp(log_parts - np.logaddexp.reduce(log_parts, axis=0)) * weights + 1e-300
            mass = belonging.sum(axis=1)
            means = belonging @ points / mass[:, None]
            offsets = points[None] - means[:, None]
            scatter = (offsets * belonging[..., None]).transpose(0, 2, 1) @ offsets
            covariances = (scatter + strength * shape) / (mass + strength)[:, None, None]
            fitted = Proposal((mass + 0.02) / (mass + 0.02).sum(), means, np.linalg.cholesky(covariances))
        return fitted
