"""The polygons to which a raster output is trimmed."""

from __future__ import annotations

from typing import Any

from .. import compat
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.masks import PolygonMask, shapes_in


def study_area_parameter() -> Any:
    """Declare MASK, the study area."""
    return parameters.layer(
        "MASK",
        "Study area",
        "Cells outside these polygons are left as NoData.",
        compat.POLYGONS,
        optional=True,
    )


def read_study_area(job: Job, crs: Any) -> PolygonMask | None:
    """The study area in ``crs``, or None if none was given."""
    if not job.is_given("MASK"):
        return None
    features = job.read_features("MASK", only_fields=[])
    return PolygonMask(shapes_in(features, crs))
