"""Maximum likelihood for the regression y = Xβ + errors, where the errors have the precision Q / σ².

Q depends on up to two spatial parameters. Given those, β and σ² have the closed forms of generalised least
squares, so the search is only over the profile likelihood of the spatial parameters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import Callable

import numpy as np
from scipy import optimize

from ..arrays import Array
from ..portable import simplex_minimum
from ..progress import Monitor

_EAR_STARTS = ([0.3, 2], [0.9, 1])
"""The values of (ψ, θ) from which the search starts. Only EAR errors have two parameters."""
_STEP = 1e-4
"""The finite difference that gives the curvature of the profile likelihood."""
_NEAR_BOUND = 3e-4
"""An estimate this near a bound gets no standard error, as the differences go two steps to either side."""
_IMPOSSIBLE_LOSS = 1e100
"""The loss where Q is not positive definite. It is finite, so that the search can do arithmetic with it."""


@dataclass(frozen=True, eq=False)
class PrecisionOperator:
    """The matrix Q at given values of its parameters, through the operations that a regression needs."""

    times: Callable[[Array], Array]
    """Multiplies Q by a matrix of site × column."""
    log_det: float
    diagonal: Callable[[], Array]


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """A family of precision matrices Q, indexed by a vector of spatial parameters."""

    bounds: dict[str, tuple[float, float]]
    """The name and the range of each parameter, in order."""
    precision_at: Callable[[Array], PrecisionOperator]
    log_det_and_gram: Callable[[Array], tuple[float, Array]] | None = None
    """Gives log det Q and [y X]′ Q [y X], for a model that does not get them by way of ``precision_at``."""


def independent_errors(size: int) -> ErrorModel:
    """The model with Q = I and no spatial parameters, whose fit is ordinary least squares."""
    identity = PrecisionOperator(times=lambda columns: columns, log_det=0.0, diagonal=lambda: np.ones(size))
    return ErrorModel({}, lambda _: identity)


@dataclass(frozen=True, eq=False)
class LikelihoodMaximum:
    """The estimates of a regression at the maximum of its likelihood."""

    log_likelihood: float
    parameters: Array
    """The spatial parameters: ρ, or ψ and θ."""
    errors: Array
    """Their standard errors. One that lies on a bound has NaN."""
    coefficients: Array
    """β, for the standardised covariates."""
    covariance: Array
    """The covariance matrix of the ``coefficients``."""
    variance: float
    """σ², or NaN for binary data."""
    precision: PrecisionOperator | None = None
    """Q at the estimates. It is needed only while the regression is being fitted."""

    def __getstate__(self) -> dict[str, object]:
        """Leave the precision out of a pickle, as it is made of closures."""
        return {**vars(self), "precision": None}

    @property
    def aic(self) -> float:
        """Akaike's information criterion: twice the number of parameters, less twice the log likelihood."""
        parameter_count = len(self.coefficients) + len(self.parameters)
        if self.variance > 0:
            parameter_count += 1
        return 2 * (parameter_count - self.log_likelihood)


def maximise(response: Array, matrix: Array, errors: ErrorModel, monitor: Monitor) -> LikelihoodMaximum:
    """Regress n values of a ``response`` on an n × p design ``matrix``, by maximum likelihood."""
    columns = np.column_stack([response, matrix])
    if not errors.bounds:
        return _profile(np.zeros(0), columns, errors, monitor)

    def loss(parameters: Array) -> float:
        try:
            return -_profile(parameters, columns, errors, monitor).log_likelihood
        except np.linalg.LinAlgError:
            # The parameter is just past the true end of a range whose bound was approximate.
            return _IMPOSSIBLE_LOSS

    bounds = np.array(list(errors.bounds.values()))
    estimates = _minimise(loss, bounds)
    standard_errors = _standard_errors(loss, estimates, bounds)
    maximum = _profile(estimates, columns, errors, monitor)
    return replace(maximum, errors=standard_errors, precision=errors.precision_at(estimates))


def _profile(parameters: Array, columns: Array, errors: ErrorModel, monitor: Monitor) -> LikelihoodMaximum:
    """Maximise over β and σ² with the spatial ``parameters`` held fixed. ``columns`` is [y X].

    The estimates are β = (X′QX)⁻¹ X′Qy and σ² = (y − Xβ)′ Q (y − Xβ) / n. The log likelihood there is
    (log det Q − n (log 2πσ² + 1)) / 2.
    """
    monitor.check()
    if errors.log_det_and_gram is None:
        precision = errors.precision_at(parameters)
        log_det = precision.log_det
        gram = columns.T @ precision.times(columns)
    else:
        log_det, gram = errors.log_det_and_gram(parameters)
    n = len(columns)
    inverse = np.linalg.inv(gram[1:, 1:])
    variance = float(gram[0, 0] - gram[0, 1:] @ inverse @ gram[1:, 0]) / n
    return LikelihoodMaximum(
        log_likelihood=float(log_det - n * (np.log(2 * np.pi * variance) + 1)) / 2,
        parameters=np.array(parameters),
        errors=np.full(len(parameters), np.nan),
        coefficients=inverse @ gram[1:, 0],
        covariance=variance * inverse,
        variance=variance,
    )


def _minimise(loss: Callable[[Array], float], bounds: Array) -> Array:
    """Find the parameters with the least ``loss``, within a row of ``bounds`` for each.

    A single ρ is found by Brent's method. EAR's ψ and θ are found by Nelder–Mead, from each of
    ``_EAR_STARTS``.
    """
    if len(bounds) == 1:
        search = optimize.minimize_scalar(
            lambda rho: loss(np.array([rho])), bounds=bounds[0], method="bounded", options={"xatol": 1e-7}
        )
        return np.array([search.x])
    searches = [simplex_minimum(loss, start, bounds, xatol=1e-6) for start in _EAR_STARTS]
    return min(searches, key=lambda search: search.fun).x


def _standard_errors(loss: Callable[[Array], float], estimates: Array, bounds: Array) -> Array:
    """Find standard errors from the observed information: the Hessian of ``loss``, by central differences.

    An estimate on a bound is held fixed, and gets NaN. All do if the Hessian is not positive definite.
    """
    distances_to_bounds = np.abs(bounds - estimates[:, None]).min(axis=1)
    interior = np.flatnonzero(distances_to_bounds > _NEAR_BOUND)
    steps = _STEP * np.eye(len(estimates))[interior]
    hessian = np.zeros((len(interior), len(interior)))
    for (row, row_step), (column, column_step) in product(enumerate(steps), repeat=2):
        hessian[row, column] = (
            loss(estimates + row_step + column_step)
            - loss(estimates + row_step - column_step)
            - loss(estimates - row_step + column_step)
            + loss(estimates - row_step - column_step)
        )
    hessian /= 4 * _STEP**2
    standard_errors = np.full(len(estimates), np.nan)
    if len(interior) and np.linalg.eigvalsh(hessian)[0] > 0:
        standard_errors[interior] = np.sqrt(np.linalg.inv(hessian).diagonal())
    return standard_errors
