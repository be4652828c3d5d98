"""What differs on a QGIS or a system that the tests do not run on, with that difference emulated."""

import importlib
import sys
import types

import pytest
from ear_spatial.processing_algorithms.dependencies import install_advice

DIALOG = "ear_spatial.processing_algorithms.framework.dialog"


def test_the_dialog_is_built_on_the_widget_of_qgis_4_2(plugin, monkeypatch):
    """There ``AlgorithmDialog`` has become ``algorithm_widget.AlgorithmWidget``, with the same methods."""
    from processing.gui.AlgorithmDialog import AlgorithmDialog

    importlib.import_module(DIALOG)
    module = types.ModuleType("processing.gui.algorithm_widget")
    module.AlgorithmWidget = type("AlgorithmWidget", (AlgorithmDialog,), {})
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(sys.modules, "processing.gui.AlgorithmDialog", None)
    monkeypatch.delitem(sys.modules, DIALOG)
    # The panel asks a desktop for its browser, which the tests' stand-in for one lacks.
    monkeypatch.setattr(sys.modules["processing.gui.ParametersPanel"], "iface", None)
    dialog = plugin.provider.algorithm("krigepoints").createCustomParametersWidget()
    assert isinstance(dialog, module.AlgorithmWidget) and type(dialog.mainWidget()).__name__ == "_Panel"


@pytest.mark.parametrize(
    "system, words",
    [("darwin", "latest release of QGIS"), ("win32", "OSGeo4W Setup"), ("linux", "apt install")],
)
def test_the_advice_suits_the_system_and_never_needs_pip(monkeypatch, system, words):
    monkeypatch.setattr(sys, "platform", system)
    advice = install_advice(ModuleNotFoundError(name="shapely"))
    assert "needs Shapely" in advice and words in advice and "pip" not in advice
    assert install_advice(ModuleNotFoundError(name="other")) is None and install_advice(ValueError()) is None
