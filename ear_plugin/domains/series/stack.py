"""A stack of values over time, and its exact likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Union

import numpy as np

from ...arrays import Array, Values
from ...covariances.variances import noise_variance
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import Solver
from ...progress import QUIET, Monitor
from .completion import (
    Completion,
    DirectCompletion,
    IterativeCompletion,
    KrigedCompletion,
    has_few_values,
    is_direct,
)
from .covariance import StackCovariance
from .lattice import Lattice
from .missing import Missing
from .own import OwnCovariance
from .stations import Stations
from .time_steps import TimeSteps

SpatialBasis = Union[Lattice, Stations]
_SAMPLED_ENTRIES = 40000


@dataclass(eq=False)
class Stack(Solver):
    """``columns`` is time × column × place, and zero where missing. ``baseline`` is the prior mean."""

    steps: TimeSteps
    places: SpatialBasis
    columns: Array
    missing: Missing
    baseline: Array
    name = "frequency by frequency in the spatial eigenbasis"

    def __post_init__(self) -> None:
        # The parameters of the level and the slope are learned from the places, however long the record.
        self.is_partial = self.columns.shape[2] > 400 and self.missing.errors.size > _SAMPLED_ENTRIES
        self.is_large = self.columns.shape[2] > 1000
        self.is_costly = (
            self.missing.work + self.missing.errors.size > 12000 or not self.places.has_fixed_basis
        )

    @classmethod
    def of(
        cls,
        steps: TimeSteps,
        places: SpatialBasis,
        matrix: Array,
        baseline: Array,
        observed: Array,
        data: Moments,
    ) -> Stack:
        data = data.reshape(observed.shape) if observed.all() else data.scattered(observed)
        covariates = np.broadcast_to(matrix, (*matrix.shape[:2], observed.shape[1]))
        columns = np.concatenate([(data.mean - baseline)[:, None], covariates], axis=1)
        np.copyto(columns, 0, where=~observed[:, None])
        errors = data.variance if observed.all() else np.where(observed, data.variance, np.inf)
        return cls(steps, places, columns, Missing(errors), np.broadcast_to(baseline, observed.shape))

    @cached_property
    def observed(self) -> Array:
        return np.isfinite(self.missing.errors)

    def given(self, data: Moments) -> Stack:
        return Stack.of(self.steps, self.places, self.columns[:, 1:], self.baseline, self.observed, data)

    def part(self, most: int) -> tuple[Array, Stack]:
        """About ``most`` places with many values: the numbers of their observations, and their stack."""
        sites, places = self.places.part(self.observed.sum(axis=0), most)
        before = np.cumsum(self.observed, dtype=np.int32).reshape(self.observed.shape) - 1
        stack = self.at_places(sites, places)
        return before[:, sites][stack.observed], stack

    def at_places(self, sites: Array, places: SpatialBasis) -> Stack:
        """The stack of some ``sites`` alone, which make up these ``places``."""
        missing = Missing(self.missing.errors[:, sites])
        return Stack(self.steps, places, self.columns[..., sites], missing, self.baseline[:, sites])

    @cached_property
    def _floor(self) -> float:
        """The least noise variance, for series that lie exactly on straight lines."""
        return 1e-6 * float(self.columns[:, 0, :: 1 + self.columns.shape[2] // 1000].var())

    def covariance(self, values: Values, places: SpatialBasis | None = None) -> StackCovariance:
        basis, variances = (places or self.places).at(values)
        noise = (
            math.hypot(noise_variance(values), self._floor, 1e-10 * variances.max() / variances.shape[1])
            + self.missing.shared
        )
        sizes, carried = (
            self.steps.wave_sizes(values.get("season_decay", 1.0)),
            np.clip(values["autocorrelation"], 1e-12, 1 - 1e-7),
        )
        own = OwnCovariance(self.steps, variances, sizes, float(carried), noise)
        ones = (places or self.places).ones(basis)
        return StackCovariance(own, basis, ones, values.get("cycle_sd", 0.0), values.get("walk_sd", 0.0))

    def completion(self, covariance: StackCovariance, monitor: Monitor = QUIET) -> Completion:
        if has_few_values(self.missing):
            return KrigedCompletion(self.missing, covariance)
        if is_direct(self.missing):
            return DirectCompletion(self.missing, covariance, monitor)
        return IterativeCompletion(self.missing, covariance, self.places.tiling)

    @cached_property
    def extended(self) -> Stack:
        """With the cells outside the map, if the lattice holds any, as mirror images of those inside."""
        mirror = self.places.mirror
        if mirror is None:
            return self
        return replace(
            self, columns=self.columns[..., mirror], missing=Missing(self.missing.errors[:, mirror])
        )

    @property
    def has_cheap_likelihood(self) -> bool:
        """Whether the likelihood is cheap enough to be sampled."""
        return (
            self.has_likelihood
            and self.missing.work <= 150000
            and (self.places.has_fixed_basis or self.columns.shape[2] <= 250)
        )

    @property
    def has_likelihood(self) -> bool:
        """Whether an evaluation takes under a tenth of a second, so that any method ends within minutes."""
        is_quick = self.places.has_fixed_basis or self.columns.shape[2] <= 600
        return self.missing.work <= 3e6 and is_quick and self.places.mirror is None

    @cached_property
    def _sample(self) -> tuple[Array, SpatialBasis] | None:
        """A complete stack on a lattice, rotated once. Of a large grid, only some frequencies are kept."""
        if self.missing.count or not isinstance(self.places, Lattice):
            return None
        chosen, places = self.places.sampled(max(_SAMPLED_ENTRIES // len(self.columns), 400))
        return np.stack(
            [self.places.basis.forward(self.columns[:, i])[:, chosen] for i in range(self.columns.shape[1])],
            axis=1,
        ), places

    def gram(self, values: Values) -> Gram:
        if self._sample is not None:
            rotated, places = self._sample
            covariance = self.covariance(values, places)
            products = np.tensordot(rotated, covariance.solve(rotated), ((0, 2), (0, 2)))
            return Gram(covariance.log_det, products, rotated[:, 0].size)
        covariance = self.covariance(values)
        completion = DirectCompletion(self.missing, covariance)
        products = self.products(covariance.inverse(completion.complete(self.columns)))
        return Gram(covariance.log_det + completion.log_det, products, int(self.observed.sum()))

    def products(self, solved: Array) -> Array:
        """columns′ V⁻¹ columns, from V⁻¹ times the completed columns."""
        return (self.columns @ solved.transpose(0, 2, 1)).sum(axis=0)
