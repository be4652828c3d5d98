"""The neighbour graph: which sites are linked, and with what weights."""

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

_MOST_LINKS = 3e7
_HASH_PRIME = 2**31 - 1
"""The modulus of the hash in ``canonical_order``. Its square fits in a 64-bit integer."""
_HASH_ROUNDS = 8
"""A site's hash describes the graph within this many steps of it."""
_FEW_SITES = 100
"""For a component of fewer sites, searching the tree of all sites is cheaper than building another tree."""


@dataclass(frozen=True, eq=False)
class Graph:
    """Symmetric, non-negative weights between sites, and the sites' planar centres if known.

    ``weights`` is the site × site matrix W, with a zero diagonal. ``centres`` is site × 2.
    """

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
        """Link each ``first`` site to its ``second``, among ``size`` sites that are numbered from 0.

        A link given twice, in either direction, keeps its larger weight. Links of weight zero, and those from
        a site to itself, are dropped.
        """
        first = np.asarray(first, dtype=np.int64)
        second = np.asarray(second, dtype=np.int64)
        weights = np.broadcast_to(np.asarray(weights, dtype=float), first.shape)
        if not np.all(np.isfinite(weights) & (weights >= 0)):
            raise InputError("Neighbour weights must be finite and not negative. Correct the weights.")

        # The heaviest links come first, because np.unique keeps the first of any repeats.
        order = np.argsort(-weights, kind="stable")
        order = order[(first[order] != second[order]) & (weights[order] > 0)]
        low = np.minimum(first, second)[order]
        high = np.maximum(first, second)[order]
        kept = np.unique(low * size + high, return_index=True)[1]
        upper = sparse.csr_matrix((weights[order][kept], (low[kept], high[kept])), shape=(size, size))
        return cls((upper + upper.T).tocsr(), centres)

    @classmethod
    def from_grid(cls, shape: tuple[int, int], *, torus: bool = False) -> Graph:
        """Link the rook neighbours among a grid's cells, in row order. A ``torus`` joins opposite edges."""
        along_rows = _chain_weights(shape[1], torus)
        down_columns = _chain_weights(shape[0], torus)
        weights = sparse.kronsum(along_rows, down_columns, format="csr")
        weights.eliminate_zeros()
        rows, columns = np.indices(shape).reshape(2, -1)
        return cls(weights, np.column_stack([columns, -rows]).astype(float))

    @property
    def size(self) -> int:
        """The number of sites."""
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
        """The sum of each site's weights, which is the diagonal of D."""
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
        """The cell size of the square grid whose Laplacian acts like this graph's; 1 without centres.

        A grid of cell size h has two links for each site, so weight × length² sums to 2 h² for each site.
        This solves for h, with the median link in place of the mean.
        """
        if self.centres is None or not self.link_count:
            return 1.0
        _, _, link_weights = self.links
        typical_square = np.median(self.link_lengths() ** 2 * link_weights)
        step = float(np.sqrt(typical_square * self.link_count / (2 * self.size)))
        return step or 1.0

    @cached_property
    def unevenness(self) -> float:
        """The largest degree over the 5th percentile of the degrees. Polygons that touch have about 5."""
        low_degree = np.quantile(self.degrees[self.degrees > 0], 0.05)
        return float(self.degrees.max() / low_degree)

    @cached_property
    def extent(self) -> float:
        """The length of the map's diagonal. Without centres, it is that of a square grid of unit cells."""
        if self.centres is None:
            return max(np.sqrt(2 * self.size), self.step)
        return max(diagonal(without_strays(self.centres)), self.step)

    @cached_property
    def canonical_order(self) -> Array:
        """An order of the sites that does not depend on how they were numbered.

        It goes by position or, without centres, by a hash of ever wider neighbourhoods (colour refinement).
        """
        if self.centres is not None:
            return np.lexsort(self.centres.T)
        adjacency = self.weights.astype(bool).astype(np.int64)
        colours = np.ones(self.size, dtype=np.int64)
        for _ in range(_HASH_ROUNDS):
            # Mix each site's colour with the sum of its neighbours', and scramble the result by squaring it.
            colours = (adjacency @ colours + 7 * colours + 1) % _HASH_PRIME
            colours = colours**2 % _HASH_PRIME
        return np.argsort(colours, kind="stable")

    def link_lengths(self) -> Array:
        """The distance between the centres at the ends of each of the ``links``."""
        centres = self.known_centres()
        first, second, _ = self.links
        return np.linalg.norm(centres[first] - centres[second], axis=1)

    def laplacian(self) -> sparse.csr_matrix:
        """The graph Laplacian L = D − W."""
        return (sparse.diags(self.degrees) - self.weights).tocsr()

    def subgraph(self, sites: Array) -> Graph:
        """The graph of these ``sites`` alone, in the order given."""
        centres = None if self.centres is None else self.centres[sites]
        return Graph(self.weights[sites][:, sites], centres)

    def to_order(self, order: int) -> Graph:
        """Link, with weight one, all sites at most ``order`` steps apart."""
        if order < 1:
            raise InputError(f"The neighbour order must be at least 1, not {order}.")
        if order == 1:
            return self
        one_step = self.weights.astype(bool) + sparse.identity(self.size, dtype=bool)
        reachable = one_step
        for _ in range(order - 1):
            # Many paths join the same two sites, so the links are taken to be an eighth of the paths.
            path_count = reachable.nnz * one_step.nnz / self.size
            check_link_count(path_count / 8, "Use a lower order.")
            reachable = reachable @ one_step
        first, second = reachable.nonzero()
        return Graph.from_links(self.size, first, second, centres=self.centres)

    def row_standardised(self) -> sparse.csr_matrix:
        """The weights D⁻¹ W, whose rows sum to one. An island's row stays zero."""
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
        cutoff = distance or 1.1 * lengths.max()
        if not cutoff:
            cutoff = 1.0
        # The bounds give coincident sites a finite weight, and links of exactly δ a positive one.
        ratio = np.clip(lengths / cutoff, 0.01, 0.999)
        weights = 1 - ratio if weighting == "linear" else 1 / ratio - 1
        first, second, _ = self.links
        return Graph.from_links(self.size, first, second, weights, centres=self.centres)

    def connected(self) -> Graph:
        """Join every island and separate component to its nearest site outside it.

        This is repeated until one component is left. The new links get the median weight of the old.
        """
        tree = cKDTree(self.known_centres())
        median_weight = float(np.median(self.links[2])) if self.link_count else 1.0
        graph = self
        while graph.component_count > 1:
            labels = graph.components
            components = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
            components.sort(key=len)
            # The largest component needs no link of its own.
            first, second = np.array([_shortest_exit(tree, labels, sites) for sites in components[:-1]]).T
            bridges = Graph.from_links(self.size, first, second, median_weight)
            graph = replace(graph, weights=graph.weights + bridges.weights)
        return graph

    def known_centres(self) -> Array:
        """The ``centres``, or an ``InputError`` if the graph has none."""
        if self.centres is None:
            raise InputError("This needs the sites' positions. Build the graph with centres.")
        return self.centres


