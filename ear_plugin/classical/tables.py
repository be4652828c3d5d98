"""The estimates of a regression with their Wald intervals, and the tables that report them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from ..arrays import ArrayLike
from ..findings import between
from ..model.encoder import Encoder
from ..results.fit import Summary
from ..results.predictions import tail_of

Row = tuple[object, ...]


def coefficient_names(encoder: Encoder, taken: Sequence[str]) -> list[str]:
    """Name the coefficients. A covariate is marked as one if the intercept or a parameter has its name."""
    intercept, *covariates = encoder.names
    reserved = ("intercept", *taken)
    return [intercept, *(f"{name} (covariate)" if name in reserved else name for name in covariates)]


def wald_summaries(
    names: Sequence[str], estimates: ArrayLike, standard_errors: ArrayLike, level: float
) -> dict[str, Summary]:
    """Give each estimate its normal interval, with a coverage of ``level`` percent.

    Nothing was sampled, so the three diagnostics of MCMC in each summary are NaN.
    """
    means = np.asarray(estimates)
    sds = np.asarray(standard_errors)
    half_widths = -special.ndtri(tail_of(level)) * sds
    diagnostics = np.full((len(sds), 3), np.nan)
    rows = np.column_stack([means, sds, means - half_widths, means + half_widths, diagnostics])
    return {name: Summary(*row) for name, row in zip(names, rows.tolist())}


def estimates_table(summaries: Mapping[str, Summary], label: str, level: float) -> list[Row]:
    """Tabulate estimates, standard errors and intervals. ``label`` heads the column of the estimates."""
    header = ("Parameter", label, "Standard error", f"{level:g}% interval")
    rows = [
        (name, summary.mean, summary.sd, between(summary.lower, summary.upper))
        for name, summary in summaries.items()
    ]
    return [header, *rows]


def with_second_fit(table: list[Row], summaries: Mapping[str, Summary], label: str) -> list[Row]:
    """Add another fit's estimates and standard errors to a table, with blanks for parameters it lacks."""
    header, *rows = table
    widened = [(*header, label, "Standard error")]
    for row in rows:
        summary = summaries.get(str(row[0]))
        cells = ("", "") if summary is None else (summary.mean, summary.sd)
        widened.append((*row, *cells))
    return widened
