"""Ordinary files that could be read wrongly without a word, through every algorithm that can meet them."""

import zipfile
from dataclasses import replace

import numpy as np
import pytest
from ear_spatial.ear_plugin import limits
from ear_spatial.ear_plugin.domains.rasters.screening import raster_warnings
from ear_spatial.ear_plugin.geometry.coordinates import strays
from ear_spatial.ear_plugin.text.numbers import thousands_suspects
from ear_spatial.processing_algorithms.layers.reading import vector
from hypothesis import given
from hypothesis import strategies as st
from osgeo import gdal, ogr, osr
from qgis import core
from simulation import ear_grid
from subjects import YEARS, Table, changed, degrees, refused, same, source_of
from toolbox import (
    PLACES,
    POINTS,
    SQUARES,
    VALUES,
    Run,
    csv_layer,
    make_layer,
    make_raster,
    point_texts,
    square,
)

pytestmark = pytest.mark.usefixtures("plugin")
TABLE = Table()
row = TABLE.row


def warned(run):
    return "\n".join(run.log.warnings)


# Tables


@row("field")
def a_point_that_marks_thousands(s, folder):
    whole = (53 * VALUES).round()
    texts = [f"{value:,.0f}".replace(",", ".") for value in whole]
    assert "read as marking thousands" in warned(same(s, s.layer(texts), s.layer(whole)))
    refused(s, ["mark thousands", "feature"], s.layer(list(map(float, texts))))
    decimals = changed((VALUES / 13).round(3), _1=600.0, _2=700.0, _3=800.0)
    assert "thousands" not in warned(s.run(s.layer([f"{value:.3f}" for value in decimals])))
    assert "read as a decimal" in warned(s.run(s.layer(changed((VALUES / 7).round(3), _3=999.0))))


@given(
    st.integers(0, 1000),
    st.sampled_from(["decimals", "figures", "four figures", "percentages", "eighths", "thirds"]),
)
def test_real_decimals_are_not_thousands(seed, kind):
    values = 1 + np.random.default_rng(seed).lognormal(3, 1.2, 200).clip(0, 990)
    forms = {
        "decimals": values.round(2),
        "figures": [float(f"{value:.3g}") for value in values],
        "four figures": [float(f"{value:.4g}") for value in values],
        "percentages": (100 * np.minimum(values.round() / np.arange(9, 209), 1)).round(3),
        "eighths": (8 * values).round() / 8,
        "thirds": ((3 * values).round() / 3).round(3),
    }
    assert not len(thousands_suspects(np.array(forms[kind])))


@row("covariates")
def categories_in_another_case(s, folder):
    soils = ["argile", "tourbe", "lœss fin"] * 12
    untidy = s.layer(columns={"soil": changed(soils, _0="Argile", _2="LŒSS  fin")})
    run, clean = (s.run(layer, COVARIATES=["soil"]) for layer in (untidy, s.layer(columns={"soil": soils})))
    np.testing.assert_allclose(s.answer(run), s.answer(clean))
    assert "'Argile' as 'argile'" in warned(run)
    garbled = s.layer(columns={"soil": [soil.replace("œ", "\ufffd") for soil in soils]})
    assert "wrong encoding" in warned(s.run(garbled, COVARIATES=["soil"]))


@row("field")
def a_row_number_as_the_value(s, folder):
    count = 36 * (len(YEARS) if s.has("time") else 1)
    for name, step in (("fid", 3), ("no", 1)):
        layer = s.layer(field=name)
        numbers = {feature.id(): {0: step * float(feature.id())} for feature in layer.getFeatures()}
        assert len(numbers) == count and layer.dataProvider().changeAttributeValues(numbers)
        assert f"{name} of layer looks like a row number" in warned(s.run(layer, FIELD=name))
    assert "row number" not in warned(s.run())


@row("bayes", only=("smoothareas", "krigepoints", "spacetimeareas"))
def counts_with_no_exposure(s, folder):
    layer = s.layer(VALUES.round(), columns={"n": [100.0] * 36})
    assert "No exposure was given" in warned(s.run(layer, FAMILY=1, scale=0.05))
    assert "exposure" not in warned(s.run(layer, FAMILY=1, EXPOSURE="n", scale=0.05))


