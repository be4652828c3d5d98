"""Maps too large for one sparse factor: the likelihood of a sample, and predictions blended over patches."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Callable, NamedTuple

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
"""As a share of the sample, which makes some four rings about each block."""
_CORE_SHARE = 0.7
"""The rest of a patch is its halo: some fifteen rings of polygons, past which the data hardly matter."""
_LOWEST_SHARE = 0.05
"""The share of a map's eigenvalues that are too low for a sample of it to show."""

SolverBuilder = Callable[[SparseGraph, Spectrum, Array, Array], SparseSolver]
"""Makes a solver from a subgraph, a spectrum, the subgraph's sites, and which of them have data to fit."""


class GraphPatch(NamedTuple):
    """A compact core of sites with a halo around it."""

    sites: Array
    weights: Array
    """For blending overlapping patches. They are 1 in the core, and reach 0 halfway through the halo."""
    graph: SparseGraph


class PatchedGraph:
    """A sample of a large graph, from which to learn the parameters, and patches on which to predict.

    The sample has about ``sample_size`` sites, and each patch about ``patch_size``. ``observed`` marks the
    sites that have data.
    """

    def __init__(
        self,
        graph: Graph,
        normalised: bool,
        sample_size: int,
        patch_size: int,
        observed: Array,
        monitor: Monitor,
    ) -> None:
        self._graph = graph
        self._normalised = normalised
        self._patch_size = patch_size
        self._monitor = monitor
        self._scales = site_scales(graph, normalised)

        core = _sample_blocks(graph, sample_size, observed, monitor)
        # A halo whose data are ignored keeps the cut edges, which lower θ, away from small blocks.
        halo_share = 0 if sample_size == patch_size else _SAMPLE_HALO
        self.sample_sites = np.concatenate(rings_around(graph, core, int(len(core) * (1 + halo_share))))
        is_in_core = np.arange(len(self.sample_sites)) < len(core)
        self.sample_has_data = observed[self.sample_sites] & is_in_core
        """Which of the ``sample_sites`` have data that enter the likelihood."""
        self.sample_graph = self._subgraph(self.sample_sites)

    def _subgraph(self, sites: Array) -> SparseGraph:
        """The graph of some sites, which keep the scales that they have in the whole map."""
        subgraph = SparseGraph(self._graph.subgraph(sites), self._normalised, False, self._monitor)
        subgraph.scales = self._scales[sites]
        return subgraph

    @cached_property
    def patches(self) -> list[GraphPatch]:
        """Overlapping patches, such that every site is in the core of exactly one."""
        patches = []
        for core in compact_groups(self._graph, int(_CORE_SHARE * self._patch_size), self._monitor):
            rings = rings_around(self._graph, core, self._patch_size)
            sites = np.concatenate(rings)
            steps_from_core = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
            weights = np.maximum(1 - 2 * steps_from_core / len(rings), 0) ** 2
            patches.append(GraphPatch(sites, weights, self._subgraph(sites)))
        return patches

    @cached_property
    def map_frequencies(self) -> Frequencies:
        """An estimate of the whole map's frequencies, from the sample's.

        The sample gives the distribution of all but the lowest. By Weyl's law those are evenly spaced on a
        map, so each is in proportion to its rank. They are put in bins whose ranks grow geometrically.
        """
        sample = self.sample_graph.frequencies.binned
        size = self._graph.size
        cumulative_shares = np.cumsum(sample.shares) / sample.shares.sum()
        last_low = int(np.searchsorted(cumulative_shares, _LOWEST_SHARE))

        low_count = max(size * cumulative_shares[last_low], 2)
        rank_edges = np.unique(np.geomspace(1, low_count, 100).round())
        middle_ranks = np.sqrt(rank_edges[:-1] * (rank_edges[1:] - 1))
        low_eigenvalues = sample.eigenvalues[last_low] * middle_ranks / rank_edges[-1]

        eigenvalues = np.append(low_eigenvalues, sample.eigenvalues[last_low + 1 :])
        counts = np.append(np.diff(rank_edges), size * np.diff(cumulative_shares[last_low:]))
        return Frequencies(eigenvalues, counts)


