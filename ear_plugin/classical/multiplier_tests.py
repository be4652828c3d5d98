"""Lagrange multiplier tests of least squares against spatial errors or a lag (Anselin et al. 1996)."""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np
from scipy import sparse, special

from ..arrays import Array
from ..findings import Section

_LEVEL = 0.05
_LABELS = ("Error", "Lag", "Error, robust to a lag", "Lag, robust to errors")


@dataclass(frozen=True)
class MultiplierTests:
    """Each is χ² on one degree of freedom.

    With no covariates the two models are one, and the robust forms NaN.
    """

    error: float
    lag: float
    robust_error: float
    robust_lag: float

    @classmethod
    def of(cls, values: Array, matrix: Array, weights: sparse.spmatrix, lag: Array) -> MultiplierTests:
        """``lag`` is that of the values."""
        span = np.linalg.qr(matrix)[0]
        fitted = values.mean() + span @ (span.T @ (values - values.mean()))
        errors, lagged = values - fitted, lag - weights @ (values - fitted)
        variance, trace = errors @ errors / len(errors), weights.multiply(weights + weights.T).sum()
        for_error = errors @ (weights @ errors) / variance
        for_lag, extra = (
            for_error + errors @ lagged / variance,
            np.sum((lagged - span @ (span.T @ lagged)) ** 2) / variance,
        )
        whole, distinct = trace + extra, extra if extra > 1e-9 * trace else np.nan
        robust_error = (for_error - trace / whole * for_lag) ** 2 / (trace * distinct / whole)
        return cls(
            *map(
                float,
                (
                    for_error**2 / trace,
                    for_lag**2 / whole,
                    robust_error,
                    (for_lag - for_error) ** 2 / distinct,
                ),
            )
        )

    @property
    def verdict(self) -> str:
        """By Anselin's rule: the robust forms decide only if both plain ones are significant."""
        error, lag, robust_error, robust_lag = special.chdtrc(1, astuple(self)) < _LEVEL
        if not (error or lag):
            return "Neither test finds spatial dependence, so they favour ordinary least squares."
        if error != lag:
            return (
                "Only one test is significant, and it favours the "
                f"{'SAR error' if error else 'spatial lag'} model."
            )
        if np.isnan(self.robust_lag):
            return "There is spatial dependence. Without covariates, the error and lag models are the same."
        name = "spatial lag" if self.robust_lag > self.robust_error else "SAR error"
        if robust_error != robust_lag:
            return f"Both tests are significant, and their robust forms favour the {name} model."
        caveat = (
            "both are significant, so a covariate may be missing" if robust_lag else "neither is significant"
        )
        return f"Both tests are significant. Their robust forms lean to the {name} model, but {caveat}."

    def section(self) -> Section:
        rows = [(label, value, special.chdtrc(1, value)) for label, value in zip(_LABELS, astuple(self))]
        return Section(
            "Spatial errors or a spatial lag?",
            [self.verdict],
            [("Lagrange multiplier test", "Statistic", "p"), *rows],
        )