def lines_of(s):
    return ["wkt;v;id;year"] + [
        f"{f.geometry().asWkt()};{f['v']};{f['id']};{f['year']}" for f in s.layer().getFeatures()
    ]


def text_layer(path, text, encoding="utf-8", options=""):
    path.write_bytes(text.encode(encoding))
    return csv_layer(path, "delimiter=;&wktField=wkt&crs=EPSG:3857" + options)


@row("vector")
def rows_that_qgis_drops(s, folder):
    lines = lines_of(s)
    total, clean = len(lines) - 1, "\n".join(lines)
    run = s.run(text_layer(folder / "a.csv", clean.replace(lines[5], "n/a;1;4;2001")))
    assert f"dropped 1 of the {total} rows" in warned(run) and f"{total - 1} feature(s) were" in run.log.text
    ended = [line + ";note" for line in lines]
    mixed = text_layer(folder / "b.csv", "\r\n".join(ended[:-3]) + "\r\n" + "\n".join(ended[-3:]))
    assert ("mixes kinds of line end" in warned(s.run(mixed))) == (mixed.featureCount() < total)
    noted = "title\n" + "\n".join(line + ';"two\nlines"' for line in lines) + "\n;;;;\n\n"
    filtered = text_layer(folder / "c.csv", noted, options="&skipLines=1")
    filtered.setSubsetString("id != 4")
    assert "dropped" not in warned(s.run(filtered))


@row("field")
def utf16_or_another_delimiter(s, folder):
    path = folder / "a.csv"
    path.write_bytes("\n".join(lines_of(s)).encode("utf-16"))
    for source in (str(path), csv_layer(path, "delimiter=;&wktField=wkt&crs=EPSG:3857")):
        refused(s, ["UTF-16"], source)


@row("time keeps")
def tables_in_the_wrong_encoding_or_under_a_title(s, folder):
    names = [f"Zürich {n}" if n % 4 else f"Bern {n}" for n in range(36)]
    rows = [
        ["id", "year", "v"],
        *([name, str(year), str(v)] for year in YEARS for name, v in zip(names, VALUES)),
    ]
    areas, text = make_layer(SQUARES, id=names), "\n".join(map(",".join, rows))
    for written, read, words in (("cp1252", "UTF-8", "windows-1252"), ("utf-8", "windows-1252", "UTF-8")):
        (folder / f"{written}.csv").write_bytes(text.encode(written))
        table = csv_layer(folder / f"{written}.csv", f"geomType=none&encoding={read}")
        refused(s, ["wrong encoding", words], areas, TABLE=table)
    (folder / "wide.csv").write_bytes(text.encode("utf-16"))
    for table in (str(folder / "wide.csv"), csv_layer(folder / "wide.csv", "geomType=none")):
        refused(s, ["UTF-16"], areas, TABLE=table)
    (folder / "semi.csv").write_text(text.replace(",", ";"), encoding="utf-8")
    refused(s, ["';' as the delimiter"], areas, TABLE=csv_layer(folder / "semi.csv", "geomType=none"))
    book = ogr.GetDriverByName("XLSX").CreateDataSource(str(folder / "title.xlsx"))
    sheet = book.CreateLayer("sheet", geom_type=ogr.wkbNone)
    for number in (1, 2, 3):
        sheet.CreateField(ogr.FieldDefn(f"Field{number}"))
    for cells in [["Monthly values"], *rows]:
        feature = ogr.Feature(sheet.GetLayerDefn())
        for index, cell in enumerate(cells):
            feature.SetField(index, cell)
        sheet.CreateFeature(feature)
    book = sheet = None
    assert zipfile.is_zipfile(folder / "title.xlsx")
    by_position = {"TABLE_ID_FIELD": "Field1", "TIME_FIELD": "Field2", "FIELD": "Field3"}
    for fields in ({}, by_position):
        refused(s, ["title row", "id, year, v"], areas, TABLE=str(folder / "title.xlsx"), **fields)


LIMITED = {
    "smoothareas": ("AREAS", {}),
    "krigepoints": ("POINTS", {}),
    "comparemodels": ("AREAS", {}),
    "regression": ("AREAS", {"MODEL": 2}),
    "simulateareas": ("SIMULATED_AREAS", {}),
    "spacetimepoints": ("STATION_ROWS", {}),
    "spacetimeareas": ("AREAS_OVER_TIME", {"FIELD": None, "TIME_FIELD": None, "WIDE_FIELDS": ["v"]}),
}


