"""Hamiltonian Monte Carlo on the field and the parameters together, for weak data or no independent effect.

The field is measured from where a Gaussian stand-in for the likelihood would put it, in units of the SD
that the stand-in would leave. That is centred where the data are strong and non-centred where they are
weak, frequency by frequency, so the parameters move freely. The stand-in only sets the coordinates.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array, Values
from .model import Chains, LatentModel

_NUDGE = 1e-5


class Hamiltonian:
    """A position is a row of scores, then coefficients over their scales, then the standardised field."""

    def __init__(self, model: LatentModel, chains: Chains, rng: np.random.Generator) -> None:
        self.model, self.rng, self.size = model, rng, 0.15
        self._free, self._few = chains.scores.shape[1], chains.scores.shape[1] + chains.shifts.shape[1]
        self._nudges = _NUDGE * np.vstack([np.zeros(self._free), np.eye(self._free)])[:, None]
        self._seen: list[tuple[Array, Array, Array]] = []
        self._record(chains)
        self.retune()

    def _record(self, chains: Chains) -> None:
        model = self.model
        slope, curvature = np.zeros((2, *chains.eta.shape))
        k = model.counts.hyperparameter(model.space.values(chains.scores))
        slope[:, model.seen], curvature[:, model.seen] = model.counts.derivatives(
            (chains.eta + model.baseline)[:, model.seen], k
        )
        slopes = np.array([slope, curvature]).mean(axis=1)
        self._seen.append((self._few_of(chains), slopes, chains.eta.mean(axis=0)))

    def _scales(self, scores: Array) -> Array:
        return self.model.design.scales(self.model.space.values(scores))

    def _few_of(self, chains: Chains) -> Array:
        return np.hstack([chains.scores, chains.shifts / self._scales(chains.scores)])

    def retune(self) -> None:
        """Fit the stand-in and the masses to the draws since the last call."""
        model = self.model
        few, slopes, etas = (np.array(part[len(part) // 4 :]) for part in zip(*self._seen))
        slope, curvature = slopes.mean(axis=0)
        self._weight = float(np.mean(curvature * model.scale**2))
        self._pull = model.forward(
            (slope * model.scale + self._weight * etas.mean(axis=0) / model.scale)[None]
        )[0]
        few = few.reshape(-1, self._few)
        if len(self._seen) == 1:
            scaled = model.matrix * self._scales(few[:, : self._free].mean(axis=0))
            information = (scaled.T * curvature) @ scaled + model.design.precision
            score_sds = np.full(self._free, min(0.3, 3 / np.sqrt(len(slope))))
            self._root = np.diag(np.append(score_sds, information.diagonal() ** -0.5))
        else:
            spread = np.atleast_2d(np.cov(few.T))
            blend = self._few / (self._few + len(few) / 8)
            self._root = np.linalg.cholesky(
                (1 - blend) * spread + blend * np.diag(spread.diagonal()) + 0.05 * self._root @ self._root.T
            )
        self._seen = []
        self._last: list[Array] = []

    def _frame(self, scores: Array, shifts: Array) -> tuple[Values, Array, Array, Array]:
        """Values and prior SDs, at the scores and each nudge of them; the stand-in's shrinkage and pull."""
        values = self.model.space.values(scores + self._nudges)
        sds = np.sqrt(
            np.broadcast_to(self.model.variances(values), (self._free + 1, len(scores), len(self._pull)))
        )
        shrink = 1 / (1 + self._weight * sds[0] ** 2)
        return values, sds, shrink, self._pull - self._weight * shifts @ self.model.rotated

    def _evaluate(self, position: Array) -> tuple[Array, Array, Array]:
        """The log density, its gradient, and eta."""
        model, weight = self.model, self._weight
        scores, unscaled = position[:, : self._free], position[:, self._free : self._few]
        white, is_scaled = position[:, self._few :], model.design.has_random_effects
        scales = self._scales(scores + self._nudges) if is_scaled else np.ones(1)
        scales = np.broadcast_to(scales, (self._free + 1, *unscaled.shape))
        shifts = unscaled * scales[0]
        values, sds, shrink, pull = self._frame(scores, shifts)
        sd, root = sds[0], np.sqrt(shrink)
        unit = sd * shrink * pull + root * white
        eta = shifts @ model.matrix.T + model.scale * model.inverse(sd * unit)
        k, seen = model.counts.hyperparameter(values), (eta + model.baseline)[:, model.seen]
        varies = k.ndim > 1
        likelihoods = model.counts.log_density(seen, k).sum(axis=-1)
        slope = np.zeros(eta.shape)
        slope[:, model.seen] = model.counts.derivatives(seen, k[0] if varies else k)[0]
        rotated, prior = model.forward(slope * model.scale), unscaled @ model.design.precision
        density = (likelihoods[0] if varies else likelihoods) + (
            (np.log(shrink) - unit**2).sum(axis=1) - (scores**2).sum(axis=1) - (prior * unscaled).sum(axis=1)
        ) / 2
        by_unit, log_shrink_slope = sd * rotated - unit, weight * sd * shrink
        unit_slope = pull * shrink * (1 - 2 * sd * log_shrink_slope) - white * root * log_shrink_slope
        by_sd = rotated * unit + by_unit * unit_slope - log_shrink_slope
        by_scores = np.einsum("dcn,cn->cd", sds[1:] - sd, by_sd) / _NUDGE - scores
        if varies:
            by_scores += (likelihoods[1:] - likelihoods[0]).T / _NUDGE
        by_shifts = slope @ model.matrix - (by_unit * log_shrink_slope) @ model.rotated.T
        if is_scaled:
            by_scores += np.einsum("dcp,cp->cd", scales[1:] - scales[0], by_shifts * unscaled) / _NUDGE
        by_few = np.hstack([by_scores, by_shifts * scales[0] - prior])
        return density, np.hstack([by_few @ self._root, by_unit * root]), eta

    def _locate(self, chains: Chains) -> list[Array]:
        """The position of the chains, with what ``_evaluate`` gives there."""
        model = self.model
        _, sds, shrink, pull = self._frame(chains.scores, chains.shifts)
        field = model.forward(chains.eta / model.scale) - chains.shifts @ model.rotated
        white = (field / np.maximum(sds[0], 1e-100) - sds[0] * shrink * pull) / np.sqrt(shrink)
        # A frequency with no variance has no effect, so its coordinate is simply drawn afresh.
        position = np.hstack(
            [self._few_of(chains), np.where(sds[0] > 0, white, self.rng.standard_normal(field.shape))]
        )
        return [position, *self._evaluate(position)]

    def step(self, chains: Chains, *, tuning: bool = False) -> None:
        rng, few = self.rng, self._few
        start = self._last if self._last and self._last[-1] is chains.eta else self._locate(chains)
        position, density, gradient, eta = start[0].copy(), *start[1:]
        momentum = rng.standard_normal(position.shape)
        energy = (momentum**2).sum(axis=1) / 2 - density
        size = self.size * rng.uniform(0.6, 1.2, (len(position), 1))
        for _ in range(min(int(rng.uniform(1.1, 2.4) / self.size) + 1, 48)):
            momentum += size / 2 * gradient
            position[:, :few] += size * momentum[:, :few] @ self._root.T
            position[:, few:] += size * momentum[:, few:]
            density, gradient, eta = self._evaluate(position)
            momentum += size / 2 * gradient
        chance = np.nan_to_num(np.exp(np.minimum(energy - (momentum**2).sum(axis=1) / 2 + density, 0)))
        taken = rng.random(len(chance)) < chance
        self._last = [
            np.where(taken, new.T, old.T).T for new, old in zip((position, density, gradient, eta), start)
        ]
        chains.scores, chains.shifts = np.split(self._last[0][:, :few], [self._free], axis=1)
        if self.model.design.has_random_effects:
            chains.shifts = chains.shifts * self._scales(chains.scores)
        chains.eta = self._last[-1]
        if tuning:
            self.size = min(self.size * np.exp((chance.mean() - 0.82) / np.sqrt(2 + len(self._seen))), 0.7)
            self._record(chains)
