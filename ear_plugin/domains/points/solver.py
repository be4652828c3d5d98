"""What every solver for points provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Values
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import ConditionalPosterior, ParameterDraw, Solver
from ...progress import Monitor

_PARAMETER_DRAWS = 32
"""The draws are herded to have the mean and the covariance of the whole posterior, so few are needed."""


class PointPredictor(ABC):
    """Predicts a fitted surface, less its prior mean, at any targets.

    The ``targets`` are in lattice cells, and ``design`` has a row of covariates for each.
    """

    follows_roughness = False
    """Whether its variances are scaled by the size of the errors of prediction nearby."""

    @abstractmethod
    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        """The surface at the targets, and the factor on the noise variance at each."""

    @abstractmethod
    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        """Joint draws of the surface, as target × draw, and the factor on the noise variance at each."""

    @abstractmethod
    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        """Cross-validate: the rows of some ``eligible`` observations, and their predictions from the others.

        ``gaps`` are distances from the map to the data. If they are given, an observation's near neighbours
        are held out with it, so that the nearest that remains is as far away as one of the gaps.
        """


class PointSolver(Solver):
    """A solver whose sites are points in a continuous field, and which can predict between them."""

    shares_pseudo_observations = True

    def draw_count(self) -> int:
        """How many draws of the parameters its predictions should average over."""
        return _PARAMETER_DRAWS

    def whole_gram(self, values: Values, monitor: Monitor) -> Gram:
        """The likelihood's terms for all the observations, even where ``gram`` takes a sample of them."""
        return self.gram(values)

    @abstractmethod
    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> PointPredictor:
        """The predictor that averages over ``draws`` of the parameters, whose middle is ``centre``."""


@dataclass(frozen=True, eq=False)
class WidenedPredictor(PointPredictor):
    """Another predictor, with the variances of its surface and of its noise multiplied by a ``factor``."""

    inner: PointPredictor
    factor: float

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        surface, noise_factors = self.inner.predict(targets, design, monitor)
        return replace(surface, variance=self.factor * surface.variance), self.factor * noise_factors

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        realisations, noise_factors = self.inner.draws(targets, design, count, rng, monitor)
        surface, _ = self.inner.predict(targets, design, monitor)
        mean = surface.mean[:, None]
        return mean + np.sqrt(self.factor) * (realisations - mean), self.factor * noise_factors

    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        """Cross-validate with no widening, as the data's own errors are as small as the model expects."""
        return self.inner.left_out(eligible, gaps, monitor)