@row("vector", only=LIMITED)
def too_many_features_are_never_read(s, folder):
    name, options = LIMITED[s.name]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, name, replace(getattr(limits, name), most=30))
        if s.name == "regression":
            assert (
                np.isnan(s.answer(s.run(s.layer([*VALUES[:30].tolist(), *[None] * 6]), **options))).sum() == 6
            )
        patch.setattr(vector.Features, "__init__", None)
        refused(s, ["the limit is 30"], **options)


# Places


@row("points")
def a_stray_fix(s, folder):
    points = degrees(8.5) + [0, 47]
    options = (
        {"EXTENT": None, "PIXEL_SIZE": None} if s.has("canvas") else {"LAG_WIDTH": None, "MAX_DISTANCE": None}
    )
    clean = s.run(s.layer(shapes=point_texts(points), crs="EPSG:4326"), **options)
    run = s.run(s.layer([*VALUES.tolist(), 20.0], point_texts([*points, (0, 0)]), crs="EPSG:4326"), **options)
    assert (
        "feature 37 at 0, 0" in warned(run) and "6,000 km" not in warned(run) and "far" not in warned(clean)
    )
    np.testing.assert_allclose(s.answer(run), s.answer(clean), rtol=0.02)


def test_a_stray_does_not_widen_the_distance_band():
    clean, run = (
        Run("neighbours", INPUT=make_layer(POINTS + more), NEIGHBOURS=3) for more in ([], ["Point(1e6 0)"])
    )
    assert (run["LINKS"], run["ISLAND_COUNT"]) == (clean["LINKS"], 1)


@given(st.integers(0, 1000))
def test_a_sparse_fringe_and_two_fields_have_no_strays(seed):
    rng = np.random.default_rng(seed)
    town = rng.standard_normal((200, 2)) * rng.lognormal(0, 1, (200, 1))
    assert not strays(town).any() and not strays(np.vstack([town[:170], 1e4 + town[170:]])).any()


@row("canvas")
@row("grid mask")
def the_projects_datum_transformation(s, folder):
    """One that moves everything 200 m east, so that its effect cannot be missed."""
    project, crs = core.QgsProject.instance(), core.QgsCoordinateReferenceSystem
    context = core.QgsCoordinateTransformContext()
    context.addCoordinateOperation(crs("EPSG:3395"), crs("EPSG:3857"), "+proj=affine +xoff=200", False)
    x = np.random.default_rng(0).standard_normal((6, 6))

    def run(epsg, shift):
        options = {"MASK": make_layer([square(100 - shift, 100, 300)], f"EPSG:{epsg}")}
        if s.has("canvas"):
            options["TARGETS"] = make_layer([f"Point({250 - shift} 250)"], f"EPSG:{epsg}")
        if not s.has("time"):
            path = make_raster(folder / f"x{epsg}.tif", x, (-shift, 100, 0, 600, 0, -100), epsg)
            options["COVARIATE_RASTERS"] = [path]
        found = s.run(source_of(s, folder, changed(VALUES, _20=np.nan)), **options)
        return np.append(found.raster(), found.column(key="OUTPUT_TARGETS") if s.has("canvas") else [])

    project.setTransformContext(context)
    try:
        np.testing.assert_allclose(run(3395, 200), run(3857, 0), rtol=1e-5)
    finally:
        project.setTransformContext(core.QgsCoordinateTransformContext())


# Rasters

SMOOTH = 80 + 10 * ear_grid(np.random.default_rng(0), (24, 24))


@row("grid")
def stripes_of_an_undeclared_zero(s, folder):
    striped = SMOOTH.round()
    striped[3::8] = 0
    if s.name == "fillgaps":
        refused(s, ["nothing to fill", "declare it as NoData", "If 0"], s.raster(folder / "a.tif", striped))
        assert "nothing to fill" in warned(s.run(s.raster(folder / "b.tif", SMOOTH)))
        striped[0, 0] = np.nan
    assert "If 0 means 'missing'" in warned(s.run(s.raster(folder / "c.tif", striped)))


