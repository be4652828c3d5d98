"""The interface of a solver, which does the linear algebra of a Gaussian model on one domain.

A solver is given ``columns``: the response less its prior mean, and then the design matrix. Let V be the
covariance of the observations. All that the likelihood needs is log det V and columns′ V⁻¹ columns, which
make up a ``Gram``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from ..arrays import Array, Rows, Values
from ..linalg.moments import Moments
from ..linalg.regression import CoefficientPosterior, Gram
from ..progress import Monitor

SCORED_VALUES = 20000
"""Enough held-out values to know a coverage to a sixth of a percent."""


class Solver(ABC):
    """Computes the Gaussian likelihood of some data. Its attributes guide the choice of method."""

    name: str
    """What the report calls it."""
    is_costly = False
    """Whether a likelihood evaluation costs too much for a Markov chain."""
    is_large = False
    """Whether the parameters are known so well that few draws of them will do."""
    prefers_design = False
    """Whether sampling would take minutes where a design of points about the mode does as well."""
    threads = 1
    """How many likelihoods to evaluate side by side. They must spend long enough in NumPy to gain by it."""
    is_partial = False
    """Whether the likelihood is that of a sample of the data, or of pooled data."""
    shares_pseudo_observations = False
    """Whether one set of pseudo-observations serves for all parameter values, so that they can be sampled."""
    place_count = 0
    """The number of distinct places, for a solver whose cost depends on it."""
    on_sample: Solver | None = None
    """A solver for a sample of the data, if this one's own likelihood would take too long to explore."""
    counted: Rows = slice(None)
    """The observations that enter the likelihood."""

    @property
    def has_likelihood(self) -> bool:
        """Whether the likelihood can be evaluated quickly enough for any method of inference."""
        return True

    @property
    def has_cheap_likelihood(self) -> bool:
        """Whether it is also quick enough for Automatic inference to rely on."""
        return True

    @abstractmethod
    def gram(self, values: Values) -> Gram:
        """Compute log det V and columns′ V⁻¹ columns, at one set of parameter ``values``."""

    def learn_from(self, sample: Solver, rows: Array) -> None:
        """Take the likelihood from the solver of a ``sample``, which has these ``rows`` of the data."""
        self.on_sample = sample
        self.is_partial = True
        self.counted = rows[sample.counted]
        self.is_costly = sample.is_costly
        self.prefers_design = sample.prefers_design
        self.threads = sample.threads

    def as_a(self, kind: type[SolverKind]) -> SolverKind:
        """This solver, typed as the subclass ``kind``. It raises ``TypeError`` if it is not one."""
        if not isinstance(self, kind):
            raise TypeError(f"{type(self).__name__} is no {kind.__name__}.")
        return self


class CavitySolver(Solver):
    """A solver that can predict each observation from all the others.

    It takes a known error variance for each observation. So it can fit pseudo-observations, and serves every
    family through expectation propagation.
    """

    @abstractmethod
    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        """The leave-one-out predictive mean and variance of each observation, less its prior mean."""

    def left_out_at(self, draw: ParameterDraw, rows: Rows, monitor: Monitor) -> Moments:
        """The result of ``left_out`` at some ``rows``, which a subclass may find at less cost."""
        return self.left_out(draw, monitor)[rows]


class DenseSolver(CavitySolver):
    """A solver that can give its covariance as a matrix, which the exact sampler of η needs."""

    columns: Array

    @abstractmethod
    def covariance(self, values: Values) -> Array:
        """The covariance of η between the observations, apart from the covariates."""


AnySolver = TypeVar("AnySolver", bound=Solver, covariant=True)
SolverKind = TypeVar("SolverKind", bound=Solver)


class ParameterDraw(NamedTuple):
    """One set of parameter values, with the coefficients' posterior there."""

    values: Values
    regression: CoefficientPosterior


@dataclass(frozen=True, eq=False)
class ConditionalPosterior(Generic[AnySolver]):
    """The Gaussian posterior of η, given one ``draw`` of the parameters.

    ``data`` has the observations that the solver was given, with their known error variances.
    """

    solver: AnySolver
    draw: ParameterDraw
    data: Moments

    def of(self, kind: type[SolverKind]) -> ConditionalPosterior[SolverKind]:
        """The same posterior, with its solver typed as the subclass ``kind``."""
        return ConditionalPosterior(self.solver.as_a(kind), self.draw, self.data)
