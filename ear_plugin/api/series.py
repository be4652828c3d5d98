"""Space-time models of areas and of raster stacks: levels, trends, seasonal cycles and forecasts."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .. import limits, stages
from ..arrays import Array, ArrayLike, as_floats, sample_indices
from ..blas import one_blas_thread
from ..domains.areas.domain import AreaDomain
from ..domains.rasters.bands import codes_warning, undeclared_codes, without_codes
from ..domains.rasters.screening import stack_warnings
from ..domains.series.assembly import renumbered, trends_at_fitted_places
from ..domains.series.lattice import Lattice
from ..domains.series.record import SeriesRecord
from ..domains.series.trends import Trends
from ..errors import InputError
from ..geometry.placement import Extent, RasterPlacement, too_large_for_sphere
from ..graphs.graph import Graph
from ..graphs.zonal import MOST_CELLS
from ..model.encoder import Covariates
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import covariate_terms, with_classes
from ..progress import Monitor
from ..results.predictions import RearrangedPrediction
from ..text.readings import Readings

_CODE_SAMPLE = 250_000
"""The entries of a stack that are searched for undeclared NoData: as many as in a single raster."""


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
    """Estimate each area's level, trend, seasonal cycle and smoothed series, and ``forecast`` more steps.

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
    settings = settings.using(inference)
    record = SeriesRecord.read(times, time_unit, forecast, structure, season, period, date_order)
    readings = record.readings(values, transform, qualifier_field, hidden_range, negative_limits)
    shape = readings.lower.shape
    if shape[1] != graph.size:
        raise InputError(f"There are {shape[1]} columns of values for {graph.size} areas. Give one for each.")
    limits.AREAS_OVER_TIME.check(graph.size)

    # The model takes flat arrays, which run through all the areas at one time before the next.
    columns = {name: np.broadcast_to(column, shape).ravel() for name, column in (covariates or {}).items()}
    exposures = None if exposure is None else np.broadcast_to(as_floats(exposure), shape).ravel()
    observations = Observations.read(
        readings.ravel(),
        columns,
        family=family,
        exposure=exposures,
        rate_per=rate_per,
        link=link,
        transform=transform,
        outliers=outliers,
    )
    areas = AreaDomain(graph, "ear", settings.monitor.during(stages.PREPARE_DATA))
    lattice = Lattice(areas.basis, areas.frequencies, graph.step, graph.extent, graph)
    fitted = record.fit(
        observations, covariate_terms(columns), lattice, uncertainty, settings.during(stages.FIT_MODEL)
    )
    return trends_at_fitted_places(fitted, columns, uncertainty)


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
    """Estimate each cell's level, trend, seasonal cycle and smoothed series, as ``trend_areas`` does.

    ``values`` is time × row × column, and its gaps are filled. A cell that never has a value, or where
    ``mask`` is false, is outside the map and stays NaN. A covariate is one grid, or one for each time.
    ``cell``, ``extent`` and ``geographic`` are as in ``smooth_raster``.

    >>> values = np.arange(5)[:, None, None] + np.random.default_rng(0).normal(10, 0.1, (5, 3, 4))
    >>> trend_raster(values, range(5), structure="separable", forecast=2).series.mean.shape
    (7, 3, 4)
    """
    settings = settings.using(inference)
    record = SeriesRecord.read(times, time_unit, forecast, structure, season, period, date_order)
    stack_shape = np.shape(values)
    grid_shape = stack_shape[1:]
    # The stack and its covariates are held as time × cell, with the cells in row order.
    stack = record.readings(values, transform).measured
    grids = {
        name: as_floats(grid, copy=False) for name, grid in with_classes(covariates, class_rasters).items()
    }
    _check_shapes(stack_shape, mask, grids)
    stack, code_notes = _without_codes(stack, outliers)
    covariate_stacks = {
        name: np.broadcast_to(grid.reshape(-1, stack.shape[1]), stack.shape) for name, grid in grids.items()
    }
    is_inside = _cells_in_map(stack, mask, covariate_stacks).reshape(grid_shape)

    placement = RasterPlacement.of(grid_shape, cell, extent, geographic)
    lattice, lattice_cells, lattice_notes = _build_lattice(is_inside, placement, settings.monitor.silent())
    if mask is None:
        value_notes = stack_warnings(stack.reshape(-1, *grid_shape))
    else:
        value_notes = stack_warnings(np.where(is_inside, stack.reshape(-1, *grid_shape), np.nan))
    # A large lattice is a whole rectangle, so some of its cells may lie outside the map.
    is_mapped = is_inside.flat[lattice_cells]
    if not is_inside.all():
        stack = np.where(is_mapped, stack[:, lattice_cells], np.nan)

    columns = {name: layers[:, lattice_cells].ravel() for name, layers in covariate_stacks.items()}
    observations = Observations.read(
        stack.ravel(), columns, family=family, transform=transform, outliers=outliers
    )
    # The report on a stack does not suggest another family.
    observations = replace(observations, hints=False)
    terms = covariate_terms(columns, classes=class_rasters or ())
    fitted = record.fit(observations, terms, lattice, uncertainty, settings)
    trends = trends_at_fitted_places(fitted, columns, uncertainty)

    fit = renumbered(trends.fit, lattice_cells, is_inside.size)
    to_grid = partial(_on_grid, np.where(is_mapped, lattice_cells, -1), is_inside.shape)
    return replace(
        trends,
        fit=fit.noting(code_notes + value_notes + lattice_notes),
        series=RearrangedPrediction(trends.series, to_grid),
        level=RearrangedPrediction(trends.level, to_grid),
        trend=RearrangedPrediction(trends.trend, to_grid),
        amplitude=None if trends.amplitude is None else to_grid(trends.amplitude),
        peak=None if trends.peak is None else to_grid(trends.peak),
    )


