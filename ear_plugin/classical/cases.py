"""The complete cases that the classical analyses work on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, ArrayLike
from ..errors import InputError
from ..graphs.graph import Graph
from ..model.design import unexplained_spread
from ..model.encoder import Covariates, Encoder, complete_rows
from ..model.value_checks import check_values, per_place, value_warnings


@dataclass(frozen=True, eq=False)
class Cases:
    """The places that have a value and every covariate."""

    used: Array
    values: Array
    encoder: Encoder
    matrix: Array

    @classmethod
    def read(cls, values: ArrayLike, covariates: Covariates | None, size: int) -> Cases:
        data, covariates = per_place(values, size, "values"), covariates or {}
        used = ~np.isnan(data) & complete_rows(covariates, size)
        check_values(data[used])
        encoder = Encoder.learn(covariates, used)
        matrix = encoder.encode(covariates, size)[used]
        unexplained_spread(data[used], matrix)
        return cls(used, data[used], encoder, matrix)

    @property
    def warnings(self) -> list[str]:
        return value_warnings(self.values)

    def linked(self, graph: Graph, unit: str = "place") -> Graph:
        """The graph among the cases, which must have a link. ``unit`` is what the refusal calls a site."""
        found = graph.subgraph(np.flatnonzero(self.used))
        if not found.link_count:
            raise InputError(
                f"No {unit} with a value has a neighbour with one. Use k nearest neighbours, or a larger "
                "distance."
            )
        return found

    def placed(self, values: Array) -> Array:
        """From the cases, along the last axis, to every place. The others get NaN."""
        found = np.full((*values.shape[:-1], len(self.used)), np.nan)
        found[..., self.used] = values
        return found
