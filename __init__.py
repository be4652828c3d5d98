"""EAR Spatial: maps with honest uncertainty, for QGIS."""

from __future__ import annotations

from typing import Any


def classFactory(iface: Any) -> Any:
    from .processing_algorithms.plugin import EarPlugin

    return EarPlugin(iface)
