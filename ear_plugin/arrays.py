"""Type names and small array helpers that the whole core shares."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Union

import numpy as np
from numpy.typing import ArrayLike as ArrayLike

if TYPE_CHECKING:
    from typing_extensions import TypeAlias

# With no type arguments, which NumPy accepts only from 1.22.
Array: TypeAlias = np.ndarray
Numbers = Union[Array, float]
"""An array, or one number that stands for all its entries."""
Rows = Union[Array, slice]
"""A selection along one axis: indices, a boolean mask or a slice."""
ALL = slice(None)
"""Selects every row, without a copy."""
Index = Union[int, Rows, tuple[Union[int, Rows], ...]]
Window = tuple[slice, slice]
"""A rectangle of cells in a grid, as its rows and its columns."""
Values = Mapping[str, Any]
"""One value, or one array of draws, for each parameter of a model."""


def slices(count: int, size: int) -> Iterator[slice]:
    """Cut ``range(count)`` into consecutive slices of at most ``size`` items. A size under 1 counts as 1."""
    size = max(1, size)
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def tiles(shape: tuple[int, int], size: int) -> list[Window]:
    """Cut a grid into windows at most ``size`` cells square, in row order."""
    return [(rows, columns) for rows in slices(shape[0], size) for columns in slices(shape[1], size)]


def spread_evenly(count: int, most: int) -> Array:
    """Choose up to ``most`` evenly spaced indices, from the first to the last of ``range(count)``."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def sample_indices(count: int, most: int) -> Array:
    """Choose a random sample of up to ``most`` indices from ``range(count)``, in increasing order.

    The seed is fixed, so the sample is always the same. Unlike evenly spaced indices, it cannot fall into
    step with the columns of a grid.
    """
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def as_floats(values: object, *, copy: bool = True) -> Array:
    """Convert ``values`` to an array of floats in which masked and infinite entries are NaN.

    If ``copy`` is false, an array that is already in that form is returned as it is.
    """
    if not copy and type(values) is np.ndarray and values.dtype == float and not np.isinf(values).any():
        return values
    floats = np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    floats[np.isinf(floats)] = np.nan
    return floats


def concatenated_ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Concatenate ``range(start, stop)`` for each pair of ``starts`` and ``stops``.

    Return the index of the pair that each number came from, and then the numbers. For starts of [5, 1] and
    stops of [7, 2], those are [0, 0, 1] and [5, 6, 1].
    """
    lengths = (stops - starts).astype(np.int64)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    # Within one range, each number differs from its position in the result by the same offset.
    offsets = starts.astype(np.int64) - np.cumsum(lengths) + lengths
    return owners, np.arange(len(owners)) + offsets[owners]


def round_up(size: float) -> float:
    """Round a positive number up to 1, 2, 2.5 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    rounded = next(step * power for step in (1, 2, 2.5, 5, 10) if step * power >= size)
    # Passing through text removes the rounding error of the product.
    return float(f"{rounded:.3g}")
