"""A stack of values over time, and its exact likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Union

import numpy as np

from ..arrays import Array, Values
from ..solvers.algebra import Gram
from .cube import Clock, Cube
from .gaps import Gaps
from .lattice import Lattice
from .stations import Stations

Places = Union[Lattice, Stations]
_SAMPLED_ENTRIES = 40000


@dataclass(frozen=True, eq=False)
class Stack:
    """``columns`` holds the response less its prior mean, then the covariates; zero where missing."""

    clock: Clock
    places: Places
    columns: Array
    gaps: Gaps
    name = "exact, frequency by frequency"

    @cached_property
    def _floor(self) -> float:
        """The least noise variance, for series that lie exactly on straight lines."""
        return 1e-6 * float(self.columns[:, 0, :: 1 + self.columns.shape[2] // 1000].var())

    def cube(self, values: Values, places: Places | None = None) -> Cube:
        basis, variances = (places or self.places).at(values)
        noise = (
            math.hypot(values["noise_sd"] ** 2, self._floor, 1e-10 * variances.max() / variances.shape[1])
            + self.gaps.shared
        )
        return Cube(
            self.clock, basis, variances, float(np.clip(values["autocorrelation"], 1e-12, 1 - 1e-7)), noise
        )

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood is cheap enough to be sampled."""
        return self.gaps.work <= 150000 and (self.places.has_fixed_basis or self.columns.shape[2] <= 250)

    @property
    def is_large(self) -> bool:
        """The parameters of the level and the slope are learned from the places, however long the record."""
        return self.columns.shape[2] > 1000

    @property
    def is_dear(self) -> bool:
        return self.gaps.work + self.gaps.errors.size > 12000 or not self.places.has_fixed_basis

    @cached_property
    def _sample(self) -> tuple[Array, Places] | None:
        """A complete stack on a lattice is transformed once.

        Of a large grid, a sample of the frequencies is used.
        """
        if self.gaps.count or not isinstance(self.places, Lattice):
            return None
        chosen, places = self.places.sampled(max(_SAMPLED_ENTRIES // len(self.columns), 400))
        return np.stack(
            [self.places.basis.forward(self.columns[:, i])[:, chosen] for i in range(self.columns.shape[1])],
            axis=1,
        ), places

    def gram(self, values: Values) -> Gram:
        if self._sample is not None:
            waves, places = self._sample
            cube = self.cube(values, places)
            return Gram(
                cube.log_det, np.tensordot(waves, cube.solve(waves), ((0, 2), (0, 2))), waves[:, 0].size
            )
        cube, columns, log_det = self.cube(values), self.columns, 0.0
        if self.gaps.count:
            directions, log_det = self.gaps.directions(cube)
            columns = self.gaps.complete_exactly(cube, columns, directions)
        return Gram(
            cube.log_det + log_det,
            self.products(cube.inverse(columns)),
            int(np.isfinite(self.gaps.errors).sum()),
        )

    def products(self, solved: Array) -> Array:
        """columns′ V⁻¹ columns, from V⁻¹ times the completed columns."""
        return (self.columns @ solved.transpose(0, 2, 1)).sum(axis=0)
