"""The first step of the exploratory algorithms: a layer, a field and perhaps covariates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...ear_plugin.limits import Limit
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.vector import Features


def covariate_fields(text: str = "Fields that help explain the value.") -> Any:
    return p.field("COVARIATES", "Covariates", f"{text} Words are treated as categories.", many=True)


def row_standardise() -> Any:
    return p.flag(
        "ROW_STANDARDISE", "Row-standardise the weights", "Each place's weights then sum to one.", True
    )


def read_input(job: Job, limit: Limit | None = None, counting: Sequence[str] = ()) -> Features:
    features = job.features("INPUT", limit=limit, counting=counting, monitor=job.monitor.span(0, 0.03))
    job.study(job.label("FIELD"), features.name)
    job.rows = features.located_ids
    return features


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
    return read_field(job, limit, [job.text("FIELD"), *job.fields("COVARIATES")])
