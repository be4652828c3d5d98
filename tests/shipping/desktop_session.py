"""In desktop QGIS: installs the zip, opens every tutorial, runs every dialog, reloads and uninstalls.

It writes what it saw, and pictures, to the folder that EAR_SESSION names. With EAR_FOLLOW set, it also runs
each tutorial as it stands.
"""

import json
import os
import shutil
import sys
import time
import traceback
from pathlib import Path

import numpy as np
import processing
import pyplugin_installer
from osgeo import gdal
from processing.core.ProcessingResults import resultsList
from processing.tools import dataobjects
from qgis import core, utils
from qgis.PyQt.QtCore import QCoreApplication, QEvent, QTimer, QUrl
from qgis.PyQt.QtWidgets import QDockWidget, QMessageBox

FOLDER = Path(os.environ["EAR_SESSION"])
SEEN = {"ran": {}, "tutorials": {}, "errors": []}
PROJECT, REGISTRY = core.QgsProject.instance(), core.QgsApplication.processingRegistry()
FIXED = "theta = 2; range = 900; anisotropy_ratio = 1; anisotropy_angle = 0"
OVER_TIME = (
    "theta = 1; level_theta = 1; trend_theta = 1; psi = 1; level_psi = 1; trend_psi = 1; "
    "autocorrelation = 0.5"
)


def sample(name):
    return PROJECT.mapLayersByName(name)[0].id()


def inputs():
    from ear_spatial.processing_algorithms import samples

    PROJECT.clear()
    # With no CRS of its own, the project asks about no datum.
    utils.iface.layerTreeCanvasBridge().setAutoSetupOnFirstLayer(False)
    PROJECT.setCrs(core.QgsCoordinateReferenceSystem())
    for name in samples._SAMPLES:
        PROJECT.layerTreeRoot().addLayer(
            PROJECT.addMapLayer(samples.sample_layer(name), False)
        ).setItemVisibilityChecked(False)
    stack = gdal.GetDriverByName("GTiff").Create(str(FOLDER / "stack.tif"), 12, 12, 5, gdal.GDT_Float32)
    stack.SetGeoTransform((179000, 100, 0, 332000, 0, -100))
    stack.WriteArray(np.random.default_rng(0).standard_normal((5, 12, 12)).cumsum(axis=2))
    stack = None
    PROJECT.addMapLayer(core.QgsRasterLayer(str(FOLDER / "stack.tif"), "stack"))
    PROJECT.mapLayer(sample("US income")).setSubsetString("year > 2003")
    PROJECT.mapLayer(sample("Ozone in 1987")).setSubsetString("\"date\" < '1987-06-08' AND lon > -84")
    meuse = {"INPUT": sample("Meuse soil samples"), "FIELD": "zinc"}
    sids = {"INPUT": sample("North Carolina SIDS"), "FIELD": "SID74"}
    return {
        "krigepoints": {**meuse, "MASK": sample("Meuse study area"), "PRIORS": FIXED},
        "smoothareas": {**sids, "FAMILY": 1, "EXPOSURE": "BIR74"},
        "smoothraster": {"INPUT": sample("stack")},
        "fillgaps": {"INPUT": sample("Meuse distance with gaps"), "HOLES_ONLY": True, "PRIORS": FIXED},
        "spacetimeareas": {
            "INPUT": sample("US states"),
            "ID_FIELD": "STATE_NAME",
            "TABLE": sample("US income"),
            "TIME_FIELD": "year",
            "FIELD": "log_income",
            "PRIORS": OVER_TIME,
        },
        "spacetimeraster": {"INPUT": sample("stack"), "PRIORS": OVER_TIME},
        "spacetimepoints": {
            "INPUT": sample("Ozone in 1987"),
            "FIELD": "ozone",
            "TIME_FIELD": "date",
            "PIXEL_SIZE": 0.3,
            "PRIORS": FIXED.replace("900", "3e5"),
        },
        "downscale": {
            "INPUT": sample("Boston towns"),
            "FIELD": "CMEDV",
            "TARGETS": sample("Boston tracts"),
            "PRIORS": "nu = 0.5; range = 9000; spatial_sd = 9",
            "PIXEL_SIZE": 0.01,
        },
        "neighbours": {"INPUT": sids["INPUT"]},
        "autocorrelation": sids,
        "localclusters": sids,
        "variogram": meuse,
        "regression": {**sids, "COVARIATES": ["BIR74"]},
        "comparemodels": {**sids, "MODELS": [7], "FOLDS": 2},
        "simulate": {"EXTENT": "0,1000,0,1000 [EPSG:28992]", "PIXEL_SIZE": 20},
        "simulateareas": {"INPUT": sids["INPUT"]},
    }