def _sample_blocks(graph: Graph, sample_size: int, observed: Array, monitor: Monitor) -> Array:
    """The sites of a few compact blocks from across the map, about ``sample_size`` in all."""
    blocks = compact_groups(graph, sample_size // _SAMPLED_BLOCKS, monitor)
    # The blocks are spread evenly among the observations, so a part of the map with none is passed over.
    observation_counts = np.array([observed[block].sum() for block in blocks])
    block_of_observation = np.repeat(np.arange(len(blocks)), observation_counts)
    chosen = np.unique(block_of_observation[spread_evenly(observation_counts.sum(), _SAMPLED_BLOCKS)])
    return np.concatenate([blocks[index] for index in chosen])


def learn_from_sample(
    solver: AreaSolver,
    patched: PatchedGraph,
    spectrum: Spectrum,
    response: Array,
    observed: Array,
    build_solver: SolverBuilder,
) -> SparseSolver:
    """Make ``solver`` take its likelihood from the sample of a patched graph. Returns the sample's solver.

    The field is scaled as on the whole map. Each block of the sample has a level of its own, whose variance
    is that of the ``response``.
    """
    spectrum = replace(
        spectrum,
        whole=spectrum.whole or patched.map_frequencies,
        patch_variance=float(response[observed].var()),
    )
    sample_solver = build_solver(
        patched.sample_graph, spectrum, patched.sample_sites, patched.sample_has_data
    )
    observation_at_site = np.cumsum(observed) - 1
    solver.learn_from(sample_solver, observation_at_site[patched.sample_sites[patched.sample_has_data]])
    solver.name += f", with the covariance learned from {patched.sample_has_data.sum():,} areas"
    return sample_solver


class PatchSolver(AreaSolver):
    """Takes the likelihood from a sample, and the surface from a weighted mean of overlapping patches."""

    name = "sparse factors of overlapping patches"
    is_large = True
    draws = 1
    highest_theta = MOST_POLES

    def __init__(
        self,
        patched: PatchedGraph,
        spectrum: Spectrum,
        columns: Array,
        observed: Array,
        errors: Array,
        build_solver: SolverBuilder,
    ) -> None:
        self.patched = patched
        self.columns = np.nan_to_num(columns)
        self.observed = observed
        self.errors = errors
        self._sample_solver = learn_from_sample(
            self, patched, spectrum, columns[:, 0], observed, build_solver
        )
        self.spectrum = self._sample_solver.model.spectrum

    def gram(self, values: Values) -> Gram:
        return self._sample_solver.gram(values)

    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        size = len(self.observed)
        thirds_by_site = None
        if thirds is not None:
            thirds_by_site = np.zeros(size)
            thirds_by_site[self.observed] = thirds
        patches = self.patched.patches
        smooth_patch = partial(self._smooth_patch, draw, thirds_by_site, omitted, monitor.silent())
        by_patch = monitor.map(smooth_patch, patches, threads=THREADS_FOR_FACTORS)

        # Weighted sums over the patches. The first two have a row of means and a row of variances.
        surface_sums = np.zeros((2, size))
        held_out_sums = np.zeros((2, size))
        third_sums = np.zeros(size)
        total_weights = np.zeros(size)
        for (sites, weights, _), (surface, held_out) in zip(patches, by_patch):
            has_data = self.observed[sites]
            surface_sums[:, sites] += weights * [surface.mean, surface.variance]
            held_out_sums[:, sites[has_data]] += weights[has_data] * [held_out.mean, held_out.variance]
            if surface.third is not None:
                third_sums[sites] += weights * surface.third
            total_weights[sites] += weights

        mean, variance = surface_sums / total_weights
        third = None if thirds is None else third_sums / total_weights
        held_out_mean, held_out_variance = held_out_sums / total_weights
        return Moments(mean, variance, third), Moments(held_out_mean, held_out_variance)[self.observed]

    def _smooth_patch(
        self,
        draw: ParameterDraw,
        thirds_by_site: Array | None,
        omitted: Array | None,
        monitor: Monitor,
        patch: GraphPatch,
    ) -> tuple[Moments, Moments]:
        """The surface and the leave-one-out predictions within one patch, from its own data alone."""
        sites = patch.sites
        has_data = self.observed[sites]
        model = SparseModel(
            patch.graph, patch.graph.lumped, self.spectrum, self.columns[sites], has_data, self.errors[sites]
        )
        patch_thirds = None if thirds_by_site is None else thirds_by_site[sites[has_data]]
        patch_omitted = None if omitted is None else omitted[sites]
        posterior = SparsePosterior(model, draw.values, monitor)
        return posterior.smooth(draw.regression, patch_thirds, patch_omitted, monitor)
