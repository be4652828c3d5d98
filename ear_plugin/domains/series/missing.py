"""Missing entries and unequal errors, as departures from a complete stack with one noise variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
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
    def has_errors(self) -> bool:
        return bool(np.any((self.errors > 0) & (self.errors < np.inf)))

    @cached_property
    def ties(self) -> Array:
        if not self.has_errors:
            return np.broadcast_to(0.0, self.free.shape)
        return np.where(self.free, 1 / np.maximum(self.errors - self.shared, 1e-300)[:, None], 0)

    @property
    def work(self) -> int:
        """The size of the exact computation."""
        return self.count * self.errors.size

    def first_guess(self, columns: Array) -> Array:
        """In each gap, a mean per time plus a mean per site."""
        seen = np.isfinite(self.errors)[:, None]
        by_site = (columns * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        by_site = np.where(seen.any(axis=0), by_site, (columns * seen).sum(axis=(0, 2))[:, None] / seen.sum())
        by_time = ((columns - by_site) * seen).sum(axis=2, keepdims=True) / np.maximum(
            seen.sum(axis=2, keepdims=True), 1
        )
        return np.where(seen, columns, by_site + by_time)

    def simulate(
        self, covariance: StackCovariance, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        """Complete stacks from the model, and the data that would be seen of them."""
        stacks = covariance.draw(rng, count)
        if not self.has_errors:
            return stacks, stacks
        sds = np.sqrt(np.where(np.isfinite(self.errors), self.errors - self.shared, 0))[:, None]
        return stacks, stacks + sds * rng.standard_normal(stacks.shape)
