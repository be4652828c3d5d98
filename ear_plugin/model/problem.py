"""A Gaussian model that is ready to fit: its parameters, its coefficients and a solver for its likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ..arrays import Array, Values
from ..inference.fisher import NEAR_MODE, find_mode_by_scoring
from ..inference.mode import Mode, find_mode
from ..inference.parameters import ParameterSpace
from ..inference.posterior import DrawTable, Effort
from ..inference.target import Forecasts, Target, TargetState
from ..linalg.moments import Moments
from ..linalg.regression import CoefficientPosterior
from ..progress import Monitor
from .design import Design
from .settings import Settings
from .solver import ParameterDraw, Solver

_TINY_SCORE = -2.5
"""Under its default prior, an SD with this score is about a two-hundredth of the data's."""
_PLATEAU_TRIALS = 8
"""The number of larger values that are tried for an SD whose score is below ``_TINY_SCORE``."""
_TRACE_OF_PRIOR = 1e-3
"""The prior's weight under maximum likelihood. It stops a search from drifting on a flat likelihood."""
_LOG_MISFIT_LIMIT = 10
"""The log of the mean squared whitened residual is kept within this distance of zero."""


def describe_rows(space: ParameterSpace, design: Design, rows: Array) -> tuple[Array, DrawTable]:
    """Split a sampler's draws into the parameters' scores and a table of all that is reported.

    The last axis of ``rows`` has the scores, and then the standardised coefficients less their prior means.
    """
    scores, shifts = np.split(rows, [len(space.free)], axis=-1)
    return scores, {**design.reported(shifts), **space.reported(scores)}


