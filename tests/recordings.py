"""Runs of every algorithm on the sample data, whose outputs are held in ``data/recorded.json``.

Run ``EAR_RECORD=1 scripts/test.sh -n 0 -k recorded`` to record them again after a result is corrected.
"""

import numpy as np
from simulation import clouds, ear_grid, trend_stack
from toolbox import Run, csv_layer, data, make_layer, make_raster, point_texts

MEUSE = {"INPUT": data("meuse.gpkg"), "FIELD": "zinc"}
SIDS = {"INPUT": data("nc_sids.gpkg"), "FIELD": "SID74"}
RATES = {**SIDS, "EXPOSURE": "BIR74", "RATE_PER": 1000}
CRIME = {"INPUT": data("columbus.gpkg"), "FIELD": "CRIME"}
ROUND = "theta = 2; anisotropy_ratio = 1; anisotropy_angle = 0"
SHAPES = "theta = 1; psi = 1; level_theta = 2; level_psi = 1; trend_theta = 2; trend_psi = 1"


def image(folder, gaps):
    rng = np.random.default_rng(0)
    values = 5 + ear_grid(rng, (50, 60)) + 0.3 * rng.standard_normal((50, 60))
    return make_raster(folder / "in.tif", np.where(clouds(rng, values.shape, gaps), np.nan, values))


def stack(folder, gaps):
    rng = np.random.default_rng(0)
    values = trend_stack(rng, (12, 12), 10, 0.1)[0]
    return make_raster(folder / "in.tif", np.where(rng.random(values.shape) < gaps, np.nan, values))


def scattered(count, family):
    rng = np.random.default_rng(0)
    points = 1000 * rng.random((count, 2))
    field = np.sin(points / 150).sum(axis=1) / 2
    values = rng.poisson(2 * np.exp(field)) * 1.0 if family else rng.normal(field, 0.3)
    layer = make_layer(point_texts(points), v=values)
    return {"INPUT": layer, "FIELD": "v", "FAMILY": family, "PRIORS": ROUND, "PIXEL_SIZE": 100}


def income():
    table = csv_layer(data("us_income.csv"), "geomType=none")
    table.setSubsetString("year > 1999")
    keys = {"ID_FIELD": "STATE_NAME", "TIME_FIELD": "year", "PRIORS": SHAPES}
    return {"INPUT": data("us_states.gpkg"), "TABLE": table, "FIELD": "log_income", "FORECAST": 2, **keys}


def cases_over_time():
    rng, found = np.random.default_rng(0), scattered(30, 0)["INPUT"]
    shapes = [feature.geometry().asWkt() for feature in found.getFeatures()]
    counts = {f"y{year}": rng.poisson(9 + year % 10 * np.arange(30) / 9) for year in range(2001, 2007)}
    layer = make_layer(shapes, id=range(30), **counts)
    return {"INPUT": layer, "ID_FIELD": "id", "WIDE_FIELDS": list(counts), "FAMILY": 1, "PRIORS": SHAPES}


def ozone():
    layer = csv_layer(data("ozone_1987.csv"), "xField=lon&yField=lat&crs=EPSG:4326")
    layer.setSubsetString("\"date\" < '1987-06-10' AND lon > -85")
    return {"INPUT": layer, "FIELD": "ozone", "TIME_FIELD": "date", "PIXEL_SIZE": 0.5, "PRIORS": ROUND}


