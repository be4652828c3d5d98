"""What QGIS loads and unloads."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

from qgis.core import QgsApplication, QgsProject
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QCoreApplication, QTimer, QTranslator, QUrl
from qgis.PyQt.QtGui import QDesktopServices

from . import batch_reports, compat, tutorials
from .compat import tr
from .layers.styling.styles import name_after_styles
from .manual import manual_url
from .provider import EarProvider
from .resources import RESOURCES, icon

_MENU = "&EAR Spatial"


class EarPlugin:
    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: EarProvider | None = None
        self.actions: list[Any] = []
        self.dialog: Any = None
        """That of the tutorial which is open."""
        self.translator = QTranslator()

    def initProcessing(self) -> None:
        if self.provider is None:
            if self.translator.load(f"ear_{QgsApplication.locale()}", str(RESOURCES / "i18n")):
                QCoreApplication.installTranslator(self.translator)
            self.provider = EarProvider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()
        batch_reports.install()
        for name, tutorial in tutorials.TUTORIALS.items():
            title = tr("Tutorial: {}").format(tr(tutorial.title))
            self._add_action(tutorial.algorithm, title, partial(self.open_tutorial, name))
        self._add_action("ear", tr("Manual"), lambda: QDesktopServices.openUrl(QUrl(manual_url())))
        QgsProject.instance().layerWasAdded.connect(name_after_styles)
        if wanted := tutorials.asked_for():
            # Once QGIS has opened whatever it starts with.
            self.iface.initializationCompleted.connect(
                lambda: QTimer.singleShot(0, partial(self._open_here, wanted))
            )

    def _add_action(self, picture: str, text: str, act: Callable[[], object]) -> None:
        action = compat.make_action(icon(picture), text, self.iface.mainWindow())
        action.triggered.connect(lambda: act())
        self.iface.addPluginToMenu(_MENU, action)
        self.actions.append(action)

    def open_tutorial(self, name: str) -> None:
        if not tutorials.is_users_own(QgsProject.instance()):
            self._open_here(name)
        elif tutorials.open_in_new_window(name):
            self.iface.messageBar().pushInfo(
                "EAR Spatial",
                tr("The tutorial is opening in a new window, so that your project stays as it is."),
            )
        else:
            self.iface.messageBar().pushWarning(
                "EAR Spatial",
                tr("A new window could not be opened. Start a new project, and choose the tutorial again."),
            )

    def _open_here(self, name: str) -> None:
        last, dialog = self.dialog, tutorials.open_here(name, self.iface)
        if dialog is not None:
            self.dialog = dialog
            if last is not None and not sip.isdeleted(last):
                last.close()

    def unload(self) -> None:
        QCoreApplication.removeTranslator(self.translator)
        if self.actions:
            batch_reports.remove()
            QgsProject.instance().layerWasAdded.disconnect(name_after_styles)
        for action in self.actions:
            self.iface.removePluginMenu(_MENU, action)
            action.deleteLater()
        self.actions, self.dialog = [], None
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
