"""What becomes of samples that lie in a barrier, on one, or just over one."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.observations import Observations
from ...results.extremes import SiteWarning
from .barriers import PlacedPoints
from .triangulation import Mesh

_FEW = 0.25
"""Of the samples. Poor fixes put fewer than this on the wrong side of a shore."""


def _mention(marked: Array, text: str) -> tuple[SiteWarning, ...]:
    rows = tuple(np.flatnonzero(marked).tolist())
    return (SiteWarning(f"{len(rows):,} point(s) {text}", rows),) if rows else ()


def clear_of_barriers(
    observations: Observations, placed: PlacedPoints
) -> tuple[Observations, tuple[SiteWarning, ...]]:
    observed = observations.observed
    lost = observed & (placed.deep | placed.on_line)
    if 2 * lost.sum() > observed.sum():
        raise InputError(
            f"{lost.sum():,} of the {observed.sum():,} points lie inside the barriers, or right on "
            "them. Barriers "
            "are what the pattern cannot cross, such as land. If your polygons are the water, give their "
            "outlines as lines instead."
        )
    return observations.without(np.flatnonzero(lost)), (
        *_mention(
            observed & placed.moved, "lay just inside a barrier, and were moved to its nearest edge: {}."
        ),
        *_mention(
            observed & placed.deep,
            "lie deep inside a barrier, and were left out: {}. Correct them or the barrier.",
        ),
        *_mention(
            observed & placed.on_line,
            "lie right on a barrier line, and were left out: {}. Move each to its side.",
        ),
    )


def stranded(mesh: Mesh, placed: PlacedPoints, observed: Array) -> tuple[SiteWarning, ...]:
    """A line has no inside, so samples just over the outline of a lake cannot be told from true ones."""
    if not placed.beside_line.any():
        return ()
    parts, marked = mesh.parts(placed.cells[observed]), np.zeros(len(observed), dtype=bool)
    is_doubtful = (np.bincount(parts, ~placed.beside_line[observed]) == 0) & (
        np.bincount(parts) < _FEW * len(parts)
    )
    marked[observed] = is_doubtful[parts]
    return _mention(
        marked,
        "lie just beside a barrier line, and the map on that side rests on them alone: {}. If they "
        "belong on the "
        "other side, move them, or give the land as polygons.",
    )
