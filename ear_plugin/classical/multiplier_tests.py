"""Lagrange multiplier tests of least squares against spatial errors or a lag (Anselin et al. 1996)."""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np
from scipy import sparse, special

from ..arrays import Array
from ..findings import Section

_SIGNIFICANCE = 0.05
_LABELS = ("Error", "Lag", "Error, robust to a lag", "Lag, robust to errors")


@dataclass(frozen=True)
class MultiplierTests:
    """The four test statistics, each of which is χ² on one degree of freedom if there is no dependence.

    A robust form tests for one kind of dependence while allowing for the other. With no covariates the two
    models are the same, and the robust forms are NaN.
    """

    error: float
    lag: float
    robust_error: float
    robust_lag: float

    @classmethod
    def of(cls, values: Array, matrix: Array, weights: sparse.spmatrix, lag: Array) -> MultiplierTests:
        """Test the regression of ``values`` y on a design ``matrix`` X. ``lag`` is Wy.

        With the residuals e and s² = e′e / n, the score for errors is a = e′We / s², and that for a lag is
        b = e′Wy / s². Their information is T = tr(W′W + WW) and T + G, where G s² is the residual sum of
        squares of WXβ on X. The statistics are

            error: a² / T         robust: (a − b T / (T + G))² / (T G / (T + G))
            lag: b² / (T + G)     robust: (b − a)² / G
        """
        design_basis = np.linalg.qr(matrix)[0]
        fitted = values.mean() + design_basis @ (design_basis.T @ (values - values.mean()))
        residuals = values - fitted
        variance = residuals @ residuals / len(residuals)
        lagged_residuals = weights @ residuals
        lagged_fitted = lag - lagged_residuals

        error_score = residuals @ lagged_residuals / variance
        lag_score = error_score + residuals @ lagged_fitted / variance
        error_information = weights.multiply(weights + weights.T).sum()
        unexplained = lagged_fitted - design_basis @ (design_basis.T @ lagged_fitted)
        extra_information = np.sum(unexplained**2) / variance
        lag_information = error_information + extra_information

        # G is what tells the two models apart. If it is only rounding error, there are no robust forms.
        robust_error = robust_lag = np.nan
        if extra_information > 1e-9 * error_information:
            adjusted_score = error_score - error_information / lag_information * lag_score
            robust_error = adjusted_score**2 / (error_information * extra_information / lag_information)
            robust_lag = (lag_score - error_score) ** 2 / extra_information
        return cls(
            error=float(error_score**2 / error_information),
            lag=float(lag_score**2 / lag_information),
            robust_error=float(robust_error),
            robust_lag=float(robust_lag),
        )

    @property
    def verdict(self) -> str:
        """The model that the tests favour, in a sentence or two.

        By Anselin's rule, the robust forms decide only if both plain tests are significant.
        """
        are_significant = special.chdtrc(1, astuple(self)) < _SIGNIFICANCE
        finds_error, finds_lag, finds_robust_error, finds_robust_lag = are_significant
        if not (finds_error or finds_lag):
            return "Neither test finds spatial dependence, so they favour ordinary least squares."
        if finds_error != finds_lag:
            favoured = "SAR error" if finds_error else "spatial lag"
            return f"Only one test is significant, and it favours the {favoured} model."
        if np.isnan(self.robust_lag):
            return "There is spatial dependence. Without covariates, the error and lag models are the same."
        favoured = "spatial lag" if self.robust_lag > self.robust_error else "SAR error"
        if finds_robust_error != finds_robust_lag:
            return f"Both tests are significant, and their robust forms favour the {favoured} model."
        if finds_robust_lag:
            caveat = "both are significant, so a covariate may be missing"
        else:
            caveat = "neither is significant"
        return f"Both tests are significant. Their robust forms lean to the {favoured} model, but {caveat}."

    def section(self) -> Section:
        """Describe the tests for a report, with their p-values."""
        header = ("Lagrange multiplier test", "Statistic", "p")
        rows = [(label, value, special.chdtrc(1, value)) for label, value in zip(_LABELS, astuple(self))]
        return Section("Spatial errors or a spatial lag?", [self.verdict], [header, *rows])
