"""What users of GeoDa look for first, and the papers' further models.

The references are spdep's and spatialreg's.
"""

from collections import Counter

import numpy as np
import pytest
from ear_spatial.processing_algorithms.layers.styling.styles import LayerStyle, Style, apply_styles
from qgis import core
from subjects import ON_AREAS, SUBJECTS, refused
from toolbox import PLACES, POINTS, SQUARES, VALUES, Run, data, make_layer

pytestmark = pytest.mark.usefixtures("plugin")
NEW = "TEMPORARY_OUTPUT"
CRIME = {"INPUT": data("columbus.gpkg"), "FIELD": "CRIME"}
KRIGE, FILL, REGRESSION = (
    next(s for s in SUBJECTS if s.name == name) for name in ("krigepoints", "fillgaps", "regression")
)


def test_the_spatial_lag_model_on_columbus():
    run = Run(
        "regression", **CRIME, COVARIATES=["INC", "HOVAL"], MODEL=3, OUTPUT_PARAMETERS=NEW, OUTPUT_REPORT=NEW
    )
    expected = {
        "rho": 0.423325,
        "intercept": 45.60325,
        "INC": -1.048728,
        "HOVAL": -0.266335,
        "sigma2": 96.85718,
        "INC (direct)": -1.100896,
        "INC (indirect)": -0.717683,
        "HOVAL (direct)": -0.279583,
        "HOVAL (indirect)": -0.182263,
    }
    assert {name: run.parameter(name) for name in expected} == pytest.approx(expected, rel=5e-6)
    assert (run["RHO"], run["LOG_LIKELIHOOD"]) == pytest.approx((0.423325, -182.67397), rel=2e-6)
    tests = [run[f"LM_{name}"] for name in ("ERROR", "LAG", "ROBUST_ERROR", "ROBUST_LAG")]
    assert tests == pytest.approx([5.206214, 8.897999, 0.043906, 3.735691], abs=1e-6)
    assert "lean to the spatial lag model" in run.report and "INC (indirect)" in run.report


@pytest.mark.slow
def test_the_autologistic_model_on_columbus():
    features = list(core.QgsVectorLayer(CRIME["INPUT"]).getFeatures())
    high = [None, *(int(one["CRIME"] > 34) for one in features[1:])]
    layer = make_layer(
        [one.geometry().asWkt() for one in features], high=high, income=[one["INC"] for one in features]
    )
    run = Run(
        "regression",
        INPUT=layer,
        FIELD="high",
        COVARIATES=["income"],
        MODEL=4,
        REALISATIONS=2,
        OUTPUT_PARAMETERS=NEW,
        OUTPUT_REPORT=NEW,
    )
    assert run["RHO"] == run.parameter("rho") > 2 * run.parameter("rho", "sd") and run.parameter("income") < 0
    lower, mean, upper = (run.column(name)[1:] for name in ("ear_lower", "ear_mean", "ear_upper"))
    assert np.all((lower > 0) & (lower < mean) & (mean < upper) & (upper < 1))
    assert set(run.cells("ear_sim2")) == {None, 0, 1} and "Pseudolikelihood" in run.report
    refused(REGRESSION, ["feature 1", "0 and 1"], MODEL=4)
    refused(REGRESSION, ["Only the autologistic"], REALISATIONS=1)


def test_local_clusters_on_columbus():
    run, binary = (
        Run("localclusters", **CRIME, OUTPUT_REPORT=NEW),
        Run("localclusters", **CRIME, ROW_STANDARDISE=False, FALSE_DISCOVERY=False),
    )
    assert run.column("ear_lisa")[:3] == pytest.approx([0.7368185, 0.5287770, 0.0938507], abs=1e-7)
    assert binary.column("ear_gi")[:3] == pytest.approx([-1.4327797, -1.3400081, -0.7719987], abs=1e-7)
    assert Counter(run.cells("ear_quad")) == {"High-High": 21, "Low-Low": 20, "High-Low": 3, "Low-High": 5}
    assert (
        0
        < run["SIGNIFICANT"]
        == np.sum(run.column("ear_q") <= 0.05)
        < binary["SIGNIFICANT"]
        == np.sum(run.column("ear_p") <= 0.05)
    )
    layer, classes = run.layer(), run.cells("ear_class")
    apply_styles(layer, LayerStyle("", [("ear_class", Style("clusters", "Clusters"), classes)]))
    assert (
        layer.renderer().categories()[0].label() == f"High-High ({classes.count('High-High')})"
        and "hot spots" in run.report
    )


