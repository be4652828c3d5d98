"""Where the plugin's own files are."""

from __future__ import annotations

import configparser
from functools import cache
from pathlib import Path

from qgis.PyQt.QtGui import QIcon

ROOT = Path(__file__).parent.parent
RESOURCES = ROOT / "resources"


@cache
def version() -> str:
    """The plugin's version, as ``metadata.txt`` gives it."""
    metadata = configparser.ConfigParser()
    metadata.read(ROOT / "metadata.txt", encoding="utf-8")
    return metadata["general"]["version"]


def icon_path(name: str) -> str:
    """The SVG file of an icon. Its name is that of an algorithm, or "ear" for the plugin's own."""
    return str(RESOURCES / "icons" / f"{name}.svg")


def icon(name: str) -> QIcon:
    """The icon at ``icon_path``, loaded for Qt."""
    return QIcon(icon_path(name))
