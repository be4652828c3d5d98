"""The quick sampler for informative data with an independent effect.

Given eta the data are complete and Gaussian, so the parameters move in the eigenbasis with the smooth field
integrated out. Given that field, the entries of eta are independent and all move at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from .model import Chains, LatentModel

_MOVES = 4
"""Of the random walk, at each step. Beside a reflection that is mostly accepted, one is enough."""
_REFLECTION, _SHIFT_REFLECTION = -0.65, -0.7
"""The correlation of a parameter, and of a coefficient, with its last value, given eta (Adler 1981).

Eta lags behind them, so overshooting cancels much of the chain's autocorrelation.
"""
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class _Normal:
    """The parameters given eta, by one step of Fisher scoring from a fixed point.

    ``root`` root′ is the covariance.
    """

    offset: Array
    slopes: Array
    root: Array

    @classmethod
    def about(cls, scores: Array, total: Array, nudged: Array) -> _Normal:
        """``total`` has the frequencies' variances there, and ``nudged`` those a nudge along each axis."""
        jacobian = np.log(nudged / total.astype(float)) / _NUDGE
        covariance = np.linalg.inv(jacobian @ jacobian.T / 2 + np.eye(len(scores)))
        offset = scores - covariance @ (jacobian.sum(axis=1) / 2 + scores)
        return cls(offset, (covariance @ jacobian / (2 * total)).T, np.linalg.cholesky(covariance))

    def reflect(self, scores: Array, squares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Offers on the far side of the mean, and the rise in deviance that this normal expects of them."""
        mean = self.offset + squares @ self.slopes
        white = np.linalg.solve(self.root, (scores - mean).T).T
        moved = _overrelaxed(white, _REFLECTION, rng)
        return mean + moved @ self.root.T, (moved**2 - white**2).sum(axis=1)


def _overrelaxed(white: Array, correlation: float, rng: np.random.Generator) -> Array:
    return correlation * white + np.sqrt(1 - correlation**2) * rng.standard_normal(white.shape)


class Centred:
    def __init__(self, model: LatentModel, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        # Single precision doubles the speed. Its error in a log density is about 1e-6 times the count.
        self._type = np.float32 if model.counts.y.max() < 2000 and model.counts.n.max() < 1e7 else np.float64
        self._counts = replace(
            model.counts, y=model.counts.y.astype(self._type), n=model.counts.n.astype(self._type)
        )
        self._rotated, self._matrix, self._baseline = (
            x.astype(self._type) for x in (model.rotated, model.matrix.T, model.baseline[model.seen])
        )
        self._walk = 0.1 * np.eye(len(model.space.free))
        self._moves: list[Array] = []
        self._normal: _Normal | None = None
        self._reflected = 0.0
        """The share of reflections that the warm-up accepted lately."""
        self._last: tuple[Array, Array, Array] | None = None

    def _variances(self, scores: Array) -> tuple[Array, Array]:
        """Of each frequency in all, and of the independent effect."""
        values = self.model.space.values(scores)
        noise = (self.model.noise(values) + np.zeros((len(scores), 1))).astype(self._type)
        return self.model.field(values).astype(self._type) + noise, noise

    def _move_parameters(self, chains: Chains, squares: Array, tuning: bool) -> tuple[Array, Array]:
        rng, scores = self.rng, chains.scores
        total, noise = self._last[1:] if self._last and self._last[0] is scores else self._variances(scores)

        def deviance(at: Array, variances: Array) -> Array:
            return (np.log(variances) + squares / variances).sum(axis=1) + (at**2).sum(axis=1)

        now = deviance(scores, total)
        walks = 0 if not len(self._walk) else 1 if self._reflected > 0.6 else _MOVES
        for normal in [None] * walks + [self._normal] * (self._normal is not None):
            if normal is None:
                offers, expected = scores + rng.standard_normal(scores.shape) @ self._walk.T, np.zeros(1)
            else:
                offers, expected = normal.reflect(scores, squares, rng)
            new_total, new_noise = self._variances(offers)
            offered = deviance(offers, new_total)
            taken = offered < now + expected + 2 * rng.standard_exponential(len(offers))
            for kept, new in ((scores, offers), (total, new_total), (noise, new_noise), (now, offered)):
                np.copyto(new.T, kept.T, where=~taken)
            scores, total, noise, now = offers, new_total, new_noise, offered
            if tuning and normal is None:
                self._walk *= np.exp(0.15 * (taken.mean() - 0.33))
            elif tuning:
                self._reflected += 0.1 * (taken.mean() - self._reflected)
        chains.scores, self._last = scores, (scores, total, noise)
        return total, noise

    def step(self, chains: Chains, *, tuning: bool = False) -> None:
        model, rng, eta = self.model, self.rng, chains.eta.astype(self._type, copy=False)
        rotated = model.forward(eta)
        total, noise = self._move_parameters(
            chains, (rotated - np.dot(chains.shifts.astype(self._type), self._rotated)) ** 2, tuning
        )
        if tuning:
            self._learn_shape(chains.scores)
        weighted = (self._rotated / total[:, None]).astype(float)
        root = np.linalg.cholesky(weighted @ model.rotated.T + model.design.precision)
        mean, upper = np.linalg.solve(root, weighted @ rotated[..., None]), root.transpose(0, 2, 1)
        white = mean + _overrelaxed(upper @ chains.shifts[..., None] - mean, _SHIFT_REFLECTION, rng)
        chains.shifts = np.linalg.solve(upper, white)[..., 0]
        shifts, gain = chains.shifts.astype(self._type), 1 - noise / total
        smooth = gain * (rotated - np.dot(shifts, self._rotated)) + np.sqrt(
            gain * noise
        ) * rng.standard_normal(rotated.shape, self._type)
        chains.eta = self._move_sites(eta, model.inverse(smooth) + np.dot(shifts, self._matrix), noise)

    def _learn_shape(self, scores: Array) -> None:
        self._moves.append(scores)
        if len(self._moves) in (40, 80) and len(self._walk):
            steps = np.diff(self._moves[-30:], axis=0).reshape(-1, len(self._walk))
            self._walk = np.linalg.cholesky(steps.T @ steps / len(steps) + 0.1 * self._walk @ self._walk.T)
            centre = np.mean(self._moves[-20:], axis=(0, 1))
            totals = self._variances(centre + _NUDGE * np.eye(len(centre) + 1, len(centre), -1))[0]
            self._normal = _Normal.about(centre, totals[0], totals[1:])

    def _move_sites(self, eta: Array, means: Array, noise: Array) -> Array:
        """Independence Metropolis from a logistic curve on each peak, whose tails are heavy enough."""
        rng, seen, counts = self.rng, self.model.seen, self._counts
        moved = means
        if not isinstance(seen, slice):
            moved = means + np.sqrt(noise) * rng.standard_normal(eta.shape, self._type)
        prior, now = means[:, seen] + self._baseline, eta[:, seen] + self._baseline
        centre, spread = counts.peak(prior, noise, 1.0, 2)
        spread *= 0.58
        uniform, threshold = rng.random((2, *now.shape), self._type)
        offers = centre + spread * np.log((uniform + 1e-8) / (1 - uniform))
        tail = np.exp(-np.abs(now - centre) / spread)
        gain = counts.log_density(offers, 1.0) - counts.log_density(now, 1.0)
        gain += (now - offers) * (now + offers - 2 * prior) / (2 * noise)
        taken = np.exp(gain) * tail > threshold * (1 + tail) ** 2 * uniform * (1 - uniform)
        moved[:, seen] = np.where(taken, offers, now) - self._baseline
        return moved
