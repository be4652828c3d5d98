"""Weeks, months, quarters and NetCDF time coordinates."""

from datetime import date

import numpy as np
import pytest
from ear_spatial.ear_plugin import InputError
from ear_spatial.ear_plugin.text.times import TimeAxis
from hypothesis import given
from hypothesis import strategies as st
from osgeo import gdal
from qgis import core
from scipy.io import netcdf_file
from subjects import SUBJECTS, refused
from toolbox import VALUES, make_layer, make_raster

pytestmark = pytest.mark.usefixtures("plugin")
STACK = next(subject for subject in SUBJECTS if subject.name == "spacetimeraster")
AUTUMN = "2020-10-01 2020-11-01 2020-12-01 2021-01-01"
WEEKS = "2022-12-19 2022-12-26 2023-01-02"
QUARTERS = "2020-04-01 2020-07-01 2020-10-01 2021-01-01"


@pytest.mark.parametrize(
    "values, labels, is_doubtful",
    [
        ([202251, 202252, 202301], WEEKS, False),
        (["2022-W51", "2022-W52", "2023-W01"], WEEKS, False),
        (["2022w51", "2022w52", "2023w1"], WEEKS, False),
        (["2022-51", "2022-52", "2023-01"], WEEKS, False),
        ([2022.5, 2022.51, 2022.52, 2023.01], "2022-12-12 " + WEEKS, False),
        ([201452, 201453, 201501], "2014-12-21 2014-12-28 2015-01-04", False),
        ([202301, 202302, 202310], "2023-01-01 2023-02-01 2023-10-01", True),
        ([202010, 202011, 202012, 202101], AUTUMN, False),
        (["2020.10", "2020.11", "2020.12", "2021.01"], AUTUMN, False),
        ([2020.1, 2020.11, 2020.12, 2021.01], AUTUMN, False),
        (["2020.10", "2020.11", "2020.12", "2021.1"], AUTUMN, False),
        (["Oct-20", "Nov-20", "Dec-20", "Jan-21"], AUTUMN, False),
        (["Nov-99", "Dec-99", "Jan-00"], "1999-11-01 1999-12-01 2000-01-01", False),
        (["Oct-20", "Oct-21", "Oct-22"], "2020-10-01 2021-10-01 2022-10-01", True),
        (["05-Jan-21", "7-Feb-21"], "2021-01-05 2021-02-07", False),
        (["2020Q2", "2020Q3", "2020-q4", "2021 Q1"], QUARTERS, False),
        (["Q2 2020", "Q3 2020", "Q4 2020", "Q1 2021"], QUARTERS, False),
        ([20202, 20203, 20204, 20211], QUARTERS, True),
        ([2020.2, 2020.3, 2020.4, 2021.1], QUARTERS, True),
        (["2020-01", "2020-04", "2021-01"], "2020-01-01 2020-04-01 2021-01-01", False),
        (["2020M10", "2020M11", "2020M12", "2021M01"], AUTUMN, False),
        (["2Q2020", "3Q2020", "4Q2020", "1Q2021"], QUARTERS, False),
        (["2000-04", "2005-09", "2010-14"], "2000 2005 2010", False),
        (["Jun 15", "Aug 14", "Sep 16"], "2015-06-01 2014-08-01 2016-09-01", True),
        ([202035, 202036, 202101], "2020-08-24 2020-08-31 2021-01-04", True),
        ([2020.25, 2020.5, 2020.75, 2021.0], "2020.25 2020.5 2020.75 2021", False),
        ([2020.5, 2021.5, 2022.5], "2020.5 2021.5 2022.5", False),
    ],
)
def test_periods(values, labels, is_doubtful):
    axis, times = TimeAxis.read(values)
    assert ([axis.label(time) for time in times], bool(axis.doubt)) == (labels.split(), is_doubtful)


@pytest.mark.parametrize(
    "values, words",
    [
        ([2020.1, 2020.2, 2020.9, 2020.11], "January and October"),
        ([202252, 202253], "2022 has no week 53"),
        ([202252, 202300, 202301], "week 0"),
    ],
)
def test_periods_that_cannot_be_read(values, words):
    with pytest.raises(InputError, match=words):
        TimeAxis.read(values)


@pytest.mark.parametrize(
    "names, labels",
    [
        ("n_2022W51 n_2022W52 n_2023W01", WEEKS),
        ("gdp2020Q2 gdp2020Q3 gdp2020Q4 gdp2021Q1", QUARTERS),
        ("flow10_2001 flow10_2002 flow10_2003", "2001 2002 2003"),
        ("q1_2001 q1_2002 q1_2003", "2001 2002 2003"),
        ("married90 married00 married10", "1990 2000 2010"),
        ("Oct-20 Nov-20 Dec-20 Jan-21", AUTUMN),
        ("t2020.10 t2020.11 t2020.12 t2021.01", AUTUMN),
    ],
)
def test_periods_in_names(names, labels):
    axis, times = TimeAxis.from_names(names.split())
    assert [axis.label(time) for time in times] == labels.split()


@given(st.dates(date(1950, 1, 1), date(2100, 1, 1)))
def test_a_year_of_week_codes_is_evenly_spaced(first):
    weeks = [date.fromordinal(first.toordinal() + 7 * step).isocalendar() for step in range(60)]
    assert set(np.diff(TimeAxis.read([100 * year + week for year, week, _ in weeks])[1]).round(9)) == {1}


