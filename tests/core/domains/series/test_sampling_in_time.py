"""Records whose times or visits could pass a season, or a choice of places, for a trend."""

import numpy as np
import pytest
from calibration import SMALL_GRAPH
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.series.cycle_checks import cycle_warnings
from ear_spatial.ear_plugin.domains.series.surveys import Survey, needs_pooling

SHAPES = ear.Settings("quick", priors="theta = 2; level_theta = 2; range = 3; level_range = 3")
YEARS = np.arange(2000.0, 2020)
DRIFTING = YEARS + np.linspace(0.33, 0.5, 20)


def without_trend(times, **options):
    noise = np.random.default_rng(0).normal(0, 0.3, (len(times), 12))
    values = 10 * np.cos(2 * np.pi * (times[:, None] - 0.55)) + noise
    return ear.trend_areas(
        values, times, SMALL_GRAPH, time_unit="year", structure="separable", settings=SHAPES, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "season"),
    [
        (DRIFTING, "yearly"),
        (np.sort(np.append(YEARS + 0.5, YEARS[-6:])), "auto"),
        (np.sort(np.append(YEARS[:7] + 0.3, YEARS[:7] + 0.55))[1:], "auto"),
    ],
)
def test_a_change_in_the_time_of_visits_is_no_trend(times, season):
    found = without_trend(times, season=season)
    assert found.cycle.name == "yearly" and abs(found.trend.mean[0]) < 2.5 * found.trend.sd[0]


@pytest.mark.parametrize(
    ("times", "is_doubtful"),
    [
        (DRIFTING, True),
        (np.arange(12) / 52, True),
        (np.arange(20) / 365, False),
        (np.arange(12) / 12, False),
        (YEARS, False),
        (YEARS + np.random.default_rng(0).uniform(0.4, 0.6, 20), False),
    ],
)
def test_a_trend_that_a_year_could_fake_gets_a_warning(times, is_doubtful):
    assert len(cycle_warnings((), times, "auto", "year")) == is_doubtful


@pytest.mark.slow
def test_summer_visits_do_not_show_the_size_of_the_cycle():
    found = without_trend((YEARS[:8, None] + np.array([5, 6, 7]) / 12).ravel())
    assert found.cycle.harmonics == 1 and np.isnan(found.amplitude).all() and np.isnan(found.peak).all()
    assert "83% of the cycle" in "".join(found.fit.warnings)


@pytest.mark.slow
def test_a_period_given_in_steps_is_questioned():
    assert "in years, not in steps" in "".join(without_trend(np.arange(24) / 12, period=12).fit.warnings)


def visits(places, each):
    starts = np.arange(places) % 20
    return (np.arange(30)[:, None] >= starts) & (np.arange(30)[:, None] < starts + each)


def test_a_network_with_staggered_starts_is_no_survey():
    sizes = (600, 10), (600, 2), (2000, 10), (100, 1), (600, 1), (2000, 2)
    assert [needs_pooling(visits(*size)) for size in sizes] == [False] * 4 + [True] * 2


def test_a_boom_year_in_a_survey_is_not_wild():
    rng = np.random.default_rng(1)
    points = rng.random((2000, 2))
    survey = Survey.of(points, visits(2000, 1))
    values = rng.standard_normal(2000) + 50 * (survey.time == 7)
    values[5] = 900
    assert [one.index for one in survey.outliers(points, values)] == [5]


@pytest.mark.slow
def test_a_forecast_keeps_the_last_known_covariate():
    rng = np.random.default_rng(2)
    rain = rng.standard_normal((6, 4, 4))
    values, rain[-1, 0, 0] = 5 * rain + rng.normal(0, 0.1, rain.shape), np.nan
    found = ear.trend_raster(
        values, range(6), covariates={"rain": rain}, forecast=1, structure="separable", settings=SHAPES
    )
    assert found.series.mean[-1, 0, 0] == pytest.approx(5 * rain[-2, 0, 0], abs=0.3)
