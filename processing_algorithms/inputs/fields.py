"""The first step of the exploratory algorithms: a layer, a field and perhaps covariates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from ...ear_plugin import stages
from ...ear_plugin.limits import Limit
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.vector import Features
from .repeats import without_copies

_SMOOTHED_FIELD = re.compile("ear_(mea|rr|low|upp|exc|lev|tre|p_u|amp|pea|pre|abu)", re.IGNORECASE)
"""The fields that hold estimates, by their first letters, as a name may be cut short."""


def covariate_fields(text: str = "Fields that help explain the value.") -> Any:
    return p.field("COVARIATES", "Covariates", f"{text} Words are treated as categories.", many=True)


def row_standardise() -> Any:
    return p.flag(
        "ROW_STANDARDISE", "Row-standardise the weights", "Each place's weights then sum to one.", True
    )


def read_input(job: Job, limit: Limit | None = None, counting: Sequence[str] = ()) -> Features:
    features = job.features(
        "INPUT", limit=limit, counting=counting, monitor=job.monitor.during(stages.READ_INPUT)
    )
    job.study(job.label("FIELD"), features.name)
    features = without_copies(job, features)
    job.rows = features.located_ids
    return features


def warn_if_smoothed(job: Job) -> None:
    """For a tool that tests a field for a spatial pattern, which smoothing puts there."""
    if _SMOOTHED_FIELD.search(job.text("FIELD")):
        job.warn(
            f"{job.text('FIELD')} looks like a smoothed result of this plugin. Smoothing makes neighbours "
            "alike, so such a field is clustered by construction, and the tests here will find a pattern "
            "that need not be in the data. Test the original values instead. For hot spots of a rate, use "
            "the probability ear_exceed from Smooth areas and rates."
        )


def read_field(
    job: Job, limit: Limit | None = None, counting: Sequence[str] = ()
) -> tuple[Features, Any, dict[str, Any]]:
    """The layer, and the values and the covariates of its located features."""
    features = read_input(job, limit, counting)
    return (
        features,
        features.values(job.text("FIELD")),
        features.covariates(job.fields("COVARIATES"), features.located),
    )


def read_cases(job: Job, limit: Limit | None = None) -> tuple[Features, Any, dict[str, Any]]:
    """The same, with the ``limit`` on the features that have a value and every covariate."""
    warn_if_smoothed(job)
    return read_field(job, limit, [job.text("FIELD"), *job.fields("COVARIATES")])