def settle(until=lambda: True):
    """Keep the window alive until something is true, and count the turns that it got."""
    turns, deadline = 0, time.monotonic() + 300
    while (turns < 3 or not until()) and time.monotonic() < deadline:
        QCoreApplication.processEvents()
        QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.02)
        turns += 1
    return turns


def photograph(widget, name):
    settle(lambda: not utils.iface.mapCanvas().isDrawing())
    widget.grab().save(str(FOLDER / f"{name}.png"))


def press_run(dialog):
    before, reports, outcome = set(PROJECT.mapLayers()), len(resultsList.results), []
    dialog.algorithmFinished.connect(lambda ok, results: outcome.append(ok))
    dialog.runButton().click()
    turns = settle(lambda: outcome)
    group = PROJECT.layerTreeRoot().children()[0]
    added = [node for node in group.findLayers() if node.layerId() not in before]
    return {
        "ok": outcome == [True] and len(added) == len(PROJECT.mapLayers()) - len(before),
        "turns": turns,
        "group": group.name() if added else None,
        "layers": [
            [x.name(), x.layer().renderer().type(), x.isVisible()] for x in added if x.layer().isSpatial()
        ],
        "reports": [[one.name, one.filename] for one in resultsList.results[reports:]],
    }


def run_dialog(name, values):
    dialog = processing.createAlgorithmDialog(f"ear:{name}", {**values, "EFFORT": 0})
    dialog.resize(900, 900)
    dialog.show()
    photograph(dialog, name)
    outputs = dialog.algorithm().destinationParameterDefinitions()
    slots = [
        one.name() for one in outputs if dialog.mainWidget().wrappers[one.name()].wrappedWidget().isVisible()
    ]
    SEEN["ran"][name] = {**press_run(dialog), "slots": slots}
    dialog.close()


def open_tutorial(action, name):
    utils.iface.messageBar().clearWidgets()
    action.trigger()
    dialog, canvas = utils.plugins["ear_spatial"].dialog, utils.iface.mapCanvas()
    dialog.resize(900, 900)
    photograph(dialog, f"tutorial_{name}_dialog")
    given = dialog.createProcessingParameters()
    layer = PROJECT.mapLayer(given["INPUT"])
    SEEN["errors"] += [item.text() for item in utils.iface.messageBar().items()]
    SEEN["tutorials"][name] = {
        "is_ready": dialog.algorithm().checkParameterValues(given, dataobjects.createContext())[0],
        "has_its_crs": canvas.mapSettings().destinationCrs() == layer.crs(),
        "is_in_view": canvas.extent().contains(layer.extent())
        and canvas.extent().area() < 6 * layer.extent().area(),
        "has_help": Path(QUrl(dialog.algorithm().helpUrl()).toLocalFile()).is_file(),
    }
    if os.environ.get("EAR_FOLLOW"):
        follow(dialog, name)


