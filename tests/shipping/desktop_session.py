"""Runs inside desktop QGIS: installs the zip, runs every dialog, reloads and uninstalls.

It writes what it saw, and a picture of each dialog, to the folder that EAR_SESSION names.
"""

import json
import os
import sys
import time
import traceback
from pathlib import Path

import numpy as np
import processing
import pyplugin_installer
from osgeo import gdal
from qgis import core, utils
from qgis.PyQt.QtCore import QCoreApplication, QEvent, QTimer
from qgis.PyQt.QtWidgets import QMessageBox

FOLDER = Path(os.environ["EAR_SESSION"])
SEEN = {"ran": {}, "errors": []}
PROJECT, REGISTRY = core.QgsProject.instance(), core.QgsApplication.processingRegistry()
FIXED = "theta = 2; range = 900; anisotropy_ratio = 1; anisotropy_angle = 0"
OVER_TIME = (
    "theta = 1; level_theta = 1; trend_theta = 1; psi = 1; level_psi = 1; trend_psi = 1; "
    "autocorrelation = 0.5"
)


def sample(name):
    return PROJECT.mapLayersByName(name)[0].id()


def inputs():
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
    turns, deadline = 0, time.monotonic() + 120
    while (turns < 3 or not until()) and time.monotonic() < deadline:
        QCoreApplication.processEvents()
        QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.02)
        turns += 1
    return turns


def run_dialog(name, values):
    dialog = processing.createAlgorithmDialog(f"ear:{name}", {**values, "EFFORT": 0})
    before = set(PROJECT.mapLayers())
    outcome = []
    dialog.algorithmFinished.connect(lambda ok, results: outcome.append(ok))
    dialog.resize(900, 900)
    dialog.show()
    settle()
    dialog.grab().save(str(FOLDER / f"{name}.png"))
    dialog.runButton().click()
    turns = settle(lambda: outcome)
    added = [layer for key, layer in PROJECT.mapLayers().items() if key not in before]
    SEEN["ran"][name] = {
        "ok": outcome == [True],
        "turns": turns,
        "layers": {layer.name(): layer.renderer().type() for layer in added if layer.isSpatial()},
    }
    dialog.close()
    if name == "krigepoints":
        utils.iface.mapCanvas().setDestinationCrs(added[0].crs())
        utils.iface.mapCanvas().setExtent(added[0].extent())
        utils.iface.mapCanvas().refresh()
        drawn = time.monotonic() + 1
        settle(lambda: time.monotonic() > drawn)
        utils.iface.mainWindow().grab().save(str(FOLDER / "window.png"))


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


def menus():
    return [action for action in utils.iface.pluginMenu().actions() if "EAR" in action.text()]


def session():
    pyplugin_installer.instance().installFromZipFile(os.environ["EAR_ZIP"])
    menus()[0].menu().actions()[0].trigger()
    SEEN["samples"] = [layer.isValid() for layer in PROJECT.mapLayers().values()]
    for name, values in inputs().items():
        run_dialog(name, values)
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
