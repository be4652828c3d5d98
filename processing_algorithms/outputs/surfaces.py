"""Writes predictions as fields or as rasters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Callable

import numpy as np

from ...ear_plugin.arrays import Array, Window
from ...ear_plugin.catalogue import SCALES
from ...ear_plugin.findings import Quantity
from .. import compat
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.grid import Grid
from ..layers.styling.styles import Style
from ..layers.writing.raster_writer import RasterWriter
from ..layers.writing.tables import Column
from ..reporting.answers import limit_of
from ..reporting.ground import Overview

if TYPE_CHECKING:
    from ...ear_plugin import Fit, Prediction

_REPORTED = ("OUTPUT", "OUTPUT_SD", "OUTPUT_EXCEEDANCE")


def mask() -> Any:
    return p.layer(
        "MASK",
        "Study area",
        "Cells outside these polygons are left as NoData.",
        compat.POLYGONS,
        optional=True,
    )


def scales() -> Any:
    return p.choice(
        "SCALES",
        "Scales",
        "Two adds fine detail to a broad pattern. Automatic does so if the data support it.",
        SCALES,
    )


def raster_outputs() -> tuple[Any, ...]:
    return (
        p.raster_output("OUTPUT", "Estimate", "The posterior mean, on the scale of the data."),
        p.raster_output("OUTPUT_SD", "Uncertainty (SD)", "The posterior standard deviation."),
        *p.advanced(
            p.raster_output(
                "OUTPUT_LOWER", "Lower limit", "The lower end of the credible interval.", usual=False
            ),
            p.raster_output(
                "OUTPUT_UPPER", "Upper limit", "The upper end of the credible interval.", usual=False
            ),
            p.raster_output(
                "OUTPUT_EXCEEDANCE", "Probability above the threshold", "Needs a threshold.", usual=False
            ),
            p.raster_output(
                "OUTPUT_EXTRAPOLATION",
                "Extrapolation of the covariates",
                "How far each cell's covariates lie outside the sampled ones. Above 1 is unsupported. Needs "
                "covariate rasters.",
                usual=False,
            ),
        ),
    )


def prediction_columns(job: Job, prediction: Prediction, observed: Array | None = None) -> list[Column]:
    level, unit = job.get("Double", "LEVEL"), job.quantity.unit
    lower, upper = prediction.interval(level)
    columns = [
        Column("ear_mean", prediction.mean, style=Style("mean", "Estimate", unit=unit)),
        Column("ear_sd", prediction.sd, style=Style("sd", "Uncertainty (SD)", unit=unit)),
        Column("ear_lower", lower, alias=f"Lower {level:g}% limit"),
        Column("ear_upper", upper, alias=f"Upper {level:g}% limit"),
        Column(
            "ear_resid",
            (np.nan if observed is None else observed) - prediction.mean,
            style=Style("diverging", "Residual", unit=unit),
        ),
    ]
    threshold = job.number("THRESHOLD")
    if threshold is not None:
        columns.append(
            Column(
                "ear_exceed",
                prediction.exceedance(threshold),
                style=Style("probability", f"Probability above {limit_of(job)}"),
            )
        )
    return columns


class Surfaces:
    """The rasters that the user asked for, written a window at a time. If ``skipped``, there are none.

    ``overview`` gathers what the report shows of them, whether or not they were asked for. Of a series, that
    is the last time. ``quantity`` is what a cell holds, if not the job's.
    """

    def __init__(
        self,
        job: Job,
        grid: Grid,
        *,
        precise: bool = False,
        bands: Sequence[str] = (),
        skipped: bool = False,
        quantity: Quantity | None = None,
    ) -> None:
        self.job, self.grid, self.precise, self.bands = job, grid, precise, bands
        self.skipped = skipped
        self.overview = Overview(grid) if job.outputs.wants("OUTPUT_REPORT") else None
        self.writers: dict[str, RasterWriter] = {}
        self._makers: dict[str, tuple[Style, Callable[[Prediction], Array]]] = {}
        level, threshold = job.get("Double", "LEVEL"), job.number("THRESHOLD")
        name, unit = (quantity or job.quantity).name, (quantity or job.quantity).unit
        self.add("OUTPUT", Style("mean", f"{name} estimate", unit=unit), lambda found: found.mean)
        self.add("OUTPUT_SD", Style("sd", f"{name} uncertainty (SD)", unit=unit), lambda found: found.sd)
        self.add(
            "OUTPUT_LOWER",
            Style("mean", f"{name} lower {level:g}%", unit=unit),
            lambda found: found.quantile(0.5 - level / 200),
        )
        self.add(
            "OUTPUT_UPPER",
            Style("mean", f"{name} upper {level:g}%", unit=unit),
            lambda found: found.quantile(0.5 + level / 200),
        )
        if threshold is not None:
            style = Style("probability", f"{name} probability above {limit_of(job, quantity)}")
            self.add(
                "OUTPUT_EXCEEDANCE",
                style,
                lambda found: found.exceedance(threshold),
                implied=bool(self.writers),
            )
        job.require("OUTPUT_EXCEEDANCE", threshold is not None, "a threshold")
        has_covariates = job.given("COVARIATE_RASTERS") or job.given("CLASS_RASTERS")
        job.require("OUTPUT_EXTRAPOLATION", has_covariates, "covariate rasters")
        if not skipped and job.outputs.wants("OUTPUT_EXTRAPOLATION"):
            style = Style("extrapolation", f"{name} extrapolation (unsupported above 1)")
            self.writers["OUTPUT_EXTRAPOLATION"] = job.outputs.raster("OUTPUT_EXTRAPOLATION", grid, style)

    def write_extrapolation(
        self,
        fit: Fit,
        covariates: Mapping[str, Array],
        is_mapped: Array,
        window: Window | None = None,
        where: Array | None = None,
    ) -> None:
        """As ``write``, for the cells that ``is_mapped`` marks."""
        writer = self.writers.get("OUTPUT_EXTRAPOLATION")
        if writer is not None:
            index = fit.extrapolation(covariates).reshape(is_mapped.shape)
            writer.write(np.where(is_mapped, index, np.nan), window, where)

    def add(
        self, key: str, style: Style, make: Callable[[Prediction], Array], *, implied: bool = False
    ) -> None:
        if not self.skipped and (implied or self.job.outputs.wants(key)):
            self.writers[key] = self.job.outputs.raster(
                key, self.grid, style, precise=self.precise, bands=self.bands
            )
        if key in self.writers or (self.overview is not None and key in _REPORTED):
            self._makers[key] = style, make

    def write(
        self,
        prediction: Prediction,
        window: Window | None = None,
        where: Array | None = None,
        dropped: Array | None = None,
    ) -> None:
        """``where`` marks the cells of the window that ``prediction`` is for, if not all.

        Of those, the ones marked ``dropped`` are NoData too.
        """
        for key, (style, make) in self._makers.items():
            values = self.job.monitor.silent().wait_for(partial(make, prediction))
            values = values if dropped is None else np.where(dropped, np.nan, values)
            if key in self.writers:
                self.writers[key].write(values, window, where)
            if self.overview is not None and key in _REPORTED:
                self.overview.add(key, style, values[-1] if self.bands else values, window, where)


def needs_precision(values: Array) -> bool:
    """Whether single precision would blur the differences between these values, or lose their scale."""
    low, high = (
        (float(np.nanmin(values)), float(np.nanmax(values))) if np.isfinite(values).any() else (0.0, 1.0)
    )
    size = max(abs(low), abs(high))
    return size > 1e3 * (high - low) or not 1e-25 < size < 1e25


def count_unfilled(job: Job, unfilled: Mapping[str, int]) -> None:
    for reason, count in unfilled.items():
        if count:
            (job.warn if "covariate" in reason or "cut them off" in reason else job.say)(
                f"{count:,} cells are NoData because {reason}."
            )
