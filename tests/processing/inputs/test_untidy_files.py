"""Untidy times, files and environments, through every algorithm that they can apply to.

A row of the table is a function, with the tags that an algorithm needs for the row to apply.
"""

import csv
import sys
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from ear_spatial.processing_algorithms import compat
from osgeo import gdal
from qgis import core
from qgis.PyQt.QtCore import QDate, QDateTime, QTime
from subjects import YEARS, Table, refused, same, source_of
from toolbox import (
    CORNERS,
    PLACES,
    SQUARES,
    VALUES,
    Log,
    csv_layer,
    make_layer,
    make_raster,
    square,
)

TABLE, NEW = Table(), "TEMPORARY_OUTPUT"
row = TABLE.row


# Time


@row("time vector")
def forms_of_time(s, folder):
    days = [date(2001, 2, 13), date(2001, 2, 14), date(2001, 2, 16)]

    def stamped(stamps, kind, order=slice(None)):
        rows = [
            (shape, value + step, number, stamps[step])
            for step in range(3)
            for number, (shape, value) in enumerate(zip(s.shapes, VALUES.tolist()))
            if (step, number) != (1, 4)
        ]
        shapes, values, ids, times = zip(*rows[order])
        layer = make_layer(shapes, v=values, id=ids)
        layer.dataProvider().addAttributes([compat.make_field("year", kind)])
        layer.updateFields()
        layer.dataProvider().changeAttributeValues(
            {number: {2: time} for number, time in enumerate(times, 1)}
        )
        return layer

    forms = [
        (map(QDate, days), "date"),
        ([QDateTime(QDate(day), QTime(9, 30)) for day in days], "datetime"),
        (map(str, YEARS), "text"),
    ]
    forms += [
        ([day.strftime(form) for day in days], "text")
        for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d")
    ]
    expected = s.answer(s.run(stamped(YEARS, "int")))
    for stamps, kind in forms:
        np.testing.assert_allclose(s.answer(s.run(stamped(list(stamps), kind))), expected, rtol=1e-5)
    backwards = s.answer(s.run(stamped(YEARS, "int", slice(None, None, -1))))
    np.testing.assert_allclose(backwards[::-1] if s.has("keeps") else backwards, expected, rtol=1e-5)
    refused(s, ["ambiguous", "01/02/2001"], stamped(["01/02/2001", "02/02/2001", "04/02/2001"], "text"))


@row("time grid")
def times_of_bands(s, folder):
    stack = np.array([VALUES.reshape(6, 6) + step for step in (0, 1, 3)])
    expected = s.run(make_raster(folder / "a.tif", stack), TIMES="2001, 2002, 2004")
    file = gdal.Open(make_raster(folder / "b.tif", stack[::-1]), gdal.GA_Update)
    for band, day in enumerate((16, 14, 13), 1):
        file.GetRasterBand(band).SetDescription(f"ndvi_2001_02_{day}")
    file = None
    run = s.run(str(folder / "b.tif"), FORECAST=1)
    np.testing.assert_allclose(run.raster("OUTPUT_TREND"), expected.raster("OUTPUT_TREND"), rtol=1e-5)
    file = gdal.Open(run["OUTPUT"])
    assert file.GetRasterBand(1).GetDescription() == "2001-02-13" and file.RasterCount == 4
    refused(s, ["3 bands", "name 2"], str(folder / "a.tif"), TIMES="2001, 2002")


@row("time keeps")
def join_keys_and_wide_fields(s, folder):
    def table(keys):
        return make_layer(
            [None] * 3 * len(keys),
            kind="None",
            key=keys * 3,
            v=np.tile(np.resize(VALUES, len(keys)), 3),
            year=np.repeat(YEARS, len(keys)),
        )

    areas = make_layer(
        SQUARES,
        id=range(36),
        name_=[f"Área {n}" for n in range(36)],
        **{f"pm25_{year}": VALUES for year in YEARS},
    )
    padded = [f"{n:04}" for n in range(36)]
    assert (
        "match no area, or more than one, and were left out: 0099"
        in same(s, areas, TABLE=table([*padded, "0099"]), TABLE_ID_FIELD="key").log.text
    )
    same(s, areas, TABLE=table([f" ÁREA {n}" for n in range(36)]), TABLE_ID_FIELD="key", ID_FIELD="name_")
    same(s, areas, FIELD=None, TIME_FIELD=None, WIDE_FIELDS=[f"pm25_{year}" for year in YEARS[::-1]])
    refused(
        s, ["repeat a place and a time", "0007"], areas, TABLE=table([*padded, "0007"]), TABLE_ID_FIELD="key"
    )
    refused(
        s,
        ["ids are repeated", "1"],
        make_layer(SQUARES, id=[1] * 36),
        TABLE=table(padded),
        TABLE_ID_FIELD="key",
    )


