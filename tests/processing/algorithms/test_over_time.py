"""Seasons, masks, lists of rasters, covariates, families and surveys in the three tools for trends."""

from datetime import date, datetime, timedelta

import numpy as np
import pytest
from osgeo import gdal
from qgis import core
from simulation import rms
from toolbox import (
    PLACES,
    POINTS,
    SQUARES,
    VALUES,
    Run,
    csv_layer,
    data,
    make_layer,
    make_raster,
    point_texts,
    square,
)

pytestmark = pytest.mark.usefixtures("plugin")
TEMP = "TEMPORARY_OUTPUT"
MONTHS = [date(2001 + month // 12, month % 12 + 1, 1).isoformat() for month in range(24)]
# It peaks on 1 July, day 182.
WAVE = np.cos(2 * np.pi * (np.arange(24)[:, None] - 6) / 12)
NOISE = np.random.default_rng(0).standard_normal((24, 36))
SEASONAL = VALUES + 5 * WAVE + 0.3 * NOISE
RISING = (VALUES + 0.5 * np.arange(24)[:, None] + 0.3 * NOISE)[:6]
YEARS = list(range(2001, 2007))
SHAPES = "theta = 2; range = 300"
LATTICE = SHAPES + "; level_theta = 2; level_range = 300; trend_theta = 2; trend_range = 300"


def long_layer(shapes, times, **columns):
    flat = {name: np.ravel(x) for name, x in columns.items()}
    return make_layer(
        shapes * len(times), id=list(range(36)) * len(times), t=np.repeat(times, len(shapes)), **flat
    )


def areas(times, values, columns=None, **options):
    layer = long_layer(SQUARES, times, v=values, **columns or {})
    return Run("spacetimeareas", INPUT=layer, ID_FIELD="id", TIME_FIELD="t", FIELD="v", **options)


def at_points(layer, **options):
    return Run(
        "spacetimepoints", INPUT=layer, TIME_FIELD="t", FIELD="v", PRIORS=SHAPES, PIXEL_SIZE=100, **options
    )


def stations(times, values, columns=None, **options):
    return at_points(long_layer(POINTS, times, v=values, **columns or {}), **options)


def stack(tmp_path, times, values, **options):
    path = make_raster(tmp_path / "stack.tif", np.reshape(values, (-1, 6, 6)))
    return Run("spacetimeraster", INPUT=path, TIMES=",".join(map(str, times)), PRIORS=LATTICE, **options)


@pytest.mark.slow
def test_a_year_is_found_in_areas():
    run = areas(MONTHS, SEASONAL, OUTPUT_REPORT=TEMP)
    assert run.column("ear_ampl") == pytest.approx(5, abs=0.2)
    assert run.column("ear_peak") == pytest.approx(182, abs=4)
    assert np.all(np.abs(run.column("ear_trend")) < 0.2)
    assert "a yearly cycle" in run.report and "a yearly cycle" in run.log.text


@pytest.mark.slow
def test_no_cycle_is_made_up():
    run = areas(MONTHS, VALUES + NOISE)
    assert not run.column("ear_ampl").any() and set(run.cells("ear_peak")) == {None}


@pytest.mark.slow
def test_the_season_can_be_switched_off_or_given():
    assert not areas(MONTHS, SEASONAL, SEASON=1).column("ear_ampl").any()
    run = areas(list(range(100, 124)), SEASONAL, PERIOD=12)
    assert run.column("ear_ampl") == pytest.approx(5, abs=0.2)
    assert run.column("ear_peak") == pytest.approx(6, abs=0.2)


@pytest.mark.slow
def test_counts_peak_on_their_weekday():
    # 1 March 2021 was a Monday, so the peak is on Thursday.
    days = [(date(2021, 3, 1) + timedelta(day)).isoformat() for day in range(28)]
    rates = 30 * np.exp(0.5 * np.cos(2 * np.pi * (np.arange(28)[:, None] - 3) / 7)) * np.ones(36)
    run = areas(days, np.random.default_rng(1).poisson(rates), FAMILY=1)
    assert run.column("ear_peak") == pytest.approx(4, abs=0.3)
    assert run.column("ear_ampl") == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
def test_a_stack_peaks_at_its_hour(tmp_path):
    hours = [(datetime(2021, 3, 1) + timedelta(hours=2 * step)).isoformat() for step in range(24)]
    run = stack(tmp_path, hours, SEASONAL)
    assert run.raster("OUTPUT_PEAK") == pytest.approx(12, abs=0.3)
    assert run.raster("OUTPUT_AMPLITUDE") == pytest.approx(5, abs=0.2)


@pytest.mark.slow
def test_the_colorado_stations_do_not_warm_by_degrees_a_year():
    layer = csv_layer(data("colorado.csv"), "xField=x&yField=y&crs=EPSG:32613")
    assert layer.setSubsetString("year = 1985 or (year = 1986 and month <= 8)")
    run = Run(
        "spacetimepoints", INPUT=layer, FIELD="v", TIME_FIELD="date", PIXEL_SIZE=30000, OUTPUT_P_INCREASE=TEMP
    )
    assert np.nanmax(np.abs(run.raster("OUTPUT_P_INCREASE") - 0.5)) < 0.475
    assert np.nanmedian(run.raster("OUTPUT_PEAK")) == pytest.approx(190, abs=20)


@pytest.mark.slow
@pytest.mark.parametrize("structure", [2, 3])
def test_a_walk_widens_the_forecast(structure):
    bent = VALUES + 0.05 * (np.arange(24)[:, None] - 10) ** 2 + 0.3 * NOISE
    run = areas(list(range(1990, 2014)), bent, STRUCTURE=structure, FORECAST=8, OUTPUT_SERIES=TEMP)
    sds = run.column("ear_sd", "OUTPUT_SERIES").reshape(32, 36).mean(axis=1)
    assert np.all(np.diff(sds[23:]) > 0) and sds[-1] > 2 * sds[24]


def dated_rasters(tmp_path, names):
    return [
        core.QgsRasterLayer(make_raster(tmp_path / f"{name}.tif", values.reshape(6, 6)), name)
        for name, values in zip(names, RISING[::-1])
    ]


@pytest.mark.slow
def test_a_list_of_rasters_equals_their_stack_and_keeps_its_dates(tmp_path):
    dates = [f"{year}-05-17" for year in YEARS]
    layers = dated_rasters(tmp_path, [f"ndvi_{one}" for one in dates[::-1]])
    run, stacked = Run("spacetimeraster", RASTERS=layers, PRIORS=LATTICE), stack(tmp_path, dates, RISING)
    np.testing.assert_array_equal(run.raster(), stacked.raster())
    written = gdal.Open(run["OUTPUT"])
    assert [written.GetRasterBand(band + 1).GetDescription() for band in range(6)] == dates
    again = Run("spacetimeraster", INPUT=run["OUTPUT"], PRIORS=LATTICE, OUTPUT_TREND=TEMP)
    assert "no times" not in again.log.text and again.raster("OUTPUT_TREND") == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_rasters_need_dates_and_one_way_in(tmp_path):
    layers = dated_rasters(tmp_path, "abcdef")
    with pytest.raises(core.QgsProcessingException, match="Rename the layers"):
        Run("spacetimeraster", RASTERS=layers)
    with pytest.raises(core.QgsProcessingException, match="not both"):
        Run("spacetimeraster", RASTERS=layers, INPUT=layers[0])
    run = Run("spacetimeraster", RASTERS=layers, TIMES="6,5,4,3,2,1", PRIORS=LATTICE, OUTPUT_TREND=TEMP)
    assert run.raster("OUTPUT_TREND") == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_the_sea_and_the_mask_stay_empty_and_a_cloud_is_filled(tmp_path):
    values = RISING.reshape(6, 6, 6).copy()
    values[:, 5], values[2, 2, 2], values[:, :, 5] = np.nan, np.nan, 1e6 * values[:, :, 5]
    run = stack(tmp_path, YEARS, values, MASK=make_layer([square(0, 0, 500), square(0, 100, 500)]))
    found = run.raster()
    assert np.isnan(found[:, 5]).all() and np.isnan(found[:, :, 5]).all()
    assert np.abs(found - RISING.reshape(6, 6, 6))[:, :5, :5].max() < 1.5


@pytest.mark.slow
def test_a_covariate_raster_in_a_stack_and_at_stations(tmp_path):
    height = np.random.default_rng(7).standard_normal((6, 6))
    options = {"COVARIATE_RASTERS": [make_raster(tmp_path / "height.tif", height)], "OUTPUT_PARAMETERS": TEMP}
    runs = (
        stack(tmp_path, YEARS, RISING + 20 * height.ravel(), **options),
        stations(YEARS, RISING + 20 * height[::-1].ravel(), **options),
    )
    for run in runs:
        assert abs(run.parameter("height") - 20) < 3 * run.parameter("height", "sd") < 2


@pytest.mark.slow
@pytest.mark.parametrize(("family", "draw"), [(1, "poisson"), (4, "negative"), (6, "gamma")])
def test_families_at_stations(family, draw):
    rng, mean = np.random.default_rng(3), 20 * np.exp(0.2 * np.arange(6))[:, None] * np.ones(36)
    values = {"poisson": rng.poisson(mean), "negative": rng.poisson(rng.gamma(9, mean / 9))}.get(
        draw, rng.gamma(9, mean / 9)
    )
    run = stations(YEARS, values, FAMILY=family, OUTPUT_TREND=TEMP)
    assert np.nanmean(run.raster("OUTPUT_TREND")) == pytest.approx(0.2, abs=0.05)
    assert np.nanmean(run.raster()[3]) == pytest.approx(mean[3, 0], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("family", [7, 8], ids=["hurdle_gamma", "beta"])
def test_amounts_and_shares_in_a_stack(family, tmp_path):
    """The log of the amount, or the logit of the share, rises by 0.2 a year."""
    rng, odds = np.random.default_rng(8), np.exp(0.2 * np.arange(10) - 0.9)[:, None] * np.ones(36)
    amounts = (rng.random(odds.shape) < 0.8) * rng.gamma(9, odds / 9)
    values = amounts if family == 7 else rng.beta(30 * odds / (1 + odds), 30 / (1 + odds))
    run = stack(tmp_path, range(2001, 2011), values, FAMILY=family, OUTPUT_TREND=TEMP, OUTPUT_TREND_SD=TEMP)
    assert abs(run.raster("OUTPUT_TREND").mean() - 0.2) < 3 * run.raster("OUTPUT_TREND_SD").mean() < 0.2
    assert run.raster().min() > 0


def test_a_falling_detection_limit_is_no_trend():
    values, limits = 10 + NOISE[:6], np.linspace(10.5, 8, 6)[:, None] * np.ones(36)
    is_below = values < limits
    columns = {"q": np.where(is_below, "<", "")}
    for tool in (areas, stations):
        run = tool(YEARS, np.maximum(values, limits), columns, QUALIFIER_FIELD="q", OUTPUT_PARAMETERS=TEMP)
        assert (
            abs(run.parameter("trend")) < 0.12 < -np.polyfit(YEARS, np.maximum(values, limits), 1)[0].mean()
        )


@pytest.mark.slow
def test_a_typo_at_a_station_is_named_with_its_time():
    values = RISING.copy()
    values[3, 14] *= 100
    clean, run = (stations(YEARS, x, OUTPUT_TREND=TEMP) for x in (RISING, values))
    assert f"the station at {PLACES[14, 0]:.10g}, {PLACES[14, 1]:.10g} in 2004" in run.log.text
    assert rms(run.raster("OUTPUT_TREND") - clean.raster("OUTPUT_TREND")) < 0.02


@pytest.mark.slow
def test_a_survey_gets_no_false_warning():
    rng = np.random.default_rng(4)
    points, years = rng.uniform(0, 600, (120, 2)), np.arange(120) % 6
    values = points[:, 0] / 200 + 0.5 * years + 0.2 * rng.standard_normal(120)
    layer = make_layer(point_texts(points), t=2001 + years, v=values)
    run = at_points(layer, OUTPUT_TREND=TEMP)
    assert "No place changes" not in run.log.text
    assert np.nanmean(run.raster("OUTPUT_TREND")) == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
def test_a_survey_with_a_date_on_every_row_is_grouped():
    rng = np.random.default_rng(5)
    points, days = rng.uniform(0, 600, (150, 2)), rng.choice(1000, 150, replace=False)
    values = 3 * np.cos(2 * np.pi * days / 365.25) + days / 365.25 + 0.2 * rng.standard_normal(150)
    dates = [(date(2001, 1, 1) + timedelta(day)).isoformat() for day in days.tolist()]
    layer = make_layer(point_texts(points), t=dates, v=values)
    run = at_points(layer, OUTPUT_TREND=TEMP)
    assert "grouped by week" in run.log.text
    assert np.nanmean(run.raster("OUTPUT_TREND")) == pytest.approx(1, abs=0.1)
    assert np.nanmean(run.raster("OUTPUT_AMPLITUDE")) == pytest.approx(3, abs=0.2)
