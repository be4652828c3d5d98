"""QGIS's own dialog, with the rarer outputs under Advanced and each report listed by its title."""

from __future__ import annotations

import re
from contextlib import suppress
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
    """QGIS ignores an output's Advanced flag, so such an output is placed as if it were an input."""

    def _advanced_output(self) -> Any:
        """That whose widgets are being added, which is the last to have been given a wrapper."""
        definition = self.algorithm().parameterDefinition(list(self.wrappers)[-1])
        return definition if definition.flags() & compat.ADVANCED else None

    def addOutputLabel(self, label: Any) -> None:
        if (definition := self._advanced_output()) is None:
            super().addOutputLabel(label)
        else:
            self.addParameterLabel(definition, label)

    def addOutputWidget(self, widget: Any, stretch: int = 0) -> None:
        if (definition := self._advanced_output()) is None:
            super().addOutputWidget(widget, stretch)
        else:
            self.addParameterWidget(definition, widget, stretch)


class Dialog(AlgorithmDialog):
    def getParametersPanel(self, algorithm: Any, parent: Any) -> Any:
        return _Panel(parent, algorithm)

    def finish(self, successful: bool, result: dict[str, Any], *others: Any, **options: Any) -> None:
        if result.get("OUTPUT_REPORT"):
            with suppress(OSError):
                title = re.search(
                    "<title>(.*?)</title>",
                    Path(result["OUTPUT_REPORT"]).read_text(encoding="utf-8"),
                    re.DOTALL,
                )
                if title:
                    self.algorithm().outputDefinition("OUTPUT_REPORT").setDescription(unescape(title[1]))
        super().finish(successful, result, *others, **options)
