"""The columns of results that are written beside an input's own fields."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

import numpy as np

from ....ear_plugin.arrays import Array
from ..styling.styles import Style

SHAPEFILE_NAME_LENGTH = 10
"""The most characters that a shapefile allows in the name of a field."""


@dataclass(frozen=True, eq=False)
class Column:
    """A new field and its values. With a ``style``, the layer can be coloured by it.

    ``kind`` is one of the field types in ``compat``, such as "float" or "text".
    """

    name: str
    values: Any
    kind: str = "float"
    style: Style | None = None
    alias: str = ""
    """What the attribute table calls it, if not the name of its style."""

    @property
    def heading(self) -> str:
        """The alias, or else the name and unit of the style. It is empty if there is neither."""
        if self.alias:
            return self.alias
        return self.style.shown.heading if self.style else ""

    def cells(self) -> list[Any]:
        """The values as plain Python ones, since QGIS drops a feature that holds a NumPy scalar.

        A float that is not finite becomes None, which is written as NULL.
        """
        if self.kind == "float":
            numbers = np.asarray(self.values, dtype=float).ravel().tolist()
            return [number if isfinite(number) else None for number in numbers]
        return self.values.tolist() if isinstance(self.values, np.ndarray) else list(self.values)

    def spread(self, rows: Array, size: int) -> Column:
        """A column of ``size`` values that has these at ``rows``, and is NULL elsewhere."""
        values = np.full(size, np.nan if self.kind == "float" else None)
        values[rows] = self.values
        return replace(self, values=values)


def with_unused_names(columns: Sequence[Column], taken: Sequence[str]) -> list[Column]:
    """If any column's name is ``taken``, give them all the same numeric suffix, as in ear_mean_2."""
    taken_names = {name.casefold() for name in taken}
    names = [column.name for column in columns]
    number = 1
    while taken_names & set(names):
        number += 1
        names = [_numbered(column.name, number) for column in columns]
        if len(set(names)) < len(names):
            # Shortening has made two names the same, so make more room by shortening their prefix.
            names = [_numbered(column.name.replace("ear_", "e"), number) for column in columns]
    return [replace(column, name=name) for column, name in zip(columns, names)]


def _numbered(name: str, number: int) -> str:
    """Add a numeric suffix to a name, and shorten the name so that the whole fits in a shapefile."""
    suffix = f"_{number}"
    return name[: SHAPEFILE_NAME_LENGTH - len(suffix)] + suffix


def as_text_cell(text: str) -> str:
    """Put an apostrophe before any text that a spreadsheet would otherwise run as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