@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.has("time")], ids=lambda s: s.name)
def test_a_trend_per_week_across_the_new_year(subject, tmp_path):
    def run(codes):
        stack = VALUES + 3 * np.arange(3)[:, None]
        priors = subject.priors.format(3, 0.01)
        if subject.has("grid"):
            source = make_raster(tmp_path / "in.tif", stack.reshape(3, 6, 6))
            return subject.run(source, TIMES=", ".join(map(str, codes)), PRIORS=priors)
        columns = {"v": stack.ravel(), "id": [*range(36)] * 3, "year": np.repeat(codes, 36)}
        return subject.run(make_layer(subject.shapes * 3, **columns), PRIORS=priors)

    weekly = run([202251, 202252, 202301])
    trend = weekly.raster("OUTPUT_TREND") if subject.has("rasters") else weekly.column("ear_trend")
    assert trend.mean() == pytest.approx(3, abs=0.01) and "per week" in weekly.log.text
    assert "could be weeks or months" in "".join(run([202301, 202302, 202303]).log.warnings)


def netcdf(path, times, units, calendar="standard", variables=("v",), dimension="time", levels=0):
    """Values that rise by 0.05 a year, if the times are in days."""
    with netcdf_file(path, "w") as file:
        axes = {
            dimension: times,
            **({"level": range(levels)} if levels else {}),
            "y": range(6),
            "x": range(6),
        }
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "d", [name])[:] = list(values)
        for name in "xy":
            file.variables[name].standard_name = f"projection_{name}_coordinate"
        file.variables[dimension].units, file.variables[dimension].calendar = units, calendar
        rise = np.reshape(times, (-1, *[1] * (len(axes) - 1))) * 0.05 / 365.25
        for name in variables:
            file.createVariable(name, "d", list(axes))[:] = VALUES.reshape(6, 6) + rise
    return str(path)


def band_names(run):
    return [band["description"] for band in gdal.Info(run["OUTPUT"], format="json")["bands"]]


def test_a_netcdf_file_with_uneven_years(tmp_path):
    days = [(date(year, 7, 1) - date(1970, 1, 1)).days for year in (1985, 1990, 2005, 2006)]
    run = STACK.run(netcdf(tmp_path / "a.nc", days, "days since 1970-01-01"))
    assert run.raster("OUTPUT_TREND").mean() == pytest.approx(0.05, abs=1e-5)
    assert band_names(run) == ["1985-07-01", "1990-07-01", "2005-07-01", "2006-07-01"]


@pytest.mark.parametrize(
    "times, units, calendar, labels",
    [
        ([0, 59, 365], "days since 2000-1-1 0:0:0", "noleap", "2000-01-01 2000-03-01 2001-01-01"),
        ([15, 45, 375], "days since 2000-01-01", "360_day", "2000-01-16 2000-02-16 2001-01-16"),
        ([0.5, 1.5, 13.5], "months since 1960-01-01", "360_day", "1960-01-01 1960-02-01 1961-02-01"),
        (
            [17067072, 17067096, 17067144],
            "hours since 1-1-1 00:00:0.0",
            "gregorian",
            "1948-01-01 1948-01-02 1948-01-04",
        ),
        ([0, 1, 3], "weeks since 2000-01-03", "standard", "2000-01-03 2000-01-10 2000-01-24"),
        ([20201231, 20210101, 20210103], "day as %Y%m%d.%f", "", "2020-12-31 2021-01-01 2021-01-03"),
        ([1990, 1995, 2005], "year", "", "1990 1995 2005"),
    ],
)
def test_calendars_and_units(tmp_path, times, units, calendar, labels):
    assert band_names(STACK.run(netcdf(tmp_path / "a.nc", times, units, calendar))) == labels.split()


def test_bands_that_are_not_times(tmp_path):
    assert (
        "run over depth" in STACK.run(netcdf(tmp_path / "a.nc", [0, 5, 20], "m", dimension="depth")).log.text
    )
    assert "cannot be read" in STACK.run(netcdf(tmp_path / "c.nc", [0, 5, 20], "eons since 1970")).log.text
    refused(
        STACK,
        ["level", "not over time alone"],
        netcdf(tmp_path / "b.nc", [0, 1, 2], "days since 2000-01-01", levels=2),
    )


@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.has("grid")], ids=lambda s: s.name)
def test_a_netcdf_file_of_several_variables(subject, tmp_path):
    path = netcdf(tmp_path / "a.nc", [0, 1, 3], "days since 2000-01-01", variables=("rain", "heat"))
    for source in (path, core.QgsRasterLayer(path)):
        refused(subject, ["several variables", "heat", "rain", f'NETCDF:"{path}":'], source)
    assert np.nanmean(subject.run(core.QgsRasterLayer(f'NETCDF:"{path}":heat')).raster()) == pytest.approx(
        VALUES.mean(), abs=0.1
    )


@pytest.mark.parametrize(
    "names, labels",
    [
        ("c_NDVI_201912210000_V2 c_NDVI_202001010000_V2", "2019-12-21 2020-01-01"),
        ("t_20200101T0600 t_20200101T1200", "2020-01-01T06:00:00 2020-01-01T12:00:00"),
        ("ndvi_25012020 ndvi_11022020 ndvi_20122020", "2020-01-25 2020-02-11 2020-12-20"),
        ("ndvi_17-01-2020 ndvi_17-02-2020", "2020-01-17 2020-02-17"),
        ("ndvi_2020_001 ndvi_2020_033", "2020-01-01 2020-02-02"),
        ("ndvi_20110105 ndvi_20121201 ndvi_20110106", "2011-01-05 2012-12-01 2011-01-06"),
    ],
)
def test_dates_in_the_names_of_rasters(names, labels):
    axis, times = TimeAxis.from_names(names.split())
    assert [axis.label(time) for time in times] == labels.split()


def test_weeks_as_decimal_years_have_frames_of_their_own():
    axis, times = TimeAxis.read((2020 + np.arange(104) / 52).tolist())
    assert np.all(np.diff([axis.moment(time).toordinal() for time in times]) > 3)
