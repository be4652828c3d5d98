"""A Gaussian model ready to fit: parameters, coefficients and a solver for the likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable, Generic, TypeVar

import numpy as np

from ..arrays import Array, Values
from ..inference.collapsed import State, sample_importance, sample_metropolis
from ..inference.mode import Mode, find_mode
from ..inference.parameters import Space
from ..inference.posterior import Posterior, Table
from ..progress import Monitor
from ..solvers.algebra import Regression, Solver
from .design import Design, Encoder
from .results import Settings

AnySolver = TypeVar("AnySolver", bound=Solver)


def gaussian_design(encoder: Encoder, space: Space, response: Array) -> Design:
    """Proper priors so wide, in units of the data's spread, that they act as flat ones."""
    width = 1e3 * float(response.std())
    return Design.declare(encoder, space, float(response.mean()), width, width)


def describe_rows(space: Space, design: Design, rows: Array) -> tuple[Array, Table]:
    """Split rows of scores and standardised coefficients into the scores and all that is reported."""
    scores, shifts = np.split(rows, [len(space.free)], axis=-1)
    return scores, {**design.reported(shifts), **space.reported(scores)}


@dataclass(frozen=True, eq=False)
class Problem(Generic[AnySolver]):
    space: Space
    design: Design
    solver: AnySolver
    further: Callable[[Values], float] | None = None
    """A further term of the log likelihood."""

    def condition(self, scores: Array) -> tuple[Values, Regression]:
        values = self.space.values(scores)
        return values, Regression.from_gram(
            self.solver.gram(values), self.design.precision, self.design.log_det
        )

    def log_likelihood(self, scores: Array) -> tuple[float, Regression]:
        values, regression = self.condition(scores)
        return regression.log_likelihood + (self.further(values) if self.further else 0), regression

    def evaluate(self, scores: Array) -> State:
        """Zero density wherever the parameters are too extreme for floating point."""
        try:
            with np.errstate(all="ignore"):
                log_likelihood, regression = self.log_likelihood(scores)
        except (np.linalg.LinAlgError, ArithmeticError, ValueError):
            return State(-np.inf, self._nothing)
        if not np.isfinite(log_likelihood):
            return State(-np.inf, self._nothing)
        strain = float(np.clip(np.log(max(regression.misfit, 1e-300) / regression.count), -10, 10))
        return State(log_likelihood - float(scores @ scores) / 2, regression.draw, strain, regression.count)

    def _nothing(self, rng: Any) -> Array:
        return np.zeros(len(self.design.names))

    def describe(self, rows: Array) -> tuple[Array, Table]:
        return describe_rows(self.space, self.design, rows)

    def warp(self, scores: Array) -> Array:
        """A score stretches small SDs apart, though the likelihood hardly tells them apart."""
        warped = scores.copy()
        for index, (name, prior) in enumerate(self.space.free.items()):
            if name.endswith("sd"):
                warped[:, index] = np.arcsinh(
                    2 * prior.quantile(np.clip(scores[:, index], -30, 30)) / prior.quantile(0.0)
                )
        return warped

    def find_mode(self, monitor: Monitor, start: Array | None = None) -> Mode:
        start = self.space.start if start is None else start
        return find_mode(
            lambda scores: self.evaluate(scores).density,
            start,
            monitor,
            tolerance=0.05 if self.solver.is_dear else 0.02,
        )

    def _best_mode(self, monitor: Monitor) -> Mode:
        """A rough field and plain noise can both explain few data, so the search also starts from mostly
        noise.
        """
        starts = [self.space.start]
        if "noise_sd" in self.space.free and not self.solver.is_large:
            starts.append(
                np.array(
                    [1.0 if name == "noise_sd" else -1.0 * name.endswith("_sd") for name in self.space.free]
                )
            )
        modes = [
            self.find_mode(monitor.span(i / len(starts), (i + 1) / len(starts)), start)
            for i, start in enumerate(starts)
        ]
        return max(modes, key=lambda mode: mode.log_density)

    def sample(self, settings: Settings, mode: Mode | None = None) -> Posterior:
        monitor = settings.monitor
        if mode is None:
            mode, monitor = self._best_mode(monitor.span(0, 0.25)), monitor.span(0.25, 1)
        sampler = sample_importance if self.solver.is_dear or len(self.space.free) > 8 else sample_metropolis
        return sampler(
            self,
            mode,
            settings.targets.relaxed if self.solver.is_large else settings.targets,
            np.random.default_rng(settings.seed),
            monitor,
        )
