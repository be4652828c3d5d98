"""Everything that is predicted from a kriging model. It is all checked before the fit starts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Callable

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array, Window, slices
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import Section
from ...ear_plugin.geometry.globe import near_longitude
from ...ear_plugin.progress import Monitor
from ...ear_plugin.text.numbers import looks_numeric
from ..framework.job import Job
from ..inputs.covariate_rasters import CovariateRasters
from ..inputs.output_grid import OutputGrid, read_targets
from ..layers.reading.masks import Mask
from ..layers.styling.styles import Style
from ..reporting.answers import in_places, of_surface
from ..reporting.places import Places
from . import surfaces
from .rates import outcome_columns
from .regions import Regions

if TYPE_CHECKING:
    from ...ear_plugin import Fit

_NO_COVARIATE = "a covariate has no value there, or a class that no point has"
_CUT_OFF = "barriers cut them off from every point"
_OVERSHOOT = 0.1
"""Of the data's range. A steady slope gives less than this across the default margin."""


@dataclass(frozen=True, eq=False)
class Locator:
    """Calls a model at points in the input's CRS, with their covariates."""

    job: Job
    crs: Any
    rasters: CovariateRasters

    def covariates(self, points: Array) -> dict[str, Array]:
        return self.rasters.at(points, self.crs)

    def call(
        self,
        method: Any,
        points: Array,
        monitor: Monitor,
        covariates: Mapping[str, Array] | None = None,
        **options: Any,
    ) -> Any:
        """The ``covariates`` are read from the rasters unless they are given."""
        return method(
            points,
            covariates=self.covariates(points) if covariates is None else covariates,
            uncertainty=self.job.choice("UNCERTAINTY"),
            monitor=monitor,
            **options,
        )


