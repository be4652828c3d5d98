"""A field chooser that lists the fields of TABLE or, while that is empty, of INPUT."""

from __future__ import annotations

from typing import Any

from processing.gui.wrappers import DIALOG_MODELER, TableFieldWidgetWrapper


class EitherField(TableFieldWidgetWrapper):
    def postInitialize(self, wrappers: list[Any]) -> None:
        self._parents = [
            w for key in ("TABLE", "INPUT") for w in wrappers if w.parameterDefinition().name() == key
        ]
        if self.dialogType != DIALOG_MODELER:
            for parent in self._parents:
                parent.widgetValueHasChanged.connect(self.parentValueChanged)
            self.parentValueChanged(None)

    def parentValueChanged(self, wrapper: Any) -> None:
        chosen = next(filter(None, (parent.parameterValue() for parent in self._parents)), None)
        self.setLayer(chosen)
