"""Gaps and unequal errors, as departures from a complete stack with one noise variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from .covariance import StackCovariance


@dataclass(frozen=True, eq=False)
class EntryErrors:
    """The known error ``variances`` beyond the noise, as time × place. That of a gap is infinite.

    An entry with any error is *free*: its value in the complete stack is unknown. If it has a datum, it is
    tied to that datum with a precision of one over its variance, less the part that joins the noise.
    """

    variances: Array

    @property
    def entry_count(self) -> int:
        """The number of entries in the stack, with its gaps."""
        return self.variances.size

    @cached_property
    def common_variance(self) -> float:
        """The part of every error that joins the noise. It is below the least, so that ties stay finite."""
        return 0.9 * float(self.variances.min())

    @cached_property
    def is_free(self) -> Array:
        """Marks the free entries, as time × 1 × place."""
        return (self.variances > 0)[:, None]

    @cached_property
    def free_count(self) -> int:
        return int(self.is_free.sum())

    @cached_property
    def has_inexact_data(self) -> bool:
        """Whether any entry has both a datum and an error, as a pseudo-observation does."""
        return bool(np.any((self.variances > 0) & (self.variances < np.inf)))

    @cached_property
    def tie_precisions(self) -> Array:
        """The precision of each free entry's datum, as time × 1 × place. It is zero for any other entry."""
        if not self.has_inexact_data:
            return np.broadcast_to(0.0, self.is_free.shape)
        excess_variances = np.maximum(self.variances - self.common_variance, 1e-300)
        return np.where(self.is_free, 1 / excess_variances[:, None], 0)

    @property
    def exact_work(self) -> int:
        """The cost of treating the free entries exactly, which takes a solve of the whole stack for each."""
        return self.free_count * self.entry_count

    def first_guess(self, columns: Array) -> Array:
        """A copy of time × column × place, with each gap set to an effect of its place plus one of its time.

        A place with no data gets the overall mean as its effect.
        """
        is_observed = np.isfinite(self.variances)[:, None]
        place_means = (columns * is_observed).sum(axis=0) / np.maximum(is_observed.sum(axis=0), 1)
        overall_means = (columns * is_observed).sum(axis=(0, 2))[:, None] / is_observed.sum()
        place_effects = np.where(is_observed.any(axis=0), place_means, overall_means)
        time_totals = ((columns - place_effects) * is_observed).sum(axis=2, keepdims=True)
        time_effects = time_totals / np.maximum(is_observed.sum(axis=2, keepdims=True), 1)
        return np.where(is_observed, columns, place_effects + time_effects)

    def simulate(
        self, covariance: StackCovariance, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        """Draw ``count`` complete stacks, and return them without and with these errors.

        Both are time × column × place. The second is the simulated data, whose gaps are not blanked out.
        """
        stacks = covariance.draw(rng, count)
        if not self.has_inexact_data:
            return stacks, stacks
        sds = np.sqrt(np.where(np.isfinite(self.variances), self.variances - self.common_variance, 0))
        return stacks, stacks + sds[:, None] * rng.standard_normal(stacks.shape)