def follow(dialog, name):
    ((_, report),) = press_run(dialog)["reports"]
    shutil.copy(report, FOLDER / f"tutorial_{name}.html")
    dialog.hide()
    window, canvas = utils.iface.mainWindow(), utils.iface.mapCanvas()
    nodes, controller = PROJECT.layerTreeRoot().children()[0].children(), canvas.temporalController()

    def show(node, picture, panel):
        for one in nodes:
            one.setItemVisibilityChecked(one is node)
            one.setExpanded(one is node)
        for dock in window.findChildren(QDockWidget):
            dock.setVisible(dock.windowTitle() in ("Layers", panel))
        utils.iface.messageBar().clearWidgets()
        drawn = time.monotonic() + 1
        settle(lambda: time.monotonic() > drawn)
        photograph(window, f"tutorial_{name}{picture}")

    show(nodes[0], "", "Results Viewer")
    for node in nodes:
        if "faded" in node.name():
            show(node, "_faded", "")
        if node.layer().temporalProperties().isActive() and "uncertainty" not in node.name():
            controller.setNavigationMode(type(controller.navigationMode())(1))
            controller.setCurrentFrameNumber(30)
            show(node, "_playing", "Temporal Controller")
            controller.setNavigationMode(type(controller.navigationMode())(0))
    PROJECT.clear()


def open_in_batch_and_modeller(name):
    from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
    from processing.modeler.ModelerParametersDialog import ModelerParametersDialog

    algorithm, model = REGISTRY.createAlgorithmById(f"ear:{name}"), core.QgsProcessingModelAlgorithm()
    for dialog in (
        BatchAlgorithmDialog(algorithm, utils.iface.mainWindow()),
        ModelerParametersDialog(algorithm.create(), model),
    ):
        dialog.show()
        settle()
        dialog.close()


def run_as_batch(name, values):
    from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog

    dialog = BatchAlgorithmDialog(REGISTRY.createAlgorithmById(f"ear:{name}"), utils.iface.mainWindow())
    row = {**values, "OUTPUT_REPORT": str(FOLDER / "batch.html")}
    dialog.mainWidget().parametersForRow = lambda *given, **options: (row, True)
    before = len(resultsList.results)
    dialog.show()
    dialog.runAlgorithm()
    # Later versions of QGIS run a batch in the background.
    settle(lambda: len(resultsList.results) >= before + 2)
    SEEN["batch"] = [one.name for one in resultsList.results[before:]]
    dialog.close()


def menus():
    return [action for action in utils.iface.pluginMenu().actions() if "EAR" in action.text()]


def session():
    pyplugin_installer.instance().installFromZipFile(os.environ["EAR_ZIP"])
    from ear_spatial.processing_algorithms.tutorials import TUTORIALS

    utils.iface.mainWindow().resize(1300, 850)
    for action, name in zip(menus()[0].menu().actions(), TUTORIALS):
        open_tutorial(action, name)
    utils.plugins["ear_spatial"].dialog.close()
    given = inputs()
    for name, values in given.items():
        run_dialog(name, values)
    run_as_batch("autocorrelation", given["autocorrelation"])
    open_in_batch_and_modeller("spacetimeareas")
    utils.reloadPlugin("ear_spatial")
    SEEN["reloaded"] = [len(menus()), len(REGISTRY.providerById("ear").algorithms())]
    pyplugin_installer.instance().uninstallPlugin("ear_spatial", quiet=True)
    installed = Path(core.QgsApplication.qgisSettingsDirPath()) / "python" / "plugins" / "ear_spatial"
    SEEN["left"] = [len(menus()), REGISTRY.providerById("ear") is not None, installed.exists()]


def main():
    sys.excepthook = lambda *error: SEEN["errors"].append("".join(traceback.format_exception(*error)))
    QMessageBox.exec = QMessageBox.exec_ = lambda box: (
        SEEN["errors"].append(box.text()) if "security" not in box.text() else QMessageBox.StandardButton.Yes
    )
    try:
        session()
    except Exception:
        SEEN["errors"].append(traceback.format_exc())
    (FOLDER / "seen.json").write_text(json.dumps(SEEN))
    os._exit(0)


QTimer.singleShot(500, main)
