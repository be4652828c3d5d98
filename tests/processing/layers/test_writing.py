"""Appending, encodings, expressions, and writing again over what is there."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from ear_spatial.ear_plugin.reports import fit as fit_report
from ear_spatial.ear_plugin.reports import page
from osgeo import gdal, ogr
from qgis import core
from qgis.PyQt.QtCore import QCoreApplication
from subjects import ON_AREAS, SUBJECTS, refused, source_of
from toolbox import SQUARES, VALUES, Log, Run, make_layer, make_raster

pytestmark = pytest.mark.usefixtures("plugin")
AREAS = next(subject for subject in SUBJECTS if subject.name == "smoothareas")
Definition = core.QgsProcessingOutputLayerDefinition


def counts(path):
    file = ogr.Open(str(path))
    return {layer.GetName(): layer.GetFeatureCount() for layer in file if layer.GetName() != "layer_styles"}


def appending(address, **mapping):
    definition, remapping = Definition(str(address)), core.QgsRemappingSinkDefinition()
    for name, expression in mapping.items():
        remapping.addMappedField(name, core.QgsProperty.fromExpression(expression))
    definition.setRemappingDefinition(remapping)
    return definition


@pytest.fixture
def package(tmp_path):
    """The layer that is appended to is not the first."""
    path = tmp_path / "results.gpkg"
    Run("neighbours", INPUT=AREAS.layer(), OUTPUT=f"ogr:dbname='{path}' table=\"links\" (geom)")
    AREAS.run(OUTPUT=f"{path}|layername=results")
    assert counts(path) == {"links": 110, "results": 36}
    return path


@pytest.mark.parametrize("form", ["{}", "{}|layername=results", "ogr:dbname='{}' table=\"results\" (geom)"])
def test_appending_to_a_geopackage(package, form):
    run = AREAS.run(OUTPUT=appending(form.format(package), v="v", ear_mean="2 * ear_mean", fid="id"))
    assert counts(package) == {"links": 110, "results": 72}
    means = run.column()
    np.testing.assert_allclose(means[36:], 2 * means[:36])


@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
def test_appending_in_a_batch_from_nothing(tmp_path, suffix):
    for _ in range(3):
        run = AREAS.run(OUTPUT=appending(tmp_path / f"out.{suffix}"))
    assert run["OUTPUT"] == str(tmp_path / f"out.{suffix}") and run.column("v").tolist() == [*VALUES] * 3


def test_an_append_is_refused_early_and_a_cancel_adds_nothing(package):
    refused(
        AREAS,
        ["no layer 'absent'", "links, results"],
        AREAS.layer([7.0] * 36),
        OUTPUT=appending(f"{package}|layername=absent"),
    )
    log = Log()
    log.progressChanged.connect(lambda progress: log.cancel() if progress > 97 else None)
    for output in (appending(package), f"{package}|layername=new"):
        with pytest.raises(core.QgsProcessingException):
            AREAS.run(log=log, OUTPUT=output, OUTPUT_REPORT="TEMPORARY_OUTPUT")
    assert counts(package) == {"links": 110, "results": 36}


def test_results_with_no_field_to_go_to(package, tmp_path):
    refused(AREAS, ["no field for any result"], OUTPUT=appending(f"{package}|layername=links"))
    assert "no field for ear_exceed" in AREAS.run(OUTPUT=appending(package), THRESHOLD=20).log.warnings[0]
    for _ in range(2):
        run = AREAS.run(
            AREAS.layer(columns={"population_2020": VALUES}), OUTPUT=appending(tmp_path / "a.shp")
        )
    assert run.column("population").tolist() == [*VALUES] * 2


@pytest.mark.slow
def test_layers_that_clash_or_fail_lose_nothing(package, tmp_path, project):
    target = f"{package}|layername=results"
    for other in (target, str(package)):
        refused(AREAS, ["Two outputs"], OUTPUT=target, OUTPUT_PARAMETERS=other)
    refused(AREAS, ["cannot be written"], AREAS.layer(columns={"V": VALUES}), OUTPUT=target)
    project.addMapLayer(core.QgsVectorLayer(target, "areas"))
    virtual = core.QgsVectorLayer("?query=select * from areas", "virtual", "virtual")
    for output in (target, str(package)):
        refused(AREAS, ["also an input"], virtual, OUTPUT=output)
    assert counts(package) == {"links": 110, "results": 36}
    project.addMapLayer(core.QgsVectorLayer(AREAS.run(OUTPUT=str(tmp_path / "b.gpkg"))["OUTPUT"]))
    AREAS.run(OUTPUT=f"{tmp_path / 'b.gpkg'}|layername=second")
    outputs = {
        key: appending(f"{tmp_path / 'c.gpkg'}|layername={key}") for key in ("OUTPUT", "OUTPUT_PARAMETERS")
    }
    AREAS.run(**outputs)
    assert counts(tmp_path / "b.gpkg") == {"b": 36, "second": 36} and len(counts(tmp_path / "c.gpkg")) == 2


def test_a_sheet_of_a_workbook(tmp_path):
    for sheet in ("first", "second"):
        AREAS.run(OUTPUT_PARAMETERS=f"{tmp_path / 'book.xlsx'}|layername={sheet}")
    assert list(counts(tmp_path / "book.xlsx")) == ["first", "second"]


def test_a_named_layer_leaves_the_others_and_the_input(package):
    named = Definition(str(package))
    named.createOptions = {"layerName": "again"}
    source = f"{package}|layername=results"
    assert np.isfinite(AREAS.run(source, OUTPUT=named).column("ear_mean_2")).all()
    assert counts(package) == {"links": 110, "results": 36, "again": 36}
    refused(AREAS, ["also an input"], source, OUTPUT=f"ogr:dbname='{package}' table=\"results\" (geom)")
    refused(AREAS, ["also an input"], source, OUTPUT=str(package))


@pytest.mark.parametrize("suffix, table", [("shp", "dbf"), ("csv", "csv")])
@pytest.mark.parametrize("encoding", ["windows-1252", "UTF-8"])
def test_the_encoding(tmp_path, suffix, table, encoding):
    path, layer = tmp_path / f"out.{suffix}", AREAS.layer(columns={"town": ["Zürich"] * 36})
    for copies, definition in enumerate((Definition(str(path)), appending(path)), 1):
        definition.createOptions = {"fileEncoding": encoding}
        AREAS.run(layer, OUTPUT=definition)
        assert path.with_suffix(f".{table}").read_bytes().count("Zürich".encode(encoding)) == 36 * copies


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda given: given, Definition])
def test_expressions_as_destinations(tmp_path, project, wrap):
    import processing

    core.QgsExpressionContextUtils.setProjectVariable(project, "folder", str(tmp_path))
    names = {"OUTPUT": "a.gpkg", "OUTPUT_REPORT": "a.html"}, {"OUTPUT": "b.tif"}
    inputs = (
        {"INPUT": AREAS.layer(), "FIELD": "v"},
        {"INPUT": make_raster(tmp_path / "in.tif", VALUES.reshape(6, 6))},
    )
    for name, given, files in zip(("smoothareas", "smoothraster"), inputs, names):
        outputs = {
            key: wrap(core.QgsProperty.fromExpression(f"@folder || '/{file}'")) for key, file in files.items()
        }
        results = processing.run(f"ear:{name}", {**given, **outputs, "EFFORT": 0})
        assert all(
            results[key] == str(tmp_path / file) and (tmp_path / file).exists() for key, file in files.items()
        )
    refused(AREAS, ["gives no path"], OUTPUT=wrap(core.QgsProperty.fromExpression("@absent")))


def load(name, **parameters):
    import processing

    processing.runAndLoadResults(f"ear:{name}", {"OUTPUT_REPORT": None, "EFFORT": 0, **parameters})


@pytest.mark.parametrize("output", ["out.gpkg", "out.shp", "out.gpkg|layername=named"])
def test_running_again_onto_a_loaded_layer(tmp_path, project, output):
    options = {"OUTPUT": str(tmp_path / output), "PRIORS": ON_AREAS.format(3, 1)}
    load("smoothareas", INPUT=make_layer(SQUARES, a=VALUES), FIELD="a", THRESHOLD=20, **options)
    (layer,) = project.mapLayers().values()
    assert next(layer.getFeatures())["ear_mean"] < 50
    layer.styleManager().addStyleFromLayer("Mine")
    load(
        "smoothareas", INPUT=make_layer(SQUARES[:30], x=range(30), b=100 + VALUES[:30]), FIELD="b", **options
    )
    for layer in project.mapLayers().values():
        means = [feature["ear_mean"] for feature in layer.getFeatures()]
        assert len(means) == layer.featureCount() == 30 and min(means) > 100 and "b" in layer.fields().names()
        assert (
            layer.renderer().classAttribute() == "ear_mean"
            and layer.renderer().ranges()[0].upperValue() > 100
        )
        assert set(layer.styleManager().styles()) - {"Mine"} == {
            "Estimate",
            "Estimate, faded where unsure",
            "Uncertainty (SD)",
            "Residual",
        }
    assert project.mapLayersByName("b smoothed")
    assert any("Mine" in layer.styleManager().styles() for layer in project.mapLayers().values())


@pytest.mark.slow
@pytest.mark.parametrize("how", ["loaded", "not loaded", "in a model's thread"])
def test_running_again_onto_a_loaded_raster(tmp_path, project, plugin, how):
    output = tmp_path / "out.tif"
    first, second = (make_raster(tmp_path / f"{n}.tif", n + VALUES.reshape(6, 6)) for n in (0, 100))
    load("smoothraster", INPUT=first, OUTPUT=str(output), OUTPUT_SD=None)
    (layer,) = project.mapLayers().values()
    assert layer.dataProvider().bandStatistics(1).mean < 50
    parameters = {"INPUT": second, "OUTPUT": str(output), "OUTPUT_SD": None}
    if how == "loaded":
        load("smoothraster", **parameters)
    elif how == "not loaded":
        Run("smoothraster", **parameters)
    else:
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(lambda: Run("smoothraster", **parameters).results)
            while not running.done():
                QCoreApplication.processEvents()
        gc.collect()
        QCoreApplication.processEvents()
    provider = layer.dataProvider()
    assert provider.sample(core.QgsPointXY(50, 50), 1)[0] > 100 and layer.renderer().classificationMin() > 100
    assert provider.bandStatistics(1).mean > 100


@pytest.mark.slow
def test_running_again_keeps_what_the_user_styled(tmp_path, project):
    raster = {"INPUT": make_raster(tmp_path / "in.tif", VALUES.reshape(6, 6)), "OUTPUT_SD": None}
    raster["OUTPUT"], areas = (
        str(tmp_path / "a.tif"),
        AREAS.parameters(AREAS.layer(), OUTPUT=str(tmp_path / "a.shp")),
    )
    load("smoothraster", **raster), load("smoothareas", **areas)
    image, polygons = (project.mapLayersByName(name)[0] for name in ("in estimate", "v smoothed"))
    image.setRenderer(core.QgsSingleBandGrayRenderer(image.dataProvider(), 1))
    image.setOpacity(0.5)
    image.dataProvider().setUserNoDataValue(1, [core.QgsRasterRange(1, 2)])
    polygons.setRenderer(core.QgsFeatureRenderer.defaultRenderer(polygons.geometryType()))
    Run("smoothraster", **raster), Run("smoothareas", **areas)
    assert (image.renderer().type(), image.opacity()) == ("singlebandgray", 0.5)
    assert len(image.dataProvider().userNoDataValues(1)) == 1 and polygons.renderer().type() == "singleSymbol"
    load("smoothareas", **areas)
    polygons.styleManager().setCurrentStyle("As you styled it")
    assert polygons.renderer().type() == "singleSymbol"


def test_old_overviews_and_masks_do_not_outlive_their_raster(tmp_path):
    output = make_raster(tmp_path / "out.tif", np.zeros((6, 6)))
    file = gdal.Open(output)
    file.BuildOverviews("NEAREST", [2])
    file.CreateMaskBand(gdal.GMF_PER_DATASET)
    file = None
    Run("smoothraster", INPUT=make_raster(tmp_path / "in.tif", VALUES.reshape(6, 6)), OUTPUT=output)
    assert gdal.Open(output).GetFileList() == [output]


def test_a_locked_sd_keeps_the_old_mean(tmp_path, monkeypatch):
    mean, sd, replace = tmp_path / "mean.tif", tmp_path / "sd.tif", Path.replace
    mean.write_text("old"), sd.write_text("old")
    monkeypatch.setattr(
        Path, "replace", lambda a, b: b.read_text() + tmp_path.read_text() if b == sd else replace(a, b)
    )
    source = make_raster(tmp_path / "in.tif", VALUES.reshape(6, 6))
    with pytest.raises(core.QgsProcessingException, match="Cannot replace"):
        Run("smoothraster", INPUT=source, OUTPUT=str(mean), OUTPUT_SD=str(sd))
    assert mean.read_bytes() == sd.read_bytes() == b"old"


@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.has("grid")], ids=lambda s: s.name)
def test_the_source_of_a_virtual_raster(subject, tmp_path):
    source, inner, outer = (
        subject.raster(tmp_path / "a.tif"),
        str(tmp_path / "b.vrt"),
        str(tmp_path / "c.vrt"),
    )
    gdal.BuildVRT(inner, [source]).FlushCache()
    gdal.BuildVRT(outer, [inner]).FlushCache()
    refused(subject, ["also an input"], outer, OUTPUT=source)


def test_the_table_of_an_input_shapefile(tmp_path):
    source = AREAS.run(OUTPUT=str(tmp_path / "a.shp"))["OUTPUT"]
    refused(AREAS, ["also an input"], source, OUTPUT_PARAMETERS=str(tmp_path / "a.dbf"))


@pytest.mark.parametrize(
    "subject", [s for s in SUBJECTS if s.has("bayes") or s.has("report")], ids=lambda s: s.name
)
def test_a_report_that_cannot_be_drawn_loses_nothing(subject, tmp_path, monkeypatch):
    source = source_of(subject, tmp_path, VALUES)
    expected = subject.answer(subject.run(source))
    for module, name in ((page, "draw_chart"), (fit_report, "_posterior_plot_sections")):
        monkeypatch.setattr(module, name, lambda *given, **options: 1 / 0)
        run = subject.run(source, OUTPUT_REPORT="TEMPORARY_OUTPUT")
        np.testing.assert_array_equal(subject.answer(run), expected)
        assert (
            subject.name in ("regression", "localclusters")  # Their reports have no charts.
            or "ZeroDivisionError" in run.report
            and "complete" in run.log.warnings[-1]
        )


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_a_run_does_not_leave_its_context_to_the_garbage_collector(subject, tmp_path):
    """That could destroy it after QGIS has exited."""
    gc.disable()
    try:
        run = subject.run(source_of(subject, tmp_path, VALUES))
        context = weakref.ref(run.context)
        del run
        assert context() is None
    finally:
        gc.enable()
