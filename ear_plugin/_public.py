"""The public API. The package hands out these names on first use."""

from .api.areas import smooth_areas
from .api.clusters import find_local_clusters
from .api.comparison import compare_models
from .api.downscaling import downscale
from .api.exploration import fit_variogram, measure_autocorrelation
from .api.gmrf import fit_gmrf
from .api.kriging import Kriging
from .api.points import krige_points
from .api.raster_files import process_raster_file
from .api.rasters import fill_gaps, fit_tiles, smooth_raster
from .api.regression import fit_regression
from .api.series import trend_areas, trend_raster
from .api.simulation import Process
from .api.station_series import TrendKriging, trend_points
from .covariances.relatives import car_stencil, matern_equivalent
from .domains.rasters.source import Block
from .domains.series.trends import Trends
from .errors import Cancelled, InputError
from .graphs.contiguity import build_contiguity
from .graphs.graph import Graph
from .graphs.proximity import build_distance_band, build_nearest
from .graphs.weights_files import read_weights, write_weights
from .model.settings import Settings
from .progress import Monitor
from .reports.fit import render_report
from .results.fit import Fit, Result
from .results.predictions import Prediction

__all__ = [
    "Block", "Cancelled", "Fit", "Graph", "InputError", "Kriging", "Monitor", "Prediction", "Process",
    "Result", "Settings", "TrendKriging", "Trends", "build_contiguity", "build_distance_band",
    "build_nearest", "car_stencil", "compare_models", "downscale",
    "fill_gaps", "find_local_clusters",
    "fit_gmrf", "fit_regression", "fit_tiles",
    "fit_variogram", "krige_points", "matern_equivalent", "measure_autocorrelation", "process_raster_file",
    "read_weights", "render_report", "smooth_areas", "smooth_raster", "trend_areas", "trend_points",
    "trend_raster", "write_weights",
]  # fmt: skip
