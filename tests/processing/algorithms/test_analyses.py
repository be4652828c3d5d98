"""Counts, trends, comparison and simulation through QGIS."""

import numpy as np
import pytest
from ear_spatial.processing_algorithms.samples import sample_layer
from qgis import core
from qgis.PyQt.QtCore import QDate, QDateTime, QTime
from simulation import rms, trend_stack
from subjects import LATTICE_OVER_TIME, ON_POINTS
from toolbox import POINTS, SQUARES, VALUES, Run, data, make_layer, make_raster, square

pytestmark = pytest.mark.usefixtures("plugin")
NEW = "TEMPORARY_OUTPUT"


def loaded(algorithm, keys, **parameters):
    """The outputs as the toolbox would add them to the project."""
    outputs = {key: core.QgsProcessingOutputLayerDefinition(NEW, core.QgsProject.instance()) for key in keys}
    run = Run(algorithm, **parameters, **outputs)
    for address, details in run.context.layersToLoadOnCompletion().items():
        layer = core.QgsProcessingUtils.mapLayerFromString(address, run.context)
        details.postProcessor().postProcessLayer(layer, run.context, run.log)
    return run


@pytest.mark.slow
def test_disease_mapping():
    run = loaded(
        "smoothareas",
        ["OUTPUT", "OUTPUT_PARAMETERS"],
        INPUT=data("nc_sids.gpkg"),
        FIELD="SID74",
        FAMILY=1,
        EXPOSURE="BIR74",
        RATE_PER=1000,
        COVARIATES=["NWPROP74"],
        OUTPUT_REPORT=NEW,
    )
    cases, births = run.column("SID74"), run.column("BIR74")
    np.testing.assert_allclose(run.column("ear_raw"), 1000 * cases / births)
    np.testing.assert_allclose(run.column("ear_rr"), run.column() / (1000 * cases.sum() / births.sum()))
    assert run.column() @ births / 1000 == pytest.approx(cases.sum(), rel=0.02)
    assert run.column().std() < run.column("ear_raw").std() and np.all(
        run.column("ear_exceed")[run.column("ear_rr_lo") > 1] > 0.97
    )
    assert 2 < run.parameter("NWPROP74 (rate ratio)") < 15 and 415 < run["WAIC"] < 445
    assert "posterior predictive check" in run.report and "Moran" in run.report
    renderer, styles = run.layer().renderer(), run.layer().styleManager().styles()
    assert (
        renderer.classAttribute() == "ear_rr"
        and renderer.ranges()[3].lowerValue() < 1 < renderer.ranges()[3].upperValue()
    )
    assert {"Estimate", "Uncertainty (SD)", "Residual", "Relative risk"} <= set(styles)


@pytest.mark.slow
def test_hurdle_kriging():
    counts = np.where(np.arange(36) % 6 < 3, 0, VALUES.round())
    outputs = dict.fromkeys(["OUTPUT_PRESENCE", "OUTPUT_ABUNDANCE"], NEW)
    run = Run(
        "krigepoints",
        INPUT=make_layer(POINTS, v=counts),
        FIELD="v",
        FAMILY=5,
        ANISOTROPY=False,
        PIXEL_SIZE=100,
        EXTENT="0,600,0,600",
        REALISATIONS=3,
        **outputs,
    )
    presence = run.raster("OUTPUT_PRESENCE")
    assert presence[:, 0].max() < 0.3 and presence[:, -1].min() > 0.7
    np.testing.assert_allclose(run.raster(), presence * run.raster("OUTPUT_ABUNDANCE"), rtol=1e-5)
    assert not np.any(run.raster("OUTPUT_REALISATIONS") % 1)


@pytest.mark.slow
def test_regions_and_realisations():
    regions = make_layer([square(0, 0, 300), square(200, 200, 400)])
    options = {
        "PRIORS": ON_POINTS.format(3, 1),
        "PIXEL_SIZE": 10,
        "EXTENT": "0,600,0,600",
        "THRESHOLD": np.float64(20),
    }
    run = loaded(
        "krigepoints",
        ["OUTPUT"],
        INPUT=make_layer(POINTS, v=VALUES),
        FIELD="v",
        REGIONS=regions,
        REALISATIONS=5,
        **options,
    )
    parts = (np.s_[30:, :30], np.s_[:40, 20:])
    assert run.column(key="OUTPUT_REGIONS") == pytest.approx(
        [run.raster()[part].mean() for part in parts], abs=0.1
    )
    assert run.column("ear_share", "OUTPUT_REGIONS") == pytest.approx(
        [run.raster("OUTPUT_EXCEEDANCE")[part].mean() for part in parts], abs=0.02
    )
    assert rms((run.raster("OUTPUT_REALISATIONS") - run.raster()) / run.raster("OUTPUT_SD")) == pytest.approx(
        1, abs=0.15
    )
    assert (
        run.context.willLoadLayerOnCompletion(run["OUTPUT_REGIONS"])
        and run.layer().renderer().type() == "singlebandpseudocolor"
    )


