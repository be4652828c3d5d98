"""The order of day and month, a spreadsheet's dates, and the calendars of NetCDF."""

from datetime import datetime

import cftime
import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.text.calendars import read_coordinate
from ear_spatial.ear_plugin.text.dates import read_dates
from ear_spatial.ear_plugin.text.times import TimeAxis
from hypothesis import given
from hypothesis import strategies as st


def labels(values, order="auto"):
    axis, times = TimeAxis.read(values, order)
    return " ".join(axis.label(time) for time in times)


@pytest.mark.parametrize(
    "values, order, expected",
    [
        (["01/02/2020", "01/03/2020"], "day_first", "2020-02-01 2020-03-01"),
        (["01/02/2020", "01/03/2020"], "month_first", "2020-01-02 2020-01-03"),
        (["01.02.99", "01.03.00"], "day_first", "1999-02-01 2000-03-01"),
        (["2020-01-02", "2020-01-03"], "day_first", "2020-01-02 2020-01-03"),
        ([43862, "43863.5"], "serial", "2020-02-01T00:00:00 2020-02-02T12:00:00"),
        ([2019, 2020], "day_first", "2019 2020"),
    ],
)
def test_a_given_order(values, order, expected):
    assert labels(values, order) == expected


@pytest.mark.parametrize(
    "values, order, words",
    [
        ([f"01/{month:02}/2020" for month in range(1, 13)], "auto", "ambiguous.*DATE_ORDER"),
        (["01/02/20", "01/03/20"], "auto", "DATE_ORDER"),
        (["01/02/2020", "25/02/2020"], "month_first", "'25/02/2020' is not a date with the month first"),
        ([1, 2, 3], "serial", "1 is not a spreadsheet's date"),
    ],
)
def test_an_order_that_cannot_be_settled_or_is_wrong(values, order, words):
    with pytest.raises(ear.InputError, match=words):
        TimeAxis.read(values, order)


@pytest.mark.parametrize("form", ["01/{month:02}/{year}", "{month}/1/{year}"])
def test_months_are_told_from_days_by_their_even_steps_though_one_is_missing(form):
    months = [(year, month) for year in (2020, 2021) for month in range(1, 13) if month != 7]
    axis, times = TimeAxis.read([form.format(year=year, month=month) for year, month in months])
    np.testing.assert_allclose(times, [year + (month - 1) / 12 for year, month in months])
    assert "even steps" in axis.doubt


@pytest.mark.slow
@pytest.mark.parametrize(
    "times, order",
    [([f"01/02/{year}" for year in range(2001, 2006)], "day_first"), (36923 + 365 * np.arange(5), "serial")],
)
def test_the_array_api_reads_dates_too(times, order):
    values = np.arange(5)[:, None] + np.random.default_rng(0).normal(10, 0.01, (5, 9))
    graph = ear.Graph.from_grid((3, 3))
    trends = ear.trend_areas(values, times, graph, date_order=order, structure="separable", inference="ml")
    assert trends.trend.mean[0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "names, expected",
    [
        (
            "HLS.S30.T15TVL.2020117T170851.v2.0.B04 HLS.L30.T15TVL.2020122T165912.v2.0.B04",
            "2020-04-26 2020-05-01",
        ),
        ("chirps-v2.0.2020.01.05 chirps-v2.0.2020.02.15", "2020-01-05 2020-02-15"),
        ("chirps-v2.0.2019.12 chirps-v2.0.2020.01", "2019-12-01 2020-01-01"),
        ("M.A2019005.h09v05 M.A2019005.h10v05 M.A2019021.h09v05", "2019-01-05 2019-01-05 2019-01-21"),
    ],
)
def test_the_names_of_satellite_products(names, expected):
    axis, times = TimeAxis.from_names(names.split(), may_repeat=True)
    assert " ".join(axis.label(time) for time in times) == expected


@pytest.mark.filterwarnings("ignore:this date/calendar/year zero")
@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "julian", "noleap"])
@given(
    st.sampled_from(["days", "d", "hours", "hrs", "hr", "mins", "secs", "s", "milliseconds", "ms"]),
    st.sampled_from(
        ["0001-01-01", "100-02-28", "1500-02-15", "1500-03-01", "1582-10-04", "1582-10-15", "1970-1-1"]
    ),
    st.sampled_from(["", " 06:30", "T12:00:00Z", " 00:00:00.0 -06:00", "T23:00:00+05:30", " 0:0:0 UTC"]),
    st.datetimes(datetime(1600, 1, 1), datetime(2200, 1, 1)).filter(lambda one: one.day < 29),
)
def test_time_coordinates_are_read_as_cftime_reads_them(calendar, unit, day, clock, moment):
    units = f"{unit} since {day}{clock}"
    parts = moment.timetuple()[:5]
    number = cftime.date2num(cftime.datetime(*parts, calendar=calendar), units, calendar)
    assert read_coordinate([float(number)], units, calendar) == [datetime(*parts)]


def test_a_day_past_the_end_of_its_year_is_not_a_date():
    assert read_dates(["2020001", "2020366"]).moments[-1].isoformat()[:10] == "2020-12-31"
    with pytest.raises(ear.InputError, match="2021366"):
        read_dates(["2021001", "2021366"])
