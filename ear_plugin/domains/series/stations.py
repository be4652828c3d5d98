"""The spatial side of the model at scattered stations: one EAR correlation, in its own eigenbasis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Callable

import numpy as np

from ...arrays import Array, Values
from ...covariances.covariance import Covariance, PointPairs
from ...covariances.stationary import StationaryModel
from ...graphs.bases import Basis, GraphBasis
from ...graphs.graph import Graph
from ...graphs.proximity import nearest_graph
from ...graphs.rings import graph_rings
from ...inference import priors
from ...inference.parameters import ParameterSpace
from .lattice import SUBSET_SLACK
from .layout import FIELD_PREFIXES, TargetPlaces

_SHAPE_PARAMETERS = ("range", "theta", "stretch_x", "stretch_xy")
"""The parameters that the correlation depends on, and so its eigenvectors too."""
_FIELD_SDS = tuple(f"{prefix}spatial_sd" for prefix in (*FIELD_PREFIXES, "season_"))
_STATION_SDS = ("site_level_sd", "site_trend_sd", "site_departure_sd", "site_season_sd")
_JITTER = 1e-8
"""Added to the diagonal of the correlation matrix, to keep it positive definite."""


@dataclass(frozen=True, eq=False)
class Stations:
    """Scattered points, at which all the fields have the correlation of one stationary ``model``.

    Each station also has a level, a trend, AR(1) departures and waves that it shares with no other. So a
    field has the covariance σ² C + ω² I, whose eigenvectors are those of the correlation matrix C.
    ``Lattice`` has the same methods for areas and cells.
    """

    model: StationaryModel
    points: Array
    has_fixed_basis = False
    cells = None
    mirror = None

    def declare(self, space: ParameterSpace, prefixes: list[str], scale: float) -> None:
        """Add the shape of the correlation, and the SDs of each station's own level and departures.

        ``scale`` is the SD of the data within stations.
        """
        self.model.declare_shape(space)
        space.add("site_level_sd", priors.exponential(scale / 2))
        space.add("site_departure_sd", priors.exponential(scale / 2))

    def declare_season(self, space: ParameterSpace, scale: float) -> None:
        """Add the SD of each station's own waves. ``scale`` is the prior mean of the SD of their field."""
        space.add("site_season_sd", priors.exponential(scale / 2), start=-0.4)

    def declare_own_trend(self, space: ParameterSpace, scale: float) -> None:
        """Add the SD of each station's own trend. ``scale`` is the prior mean of the SD of the slopes' field.

        Without this part, the drift of one instrument would have to be a bump in that field.
        """
        space.add_unless_all_fixed("site_trend_sd", priors.exponential(scale / 2), start=-0.4)

    def rotated_ones(self, basis: Basis) -> Array:
        """A map of ones, in the ``basis`` that ``decompose`` gave."""
        return basis.forward(np.ones(len(self.points)))

    def __getstate__(self) -> dict[str, object]:
        """Leave the cache of eigenbases out of a pickle. It is made again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "_cached_eigenbasis"}

    @cached_property
    def _cached_eigenbasis(self) -> Callable[..., tuple[Covariance, GraphBasis]]:
        """A function of the shape parameters, as pairs of name and value, that remembers its last results."""
        pairs = PointPairs(self.points)

        @lru_cache(maxsize=8)
        def eigenbasis(*shape: tuple[str, float]) -> tuple[Covariance, GraphBasis]:
            correlation = self.model.at({**dict(shape), "spatial_sd": 1.0})
            eigenvalues, eigenvectors = np.linalg.eigh(pairs.matrix(correlation, _JITTER), "U")
            components = np.zeros(len(eigenvectors), dtype=int)
            return correlation, GraphBasis(np.maximum(eigenvalues, _JITTER), eigenvectors, components)

        return eigenbasis

    def _correlation_and_basis(self, values: Values) -> tuple[Covariance, GraphBasis]:
        """The correlation function at these parameter values, and the eigenbasis of its matrix."""
        shape = [(name, float(values[name])) for name in _SHAPE_PARAMETERS if name in values]
        return self._cached_eigenbasis(*shape)

    def decompose(self, values: Values) -> tuple[GraphBasis, Array]:
        """The basis, and the fields' variances in it at these parameter values, as field × frequency."""
        _, basis = self._correlation_and_basis(values)
        return basis, _variances(values, _FIELD_SDS) * basis.eigenvalues + _variances(values, _STATION_SDS)

    def extend_to(self, values: Values, points: Array) -> tuple[TargetPlaces, Array]:
        """Extend the basis to new ``points`` by simple kriging, which is also Nyström's method.

        With C = U Λ U′, a point whose correlations with the stations are c has the loadings c′ U Λ⁻¹. Also
        returns the variances that the stations say nothing about, as field × point: the kriging variance of
        each field, plus that of the point's own part.
        """
        correlation, basis = self._correlation_and_basis(values)
        field_variances = _variances(values, _FIELD_SDS)
        loadings = basis.forward(correlation.between(points, self.points)) / basis.eigenvalues
        unexplained_shares = np.maximum(1 - loadings**2 @ basis.eigenvalues, 0)
        targets = TargetPlaces(replace(basis, vectors=loadings), field_variances * basis.eigenvalues)
        return targets, field_variances * unexplained_shares + _variances(values, _STATION_SDS)

    def neighbour_graph(self) -> Graph:
        return nearest_graph(self.points)

    def neighbours_of(self, places: Array) -> Array:
        """The stations next to each of some ``places``, as place × neighbour, padded with −1."""
        return graph_rings(self.neighbour_graph(), places)[0]

    def subset(self, value_counts: Array, most: int) -> tuple[Array, Stations]:
        """The indices of about ``most`` stations that have the most values, and those stations.

        Ties are broken at random, in a way that does not depend on the order of the stations.
        """
        station_count = len(value_counts)
        if station_count <= SUBSET_SLACK * most:
            return np.arange(station_count), self
        ranks_by_position = np.argsort(np.lexsort(self.points.T))
        tie_breakers = np.random.default_rng(0).random(station_count)[ranks_by_position]
        places = np.lexsort((tie_breakers, -value_counts))[:most]
        return places, replace(self, points=self.points[places])


def _variances(values: Values, sd_names: tuple[str, ...]) -> Array:
    """The squares of some SDs, as a column. One that the model lacks is zero."""
    return np.array([[values.get(name, 0.0) ** 2] for name in sd_names])
