"""The Gaussian algebra that all solvers share.

A solver is given ``columns``: the response less its prior mean, then the covariates. With V the
covariance of the observations, all that the likelihood needs of it is a ``Gram``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from ..arrays import Array, Rows, Values
from ..linalg.moments import Moments
from ..linalg.regression import CoefficientPosterior, Gram
from ..progress import Monitor


class Solver(ABC):
    name: str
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
    """The solver of that sample, where this one's own likelihood would take too long to explore."""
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
    def gram(self, values: Values) -> Gram: ...

    def learn_from(self, sample: Solver, rows: Array) -> None:
        """Take the likelihood from the solver of a ``sample``, which has these ``rows`` of the data."""
        self.on_sample, self.is_partial, self.counted = sample, True, rows[sample.counted]
        self.is_costly, self.prefers_design, self.threads = (
            sample.is_costly,
            sample.prefers_design,
            sample.threads,
        )

    def as_a(self, kind: type[Kind]) -> Kind:
        if not isinstance(self, kind):
            raise TypeError(f"{type(self).__name__} is no {kind.__name__}.")
        return self


class CavitySolver(Solver):
    """It takes a known error for each observation, and so serves every family through stand-ins."""

    @abstractmethod
    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        """Each observation, less its prior mean, as predicted from all the others."""

    def left_out_at(self, draw: ParameterDraw, rows: Rows, monitor: Monitor) -> Moments:
        """The same for some of them, which may cost less."""
        return self.left_out(draw, monitor)[rows]


class DenseSolver(CavitySolver):
    """A solver that can give its covariance as a matrix, which the exact sampler of η needs."""

    columns: Array

    @abstractmethod
    def covariance(self, values: Values) -> Array:
        """The covariance of η between the observations, apart from the covariates."""


AnySolver = TypeVar("AnySolver", bound=Solver, covariant=True)
Kind = TypeVar("Kind", bound=Solver)
SCORED_VALUES = 20000
"""Enough values left out to know a coverage to a sixth of a percent."""


class ParameterDraw(NamedTuple):
    """One set of parameter values, with the coefficients' posterior there."""

    values: Values
    regression: CoefficientPosterior


@dataclass(frozen=True, eq=False)
class ConditionalPosterior(Generic[AnySolver]):
    """The Gaussian posterior of η given one draw. ``data`` is what the solver was given, with its errors."""

    solver: AnySolver
    draw: ParameterDraw
    data: Moments

    def of(self, kind: type[Kind]) -> ConditionalPosterior[Kind]:
        return ConditionalPosterior(self.solver.as_a(kind), self.draw, self.data)