def check_link_count(count: float, remedy: str) -> None:
    """Refuse to build a graph that is expected to have too many links."""
    if count > _MOST_LINKS:
        raise InputError(f"The graph would have about {count:,.0f} links; the limit is 30 million. {remedy}")


def _chain_weights(length: int, is_closed: bool) -> sparse.csr_matrix:
    """The unit weights between successive sites of a line, which may be closed into a loop."""
    link_count = length if is_closed and length > 1 else length - 1
    sites = np.arange(link_count)
    following = (sites + 1) % length
    forward = sparse.csr_matrix((np.ones(sites.size), (sites, following)), (length, length))
    return forward + forward.T


def _shortest_exit(tree: cKDTree, labels: Array, sites: Array) -> tuple[int, int]:
    """The closest pair of one of a component's ``sites`` and a site outside it, in that order.

    ``tree`` holds the centres of all the sites, and ``labels`` their components.
    """
    component = labels[sites[0]]
    if len(sites) < _FEW_SITES:
        # Among one more neighbour than the component has sites, at least one lies outside it.
        distances, nearest = tree.query(tree.data[sites], len(sites) + 1)
        distances[labels[nearest] == component] = np.inf
        row, column = np.unravel_index(distances.argmin(), distances.shape)
        return sites[row], nearest[row, column]
    outside = np.flatnonzero(labels != component)
    distances, nearest = cKDTree(tree.data[outside]).query(tree.data[sites])
    closest = distances.argmin()
    return sites[closest], outside[nearest[closest]]