class KrigedMaps:
    """``values`` are the data's."""

    def __init__(self, job: Job, locator: Locator, output: OutputGrid, field: str, values: Array) -> None:
        self.job, self.locator, self.output, self.field = job, locator, output, field
        self.precise = surfaces.needs_precision(values)
        fields = job.fields("COVARIATES")
        self.land: Mask | None = None
        self._findings: list[Callable[[], Section]] = []
        self.targets = read_targets(job, locator.crs)
        self.target_fields = self._read_fields(fields) if fields else {}
        self.rasters = surfaces.Surfaces(job, output.grid, precise=self.precise, skipped=bool(fields))
        family, self.count = job.choice("FAMILY"), job.get("Int", "REALISATIONS")
        job.require("OUTPUT_REGIONS", job.given("REGIONS"), "regions")
        job.require("OUTPUT_REALISATIONS", self.count > 0, "a number of realisations")
        for key, kind in (("presence", "probability"), ("abundance", "mean")):
            job.require(
                f"OUTPUT_{key.upper()}",
                family.startswith("hurdle"),
                "the Hurdle Poisson or Hurdle gamma family",
            )
            self.rasters.add(
                f"OUTPUT_{key.upper()}", Style(kind, f"{job.quantity.name} {key}"), partial(_component, key)
            )
        if family != "gaussian" and job.choice("UNCERTAINTY") == "observation":
            (job.warn if family == "binary" else job.say)(
                "The SD and the limits describe one new observation. For those of the rate or "
                "probability, set the uncertainty to Underlying surface."
            )
        if self.count:
            limits.check_realisations(output.grid.shape[0] * output.grid.shape[1], self.count)
        self.regions = Regions.read(job, locator.crs) if job.given("REGIONS") else None

    def _read_fields(self, names: list[str]) -> dict[str, Array]:
        job = self.job
        if self.targets is None or job.given("REGIONS") or job.get("Int", "REALISATIONS"):
            raise InputError(
                f"The covariate {names[0]} is a field, so it is known only at points. Give target "
                "points that "
                "have it too, and no regions or realisations; or give it as a raster."
            )
        if any(map(job.outputs.wants, ("OUTPUT", "OUTPUT_SD"))):
            job.warn(
                "No raster was made, as field covariates are known only at the points and the target points."
            )
        return self.targets[0].covariates(names, self.targets[0].located)

    @property
    def corners(self) -> Array:
        """The south-west and north-east corners of all that is to be predicted, less any stray target."""
        from ...ear_plugin.geometry.coordinates import without_strays

        places = [self.output.grid.corners]
        places += [without_strays(self.targets[1])] if self.targets else []
        places += [self.regions.points] if self.regions else []
        points = np.vstack(places)
        if self.output.projection.is_geographic:
            points = np.vstack([places[0], near_longitude(points, places[0][:, 0].mean())])
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def _why_unknown(self) -> str:
        if not self.job.given("BARRIERS"):
            return _NO_COVARIATE
        has_covariates = self.locator.rasters.sources or self.target_fields
        return f"{_CUT_OFF}, or {_NO_COVARIATE}" if has_covariates else _CUT_OFF

    def _cells(self, window: Window) -> tuple[Array, Array, int]:
        """Which cells are wanted, their centres, and how many more lie inside barriers."""
        where, points = self.output.cells(window)
        if self.land is None:
            return where, points, 0
        is_land = self.land.inside(self.output.grid.part(window))
        return where & ~is_land, points[~is_land[where]], int(np.count_nonzero(is_land & where))

    def write(self, kriging: Any, land: Mask | None, monitor: Monitor) -> Fit:
        """Returns the fit, with the verdicts on all that was predicted."""
        from ...ear_plugin.checks.estimates import EstimateCheck

        self.land = land
        self.output = self.output.suited_to(kriging.fit)
        self._check = EstimateCheck.of(kriging.fit)
        asked = {
            self._map: self.rasters.writers,
            self._at_targets: self.targets,
            self._realise: self.count,
            self._summarise: self.regions,
        }
        tasks = [task for task, wanted in asked.items() if wanted]
        for task, piece in zip(tasks, monitor.split(len(tasks))):
            task(kriging, piece)
        return kriging.fit.with_verdicts(self._check.verdicts())

    def answer(self, data: Array) -> list[Section]:
        """The opening of the report. ``data`` are the places that were measured."""
        return of_surface(self.job, self.rasters.overview, data, [make() for make in self._findings])

    def _map(self, kriging: Any, monitor: Monitor) -> None:
        height, width = self.output.grid.shape
        unfilled = Counter[str]()
        strips = list(slices(height, 2**21 // width))
        for rows, phase in zip(strips, monitor.split(len(strips))):
            window = (rows, slice(0, width))
            where, points, on_land = self._cells(window)
            covariates = self.locator.covariates(points)
            prediction = self.locator.call(kriging.predict, points, phase, covariates)
            dropped = self._overshoots(kriging, points, prediction._field.mean)
            self.rasters.write(prediction, window, where, dropped)
            self.rasters.write_extrapolation(
                kriging.fit, covariates, ~np.isnan(prediction.mean), window, where
            )
            self._check.add(prediction, {name: x[~dropped] for name, x in covariates.items()}, ~dropped)
            unfilled[self.output.why_left_out] += int(np.count_nonzero(~where) + dropped.sum()) - on_land
            unfilled["they lie inside a barrier"] += on_land
            unfilled[self._why_unknown] += int(np.count_nonzero(np.isnan(prediction.mean)))
        self.output.check_covered(height * width - unfilled[self.output.why_left_out])
        if sum(unfilled.values()) == height * width:
            raise InputError(
                f"No cell of the map has a result, because {self._why_unknown}. Use another extent."
                if self.job.given("BARRIERS")
                else (
                    "No cell of the map has all the covariates. Use an extent that the covariate rasters "
                    "cover."
                )
            )
        surfaces.count_unfilled(self.job, unfilled)

    def _overshoots(self, kriging: Any, points: Array, means: Array) -> Array:
        """Where a default map runs on past the points and past their values, on an unchecked slope."""
        is_explained = self.locator.rasters.sources or self.job.choice("TREND") != "constant"
        if self.output.footprint is None or is_explained or self.job.choice("FAMILY") != "gaussian":
            return np.zeros(len(means), dtype=bool)
        low, high = kriging.fit.data.lowest, kriging.fit.data.highest
        margin = _OVERSHOOT * (high - low)
        dropped = (means > high + margin) | (means < (low - margin if low < 0 else max(low - margin, 0)))
        dropped[dropped] = self.output.beyond(points[dropped]) > 0
        return dropped

    def _at_targets(self, kriging: Any, monitor: Monitor) -> None:
        if self.targets is None:
            return
        (layer, points), exposure = self.targets, self.job.text("EXPOSURE")
        names, values = layer.fields.names(), None
        sizes = (
            layer.values(exposure) if exposure in names and looks_numeric(layer.column(exposure)) else None
        )
        if self.field in names:
            qualifier = self.job.text("QUALIFIER_FIELD")
            # The targets' own values give only the residuals, so a field that is no measurement is passed
            # over.
            with suppress(InputError):
                values = layer.readings(
                    self.field, qualifier * (qualifier in names), self.job.text("HIDDEN_RANGE")
                ).measured
        covariates = {**self.target_fields, **self.locator.covariates(points)}
        prediction = self.locator.call(kriging.predict, points, monitor, covariates, exposure=sizes)
        if np.isnan(prediction.mean).any():
            on_land = "" if self.land is None else "they lie inside a barrier, or "
            self.job.warn(
                f"{np.isnan(prediction.mean).sum():,} target point(s) have no result because "
                f"{on_land}{self._why_unknown}."
            )
        columns = outcome_columns(self.job, prediction, None if exposure and sizes is None else values, sizes)
        self.job.outputs.features(
            "OUTPUT_TARGETS",
            layer,
            columns,
            f"{self.job.quantity.name} at {layer.name}",
            monitor.silent(),
        )
        self._findings.append(partial(in_places, Places(self.job, layer), prediction, columns))
        self._check.add(prediction, covariates)

    def _realise(self, kriging: Any, monitor: Monitor) -> None:
        grid, style = (
            self.output.grid,
            Style("mean", f"{self.job.quantity.name} realisations", unit=self.job.quantity.unit),
        )
        where, points, _ = self._cells(grid.whole)
        draws = self.locator.call(
            kriging.simulate, points, monitor, count=self.count, seed=self.job.get("Int", "SEED")
        )
        bands = [f"Realisation {number + 1}" for number in range(self.count)]
        self.job.outputs.raster("OUTPUT_REALISATIONS", grid, style, precise=self.precise, bands=bands).write(
            draws, where=where
        )

    def _summarise(self, kriging: Any, monitor: Monitor) -> None:
        if self.regions is not None:
            options = {
                "regions": self.regions.labels,
                "threshold": self.job.number("THRESHOLD"),
                "seed": self.job.get("Int", "SEED"),
            }
            means, shares = self.locator.call(kriging.summarise, self.regions.points, monitor, **options)
            self._findings.append(self.regions.write(self.job, means, shares))


def _component(name: str, prediction: Any) -> Array:
    return prediction.components[name]
