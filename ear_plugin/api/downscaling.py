"""Downscaling: a change of support from values on polygons to a raster, and to other polygons."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import limits, stages
from ..arrays import Array, ArrayLike
from ..blas import one_blas_thread
from ..catalogue import OUTLIERS, QUANTITIES
from ..domains.aggregates.cells import CellGrid, DownscaledCells
from ..domains.aggregates.checks import in_units_of_totals, with_map_checks
from ..domains.aggregates.field import posterior_at_supports
from ..domains.aggregates.rasters import AuxiliaryRasters, Raster, as_sampler
from ..domains.aggregates.sources import SourcePolygons
from ..domains.aggregates.targets import TargetPieces
from ..errors import refuse_rows
from ..geometry.placement import Extent
from ..geometry.polygons import Polygons
from ..likelihoods.transforms import check_transform
from ..model.settings import DEFAULTS, Settings
from ..model.value_checks import missing_codes, per_place
from ..portable import Shape
from ..progress import Monitor
from ..results.extremes import SiteWarning
from ..results.fit import Fit
from ..results.predictions import Prediction

_TARGET_DRAWS = 960
"""The joint draws of the targets. They give an SD to within 3%, and a limit to an eighth of an SD."""
_MANY_PIECES = 10000
"""If the targets cut the polygons into so many pieces, half as many draws are made."""
_READINGS_PER_POLYGON = 4000
_MOST_READINGS = 1_500_000
"""Any rasters are read at the former number of points per polygon on average, up to this number in all."""
_NOTABLE_SHARE = 0.001
"""The report mentions a covariate that has no value on more than this share of the ground."""


@dataclass(frozen=True, eq=False)
class DownscalingResult:
    """The estimates from ``downscale``, on a raster and in any target polygons."""

    fit: Fit
    surface: Prediction
    """The raster, as row × column, with the first row in the north."""
    extent: Extent
    """The west, south, east and north edges of the ``surface``."""
    targets: Prediction | None
    added_total: float = 0.0
    """In a map of totals, the amount that was predicted for the polygons with no value."""


@one_blas_thread()
def downscale(
    polygons: Sequence[Shape],
    values: ArrayLike,
    *,
    quantity: str = "mean",
    targets: Sequence[Shape] | None = None,
    weight_raster: Raster | None = None,
    covariate_rasters: Mapping[str, Raster] | None = None,
    class_rasters: Mapping[str, Raster] | None = None,
    pixel_size: float | None = None,
    extent: Extent | None = None,
    geographic: bool = False,
    transform: str = "auto",
    outliers: str = "auto",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> DownscalingResult:
    """Spread the value of each of some Shapely ``polygons`` over cells, and over any other ``targets``.

    ``quantity``: "mean" or "total". The estimates within a polygon have its mean, or add up to its total; one
    with NaN is predicted. Each raster is a pair of an array and its extent, or a function of points (n × 2).
    A mean is taken over the ``weight_raster``, such as population, and a total is shared in proportion to it.
    The other options are those of ``krige_points``.

    >>> from shapely.geometry import box
    >>> strips = [box(x, 0, x + 1, 1) for x in range(6)]
    >>> halves = [box(2, 0, 2.5, 1), box(2.5, 0, 3, 1)]
    >>> west, east = downscale(strips, [1, 2, 4, 7, 9, 8], quantity="total", targets=halves).targets.mean
    >>> round(float(west + east), 6), bool(west < east)
    (4.0, True)
    """
    settings = settings.using(inference)
    are_totals = QUANTITIES.check(quantity) == "total"
    limits.DOWNSCALED_POLYGONS.check(len(polygons))
    if targets is not None:
        limits.DOWNSCALING_TARGETS.check(len(targets))
    values, site_warnings = _read_values(values, len(polygons), are_totals, transform, outliers)

    monitor = settings.monitor
    preparing = monitor.during(stages.PREPARE_DATA)
    shapes = Polygons.read(polygons, "sources", preparing)
    refuse_rows(shapes.areas == 0, shapes.areas, "A polygon must have an area", "Remove or repair it.")
    grid = _output_grid(shapes, extent, pixel_size)
    covariates = {**(covariate_rasters or {}), **(class_rasters or {})}
    rasters = _open_rasters(weight_raster, covariates, shapes, geographic, monitor.silent())
    sources = SourcePolygons.of(shapes, values, are_totals, rasters, class_rasters or {})
    cells = DownscaledCells.of(sources, grid)
    pieces = None
    if targets is not None:
        pieces = TargetPieces.of(sources, Polygons.read(targets, "targets", monitor.silent()), preparing)

    fitted = sources.fit(transform, outliers, settings.during(stages.FIT_POLYGONS))
    part = fitted.parts[0]
    target_sums = None
    if pieces is not None:
        target_sums = pieces.sums(part, _draw_count(len(pieces.polygons), len(part.surface.draws)))
    mapping = monitor.during(stages.DOWNSCALE)
    # This also fills the ``target_sums`` with their draws.
    posterior = posterior_at_supports(
        part.surface, target_sums, np.random.default_rng(settings.seed), mapping
    )
    surface = cells.predict(posterior, part, mapping)

    fit = _with_facts_of_sources(fitted.fit, sources, site_warnings)
    piece_notes = [] if pieces is None else pieces.notes
    fit = fit.noting([*cells.notes, *piece_notes])
    if are_totals:
        fit = in_units_of_totals(fit, sources, part.scored)
        added_total = cells.predicted_total(surface)
    else:
        fit = fit.noting(_overshoot_warnings(values, surface))
        added_total = 0.0
    fit = with_map_checks(fit, cells, surface, added_total)
    target_prediction = None if target_sums is None else target_sums.prediction
    return DownscalingResult(fit, surface, grid.extent, target_prediction, added_total)


def _read_values(
    values: ArrayLike, count: int, are_totals: bool, transform: str, outliers: str
) -> tuple[Array, list[SiteWarning]]:
    """Check the values of ``count`` polygons. Codes for "missing" become NaN, with a warning."""
    numbers = per_place(values, count, "values").copy()
    warnings = []
    if OUTLIERS.check(outliers) == "auto":
        is_code = np.isin(numbers, missing_codes(numbers[~np.isnan(numbers)]))
        if is_code.any():
            text = (
                f"{numbers[is_code][0]:.10g} is a code for 'missing', so the value was predicted instead: "
                "{}. If it is real, set Outliers to Trust every value."
            )
            warnings.append(SiteWarning(text, tuple(np.flatnonzero(is_code).tolist())))
            numbers[is_code] = np.nan
    if are_totals:
        remedy = "Downscale the gains and the losses apart."
        refuse_rows(numbers < 0, numbers, "A total cannot be negative", remedy)
    check_transform(transform, numbers)
    return numbers, warnings


def _output_grid(shapes: Polygons, extent: Extent | None, pixel_size: float | None) -> CellGrid:
    """Lay out the raster. By default it covers the polygons, with the usual number of cells for so many."""
    if extent is None:
        corners = shapes.outlines.corners
        extent = (*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist())
    if pixel_size is None:
        west, south, east, north = extent
        area = abs((east - west) * (north - south))
        pixel_size = float(np.sqrt(area / limits.usual_cells(len(shapes))))
    return CellGrid.covering(extent, pixel_size)


def _open_rasters(
    weight_raster: Raster | None,
    covariates: Mapping[str, Raster],
    shapes: Polygons,
    geographic: bool,
    monitor: Monitor,
) -> AuxiliaryRasters:
    """Prepare the weights and the covariates for reading, at a spacing that suits the polygons."""
    weight_sampler = None if weight_raster is None else as_sampler(weight_raster)
    covariate_samplers = {name: as_sampler(raster) for name, raster in covariates.items()}
    if weight_raster is None and not covariates:
        spacing = np.inf
    else:
        reading_count = min(_READINGS_PER_POLYGON * len(shapes), _MOST_READINGS)
        spacing = np.sqrt(shapes.areas.sum() / reading_count)
    return AuxiliaryRasters(weight_sampler, covariate_samplers, geographic, spacing, monitor)


def _draw_count(piece_count: int, parameter_draws: int) -> int:
    """The number of joint draws of the targets, rounded down to an even number per draw of the parameters."""
    wanted = _TARGET_DRAWS if piece_count < _MANY_PIECES else _TARGET_DRAWS // 2
    multiple = 2 * parameter_draws
    return wanted // multiple * multiple


def _overshoot_warnings(values: Array, surface: Prediction) -> list[str]:
    """Warn if the values look like shares that come near 1 or 100, and the 95% intervals pass that."""
    lowest = np.nanmin(values)
    highest = np.nanmax(values)
    whole = 1 if highest <= 1 else 100
    are_nearly_whole = lowest >= 0 and 0.9 * whole < highest <= whole
    if not are_nearly_whole or not np.any(surface.quantile(0.975) > whole * (1 + 1e-9)):
        return []
    return [
        f"No value is above {whole}, but some estimates or limits are. If the values are shares, "
        f"downscale {whole} less the value instead, which is kept from going below zero."
    ]


def _with_facts_of_sources(fit: Fit, sources: SourcePolygons, site_warnings: list[SiteWarning]) -> Fit:
    """Add to a fit the ``site_warnings``, and what its report says of the polygons and their rasters."""
    if sources.are_totals:
        unit = "area" if sources.rasters.weight is None else "weight × area"
        quantity = f"Totals. The parameters are of their density, per unit of {unit}"
        density_per = f"unit of {unit}"
        needs_weight = sources.values > 0
    else:
        quantity = "Means"
        density_per = ""
        needs_weight = ~np.isnan(sources.values)

    weightless = np.flatnonzero(sources.bare & needs_weight)
    if len(weightless):
        text = f"{len(weightless):,} polygon(s) have a value but no weight, and went by area instead: {{}}."
        site_warnings = [*site_warnings, SiteWarning(text, tuple(weightless.tolist()))]
    notes = []
    if sources.unexplained > _NOTABLE_SHARE:
        notes.append(
            f"A covariate has no value on {sources.unexplained:.1%} of the ground. Each polygon's mean stood "
            "in there."
        )
    facts = {"Quantity": quantity, **fit.facts}
    return replace(fit, facts=facts, mentions=tuple(site_warnings), density_per=density_per).noting(notes)
