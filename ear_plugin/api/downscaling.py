"""From values on polygons to a surface, and to other polygons."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import limits, stages
from ..arrays import Array, ArrayLike
from ..blas import one_blas_thread
from ..catalogue import OUTLIERS, QUANTITIES
from ..domains.aggregates.cells import CellGrid, Cells
from ..domains.aggregates.checks import checked, in_units_of_totals
from ..domains.aggregates.field import condition
from ..domains.aggregates.rasters import Raster, Rasters, as_sampler
from ..domains.aggregates.sources import Sources
from ..domains.aggregates.targets import Pieces
from ..errors import refuse_rows
from ..geometry.placement import Extent
from ..geometry.polygons import Polygons
from ..likelihoods.transforms import check_transform
from ..model.settings import DEFAULTS, Settings
from ..model.value_checks import missing_codes, per_place
from ..portable import Shape
from ..results.extremes import SiteWarning
from ..results.fit import Fit
from ..results.predictions import Prediction

_DRAWS = 960
"""Their SD is then good to 3%, and a limit to an eighth of an SD. Many targets get half as many."""
_READ_PER_POLYGON, _READ_IN_ALL = 4000, 1_500_000
"""Points at which any rasters are read."""


@dataclass(frozen=True, eq=False)
class DownscalingResult:
    """``surface`` is row × column, with the first row in the north, over the ``extent``.

    Of a map of totals, ``added_total`` is the part that was predicted for the polygons with no value.
    """

    fit: Fit
    surface: Prediction
    extent: Extent
    targets: Prediction | None
    added_total: float = 0.0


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
    settings, are_totals = settings.using(inference), QUANTITIES.check(quantity) == "total"
    limits.DOWNSCALED_POLYGONS.check(len(polygons))
    limits.DOWNSCALING_TARGETS.check(0 if targets is None else len(targets))
    monitor, (data, mentions) = (
        settings.monitor,
        _read_values(values, len(polygons), are_totals, transform, outliers),
    )
    preparing = monitor.during(stages.PREPARE_DATA)
    shapes = Polygons.read(polygons, "sources", preparing)
    refuse_rows(shapes.areas == 0, shapes.areas, "A polygon must have an area", "Remove or repair it.")
    corners, covariates = shapes.outlines.corners, {**(covariate_rasters or {}), **(class_rasters or {})}
    box = (*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist()) if extent is None else extent
    usual = float(np.sqrt(abs((box[2] - box[0]) * (box[3] - box[1])) / limits.usual_cells(len(shapes))))
    grid = CellGrid.covering(box, usual if pixel_size is None else pixel_size)
    step = np.sqrt(shapes.areas.sum() / min(_READ_PER_POLYGON * len(shapes), _READ_IN_ALL))
    rasters = Rasters(
        None if weight_raster is None else as_sampler(weight_raster),
        {name: as_sampler(one) for name, one in covariates.items()},
        geographic,
        step if weight_raster is not None or covariates else np.inf,
        monitor.silent(),
    )
    sources = Sources.of(shapes, data, are_totals, rasters, class_rasters or {})
    cells, pieces = Cells.of(sources, grid), None
    if targets is not None:
        pieces = Pieces.of(sources, Polygons.read(targets, "targets", monitor.silent()), preparing)

    fitted = sources.fit(transform, outliers, settings.during(stages.FIT_POLYGONS))
    part, count = fitted.parts[0], len(fitted.parts[0].surface.draws)
    draws = _DRAWS if pieces is None or len(pieces.polygons) < 10000 else _DRAWS // 2
    sums = None if pieces is None else pieces.sums(part, draws // (2 * count) * 2 * count)
    monitor = monitor.during(stages.DOWNSCALE)
    joint = condition(part.surface, sums, np.random.default_rng(settings.seed), monitor)
    surface = cells.predict(joint, part, monitor)
    fit = _told(fitted.fit, sources, mentions).noting([*cells.notes, *(pieces.notes if pieces else [])])
    added_total = 0.0
    if are_totals:
        fit = in_units_of_totals(fit, sources, part.scored)
        added_total = cells.predicted_total(surface)
    else:
        fit = fit.noting(_past_full(data, surface))
    fit = checked(fit, cells, surface, added_total)
    return DownscalingResult(
        fit, surface, grid.extent, None if sums is None else sums.prediction, added_total
    )


def _read_values(
    values: ArrayLike, count: int, are_totals: bool, transform: str, outliers: str
) -> tuple[Array, list[SiteWarning]]:
    data, mentions = per_place(values, count, "values").copy(), []
    coded = np.isin(data, missing_codes(data[~np.isnan(data)])) & (OUTLIERS.check(outliers) == "auto")
    if coded.any():
        text = (
            f"{data[coded][0]:.10g} is a code for 'missing', so the value was predicted instead: "
            f"{{}}. If it is "
            "real, set Outliers to Trust every value."
        )
        mentions.append(SiteWarning(text, tuple(np.flatnonzero(coded).tolist())))
        data[coded] = np.nan
    if are_totals:
        refuse_rows(data < 0, data, "A total cannot be negative", "Downscale the gains and the losses apart.")
    check_transform(transform, data)
    return data, mentions


def _past_full(values: Array, surface: Prediction) -> list[str]:
    low, high = np.nanmin(values), np.nanmax(values)
    top = 1 if high <= 1 else 100
    if low < 0 or not 0.9 * top < high <= top or not np.any(surface.quantile(0.975) > top * (1 + 1e-9)):
        return []
    return [
        f"No value is above {top}, but some estimates or limits are. If the values are shares, "
        f"downscale {top} "
        "less the value instead, which is kept from going below zero."
    ]


def _told(fit: Fit, sources: Sources, mentions: list[SiteWarning]) -> Fit:
    """With what the report says of the polygons and their weights."""
    bare = np.flatnonzero(
        sources.bare & (sources.values > 0 if sources.are_totals else ~np.isnan(sources.values))
    )
    if len(bare):
        text = f"{len(bare):,} polygon(s) have a value but no weight, and went by area instead: {{}}."
        mentions = [*mentions, SiteWarning(text, tuple(bare.tolist()))]
    unit = "area" if sources.rasters.weight is None else "weight × area"
    quantity = f"Totals. The parameters are of their density, per unit of {unit}"
    facts = {"Quantity": quantity if sources.are_totals else "Means", **fit.facts}
    note = (
        f"A covariate has no value on {sources.unexplained:.1%} of the ground. Each polygon's mean stood "
        "in there."
    )
    fit = replace(fit, density_per=f"unit of {unit}" * sources.are_totals)
    return replace(fit, facts=facts, mentions=tuple(mentions)).noting([note] * (sources.unexplained > 0.001))
