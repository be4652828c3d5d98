"""Joint draws from a kriging model: whole maps, and summaries of polygons."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Callable

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import Section
from .. import compat
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.grid import Grid
from ..layers.reading.masks import Mask, shapes_in
from ..layers.reading.vector import Features
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..reporting.answers import in_places
from ..reporting.places import Places
from .surfaces import prediction_columns


def joint_parameters() -> tuple[Any, ...]:
    return p.advanced(
        p.layer(
            "REGIONS",
            "Regions to summarise",
            "Gives each polygon's mean and, with a threshold, its share above that.",
            compat.POLYGONS,
            optional=True,
        ),
        p.number(
            "REALISATIONS",
            "Number of realisations",
            "Equally likely maps that agree with the data, to feed into another model.",
            0,
            least=0,
            most=1000,
        ),
    )


def joint_outputs() -> tuple[Any, ...]:
    return p.advanced(
        p.vector_output("OUTPUT_REGIONS", "Summaries of the regions", "Needs regions.", usual=False),
        p.raster_output(
            "OUTPUT_REALISATIONS", "Realisations", "A band for each. Needs their number.", usual=False
        ),
    )


@dataclass(frozen=True, eq=False)
class Regions:
    """An even mesh of ``points`` in each polygon, whatever the pixel size; ``labels`` gives each point's
    polygon.
    """

    features: Features
    points: Array
    labels: Array

    @classmethod
    def read(cls, job: Job, crs: Any) -> Regions:
        features = job.features("REGIONS", limit=limits.REGIONS)
        shapes = shapes_in(features, crs)
        meshes = [
            _mesh(shape, crs, float(np.clip(20000 / len(shapes), 12, 400)))
            for shape in job.monitor.silent().each(shapes)
        ]
        return cls(features, np.vstack(meshes), np.repeat(np.arange(len(meshes)), list(map(len, meshes))))

    def write(self, job: Job, means: Any, shares: Any) -> Callable[[], Section]:
        """Returns the way to the report's findings."""
        columns = prediction_columns(job, means)
        if shares is not None:
            lower, upper = shares.interval(job.get("Double", "LEVEL"))
            columns += [
                Column("ear_share", shares.mean, style=Style("probability", "Share above the threshold")),
                Column("ear_sh_lo", lower, alias="Share above, lower limit"),
                Column("ear_sh_hi", upper, alias="Share above, upper limit"),
            ]
        job.outputs.features(
            "OUTPUT_REGIONS",
            self.features,
            columns,
            f"{job.quantity.name} in {self.features.name}",
            job.monitor.silent(),
        )
        return partial(in_places, Places(job, self.features), means, columns)


def _mesh(shape: Any, crs: Any, count: float) -> Array:
    mask = Mask([shape])
    low, high = mask.corners
    if shape.area() > 0:
        grid = Grid.covering(low, high, max(np.sqrt(shape.area() / count), (high - low).max() / 1000), crs)
        inside = mask.inside(grid).ravel()
        if inside.any():
            return grid.centres()[inside]
    return (low + high)[None] / 2
