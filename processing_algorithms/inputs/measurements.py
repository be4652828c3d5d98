"""Reads measurements at points and in areas, which may be censored or come from several groups."""

from __future__ import annotations

from typing import Any, Callable

from ...ear_plugin.errors import InputError
from ...ear_plugin.text.readings import Readings
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.vector import Features
from .fit_options import curved_effects_parameter


def censoring_parameters(declare_field: Callable[..., Any] = parameters.field) -> tuple[Any, ...]:
    """Declare the ways in which a table can mark a value as a detection limit or a range."""
    return parameters.advanced(
        declare_field(
            "QUALIFIER_FIELD",
            "Laboratory qualifier",
            "A flag beside each value. U, ND or a less-than sign makes the value an upper limit, and a "
            "greater-than sign a lower one. A field of yes and no is read too.",
            optional=True,
        ),
        parameters.string(
            "HIDDEN_RANGE",
            "Hidden range",
            "What marks such as *, ND or Suppressed stand for: a range such as 1-9, or a limit with "
            "its sign.",
        ),
        parameters.flag(
            "NEGATIVE_LIMITS",
            "Negative values are detection limits",
            "Reads -5 as below 5, as many geochemical surveys write it.",
            default=False,
            optional=True,
        ),
    )


def measurement_parameters() -> tuple[Any, ...]:
    """Declare the parameters for censored values, groups and curved effects."""
    return parameters.advanced(
        *censoring_parameters(),
        parameters.field(
            "GROUP_FIELD",
            "Group",
            "The survey line, laboratory or instrument. Each gets a level of its own, which the map "
            "leaves out.",
            optional=True,
        ),
        curved_effects_parameter(),
    )


def read_readings(job: Job, features: Features) -> Readings:
    """The values in FIELD of the located features, each of which is a number or a range."""
    return read_all_readings(job, features, job.text("FIELD"))[features.located]


def read_all_readings(job: Job, features: Features, field: str) -> Readings:
    """The values in a ``field`` of every feature, with or without a geometry."""
    readings = features.readings(field, job.text("QUALIFIER_FIELD"), job.text("HIDDEN_RANGE"))
    if job.flag("NEGATIVE_LIMITS"):
        return readings.with_negatives(True)
    # The core warns of negative values that look like limits but were not read as such.
    return readings


def measurement_options(job: Job, features: Features) -> dict[str, Any]:
    """The keyword arguments that tell a fit at points or in areas how to treat the values."""
    group_field = job.text("GROUP_FIELD")
    if group_field and group_field in job.field_names("COVARIATES"):
        raise InputError(f"{group_field} is both the group and a covariate. Remove it from one of them.")
    return {
        "transform": job.choice("TRANSFORM"),
        "outliers": job.choice("OUTLIERS"),
        # The public functions take the labels themselves under this name.
        "group_field": features.labels(group_field) if group_field else None,
        "curved_effects": job.flag("CURVED_EFFECTS"),
        # This keeps each value's prediction from the others, which that layer shows.
        "output_checks": job.outputs.wants("OUTPUT_CHECKS"),
    }
