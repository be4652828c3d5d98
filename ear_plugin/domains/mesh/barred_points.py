"""What becomes of samples that lie in a barrier, on one, or just over one."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.observations import Observations
from ...results.extremes import SiteWarning
from .barriers import PlacedPoints
from .triangulation import Mesh

_MOST_MISPLACED_SHARE = 0.25
"""Poor GPS fixes put less than this share of the samples on the wrong side of a shore."""


def _warn_about(is_marked: Array, predicate: str) -> tuple[SiteWarning, ...]:
    """One warning about the marked points, or none if there are none. ``{}`` stands for a list of them."""
    rows = tuple(np.flatnonzero(is_marked).tolist())
    if not rows:
        return ()
    return (SiteWarning(f"{len(rows):,} point(s) {predicate}", rows),)


def clear_of_barriers(
    observations: Observations, placed: PlacedPoints
) -> tuple[Observations, tuple[SiteWarning, ...]]:
    """Drop the observations that lie deep in a barrier or right on one, and warn of those and of any moved.

    Raises an ``InputError`` if over half would be dropped, as the barriers are then probably inside out.
    """
    observed = observations.observed
    is_dropped = observed & (placed.deep | placed.on_line)
    if 2 * is_dropped.sum() > observed.sum():
        raise InputError(
            f"{is_dropped.sum():,} of the {observed.sum():,} points lie inside the barriers, or right on "
            "them. Barriers are what the pattern cannot cross, such as land. If your polygons are the water, "
            "give their outlines as lines instead."
        )
    warnings = _warn_about(
        observed & placed.moved, "lay just inside a barrier, and were moved to its nearest edge: {}."
    )
    warnings += _warn_about(
        observed & placed.deep,
        "lie deep inside a barrier, and were left out: {}. Correct them or the barrier.",
    )
    warnings += _warn_about(
        observed & placed.on_line,
        "lie right on a barrier line, and were left out: {}. Move each to its side.",
    )
    return observations.without(np.flatnonzero(is_dropped)), warnings


def warn_of_stranded_points(mesh: Mesh, placed: PlacedPoints, observed: Array) -> tuple[SiteWarning, ...]:
    """Warn of a few samples that lie just beside a barrier line, with no others on their side of it.

    A line has no inside, so samples just over the outline of a lake cannot be told from true ones.
    """
    if not placed.beside_line.any():
        return ()
    components = mesh.components(placed.cells[observed])
    has_only_samples_beside_lines = np.bincount(components, ~placed.beside_line[observed]) == 0
    has_few_samples = np.bincount(components) < _MOST_MISPLACED_SHARE * len(components)
    is_stranded = np.zeros(len(observed), dtype=bool)
    is_stranded[observed] = (has_only_samples_beside_lines & has_few_samples)[components]
    return _warn_about(
        is_stranded,
        "lie just beside a barrier line, and the map on that side rests on them alone: {}. If they belong on "
        "the other side, move them, or give the land as polygons.",
    )
