"""Covers a graph that is too large for one eigenbasis with overlapping patches that each have their own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import Array, spread_evenly
from ..progress import Monitor
from .bases import GraphBasis, site_scales
from .graph import Graph


@dataclass(frozen=True, eq=False)
class Patch:
    """``rings`` gives each site's steps from the core, which the halo keeps clear of the cut edges."""

    sites: Array
    rings: Array
    basis: GraphBasis
    scales: Array

    @property
    def weights(self) -> Array:
        """For blending: one in the core, falling to zero halfway through the halo."""
        return np.maximum(1 - self.rings / (self.rings.max() / 2 + 0.5), 0) ** 2


@dataclass(frozen=True, eq=False)
class Atlas:
    graph: Graph
    normalised: bool
    monitor: Monitor
    reused: bool = False
    _kept: list[Patch] = field(default_factory=list)

    @cached_property
    def _scales(self) -> Array:
        return site_scales(self.graph, self.normalised)

    @cached_property
    def _ranks(self) -> Array:
        return np.argsort(self.graph.canonical_order)

    def cover(self, core_size: int, patch_size: int, monitor: Monitor) -> Iterator[Patch]:
        """Patches whose cores cover the graph. If they fit in 2 GB they are kept for later calls."""
        if self._kept:
            yield from monitor.each(self._kept)
            return
        cores, made = self.cores(core_size), []
        for core in monitor.each(cores):
            patch = self.patch(core, patch_size)
            if len(cores) * 8 * patch_size**2 < 2e9 and self.reused:
                made.append(patch)
            yield patch
        self._kept.extend(made)

    def cores(self, most: int) -> list[Array]:
        """Compact groups of at most so many sites, by halving the graph across its longest way."""
        everyone = self.graph.canonical_order
        found, pending = [], [(everyone, self.graph.weights[everyone][:, everyone])]
        while pending:
            self.monitor.check()
            sites, weights = pending.pop()
            parts = -(-len(sites) // most)
            if parts == 1:
                found.append(sites)
                continue
            weights.sort_indices()
            order = reverse_cuthill_mckee(weights, symmetric_mode=True)
            pending += [
                (sites[half], weights[half][:, half])
                for half in np.split(order, [len(sites) * (parts // 2) // parts])
            ]
        return found

    def patch(self, core: Array, most: int) -> Patch:
        """``core`` with rings of neighbours, up to ``most`` sites in all."""
        rings, sites = [core], core
        while len(sites) < most:
            ring = np.setdiff1d(self.graph.weights[rings[-1]].indices, sites)
            if not len(ring) or (len(rings) > 1 and len(sites) + len(ring) / 2 > most):
                break
            rings.append(ring[np.argsort(self._ranks[ring])[:most]])
            sites = np.concatenate(rings)
        graph = self.graph.subgraph(sites)
        basis = GraphBasis.from_graph(graph, normalised=self.normalised, monitor=self.monitor.silent())
        return Patch(
            sites, np.repeat(np.arange(len(rings)), list(map(len, rings))), basis, self._scales[sites]
        )

    @cached_property
    def sample(self) -> list[Patch]:
        """Patches from all over the map, on whose cores the parameters are estimated."""
        cores = self.cores(250)
        return [
            self.patch(cores[index], 520)
            for index in self.monitor.each(spread_evenly(len(cores), 24).tolist())
        ]

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues and counts that stand for the whole graph's.

        The sample gives all but the smallest. By Weyl's law those are evenly spaced in two dimensions.
        """
        pooled = np.sort(np.concatenate([patch.basis.eigenvalues for patch in self.sample]))
        pooled, size = pooled[pooled > 0], self.graph.size
        cut = len(pooled) // 20
        edges = np.unique(np.geomspace(1, max(size / 20, 2), 100).round())
        ranks = np.sqrt(edges[:-1] * (edges[1:] - 1))
        upper = pooled[cut:][spread_evenly(len(pooled) - cut, 200)]
        eigenvalues = np.concatenate([pooled[cut] * ranks / edges[-1], upper])
        return eigenvalues, np.concatenate(
            [np.diff(edges), np.full(len(upper), (size - edges[-1]) / len(upper))]
        )
