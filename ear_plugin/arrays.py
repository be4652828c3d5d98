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
Rows = Union[Array, slice]
ALL = slice(None)
Index = Union[int, Rows, tuple[Union[int, Rows], ...]]
Window = tuple[slice, slice]
"""Rows and columns of a grid."""
Values = Mapping[str, Any]
"""One value, or one array of draws, for each parameter of a model."""


def slices(count: int, size: int) -> Iterator[slice]:
    """Cut ``range(count)`` into consecutive runs of at most ``size``."""
    size = max(1, size)
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def tiles(shape: tuple[int, int], size: int) -> list[Window]:
    """Cut a grid into windows at most ``size`` cells square, in row order."""
    return [(rows, columns) for rows in slices(shape[0], size) for columns in slices(shape[1], size)]


def spread_evenly(count: int, most: int) -> Array:
    """At most ``most`` indices that span ``range(count)``."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def some_of(count: int, most: int) -> Array:
    """At most ``most`` indices, sorted and always the same. Even steps could follow a grid's columns."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def as_floats(values: object, *, copy: bool = True) -> Array:
    """Floats in which masked and infinite entries are NaN. Without ``copy``, a clean array is kept."""
    if not copy and type(values) is np.ndarray and values.dtype == float and not np.isinf(values).any():
        return values
    floats = np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    floats[np.isinf(floats)] = np.nan
    return floats


def ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Every whole number from each start up to its stop, with the index of its range."""
    counts = (stops - starts).astype(np.int64)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (starts.astype(np.int64) - np.cumsum(counts) + counts)[owners]


def round_up(size: float) -> float:
    """To 1, 2, 2.5 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    return float(f"{next(step * power for step in (1, 2, 2.5, 5, 10) if step * power >= size):.3g}")
