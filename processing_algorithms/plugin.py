"""What QGIS loads and unloads."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsApplication, QgsProject
from qgis.PyQt.QtCore import QCoreApplication, QTranslator

from . import compat
from .compat import tr
from .provider import EarProvider
from .resources import RESOURCES, icon
from .samples import load_samples

_MENU = "&EAR Spatial"


class EarPlugin:
    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: EarProvider | None = None
        self.action: Any = None
        self.translator = QTranslator()

    def initProcessing(self) -> None:
        if self.provider is None:
            if self.translator.load(f"ear_{QgsApplication.locale()}", str(RESOURCES / "i18n")):
                QCoreApplication.installTranslator(self.translator)
            self.provider = EarProvider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()
        self.action = compat.make_action(icon("ear"), tr("Load sample data"), self.iface.mainWindow())
        self.action.triggered.connect(lambda: load_samples(QgsProject.instance()))
        self.iface.addPluginToMenu(_MENU, self.action)

    def unload(self) -> None:
        QCoreApplication.removeTranslator(self.translator)
        if self.action is not None:
            self.iface.removePluginMenu(_MENU, self.action)
            self.action.deleteLater()
            self.action = None
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
