"""Registers the checkout as ``ear_spatial``, whatever its folder is called."""

import gc
import importlib.util
import sys
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parent.parent
spec = importlib.util.spec_from_file_location(
    "ear_spatial", ROOT / "__init__.py", submodule_search_locations=[str(ROOT)]
)
sys.modules["ear_spatial"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["ear_spatial"])

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def plugin(qgis_app, qgis_iface, qgis_processing):
    from qgis import core, gui

    # QGIS 3.40 asks for the layer tree as it loads results, and the stand-in interface has none.
    view = gui.QgsLayerTreeView()
    view.setModel(core.QgsLayerTreeModel(core.QgsProject.instance().layerTreeRoot(), view))
    qgis_iface.layerTreeView = lambda: view
    loaded = sys.modules["ear_spatial"].classFactory(None)
    loaded.initProcessing()
    yield loaded
    # A traceback that a test has caught holds its context, which must go before QGIS does.
    gc.collect()


@pytest.fixture
def project():
    from qgis.core import QgsProject

    yield QgsProject.instance()
    QgsProject.instance().clear()
