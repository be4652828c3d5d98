"""A field chooser that lists the fields of TABLE or, while that is empty, of INPUT.

It is made of QGIS's own chooser, through the classes that QGIS 3.22 and 4 have in common.
"""

from __future__ import annotations

from typing import Any

from qgis import gui
from qgis.core import QgsProcessingContext, QgsProject

_MODES = gui.QgsProcessingGui.WidgetType


class _Context(gui.QgsProcessingContextGenerator):
    def __init__(self) -> None:
        super().__init__()
        self.context = QgsProcessingContext()
        self.context.setProject(QgsProject.instance())

    def processingContext(self) -> Any:
        return self.context


class EitherField(gui.QgsAbstractProcessingParameterWidgetWrapper):
    """QGIS's chooser follows a hidden stand-in for TABLE, which is given whichever layer applies."""

    def __new__(cls, definition: Any, dialog: Any, row: int = 0, column: int = 0) -> Any:
        if hasattr(dialog, "childId"):
            # The modeller knows no layer's fields, so its usual widget serves.
            registry = gui.QgsGui.processingGuiRegistry()
            widget = registry.createModelerParameterWidget(
                dialog.model, dialog.childId, definition, dialog.context
            )
            widget.setDialog(dialog)
            return widget
        return super().__new__(cls)

    def __init__(self, definition: Any, dialog: Any, row: int = 0, column: int = 0) -> None:
        mode = _MODES.Batch if "Batch" in type(dialog).__name__ else _MODES.Standard
        super().__init__(definition, mode)
        self._generator, self._layers = _Context(), list[Any]()
        self._chooser = gui.QgsGui.processingGuiRegistry().createParameterWidgetWrapper(definition, mode)
        self._chooser.registerProcessingContextGenerator(self._generator)
        self._chooser.widgetValueHasChanged.connect(self._announce)

    def createWidget(self) -> Any:
        return self._chooser.createWrappedWidget(self._generator.context)

    def setWidgetValue(self, value: Any, context: Any) -> None:
        self._chooser.setParameterValue(value, context)

    def widgetValue(self) -> Any:
        return self._chooser.parameterValue()

    def postInitialize(self, wrappers: list[Any]) -> None:
        by_key = {wrapper.parameterDefinition().name(): wrapper for wrapper in wrappers}
        self._layers = [by_key["TABLE"], by_key["INPUT"]]
        self._stand_in = gui.QgsProcessingHiddenWidgetWrapper(
            by_key["TABLE"].parameterDefinition(), self.type()
        )
        self._follow()
        self._chooser.postInitialize([self._stand_in])
        for layer in self._layers:
            layer.widgetValueHasChanged.connect(self._follow)

    def _follow(self, *changed: Any) -> None:
        chosen = next(filter(None, (layer.parameterValue() for layer in self._layers)), None)
        self._stand_in.setWidgetValue(chosen, self._generator.context)

    def _announce(self, *changed: Any) -> None:
        self.widgetValueHasChanged.emit(self)
