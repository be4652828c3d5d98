"""The covariance of a complete stack: each place's own parts, plus the cycle and the walk that all share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, slices
from ...graphs.bases import Basis
from ...linalg.triangular import cholesky, invert_lower
from .own import SERIES, OwnCovariance


@dataclass(frozen=True, eq=False)
class StackCovariance:
    """V = own + Z Z′, where Z has the shared ``loadings`` over time at every place.

    ``ones`` is a constant map in the ``basis``. On a lattice that is a single frequency, so sharing costs
    little. Each shared wave has its ``cycle_sd`` over its harmonic number, which is wide enough to act as a
    flat prior.
    """

    own: OwnCovariance
    basis: Basis
    ones: Array
    cycle_sd: float = 0.0
    walk_sd: float = 0.0

    def loadings_at(self, times: Array) -> Array:
        steps = self.own.steps
        waves = self.cycle_sd * steps.wave_sizes(1) * steps.lines_at(times)[:, 2:]
        return np.hstack([waves, self.walk_sd * steps.path(times)])

    @cached_property
    def loadings(self) -> Array:
        return self.loadings_at(self.own.steps.times)

    def _output_loadings(self, later: Array) -> Array:
        return np.vstack([self.loadings, self.loadings_at(later), np.zeros((2, self.loadings.shape[1]))])

    @cached_property
    def support(self) -> Array:
        """The frequencies of a constant map."""
        return np.flatnonzero(np.abs(self.ones) > 1e-9 * np.abs(self.ones).max())

    @cached_property
    def _shared(self) -> tuple[Array, Array, float]:
        """With R R′ = (I + Z′ own⁻¹ Z)⁻¹: own⁻¹ Z R on the support, R, and the log det that sharing adds."""
        ones, width = self.ones[self.support], self.loadings.shape[1]
        if not width:
            return np.zeros((len(self.loadings), 0, len(ones))), np.zeros((0, 0)), 0.0
        solved = self.own.only(self.support).solve(self.loadings[..., None] * ones)
        factor = cholesky(np.eye(width) + self.loadings.T @ (solved @ ones))
        root = invert_lower(factor).T
        return root.T @ solved, root, 2 * np.log(factor.diagonal()).sum()

    @property
    def shared_weights(self) -> Array:
        """W, as time × direction × frequency of the support, for which V⁻¹ = own⁻¹ − W W′."""
        return self._shared[0]

    @property
    def log_det(self) -> float:
        return self.own.log_det + self._shared[2]

    def solve(self, rotated: Array) -> Array:
        solved, shared = self.own.solve(rotated), self.shared_weights
        if shared.size:
            amounts = np.tensordot(rotated[..., self.support], shared, ((0, 2), (0, 2)))
            solved[..., self.support] -= amounts @ shared
        return solved

    def inverse(self, sites: Array) -> Array:
        return self.basis.inverse(self.solve(self.basis.forward(sites)))

    def inverse_diagonal(self, time: int) -> Array:
        """At each place."""
        own = self.basis.diagonal(self.own.inverse_columns(np.array([time]))[time, 0])
        return own - ((self.shared_weights[time] @ self._modes(self.basis)) ** 2).sum(axis=0)

    def _modes(self, basis: Basis) -> Array:
        """The support's frequencies, as frequency × place."""
        return basis.inverse(1.0 * (self.support[:, None] == np.arange(len(self.ones))))

    def shared_steps(self, weights: Array) -> Array:
        """Z′ × weights, as loading × column."""
        return self.loadings.T @ (weights[..., self.support] @ self.ones[self.support])

    def shared_part(self, weights: Array, later: Array) -> Array:
        """Of ``explained``: output × column, at every place alike."""
        return self._output_loadings(later) @ self.shared_steps(weights)

    def explained(self, weights: Array, later: Array, view: tuple[Basis, Array] | None = None) -> Array:
        """Cov(outputs, data) × weights, as output × column × place, with forecasts for the ``later`` times.

        A ``view`` has the loadings of other places on the frequencies, and the variances that those carry.
        """
        basis, variances = view or (self.basis, self.own.variances)
        found = basis.inverse(self.own.explained(weights, variances, later))
        if self.loadings.size:
            found += self.shared_part(weights, later)[..., None]
        return found

    def waves(self, weights: Array, view: tuple[Basis, Array] | None = None) -> Array:
        """The amount of each wave at each place, from one column of weights."""
        basis, variances = view or (self.basis, self.own.variances)
        sds = self.cycle_sd * self.own.steps.wave_sizes(1)
        if not len(sds):
            return basis.inverse(variances[:1])[:0]
        own = basis.inverse(self.own.amounts(weights, variances)[2:, 0])
        return own + sds[:, None] * self.shared_steps(weights)[: len(sds)]

    def shared_doubt(self, later: Array, view: tuple[Basis, Array] | None = None) -> Array | float:
        """The variance that the shared parts add to each output, given a complete stack."""
        basis, variances = view or (self.basis, self.own.variances)
        if not self.loadings.size:
            return 0.0
        followed = self.own.only(self.support).explained(
            self.shared_weights, variances[:, self.support], later
        )
        # What the own parts would not follow of each shared direction: output × direction × mode.
        missed = np.concatenate(
            [-followed, (self._output_loadings(later) @ self._shared[1])[..., None]], axis=2
        )
        modes = self._modes(basis)
        modes = np.vstack([modes, np.ones(modes.shape[1])])
        if missed.shape[1] > missed.shape[2]:
            missed = np.array([np.linalg.qr(one, "r") for one in missed])
        doubt = np.empty((len(missed), modes.shape[1]))
        for run in slices(len(missed), 2**22 // (missed.shape[1] * modes.shape[1])):
            doubt[run] = ((missed[run] @ modes) ** 2).sum(axis=1)
        doubt[len(self.loadings) : -2] += self.walk_sd**2 * self.own.steps.path_to_come(later)[:, None]
        return doubt

    def times(self, sites: Array) -> Array:
        return self.explained(self.basis.forward(sites), np.zeros(0))[SERIES] + self.own.noise * sites

    def among(self, times: Array, sites: Array) -> Array:
        """V at some entries, as a dense matrix."""
        own, (places, copies) = self.own, np.unique(sites, return_inverse=True)
        rows, lines = self.basis.rows(places), own.steps.lines
        waves = lines[:, 2:] * own.wave_sizes
        patterns = [np.outer(x, x) for x in lines.T[:2]]
        patterns += [own.steps.correlation(own.autocorrelation, own.steps.times), waves @ waves.T]
        matrix = self.loadings[times] @ self.loadings[times].T + own.noise * np.eye(len(times))
        for pattern, variances in zip(patterns, own.variances):
            if variances.any():
                matrix += pattern[times][:, times] * (rows * variances @ rows.T)[copies][:, copies]
        return matrix

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        sites = self.basis.inverse(self.own.draw(rng, count))
        sites += np.sqrt(self.own.noise) * rng.standard_normal(sites.shape)
        return sites + (self.loadings @ rng.standard_normal((self.loadings.shape[1], count)))[..., None]
