"""The report of a fit: plain words first, then the numbers, then the plots."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from ..arrays import Array, spread_evenly
from ..findings import Chart, ChartSeries, Quantity, Section, between, digits_between, figure
from ..progress import QUIET, Monitor
from ..results.fit import Fit, Summary
from .effects import effects_section
from .glossary import parameter_meaning
from .methods import methods_text
from .page import render_page
from .trust import fit_trust_section, validation_section

_MOST_PLOTTED_PARAMETERS = 18
_MOST_TRACE_POINTS = 250
_DENSITY_BINS = 120
# On the scale of normal scores every prior is N(0, 1), so a posterior can be compared with it directly.
_UNINFORMED_SD = 0.8
"""A posterior whose normal scores have a larger SD than this is hardly narrower than its prior."""
_CONFLICTING_MEAN = 3
"""A posterior whose mean normal score is further than this from 0 lies in the tail of its prior."""


def render_report(
    fit: Fit, *, title: str = "EAR Spatial fit", level: float = 95, monitor: Monitor = QUIET
) -> str:
    """Write the report of a fit, and return it as the text of a self-contained HTML file.

    ``level`` is the probability of the intervals, in percent.
    """
    methods = Section("Methods", methods_text(fit, level, Quantity()))
    return render_page(title, [*fit_sections(fit, level, Quantity()), methods], monitor)


def fit_sections(fit: Fit, level: float, quantity: Quantity) -> list[Section]:
    """The sections on what the covariates do, how far to trust the fit, and its diagnostics."""
    blank_header = ("", "")
    diagnostics = [
        Section("What was fitted", rows=[blank_header, *fit.facts.items(), *_matern_equivalents(fit)]),
        _convergence_section(fit),
    ]
    if fit.validation is not None:
        diagnostics.append(validation_section(fit.validation, fit.validation_note))
    if fit.variogram:
        diagnostics += fit.variogram()
    diagnostics.append(_parameters_section(fit, level))
    diagnostics += fit.checks
    is_bayesian = not fit.posterior.estimates
    if is_bayesian:
        diagnostics += _posterior_plot_sections(fit)
    return [
        *effects_section(fit.effects, fit.parameters(level), fit.modelled(quantity), level),
        fit_trust_section(fit, quantity.as_measured),
        Section("Diagnostics", parts=diagnostics),
    ]


def _matern_equivalents(fit: Fit) -> list[tuple[str, str]]:
    """Table rows that give the Matérn field which each untapered EAR field resembles.

    In two dimensions its smoothness is ν = θ − 1 (Lindgren, Rue and Lindström, 2011). The parameters are
    taken at their point estimates or their posterior medians.
    """
    if "Taper" in fit.facts:
        return []
    estimates = fit.posterior.estimates or {name: np.median(draws) for name, draws in fit.draws.items()}
    rows = []
    for prefix, label in (("", "Matérn equivalent"), ("fine_", "Matérn equivalent, fine scale")):
        if prefix + "theta" not in fit.draws:
            continue
        nu = estimates[prefix + "theta"] - 1
        correlation_range = estimates.get(prefix + "range")
        if not nu > 0:
            description = "none: with θ at or below 1 the field is rougher than any Matérn"
        elif correlation_range is None:
            description = f"ν = {nu:.2f}, with no limit to the range"
        else:
            description = f"ν = {nu:.2f}, with a range of {figure(correlation_range)}"
        rows.append((label, description))
    return rows


def _convergence_section(fit: Fit) -> Section:
    answer = "Yes" if fit.converged else "No"
    findings = [check.finding for check in fit.posterior.checks] or ["That leaves nothing to converge."]
    paragraph = " ".join([f"{answer}. The method was {fit.posterior.method}.", *findings])
    return Section("Did it converge?", [paragraph])


def _parameters_section(fit: Fit, level: float) -> Section:
    """The table of parameters, with those diagnostics of sampling that apply to the method of inference."""
    is_bayesian = not fit.posterior.estimates
    estimate_headings = ["Mean", "SD"] if is_bayesian else ["Estimate", "Standard error"]
    if fit.posterior.has_chains:
        sampling_headings = ["R-hat", "ESS", "MC error"]
    elif is_bayesian:
        sampling_headings = ["MC error"]
    else:
        sampling_headings = []

    header = ("Parameter", *estimate_headings, f"{level:g}% interval", *sampling_headings, "Meaning")
    rows = [
        (name, *_summary_cells(summary, sampling_headings), parameter_meaning(name))
        for name, summary in fit.parameters(level).items()
    ]
    return Section("Parameters", rows=[header, *rows])


def _summary_cells(summary: Summary, sampling_headings: list[str]) -> list[object]:
    """One parameter's estimate, SD and interval, and then a cell for each of the ``sampling_headings``."""
    if not summary.sd > 0:
        reason = "fixed" if summary.sd == 0 else "unknown"
        return [summary.mean, reason, "", *("" for _ in sampling_headings)]
    sampling_cells = {
        "R-hat": f"{summary.r_hat:.3f}",
        "ESS": f"{summary.ess:,.0f}",
        "MC error": figure(summary.mc_error, 2),
    }
    return [
        figure(summary.mean, digits_between(summary.lower, summary.upper)),
        figure(summary.sd),
        between(summary.lower, summary.upper),
        *(sampling_cells[heading] for heading in sampling_headings),
    ]


