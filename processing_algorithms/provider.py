"""The ``ear`` provider and its list of algorithms."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingProvider

from . import compat
from .algorithms.autocorrelation import Autocorrelation
from .algorithms.compare_models import CompareModels
from .algorithms.downscale import Downscale
from .algorithms.fill_gaps import FillGaps
from .algorithms.krige_points import KrigePoints
from .algorithms.local_clusters import LocalClusters
from .algorithms.neighbours import Neighbours
from .algorithms.regression import Regression
from .algorithms.simulate import Simulate
from .algorithms.simulate_areas import SimulateAreas
from .algorithms.smooth_areas import SmoothAreas
from .algorithms.smooth_raster import SmoothRaster
from .algorithms.space_time_areas import SpaceTimeAreas
from .algorithms.space_time_points import SpaceTimePoints
from .algorithms.space_time_raster import SpaceTimeRaster
from .algorithms.variogram import Variogram
from .resources import icon, icon_path

_RASTER_EXTENSIONS = ("tif", "tiff")
ALGORITHMS = (
    SmoothAreas,
    KrigePoints,
    SmoothRaster,
    FillGaps,
    Downscale,
    SpaceTimeAreas,
    SpaceTimeRaster,
    SpaceTimePoints,
    Neighbours,
    Autocorrelation,
    LocalClusters,
    Variogram,
    Regression,
    CompareModels,
    Simulate,
    SimulateAreas,
)


class EarProvider(QgsProcessingProvider):
    """The plugin's entry in the Processing toolbox. Its raster outputs are always GeoTIFF."""

    def id(self) -> str:
        return "ear"

    def name(self) -> str:
        return "EAR Spatial"

    def icon(self) -> Any:
        return icon("ear")

    def svgIconPath(self) -> str:
        return icon_path("ear")

    def loadAlgorithms(self) -> None:
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return list(_RASTER_EXTENSIONS)

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[Any]:
        """The raster formats, which QGIS 4 asks for in place of the extensions alone."""
        return [compat.format_and_extension("GTiff", extension) for extension in _RASTER_EXTENSIONS]
