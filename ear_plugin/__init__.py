"""The statistics of EAR Spatial: arrays in, arrays out, and no QGIS.

The names in ``__all__`` are the public API. They load on first use, so that the plugin can start, and say
what to install, where SciPy is missing.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

_HOMES = {
    "errors": ("Cancelled", "InputError"),
    "progress": ("Monitor",),
    "lattices.graph": ("Graph",),
    "lattices.contiguity": ("build_contiguity",),
    "lattices.proximity": ("build_distance_band", "build_nearest"),
    "lattices.weights_files": ("read_weights", "write_weights"),
    "models.results": ("Fit", "Result", "Settings"),
    "models.predictions": ("Prediction",),
    "models.areas": ("smooth_areas",),
    "models.kriging": ("Kriging",),
    "models.points": ("krige_points",),
    "rasters.api": ("fill_gaps", "smooth_raster"),
    "rasters.files": ("process_raster_file",),
    "spacetime.api": ("TrendKriging", "trend_areas", "trend_points", "trend_raster"),
    "spacetime.model": ("Trends",),
    "covariances.relatives": ("car_stencil", "matern_equivalent"),
    "reports.fit": ("render_report",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module("." + module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