def _posterior_plot_sections(fit: Fit) -> list[Section]:
    """The section that plots each posterior against its prior and, if there are chains, that of their traces.

    Fixed parameters are left out. If too many others remain, the last ones are plotted.
    """
    varying = [name for name, draws in fit.draws.items() if draws.std() > 1e-8 * np.abs(draws).max()]
    names = varying[-_MOST_PLOTTED_PARAMETERS:]

    text = ["Solid lines are posteriors and dashed lines are priors."]
    driven_by_prior = _parameters_driven_by_prior(fit, names)
    if driven_by_prior:
        text.append(
            f"The prior drives the result for {', '.join(driven_by_prior)}. To see whether the map depends "
            "on it, run again with another prior."
        )
    sections = [Section("Priors and posteriors", text, charts=[_density_chart(fit, name) for name in names])]

    if fit.posterior.has_chains:
        caption = "Each colour is a chain. They should overlap, with no drift."
        traces = [_trace_chart(name, fit.draws[name]) for name in names]
        sections.append(Section("Traces", [caption], charts=traces))
    return sections


def _parameters_driven_by_prior(fit: Fit, names: list[str]) -> list[str]:
    """Those of the ``names`` whose posterior repeats its prior or conflicts with it, each with the reason."""
    free_names = list(fit.space.free)
    driven = []
    for name in names:
        if name not in free_names:
            continue
        normal_scores = fit.posterior.pooled[:, free_names.index(name)]
        if normal_scores.std() > _UNINFORMED_SD:
            driven.append(f"{name} (the data say little)")
        elif abs(normal_scores.mean()) > _CONFLICTING_MEAN:
            driven.append(f"{name} (the data pull against it)")
    return driven


def _density_chart(fit: Fit, name: str) -> Chart:
    """Plot the central 99.6% of a parameter's posterior density, with its prior if it has one of its own."""
    draws = fit.draws[name]
    low, high = np.quantile(draws, [0.002, 0.998])
    values, density = _kernel_density(draws.ravel(), fit.posterior.diagnostics[name].ess, low, high)
    # The single point draws nothing, but makes the vertical axis reach down to zero.
    curves = [ChartSeries("line", values, density), ChartSeries("line", [low], [0])]
    if name in fit.space.free:
        grid = np.linspace(low, high, 100)
        curves.append(ChartSeries("guide", grid, _prior_density(fit, name, grid)))
    return Chart(name, "", "", curves)


def _kernel_density(draws: Array, effective_size: float, low: float, high: float) -> tuple[Array, Array]:
    """Estimate a density by smoothing a histogram with a Gaussian kernel. Returns the values and the density.

    The bandwidth is 0.9 min(SD, IQR / 1.34) n^(−1/5) (Silverman, 1986), where n is the effective sample
    size. That is kept between 10 and 1,000, and the bandwidth between 1 and 20 bins.
    """
    counts, edges = np.histogram(draws, _DENSITY_BINS, (low, high))
    bin_width = edges[1] - edges[0]
    spread = min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34)
    bandwidth = 0.9 * spread * min(max(effective_size, 10), 1000) ** -0.2
    density = ndimage.gaussian_filter1d(
        counts / draws.size / bin_width, np.clip(bandwidth / bin_width, 1, 20)
    )
    return edges[:-1] + bin_width / 2, density


def _prior_density(fit: Fit, name: str, grid: Array) -> Array:
    """A parameter's prior density on a ``grid`` of values, by finite differences of its quantile function."""
    normal_scores = np.linspace(-4, 4, 200)
    quantiles = fit.space.free[name].quantile(normal_scores)
    probabilities = np.diff(special.ndtr(normal_scores))
    widths = np.maximum(np.abs(np.diff(quantiles)), 1e-300)
    midpoints = (quantiles[1:] + quantiles[:-1]) / 2
    return np.interp(grid, midpoints, probabilities / widths, left=0, right=0)


def _trace_chart(name: str, draws: Array) -> Chart:
    """Plot each chain against the iteration, thinned evenly. ``draws`` has a row for each chain."""
    iterations = spread_evenly(draws.shape[1], _MOST_TRACE_POINTS)
    return Chart(name, "", "", [ChartSeries("line", iterations, chain[iterations]) for chain in draws])
