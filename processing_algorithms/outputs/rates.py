"""The output fields of non-Gaussian data: raw rates, relative risks and the parts of a hurdle model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...ear_plugin.arrays import Array
from ..framework.job import Job
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..reporting.answers import is_rate
from .surfaces import prediction_columns

if TYPE_CHECKING:
    from ...ear_plugin import Prediction

_HURDLE_FIELDS = {"presence": ("ear_pres", "probability"), "abundance": ("ear_abund", "mean")}
"""The field's name and the kind of style for each component of a hurdle model."""


def raw_rates(job: Job, values: Array, exposure: Array | None) -> Array:
    """The observed rates, RATE_PER × value / exposure. They are NaN where the exposure is not positive."""
    denominator = 1.0 if exposure is None else np.where(exposure > 0, exposure, np.nan)
    return job.number("RATE_PER") * values / denominator


def outcome_columns(
    job: Job, prediction: Prediction, values: Array | None, exposure: Array | None
) -> list[Column]:
    """The output fields of a ``prediction`` of any family, given any ``values`` observed at the same places.

    A non-Gaussian family adds the raw rate and the relative risk, which is the estimate divided by the
    overall rate. With no threshold, it also adds the probability of being above the overall rate.
    """
    overall = getattr(prediction, "overall", None)
    if overall is None:
        return prediction_columns(job, prediction, values)

    if is_rate(job):
        overall_noun = "rate"
        raw_label = "Raw rate"
        ratio_label = "Relative risk"
    else:
        overall_noun = "mean"
        raw_label = "As observed"
        ratio_label = "Ratio to the overall mean"
    raw = np.full(prediction.mean.shape, np.nan) if values is None else raw_rates(job, values, exposure)

    columns = prediction_columns(job, prediction, raw)
    if job.optional_number("THRESHOLD") is None:
        style = Style("odds", f"Probability above the overall {overall_noun}")
        columns.append(Column("ear_exceed", prediction.exceedance(overall), style=style))
    by_name = {column.name: column for column in columns}
    ratio_style = Style("ratio", ratio_label, first=exposure is not None)
    columns += [
        Column("ear_raw", raw, style=Style("mean", raw_label, unit=job.quantity.unit)),
        Column("ear_rr", prediction.mean / overall, style=ratio_style),
        Column("ear_rr_lo", by_name["ear_lower"].values / overall, alias=f"{ratio_label}, lower limit"),
        Column("ear_rr_hi", by_name["ear_upper"].values / overall, alias=f"{ratio_label}, upper limit"),
    ]
    for component, estimates in prediction.components.items():
        field, style_kind = _HURDLE_FIELDS[component]
        columns.append(Column(field, estimates, style=Style(style_kind, component.capitalize())))
    return columns
