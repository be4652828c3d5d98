"""Estimates with Wald intervals, and the table that sets them beside a plainer fit's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from ..arrays import ArrayLike
from ..findings import between
from ..model.encoder import Encoder
from ..results.fit import Summary
from ..results.predictions import tail_of

Row = tuple[object, ...]


def coefficient_names(encoder: Encoder, taken: Sequence[str]) -> list[str]:
    return [
        f"{name} (covariate)" if index and name in ("intercept", *taken) else name
        for index, name in enumerate(encoder.names)
    ]


def summaries(
    names: Sequence[str], estimates: ArrayLike, errors: ArrayLike, level: float
) -> dict[str, Summary]:
    means, sds, z = np.asarray(estimates), np.asarray(errors), -special.ndtri(tail_of(level))
    rows = np.column_stack([means, sds, means - z * sds, means + z * sds, np.full((len(sds), 3), np.nan)])
    return {name: Summary(*row) for name, row in zip(names, rows.tolist())}


def estimates_table(ours: Mapping[str, Summary], label: str, level: float) -> list[Row]:
    rows = [(name, row.mean, row.sd, between(row.lower, row.upper)) for name, row in ours.items()]
    return [("Parameter", label, "Standard error", f"{level:g}% interval"), *rows]


def beside(table: list[Row], theirs: Mapping[str, Summary], label: str) -> list[Row]:
    found = [theirs.get(str(row[0])) for row in table[1:]]
    return [
        (*table[0], label, "Standard error"),
        *((*row, *((one.mean, one.sd) if one else ("", ""))) for row, one in zip(table[1:], found)),
    ]
