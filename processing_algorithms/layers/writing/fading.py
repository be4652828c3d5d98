"""Writes a copy of a raster's estimate with a band of opacity, so that it fades where it is uncertain.

A separate file is needed because a style cannot draw on a second file, and because a second band in the
estimate itself would change what scripts read from it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....ear_plugin.arrays import Array
from ....ear_plugin.reports.scales import Scale
from ..reading.origins import open_dataset
from ..styling.styles import FADED_SUFFIX, LayerStyle
from .raster_writer import RasterWriter

_LONGEST_SIDE = 4000
"""The most cells along a side of the copy. It is only for display, so a larger raster is thinned."""
_ALPHA_BAND = 2
_OPAQUE = 255


def write_faded(
    path: Path, estimate: RasterWriter, sd: RasterWriter, layer_style: LayerStyle, description: str
) -> LayerStyle | None:
    """Write the faded copy of an ``estimate`` to ``path``, and return the style for it.

    Both rasters must be closed, and ``layer_style`` is the estimate's. If the estimate has no values, nothing
    is written and the result is None.
    """
    _, style, sample = layer_style.styles[0]
    finite_sample = sample[np.isfinite(sample)]
    if not finite_sample.size:
        return None
    stride = math.ceil(max(estimate.grid.shape) / _LONGEST_SIDE)
    means = _read_thinned(estimate, stride)
    sds = _read_thinned(sd, stride)

    is_precise = estimate.dtype is np.float64
    writer = RasterWriter(path, estimate.grid.coarsened(stride), is_precise, [style.shown.heading, "Opacity"])
    writer.mark_as_opacity(_ALPHA_BAND)
    scale = Scale.ramp(style.kind, finite_sample)
    writer.write(np.array([means, _OPAQUE * scale.opacity(means, sds)]))
    writer.close(description)
    return replace(layer_style, name=layer_style.name + FADED_SUFFIX, alpha_band=_ALPHA_BAND)


def _read_thinned(raster: RasterWriter, stride: int) -> Array:
    """Read back a closed raster of one band, resampled to cells that are ``stride`` times as wide."""
    height, width = raster.grid.shape
    thinned_height, thinned_width = raster.grid.coarsened(stride).shape
    data = open_dataset(str(raster.path)).ReadRaster(0, 0, width, height, thinned_width, thinned_height)
    return np.frombuffer(data, raster.dtype).reshape(thinned_height, thinned_width)
