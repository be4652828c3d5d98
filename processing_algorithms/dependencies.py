"""Says how to install a missing Python package on this platform."""

from __future__ import annotations

import sys

_NAMES = {"scipy": "SciPy", "shapely": "Shapely", "matplotlib": "Matplotlib"}


def install_advice(module: str | None) -> str | None:
    """None if ``module`` is not one of the packages that users install themselves."""
    package = (module or "").split(".")[0]
    if package not in _NAMES:
        return None
    how = {
        "win32": "Open the OSGeo4W Shell from the QGIS folder of the Start menu and run: python -m pip "
        f"install {package}",
        "darwin": f"In Terminal, run the python3 inside QGIS.app with: -m pip install {package}",
    }.get(
        sys.platform,
        f"Install it with the system's package manager, such as: sudo apt install python3-{package}",
    )
    return f"This tool needs {_NAMES[package]}, which the Python of QGIS lacks. {how} and then restart QGIS."
