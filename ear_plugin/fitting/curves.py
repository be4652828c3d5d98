"""Reports curved covariate effects as plots, in place of their many coefficients."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..findings import Chart, ChartSeries, Section
from ..model.design import Design
from ..model.effects import CurveEffect, LinearEffect
from ..results.fit import Fit

Entry = TypeVar("Entry")


def with_curves(fit: Fit, design: Design, scale: str) -> Fit:
    """Add a plot of each curved effect to the fit, and drop the curves' coefficients from its tables.

    ``scale`` names the scale of η for the plots' axes, as in "the scale of the link".
    """
    effects = design.encoder.effects
    curves = [effect for effect in effects if isinstance(effect, CurveEffect)]
    if not curves:
        return fit
    # A coefficient is reported under another name if its own clashes with that of a parameter.
    reported_names = dict(zip(design.encoder.names, design.names))

    charts = []
    for curve in curves:
        (line,) = (
            effect for effect in effects if isinstance(effect, LinearEffect) and effect.source == curve.source
        )
        coefficient_names = [reported_names[name] for name in (*line.names, *curve.names)]
        charts.append(_chart(fit, line, curve, coefficient_names, scale))
    text = (
        "Each curve is the covariate's effect with its 95% band, and averages zero over the data. Its "
        "coefficient in the table is the mean slope. Beyond the data it goes on straight."
    )
    section = Section("Curved effects", [text], charts=charts)

    hidden = {reported_names[name] for curve in curves for name in curve.names}
    posterior = replace(
        fit.posterior,
        draws=_without(fit.draws, hidden),
        diagnostics=_without(fit.posterior.diagnostics, hidden),
        estimates=_without(fit.posterior.estimates, hidden),
    )
    return replace(fit, posterior=posterior, checks=(section, *fit.checks))


def _chart(
    fit: Fit, line: LinearEffect, curve: CurveEffect, coefficient_names: list[str], scale: str
) -> Chart:
    """Plot a covariate's whole effect, its line plus its curve, at the knots, with a pointwise 95% band."""
    loadings = np.column_stack([curve.knots - line.centre, curve.loadings])
    effect_draws = loadings @ np.array([fit.draws[name].ravel() for name in coefficient_names])
    lower, upper = np.quantile(effect_draws, [0.025, 0.975], axis=1)
    # The middle is the estimate of maximum likelihood if there is one, and otherwise the posterior mean.
    coefficients = [fit.posterior.estimates.get(name, fit.draws[name].mean()) for name in coefficient_names]
    series = [
        ChartSeries("band", curve.knots, lower, upper=upper),
        ChartSeries("line", curve.knots, loadings @ coefficients),
    ]
    return Chart(f"Effect of {curve.source}", curve.source, f"Effect, on {scale}", series)


def _without(table: dict[str, Entry], names: set[str]) -> dict[str, Entry]:
    return {name: entry for name, entry in table.items() if name not in names}
