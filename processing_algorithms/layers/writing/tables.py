"""New columns beside an input's own fields."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....ear_plugin.arrays import Array
from ..styling.styles import Style


@dataclass(frozen=True, eq=False)
class Column:
    """``kind`` is a key of the field types in ``compat``. A column with a ``style`` can colour its layer."""

    name: str
    values: Any
    kind: str = "float"
    style: Style | None = None
    alias: str = ""
    """What the attribute table calls it, if not the name of its style."""

    @property
    def heading(self) -> str:
        return self.alias or (self.style.shown.heading if self.style else "")

    def cells(self) -> list[Any]:
        """Plain Python values, since QGIS drops a feature that holds a NumPy scalar."""
        if self.kind == "float":
            return [
                value if value - value == 0 else None
                for value in np.asarray(self.values, dtype=float).ravel().tolist()
            ]
        return self.values.tolist() if isinstance(self.values, np.ndarray) else list(self.values)

    def spread(self, rows: Array, size: int) -> Column:
        """These values at ``rows`` of a longer column that is otherwise NULL."""
        values = np.full(size, np.nan if self.kind == "float" else None)
        values[rows] = self.values
        return replace(self, values=values)


def renamed(columns: Sequence[Column], taken: Sequence[str]) -> list[Column]:
    """Number the new fields where any name is taken, keeping within a shapefile's ten characters."""
    used, names, number = {name.casefold() for name in taken}, [column.name for column in columns], 1
    while used & set(names):
        number += 1
        names = [f"{column.name[: 9 - len(str(number))]}_{number}" for column in columns]
        if len(set(names)) < len(names):
            names = [
                f"{column.name.replace('ear_', 'e')[: 9 - len(str(number))]}_{number}" for column in columns
            ]
    return [replace(column, name=name) for column, name in zip(columns, names)]


def as_text_cell(text: str) -> str:
    """Stop a spreadsheet from running a name as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
