"""Untidy geometry and rasters, through every algorithm that they can apply to.

A row of the table is a function, with the tags that an algorithm needs for the row to apply.
"""

import numpy as np
import pytest
from osgeo import gdal
from qgis import core
from subjects import Table, changed, degrees, refused, same, source_of
from toolbox import (
    CORNERS,
    PLACES,
    SQUARES,
    VALUES,
    make_layer,
    make_raster,
    point_texts,
    square,
)

TABLE, NEW = Table(), "TEMPORARY_OUTPUT"
row = TABLE.row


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
    answer = s.answer(run)
    if s.name == "localclusters":  # An area without neighbours has no local statistic.
        assert np.isnan(answer[-1])
        answer = answer[:-1]
    assert np.isfinite(answer).all()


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


@pytest.mark.usefixtures("plugin")
@pytest.mark.parametrize("check, subject", TABLE)
def test_untidy_input(check, subject, tmp_path):
    check(subject, tmp_path)
