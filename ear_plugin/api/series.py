"""Trends in areas and in rasters."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .. import limits, stages
from ..arrays import Array, ArrayLike, Window, as_floats, some_of
from ..blas import one_blas_thread
from ..domains.areas.domain import AreaDomain
from ..domains.rasters.bands import codes_warning, undeclared_codes, without_codes
from ..domains.rasters.screening import stack_warnings
from ..domains.series.lattice import Lattice
from ..domains.series.record import SeriesRecord, at_own_places, renumbered
from ..domains.series.trends import Trends
from ..errors import InputError
from ..geometry.placement import Extent, Placement, too_large_for_sphere
from ..graphs.graph import Graph
from ..graphs.zonal import MOST_CELLS
from ..model.encoder import Covariates
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import covariate_terms, with_classes
from ..progress import Monitor
from ..results.predictions import PlacedPrediction
from ..text.readings import Readings

_CODE_SAMPLE = 250_000
"""As many as are probed in a single raster."""


@one_blas_thread()
def trend_areas(
    values: ArrayLike | Readings,
    times: ArrayLike,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    structure: str = "varying",
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    rate_per: float = 1.0,
    link: str = "logit",
    forecast: int = 0,
    transform: str = "none",
    uncertainty: str = "surface",
    season: str = "auto",
    period: float | None = None,
    time_unit: str | None = None,
    date_order: str = "auto",
    qualifier_field: ArrayLike | None = None,
    hidden_range: str = "",
    negative_limits: bool = False,
    outliers: str = "auto",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Trends:
    """Each area's level, trend, cycle and smoothed series, with ``forecast`` more steps.

    ``values`` is time × area, with NaN in the gaps, at rising ``times``. A covariate or the exposure has that
    shape, or is one row. The other options are those of ``smooth_areas``, without "boxcox".

    - ``structure``: "varying"; "separable" for one trend everywhere; or "walk" or "smooth", which add a
      shared random walk of the first or second order.
    - ``time_unit``: "year", "month", "week", "day" or "hour"; NumPy dates in those units need none. Without
      it, no season is looked for.
    - ``date_order``: for ``times`` that are dates as text, "auto", "day_first" or "month_first"; or "serial"
      for a spreadsheet's numbers. Such dates set the ``time_unit``, to the day or, past two years, the year.
    - ``season``: "auto", "none", "yearly", "weekly" or "daily". ``period`` gives any other length instead.

    >>> values = np.arange(5)[:, None] + np.random.default_rng(0).normal(10, 0.1, (5, 9))
    >>> trends = trend_areas(values, range(5), Graph.from_grid((3, 3)), structure="separable")
    >>> trends.trend.mean[0].round().item()
    1.0
    """
    settings, record = (
        settings.using(inference),
        SeriesRecord.read(times, time_unit, forecast, structure, season, period, date_order),
    )
    data = record.readings(values, transform, qualifier_field, hidden_range, negative_limits)
    shape = data.lower.shape
    if shape[1] != graph.size:
        raise InputError(f"There are {shape[1]} columns of values for {graph.size} areas. Give one for each.")
    limits.AREAS_OVER_TIME.check(graph.size)
    columns = {name: np.broadcast_to(x, shape).ravel() for name, x in (covariates or {}).items()}
    sizes = None if exposure is None else np.broadcast_to(as_floats(exposure), shape).ravel()
    read = partial(Observations.read, family=family, rate_per=rate_per, link=link, transform=transform)
    observations = read(data.ravel(), columns, exposure=sizes, outliers=outliers)
    areas = AreaDomain(graph, "ear", settings.monitor.during(stages.PREPARE_DATA))
    lattice = Lattice(areas.basis, areas.frequencies, graph.step, graph.extent, graph)
    fitted = record.fit(
        observations, covariate_terms(columns), lattice, uncertainty, settings.during(stages.FIT_MODEL)
    )
    return at_own_places(fitted, columns, uncertainty)


@one_blas_thread()
def trend_raster(
    values: ArrayLike,
    times: ArrayLike,
    *,
    structure: str = "varying",
    cell: tuple[float, float] = (1.0, 1.0),
    forecast: int = 0,
    transform: str = "none",
    uncertainty: str = "surface",
    season: str = "auto",
    period: float | None = None,
    time_unit: str | None = None,
    date_order: str = "auto",
    mask: ArrayLike | None = None,
    covariates: Covariates | None = None,
    class_rasters: Covariates | None = None,
    family: str = "gaussian",
    outliers: str = "auto",
    extent: Extent | None = None,
    geographic: bool = False,
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Trends:
    """As ``trend_areas``, for ``values`` of time × row × column, and a ``cell`` of width and height.

    Gaps are filled. A cell that never has a value, or where ``mask`` is false, is outside the map and stays
    NaN. A covariate is one grid, or one for each time. ``extent`` and ``geographic`` are as in
    ``smooth_raster``.

    >>> values = np.arange(5)[:, None, None] + np.random.default_rng(0).normal(10, 0.1, (5, 3, 4))
    >>> trend_raster(values, range(5), structure="separable", forecast=2).series.mean.shape
    (7, 3, 4)
    """
    settings, record = (
        settings.using(inference),
        SeriesRecord.read(times, time_unit, forecast, structure, season, period, date_order),
    )
    shape, data = np.shape(values)[1:], record.readings(values, transform).measured
    given = {name: as_floats(x, copy=False) for name, x in with_classes(covariates, class_rasters).items()}
    if len(shape) != 2 or data.shape[1] < 4:
        raise InputError("The values must be an array of time × row × column, with at least 4 cells.")
    if (mask is not None and np.shape(mask) != shape) or any(
        x.shape not in (shape, np.shape(values)) for x in given.values()
    ):
        raise InputError("The mask and each covariate must have the values' rows and columns.")
    data, code_notes = _without_codes(data, outliers)
    columns = {name: np.broadcast_to(x.reshape(-1, data.shape[1]), data.shape) for name, x in given.items()}
    is_usable = ~np.isnan(data) if mask is None else ~np.isnan(data) & np.ravel(mask).astype(bool)
    for column in columns.values():
        is_usable &= ~np.isnan(column)
    inside = is_usable.any(axis=0).reshape(shape)
    if inside.sum() < 4:
        raise InputError(
            f"Too few cells have values: {inside.sum()}, where at least 4 are needed. Check the study "
            "area and the covariates."
        )
    placement = Placement.of(shape, cell, extent, geographic)
    box, lattice, remarks = _lattice_of(inside, placement, settings.monitor.silent())
    places = np.arange(inside.size).reshape(shape)[box].ravel()
    places = places if lattice.graph is None else places[inside.flat[places]]
    notes = stack_warnings(
        np.where(inside, data.reshape(-1, *shape), np.nan) if mask is not None else data.reshape(-1, *shape)
    )
    if not inside.all():
        data = np.where(inside.flat[places], data[:, places], np.nan)
    flat = {name: column[:, places].ravel() for name, column in columns.items()}
    observations = replace(
        Observations.read(data.ravel(), flat, family=family, transform=transform, outliers=outliers),
        hints=False,
    )
    terms = covariate_terms(flat, classes=class_rasters or ())
    fitted = record.fit(observations, terms, lattice, uncertainty, settings)
    found = at_own_places(fitted, flat, uncertainty)
    cells = partial(_on_grid, np.where(inside.flat[places], places, -1), inside.shape)
    return replace(
        found,
        fit=renumbered(found.fit, places, inside.size).noting(code_notes + notes + remarks),
        series=PlacedPrediction(found.series, cells),
        level=PlacedPrediction(found.level, cells),
        trend=PlacedPrediction(found.trend, cells),
        amplitude=None if found.amplitude is None else cells(found.amplitude),
        peak=None if found.peak is None else cells(found.peak),
    )


def _without_codes(data: Array, outliers: str) -> tuple[Array, list[str]]:
    """With any undeclared NoData as NaN, so that a cell which never has a value is outside the map."""
    codes = undeclared_codes(data.ravel()[some_of(data.size, _CODE_SAMPLE)]) if outliers == "auto" else ()
    if not codes:
        return data, []
    count = np.count_nonzero(np.isin(data, codes))
    return without_codes(data, codes), [codes_warning(codes, f"{count:,} cells of the stack")]


def _lattice_of(inside: Array, placement: Placement, monitor: Monitor) -> tuple[Window, Lattice, list[str]]:
    """The window that holds the map, its lattice, and any warning."""
    rows, columns = (slice(x.min(), x.max() + 1) for x in np.nonzero(inside))
    width, height = np.hypot(*placement.frame).tolist()
    size = float(np.sqrt(width * height))
    if not placement.projection.is_sphere:
        return (rows, columns), Lattice.of_cells(inside[rows, columns], height / width, size, monitor), []
    aspects, wraps = height / width / placement.narrowing[rows], placement.wraps
    columns = slice(0, inside.shape[1]) if wraps else columns
    part = inside[rows, columns]
    if part.size > MOST_CELLS:
        lattice = Lattice.of_cells(part, float(np.median(aspects)), size, monitor)
        return (rows, columns), lattice, [too_large_for_sphere(MOST_CELLS)]
    return (rows, columns), Lattice.of_cells(part, aspects, size, monitor, wraps), []


def _on_grid(places: Array, shape: tuple[int, ...], values: Array) -> Array:
    """``places`` has the flat index of each value along the last axis, or −1 for one outside the map."""
    size = shape[0] * shape[1]
    if len(places) < size or places.min() < 0:
        values, given = np.full((*values.shape[:-1], size + 1), np.nan), values
        values[..., places] = given
    return values[..., :size].reshape(*values.shape[:-1], *shape)
