"""Curved covariate effects, as plots in place of their many coefficients."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..findings import Chart, ChartSeries, Section
from ..model.design import Design
from ..model.effects import Curve, Line
from ..results.fit import Fit

Entry = TypeVar("Entry")


def with_curves(fit: Fit, design: Design, scale: str) -> Fit:
    """``scale`` names that of η."""
    effects, posterior = design.encoder.effects, fit.posterior
    named = dict(zip(design.encoder.names, design.names))
    curves, charts = [effect for effect in effects if isinstance(effect, Curve)], []
    for curve in curves:
        (line,) = (one for one in effects if isinstance(one, Line) and one.source == curve.source)
        names = [named[name] for name in (*line.names, *curve.names)]
        loadings = np.column_stack([curve.knots - line.centre, curve.loadings])
        heights = loadings @ np.array([fit.draws[name].ravel() for name in names])
        middle = loadings @ [posterior.estimates.get(name, fit.draws[name].mean()) for name in names]
        lower, upper = np.quantile(heights, [0.025, 0.975], axis=1)
        drawn = [
            ChartSeries("band", curve.knots, lower, upper=upper),
            ChartSeries("line", curve.knots, middle),
        ]
        charts.append(Chart(f"Effect of {curve.source}", curve.source, f"Effect, on {scale}", drawn))
    hidden = {named[name] for curve in curves for name in curve.names}

    def shown(table: dict[str, Entry]) -> dict[str, Entry]:
        return {name: entry for name, entry in table.items() if name not in hidden}

    if not curves:
        return fit
    text = (
        "Each curve is the covariate's effect with its 95% band, and averages zero over the data. Its "
        "coefficient in the table is the mean slope. Beyond the data it goes on straight."
    )
    draws, diagnostics, estimates = shown(fit.draws), shown(posterior.diagnostics), shown(posterior.estimates)
    return replace(
        fit,
        posterior=replace(posterior, draws=draws, diagnostics=diagnostics, estimates=estimates),
        checks=(Section("Curved effects", [text], charts=charts), *fit.checks),
    )