@pytest.mark.parametrize("transform", [1, 4], ids=["log", "automatic"])
def test_the_variogram_of_log_zinc(transform):
    run = Run(
        "variogram",
        INPUT=data("meuse.gpkg"),
        FIELD="zinc",
        TRANSFORM=transform,
        LAG_WIDTH=100,
        MAX_DISTANCE=1000,
    )
    assert run.column("gamma")[[0, 1, 4, 9]] == pytest.approx(
        [0.1299659, 0.2091154, 0.4411669, 0.6439824], abs=1e-7
    )


@pytest.mark.slow
def test_tapers_and_kernels_by_their_keys(tmp_path):
    plain, long, short = (KRIGE.run(TAPER=x) for x in (None, 1e7, 100))
    assert long.raster() == pytest.approx(plain.raster(), abs=1e-3) and "Use a taper of" in short.log.text
    refused(KRIGE, ["cannot have both"], TAPER=300, MODEL=7)
    priors = "theta = 1.5; spatial_sd = 3; noise_sd = 1; range = 300"
    assert "no change of direction" in KRIGE.run(MODEL=7, PRIORS=priors).log.text
    source = FILL.raster(tmp_path / "in.tif", np.where(np.arange(36) == 14, np.nan, VALUES).reshape(6, 6))
    assert "Kernel convolution" in FILL.run(source, MODEL=1, PRIORS=priors).log.text


@pytest.mark.slow
def test_comparing_shows_the_worth_of_a_barrier():
    layer, wall = (
        make_layer(POINTS, v=VALUES + 30 * (PLACES[:, 0] > 300)),
        make_layer(["LineString(300 -2000, 300 2000)"]),
    )
    priors = ON_AREAS.format(15, 1).replace("theta = 1.5; ", "") + "; range = 2000"
    run = Run(
        "comparemodels",
        INPUT=layer,
        FIELD="v",
        MODELS=[3, 10, 11, 12],
        BARRIERS=wall,
        TAPER=900,
        FOLDS=2,
        PRIORS=priors,
        INFERENCE=3,
        OUTLIERS=1,
    )
    assert run.cells("model")[1:4] == [
        "SPDE on a triangulation with barriers",
        "Kernel convolution",
        "Tapered EAR",
    ]
    assert run.column("crps").argmin() == 1


@pytest.mark.parametrize("shapes, model", [(SQUARES, 7), (POINTS, 3)], ids=["areas", "points"])
def test_comparing_counts_scores_their_rates(shapes, model):
    rng = np.random.default_rng(0)
    people = rng.integers(200, 2000, 36)
    layer = make_layer(shapes, cases=rng.poisson(people * 0.002 * np.exp(PLACES[:, 0] / 200)), people=people)
    run = Run(
        "comparemodels",
        INPUT=layer,
        FIELD="cases",
        FAMILY=1,
        EXPOSURE="people",
        RATE_PER=1000,
        MODELS=[model],
        FOLDS=2,
        OUTLIERS=1,
        PRIORS="spatial_sd = 1; noise_sd = 0.1"
        + "; range = 900; anisotropy_ratio = 1; anisotropy_angle = 0" * (model == 3),
        INFERENCE=2,
    )
    assert 1 < run.column("rmse")[0] < run.column("rmse")[1] < 20 and run.column("coverage")[0] > 0.85
