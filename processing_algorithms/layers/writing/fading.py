"""A copy of a raster's estimate with a band of opacity, for the layer that fades where the map is unsure.

A style cannot draw on a second file, and a second band would change what scripts read from the estimate.
"""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....ear_plugin.reports.scales import Scale
from ..reading.origins import open_raster
from ..styling.styles import FADED, LayerStyle
from .raster_writer import RasterWriter

_LONGEST_SIDE = 4000
"""In cells. The copy is only to be looked at, so a larger raster is thinned."""


def write_faded(
    path: Path, estimate: RasterWriter, sd: RasterWriter, look: LayerStyle, about: str
) -> LayerStyle | None:
    """From two rasters that are closed. Returns its look, or None if they have no value."""
    (_, style, sample), stride = look.styles[0], math.ceil(max(estimate.grid.shape) / _LONGEST_SIDE)
    grid, values = estimate.grid.thinned(stride), sample[np.isfinite(sample)]
    if not values.size:
        return None
    whole = (0, 0, *(min(stride * x, limit) for x, limit in zip(grid.shape[::-1], estimate.grid.shape[::-1])))
    means, sds = (
        np.frombuffer(open_raster(str(one.path)).ReadRaster(*whole, *grid.shape[::-1]), one.dtype).reshape(
            grid.shape
        )
        for one in (estimate, sd)
    )
    writer = RasterWriter(path, grid, estimate.dtype is np.float64, [style.shown.heading, "Opacity"])
    writer.mark_opacity(2)
    writer.write(np.array([means, 255 * Scale.ramp(style.kind, values).opacity(means, sds)]))
    writer.close(about)
    return replace(look, name=look.name + FADED, alpha_band=2)
