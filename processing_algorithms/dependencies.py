"""Loads the compiled libraries safely, and says how to install one that is missing."""

from __future__ import annotations

import sys
import threading
from contextlib import suppress
from importlib import import_module

_NAMES = {"scipy": "SciPy", "shapely": "Shapely"}


def load_libraries() -> None:
    """Import the part of SciPy that is built with pybind11 on a thread that then ends.

    pybind11 remembers Python's state for the thread that first imports it. QGIS discards that state after
    each run but uses the thread again, so a later run there would crash or freeze the whole program.
    """
    loader = threading.Thread(target=_import_compiled)
    loader.start()
    loader.join()


def _import_compiled() -> None:
    # A package that is missing or broken is reported by the run that needs it.
    with suppress(Exception):
        import_module("scipy.fft")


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
