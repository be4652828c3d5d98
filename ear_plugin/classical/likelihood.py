"""Regression with spatially dependent errors of precision Q / σ², by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Callable

import numpy as np
from scipy import optimize

from ..arrays import Array
from ..portable import simplex_minimum
from ..progress import Monitor


@dataclass(frozen=True, eq=False)
class Precision:
    times: Callable[[Array], Array]
    log_det: float
    diagonal: Callable[[], Array]


@dataclass(frozen=True, eq=False)
class Errors:
    """A model of the errors: the bounds of each of its parameters, and Q at their values.

    ``gram`` gives log det Q and columns′ Q columns, where that is quicker than by way of ``at``.
    """

    bounds: dict[str, tuple[float, float]]
    at: Callable[[Array], Precision]
    gram: Callable[[Array], tuple[float, Array]] | None = None


def independent(size: int) -> Errors:
    return Errors({}, lambda _: Precision(lambda columns: columns, 0.0, lambda: np.ones(size)))


@dataclass(frozen=True, eq=False)
class Maximum:
    """``errors`` are the standard errors of ``parameters``; NaN at a bound.

    Binary data have a ``variance`` of NaN.
    """

    log_likelihood: float
    parameters: Array
    errors: Array
    coefficients: Array
    covariance: Array
    variance: float
    precision: Precision | None = None
    """It is needed only while the regression is being fitted."""

    def __getstate__(self) -> dict[str, object]:
        """Pickle leaves out the precision, which is made of closures."""
        return {**vars(self), "precision": None}

    @property
    def aic(self) -> float:
        return 2 * (
            len(self.coefficients) + len(self.parameters) + int(self.variance > 0) - self.log_likelihood
        )


def maximise(response: Array, matrix: Array, errors: Errors, monitor: Monitor) -> Maximum:
    columns = np.column_stack([response, matrix])
    bounds = np.reshape(list(errors.bounds.values()), (-1, 2))

    def profile(parameters: Array, standard_errors: Array | None = None) -> Maximum:
        monitor.check()
        if errors.gram is None:
            precision = errors.at(parameters)
            log_det, gram = precision.log_det, columns.T @ precision.times(columns)
        else:
            log_det, gram = errors.gram(parameters)
        inverse = np.linalg.inv(gram[1:, 1:])
        variance = float(gram[0, 0] - gram[0, 1:] @ inverse @ gram[1:, 0]) / len(columns)
        height = float(log_det - len(columns) * (np.log(2 * np.pi * variance) + 1)) / 2
        errors_and_coefficients = np.array(standard_errors), inverse @ gram[1:, 0], variance * inverse
        return Maximum(height, np.array(parameters), *errors_and_coefficients, variance)

    def loss(parameters: Array) -> float:
        try:
            return -profile(parameters).log_likelihood
        except np.linalg.LinAlgError:
            # Just past the true end of a range whose bound was estimated.
            return 1e100

    if not len(bounds):
        return profile(np.zeros(0), np.zeros(0))
    if len(bounds) == 1:
        search = partial(optimize.minimize_scalar, method="bounded", options={"xatol": 1e-7})
        best = np.array([search(lambda x: loss(np.array([x])), bounds=bounds[0]).x])
    else:
        tries = [simplex_minimum(loss, start, bounds, xatol=1e-6) for start in ([0.3, 2], [0.9, 1])]
        best = min(tries, key=lambda found: found.fun).x
    inside = np.flatnonzero(np.abs(bounds - best[:, None]).min(axis=1) > 3e-4)
    steps, spread = 1e-4 * np.eye(len(best))[inside], np.full(len(best), np.nan)
    curvature = np.zeros((len(inside),) * 2)
    for (i, a), (j, b) in product(enumerate(steps), repeat=2):
        curvature[i, j] = loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
    curvature /= 4e-8
    if len(inside) and np.linalg.eigvalsh(curvature)[0] > 0:
        spread[inside] = np.sqrt(np.linalg.inv(curvature).diagonal())
    return replace(profile(best, spread), precision=errors.at(best))
