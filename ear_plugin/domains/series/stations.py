"""The spatial side of the model at scattered stations: one EAR correlation, in its own eigenbasis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Callable

import numpy as np

from ...arrays import Array, Values
from ...covariances.covariance import Covariance, Pairs
from ...covariances.stationary import StationaryModel
from ...graphs.bases import Basis, GraphBasis
from ...graphs.graph import Graph
from ...graphs.proximity import nearest_graph
from ...graphs.rings import graph_rings
from ...inference import priors
from ...inference.parameters import ParameterSpace
from .lattice import PREFIXES

_SHAPE = ("range", "theta", "stretch_x", "stretch_xy")


@dataclass(frozen=True, eq=False)
class Stations:
    """Each station also has a level, a trend, AR(1) departures and waves that it shares with no other."""

    model: StationaryModel
    points: Array
    has_fixed_basis = False
    tiling = mirror = None

    def declare(self, space: ParameterSpace, prefixes: list[str], scale: float) -> None:
        self.model.declare_shape(space)
        space.add("site_level_sd", priors.exponential(scale / 2))
        space.add("site_departure_sd", priors.exponential(scale / 2))

    def declare_season(self, space: ParameterSpace, scale: float) -> None:
        space.add("site_season_sd", priors.exponential(scale / 2), start=-0.4)

    def declare_own_trend(self, space: ParameterSpace, scale: float) -> None:
        """Without this part, the drift of one instrument would have to be a bump in the field of slopes."""
        space.add_unless_all_fixed("site_trend_sd", priors.exponential(scale / 2), start=-0.4)

    def ones(self, basis: Basis) -> Array:
        """A constant map, by frequency."""
        return basis.forward(np.ones(len(self.points)))

    def __getstate__(self) -> dict[str, object]:
        """Pickle leaves out the cache of eigenbases, which is made again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "_decompose"}

    @cached_property
    def _decompose(self) -> Callable[..., tuple[Covariance, GraphBasis]]:
        pairs = Pairs(self.points)

        @lru_cache(maxsize=8)
        def decompose(*shape: tuple[str, float]) -> tuple[Covariance, GraphBasis]:
            correlation = self.model.at({**dict(shape), "spatial_sd": 1.0})
            strengths, vectors = np.linalg.eigh(pairs.matrix(correlation, 1e-8), "U")
            return correlation, GraphBasis(
                np.maximum(strengths, 1e-8), vectors, np.zeros(len(vectors), dtype=int)
            )

        return decompose

    def _shape(self, values: Values) -> tuple[Covariance, GraphBasis]:
        return self._decompose(*((name, float(values[name])) for name in _SHAPE if name in values))

    @staticmethod
    def sizes(values: Values) -> tuple[Array, Array]:
        """The variances of the four fields, and of the stations' own parts of them."""
        fields = [f"{prefix}spatial_sd" for prefix in (*PREFIXES, "season_")]
        own = ["site_level_sd", "site_trend_sd", "site_departure_sd", "site_season_sd"]
        first, second = (
            np.array([[values.get(name, 0.0) ** 2] for name in names]) for names in (fields, own)
        )
        return first, second

    def at(self, values: Values) -> tuple[GraphBasis, Array]:
        basis, (fields, own) = self._shape(values)[1], self.sizes(values)
        return basis, fields * basis.eigenvalues + own

    def elsewhere(self, values: Values, targets: Array) -> tuple[GraphBasis, Array, Array]:
        """Loadings of new places on the frequencies, the variances that they carry, and those they miss."""
        (correlation, basis), (fields, own) = self._shape(values), self.sizes(values)
        loadings = basis.forward(correlation.between(targets, self.points)) / basis.eigenvalues
        missed = np.maximum(1 - loadings**2 @ basis.eigenvalues, 0)
        return replace(basis, vectors=loadings), fields * basis.eigenvalues, fields * missed + own

    def neighbours(self) -> Graph:
        return nearest_graph(self.points)

    def around(self, sites: Array) -> Array:
        """The places next to each, padded with −1."""
        return graph_rings(self.neighbours(), sites)[0]

    def part(self, seen: Array, most: int) -> tuple[Array, Stations]:
        if len(seen) <= 1.3 * most:
            return np.arange(len(seen)), self
        lots = np.random.default_rng(0).random(len(seen))[np.argsort(np.lexsort(self.points.T))]
        sites = np.lexsort((lots, -seen))[:most]
        return sites, replace(self, points=self.points[sites])