@pytest.mark.slow
def test_income_series_plays_in_the_temporal_controller():
    table = sample_layer("us_income.csv")
    table.setSubsetString("year >= 2000")
    inputs = {
        "INPUT": data("us_states.gpkg"),
        "ID_FIELD": "STATE_NAME",
        "TABLE": table,
        "TIME_FIELD": "year",
        "FIELD": "income",
    }
    run = loaded(
        "spacetimeareas",
        ["OUTPUT", "OUTPUT_SERIES"],
        **inputs,
        TRANSFORM=1,
        FORECAST=2,
        PRIORS="psi = 1; level_psi = 1; trend_psi = 1; level_theta = 1; trend_theta = 1",
        OUTPUT_REPORT=NEW,
    )
    assert np.all(run.column("ear_p_up") > 0.95) and 0.025 < run.column("ear_trend").mean() < 0.045
    series = run.layer("OUTPUT_SERIES")
    assert (
        series.featureCount() == 48 * 12
        and "Residual autocorrelation" in run.report
        and "trends are per year" in run.report
    )
    frame = core.QgsDateTimeRange(
        *(QDateTime(QDate(year, 1, 1), QTime(0, 0)) for year in (2005, 2006)), True, False
    )
    context = core.QgsVectorLayerTemporalContext()
    context.setLayer(series)
    assert [
        f["ear_time"]
        for f in series.getFeatures(series.temporalProperties().createFilterString(context, frame))
    ] == [2005] * 48
    assert run.layer().renderer().classAttribute() == "ear_trend"


def test_raster_stack(tmp_path):
    stack, slope = trend_stack(np.random.default_rng(0), (20, 25), 6, 0.5)
    keys = ["OUTPUT", "OUTPUT_TREND"]
    run = loaded(
        "spacetimeraster",
        keys,
        INPUT=make_raster(tmp_path / "in.tif", stack),
        TIMES="2000 2002 2004 2006 2008 2010",
        FORECAST=1,
        PRIORS=LATTICE_OVER_TIME.format(1, 0.4),
    )
    assert run.raster().shape == (7, 20, 25) and rms(2 * run.raster("OUTPUT_TREND") - slope) < 0.2
    assert np.array_equal(run.raster("OUTPUT_P_INCREASE") > 0.5, run.raster("OUTPUT_TREND") > 0)
    shader = run.layer("OUTPUT_TREND").renderer()
    assert shader.classificationMin() == -shader.classificationMax()
    assert run.layer().temporalProperties().isActive() == (core.Qgis.QGIS_VERSION_INT >= 33800)


@pytest.mark.slow
def test_ozone_stations():
    layer = sample_layer("ozone_1987.csv")
    layer.setSubsetString("\"date\" < '1987-06-13' AND lon > -86")
    targets = make_layer(["Point(-84 40)", "Point(-85 42)"], "EPSG:4326", site=["a", "b"])
    run = Run(
        "spacetimepoints",
        INPUT=layer,
        FIELD="ozone",
        TIME_FIELD="date",
        TARGETS=targets,
        FORECAST=1,
        PIXEL_SIZE=0.5,
    )
    assert (
        run.cells("site", "OUTPUT_TARGETS") == ["a", "b"] * 11
        and str(run.cells("ear_time", "OUTPUT_TARGETS")[-1]) == "1987-06-13"
    )
    assert (
        len(run.raster()) == 11
        and 35 < np.nanmean(run.raster()) < 75
        and np.nanmin(run.raster("OUTPUT_SD")[-1] - run.raster("OUTPUT_SD")[-2]) > 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [False, True])
def test_comparing_area_models(blocks):
    inputs = {"INPUT": data("columbus.gpkg"), "FIELD": "CRIME", "OUTPUT_REPORT": NEW}
    run = Run("comparemodels", **inputs, MODELS=[1, 7], FOLDS=3, SPATIAL_BLOCKS=blocks)
    assert run.cells("model") == ["Intrinsic EAR", "Intrinsic CAR (BYM2)", "Non-spatial model"]
    assert "has the lowest CRPS" in run.report and ("in spatial blocks" in run.report) == blocks
    assert 10 < run.column("rmse")[0] < run.column("rmse")[2] < 20


@pytest.mark.slow
def test_comparing_point_models():
    run = Run(
        "comparemodels",
        INPUT=data("meuse.gpkg"),
        FIELD="elev",
        MODELS=[3],
        FOLDS=2,
        PRIORS="anisotropy_ratio = 1; anisotropy_angle = 0",
    )
    assert (
        run.cells("model") == ["Exponential", "Inverse distance weighting"]
        and run.column("crps")[0] < run.column("crps")[1]
    )


def test_simulating_a_raster():
    options = {
        "EXTENT": "0,2000,0,1000 [EPSG:32633]",
        "PIXEL_SIZE": 10,
        "MODEL": 3,
        "RANGE": 50,
        "SIGMA": 2,
        "NOISE": 1,
        "REALISATIONS": 4,
    }
    run = Run("simulate", **options)
    fields = run.raster()
    assert fields.shape == (4, 100, 200) and run.layer().crs().authid() == "EPSG:32633"
    assert [fields.var(), np.mean(fields[..., 5:] * fields[..., :-5])] == pytest.approx(
        [5, 4 / np.e], abs=0.4
    )
    assert np.array_equal(Run("simulate", **options).raster(), fields) and not np.array_equal(
        Run("simulate", **options, SEED=2).raster(), fields
    )


def test_simulating_areas():
    run = Run("simulateareas", INPUT=make_layer(SQUARES), MODEL=1, REALISATIONS=2)
    assert run.column("ear_sim").sum() == pytest.approx(0, abs=1e-9) and run.column("ear_sim2").std() > 0.1