def test_real_zeros_are_not_nodata():
    rng = np.random.default_rng(0)
    field = ear_grid(rng, (80, 80))
    for values in (
        np.maximum(field, 0) ** 2,
        rng.poisson(np.exp(2 * field)) * 1.0,
        (30 * field).round(),
        (100 + field).round(),
    ):
        assert raster_warnings([values]) == []
    for values in (field, (100 + field).round()):
        values[::9] = 0
        assert "patches of 0" in raster_warnings([values])[0]


@row("grid")
def a_map_of_classes(s, folder):
    def paletted(name, values):
        file = gdal.Open(make_raster(folder / name, values, nodata=0, kind=gdal.GDT_Byte), gdal.GA_Update)
        table = gdal.ColorTable()
        table.CreateColorRamp(0, (0, 0, 0, 255), 255, (0, 255, 0, 255))
        file.GetRasterBand(1).SetColorTable(table)
        file = None
        sources = [str(folder / name)] * (3 if s.has("time") else 1)
        gdal.BuildVRT(str(folder / f"{name}.vrt"), sources, separate=True).GetRasterBand(1)
        file = gdal.Open(str(folder / f"{name}.vrt"), gdal.GA_Update)
        file.GetRasterBand(1).SetColorTable(table)
        return str(folder / f"{name}.vrt")

    classes = 10.0 * np.digitize(SMOOTH, [0, 70, 90])
    classes[5, 5] = 0
    refused(s, ["colour table", "classes"], paletted("classes.tif", classes))
    assert "look like quantities" in warned(s.run(paletted("index.tif", (SMOOTH / 2).round())))
    assert "as a map of classes does" in warned(s.run(s.raster(folder / "plain.tif", classes, nodata=0)))


@row("grid")
def both_a_mask_and_a_nodata_value(s, folder):
    path = s.raster(folder / "both.tif", np.reshape(changed(VALUES, _7=-9999.9), (6, 6)), nodata=-9999.9)
    file = gdal.Open(path, gdal.GA_Update)
    file.CreateMaskBand(gdal.GMF_PER_DATASET)
    file.GetRasterBand(1).GetMaskBand().WriteArray(np.reshape(changed([255] * 36, _20=0), (6, 6)))
    file = None
    same(s, path, s.raster(folder / "nan.tif", np.reshape(changed(VALUES, _7=np.nan, _20=np.nan), (6, 6))))


@row("grid")
def open_options_in_the_source(s, folder):
    path = s.raster(
        folder / "fine.tif", np.kron(VALUES.reshape(6, 6), np.ones((2, 2))), transform=(0, 50, 0, 600, 0, -50)
    )
    file = gdal.Open(path, gdal.GA_Update)
    file.BuildOverviews("NEAREST", [2])
    file = None
    same(s, core.QgsRasterLayer(f"{path}|option:OVERVIEW_LEVEL=0"), s.raster(folder / "coarse.tif"))


@row("grid")
def control_points(s, folder):
    values, reference = np.reshape(changed(VALUES, _7=np.nan), (6, 6)), osr.SpatialReference()
    reference.ImportFromEPSG(3857)
    plain = s.raster(folder / "plain.tif", values, transform=(5e5, 100, 0, 5e6, 0, -100))
    points = [gdal.GCP(5e5 + 100 * c, 5e6 - 100 * r, 0, c, r) for c in (0, 6) for r in (0, 6)]
    gdal.Translate(str(folder / "gcp.tif"), plain, GCPs=points, outputSRS="EPSG:3857")
    options = {}
    if s.has("mask"):
        x = make_raster(folder / "x.tif", PLACES[:, 0].reshape(6, 6), (5e5, 100, 0, 5e6, 0, -100))
        options = {"MASK": make_layer([square(5e5, 5e6 - 400, 400)]), "COVARIATE_RASTERS": [x]}
    run, expected = (s.run(path, **options) for path in (str(folder / "gcp.tif"), plain))
    np.testing.assert_allclose(run.raster(), expected.raster(), rtol=1e-5)
    assert run.layer().crs().authid() == "EPSG:3857"
    assert run.layer().extent().toString(0) == expected.layer().extent().toString(0)


@pytest.mark.parametrize("check, subject", TABLE)
def test_misreads(check, subject, tmp_path):
    check(subject, tmp_path)
