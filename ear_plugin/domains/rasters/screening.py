"""Signs that a raster's numbers are not all measurements: an undeclared NoData code, or codes of classes.

They are read from the pairs of neighbouring cells in ``grids``: a sample of windows, with NaN for NoData.
"""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from ...arrays import Array, Window, sample_indices, tiles
from ...errors import InputError
from ...findings import figure
from ...likelihoods.links import IDENTITY, ClippedLink, Link
from ...progress import Monitor
from .source import Source

_PROBE_SIDE = 64
_MOST_PROBES = 64
_MOST_STACK_PROBES = 256
_TILE_SIDE = 1024
_FEWEST_PAIRS = 8
"""So many equal pairs of neighbours take a few cells in a row, which chance does not give."""
_MOST_CLASSES = 50
"""CORINE, among the longest legends in common use, has 44 classes."""


def probe_windows(shape: tuple[int, int]) -> list[Window]:
    """Windows that cover all of a small raster, or a quarter of a million cells from all over a large one."""
    windows = tiles(shape, _PROBE_SIDE)
    return [windows[index] for index in sample_indices(len(windows), _MOST_PROBES)]


def _neighbour_pairs(grids: Sequence[Array]) -> tuple[Array, Array]:
    """The values on the two sides of each edge between cells, where both have one."""
    first = np.concatenate([side.ravel() for grid in grids for side in (grid[1:], grid[:, 1:])])
    second = np.concatenate([side.ravel() for grid in grids for side in (grid[:-1], grid[:, :-1])])
    has_both = ~np.isnan(first + second)
    return first[has_both], second[has_both]


def _suspected_nodata(grids: Sequence[Array]) -> float | None:
    """A value that seems to stand for NoData: zero, or the least or the greatest value. None if none does.

    It is suspected if it fills patches that end in a cliff. Real zeros, as of rain, are reached gradually, so
    the step to them is no larger than other steps. Patches of zero are also suspected, cliff or no cliff,
    among continuous values of both signs, which have no reason to rest there.
    """
    first, second = _neighbour_pairs(grids)
    if not len(first):
        return None
    steps = np.abs(first - second)
    lowest = first.min()
    highest = first.max()
    for code in (0.0, lowest, highest):
        coded_sides = (first == code).astype(int) + (second == code)
        pairs_within_patches = np.count_nonzero(coded_sides == 2)
        steps_at_edges = steps[coded_sides == 1]
        steps_elsewhere = steps[coded_sides == 0]
        changes_elsewhere = steps_elsewhere[steps_elsewhere > 0]
        has_too_few = pairs_within_patches < _FEWEST_PAIRS or len(changes_elsewhere) < _FEWEST_PAIRS
        if has_too_few or not len(steps_at_edges):
            continue
        # Continuous values have fractions, and neighbours among them are hardly ever equal.
        are_continuous = len(changes_elsewhere) > 0.99 * len(steps_elsewhere) and np.any(first % 1)
        ends_in_cliff = np.median(steps_at_edges) > 2 * np.quantile(changes_elsewhere, 0.9)
        if ends_in_cliff or (are_continuous and lowest < code < highest):
            return float(code)
    return None


def _looks_like_classes(grids: Sequence[Array], *, has_table: bool = False) -> bool:
    """Whether the values are whole numbers that seem to be the codes of classes.

    There are two signs of that. They lie in flat patches; and they are few, and do not climb from one value
    to the next. Both are needed, but either will do for a raster that ``has_table`` of colours or names.
    """
    first, second = _neighbour_pairs(grids)
    if np.any(first % 1):
        return False
    if np.all(first == second):
        return has_table
    is_flat = np.mean(first == second) > 0.5

    # A quantity takes consecutive numbers, and mostly moves by a small part of its range between neighbours.
    # Codes meet at random.
    distinct, ranks = np.unique([first, second], return_inverse=True)
    first_ranks, second_ranks = ranks.reshape(2, -1)
    rank_changes = np.abs(second_ranks - first_ranks)[first != second]
    are_consecutive = np.median(np.diff(distinct)) == 1
    changes_are_small = np.mean(rank_changes <= max(len(distinct) / 6, 1)) > 0.75
    are_codes = len(distinct) <= _MOST_CLASSES and not (are_consecutive and changes_are_small)

    if has_table:
        return bool(is_flat or are_codes)
    return bool(is_flat and are_codes)


def holds_classes(grids: Sequence[Array]) -> bool:
    """Whether a raster with a colour table or category names holds classes rather than quantities."""
    return _looks_like_classes(grids, has_table=True)


