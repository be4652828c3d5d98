"""Windows and network drives, emulated: open files cannot be moved or removed, and inodes may all be 0."""

import gc
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from qgis import core
from qgis.PyQt.QtCore import QCoreApplication
from subjects import ON_AREAS, SUBJECTS, refused, source_of
from toolbox import SQUARES, VALUES, Log, Run, make_layer, make_raster

pytestmark = pytest.mark.usefixtures("plugin")
AREAS = next(subject for subject in SUBJECTS if subject.name == "smoothareas")


def is_open(path, folder=None):
    with suppress(OSError):
        wanted = os.stat(path, dir_fd=folder)
        for descriptor in os.listdir("/proc/self/fd"):
            with suppress(OSError):
                if os.path.samestat(wanted, os.fstat(int(descriptor))):
                    return True
    return False


@pytest.fixture
def locks(monkeypatch):
    """As on Windows, a file that this process holds open cannot be renamed, replaced or removed."""
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("The emulation needs Linux")

    def guarded(act):
        def call(*paths, **options):
            if any(is_open(path, options.get("dir_fd")) for path in paths):
                raise PermissionError(13, "The process cannot access the file")
            return act(*paths, **options)

        return call

    for name in ("rename", "replace", "unlink", "remove"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.fixture
def no_inodes(monkeypatch):
    stat = os.stat

    def without_inode(*given, **options):
        found = stat(*given, **options)
        times = {key: getattr(found, key) for key in ("st_atime_ns", "st_mtime_ns", "st_ctime_ns")}
        return os.stat_result((found.st_mode, 0, *found[2:]), times)

    monkeypatch.setattr(os, "stat", without_inode)


def load(name, **parameters):
    import processing

    processing.runAndLoadResults(f"ear:{name}", {"OUTPUT_REPORT": None, "EFFORT": 0, **parameters})


def in_a_thread(task):
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(task)
        while not running.done():
            QCoreApplication.processEvents()
    running.result()
    gc.collect()
    QCoreApplication.processEvents()


def leftovers(folder):
    return list(folder.glob(".ear-*"))


def means(layer):
    return [feature["ear_mean"] for feature in layer.getFeatures()]


@pytest.mark.slow
@pytest.mark.parametrize("run", [lambda task: task(), in_a_thread], ids=["console", "dialog"])
@pytest.mark.parametrize("name", ["out.gpkg", "out.shp", "out.fgb"])
def test_running_again_onto_a_loaded_layer(tmp_path, project, locks, name, run):
    options = {"OUTPUT": str(tmp_path / name), "PRIORS": ON_AREAS.format(3, 1), "FIELD": "v"}
    load("smoothareas", INPUT=make_layer(SQUARES, v=VALUES), **options)
    (layer,) = project.mapLayers().values()
    layer.setOpacity(0.5)
    layer.setSubsetString("v > 0")
    styles = layer.styleManager().styles()
    assert max(means(layer)) < 50 and is_open(tmp_path / name)
    run(lambda: Run("smoothareas", INPUT=make_layer(SQUARES[:30], v=100 + VALUES[:30]), **options).results)
    assert len(means(layer)) == 30 and min(means(layer)) > 100
    assert layer.renderer().ranges()[0].upperValue() > 100 and layer.styleManager().styles() == styles
    assert (layer.opacity(), layer.subsetString(), layer.name()) == (0.5, "v > 0", "v smoothed")
    assert leftovers(tmp_path) == []


@pytest.mark.slow
@pytest.mark.parametrize("run", [lambda task: task(), in_a_thread], ids=["console", "dialog"])
def test_running_again_onto_loaded_rasters(tmp_path, project, locks, run):
    outputs = {"OUTPUT": str(tmp_path / "out.tif"), "OUTPUT_SD": str(tmp_path / "sd.tif")}
    first, second = (make_raster(tmp_path / f"{n}.tif", n + VALUES.reshape(6, 6)) for n in (0, 100))
    load("smoothraster", INPUT=first, **outputs)
    layers = [node.layer() for node in project.layerTreeRoot().findLayers()]
    estimate, faded, _ = layers
    estimate.dataProvider().setUserNoDataValue(1, [core.QgsRasterRange(1, 2)])
    assert estimate.dataProvider().bandStatistics(1).mean < 50
    run(lambda: Run("smoothraster", INPUT=second, **outputs).results)
    for layer in (estimate, faded):
        assert (
            layer.dataProvider().bandStatistics(1).mean > 100 and layer.renderer().classificationMin() > 100
        )
    assert all(layer.isValid() for layer in layers) and len(estimate.dataProvider().userNoDataValues(1)) == 1
    assert leftovers(tmp_path) == []


@pytest.mark.slow
def test_a_file_that_another_program_holds_is_refused_before_the_fit(tmp_path, project, locks):
    output = tmp_path / "out.gpkg"
    load("smoothareas", **AREAS.parameters(AREAS.layer(), OUTPUT=str(output)))
    (layer,) = project.mapLayers().values()
    before, log = means(layer), Log()
    with output.open("rb"), pytest.raises(core.QgsProcessingException, match="out.gpkg is open in another"):
        AREAS.run(log=log, OUTPUT=str(output))
    assert "were read" not in log.text and leftovers(tmp_path) == []
    assert means(layer) == before and layer.renderer().type() == "graduatedSymbol"


@pytest.mark.slow
def test_unsaved_edits_are_not_lost(tmp_path, project, locks):
    output = str(tmp_path / "out.shp")
    load("smoothareas", **AREAS.parameters(AREAS.layer(), OUTPUT=output))
    (layer,) = project.mapLayers().values()
    layer.startEditing()
    layer.deleteFeature(0)
    refused(AREAS, ["being edited"], OUTPUT=output)
    assert layer.isModified() and len(means(layer)) == 35
    layer.rollBack()


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_every_tool_closes_its_files_before_it_moves_them(subject, tmp_path, locks):
    output = str(tmp_path / ("out.tif" if subject.has("rasters") else "out.gpkg"))
    source = source_of(subject, tmp_path, VALUES)
    key = "OUTPUT_REPORT" if subject.name == "autocorrelation" else "OUTPUT"
    for _ in range(2):
        assert Path(subject.run(source, **{key: output})[key]).exists()
    assert leftovers(tmp_path) == []


@pytest.mark.slow
def test_files_are_told_apart_where_every_inode_is_zero(tmp_path, project, no_inodes):
    source = shutil.copyfile(AREAS.run(OUTPUT=str(tmp_path / "a.gpkg"))["OUTPUT"], tmp_path / "input.gpkg")
    assert (tmp_path / "a.gpkg").samefile(source)
    kriging = next(subject for subject in SUBJECTS if subject.name == "krigepoints")

    def krige(field, level):
        given = kriging.parameters(kriging.layer(level + VALUES, field=field), FIELD=field, OUTPUT_SD=None)
        load("krigepoints", **given, OUTPUT=str(tmp_path / f"{field}.tif"))

    krige("zinc", 100)
    (zinc,) = project.mapLayers().values()
    krige("cadmium", 0)
    assert zinc.name() == "zinc estimate" and zinc.renderer().classificationMin() > 100
    for output in ("a.gpkg", "a.gpkg|layername=a"):
        again = AREAS.run(str(source), OUTPUT=str(tmp_path / output))
        np.testing.assert_array_equal(again.column("v"), VALUES)
    refused(AREAS, ["also an input"], str(source), OUTPUT=str(tmp_path / ".." / tmp_path.name / "input.gpkg"))
