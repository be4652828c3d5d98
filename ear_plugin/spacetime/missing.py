"""Missing entries and unequal errors, as departures from a complete stack with one noise variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, slices
from ..errors import InputError
from ..progress import QUIET, Monitor
from ..solvers.algebra import cholesky, invert_lower
from .covariance import StackCovariance


@dataclass(frozen=True, eq=False)
class Missing:
    """``errors`` is time × site: a known variance beyond the noise, infinite where the entry is missing.

    The least of them, ``shared``, joins the noise. An entry with more is *free*: its value in the complete
    stack is unknown, and tied to the data with the precision ``ties``.
    """

    errors: Array

    @cached_property
    def shared(self) -> float:
        return 0.9 * float(self.errors.min())

    @cached_property
    def free(self) -> Array:
        return (self.errors > 0)[:, None]

    @cached_property
    def count(self) -> int:
        return int(self.free.sum())

    @cached_property
    def ties(self) -> Array:
        return np.where(self.free, 1 / np.maximum(self.errors - self.shared, 1e-300)[:, None], 0)

    @property
    def work(self) -> int:
        """The size of the exact computation."""
        return self.count * self.errors.size

    def directions(self, covariance: StackCovariance, monitor: Monitor = QUIET) -> tuple[Array, float]:
        """Stacks whose products sum to the free entries' posterior covariance, and their log det term."""
        times, _, sites = np.nonzero(self.free)
        units = np.zeros((len(self.errors), self.count, self.errors.shape[1]))
        units[times, np.arange(self.count), sites] = 1
        runs = list(slices(self.count, 2**20 // self.errors.size))
        precision = np.hstack(
            [covariance.inverse(units[:, run])[times, :, sites] for run in monitor.each(runs)]
        )
        ties = self.ties[self.free]
        factor = cholesky(precision + np.diag(ties))
        units[times, :, sites] = invert_lower(factor).T
        return units, 2 * np.log(factor.diagonal()).sum() - np.log(ties[ties > 0]).sum()

    @staticmethod
    def complete_exactly(covariance: StackCovariance, columns: Array, directions: Array) -> Array:
        loads = np.tensordot(directions, covariance.inverse(columns), ((0, 2), (0, 2)))
        return columns - loads.T @ directions

    def complete(
        self, covariance: StackCovariance, columns: Array, monitor: Monitor, tolerance: float = 1e-3
    ) -> Array:
        """The columns with each free entry at its conditional mean, by conjugate gradients."""
        if not self.count:
            return columns
        probe = np.random.default_rng(0).choice([-1.0, 1.0], (len(columns), 1, columns.shape[2]))
        scales = self.free / (np.mean(probe * covariance.solve(probe)) + self.ties)
        columns = np.where(np.isinf(self.errors)[:, None], self._first_guess(columns), columns)
        remainder, direction = -covariance.inverse(columns) * self.free, np.zeros(columns.shape)
        before = np.full((columns.shape[1], 1), np.inf)
        for step in range(3000):
            monitor.update(step / (step + 30))
            scaled = scales * remainder
            size = np.einsum("tbs,tbs->b", scaled, remainder)[:, None] + 1e-300
            if step % 10 == 0:
                energy = np.abs(np.einsum("tbs,tbs->b", columns, covariance.inverse(columns)))
            if np.all(size[:, 0] <= tolerance**2 * energy * self.count / self.errors.size + 1e-290):
                return columns
            direction *= size / before
            direction += scaled
            product = covariance.inverse(direction) * self.free + self.ties * direction
            length, before = size / (np.einsum("tbs,tbs->b", direction, product)[:, None] + 1e-300), size
            columns += length * direction
            remainder -= length * product
        raise InputError(
            "The gaps are too wide to fill for data with so little noise. Clip to where there are data, "
            "or fix noise_sd in the priors."
        )

    def _first_guess(self, columns: Array) -> Array:
        """A mean per time plus a mean per site."""
        seen = np.isfinite(self.errors)[:, None]
        by_site = (columns * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        by_site = np.where(seen.any(axis=0), by_site, (columns * seen).sum(axis=(0, 2))[:, None] / seen.sum())
        return by_site + ((columns - by_site) * seen).sum(axis=2, keepdims=True) / np.maximum(
            seen.sum(axis=2, keepdims=True), 1
        )

    def simulate(
        self, covariance: StackCovariance, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        """Complete stacks from the model, and the data that would be seen of them."""
        stacks = covariance.draw(rng, count)
        sds = np.sqrt(np.where(np.isfinite(self.errors), self.errors - self.shared, 0))[:, None]
        return stacks, stacks + sds * rng.standard_normal(stacks.shape)
