"""One small, valid call for each algorithm, into which a test can put its own untidy input."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from osgeo import gdal
from qgis import core
from toolbox import PLACES, POINTS, SQUARES, VALUES, Log, Run, make_layer, make_raster

ON_AREAS = "theta = 1.5; spatial_sd = {0}; noise_sd = {1}"
ON_POINTS = ON_AREAS + "; range = 300; anisotropy_ratio = 1; anisotropy_angle = 0"
OVER_TIME = "; level_spatial_sd = {0}; trend_spatial_sd = {1}; autocorrelation = 0.5"
LATTICE_OVER_TIME = (
    ON_AREAS
    + OVER_TIME
    + "; level_theta = 1; trend_theta = 1; common_sd = {1}; psi = 1; level_psi = 1; trend_psi = 1"
)
YEARS = [2001, 2002, 2004]


@dataclass(frozen=True)
class Subject:
    """``priors`` fix the parameters, which keeps the many runs quick.

    ``answer`` gives numbers that scale with the data.
    """

    name: str
    tags: str
    priors: str = ""
    fixed: dict = field(default_factory=dict)

    def has(self, tags):
        return set(tags.split()) <= set(self.tags.split())

    @property
    def shapes(self):
        return POINTS if self.has("points") else SQUARES

    def layer(self, values=VALUES, shapes=None, field="v", **options):
        """For an algorithm over time, the same rows in each year."""
        shapes, copies = self.shapes if shapes is None else shapes, len(YEARS) if self.has("time") else 1
        columns = {field: values, "id": range(len(shapes)), **options.pop("columns", {})}
        columns = {key: np.asarray(column, dtype=object).tolist() * copies for key, column in columns.items()}
        years = [year for year in YEARS[:copies] for _ in shapes]
        return make_layer(list(shapes) * copies, **options, **columns, year=years)

    def raster(self, path, values=None, **options):
        values = VALUES.reshape(6, 6) if values is None else values
        return make_raster(path, [values] * (3 if self.has("time") else 1), **options)

    def parameters(self, source, scale=1, **parameters):
        given = {"INPUT": source, **({"FIELD": "v"} if self.has("field") else {}), **self.fixed}
        if self.priors:
            given["PRIORS"] = self.priors.format(3 * scale, scale)
        return {**given, **parameters}

    def run(self, source=None, log=None, **parameters):
        return Run(
            self.name, log, **self.parameters(self.layer() if source is None else source, **parameters)
        )

    def answer(self, run):
        if self.has("rasters"):
            return run.raster()
        if self.name == "autocorrelation":
            return np.array(run["MORAN_I"])
        key = {
            "variogram": "gamma",
            "localclusters": "ear_lisa",
            "comparemodels": "rmse",
            "spacetimeareas": "ear_level",
            "neighbours": "weight",
            "simulateareas": "ear_sim",
        }
        return run.column(key.get(self.name, "ear_mean")) ** (0.5 if self.name == "variogram" else 1)


GRID = {"PIXEL_SIZE": 100, "EXTENT": "0,600,0,600"}
SUBJECTS = [
    Subject("smoothareas", "vector polygons graph field covariates transform keeps predicts bayes", ON_AREAS),
    Subject("krigepoints", "vector points field transform rasters canvas mask bayes", ON_POINTS, GRID),
    Subject(
        "spacetimeareas",
        "vector polygons graph field covariates transform keeps predicts time bayes",
        LATTICE_OVER_TIME,
        {"ID_FIELD": "id", "TIME_FIELD": "year"},
    ),
    Subject(
        "spacetimepoints",
        "vector points field transform rasters canvas mask time bayes",
        ON_POINTS + OVER_TIME + "; site_level_sd = {1}; site_departure_sd = 0",
        {**GRID, "TIME_FIELD": "year"},
    ),
    Subject("autocorrelation", "vector polygons graph field covariates report", fixed={"PERMUTATIONS": 9}),
    Subject("localclusters", "vector polygons graph field keeps report", fixed={"PERMUTATIONS": 99}),
    Subject(
        "variogram", "vector points field transform report", fixed={"LAG_WIDTH": 100, "MAX_DISTANCE": 400}
    ),
    Subject("regression", "vector polygons graph field covariates keeps report"),
    Subject(
        "comparemodels",
        "vector polygons graph field covariates transform report",
        ON_AREAS,
        {"MODELS": [1], "FOLDS": 2},
    ),
    Subject(
        "downscale",
        "vector polygons field transform rasters bayes",
        "nu = 1; range = 300; spatial_sd = {0}",
        {"PIXEL_SIZE": 50},
    ),
    Subject("neighbours", "vector polygons graph"),
    Subject("simulateareas", "vector polygons graph keeps"),
    Subject("smoothraster", "grid transform rasters mask bayes", ON_AREAS, {"MODEL": 0}),
    Subject("fillgaps", "grid transform rasters mask bayes", ON_POINTS),
    Subject("spacetimeraster", "grid transform rasters time bayes", LATTICE_OVER_TIME),
]


def degrees(longitude):
    """The test points, a few hundred metres across, on the equator about a longitude."""
    return (PLACES - 300) / [111319.49, 110574.27] + [longitude, 0]


class Table(list):
    """Checks, each paired with every algorithm that has the tags that the check needs."""

    def row(self, tags, *, only=None):
        def register(check):
            self.extend(
                pytest.param(check, s, id=f"{check.__name__}-{s.name}")
                for s in SUBJECTS
                if s.has(tags) and (only is None or s.name in only)
            )
            return check

        return register


def refused(subject, words, source=None, **parameters):
    with pytest.raises(core.QgsProcessingException) as caught:
        subject.run(source, log=(log := Log()), **parameters)
    message = "\n".join([str(caught.value), *log.errors])
    assert all(word in message for word in words) and "Traceback" not in message, message


def same(subject, source, reference=None, tolerance=1e-5, **parameters):
    run = subject.run(source, **parameters)
    np.testing.assert_allclose(subject.answer(run), subject.answer(subject.run(reference)), rtol=tolerance)
    return run


def changed(values, **entries):
    return [
        entries.get(f"_{index}", value)
        for index, value in enumerate(np.asarray(values, dtype=object).tolist())
    ]


def source_of(subject, folder, values):
    return (
        subject.raster(
            folder / f"{len(list(folder.iterdir()))}.tif", np.reshape(values, (6, 6)), kind=gdal.GDT_Float64
        )
        if subject.has("grid")
        else subject.layer(values)
    )
