"""The neighbour graph."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..arrays import Array, ArrayLike
from ..errors import InputError
from ..geometry.coordinates import diagonal, without_strays

_PRIME = 2**31 - 1


@dataclass(frozen=True, eq=False)
class Graph:
    """Symmetric, non-negative weights between sites, and the sites' planar centres if known."""

    weights: sparse.csr_matrix
    centres: Array | None = None

    @classmethod
    def from_links(
        cls,
        size: int,
        first: ArrayLike,
        second: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        centres: Array | None = None,
    ) -> Graph:
        """Link each ``first`` site to its ``second``. A link given twice keeps its larger weight."""
        first, second = np.asarray(first, dtype=np.int64), np.asarray(second, dtype=np.int64)
        weights = np.broadcast_to(np.asarray(weights, dtype=float), first.shape)
        if not np.all(np.isfinite(weights) & (weights >= 0)):
            raise InputError("Neighbour weights must be finite and not negative. Correct the weights.")
        order = np.argsort(-weights, kind="stable")
        order = order[(first[order] != second[order]) & (weights[order] > 0)]
        low, high = np.minimum(first, second)[order], np.maximum(first, second)[order]
        keep = np.unique(low * size + high, return_index=True)[1]
        upper = sparse.csr_matrix((weights[order][keep], (low[keep], high[keep])), shape=(size, size))
        return cls((upper + upper.T).tocsr(), centres)

    @classmethod
    def from_grid(cls, shape: tuple[int, int], *, torus: bool = False) -> Graph:
        """Rook neighbours of a grid's cells in row order, with free edges or wrapped round."""

        def chain(length: int) -> sparse.csr_matrix:
            sites = np.arange(length if torus and length > 1 else length - 1)
            forward = sparse.csr_matrix(
                (np.ones(sites.size), (sites, (sites + 1) % length)), (length, length)
            )
            return forward + forward.T

        rows, columns = np.indices(shape).reshape(2, -1)
        weights = sparse.kronsum(chain(shape[1]), chain(shape[0]), format="csr")
        weights.eliminate_zeros()
        return cls(weights, np.column_stack([columns, -rows]).astype(float))

    @property
    def size(self) -> int:
        return int(self.weights.shape[0])

    @cached_property
    def links(self) -> tuple[Array, Array, Array]:
        """The two ends and the weight of each link, listed once."""
        upper = sparse.triu(self.weights, format="coo")
        return upper.row, upper.col, upper.data

    @property
    def link_count(self) -> int:
        return len(self.links[0])

    @cached_property
    def degrees(self) -> Array:
        return np.asarray(self.weights.sum(axis=1)).ravel()

    @cached_property
    def components(self) -> Array:
        """The number of the connected component that each site lies in."""
        return connected_components(self.weights, directed=False)[1]

    @property
    def component_count(self) -> int:
        return int(self.components.max()) + 1

    @property
    def islands(self) -> Array:
        """The sites with no neighbour."""
        return np.flatnonzero(self.degrees == 0)

    @cached_property
    def step(self) -> float:
        """The cell size of the square grid whose Laplacian acts like this graph's."""
        if self.centres is None or not self.link_count:
            return 1.0
        squares = self.link_lengths() ** 2
        return float(np.sqrt(np.median(squares * self.links[2]) * self.link_count / (2 * self.size))) or 1.0

    @cached_property
    def unevenness(self) -> float:
        """The largest sum of a site's weights over a low one. Polygons that touch have about 5."""
        return float(self.degrees.max() / np.quantile(self.degrees[self.degrees > 0], 0.05))

    @cached_property
    def extent(self) -> float:
        """The length of the map's diagonal."""
        length = np.sqrt(2 * self.size) if self.centres is None else diagonal(without_strays(self.centres))
        return max(length, self.step)

    @cached_property
    def canonical_order(self) -> Array:
        """An order of the sites that does not depend on how they were numbered.

        It goes by position or, without centres, by a hash of ever wider neighbourhoods (colour refinement).
        """
        if self.centres is not None:
            return np.lexsort(self.centres.T)
        linked, colours = self.weights.astype(bool).astype(np.int64), np.ones(self.size, dtype=np.int64)
        for _ in range(8):
            colours = (linked @ colours + 7 * colours + 1) % _PRIME
            colours = colours**2 % _PRIME
        return np.argsort(colours, kind="stable")

    def link_lengths(self) -> Array:
        centres = self.known_centres()
        return np.linalg.norm(centres[self.links[0]] - centres[self.links[1]], axis=1)

    def laplacian(self) -> sparse.csr_matrix:
        return (sparse.diags(self.degrees) - self.weights).tocsr()

    def subgraph(self, sites: Array) -> Graph:
        return Graph(self.weights[sites][:, sites], None if self.centres is None else self.centres[sites])

    def to_order(self, order: int) -> Graph:
        """Link, with weight one, all sites at most ``order`` steps apart."""
        if order < 1:
            raise InputError(f"The neighbour order must be at least 1, not {order}.")
        if order == 1:
            return self
        reach = one_step = self.weights.astype(bool) + sparse.identity(self.size, dtype=bool)
        for _ in range(order - 1):
            check_link_count(reach.nnz * one_step.nnz / self.size / 8, "Use a lower order.")
            reach = reach @ one_step
        return Graph.from_links(self.size, *reach.nonzero(), centres=self.centres)

    def row_standardised(self) -> sparse.csr_matrix:
        return sparse.diags(1 / np.where(self.degrees > 0, self.degrees, 1)) @ self.weights

    def weighted(self, weighting: str, *, distance: float | None = None) -> Graph:
        """Weigh a link of length d by 1 − d/δ ("linear") or δ/d − 1 ("reciprocal").

        The forms are those of Pettitt, Weir and Hart (2002). δ is ``distance``, or a tenth more than
        the longest link. "uniform" leaves the weights as they are.
        """
        if weighting not in ("uniform", "linear", "reciprocal"):
            raise InputError(f"Unknown weighting {weighting!r}. Use uniform, linear or reciprocal.")
        if weighting == "uniform" or not self.link_count:
            return self
        lengths = self.link_lengths()
        # The bounds keep coincident sites finite and the links at exactly δ alive.
        ratio = np.clip(lengths / (distance or 1.1 * lengths.max() or 1.0), 0.01, 0.999)
        weights = 1 - ratio if weighting == "linear" else 1 / ratio - 1
        return Graph.from_links(self.size, *self.links[:2], weights, centres=self.centres)

    def connected(self) -> Graph:
        """Join every island and separate component to its nearest site outside it."""
        graph, centres = self, self.known_centres()
        tree = cKDTree(centres)
        typical = float(np.median(self.links[2])) if self.link_count else 1.0
        while graph.component_count > 1:
            labels = graph.components
            groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
            groups.sort(key=len)
            first, second = np.array([_shortest_exit(tree, labels, sites) for sites in groups[:-1]]).T
            bridges = Graph.from_links(self.size, first, second, typical)
            graph = replace(graph, weights=graph.weights + bridges.weights)
        return graph

    def known_centres(self) -> Array:
        if self.centres is None:
            raise InputError("This needs the sites' positions. Build the graph with centres.")
        return self.centres


def check_link_count(count: float, remedy: str) -> None:
    if count > 3e7:
        raise InputError(f"The graph would have about {count:,.0f} links; the limit is 30 million. {remedy}")


def _shortest_exit(tree: cKDTree, labels: Array, sites: Array) -> tuple[int, int]:
    if len(sites) < 100:
        distances, found = tree.query(tree.data[sites], len(sites) + 1)
        distances[labels[found] == labels[sites[0]]] = np.inf
        row, column = np.unravel_index(distances.argmin(), distances.shape)
        return sites[row], found[row, column]
    outside = np.flatnonzero(labels != labels[sites[0]])
    distances, found = cKDTree(tree.data[outside]).query(tree.data[sites])
    return sites[distances.argmin()], outside[found[distances.argmin()]]
