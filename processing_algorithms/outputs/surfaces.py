"""Writes the summaries of a prediction, such as its mean, SD and limits, as fields or as rasters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Callable

import numpy as np

from ...ear_plugin.arrays import Array, Window
from ...ear_plugin.findings import Quantity
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.grid import Grid
from ..layers.styling.styles import Style
from ..layers.writing.raster_writer import RasterWriter
from ..layers.writing.tables import Column
from ..reporting.answers import describe_threshold
from ..reporting.rasters import RasterOverview

if TYPE_CHECKING:
    from ...ear_plugin import Fit, Prediction

_REPORTED_KEYS = ("OUTPUT", "OUTPUT_SD", "OUTPUT_EXCEEDANCE")
"""The rasters that a report shows, whether or not they are written."""


def raster_outputs() -> tuple[Any, ...]:
    """Declare the rasters that ``PredictionRasters`` writes."""
    return (
        parameters.raster_output("OUTPUT", "Estimate", "The posterior mean, on the scale of the data."),
        parameters.raster_output("OUTPUT_SD", "Uncertainty (SD)", "The posterior standard deviation."),
        *parameters.advanced(
            parameters.raster_output(
                "OUTPUT_LOWER", "Lower limit", "The lower end of the credible interval.", by_default=False
            ),
            parameters.raster_output(
                "OUTPUT_UPPER", "Upper limit", "The upper end of the credible interval.", by_default=False
            ),
            parameters.raster_output(
                "OUTPUT_EXCEEDANCE", "Probability above the threshold", "Needs a threshold.", by_default=False
            ),
            parameters.raster_output(
                "OUTPUT_EXTRAPOLATION",
                "Extrapolation of the covariates",
                "How far each cell's covariates lie outside the sampled ones. Above 1 is unsupported. Needs "
                "covariate rasters.",
                by_default=False,
            ),
        ),
    )


def prediction_columns(job: Job, prediction: Prediction, observed: Array | None = None) -> list[Column]:
    """The fields of a ``prediction``: its mean, SD, interval, residual and any probability of exceedance.

    The residual is ``observed`` minus the mean. It is NULL if nothing was observed.
    """
    level = job.number("LEVEL")
    unit = job.quantity.unit
    lower, upper = prediction.interval(level)
    residuals = (np.nan if observed is None else observed) - prediction.mean
    columns = [
        Column("ear_mean", prediction.mean, style=Style("mean", "Estimate", unit=unit)),
        Column("ear_sd", prediction.sd, style=Style("sd", "Uncertainty (SD)", unit=unit)),
        Column("ear_lower", lower, alias=f"Lower {level:g}% limit"),
        Column("ear_upper", upper, alias=f"Upper {level:g}% limit"),
        Column("ear_resid", residuals, style=Style("diverging", "Residual", unit=unit)),
    ]
    threshold = job.optional_number("THRESHOLD")
    if threshold is not None:
        style = Style("probability", f"Probability above {describe_threshold(job)}")
        columns.append(Column("ear_exceed", prediction.exceedance(threshold), style=style))
    return columns


class PredictionRasters:
    """The rasters that the user asked for of one prediction, which are written a window at a time.

    They have double precision if ``precise``. A series has the names of its times as ``bands``. If they are
    ``skipped``, no raster is written whatever was asked for. ``quantity`` is what a cell holds, if that is
    not the job's own quantity.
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
        self._job = job
        self._grid = grid
        self._is_precise = precise
        self._bands = bands
        self._is_skipped = skipped
        self._writers: dict[str, RasterWriter] = {}
        self._summaries: dict[str, tuple[Style, Callable[[Prediction], Array]]] = {}
        """The style of each raster that is written or reported, and the function that computes its values."""
        self.overview = RasterOverview(grid) if job.outputs.wants("OUTPUT_REPORT") else None
        """What the report shows of the rasters, if there is a report. Of a series, that is the last time."""
        quantity = quantity or job.quantity
        self._add_estimates(quantity)
        self._add_exceedance(quantity)
        self._add_extrapolation(quantity)

    def _add_estimates(self, quantity: Quantity) -> None:
        """Offer the posterior mean, the SD, and the limits of the central credible interval."""
        name = quantity.name
        unit = quantity.unit
        self.add("OUTPUT", Style("mean", f"{name} estimate", unit=unit), lambda prediction: prediction.mean)
        sd_style = Style("sd", f"{name} uncertainty (SD)", unit=unit)
        self.add("OUTPUT_SD", sd_style, lambda prediction: prediction.sd)

        level = self._job.number("LEVEL")
        half_probability = level / 200  # The level is a percentage.
        lower_style = Style("mean", f"{name} lower {level:g}%", unit=unit)
        upper_style = Style("mean", f"{name} upper {level:g}%", unit=unit)
        self.add("OUTPUT_LOWER", lower_style, lambda prediction: prediction.quantile(0.5 - half_probability))
        self.add("OUTPUT_UPPER", upper_style, lambda prediction: prediction.quantile(0.5 + half_probability))

    def _add_exceedance(self, quantity: Quantity) -> None:
        """With a threshold, write the probability above it if it was asked for or if any other raster is."""
        job = self._job
        threshold = job.optional_number("THRESHOLD")
        job.check_output_needs("OUTPUT_EXCEEDANCE", threshold is not None, "a threshold")
        if threshold is None:
            return
        style = Style("probability", f"{quantity.name} probability above {describe_threshold(job, quantity)}")
        self.add(
            "OUTPUT_EXCEEDANCE",
            style,
            lambda prediction: prediction.exceedance(threshold),
            implied=self.has_outputs,
        )

    def _add_extrapolation(self, quantity: Quantity) -> None:
        """Offer the index of extrapolation, which ``write_extrapolation`` fills from the covariates."""
        job = self._job
        key = "OUTPUT_EXTRAPOLATION"
        has_covariates = job.is_given("COVARIATE_RASTERS") or job.is_given("CLASS_RASTERS")
        job.check_output_needs(key, has_covariates, "covariate rasters")
        if job.outputs.wants(key) and not self._is_skipped:
            style = Style("extrapolation", f"{quantity.name} extrapolation (unsupported above 1)")
            self._writers[key] = job.outputs.raster(key, self._grid, style)

    def add(
        self, key: str, style: Style, summarise: Callable[[Prediction], Array], *, implied: bool = False
    ) -> None:
        """Offer the output ``key``, whose values ``summarise`` computes from a prediction.

        It is written if the user asked for it, or if another option has ``implied`` it.
        """
        is_written = not self._is_skipped and (implied or self._job.outputs.wants(key))
        if is_written:
            self._writers[key] = self._job.outputs.raster(
                key, self._grid, style, precise=self._is_precise, bands=self._bands
            )
        is_reported = self.overview is not None and key in _REPORTED_KEYS
        if is_written or is_reported:
            self._summaries[key] = (style, summarise)

    @property
    def has_outputs(self) -> bool:
        """Whether any raster is to be written."""
        return bool(self._writers)

    def write(
        self,
        prediction: Prediction,
        window: Window | None = None,
        where: Array | None = None,
        is_dropped: Array | None = None,
    ) -> None:
        """Write a ``prediction`` to a ``window`` of each raster, by default the whole.

        If the prediction is for only some cells of the window, ``where`` marks them. The other cells are
        NoData, and so are those of the predictions that ``is_dropped`` marks.
        """
        for key, (style, summarise) in self._summaries.items():
            values = self._job.monitor.silent().wait_for(partial(summarise, prediction))
            if is_dropped is not None:
                values = np.where(is_dropped, np.nan, values)
            if key in self._writers:
                self._writers[key].write(values, window, where)
            if self.overview is not None and key in _REPORTED_KEYS:
                self.overview.add(key, style, values[-1] if self._bands else values, window, where)

    def write_extrapolation(
        self,
        fit: Fit,
        covariates: Mapping[str, Array],
        has_result: Array,
        window: Window | None = None,
        where: Array | None = None,
    ) -> None:
        """Write how far the ``covariates`` lie outside those of the data, if that was asked for.

        ``window`` and ``where`` are as for ``write``. Cells that ``has_result`` does not mark are NoData.
        """
        writer = self._writers.get("OUTPUT_EXTRAPOLATION")
        if writer is not None:
            extrapolation = fit.extrapolation(covariates).reshape(has_result.shape)
            writer.write(np.where(has_result, extrapolation, np.nan), window, where)


def needs_double_precision(values: Array) -> bool:
    """Whether single precision would blur the differences between these values, or lose their scale."""
    if not np.isfinite(values).any():
        return False
    lowest = float(np.nanmin(values))
    highest = float(np.nanmax(values))
    magnitude = max(abs(lowest), abs(highest))
    # Single precision has about seven digits. An offset of a thousand times the range takes three of them.
    has_large_offset = magnitude > 1e3 * (highest - lowest)
    # It holds magnitudes from about 1e-38 to 1e38. These bounds leave a wide margin.
    has_ordinary_scale = 1e-25 < magnitude < 1e25
    return has_large_offset or not has_ordinary_scale


def log_unfilled_cells(job: Job, counts_by_reason: Mapping[str, int]) -> None:
    """Log how many cells are NoData for each reason. Missing covariates and cut-off ground are warnings."""
    for reason, count in counts_by_reason.items():
        if not count:
            continue
        message = f"{count:,} cells are NoData because {reason}."
        if "covariate" in reason or "cut them off" in reason:
            job.warn(message)
        else:
            job.say(message)
