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
    """The plugin: a Processing provider, and on the desktop a menu of the tutorials and the manual.

    QGIS calls ``initProcessing``, ``initGui`` and ``unload`` by those names.
    """

    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: EarProvider | None = None
        self.actions: list[Any] = []
        self.dialog: Any = None
        """The dialog of the tutorial that is open."""
        self.translator = QTranslator()

    def initProcessing(self) -> None:
        """Load any translation and register the provider, once. Headless QGIS calls only this."""
        if self.provider is not None:
            return
        if self.translator.load(f"ear_{QgsApplication.locale()}", str(RESOURCES / "i18n")):
            QCoreApplication.installTranslator(self.translator)
        self.provider = EarProvider()
        QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        """Add the menu, and open any tutorial that this window was started for."""
        self.initProcessing()
        batch_reports.install()
        for name, tutorial in tutorials.TUTORIALS.items():
            title = tr("Tutorial: {}").format(tr(tutorial.title))
            self._add_action(tutorial.algorithm, title, partial(self.open_tutorial, name))
        self._add_action("ear", tr("Manual"), lambda: QDesktopServices.openUrl(QUrl(manual_url())))
        QgsProject.instance().layerWasAdded.connect(name_after_styles)
        requested_tutorial = tutorials.take_requested_tutorial()
        if requested_tutorial is not None:
            # Wait until QGIS has opened whatever it starts with.
            self.iface.initializationCompleted.connect(
                lambda: QTimer.singleShot(0, partial(self._open_here, requested_tutorial))
            )

    def _add_action(self, icon_name: str, text: str, callback: Callable[[], object]) -> None:
        """Add an entry to the plugin's menu."""
        action = compat.make_action(icon(icon_name), text, self.iface.mainWindow())
        # The lambda keeps Qt from passing the signal's argument on.
        action.triggered.connect(lambda: callback())
        self.iface.addPluginToMenu(_MENU, action)
        self.actions.append(action)

    def open_tutorial(self, name: str) -> None:
        """Open a tutorial in this window, or in a new one if the project holds the user's own work."""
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
        """Open a tutorial in this window, and close the dialog of the one before."""
        previous_dialog = self.dialog
        dialog = tutorials.open_here(name, self.iface)
        if dialog is None:
            return
        self.dialog = dialog
        if previous_dialog is not None and not sip.isdeleted(previous_dialog):
            previous_dialog.close()

    def unload(self) -> None:
        """Undo ``initProcessing``, and ``initGui`` if that was called."""
        QCoreApplication.removeTranslator(self.translator)
        has_gui = bool(self.actions)
        if has_gui:
            batch_reports.remove()
            QgsProject.instance().layerWasAdded.disconnect(name_after_styles)
        for action in self.actions:
            self.iface.removePluginMenu(_MENU, action)
            action.deleteLater()
        self.actions = []
        self.dialog = None
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
