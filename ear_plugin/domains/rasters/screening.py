"""Signs that a raster's numbers are not all measurements: an undeclared NoData code, or codes of classes."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from ...arrays import Array, Window, some_of, tiles
from ...errors import InputError
from ...findings import figure
from ...likelihoods.links import IDENTITY, ClippedLink, Link
from ...progress import Monitor
from .source import Source


def probe_windows(shape: tuple[int, int]) -> list[Window]:
    """All of a small raster, and a quarter of a million cells from all over a large one."""
    windows = tiles(shape, 64)
    return [windows[index] for index in some_of(len(windows), 64)]


def _neighbour_pairs(grids: Sequence[Array]) -> tuple[Array, Array]:
    """The values on the two sides of each edge between cells, where both have one."""
    first = np.concatenate([part.ravel() for grid in grids for part in (grid[1:], grid[:, 1:])])
    second = np.concatenate([part.ravel() for grid in grids for part in (grid[:-1], grid[:, :-1])])
    both = ~np.isnan(first + second)
    return first[both], second[both]


def undeclared_nodata(grids: Sequence[Array]) -> float | None:
    """Zero, or the least or the greatest value, if it fills patches that end in a cliff.

    Real zeros, as of rain, are reached gradually: the step to them is no larger than other steps. Fractions
    of both signs have no reason to rest at zero at all.
    """
    first, second = _neighbour_pairs(grids)
    steps = np.abs(first - second)
    for code in (0.0, first.min(), first.max()) if len(first) else ():
        sides = (first == code) * 1 + (second == code)
        inside, across, elsewhere = (steps[sides == count] for count in (2, 1, 0))
        changes = elsewhere[elsewhere > 0]
        # Eight edges take a few cells in a row, which chance does not give.
        if min(len(inside), len(changes)) < 8 or not len(across):
            continue
        is_amid = (
            first.min() < code < first.max() and len(changes) > 0.99 * len(elsewhere) and np.any(first % 1)
        )
        if is_amid or np.median(across) > 2 * np.quantile(changes, 0.9):
            return float(code)
    return None


def _looks_like_classes(grids: Sequence[Array], *, listed: bool = False) -> bool:
    """Whether these are whole numbers in flat patches, which do not climb from one value to the next.

    If they are ``listed`` in a table, either sign will do.
    """
    first, second = _neighbour_pairs(grids)
    if np.any(first % 1) or np.all(first == second):
        return listed and not np.any(first % 1)
    codes, ranks = np.unique([first, second], return_inverse=True)
    leaps = np.abs(np.diff(ranks.reshape(2, -1), axis=0))[0, first != second]
    # A quantity takes consecutive numbers, and moves by a small part of its range. Codes meet at random.
    climbs = np.median(np.diff(codes)) == 1 and np.mean(leaps <= max(len(codes) / 6, 1)) > 0.75
    is_flat = np.mean(first == second) > 0.5
    # CORINE, among the longest legends in common use, has 44 classes.
    are_codes = len(codes) <= 50 and not climbs
    return bool(is_flat or are_codes if listed else is_flat and are_codes)


def holds_classes(grids: Sequence[Array]) -> bool:
    """Of a raster with a colour table or category names. Only many, varied values are quantities."""
    return _looks_like_classes(grids, listed=True)


def check_not_classes(grids: Sequence[Array]) -> list[str]:
    """For a raster with a colour table or category names."""
    if holds_classes(grids):
        raise InputError(
            "The raster has a colour table or category names, so its values are classes. They cannot be "
            "averaged: the result would hold codes that do not exist. Use a majority filter or Sieve. If "
            "they are quantities, copy them with the Raster calculator, which drops the table."
        )
    return ["The raster has a colour table, but so many values that they were taken for quantities."]


def stack_warnings(values: Array) -> list[str]:
    """For time × row × column. Slices through time show a band that is all one code."""
    windows = probe_windows(values.shape[1:])
    picks = [divmod(index, len(windows)) for index in some_of(len(values) * len(windows), 256)]
    through_time = [values[:, rows.start, columns] for rows, columns in windows]
    return raster_warnings([values[time][windows[index]] for time, index in picks] + through_time)


def raster_warnings(grids: Sequence[Array], name: str = "The raster") -> list[str]:
    code = undeclared_nodata(grids)
    if code is not None:
        return [f"{_suspicion(code, name)} It was used as a real value. {_remedy(code)}"]
    if _looks_like_classes(grids):
        return [
            f"{name} holds a few whole numbers in flat patches, as a map of classes does, but was treated as "
            "a quantity. If the numbers are codes, the result means nothing."
            + (" Give it under Class rasters instead." if "covariate" in name else "")
        ]
    return []


def _suspicion(code: float, name: str) -> str:
    return f"{name} has patches of {code:g} that end abruptly, as gaps do."


def _remedy(code: float) -> str:
    return (
        f"If {code:g} means 'missing', declare it as NoData (in QGIS, under Layer Properties, Transparency) "
        "and run again."
    )


def screen(source: Source, fill: bool, classes: Container[str], monitor: Monitor) -> list[str]:
    """Warnings on a raster and its covariates. A ``fill`` whose only gaps are undeclared is refused."""
    blocks = [source.read(window) for window in monitor.each(probe_windows(source.shape))]
    grids = [
        block.values if block.inside is None else np.where(block.inside, block.values, np.nan)
        for block in blocks
    ]
    warnings = raster_warnings(grids)
    for name in (name for name in blocks[0].covariates if name not in classes):
        warnings += raster_warnings([block.covariates[name] for block in blocks], f"The covariate {name}")
    everywhere = map(source.read, monitor.each(tiles(source.shape, 1024)))
    if fill and not any(np.any(block.covered & ~block.observed) for block in everywhere):
        code = undeclared_nodata(grids)
        if code is not None:
            raise InputError(
                f"No cell is NoData, so there is nothing to fill. {_suspicion(code, 'The raster')} "
                + _remedy(code)
            )
        warnings.append("No cell is NoData, so there was nothing to fill. Check the raster's NoData value.")
    return warnings


def little_noise(source: Source, link: Link, noise: float) -> list[str]:
    """Say so if the ``noise`` variance is under a twentieth of what sets neighbouring cells apart."""
    blocks = map(source.read, probe_windows(source.shape))
    first, second = _neighbour_pairs([link.to_latent(np.where(x.observed, x.values, np.nan)) for x in blocks])
    semivariance = np.mean((first - second) ** 2) / 2 if len(first) else 0.0
    scale = "" if link is IDENTITY or isinstance(link, ClippedLink) else " after the transform"
    note = (
        f"There is next to no noise to remove: its SD is about {figure(np.sqrt(noise), 2)}{scale}, where "
        "neighbouring "
        f"cells differ by {figure(np.sqrt(2 * semivariance), 2)}. The result is almost the input. If "
        "you know "
        "the noise to be larger, give noise_sd in the priors."
    )
    return [note] if noise < semivariance / 20 else []
