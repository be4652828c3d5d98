"""The first step of the algorithms that study one field of a layer: the layer, its values and covariates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...ear_plugin import stages
from ...ear_plugin.limits import Limit
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.vector import Features
from .repeats import without_copies

_SMOOTHED_FIELD = re.compile("ear_(mea|rr|low|upp|exc|lev|tre|p_u|amp|pea|pre|abu)", re.IGNORECASE)
"""The output fields that hold estimates. Only their first letters are matched, as a name may be cut short."""


class FieldSample(NamedTuple):
    """A layer, with the values and the covariates of its located features."""

    features: Features
    values: Any
    covariates: dict[str, Any]


def covariates_parameter(help_text: str = "Fields that help explain the value.") -> Any:
    """Declare COVARIATES, the covariates that are fields of INPUT."""
    return parameters.field(
        "COVARIATES", "Covariates", f"{help_text} Words are treated as categories.", multiple=True
    )


def read_input(job: Job, limit: Limit | None = None, counted_fields: Sequence[str] = ()) -> Features:
    """Read INPUT, leave out the features that are copies of others, and make FIELD the job's subject.

    The ``limit`` is on the number of features that have a value in all the ``counted_fields``.
    """
    monitor = job.monitor.during(stages.READ_INPUT)
    features = job.read_features("INPUT", limit=limit, counted_fields=counted_fields, monitor=monitor)
    job.set_subject(job.field_label("FIELD"), features.name)
    features = without_copies(job, features)
    job.feature_ids = features.located_ids
    return features


def read_sample(job: Job, limit: Limit | None = None, counted_fields: Sequence[str] = ()) -> FieldSample:
    """Read the layer as ``read_input`` does, and then the numbers in FIELD and the COVARIATES."""
    features = read_input(job, limit, counted_fields)
    values = features.values(job.text("FIELD"))
    covariates = features.covariates(job.field_names("COVARIATES"), features.located)
    return FieldSample(features, values, covariates)


def read_sample_to_test(job: Job, limit: Limit | None = None) -> FieldSample:
    """Read the sample of a tool that tests for a spatial pattern, and warn if it is already smoothed.

    Such a tool uses only complete cases, so the ``limit`` counts the features with a value and every
    covariate.
    """
    warn_if_smoothed(job)
    return read_sample(job, limit, [job.text("FIELD"), *job.field_names("COVARIATES")])


def warn_if_smoothed(job: Job) -> None:
    """Warn if FIELD is an estimate from this plugin, whose pattern may come from the smoothing itself."""
    field = job.text("FIELD")
    if _SMOOTHED_FIELD.search(field):
        job.warn(
            f"{field} looks like a smoothed result of this plugin. Smoothing makes neighbours "
            "alike, so such a field is clustered by construction, and the tests here will find a pattern "
            "that need not be in the data. Test the original values instead. For hot spots of a rate, use "
            "the probability ear_exceed from Smooth areas and rates."
        )
