"""What points and areas share about their values: limits, groups, curves, and the check of each value."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Callable

import numpy as np

from ...ear_plugin.errors import InputError
from ...ear_plugin.text.readings import Readings
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.vector import Features
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column

if TYPE_CHECKING:
    from ...ear_plugin import Fit


def curved_effects() -> Any:
    text = (
        "Lets each numeric covariate act through a smooth curve, which the report plots, instead of a line."
    )
    return p.flag("CURVED_EFFECTS", "Curved covariate effects", text, False, optional=True)


def limit_parameters(field: Callable[..., Any] = p.field) -> tuple[Any, ...]:
    return p.advanced(
        field(
            "QUALIFIER_FIELD",
            "Laboratory qualifier",
            "A flag beside each value. U, ND or a less-than sign makes the value an upper limit, and a "
            "greater-than sign a lower one. A field of yes and no is read too.",
            optional=True,
        ),
        p.string(
            "HIDDEN_RANGE",
            "Hidden range",
            "What marks such as *, ND or Suppressed stand for: a range such as 1-9, or a limit with "
            "its sign.",
        ),
        p.flag(
            "NEGATIVE_LIMITS",
            "Negative values are detection limits",
            "Reads -5 as below 5, as many geochemical surveys write it.",
            False,
            optional=True,
        ),
    )


def measurement_parameters() -> tuple[Any, ...]:
    return p.advanced(
        *limit_parameters(),
        p.field(
            "GROUP_FIELD",
            "Group",
            "The survey line, laboratory or instrument. Each gets a level of its own, which the map "
            "leaves out.",
            optional=True,
        ),
        curved_effects(),
    )


def checks_output() -> Any:
    text = (
        "The input with each value's prediction from the others, its z-score, and whether it is an outlier."
    )
    return p.advanced(p.vector_output("OUTPUT_CHECKS", "Check of each value", text, usual=False))[0]


def read_readings(job: Job, features: Features) -> Readings:
    """The values of the located features."""
    return read_all_readings(job, features, job.text("FIELD"))[features.located]


def read_all_readings(job: Job, features: Features, field: str) -> Readings:
    readings = features.readings(field, job.text("QUALIFIER_FIELD"), job.text("HIDDEN_RANGE"))
    # The core warns of negative values that were not read as limits.
    return readings.with_negatives(True) if job.get("Boolean", "NEGATIVE_LIMITS") else readings


def measurement_options(job: Job, features: Features) -> dict[str, Any]:
    group = job.text("GROUP_FIELD")
    if group and group in job.fields("COVARIATES"):
        raise InputError(f"{group} is both the group and a covariate. Remove it from one of them.")
    return {
        "transform": job.choice("TRANSFORM"),
        "outliers": job.choice("OUTLIERS"),
        "group_field": features.labels(group) if group else None,
        "curved_effects": job.get("Boolean", "CURVED_EFFECTS"),
        "output_checks": job.outputs.wants("OUTPUT_CHECKS"),
    }


def write_checks(job: Job, features: Features, fit: Fit) -> None:
    """A line gets the figures of its most surprising vertex."""
    checks, rows = fit.value_checks, features.located
    if checks is None:
        return
    order = np.lexsort((-np.nan_to_num(np.abs(checks.z)), ~checks.is_outlier, rows))
    worst = order[np.unique(rows[order], return_index=True)[1]]
    columns = [
        Column(
            "ear_pred",
            checks.predicted[worst],
            style=Style("mean", "Predicted from the others", unit=job.quantity.unit),
        ),
        Column("ear_z", checks.z[worst], style=Style("surprise", "Surprise (z-score)", first=True)),
        Column(
            "ear_flag",
            checks.is_outlier[worst].astype(int).tolist(),
            "int",
            alias="Outlier or missing-value code",
        ),
    ]
    name = f"{job.quantity.name} checks"
    job.outputs.features("OUTPUT_CHECKS", features, columns, name, job.monitor.silent())


def taper() -> Any:
    return p.number(
        "TAPER",
        "Taper distance",
        "Makes the covariance zero past this distance, which should hold some twenty points or more. "
        "In the layer's "
        "units, or metres for longitude and latitude. By default there is none.",
        least=0,
    )
