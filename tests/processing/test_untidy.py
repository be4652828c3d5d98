"""Every kind of untidy input, through every algorithm that it can apply to.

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
from subjects import YEARS, Table, changed, degrees, refused, same, source_of
from toolbox import (
    CORNERS,
    PLACES,
    SQUARES,
    VALUES,
    Log,
    csv_layer,
    make_layer,
    make_raster,
    point_texts,
    square,
)

TABLE, NEW = Table(), "TEMPORARY_OUTPUT"
row = TABLE.row


# Values


@row("field")
def missing_values(s, folder):
    texts = s.layer(changed(map_text(VALUES), _3="NA", _8=" ", _20=None))
    run = same(s, texts, s.layer(changed(VALUES, _3=None, _8=float("nan"), _20=None)))
    assert (
        f"{3 * (len(YEARS) if s.has('time') else 1)} feature(s) of layer have a missing value" in run.log.text
    )
    assert not s.has("predicts") or np.all(s.answer(run) > 12)


def map_text(values, form="{:.2f}"):
    return [form.format(value) for value in values]


@row("field")
def numbers_as_text(s, folder):
    values = 100 * VALUES + 0.5
    grouped = map_text(values, "{:,.1f}")
    for texts in (
        [t.translate(str.maketrans(",.", ".,")) for t in grouped],
        [f" {t.replace(',', ' ')} " for t in grouped],
    ):
        same(s, s.layer(texts), s.layer(values))
    limit = "<0.5.1" if s.name in ("smoothareas", "krigepoints") or "spacetime" in s.name else "<0.5"
    refused(s, [repr(limit), "feature 5"], s.layer(changed(map_text(VALUES), _4=limit)))
    refused(s, ["'1,234' is ambiguous", "feature 1"], s.layer(["1,234", *map(str, range(35))]))


@row("field")
@row("grid")
def sentinel(s, folder):
    assert "-9999" in "".join(
        s.run(source_of(s, folder, changed(VALUES, _1=-9999.0, _30=-9999.0))).log.warnings
    )


@row("field")
@row("grid")
def constant_or_too_few(s, folder):
    refused(s, ["constant"], source_of(s, folder, [7.0] * 36))
    refused(s, ["Too few"], source_of(s, folder, [1.0, *[np.nan] * 35]))


@row("vector")
def empty_layer(s, folder):
    layer = s.layer()
    layer.dataProvider().truncate()
    refused(s, ["layer is empty"], layer)


@row("field")
@row("grid")
def wild_scales(s, folder):
    plain = s.answer(s.run(source_of(s, folder, VALUES)))
    for scale in (1e-9, 1e12):
        found = s.answer(s.run(source_of(s, folder, scale * VALUES), scale=scale))
        np.testing.assert_allclose(found / (1 if s.name == "autocorrelation" else scale), plain, rtol=1e-4)


@row("covariates")
def untidy_covariates(s, folder):
    x = np.random.default_rng(0).standard_normal(36)
    columns = {
        "x": x,
        "twice": 2 * x,
        "wild": 1e9 * x + 1e11,
        "soil": ["clay", "sand", "löss"] * 12,
        "holed": changed(x, _2=None),
    }
    columns.update({kind: [float(name == kind) for name in columns["soil"]] for kind in ("sand", "löss")})
    layer = s.layer(columns=columns)
    np.testing.assert_allclose(
        *(s.answer(s.run(layer, COVARIATES=names)) for names in (["soil", "wild"], ["sand", "löss", "x"])),
        rtol=1e-4,
    )
    refused(s, ["x and twice", "collinear"], layer, COVARIATES=["x", "soil", "twice"])
    run = s.run(layer, COVARIATES=["holed"])
    assert "no value for the covariate holed" in run.log.text
    assert not s.has("keeps") or np.isnan(s.answer(run)).tolist() == [index == 2 for index in range(36)]


@row("transform")
def log_of_zero(s, folder):
    count = 2 * (len(YEARS) if s.has("time") else 1)
    refused(
        s,
        [f"found {count}", "square root"],
        source_of(s, folder, changed(VALUES, _1=0.0, _2=-1.0)),
        TRANSFORM=1,
    )


@row("bayes")
def negative_predictions(s, folder):
    values = np.where(np.arange(36) % 6 < 3, 0.01, 50.0)
    if s.name == "fillgaps":
        values[[1, 7, 13]] = np.nan
    priors = s.priors.replace("theta = 1.5", "theta = 4").replace("_theta = 1", "_theta = 4").format(300, 5)
    assert "Log or Square root" in "".join(s.run(source_of(s, folder, values), PRIORS=priors).log.warnings)


@row("bayes", only=("smoothareas", "krigepoints", "spacetimeareas"))
def untidy_counts(s, folder):
    cases, people = VALUES.round(), [100.0] * 36
    options = {"FAMILY": 1, "EXPOSURE": "n", "RATE_PER": 100}
    run = s.run(
        s.layer(changed(cases, _1=0.0, _5=2.5), columns={"n": changed(people, _1=0.0, _2=0.0)}),
        scale=0.05,
        **options,
    )
    assert "fractional" in run.log.text and "cases but zero exposure" in run.log.text
    assert np.all(np.abs(s.answer(run) - 20) < 9)
    assert s.name != "smoothareas" or run.cells("ear_raw")[:2] == [cases[0], None]
    for family, bad, words in (
        (1, -1.0, "negative"),
        (2, 2.5, "whole numbers"),
        (2, 101.0, "above the number of trials"),
    ):
        refused(
            s,
            [words, "feature 4"],
            s.layer(changed(cases, _3=bad), columns={"n": people}),
            **{**options, "FAMILY": family},
        )
    assert "look like counts" in s.run(s.layer(cases % 5)).log.text


@row("keeps")
def output_names_taken(s, folder):
    taken = {name: [1.0] * 36 for name in ("ear_mean", "ear_level", "ear_sim")}
    run = s.run(s.layer(columns=taken), OUTPUT=str(folder / "out.shp"))
    names = run.layer().fields().names()
    assert (
        all(set(run.cells(name)) == {1} for name in taken)
        and sum(name.endswith("_2") for name in names) == len(names) - 6
    )


# Geometry


@row("points")
def repeated_and_collinear(s, folder):
    line = point_texts([(30 * (n // 2), 30 * (n // 2)) for n in range(36)])
    assert np.isfinite(
        s.answer(s.run(s.layer(shapes=line), **({"PRIORS": ""} if s.name == "krigepoints" else {})))
    ).all()


@row("points")
def other_point_types(s, folder):
    shapes = [f"MultiPointZM(({x!r} {y!r} 5 6))" for x, y in PLACES.tolist()]
    run = same(s, s.layer([*VALUES.tolist(), 99.0], [*shapes, None]))
    assert "have an empty geometry" in run.log.text


@row("points")
def longitude_and_latitude(s, folder):
    def answer(points, crs, targets):
        if s.name == "variogram":
            return s.answer(s.run(s.layer(shapes=point_texts(points), crs=crs)))
        run = s.run(
            s.layer(shapes=point_texts(points), crs=crs),
            TARGETS=make_layer(point_texts(targets), crs),
            EXTENT=None,
            PIXEL_SIZE=np.ptp(points[:, 1]) / 5,
        )
        assert run.layer().crs().authid() == crs and run.raster().shape[-1] < 12
        return run.column(key="OUTPUT_TARGETS")

    planar = answer(PLACES, "EPSG:3857", PLACES[:3] + 20)
    for longitude, wraps in ((180, True), (250, False)):
        points = degrees(longitude)
        targets = points[:3] + np.array([20 / 111319.49, 20 / 110574.27])
        points[:, 0] -= 360 * (wraps & (points[:, 0] > 180))
        np.testing.assert_allclose(answer(points, "EPSG:4326", targets), planar, rtol=1e-3)


@row("vector")
def absent_or_impossible_crs(s, folder):
    for crs, words in (("", "has no CRS"), ("EPSG:4326", "cannot be longitude and latitude")):
        assert words in "".join(same(s, s.layer(crs=crs)).log.warnings)


def in_degrees(text):
    shape = core.QgsGeometry.fromWkt(text)
    shape.transform(
        core.QgsCoordinateTransform(
            *map(core.QgsCoordinateReferenceSystem, ("EPSG:3857", "EPSG:4326")), core.QgsProject.instance()
        )
    )
    return shape.asWkt()


@row("mask")
def mask_in_another_crs(s, folder):
    mask = in_degrees(
        "MultiPolygon(((0 0, 400 0, 400 600, 0 600, 0 0), (100 100, 200 100, 200 200, 100 200, 100 100)), "
        "((500 0, 600 0, 600 100, 500 100, 500 0)))"
    )
    run = s.run(source_of(s, folder, VALUES), MASK=make_layer([mask], "EPSG:4326"))
    expected = np.tile(np.arange(6) < 4, (6, 1))
    expected[4, 1], expected[5, 5] = False, True
    assert (
        np.all(np.isfinite(run.raster()) == expected)
        and "12 cells are NoData because they lie outside" in run.log.text
    )


@row("canvas")
def targets_and_extent_in_another_crs(s, folder):
    box = core.QgsGeometry.fromWkt(in_degrees(square(0, 0, 600))).boundingBox()
    run = same(
        s,
        s.layer(),
        TARGETS=make_layer([in_degrees("Point(150 550)")], "EPSG:4326"),
        EXTENT=core.QgsReferencedRectangle(box, core.QgsCoordinateReferenceSystem("EPSG:4326")),
    )
    np.testing.assert_allclose(run.column(key="OUTPUT_TARGETS"), run.raster()[..., 0, 1], rtol=1e-5)


@row("mask", only=("krigepoints", "smoothraster", "fillgaps"))
def covariates_on_another_grid(s, folder):
    x, size = np.random.default_rng(0).standard_normal((6, 6)), 50 / 111319.49
    source = source_of(s, folder, changed(VALUES, _7=np.nan))
    others = (
        make_raster(folder / "a.tif", x),
        make_raster(folder / "b.tif", np.kron(x, np.ones((2, 2))), (0, size, 0, 12 * size, 0, -size), 4326),
    )
    np.testing.assert_allclose(
        *(s.run(source, COVARIATE_RASTERS=[path]).raster() for path in others), rtol=1e-5
    )


@row("canvas")
def billions_of_cells(s, folder):
    refused(s, ["cells; the limit is", "Use a pixel size of 0."], PIXEL_SIZE=0.001)


@row("vector")
def selection_filter_and_edits(s, folder):
    def with_extra():
        return s.layer([*VALUES.tolist(), 500.0], [*s.shapes, s.shapes[0]])

    selected, filtered, edited = with_extra(), with_extra(), with_extra()
    core.QgsProject.instance().addMapLayer(selected)
    selected.selectByExpression("id < 36")
    filtered.setSubsetString("id < 36")
    edited.startEditing()
    edited.deleteFeatures([feature.id() for feature in edited.getFeatures("id = 36")])
    for source in (core.QgsProcessingFeatureSourceDefinition(selected.id(), True), filtered, edited):
        same(s, source)
    edited.rollBack()
    core.QgsProject.instance().removeMapLayer(selected)


@row("graph")
def islands(s, folder):
    run = s.run(s.layer(shapes=[*SQUARES[:33], square(900, 0), square(1000, 0), square(2000, 0)]))
    assert "3 separate components" in run.log.text and "features 36" in run.log.text
    assert np.isfinite(s.answer(run)).all()


@row("graph")
def slivers_and_overlaps(s, folder):
    same(
        s,
        s.layer(
            shapes=[
                square(x + 0.01, y + 0.01, 99.98 if n % 2 else 100.5)
                for n, (x, y) in enumerate(CORNERS.tolist())
            ]
        ),
        tolerance=1e-3,
    )


@row("graph")
def invalid_curved_and_multipart(s, folder):
    shapes = [f"MultiSurface({text})" for text in SQUARES]
    shapes[0] = "MultiSurface(Polygon((0 0, 100 100, 100 0, 0 100, 0 0)))"
    shapes[5] = (
        "MultiSurface(CurvePolygon(CompoundCurve((600 100, 500 100, 500 0, 600 0), CircularString(600 0, "
        "620 50, 600 100))))"
    )
    shapes[35] = f"MultiSurface({SQUARES[35]}, {square(700, 700, 10)})"
    run = same(s, s.layer(shapes=shapes), tolerance=1e-3)
    if s.has("keeps"):
        assert [feature.geometry().asWkt() for feature in run.layer().getFeatures()] == [
            core.QgsGeometry.fromWkt(text).asWkt() for text in shapes
        ]


# Rasters


@row("grid")
def kinds_of_nodata(s, folder):
    def holed(name, mark, **options):
        return s.raster(folder / name, np.reshape(changed(VALUES, _7=mark), (6, 6)), **options)

    reference = holed("nan.tif", np.nan)
    masked = holed("mask.tif", 0)
    with_alpha = str(folder / "alpha.tif")
    declared = core.QgsRasterLayer(holed("user.tif", -1.1))
    valid = np.reshape(changed([255] * 36, _7=0), (6, 6))
    file = gdal.Open(masked, gdal.GA_Update)
    file.CreateMaskBand(gdal.GMF_PER_DATASET)
    file.GetRasterBand(1).GetMaskBand().WriteArray(valid)
    file = gdal.Open(make_raster(with_alpha, [*file.ReadAsArray().reshape(-1, 6, 6), valid]), gdal.GA_Update)
    file.GetRasterBand(file.RasterCount).SetColorInterpretation(gdal.GCI_AlphaBand)
    file = None
    for band in range(1, declared.bandCount() + 1):
        declared.dataProvider().setUserNoDataValue(band, [core.QgsRasterRange(-1.1, -1.1)])
    for source in (
        holed("value.tif", -9999, nodata=-9999),
        holed("inf.tif", np.inf),
        masked,
        with_alpha,
        declared,
    ):
        run = same(s, source, reference)
    assert np.isnan(run.layer().dataProvider().sourceNoDataValue(1))
    assert s.name == "fillgaps" or "1 cells are NoData because" in run.log.text


@row("grid")
def scaled_integers(s, folder):
    path = s.raster(folder / "int.tif", (100 * VALUES - 1000).round().reshape(6, 6), kind=gdal.GDT_Int16)
    file = gdal.Open(path, gdal.GA_Update)
    for band in range(1, file.RasterCount + 1):
        file.GetRasterBand(band).SetScale(0.01)
        file.GetRasterBand(band).SetOffset(10)
    file = None
    same(s, path, s.raster(folder / "float.tif"))


@row("grid")
def odd_grids(s, folder):
    values = np.reshape(changed(VALUES, _7=np.nan), (6, 6))
    cases = [
        (values, (0, 100, 0, 0, 0, 100)),
        (values, (0, 80, 60, 600, 60, -80)),
        (values, (0, 100, 0, 600, 0, -30)),
        (values.reshape(1, 36), (0, 100, 0, 600, 0, -100)),
    ]
    for index, (cells, transform) in enumerate(cases):
        run = s.run(
            s.raster(folder / f"{index}.tif", cells, transform=transform),
            **({"PRIORS": s.priors.format(3, 1).split("; aniso")[0]} if index == 3 else {}),
        )
        assert (
            gdal.Open(run["OUTPUT"]).GetGeoTransform() == transform and run.raster().shape[-2:] == cells.shape
        )
        assert np.nanmax(np.abs(run.raster() - cells)) < 3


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
    assert "<table>" in run.report and "<img" not in run.report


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
