"""The final check of a downscaled map, in the units of the polygons' values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array, sample_indices
from ...checks.estimates import EstimateCheck
from ...checks.predictive import with_predictive_verdicts
from ...checks.totals import TOLERANCE, TOTAL
from ...findings import counted, figure
from ...results.extremes import SiteWarning
from ...results.fit import Fit
from ...results.predictions import Prediction
from ...results.validation import Baseline, Validation
from ...results.verdicts import Verdict
from .cells import DownscaledCells
from .sources import SourcePolygons

_OVERSHOOT = 2.0
"""How far an estimate may pass the range of the polygons' means, in units of that range.

The cells within the polygons rightly vary far more than their means do.
"""
_CHECKED_CELLS = 200000
"""Cells at which the covariates are read again. They give any share of the map to a tenth of a percent."""


def in_units_of_totals(fit: Fit, sources: SourcePolygons, scored: Array) -> Fit:
    """Take the extremes, and the errors at the ``scored`` polygons, from densities back to totals.

    The baseline gives each polygon the overall density of the other scored ones.
    """
    extremes = tuple(
        replace(
            extreme,
            value=float(sources.values[extreme.index]),
            predicted=extreme.predicted * sources.weights[extreme.index],
        )
        for extreme in fit.extremes
    )
    fit = replace(fit, extremes=extremes)
    if fit.validation is None:
        return fit
    totals = sources.values[scored]
    weights = sources.weights[scored]
    densities_of_others = (totals.sum() - totals) / (weights.sum() - weights)
    baseline = Baseline("the overall density", densities_of_others * weights)
    validation = Validation.before_outliers(fit.validation.ordinary.times(weights), baseline, len(scored))
    return with_predictive_verdicts(replace(fit, validation=validation.with_outliers(extremes)))


def with_map_checks(fit: Fit, cells: DownscaledCells, surface: Prediction, added_total: float) -> Fit:
    """The fit with the verdicts on its map. ``added_total`` is predicted for the polygons with no value."""
    sources = cells.sources
    # The estimates were made to add up within each polygon, so only the map as a whole is left to check.
    fit = replace(fit, verdicts=tuple(verdict for verdict in fit.verdicts if verdict.name != TOTAL))
    if sources.are_totals:
        # A cell holds an amount, which cannot be compared with the range of the polygons' totals.
        fit = _with_total_check(replace(fit, data=None), sources, surface, added_total)

    # The cells of a flagged polygon are meant to be as extreme as its value, so they are not checked.
    flagged_sources = [extreme.index for extreme in fit.extremes if extreme.is_flagged]
    is_on_grid = cells.flat_indices >= 0
    is_checked = np.ones(cells.grid.shape, dtype=bool)
    is_checked.flat[cells.flat_indices[np.isin(cells.owners, flagged_sources) & is_on_grid]] = False
    check = EstimateCheck(fit.data, fit.sampled_ranges, overshoot=_OVERSHOOT)
    check.add(surface, shown=is_checked)
    if fit.sampled_ranges:
        sample = sample_indices(len(cells.centres), _CHECKED_CELLS)
        check.add_covariates(sources.rasters.covariates_at(cells.centres[sample]), is_on_grid[sample])
    return fit.with_verdicts(check.verdicts())


def _with_total_check(fit: Fit, sources: SourcePolygons, surface: Prediction, added_total: float) -> Fit:
    """Add a verdict on whether the map adds up to the data, and a warning of any predicted totals."""
    data_total = float(np.nansum(sources.values))
    map_total = float(np.nansum(surface.mean))
    if map_total > data_total:
        advice = "The rest was predicted for polygons with no value."
    else:
        advice = "Part of the polygons lies outside the extent. Use a larger one."
    finding = f"The map adds up to {figure(map_total)}, and the polygons' values to {figure(data_total)}."
    passed = abs(map_total - data_total) <= TOLERANCE * data_total
    fit = fit.with_verdicts([Verdict(TOTAL, passed, finding, advice)])

    without_value = np.flatnonzero(np.isnan(sources.values))
    if not len(without_value):
        return fit
    text = (
        f"A total was predicted for {counted(len(without_value), 'polygon')} with no value: {{}}. That adds "
        f"{figure(added_total)} to the {figure(data_total)} that was given. If an empty value means zero, "
        "set it to 0. To leave a polygon off the map, remove it."
    )
    return replace(fit, mentions=(*fit.mentions, SiteWarning(text, tuple(without_value.tolist()))))
