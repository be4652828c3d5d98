"""QGIS's own dialog, with the rarer outputs under Advanced and each report listed by its title."""

from __future__ import annotations

import re
from html import unescape
from pathlib import Path
from typing import Any

from processing.gui.ParametersPanel import ParametersPanel

from .. import compat

try:
    from processing.gui.algorithm_widget import AlgorithmWidget as AlgorithmDialog
except ImportError:  # Its name before QGIS 4.2.
    from processing.gui.AlgorithmDialog import AlgorithmDialog


class _Panel(ParametersPanel):
    """The dialog's panel of parameters.

    QGIS ignores the Advanced flag of an output, so such an output is placed as if it were an input.
    """

    def _advanced_output(self) -> Any:
        """The definition of the output whose widgets are being added, or None if it is not advanced."""
        # That output is the last to have been given a wrapper.
        key = list(self.wrappers)[-1]
        definition = self.algorithm().parameterDefinition(key)
        return definition if definition.flags() & compat.ADVANCED else None

    def addOutputLabel(self, label: Any) -> None:
        definition = self._advanced_output()
        if definition is None:
            super().addOutputLabel(label)
        else:
            self.addParameterLabel(definition, label)

    def addOutputWidget(self, widget: Any, stretch: int = 0) -> None:
        definition = self._advanced_output()
        if definition is None:
            super().addOutputWidget(widget, stretch)
        else:
            self.addParameterWidget(definition, widget, stretch)


class Dialog(AlgorithmDialog):
    """The dialog of every tool."""

    def getParametersPanel(self, algorithm: Any, parent: Any) -> Any:
        return _Panel(parent, algorithm)

    def finish(self, successful: bool, result: dict[str, Any], *others: Any, **options: Any) -> None:
        """Name the report after its title, before QGIS adds it to the Results Viewer."""
        report_path = result.get("OUTPUT_REPORT")
        title = _title_of(report_path) if report_path else None
        if title is not None:
            self.algorithm().outputDefinition("OUTPUT_REPORT").setDescription(title)
        super().finish(successful, result, *others, **options)


def _title_of(path: str) -> str | None:
    """The title of an HTML file, or None if it has none or cannot be read."""
    try:
        html = Path(path).read_text(encoding="utf-8")
    except OSError:
        return None
    match = re.search("<title>(.*?)</title>", html, re.DOTALL)
    return unescape(match[1]) if match else None
