"""The quick sampler for informative data with an independent effect.

Given eta the data are complete and Gaussian, so the parameters move in the eigenbasis with the smooth field
integrated out. Given that field, the entries of eta are independent and all move at once.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .model import Chains, LatentModel

_MOVES = 3


class Centred:
    def __init__(self, model: LatentModel, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        self._walk = 0.1 * np.eye(len(model.space.free))
        self._moves: list[Array] = []

    def _density(self, scores: Array, squares: Array) -> Array:
        variances = self.model.variances(self.model.space.values(scores))
        return -((np.log(variances) + squares / variances).sum(axis=-1) + (scores**2).sum(axis=1)) / 2

    def step(self, chains: Chains, *, tuning: bool = False) -> None:
        model, rng = self.model, self.rng
        waves = model.forward(chains.eta)
        squares = (waves - chains.shifts @ model.waves) ** 2
        density = self._density(chains.scores, squares)
        for _ in range(_MOVES if len(self._walk) else 0):
            offers = chains.scores + rng.standard_normal(chains.scores.shape) @ self._walk.T
            offered = self._density(offers, squares)
            taken = offered > density - rng.standard_exponential(len(offers))
            chains.scores, density = (
                np.where(taken[:, None], offers, chains.scores),
                np.where(taken, offered, density),
            )
            if tuning:
                self._walk *= np.exp(0.15 * (taken.mean() - 0.33))
        if tuning:
            self._learn_shape(chains.scores)

        values = model.space.values(chains.scores)
        field, noise = (
            np.broadcast_to(model.field(values), waves.shape),
            np.broadcast_to(model.noise(values), (len(waves), 1)),
        )
        weighted = model.waves / (field + noise)[:, None]
        root = np.linalg.cholesky(weighted @ model.waves.T + model.precision)
        white = np.linalg.solve(root, weighted @ waves[..., None]) + rng.standard_normal(
            (*chains.shifts.shape, 1)
        )
        chains.shifts = np.linalg.solve(root.transpose(0, 2, 1), white)[..., 0]
        gain = field / (field + noise)
        smooth = gain * (waves - chains.shifts @ model.waves) + np.sqrt(gain * noise) * rng.standard_normal(
            waves.shape
        )
        chains.eta = self._move_sites(
            chains.eta, model.inverse(smooth) + chains.shifts @ model.matrix.T, noise
        )

    def _learn_shape(self, scores: Array) -> None:
        self._moves.append(scores)
        if len(self._moves) in (40, 80) and len(self._walk):
            steps = np.diff(self._moves[-30:], axis=0).reshape(-1, len(self._walk))
            self._walk = np.linalg.cholesky(steps.T @ steps / len(steps) + 0.1 * self._walk @ self._walk.T)

    def _move_sites(self, eta: Array, means: Array, noise: Array) -> Array:
        """Independence Metropolis from a logistic curve on each peak; its tails are heavier than the target's."""
        model, rng, seen = self.model, self.rng, self.model.seen
        moved = means if isinstance(seen, slice) else means + np.sqrt(noise) * rng.standard_normal(eta.shape)
        prior, now = means[:, seen] + model.baseline[seen], eta[:, seen] + model.baseline[seen]
        centre, spread = model.counts.peak(prior, noise, None, 2)
        spread *= 0.58
        uniform = np.maximum(rng.random(now.shape), 1e-300)
        offers = centre + spread * np.log(uniform / (1 - uniform))
        tail = np.exp(-np.abs(now - centre) / spread)
        gain = model.counts.log_density(offers, None) - model.counts.log_density(now, None)
        gain += (now - offers) * (now + offers - 2 * prior) / (2 * noise)
        taken = np.exp(np.minimum(gain, 500)) * tail > rng.random(now.shape) * (1 + tail) ** 2 * uniform * (
            1 - uniform
        )
        moved[:, seen] = np.where(taken, offers, now) - model.baseline[seen]
        return moved
