"""The ``ear`` provider and its list of algorithms."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingProvider

from . import compat
from .algorithms.autocorrelation import AutocorrelationAlgorithm
from .algorithms.compare_models import CompareModelsAlgorithm
from .algorithms.downscale import DownscaleAlgorithm
from .algorithms.fill_gaps import FillGapsAlgorithm
from .algorithms.krige_points import KrigePointsAlgorithm
from .algorithms.local_clusters import LocalClustersAlgorithm
from .algorithms.neighbours import NeighboursAlgorithm
from .algorithms.regression import RegressionAlgorithm
from .algorithms.simulate import SimulateAlgorithm
from .algorithms.simulate_areas import SimulateAreasAlgorithm
from .algorithms.smooth_areas import SmoothAreasAlgorithm
from .algorithms.smooth_raster import SmoothRasterAlgorithm
from .algorithms.space_time_areas import SpaceTimeAreasAlgorithm
from .algorithms.space_time_points import SpaceTimePointsAlgorithm
from .algorithms.space_time_raster import SpaceTimeRasterAlgorithm
from .algorithms.variogram import VariogramAlgorithm
from .resources import icon, icon_path

_RASTER_EXTENSIONS = ("tif", "tiff")
ALGORITHMS = (
    SmoothAreasAlgorithm,
    KrigePointsAlgorithm,
    SmoothRasterAlgorithm,
    FillGapsAlgorithm,
    DownscaleAlgorithm,
    SpaceTimeAreasAlgorithm,
    SpaceTimeRasterAlgorithm,
    SpaceTimePointsAlgorithm,
    NeighboursAlgorithm,
    AutocorrelationAlgorithm,
    LocalClustersAlgorithm,
    VariogramAlgorithm,
    RegressionAlgorithm,
    CompareModelsAlgorithm,
    SimulateAlgorithm,
    SimulateAreasAlgorithm,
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
