"""A Gaussian model ready to fit: parameters, coefficients and a solver for the likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ..arrays import Array, Values
from ..inference.fisher import NEAR_MODE, climb
from ..inference.mode import Mode, find_mode
from ..inference.parameters import ParameterSpace
from ..inference.posterior import Effort, Table
from ..inference.target import Forecasts, Target, TargetState
from ..linalg.moments import Moments
from ..linalg.regression import CoefficientPosterior
from ..progress import Monitor
from .design import Design
from .settings import Settings
from .solver import ParameterDraw, Solver

_TINY_SCORE = -2.5
"""Under its default prior, an SD with this score is about a two-hundredth of the data's."""


def describe_rows(space: ParameterSpace, design: Design, rows: Array) -> tuple[Array, Table]:
    """Split rows of scores and standardised coefficients into the scores and all that is reported."""
    scores, shifts = np.split(rows, [len(space.free)], axis=-1)
    return scores, {**design.reported(shifts), **space.reported(scores)}


@dataclass(frozen=True, eq=False)
class GaussianProblem(Target):
    space: ParameterSpace
    design: Design
    solver: Solver
    data: Moments
    family_likelihood: Callable[[Values], float] | None = None
    """The log likelihood of the family's hyperparameter, which stand-ins do not carry."""
    profiled: bool = False
    """For maximum likelihood: the fixed effects are held at their estimate, and priors are ignored."""

    def condition(self, scores: Array) -> ParameterDraw:
        values, design = self.space.values(scores), self.design
        regression = design.regress(self.solver.gram(values), values)
        if self.profiled:
            regression = regression.profiled(design.encoder.fixed_count, design.log_det)
        return ParameterDraw(values, regression)

    def log_likelihood(self, scores: Array) -> tuple[float, CoefficientPosterior]:
        values, regression = replace(self, solver=self.solver.on_sample or self.solver).condition(scores)
        return regression.log_likelihood + (
            self.family_likelihood(values) if self.family_likelihood else 0
        ), regression

    def evaluate(self, scores: Array) -> TargetState:
        """Zero density wherever the parameters are too extreme for floating point."""
        try:
            with np.errstate(all="ignore"):
                log_likelihood, regression = self.log_likelihood(scores)
        except (np.linalg.LinAlgError, ArithmeticError, ValueError):
            return TargetState(-np.inf, self._nothing)
        if not np.isfinite(log_likelihood):
            return TargetState(-np.inf, self._nothing)
        # A trace of the prior stops a search from drifting off where the likelihood is flat.
        density = log_likelihood - (1e-3 if self.profiled else 1) * float(scores @ scores) / 2
        log_misfit = float(np.clip(np.log(max(regression.misfit, 1e-300) / regression.count), -10, 10))
        # The draw is kept long after, so it must not hold on to the innovations.
        draw = replace(regression, innovations=()).draw
        return TargetState(density, draw, log_misfit, regression.count, self._forecasts(scores, regression))

    def _forecasts(self, scores: Array, regression: CoefficientPosterior) -> Forecasts | None:
        """None where they would miss some parameter's information."""
        if not regression.innovations or self.family_likelihood or self.profiled:
            return None
        errors = [regression.misses(one).mean for one in regression.innovations]
        variances = [one.variance for one in regression.innovations]
        if self.design.has_random_effects:
            # A level tells of its SD as one more observation would, whose variance is that of its estimate.
            shrinkage = (self.design.scales(self.space.values(scores)) / regression.root.diagonal()) ** 2
            variances.append(shrinkage[self.design.encoder.fixed_count :])
            errors.append(np.zeros(len(variances[-1])))
        return Forecasts(np.concatenate(errors), np.concatenate(variances))

    def evaluate_each(self, points: Sequence[Array], monitor: Monitor) -> Iterator[TargetState]:
        return monitor.map(self.evaluate, points, threads=self.solver.threads)

    def _nothing(self, rng: np.random.Generator) -> Array:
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
        mode, distance = (len(start) and climb(self, start, monitor)) or (None, np.inf)
        if mode is not None and distance < NEAR_MODE:
            return mode
        start, monitor = (start, monitor) if mode is None else (mode.position, monitor)
        tolerance = 0.05 if self.solver.is_costly else 0.02
        return find_mode(self, start, monitor, tolerance=tolerance)

    def best_mode(self, monitor: Monitor, from_noise: bool) -> Mode:
        """``from_noise`` adds a search that starts from large noise and small fields."""
        starts = [self.space.start]
        if from_noise and "noise_sd" in self.space.free and not self.solver.is_large:
            starts.append(
                np.array([1.0 if x == "noise_sd" else -1.0 * x.endswith("_sd") for x in self.space.free])
            )
        modes = [self.find_mode(monitor, start) for start in starts]
        return self._off_the_plateau(max(modes, key=lambda mode: mode.log_density), monitor)

    def _off_the_plateau(self, mode: Mode, monitor: Monitor) -> Mode:
        """A search can overshoot to an SD too small for the likelihood to feel, and stall there."""
        for index, name in enumerate(self.space.free):
            if name.endswith("sd") and mode.position[index] < _TINY_SCORE:
                tries = np.tile(mode.position, (8, 1))
                tries[:, index] = np.linspace(mode.position[index], _TINY_SCORE + 1, 9)[1:]
                heights = [self.log_density(scores) for scores in monitor.each(list(tries))]
                if max(heights) > mode.log_density + 1:
                    mode = self.find_mode(monitor, tries[np.argmax(heights)])
        return mode

    def effort(self, settings: Settings) -> Effort:
        is_relaxed = self.solver.is_large or self.solver.is_partial
        return settings.targets.relaxed if is_relaxed else settings.targets
