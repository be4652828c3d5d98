"""Starts QGIS with no window and loads the plugin, for the demo and the benchmarks."""

from __future__ import annotations

import sys
from functools import cache
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication


@cache
def start() -> tuple[Any, Any]:
    application = QgsApplication([], True)
    application.initQgis()
    sys.path.append(str(Path(QgsApplication.pkgDataPath()) / "python" / "plugins"))
    import ear_spatial
    from processing.core.Processing import Processing

    Processing.initialize()
    plugin = ear_spatial.classFactory(None)
    plugin.initProcessing()
    return application, plugin
