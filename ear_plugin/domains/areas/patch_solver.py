"""Maps too large for one sparse factor: the likelihood of a sample, and predictions blended over patches."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Callable, cast

import numpy as np

from ...arrays import Array, Values, spread_evenly
from ...covariances.rational import MOST_POLES
from ...covariances.spectra import Spectrum
from ...graphs.bases import site_scales
from ...graphs.frequencies import Frequencies
from ...graphs.graph import Graph
from ...graphs.partition import compact_groups, rings_around
from ...graphs.sparse_graph import SparseGraph
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import ParameterDraw
from ...progress import Monitor
from .solver import AreaSolver
from .sparse_posterior import SparseModel, SparsePosterior
from .sparse_solvers import THREADS_FOR_FACTORS, SparseSolver

_SAMPLED_BLOCKS = 4
"""From across the map. Smaller blocks would be more representative, but their cut edges lower θ."""
_SAMPLE_HALO = 0.25
"""Some four rings about each block."""
_CORE_SHARE = 0.7
"""The rest of a patch is its halo: some fifteen rings of polygons, past which the data hardly tell."""


class Patches:
    """A ``sample`` of a graph, and patches that cover it, with about so many sites.

    ``observed`` marks the sites that have data.
    """

    def __init__(
        self, graph: Graph, normalised: bool, sample: int, most: int, observed: Array, monitor: Monitor
    ) -> None:
        self._graph, self._normalised, self._most, self._monitor = graph, normalised, most, monitor
        self._scales = site_scales(graph, normalised)
        blocks = compact_groups(graph, sample // _SAMPLED_BLOCKS, monitor)
        counts = np.array([observed[block].sum() for block in blocks])
        # Evenly among the values, so that a part of the map with none is passed over.
        chosen = np.unique(
            np.repeat(np.arange(len(blocks)), counts)[spread_evenly(counts.sum(), _SAMPLED_BLOCKS)]
        )
        core = np.concatenate([blocks[index] for index in chosen])
        # A halo with no data keeps the cut edges, which lower θ, away from small blocks.
        rings = rings_around(graph, core, int(len(core) * (1 if sample == most else 1 + _SAMPLE_HALO)))
        self.sampled = np.concatenate(rings)
        self.seen = observed[self.sampled] & (np.arange(len(self.sampled)) < len(core))
        self.sample = self._part(self.sampled)

    def _part(self, sites: Array) -> SparseGraph:
        part = SparseGraph(self._graph.subgraph(sites), self._normalised, False, self._monitor)
        part.scales = self._scales[sites]
        return part

    @cached_property
    def cover(self) -> list[tuple[Array, Array, SparseGraph]]:
        """Each patch's sites, their weights, and its graph.

        The weights reach zero halfway through the halo.
        """
        found = []
        for core in compact_groups(self._graph, int(_CORE_SHARE * self._most), self._monitor):
            rings = rings_around(self._graph, core, self._most)
            steps, sites = np.repeat(np.arange(len(rings)), list(map(len, rings))), np.concatenate(rings)
            found.append((sites, np.maximum(1 - 2 * steps / len(rings), 0) ** 2, self._part(sites)))
        return found

    @cached_property
    def whole(self) -> Frequencies:
        """The sample gives all but the lowest twentieth, which by Weyl's law are evenly spaced on a map."""
        nodes, size = self.sample.frequencies.binned, self._graph.size
        shares = np.cumsum(nodes.shares) / nodes.shares.sum()
        cut = int(np.searchsorted(shares, 0.05))
        edges = np.unique(np.geomspace(1, max(size * shares[cut], 2), 100).round())
        lowest = nodes.eigenvalues[cut] * np.sqrt(edges[:-1] * (edges[1:] - 1)) / edges[-1]
        counts = np.append(np.diff(edges), size * np.diff(shares[cut:]))
        return Frequencies(np.append(lowest, nodes.eigenvalues[cut + 1 :]), counts)


Choice = Callable[[SparseGraph, Spectrum, Array, Array], AreaSolver]
"""Makes a solver from a graph, its spectrum, its sites, and which of them have data that count."""


def learn_from_sample(
    solver: AreaSolver, patches: Patches, spectrum: Spectrum, response: Array, observed: Array, choose: Choice
) -> None:
    """Each block of the sample has a level of its own, as free as the values are spread."""
    spectrum = replace(
        spectrum, whole=spectrum.whole or patches.whole, patch_variance=float(response[observed].var())
    )
    sample = choose(patches.sample, spectrum, patches.sampled, patches.seen)
    solver.learn_from(sample, (np.cumsum(observed) - 1)[patches.sampled[patches.seen]])
    solver.name += f", with the covariance learned from {patches.seen.sum():,} areas"


class PatchSolver(AreaSolver):
    name = "sparse factors of overlapping patches"
    is_large = True
    draws = 1
    highest_theta = MOST_POLES

    def __init__(
        self,
        patches: Patches,
        spectrum: Spectrum,
        columns: Array,
        observed: Array,
        errors: Array,
        choose: Choice,
    ) -> None:
        self.patches, self.columns, self.observed, self.errors = (
            patches,
            np.nan_to_num(columns),
            observed,
            errors,
        )
        learn_from_sample(self, patches, spectrum, columns[:, 0], observed, choose)
        self._sample = cast(SparseSolver, self.on_sample)
        self.spectrum = self._sample.model.spectrum

    def gram(self, values: Values) -> Gram:
        return self._sample.gram(values)

    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        sums, (third, total) = np.zeros((4, len(self.observed))), np.zeros((2, len(self.observed)))
        observation_at = np.cumsum(self.observed) - 1
        cover, silent = self.patches.cover, monitor.silent()

        def smoothed(patch: tuple[Array, Array, SparseGraph]) -> tuple[Moments, Moments]:
            (sites, _, part), seen = patch, self.observed[patch[0]]
            model = SparseModel(
                part, part.lumped, self.spectrum, self.columns[sites], seen, self.errors[sites]
            )
            own = None if thirds is None else thirds[observation_at[sites[seen]]]
            return SparsePosterior(model, draw.values, silent).smooth(
                draw.regression, own, None if omitted is None else omitted[sites], silent
            )

        for (sites, weights, _), (surface, left_out) in zip(
            cover, monitor.map(smoothed, cover, threads=THREADS_FOR_FACTORS)
        ):
            seen = self.observed[sites]
            total[sites] += weights
            third[sites] += 0 if surface.third is None else weights * surface.third
            sums[:2, sites] += weights * [surface.mean, surface.variance]
            sums[2:, sites[seen]] += weights[seen] * [left_out.mean, left_out.variance]
        mean, variance = sums[:2] / total
        surface = Moments(mean, variance, None if thirds is None else third / total)
        return surface, Moments(*sums[2:] / total)[self.observed]
