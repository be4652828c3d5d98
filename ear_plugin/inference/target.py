"""What the searches and samplers need of a posterior whose field and coefficients are integrated out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array
from ..progress import Monitor
from .posterior import Table

Extras = Callable[[np.random.Generator], Array]


class Forecasts(NamedTuple):
    """The error and the variance of each observation's prediction from the earlier ones."""

    errors: Array
    variances: Array

    def offset(self, origin: Forecasts, log_scale: float = 0.0) -> Array:
        """From those at other parameters, in coordinates where Fisher's information is the identity.

        So half its squared length is about the Kullback–Leibler divergence between the two models.
        ``log_scale`` is that of a factor on these variances.
        """
        moves = (self.errors - origin.errors) / np.sqrt(origin.variances)
        return np.append(moves, (np.log(self.variances / origin.variances) + log_scale) / np.sqrt(2))


class TargetState(NamedTuple):
    """The log density at some scores, and a way to draw what was integrated out there.

    ``log_misfit`` is the log of the mean squared whitened residual of ``size`` Gaussian observations.
    """

    density: float
    extras: Extras
    log_misfit: float = 0.0
    size: float = 0.0
    forecasts: Forecasts | None = None


class Target(ABC):
    @abstractmethod
    def evaluate(self, scores: Array) -> TargetState: ...

    def evaluate_each(self, points: Sequence[Array], monitor: Monitor) -> Iterator[TargetState]:
        return map(self.evaluate, monitor.each(points))

    def log_density(self, scores: Array) -> float:
        return self.evaluate(scores).density

    @abstractmethod
    def describe(self, rows: Array) -> tuple[Array, Table]:
        """Split rows of scores and extras into the scores and the reported parameters."""

    def warp(self, scores: Array) -> Array:
        """To coordinates in which the likelihood is smoother."""
        return scores