# Files and the environment


@row("vector")
def file_formats(s, folder):
    original = s.layer()
    for name, driver in (("данные 1.shp", "ESRI Shapefile"), ("数据.geojson", "GeoJSON")):
        options = core.QgsVectorFileWriter.SaveVectorOptions()
        options.driverName = driver
        core.QgsVectorFileWriter.writeAsVectorFormatV3(
            original, str(folder / name), core.QgsCoordinateTransformContext(), options
        )
        before = (folder / name).read_bytes()
        same(s, str(folder / name))
        assert (folder / name).read_bytes() == before


@row("field")
def csv_dialects(s, folder):
    for encoding, declared, delimiter, mark in (
        ("utf-8-sig", "UTF-8", ",", "."),
        ("cp1252", "windows-1252", ";", ","),
        ("utf-16", "UTF-16", "\t", ","),
    ):
        with open(folder / f"{encoding}.csv", "w", encoding=encoding, newline="") as file:
            rows = [
                (str(f["v"]).replace(".", mark), f["id"], f["year"], f.geometry().asWkt())
                for f in s.layer().getFeatures()
            ]
            csv.writer(file, delimiter=delimiter).writerows([("Höhe ü. M.", "id", "year", "wkt"), *rows])
        separator = "%5Ct" if delimiter == "\t" else delimiter
        same(
            s,
            csv_layer(
                folder / f"{encoding}.csv",
                f"delimiter={separator}&encoding={declared}&wktField=wkt&crs=EPSG:3857",
            ),
            FIELD="Höhe ü. M.",
        )


@row("field")
def markup_in_names(s, folder):
    name, extras = "<b>$\\x{ é", {}
    if s.has("covariates bayes"):
        extras = {
            "COVARIATES": ["=1+1"],
            "OUTPUT_DRAWS": str(folder / "draws.csv"),
            "OUTPUT_PARAMETERS": str(folder / "table.csv"),
        }
    layer = s.layer(field=name, name="<script>", columns={"=1+1": PLACES[:, 0]})
    run = s.run(layer, FIELD=name, OUTPUT_REPORT=str(folder / "отчёт 1.html"), **extras)
    assert "&lt;script&gt;" in run.report and "<script>" not in run.report and "<b>" not in run.report
    assert all("'=1+1" in Path(run[key]).read_text() for key in extras if key != "COVARIATES")


def without(patch, package):
    for name in [name for name in sys.modules if name.split(".")[0] == package]:
        patch.setitem(sys.modules, name, None)
    patch.setitem(sys.modules, package, None)


@row("report")
@row("bayes")
def no_matplotlib_or_rasterio(s, folder):
    with pytest.MonkeyPatch.context() as patch:
        without(patch, "matplotlib")
        without(patch, "rasterio")
        run = s.run(source_of(s, folder, VALUES), OUTPUT_REPORT=NEW)
    assert "<table>" in run.report and "could not be" not in run.report


@row("graph")
def no_shapely(s, folder):
    with pytest.MonkeyPatch.context() as patch:
        without(patch, "shapely")
        refused(
            s,
            ["needs Shapely", "python3-shapely"],
            s.layer(shapes=[square(x, y, 99.99) for x, y in CORNERS.tolist()]),
        )


def output_of(s, folder):
    key = "OUTPUT_REPORT" if s.name == "autocorrelation" else "OUTPUT"
    return key, folder / (
        "out.html" if s.name == "autocorrelation" else "out.tif" if s.has("rasters") else "out.gpkg"
    )


@row("")
def unwritable_path(s, folder):
    key, path = output_of(s, folder / "absent")
    refused(s, ["Cannot write to", "absent"], source_of(s, folder, [7.0] * 36), **{key: str(path)})


@row("")
def cancelled_or_failed_runs_keep_the_old_file(s, folder):
    source, (key, path) = source_of(s, folder, VALUES), output_of(s, folder)
    path.write_text("old")
    before = sorted(folder.iterdir())
    for moment in (0, 99):
        log = Log()
        log.progressChanged.connect(
            lambda progress, log=log, moment=moment: log.cancel() if progress > moment else None
        )
        with pytest.raises(core.QgsProcessingException):
            s.run(source, log=log, **{key: str(path)})
        assert path.read_text() == "old" and sorted(folder.iterdir()) == before
    s.run(source, **{key: str(path)})
    assert path.read_bytes() != b"old"


@row("grid")
def output_over_the_input(s, folder):
    path = s.raster(folder / "in.tif")
    refused(s, ["also an input"], path, OUTPUT=path)


@pytest.mark.usefixtures("plugin")
@pytest.mark.parametrize("check, subject", TABLE)
def test_untidy_input(check, subject, tmp_path):
    check(subject, tmp_path)
