"""The report of a Bayesian fit: plain words first, then the numbers, then the plots."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from ..arrays import Array, spread_evenly
from ..findings import Chart, ChartSeries, Quantity, Section, between, digits_between, figure
from ..progress import QUIET, Monitor
from ..results.fit import Fit
from .effects import effects_section
from .glossary import meaning
from .methods import methods_text
from .page import render_page
from .trust import fit_trust, validation_section

_MOST_PLOTS = 18


def render_report(
    fit: Fit, *, title: str = "EAR Spatial fit", level: float = 95, monitor: Monitor = QUIET
) -> str:
    """The text of a self-contained HTML file."""
    methods = Section("Methods", methods_text(fit, level, Quantity()))
    return render_page(title, [*fit_sections(fit, level, Quantity()), methods], monitor)


def fit_sections(fit: Fit, level: float, quantity: Quantity) -> list[Section]:
    """What the covariates do, how far to trust the fit, and then the diagnostics."""
    diagnostics = [
        Section("What was fitted", rows=[("", ""), *fit.facts.items(), *_matern(fit)]),
        _convergence(fit),
        *([validation_section(fit.validation, fit.validation_note)] if fit.validation is not None else []),
        *(fit.variogram() if fit.variogram else []),
        _parameters(fit, level),
        *fit.checks,
        *([] if fit.posterior.estimates else _plots(fit)),
    ]
    return [
        *effects_section(fit.effects, fit.parameters(level), fit.modelled(quantity), level),
        fit_trust(fit, quantity.as_measured),
        Section("Diagnostics", parts=diagnostics),
    ]


def _matern(fit: Fit) -> list[tuple[str, str]]:
    rows, middles = [], fit.posterior.estimates or {name: np.median(x) for name, x in fit.draws.items()}
    for prefix, label in (("", "Matérn equivalent"), ("fine_", "Matérn equivalent, fine scale")):
        if prefix + "theta" in fit.draws and "Taper" not in fit.facts:
            nu = middles[prefix + "theta"] - 1
            length = middles.get(prefix + "range")
            reach = "no limit to the range" if length is None else f"a range of {figure(length)}"
            rough = "none: with θ at or below 1 the field is rougher than any Matérn"
            rows.append((label, f"ν = {nu:.2f}, with {reach}" if nu > 0 else rough))
    return rows


def _convergence(fit: Fit) -> Section:
    findings = [check.finding for check in fit.posterior.checks] or ["That leaves nothing to converge."]
    text = " ".join(
        [f"{'Yes' if fit.converged else 'No'}. The method was {fit.posterior.method}.", *findings]
    )
    return Section("Did it converge?", [text])


def _parameters(fit: Fit, level: float) -> Section:
    is_bayesian, has_chains = not fit.posterior.estimates, fit.posterior.has_chains
    names = ("Mean", "SD") if is_bayesian else ("Estimate", "Standard error")
    sampling = ("R-hat", "ESS", "MC error") if has_chains else ("MC error",) if is_bayesian else ()
    rows: list[tuple[object, ...]] = [("Parameter", *names, f"{level:g}% interval", *sampling, "Meaning")]
    for name, row in fit.parameters(level).items():
        if not row.sd > 0:
            spread = "fixed" if row.sd == 0 else "unknown"
            rows.append((name, row.mean, spread, "", *("" for _ in sampling), meaning(name)))
            continue
        mean, interval = figure(row.mean, digits_between(row.lower, row.upper)), between(row.lower, row.upper)
        checks = {"R-hat": f"{row.r_hat:.3f}", "ESS": f"{row.ess:,.0f}", "MC error": figure(row.mc_error, 2)}
        rows.append((name, mean, figure(row.sd), interval, *map(checks.get, sampling), meaning(name)))
    return Section("Parameters", rows=rows)


def _density(draws: Array, worth: float, low: float, high: float) -> tuple[Array, Array]:
    counts, edges = np.histogram(draws, 120, (low, high))
    spread = min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34)
    width = 0.9 * spread * min(max(worth, 10), 1000) ** -0.2  # Silverman's rule
    step = edges[1] - edges[0]
    return edges[:-1] + step / 2, ndimage.gaussian_filter1d(
        counts / draws.size / step, np.clip(width / step, 1, 20)
    )


def _plots(fit: Fit) -> list[Section]:
    varying = {name: draws for name, draws in fit.draws.items() if draws.std() > 1e-8 * np.abs(draws).max()}
    names = list(varying)[-_MOST_PLOTS:]
    densities, traces, driven = [], [], []
    scores = np.linspace(-4, 4, 200)
    for name in names:
        draws = varying[name]
        low, high = np.quantile(draws, [0.002, 0.998])
        worth = fit.posterior.diagnostics[name].ess
        curves = [
            ChartSeries("line", *_density(draws.ravel(), worth, low, high)),
            ChartSeries("line", [low], [0]),
        ]
        if name in fit.space.free:
            values = fit.space.free[name].quantile(scores)
            heights = np.diff(special.ndtr(scores)) / np.maximum(np.abs(np.diff(values)), 1e-300)
            grid = np.linspace(low, high, 100)
            curves.append(
                ChartSeries("guide", grid, np.interp(grid, (values[1:] + values[:-1]) / 2, heights, 0, 0))
            )
            own = fit.posterior.pooled[:, list(fit.space.free).index(name)]
            if own.std() > 0.8 or abs(own.mean()) > 3:
                driven.append(
                    f"{name} ({'the data say little' if own.std() > 0.8 else 'the data pull against it'})"
                )
        densities.append(Chart(name, "", "", curves))
        shown = spread_evenly(draws.shape[1], 250)
        traces.append(Chart(name, "", "", [ChartSeries("line", shown, chain[shown]) for chain in draws]))
    text = ["Solid lines are posteriors and dashed lines are priors."]
    if driven:
        text.append(
            f"The prior drives the result for {', '.join(driven)}. To see whether the map depends on it, "
            "run again with another prior."
        )
    sections = [Section("Priors and posteriors", text, charts=densities)]
    if fit.posterior.has_chains:
        mixing = "Each colour is a chain. They should overlap, with no drift."
        sections.append(Section("Traces", [mixing], charts=traces))
    return sections