def _check_shapes(stack_shape: tuple[int, ...], mask: ArrayLike | None, covariates: dict[str, Array]) -> None:
    """Refuse values that are not a stack of grids, and a mask or covariates that do not match them."""
    grid_shape = stack_shape[1:]
    if len(grid_shape) != 2 or grid_shape[0] * grid_shape[1] < 4:
        raise InputError("The values must be an array of time × row × column, with at least 4 cells.")
    mask_matches = mask is None or np.shape(mask) == grid_shape
    covariates_match = all(grid.shape in (grid_shape, stack_shape) for grid in covariates.values())
    if not (mask_matches and covariates_match):
        raise InputError("The mask and each covariate must have the values' rows and columns.")


def _without_codes(stack: Array, outliers: str) -> tuple[Array, list[str]]:
    """Turn any undeclared NoData into NaN, with a warning, unless the user trusts every value.

    This is done early, so that a cell which only ever holds such a code falls outside the map.
    """
    if outliers != "auto":
        return stack, []
    codes = undeclared_codes(stack.ravel()[sample_indices(stack.size, _CODE_SAMPLE)])
    if not codes:
        return stack, []
    count = np.count_nonzero(np.isin(stack, codes))
    return without_codes(stack, codes), [codes_warning(codes, f"{count:,} cells of the stack")]


def _cells_in_map(stack: Array, mask: ArrayLike | None, covariates: dict[str, Array]) -> Array:
    """Mark the cells within the mask that at some time have both a value and every covariate.

    The ``stack`` and each of the ``covariates`` are time × cell.
    """
    is_usable = ~np.isnan(stack)
    if mask is not None:
        is_usable &= np.ravel(mask).astype(bool)
    for covariate in covariates.values():
        is_usable &= ~np.isnan(covariate)
    is_inside = is_usable.any(axis=0)
    if is_inside.sum() < 4:
        raise InputError(
            f"Too few cells have values: {is_inside.sum()}, where at least 4 are needed. Check the study "
            "area and the covariates."
        )
    return is_inside


def _build_lattice(
    is_inside: Array, placement: RasterPlacement, monitor: Monitor
) -> tuple[Lattice, Array, list[str]]:
    """Build the lattice of the cells that a grid marks as inside the map.

    Return it with the flat index in the grid of each of its sites, and any warning. The sites are either the
    marked cells alone, or all the cells of the rectangle that bounds them.
    """
    rows, columns = (slice(indices.min(), indices.max() + 1) for indices in np.nonzero(is_inside))
    is_sphere = placement.projection.is_sphere
    if is_sphere and placement.wraps:
        columns = slice(0, is_inside.shape[1])
    window = is_inside[rows, columns]
    cell_width, cell_height = np.hypot(*placement.frame).tolist()
    cell_size = float(np.sqrt(cell_width * cell_height))
    aspect = cell_height / cell_width

    warnings = []
    if is_sphere:
        # Cells narrow towards the poles, so each row has a shape of its own.
        row_aspects = aspect / placement.narrowing[rows]
        if window.size > MOST_CELLS:
            lattice = Lattice.of_cells(window, float(np.median(row_aspects)), cell_size, monitor)
            warnings.append(too_large_for_sphere(MOST_CELLS))
        else:
            lattice = Lattice.of_cells(window, row_aspects, cell_size, monitor, placement.wraps)
    else:
        lattice = Lattice.of_cells(window, aspect, cell_size, monitor)

    cells = np.arange(is_inside.size).reshape(is_inside.shape)[rows, columns].ravel()
    if lattice.graph is not None:
        cells = cells[is_inside.flat[cells]]
    return lattice, cells, warnings


def _on_grid(cells: Array, shape: tuple[int, ...], values: Array) -> Array:
    """Spread the last axis of ``values`` over a grid of this ``shape``, with NaN outside the map.

    ``cells`` has the flat index in the grid for each entry along that axis, or −1 if it is outside the map.
    """
    size = shape[0] * shape[1]
    leading_shape = values.shape[:-1]
    if len(cells) == size and cells.min() >= 0:
        return values.reshape(*leading_shape, *shape)
    # The entries with the index −1 land in a spare last column, which is then dropped.
    padded = np.full((*leading_shape, size + 1), np.nan)
    padded[..., cells] = values
    return padded[..., :size].reshape(*leading_shape, *shape)
