"""Exact values from spdep 1.2-7, spatialreg and gstat 2.1-0."""

import numpy as np
import pytest
from qgis import core
from toolbox import Run, data, make_layer, point_texts

pytestmark = pytest.mark.usefixtures("plugin")
COLUMBUS = {"INPUT": data("columbus.gpkg"), "FIELD": "CRIME"}


@pytest.mark.parametrize(
    "name, queen, rook",
    [("nc_sids", 245, 231), ("columbus", 118, 100), ("boston", 1455, 1338), ("us_states", 107, 105)],
)
def test_link_counts(name, queen, rook):
    for rule, count in enumerate((queen, rook)):
        run = Run("neighbours", INPUT=data(f"{name}.gpkg"), NEIGHBOURS=rule)
        assert run["LINKS"] == run.layer().featureCount() == count


@pytest.mark.parametrize(
    "rows, expected",
    [
        (False, [0.5154614, 0.00745439, 0.5916113, 0.01158343]),
        (True, [0.5001886, 0.00868929, 0.5405282, 0.00938426]),
    ],
)
def test_moran_and_geary(rows, expected):
    run = Run("autocorrelation", **COLUMBUS, ROW_STANDARDISE=rows, OUTPUT_REPORT="TEMPORARY_OUTPUT")
    assert [run[key] for key in ("MORAN_I", "MORAN_VARIANCE", "GEARY_C", "GEARY_VARIANCE")] == pytest.approx(
        expected, rel=1e-6
    )
    assert run["MORAN_P"] < 1e-6 and "Moran scatter plot" in run.report


@pytest.mark.parametrize(
    "model, expected, likelihood",
    [
        (0, [0.546753, 60.27947, -0.957305, -0.304559, 97.67423], -183.74943),
        (1, [0.158900, 54.31392, -0.988286, -0.282197, 87.65356], -182.21977),
    ],
)
def test_regression(model, expected, likelihood):
    run = Run(
        "regression",
        **COLUMBUS,
        COVARIATES=["INC", "HOVAL"],
        MODEL=model,
        ROW_STANDARDISE=not model,
        OUTPUT_PARAMETERS="TEMPORARY_OUTPUT",
    )
    assert [run.parameter(name) for name in ("rho", "intercept", "INC", "HOVAL", "sigma2")] == pytest.approx(
        expected, rel=1e-4
    )
    assert [run["RHO"], run["LOG_LIKELIHOOD"], run["AIC"]] == pytest.approx(
        [expected[0], likelihood, 10 - 2 * likelihood], abs=1e-4
    )


@pytest.fixture
def log_zinc():
    features = list(core.QgsVectorLayer(data("meuse.gpkg")).getFeatures())
    points = point_texts(
        [(feature.geometry().asPoint().x(), feature.geometry().asPoint().y()) for feature in features]
    )
    return {
        "INPUT": make_layer(points, "EPSG:28992", v=np.log([feature["zinc"] for feature in features])),
        "FIELD": "v",
    }


def test_variogram(log_zinc):
    run = Run(
        "variogram",
        **log_zinc,
        LAG_WIDTH=100,
        MAX_DISTANCE=1500,
        MODEL=3,
        DIRECTIONS=4,
        OUTPUT_REPORT="TEMPORARY_OUTPUT",
    )
    table = np.column_stack([run.column(name) for name in ("pairs", "distance", "gamma")])
    expected = [
        [52, 77.01898, 0.1299659],
        [263, 156.23373, 0.2091154],
        [475, 449.81046, 0.4411669],
        [530, 950.02457, 0.6439824],
    ]
    np.testing.assert_allclose(table[[0, 1, 4, 9]], expected, rtol=1e-6)
    assert table[:15, 0].sum() == table[15:, 0].sum()
    assert [run["NUGGET"], run["SILL"], run["RANGE"]] == pytest.approx([0.06, 0.65, 940], rel=0.08)


@pytest.mark.parametrize(
    "model, priors, means, variances",
    [
        (
            4,
            "partial_sill = 0.59; range = 900",
            [5.1746707, 5.0529751, 6.7036118, 5.9481895],
            [0.1686917, 0.2096049, 0.1288933, 0.1100889],
        ),
        (
            3,
            "partial_sill = 0.7; range = 450",
            [5.1857915, 5.1511525, 6.7074475, 5.9521626],
            [0.2255842, 0.2866133, 0.1656480, 0.1364539],
        ),
        (
            2,
            "partial_sill = 0.7; range = 900; nu = 0.5",
            [5.1857915, 5.1511525, 6.7074475, 5.9521626],
            [0.2255842, 0.2866133, 0.1656480, 0.1364539],
        ),
    ],
)
def test_ordinary_kriging(log_zinc, model, priors, means, variances):
    targets = make_layer(
        point_texts([(179500, 330500), (180000, 331500), (180500, 332500), (181000, 333200)]), "EPSG:28992"
    )
    run = Run(
        "krigepoints",
        **log_zinc,
        MODEL=model,
        ANISOTROPY=False,
        PRIORS=f"nugget = 0.05; {priors}",
        TARGETS=targets,
        PIXEL_SIZE=200,
    )
    assert run.column("ear_mean", "OUTPUT_TARGETS") == pytest.approx(means, abs=1e-6)
    assert run.column("ear_sd", "OUTPUT_TARGETS") ** 2 == pytest.approx(variances, abs=1e-6)
