"""Solvers for many areas: exact for a whole θ, and by a fitted ``Rational`` spectrum for any other."""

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
from .sparse_posterior import LEAST_NOISE, SparseModel, SparsePosterior, capped

THREADS_FOR_FACTORS = 3
"""Each holds a factor of some hundred MB. That of a small graph is done in steps too short to gain."""


class SparseSolver(AreaSolver):
    is_costly = prefers_design = True
    highest_theta = MOST_POLES

    def __init__(self, model: SparseModel) -> None:
        self.model, size = model, len(model.observed)
        # The more areas, the less the parameters' uncertainty adds to a prediction's.
        self.is_large, self.draws = size > 2500, 4 if size > 10000 else 8 if size > 2500 else 24
        self.name = "exact, by a sparse Cholesky factor"
        if not model.spectrum.model.theta:
            self.name = "a sparse Cholesky factor of a Markov field fitted to the EAR"
        self.threads = THREADS_FOR_FACTORS if 10000 < size <= 100000 else 1
        self._own = threading.local()

    def _posterior(self, values: Values) -> SparsePosterior:
        """Each thread keeps its last, as a likelihood is often followed by a smoothing at the same values."""
        if getattr(self._own, "last", None) is None or self._own.last.values != values:
            self._own.last = None  # Frees the old factor before the new one is made.
            self._own.last = SparsePosterior(self.model, values, self.model.lattice.monitor)
        return self._own.last

    def gram(self, values: Values) -> Gram:
        return self._posterior(values).gram

    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        return self._posterior(draw.values).smooth(draw.regression, thirds, omitted, monitor)


class LanczosSolver(SparseSolver):
    """With a value in every area and one noise variance, the likelihood needs no factor, and no fit to θ."""

    is_costly = prefers_design = False

    def __init__(self, model: SparseModel) -> None:
        super().__init__(model)
        self.threads = 1

    @cached_property
    def _ritz(self) -> tuple[Frequencies, Array]:
        return self.model.lattice.ritz(self.model.columns)

    def gram(self, values: Values) -> Gram:
        frequencies, rotated = self._ritz
        total = self.model.spectrum.variances(capped(values), frequencies)
        # The floor is the map's, so it is taken from the model's own frequencies, which come first.
        total = total + floored_noise(values, total[: len(self.model.frequencies.counts)], LEAST_NOISE)
        return Gram(frequencies.counts @ np.log(total), rotated.T / total @ rotated, len(self.model.columns))
