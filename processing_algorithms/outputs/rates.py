"""The parameters and fields that go with counts, rates and presence."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Callable

import numpy as np

from ...ear_plugin import catalogue
from ...ear_plugin.arrays import Array
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..reporting.answers import is_rate
from .surfaces import prediction_columns

if TYPE_CHECKING:
    from ...ear_plugin import Prediction


def family_parameters(
    field: Callable[..., Any] = p.field, *, optional: bool = False, for_rates: bool = False
) -> tuple[Any, ...]:
    """``optional`` is for a tool that was released without them. One ``for_rates`` shows their unit."""
    per = p.number(
        "RATE_PER",
        "Give rates per",
        "For counts: 1000 gives rates per thousand units of exposure.",
        1.0,
        least=0,
        optional=optional,
    )
    kinds = (
        "Gaussian for measurements, Poisson for counts of cases, Binomial for cases out of trials, "
        "Hurdle gamma for amounts that are often zero, Beta for proportions."
    )
    return (
        p.choice("FAMILY", "Kind of data", kinds, catalogue.FAMILIES, optional=optional),
        field(
            "EXPOSURE",
            "Population or exposure (for counts)",
            "The population at risk, the expected count, the effort, or the number of trials.",
            optional=True,
        ),
        *([per] if for_rates else p.advanced(per)),
        *p.advanced(
            p.choice(
                "LINK",
                "Link for probabilities",
                "Logit gives odds ratios. The maps are much the same with either.",
                catalogue.LINKS,
                optional=optional,
            ),
        ),
    )


def family_options(job: Job, exposure: Array | None) -> dict[str, Any]:
    return {
        "family": job.choice("FAMILY"),
        "exposure": exposure,
        "rate_per": job.get("Double", "RATE_PER"),
        "link": job.choice("LINK"),
    }


def outcome_columns(
    job: Job, prediction: Prediction, values: Array | None, exposure: Array | None
) -> list[Column]:
    """The usual fields and, for a non-Gaussian family, the raw rate and the relative risk."""
    overall = getattr(prediction, "overall", None)
    if overall is None:
        return prediction_columns(job, prediction, values)
    size = 1.0 if exposure is None else np.where(exposure > 0, exposure, np.nan)
    raw = (
        np.full(prediction.mean.shape, np.nan)
        if values is None
        else job.get("Double", "RATE_PER") * values / size
    )
    columns = prediction_columns(job, prediction, raw)
    kind, observed, ratio = (
        ("rate", "Raw rate", "Relative risk")
        if is_rate(job)
        else ("mean", "As observed", "Ratio to the overall mean")
    )
    limits = {column.name: column.values for column in columns}
    if job.number("THRESHOLD") is None:
        columns.append(
            Column(
                "ear_exceed",
                prediction.exceedance(overall),
                style=Style("odds", f"Probability above the overall {kind}"),
            )
        )
    columns += [
        Column("ear_raw", raw, style=Style("mean", observed, unit=job.quantity.unit)),
        Column(
            "ear_rr",
            prediction.mean / overall,
            style=Style("ratio", ratio, first=exposure is not None),
        ),
        Column("ear_rr_lo", limits["ear_lower"] / overall, alias=f"{ratio}, lower limit"),
        Column("ear_rr_hi", limits["ear_upper"] / overall, alias=f"{ratio}, upper limit"),
    ]
    kinds = {"presence": ("ear_pres", "probability"), "abundance": ("ear_abund", "mean")}
    return columns + [
        Column(kinds[name][0], part, style=Style(kinds[name][1], name.capitalize()))
        for name, part in prediction.components.items()
    ]
