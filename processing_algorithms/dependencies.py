"""Loads the compiled libraries safely, and says how to install one that is missing or broken."""

from __future__ import annotations

import sys
import threading
import traceback
from contextlib import suppress
from importlib import import_module

_DISPLAY_NAMES = {"scipy": "SciPy", "shapely": "Shapely"}
"""The packages that a copy of QGIS may lack, by the names that they are imported under."""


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


def install_advice(error: Exception) -> str | None:
    """The remedy if the ``error`` came from importing SciPy or Shapely; otherwise None."""
    package = _failed_package(error)
    if package is None:
        return None
    name = _DISPLAY_NAMES[package]
    if isinstance(error, ModuleNotFoundError) and error.name == package:
        return f"This tool needs {name}, which the Python of QGIS lacks. {_how_to_install(package)}"
    return (
        f"This tool needs {name}, which is installed but cannot be loaded ({error}). If you installed {name} "
        f"or NumPy with pip, remove that copy. {_how_to_install(package)}"
    )


def _failed_package(error: Exception) -> str | None:
    """The package whose import raised the ``error``, if it is SciPy or Shapely.

    A broken package can raise any kind of error, so the modules that were being imported are searched.
    """
    modules = []
    if isinstance(error, ImportError) and error.name:
        modules.append(error.name)
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_name == "<module>":
            modules.append(frame.f_globals.get("__name__", ""))
    packages = [module.split(".")[0] for module in modules]
    return next((package for package in packages if package in _DISPLAY_NAMES), None)


def _how_to_install(package: str) -> str:
    """The instructions for installing a package on this system.

    They never use pip, which may replace the NumPy that QGIS and GDAL were built with.
    """
    if sys.platform == "win32":
        return (
            "Run OSGeo4W Setup from the QGIS folder of the Start menu, install the package "
            f"python3-{package}, and restart QGIS."
        )
    if sys.platform == "darwin":
        # The bundle is signed. Some from 3.44 to 4.0 had no SciPy, or one that did not load.
        return "Install the latest release of QGIS for macOS, which includes it."
    return (
        f"Install it with the system's package manager, such as: sudo apt install python3-{package}. Then "
        "restart QGIS."
    )
