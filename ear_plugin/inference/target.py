"""What the searches and samplers need of a posterior whose field and coefficients are integrated out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array
from ..progress import Monitor
from .posterior import DrawTable

CoefficientSampler = Callable[[np.random.Generator], Array]
"""A function that draws the regression coefficients from their posterior at one set of scores."""


class Forecasts(NamedTuple):
    """The error and the variance of each observation's prediction from the earlier ones."""

    errors: Array
    variances: Array

    def offset(self, origin: Forecasts, log_scale: float = 0.0) -> Array:
        """How far these forecasts lie from those at other parameters, the ``origin``.

        With errors e and variances v, the result has (e − e₀) / √v₀ for every observation, followed by
        log(v / v₀) / √2 for every observation. Fisher's information is the identity in these coordinates, so
        half the squared length is about the Kullback–Leibler divergence between the two models.

        ``log_scale`` is the log of a factor by which v is first multiplied.
        """
        error_changes = (self.errors - origin.errors) / np.sqrt(origin.variances)
        variance_changes = (np.log(self.variances / origin.variances) + log_scale) / np.sqrt(2)
        return np.append(error_changes, variance_changes)


class TargetState(NamedTuple):
    """The result of evaluating a posterior at one set of scores."""

    log_density: float
    """The log of the posterior density, up to a constant."""
    draw_coefficients: CoefficientSampler
    """Draws the coefficients that were integrated out."""
    log_misfit: float = 0.0
    """The log of the mean squared whitened residual. It is 0 if the overall variance suits the data."""
    size: float = 0.0
    """The number of Gaussian observations behind ``log_misfit``."""
    forecasts: Forecasts | None = None
    """Present if the likelihood predicts each observation from the earlier ones."""


class Target(ABC):
    """The marginal posterior of a model's free parameters, as a function of their normal scores."""

    @abstractmethod
    def evaluate(self, scores: Array) -> TargetState:
        """Evaluate the posterior at one vector of scores. The log density may be −∞."""

    def evaluate_each(self, points: Sequence[Array], monitor: Monitor) -> Iterator[TargetState]:
        """Evaluate it at several vectors of scores, in order. A subclass may use threads."""
        return map(self.evaluate, monitor.each(points))

    def log_density(self, scores: Array) -> float:
        return self.evaluate(scores).log_density

    @abstractmethod
    def describe(self, rows: Array) -> tuple[Array, DrawTable]:
        """Split draws into their scores and a table of the reported parameters.

        ``rows`` is chain × draw × number, where the numbers are the scores and then the coefficients.
        """

    def warp(self, scores: Array) -> Array:
        """Map rows of scores to coordinates in which the likelihood is smoother, for interpolation."""
        return scores
