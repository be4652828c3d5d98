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
class CompleteCases:
    """The data at the sites that have a value and every covariate."""

    used: Array
    """A mask over all the sites, which marks the complete cases."""
    values: Array
    """One value for each case."""
    encoder: Encoder
    matrix: Array
    """The design matrix, as case × coefficient: an intercept, and then the standardised covariates."""

    @classmethod
    def read(cls, values: ArrayLike, covariates: Covariates | None, size: int) -> CompleteCases:
        """Check the arguments of a public function, which are for ``size`` sites, and pick out the cases."""
        all_values = per_place(values, size, "values")
        covariates = covariates or {}
        used = ~np.isnan(all_values) & complete_rows(covariates, size)
        used_values = all_values[used]
        check_values(used_values)
        encoder = Encoder.learn(covariates, used)
        matrix = encoder.encode(covariates, size)[used]
        # This refuses covariates that reproduce the values exactly. The spread itself is not needed.
        unexplained_spread(used_values, matrix)
        return cls(used, used_values, encoder, matrix)

    @property
    def warnings(self) -> list[str]:
        """Warnings about values that look like codes for "missing"."""
        return value_warnings(self.values)

    def subgraph(self, graph: Graph, site_noun: str = "place") -> Graph:
        """The part of a ``graph`` of all the sites that joins the cases. It is refused if it has no link."""
        subgraph = graph.subgraph(np.flatnonzero(self.used))
        if not subgraph.link_count:
            raise InputError(
                f"No {site_noun} with a value has a neighbour with one. Use k nearest neighbours, or a "
                "larger distance."
            )
        return subgraph

    def at_all_sites(self, values: Array) -> Array:
        """Expand the last axis of an array from the cases to all the sites, with NaN at the others."""
        expanded = np.full((*values.shape[:-1], len(self.used)), np.nan)
        expanded[..., self.used] = values
        return expanded
