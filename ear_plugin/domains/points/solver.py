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


class Predictor(ABC):
    """Targets are in lattice cells, ``design`` has their covariates, and the prior mean is left out."""

    follows_roughness = False

    @abstractmethod
    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        """The surface, and the factor on the noise variance there."""

    @abstractmethod
    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        """Joint draws of the surface, as target × draw, and the same factors."""

    @abstractmethod
    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        """Some of the ``eligible`` observations, and the prediction of each from the others.

        With ``gaps``, near ones are hidden too, so that the nearest that remain are as far away as those.
        """


class PointSolver(Solver):
    shares_pseudo_observations = True

    def draw_count(self) -> int:
        """Of the parameters, for predictions.

        They are herded, and so have the mean and covariance of them all.
        """
        return 32

    def whole_gram(self, values: Values, monitor: Monitor) -> Gram:
        """Of all the observations, even where ``gram`` takes a sample."""
        return self.gram(values)

    @abstractmethod
    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> Predictor:
        """Averages over ``draws`` of the parameters, whose middle is ``centre``."""


@dataclass(frozen=True, eq=False)
class WidenedPredictor(Predictor):
    """Another predictor, with every variance times a ``factor``."""

    inner: Predictor
    factor: float

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        surface, factors = self.inner.predict(targets, design, monitor)
        return replace(surface, variance=self.factor * surface.variance), self.factor * factors

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        drawn, factors = self.inner.draws(targets, design, count, rng, monitor)
        mean = self.inner.predict(targets, design, monitor)[0].mean[:, None]
        return mean + np.sqrt(self.factor) * (drawn - mean), self.factor * factors

    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        """The data's own errors are as small as the model expects."""
        return self.inner.left_out(eligible, gaps, monitor)
