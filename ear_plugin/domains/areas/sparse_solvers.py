"""Solvers for many areas: exact for a whole θ, and by a fitted ``RationalSpectrum`` for any other."""

from __future__ import annotations

import threading
from functools import cached_property

import numpy as np

from ...arrays import Array, Values
from ...covariances.rational import MOST_POLES
from ...covariances.variances import floored_noise
from ...graphs.frequencies import Frequencies
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import ParameterDraw
from ...progress import Monitor
from .solver import AreaSolver
from .sparse_posterior import LEAST_NOISE, SparseModel, SparsePosterior, with_capped_theta

THREADS_FOR_FACTORS = 3
"""It is no more because each thread holds a factor of some hundred MB."""
_LARGE_AREAS = 2500
_VERY_LARGE_AREAS = 10000
"""The factor of a smaller graph is made in steps that are too short to gain from threads."""
_MOST_THREADED_AREAS = 100000
"""For a larger graph, several factors at once would take too much memory."""


class SparseSolver(AreaSolver):
    """Makes one sparse Cholesky factor, in a ``SparsePosterior``, for each set of parameter values."""

    is_costly = True
    prefers_design = True
    highest_theta = MOST_POLES

    def __init__(self, model: SparseModel) -> None:
        self.model = model
        if model.spectrum.model.theta:
            self.name = "exact, by a sparse Cholesky factor"
        else:
            self.name = "a sparse Cholesky factor of a Markov field fitted to the EAR"

        # The more areas there are, the less the parameters' uncertainty adds to a prediction's.
        area_count = len(model.observed)
        self.is_large = area_count > _LARGE_AREAS
        if area_count > _VERY_LARGE_AREAS:
            self.draws = 4
        elif self.is_large:
            self.draws = 8
        else:
            self.draws = 24
        self.threads = THREADS_FOR_FACTORS if _VERY_LARGE_AREAS < area_count <= _MOST_THREADED_AREAS else 1
        self._per_thread = threading.local()

    def _posterior(self, values: Values) -> SparsePosterior:
        """Make a posterior. Each thread keeps its last, as a smoothing often follows a likelihood."""
        cache = self._per_thread
        if getattr(cache, "last", None) is None or cache.last.values != values:
            cache.last = None  # Frees the old factor before the new one is made.
            cache.last = SparsePosterior(self.model, values, self.model.graph.monitor)
        return cache.last

    def gram(self, values: Values) -> Gram:
        return self._posterior(values).gram

    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        return self._posterior(draw.values).smooth(draw.regression, thirds, omitted, monitor)


class LanczosSolver(SparseSolver):
    """A sparse solver for a value in every area and one noise variance, with a much cheaper likelihood.

    The covariance V is then a function of the Laplacian alone. So after one pass of ``SparseGraph.ritz``, a
    likelihood needs neither a factor nor a Markov approximation, for any θ. The surface still needs both.
    """

    is_costly = False
    prefers_design = False

    def __init__(self, model: SparseModel) -> None:
        super().__init__(model)
        self.threads = 1

    @cached_property
    def _ritz(self) -> tuple[Frequencies, Array]:
        return self.model.graph.ritz(self.model.columns)

    def gram(self, values: Values) -> Gram:
        frequencies, rotated = self._ritz
        variances = self.model.spectrum.variances(with_capped_theta(values), frequencies)
        # The noise must have the same floor as in the surface, which goes by the graph's own frequencies.
        # Those come first.
        graph_variances = variances[: len(self.model.frequencies.counts)]
        total_variances = variances + floored_noise(values, graph_variances, LEAST_NOISE)
        log_det = frequencies.counts @ np.log(total_variances)
        return Gram(log_det, rotated.T / total_variances @ rotated, len(self.model.columns))