@dataclass(frozen=True, eq=False)
class GaussianProblem(Target):
    """The posterior of the covariance parameters, with the field and the coefficients integrated out.

    It is a function of the parameters' *scores*, which are standard normal under their priors. ``data`` has
    the observations or pseudo-observations that the solver was given, with their known error variances.
    """

    space: ParameterSpace
    design: Design
    solver: Solver
    data: Moments
    family_likelihood: Callable[[Values], float] | None = None
    """The log likelihood of the family's own parameter, which pseudo-observations do not carry."""
    profiled: bool = False
    """For maximum likelihood: the fixed effects are held at their estimate, and priors are ignored."""

    def condition(self, scores: Array) -> ParameterDraw:
        """The parameter values at some scores, with the coefficients' posterior given all the data."""
        values = self.space.values(scores)
        regression = self.design.regress(self.solver.gram(values), values)
        if self.profiled:
            regression = regression.profiled(self.design.encoder.fixed_count, self.design.log_det)
        return ParameterDraw(values, regression)

    def log_likelihood(self, scores: Array) -> tuple[float, CoefficientPosterior]:
        """The log likelihood and the coefficients' posterior, from the solver's sample if it has one."""
        on_sample = replace(self, solver=self.solver.on_sample or self.solver)
        values, regression = on_sample.condition(scores)
        log_likelihood = regression.log_likelihood
        if self.family_likelihood is not None:
            log_likelihood += self.family_likelihood(values)
        return log_likelihood, regression

    def evaluate(self, scores: Array) -> TargetState:
        """The log posterior density. It is −∞ wherever the parameters are too extreme for floating point."""
        try:
            with np.errstate(all="ignore"):
                log_likelihood, regression = self.log_likelihood(scores)
        except (np.linalg.LinAlgError, ArithmeticError, ValueError):
            return TargetState(-np.inf, self._draw_zeros)
        if not np.isfinite(log_likelihood):
            return TargetState(-np.inf, self._draw_zeros)

        prior_weight = _TRACE_OF_PRIOR if self.profiled else 1
        log_density = log_likelihood - prior_weight * float(scores @ scores) / 2
        mean_misfit = max(regression.misfit, 1e-300) / regression.count
        log_misfit = float(np.clip(np.log(mean_misfit), -_LOG_MISFIT_LIMIT, _LOG_MISFIT_LIMIT))
        # This function is kept long afterwards, so it must not hold on to the innovations.
        draw_coefficients = replace(regression, innovations=()).draw
        forecasts = self._forecasts(scores, regression)
        return TargetState(log_density, draw_coefficients, log_misfit, regression.count, forecasts)

    def _forecasts(self, scores: Array, regression: CoefficientPosterior) -> Forecasts | None:
        """Each observation's prediction from the earlier ones, from which Fisher scoring works.

        It is None if the solver gives no such predictions, or if they would miss a parameter's information.
        """
        if not regression.innovations or self.family_likelihood or self.profiled:
            return None
        errors = [regression.misses(innovations).mean for innovations in regression.innovations]
        variances = [innovations.variance for innovations in regression.innovations]
        if self.design.has_random_effects:
            # A random coefficient tells of its SD as one more observation would, whose variance is that of
            # its estimate.
            prior_sds = self.design.scales(self.space.values(scores))
            variance_ratios = (prior_sds / regression.root.diagonal()) ** 2
            of_random_effects = variance_ratios[self.design.encoder.fixed_count :]
            variances.append(of_random_effects)
            errors.append(np.zeros(len(of_random_effects)))
        return Forecasts(np.concatenate(errors), np.concatenate(variances))

    def evaluate_each(self, points: Sequence[Array], monitor: Monitor) -> Iterator[TargetState]:
        return monitor.map(self.evaluate, points, threads=self.solver.threads)

    def _draw_zeros(self, rng: np.random.Generator) -> Array:
        """A placeholder for a draw of the coefficients, where the density is zero."""
        return np.zeros(len(self.design.names))

    def describe(self, rows: Array) -> tuple[Array, DrawTable]:
        return describe_rows(self.space, self.design, rows)

    def warp(self, scores: Array) -> Array:
        """Map point × parameter to coordinates in which the likelihood is smoother.

        Scores stretch small SDs apart, though the likelihood can hardly distinguish them. So the score of an
        SD is replaced by arcsinh(2 SD / its prior median), which is linear in the SD near zero.
        """
        warped = scores.copy()
        for index, (name, prior) in enumerate(self.space.free.items()):
            if name.endswith("sd"):
                # A prior's quantile could be infinite at a more extreme score.
                sds = prior.quantile(np.clip(scores[:, index], -30, 30))
                warped[:, index] = np.arcsinh(2 * sds / prior.quantile(0.0))
        return warped

    def find_mode(self, monitor: Monitor, start: Array | None = None) -> Mode:
        """Search for a mode from some scores, by Fisher scoring where the solver allows that.

        If it does not, or if the scoring stops short of the mode, a quasi-Newton search takes over.
        """
        if start is None:
            start = self.space.start
        climbed = find_mode_by_scoring(self, start, monitor) if len(start) else None
        if climbed is not None:
            highest_point, distance_to_mode = climbed
            if distance_to_mode < NEAR_MODE:
                return highest_point
            start = highest_point.position
        tolerance = 0.05 if self.solver.is_costly else 0.02
        return find_mode(self, start, monitor, tolerance=tolerance)

    def best_mode(self, monitor: Monitor, from_noise: bool) -> Mode:
        """The highest mode that the searches find.

        ``from_noise`` adds a second search, from large noise and small fields, unless the data are large.
        """
        starts = [self.space.start]
        if from_noise and "noise_sd" in self.space.free and not self.solver.is_large:
            starts.append(self._noisy_start())
        modes = [self.find_mode(monitor, start) for start in starts]
        highest_mode = max(modes, key=lambda mode: mode.log_density)
        return self._off_the_plateau(highest_mode, monitor)

    def _noisy_start(self) -> Array:
        """Scores of 1 for the noise, −1 for every other SD, and 0 for the remaining parameters."""
        scores = np.zeros(len(self.space.free))
        for index, name in enumerate(self.space.free):
            if name == "noise_sd":
                scores[index] = 1.0
            elif name.endswith("_sd"):
                scores[index] = -1.0
        return scores

    def _off_the_plateau(self, mode: Mode, monitor: Monitor) -> Mode:
        """Restart a search that has overshot to an SD too small to affect the likelihood, and stalled there.

        Larger values are tried for each tiny SD. The search restarts from the best if it gains a log unit.
        """
        for index, name in enumerate(self.space.free):
            score = mode.position[index]
            if name.endswith("sd") and score < _TINY_SCORE:
                trials = np.tile(mode.position, (_PLATEAU_TRIALS, 1))
                trials[:, index] = np.linspace(score, _TINY_SCORE + 1, _PLATEAU_TRIALS + 1)[1:]
                log_densities = [self.log_density(scores) for scores in monitor.each(trials)]
                if max(log_densities) > mode.log_density + 1:
                    mode = self.find_mode(monitor, trials[np.argmax(log_densities)])
        return mode

    def effort(self, settings: Settings) -> Effort:
        """The targets for sampling. They are relaxed for large data, and for a likelihood from a sample."""
        is_relaxed = self.solver.is_large or self.solver.is_partial
        return settings.targets.relaxed if is_relaxed else settings.targets
