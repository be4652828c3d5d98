"""Regression with spatially dependent errors of precision Q / σ², by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Callable

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import eigsh, splu

from ..arrays import Array
from ..lattices.bases import GraphBasis
from ..lattices.graph import Graph
from ..portable import simplex_minimum
from ..progress import Monitor


@dataclass(frozen=True, eq=False)
class Precision:
    times: Callable[[Array], Array]
    log_det: float
    diagonal: Callable[[], Array]


@dataclass(frozen=True, eq=False)
class Errors:
    """A model of the errors: the bounds of each of its parameters, and Q at their values."""

    bounds: dict[str, tuple[float, float]]
    at: Callable[[Array], Precision]


def independent(size: int) -> Errors:
    return Errors({}, lambda _: Precision(lambda columns: columns, 0.0, lambda: np.ones(size)))


def autoregression(graph: Graph, *, simultaneous: bool, row_standardise: bool) -> Errors:
    """SAR: Q = (I − ρW)′(I − ρW). CAR: Q = I − ρW or, if row-standardised, D − ρW with W as given."""
    scales = np.where(graph.degrees > 0, graph.degrees, 1) if row_standardise else np.ones(graph.size)
    weights, identity = sparse.diags(1 / scales) @ graph.weights, sparse.identity(graph.size)
    similar = sparse.diags(scales**-0.5) @ graph.weights @ sparse.diags(scales**-0.5)
    start = np.random.default_rng(0).random(graph.size)
    if graph.size < 1000:
        low, high = np.linalg.eigvalsh(similar.toarray())[[0, -1]]
    else:
        low, high = np.sort(eigsh(similar, 2, which="BE", v0=start, tol=1e-5)[0])

    def at(parameters: Array) -> Precision:
        filtered = (identity - parameters[0] * weights).tocsc()
        log_det = np.log(np.abs(splu(filtered, "MMD_AT_PLUS_A", diag_pivot_thresh=0).U.diagonal())).sum()
        matrix = filtered.T @ filtered if simultaneous else sparse.diags(scales) @ filtered
        return Precision(
            matrix.dot, 2 * log_det if simultaneous else log_det + np.log(scales).sum(), matrix.diagonal
        )

    return Errors({"rho": (0.99999 / low, 0.99999 / high)}, at)


def extended(basis: GraphBasis) -> Errors:
    """EAR: Q = ((1 − ψ) I + ψ L)^θ."""

    def at(parameters: Array) -> Precision:
        psi, theta = parameters
        strengths = (1 - psi + psi * basis.eigenvalues) ** theta
        return Precision(
            lambda columns: basis.inverse(strengths * basis.forward(columns.T)).T,
            np.log(strengths).sum(),
            lambda: basis.diagonal(strengths),
        )

    return Errors({"psi": (0.0, 0.9999), "theta": (0.1, 8.0)}, at)


@dataclass(frozen=True, eq=False)
class Maximum:
    """``errors`` are the standard errors of ``parameters``; NaN at a bound."""

    log_likelihood: float
    parameters: Array
    errors: Array
    coefficients: Array
    covariance: Array
    variance: float
    precision: Precision

    @property
    def aic(self) -> float:
        return 2 * (len(self.coefficients) + len(self.parameters) + 1 - self.log_likelihood)


def maximise(response: Array, matrix: Array, errors: Errors, monitor: Monitor) -> Maximum:
    columns = np.column_stack([response, matrix])
    bounds = np.reshape(list(errors.bounds.values()), (-1, 2))
    calls = 0

    def profile(parameters: Array, standard_errors: Array | None = None) -> Maximum:
        nonlocal calls
        calls += 1
        monitor.update(calls / (calls + 20))
        precision = errors.at(parameters)
        gram = columns.T @ precision.times(columns)
        inverse = np.linalg.inv(gram[1:, 1:])
        variance = float(gram[0, 0] - gram[0, 1:] @ inverse @ gram[1:, 0]) / len(columns)
        height = float(precision.log_det - len(columns) * (np.log(2 * np.pi * variance) + 1)) / 2
        errors_and_coefficients = np.array(standard_errors), inverse @ gram[1:, 0], variance * inverse
        return Maximum(height, np.array(parameters), *errors_and_coefficients, variance, precision)

    def loss(parameters: Array) -> float:
        return -profile(parameters).log_likelihood

    if not len(bounds):
        return profile(np.zeros(0), np.zeros(0))
    if len(bounds) == 1:
        search = partial(optimize.minimize_scalar, method="bounded", options={"xatol": 1e-9})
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
    return profile(best, spread)
