"""The final check of a downscaled map, in the units of the polygons' values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array, some_of
from ...checks.estimates import EstimateCheck
from ...checks.predictive import with_predictive_verdicts
from ...checks.totals import TOLERANCE, TOTAL
from ...findings import counted, figure
from ...results.extremes import SiteWarning
from ...results.fit import Fit
from ...results.predictions import Prediction
from ...results.validation import Baseline, Validation
from ...results.verdicts import Verdict
from .cells import Cells
from .sources import Sources

_OVERSHOOT = 2.0
"""Of the range of the polygons' means. The cells within polygons rightly vary far more than that."""
_CHECKED_CELLS = 200000
"""Cells at which the covariates are read again. They give any share of the map to a tenth of a percent."""


def in_units_of_totals(fit: Fit, sources: Sources, scored: Array) -> Fit:
    """Take the extremes and the errors at the ``scored`` polygons from densities back to totals."""
    weights = sources.weights
    extremes = tuple(
        replace(one, value=float(sources.values[one.index]), predicted=one.predicted * weights[one.index])
        for one in fit.extremes
    )
    fit = replace(fit, extremes=extremes)
    if fit.validation is None:
        return fit
    totals = sources.values[scored]
    densities = (totals.sum() - totals) / (weights[scored].sum() - weights[scored])
    baseline = Baseline("the overall density", densities * weights[scored])
    validation = Validation.of_ordinary(fit.validation.ordinary.times(weights[scored]), baseline, len(scored))
    return with_predictive_verdicts(replace(fit, validation=validation.with_outliers(extremes)))


def checked(fit: Fit, cells: Cells, surface: Prediction, added_total: float) -> Fit:
    """The fit with the verdicts on its map. ``added_total`` is predicted for the polygons with no value."""
    sources = cells.sources
    # The estimates were made to add up within each polygon, so only the map as a whole is left to check.
    fit = replace(fit, verdicts=tuple(one for one in fit.verdicts if one.name != TOTAL))
    if sources.are_totals:
        # A cell holds an amount, which cannot be compared with the range of the polygons' totals.
        fit = _with_total(replace(fit, data=None), sources, surface, added_total)
    check = EstimateCheck(fit.data, fit.sampled_ranges, overshoot=_OVERSHOOT)
    is_shown = np.ones(cells.grid.shape, dtype=bool)
    is_flagged = np.isin(cells.owners, [one.index for one in fit.extremes if one.is_flagged])
    is_shown.flat[cells.flat[is_flagged & (cells.flat >= 0)]] = False
    check.add(surface, shown=is_shown)
    if fit.sampled_ranges:
        some = some_of(len(cells.centres), _CHECKED_CELLS)
        check.add_covariates(sources.rasters.numbers(cells.centres[some]), cells.flat[some] >= 0)
    return fit.with_verdicts(check.verdicts())


def _with_total(fit: Fit, sources: Sources, surface: Prediction, added_total: float) -> Fit:
    given = float(np.nansum(sources.values))
    mapped = float(np.nansum(surface.mean))
    empty = np.flatnonzero(np.isnan(sources.values))
    advice = "Part of the polygons lies outside the extent. Use a larger one."
    if mapped > given:
        advice = "The rest was predicted for polygons with no value."
    finding = f"The map adds up to {figure(mapped)}, and the polygons' values to {figure(given)}."
    fit = fit.with_verdicts([Verdict(TOTAL, abs(mapped - given) <= TOLERANCE * given, finding, advice)])
    if not len(empty):
        return fit
    text = (
        f"A total was predicted for {counted(len(empty), 'polygon')} with no value: {{}}. That adds "
        f"{figure(added_total)} to the {figure(given)} that was given. If an empty value means zero, set it "
        "to 0. To leave a polygon off the map, remove it."
    )
    return replace(fit, mentions=(*fit.mentions, SiteWarning(text, tuple(empty.tolist()))))
