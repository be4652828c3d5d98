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
from .completion import Completion, DirectCompletion, IterativeCompletion, KrigedCompletion
from .covariance import StackCovariance
from .entry_errors import EntryErrors
from .lattice import Lattice
from .place_covariance import PlaceCovariance
from .stations import Stations
from .time_steps import TimeSteps

Places = Union[Lattice, Stations]
"""The spatial side of the model."""

_SAMPLED_ENTRIES = 40000
"""The likelihood of a larger complete grid comes from a sample of its frequencies with about this size."""
_FEWEST_SAMPLED_FREQUENCIES = 400
"""The parameters of the level and the slope are learned from the places, however long the record is."""
_LARGE_PLACE_COUNT = 1000
"""With more places, the parameters are known so well that few draws of them will do."""

# Limits on the cost of one likelihood. Work is the free entries times all entries. At stations, the cost of a
# new eigenbasis counts too.
_MOST_WORK_FOR_CHAINS = 12000
_MOST_CHEAP_WORK = 150000
_MOST_CHEAP_STATIONS = 250
_MOST_WORK = 3e6
_MOST_STATIONS = 600


@dataclass(eq=False)
class Stack(Solver):
    """The solver of the model over time, which holds the data and the covariates as stacks."""

    steps: TimeSteps
    places: Places
    columns: Array
    """The response less its prior mean, then the covariates, as time × column × place. Gaps hold zero."""
    errors: EntryErrors
    prior_mean: Array
    """The prior mean of the response, as time × place."""
    name = "frequency by frequency in the spatial eigenbasis"

    def __post_init__(self) -> None:
        place_count = self.columns.shape[2]
        entry_count = self.errors.entry_count
        self.is_partial = place_count > _FEWEST_SAMPLED_FREQUENCIES and entry_count > _SAMPLED_ENTRIES
        self.is_large = place_count > _LARGE_PLACE_COUNT
        work = self.errors.exact_work + entry_count
        self.is_costly = work > _MOST_WORK_FOR_CHAINS or not self.places.has_fixed_basis

    @classmethod
    def of(
        cls,
        steps: TimeSteps,
        places: Places,
        matrix: Array,
        prior_mean: Array,
        observed: Array,
        data: Moments,
    ) -> Stack:
        """Lay out the ``data``, which have a value and an error variance for each ``observed`` entry.

        ``observed`` and ``prior_mean`` are time × place, and ``matrix`` is time × covariate × place. In the
        last two, one place may stand for all.
        """
        if observed.all():
            data = data.reshape(observed.shape)
            error_variances = data.variance
        else:
            data = data.scattered(observed)
            error_variances = np.where(observed, data.variance, np.inf)
        covariates = np.broadcast_to(matrix, (*matrix.shape[:2], observed.shape[1]))
        columns = np.concatenate([(data.mean - prior_mean)[:, None], covariates], axis=1)
        np.copyto(columns, 0, where=~observed[:, None])
        errors = EntryErrors(error_variances)
        return cls(steps, places, columns, errors, np.broadcast_to(prior_mean, observed.shape))

    @cached_property
    def observed(self) -> Array:
        """Marks the entries that have a value, as time × place."""
        return np.isfinite(self.errors.variances)

    def with_data(self, data: Moments) -> Stack:
        """The same stack with new values and error variances, such as better pseudo-observations."""
        return Stack.of(self.steps, self.places, self.columns[:, 1:], self.prior_mean, self.observed, data)

    def subset(self, most: int) -> tuple[Array, Stack]:
        """Choose about ``most`` places that have many values. Returns their rows of the data, and stack."""
        indices, places = self.places.subset(self.observed.sum(axis=0), most)
        data_rows = np.cumsum(self.observed, dtype=np.int32).reshape(self.observed.shape) - 1
        stack = self.at_places(indices, places)
        return data_rows[:, indices][stack.observed], stack

    def at_places(self, indices: Array, places: Places) -> Stack:
        """The stack of the places at some ``indices`` alone, which make up the new ``places``."""
        errors = EntryErrors(self.errors.variances[:, indices])
        return Stack(self.steps, places, self.columns[..., indices], errors, self.prior_mean[:, indices])

    @cached_property
    def with_mirror_images(self) -> Stack:
        """The stack in which any cells outside the map hold the data of their mirror images inside."""
        mirror = self.places.mirror
        if mirror is None:
            return self
        errors = EntryErrors(self.errors.variances[:, mirror])
        return replace(self, columns=self.columns[..., mirror], errors=errors)

    @cached_property
    def _least_noise_variance(self) -> float:
        """A floor for series that lie exactly on straight lines, from the data at up to 1,000 places."""
        stride = 1 + self.columns.shape[2] // 1000
        return 1e-6 * float(self.columns[:, 0, ::stride].var())

    def covariance(self, values: Values, places: Places | None = None) -> StackCovariance:
        """The covariance of the complete stack at these parameter values, or that on other ``places``."""
        if places is None:
            places = self.places
        basis, variances = places.decompose(values)
        # The floors under the noise, and the bounds on the autocorrelation, keep the matrix invertible.
        rounding_floor = 1e-10 * variances.max() / variances.shape[1]
        noise = math.hypot(noise_variance(values), self._least_noise_variance, rounding_floor)
        per_place = PlaceCovariance(
            self.steps,
            variances,
            wave_scales=self.steps.wave_scales(values.get("season_decay", 1.0)),
            autocorrelation=float(np.clip(values["autocorrelation"], 1e-12, 1 - 1e-7)),
            noise_variance=noise + self.errors.common_variance,
        )
        return StackCovariance(
            per_place,
            basis,
            places.rotated_ones(basis),
            cycle_sd=values.get("cycle_sd", 0.0),
            walk_sd=values.get("walk_sd", 0.0),
        )

    def completion(self, covariance: StackCovariance, monitor: Monitor = QUIET) -> Completion:
        """The method of completing this stack that suits the numbers of its values and free entries."""
        if KrigedCompletion.is_quickest(self.errors):
            return KrigedCompletion(self.errors, covariance)
        if DirectCompletion.is_affordable(self.errors):
            return DirectCompletion(self.errors, covariance, monitor)
        return IterativeCompletion(self.errors, covariance, self.places.cells)

    @property
    def has_cheap_likelihood(self) -> bool:
        """Whether the likelihood is cheap enough to be sampled."""
        has_cheap_basis = self.places.has_fixed_basis or self.columns.shape[2] <= _MOST_CHEAP_STATIONS
        return self.has_likelihood and self.errors.exact_work <= _MOST_CHEAP_WORK and has_cheap_basis

    @property
    def has_likelihood(self) -> bool:
        """Whether an evaluation takes under a tenth of a second, so that any method ends within minutes."""
        has_quick_basis = self.places.has_fixed_basis or self.columns.shape[2] <= _MOST_STATIONS
        return self.errors.exact_work <= _MOST_WORK and has_quick_basis and self.places.mirror is None

    @cached_property
    def _rotated_sample(self) -> tuple[Array, Lattice] | None:
        """The rotated columns of a complete stack on a lattice, and the lattice of their frequencies.

        Of a large grid, only a sample of the frequencies is kept. Any other stack gives None, as it cannot
        be rotated once for all values of the parameters.
        """
        if self.errors.free_count or not isinstance(self.places, Lattice):
            return None
        time_count, column_count, _ = self.columns.shape
        most = max(_SAMPLED_ENTRIES // time_count, _FEWEST_SAMPLED_FREQUENCIES)
        frequencies, lattice = self.places.sample_frequencies(most)
        basis = self.places.basis
        rotated = [basis.forward(self.columns[:, column])[:, frequencies] for column in range(column_count)]
        return np.stack(rotated, axis=1), lattice

    def gram(self, values: Values) -> Gram:
        if self._rotated_sample is not None:
            rotated, lattice = self._rotated_sample
            covariance = self.covariance(values, lattice)
            products = np.tensordot(rotated, covariance.solve(rotated), ((0, 2), (0, 2)))
            return Gram(covariance.log_det, products, rotated[:, 0].size)
        covariance = self.covariance(values)
        completion = DirectCompletion(self.errors, covariance)
        products = self.products_with(covariance.solve_at_places(completion.complete(self.columns)))
        return Gram(covariance.log_det + completion.log_det, products, int(self.observed.sum()))

    def products_with(self, stacks: Array) -> Array:
        """The inner product of each of the ``columns`` with each of some stacks, as column × stack."""
        return (self.columns @ stacks.transpose(0, 2, 1)).sum(axis=0)
