"""A field chooser that lists the fields of TABLE or, while that is empty, of INPUT.

It is made of QGIS's own chooser, through the classes that QGIS 3.22 and 4 have in common.
"""

from __future__ import annotations

from typing import Any

from qgis import gui
from qgis.core import QgsProcessingContext, QgsProject

_WIDGET_TYPES = gui.QgsProcessingGui.WidgetType


class _ProjectContextGenerator(gui.QgsProcessingContextGenerator):
    """Gives a widget the context in which to look for the layers of the open project."""

    def __init__(self) -> None:
        super().__init__()
        self.context = QgsProcessingContext()
        self.context.setProject(QgsProject.instance())

    def processingContext(self) -> Any:
        return self.context


class TableFieldWidget(gui.QgsAbstractProcessingParameterWidgetWrapper):
    """The widget of a field that comes from either TABLE or INPUT.

    QGIS's own chooser can follow only one layer. Here it follows a hidden substitute for the widget of TABLE,
    which is set to whichever layer applies. QGIS fixes the arguments of the constructor.
    """

    def __new__(cls, definition: Any, dialog: Any, row: int = 0, column: int = 0) -> Any:
        is_modeller = hasattr(dialog, "childId")
        if not is_modeller:
            return super().__new__(cls)
        # The modeller knows no layer's fields, so its usual widget serves.
        registry = gui.QgsGui.processingGuiRegistry()
        widget = registry.createModelerParameterWidget(
            dialog.model, dialog.childId, definition, dialog.context
        )
        widget.setDialog(dialog)
        return widget

    def __init__(self, definition: Any, dialog: Any, row: int = 0, column: int = 0) -> None:
        widget_type = _WIDGET_TYPES.Batch if "Batch" in type(dialog).__name__ else _WIDGET_TYPES.Standard
        super().__init__(definition, widget_type)
        self._generator = _ProjectContextGenerator()
        self._layer_widgets: list[Any] = []
        self._chooser = gui.QgsGui.processingGuiRegistry().createParameterWidgetWrapper(
            definition, widget_type
        )
        self._chooser.registerProcessingContextGenerator(self._generator)
        self._chooser.widgetValueHasChanged.connect(self._announce_change)

    def createWidget(self) -> Any:
        return self._chooser.createWrappedWidget(self._generator.context)

    def setWidgetValue(self, value: Any, context: Any) -> None:
        self._chooser.setParameterValue(value, context)

    def widgetValue(self) -> Any:
        return self._chooser.parameterValue()

    def postInitialize(self, wrappers: list[Any]) -> None:
        """Connect to the widgets of the two layers, now that the dialog has made all its widgets."""
        by_key = {wrapper.parameterDefinition().name(): wrapper for wrapper in wrappers}
        self._layer_widgets = [by_key["TABLE"], by_key["INPUT"]]
        table_definition = by_key["TABLE"].parameterDefinition()
        self._substitute = gui.QgsProcessingHiddenWidgetWrapper(table_definition, self.type())
        self._follow_layers()
        self._chooser.postInitialize([self._substitute])
        for layer_widget in self._layer_widgets:
            layer_widget.widgetValueHasChanged.connect(self._follow_layers)

    def _follow_layers(self, *signal_arguments: Any) -> None:
        """Set the hidden substitute to the first of TABLE and INPUT that holds a layer."""
        table_widget, input_widget = self._layer_widgets
        layer = table_widget.parameterValue() or input_widget.parameterValue() or None
        self._substitute.setWidgetValue(layer, self._generator.context)

    def _announce_change(self, *signal_arguments: Any) -> None:
        self.widgetValueHasChanged.emit(self)