def check_not_classes(grids: Sequence[Array]) -> list[str]:
    """Refuse a raster whose values are classes, or else return a warning that they were taken for quantities.

    Call it only for a raster that is known to have a colour table or category names.
    """
    if holds_classes(grids):
        raise InputError(
            "The raster has a colour table or category names, so its values are classes. They cannot be "
            "averaged: the result would hold codes that do not exist. Use a majority filter or Sieve. If "
            "they are quantities, copy them with the Raster calculator, which drops the table."
        )
    return ["The raster has a colour table, but its values look like quantities and were used as such."]


def stack_warnings(values: Array) -> list[str]:
    """The ``raster_warnings`` for a stack of rasters, as time × row × column."""
    windows = probe_windows(values.shape[1:])
    grids = []
    for index in sample_indices(len(values) * len(windows), _MOST_STACK_PROBES):
        time, window = divmod(index, len(windows))
        grids.append(values[time][windows[window]])
    # A band that is all one code has no cliff within it, but shows one in slices of time × column.
    grids += [values[:, rows.start, columns] for rows, columns in windows]
    return raster_warnings(grids)


def raster_warnings(grids: Sequence[Array], name: str = "The raster") -> list[str]:
    """A warning if a raster seems to have an undeclared NoData value or to hold classes, or else no warning.

    ``name`` is the subject of its sentence. A name with the word "covariate" gets a further remedy.
    """
    code = _suspected_nodata(grids)
    if code is not None:
        return [f"{_nodata_symptom(code, name)} It was used as a real value. {_nodata_remedy(code)}"]
    if not _looks_like_classes(grids):
        return []
    warning = (
        f"{name} holds a few whole numbers in flat patches, as a map of classes does, but was treated as "
        "a quantity. If the numbers are codes, the result means nothing."
    )
    if "covariate" in name:
        warning += " Give it under Class rasters instead."
    return [warning]


def _nodata_symptom(code: float, name: str) -> str:
    return f"{name} has patches of {code:g} that end abruptly, as gaps do."


def _nodata_remedy(code: float) -> str:
    return (
        f"If {code:g} means 'missing', declare it as NoData (in QGIS, under Layer Properties, Transparency) "
        "and run again."
    )


def screen_raster(source: Source, fill: bool, classes: Container[str], monitor: Monitor) -> list[str]:
    """The warnings on a raster, and on those of its covariates that are not known to be ``classes``.

    A request to ``fill`` a raster whose only gaps seem to be undeclared is refused.
    """
    blocks = [source.read(window) for window in monitor.each(probe_windows(source.shape))]
    grids = [
        block.values if block.inside is None else np.where(block.inside, block.values, np.nan)
        for block in blocks
    ]
    warnings = raster_warnings(grids)
    for name in blocks[0].covariates:
        if name not in classes:
            warnings += raster_warnings([block.covariates[name] for block in blocks], f"The covariate {name}")

    if fill and not _has_gaps(source, monitor):
        code = _suspected_nodata(grids)
        if code is not None:
            symptom = _nodata_symptom(code, "The raster")
            raise InputError(
                f"No cell is NoData, so there is nothing to fill. {symptom} {_nodata_remedy(code)}"
            )
        warnings.append("No cell is NoData, so there was nothing to fill. Check the raster's NoData value.")
    return warnings


def _has_gaps(source: Source, monitor: Monitor) -> bool:
    """Whether any cell lacks a value and could be filled. The raster is read only as far as the first."""
    blocks = (source.read(window) for window in monitor.each(tiles(source.shape, _TILE_SIDE)))
    return any(np.any(block.covered & ~block.observed) for block in blocks)


def little_noise_warnings(source: Source, link: Link, noise: float) -> list[str]:
    """A warning if the ``noise`` variance is under a twentieth of the semivariance of neighbouring cells.

    Smoothing then changes almost nothing. Both are on the latent scale of the ``link``.
    """
    blocks = (source.read(window) for window in probe_windows(source.shape))
    grids = [link.to_latent(np.where(block.observed, block.values, np.nan)) for block in blocks]
    first, second = _neighbour_pairs(grids)
    semivariance = np.mean((first - second) ** 2) / 2 if len(first) else 0.0
    if not noise < semivariance / 20:
        return []
    is_untransformed = link is IDENTITY or isinstance(link, ClippedLink)
    scale = "" if is_untransformed else " after the transform"
    return [
        f"There is next to no noise to remove: its SD is about {figure(np.sqrt(noise), 2)}{scale}, where "
        f"neighbouring cells differ by {figure(np.sqrt(2 * semivariance), 2)}. The result is almost the "
        "input. If you know the noise to be larger, give noise_sd in the priors."
    ]