RUNS = {
    "smoothareas boston": lambda _: {"INPUT": data("boston.gpkg"), "FIELD": "CMEDV", "TRANSFORM": 3},
    "smoothareas errors": lambda _: {**CRIME, "STANDARD_ERROR": "INC", "COVARIATES": ["HOVAL"], "MODEL": 4},
    "smoothareas poisson": lambda _: {**RATES, "FAMILY": 1, "MODEL": 3},
    "smoothareas hurdle": lambda _: {**RATES, "FAMILY": 5},
    "krigepoints meuse": lambda _: {**MEUSE, "TRANSFORM": 1, "COVARIATE_RASTERS": [data("meuse_dist.tif")]},
    "krigepoints many": lambda _: scattered(2300, 0),
    "krigepoints dispersed": lambda _: {**scattered(150, 4), "TREND": 1},
    "krigepoints pooled": lambda _: scattered(800, 1),
    "smoothraster complete": lambda folder: {"INPUT": image(folder, 0), "TRANSFORM": 2},
    "smoothraster tiled": lambda folder: {"INPUT": image(folder, 0), "TILE_SIZE": 32, "MODEL": 0},
    "fillgaps clouds": lambda folder: {"INPUT": image(folder, 0.2), "PRIORS": ROUND},
    "krigepoints barriers": lambda _: {
        "INPUT": data("horseshoe.gpkg"),
        "FIELD": "v",
        "BARRIERS": data("horseshoe_land.gpkg"),
        "MESH_SIZE": 200,
        "PIXEL_SIZE": 100,
        "PRIORS": "range = 2e4; anisotropy_ratio = 1; anisotropy_angle = 0",
    },
    "downscale births": lambda _: {
        "INPUT": SIDS["INPUT"],
        "FIELD": "BIR74",
        "QUANTITY": 1,
        "PIXEL_SIZE": 0.1,
        "PRIORS": "nu = 0.5; range = 1e5; spatial_sd = 1",
    },
    "spacetimeareas income": lambda _: income(),
    "spacetimeareas counts": lambda _: cases_over_time(),
    "spacetimeraster complete": lambda folder: {"INPUT": stack(folder, 0), "PRIORS": SHAPES},
    "spacetimeraster gaps": lambda folder: {"INPUT": stack(folder, 0.2), "PRIORS": SHAPES},
    "spacetimepoints ozone": lambda _: ozone(),
    "neighbours band": lambda _: {"INPUT": MEUSE["INPUT"], "NEIGHBOURS": 3, "WEIGHTING": 1},
    "autocorrelation crime": lambda _: {**CRIME, "COVARIATES": ["INC"]},
    "localclusters crime": lambda _: CRIME,
    "variogram meuse": lambda _: {**MEUSE, "DIRECTIONS": 2},
    "regression crime": lambda _: {**CRIME, "COVARIATES": ["INC"], "MODEL": 2},
    "comparemodels crime": lambda _: {**CRIME, "MODELS": [1, 3], "FOLDS": 2},
    "simulate raster": lambda _: {"EXTENT": "0,300,0,200", "PIXEL_SIZE": 10, "MODEL": 2, "NOISE": 0.1},
    "simulateareas matern": lambda _: {"INPUT": SIDS["INPUT"], "MODEL": 2},
}
FIELDS = {
    "spacetimeareas": ["ear_trend", "ear_tr_sd"],
    "neighbours": ["weight"],
    "localclusters": ["ear_lisa"],
    "variogram": ["gamma"],
    "comparemodels": ["rmse"],
    "simulateareas": ["ear_sim"],
}


def outputs(case, folder):
    """Some estimates and, where there are any, their SDs."""
    name = case.split()[0]
    run = Run(name, **RUNS[case](folder))
    if name == "autocorrelation":
        return [[run[key] for key in ("MORAN_I", "MORAN_P", "GEARY_C")]]
    if isinstance(run["OUTPUT"], str) and run["OUTPUT"].endswith(".tif"):
        found = [run.raster(key).ravel() for key in ("OUTPUT", "OUTPUT_SD") if key in run.results]
    else:
        found = [run.column(field) for field in FIELDS.get(name, ["ear_mean", "ear_sd"])]
    rows = np.flatnonzero(np.isfinite(found[0]) & (found[-1] != 0))
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), 24)).astype(int)]
    return [[float(f"{value:.7g}") for value in column[rows]] for column in found]
