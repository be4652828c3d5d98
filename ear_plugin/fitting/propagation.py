"""Expectation propagation (Minka 2001): each observation is replaced by a Gaussian one with the same effect.

These *stand-ins* are its site approximations. A *cavity* is the posterior of one η without its own datum.
The Gaussian solvers then do the rest, at any size. It takes the place of the inner Laplace approximation, as
it matches moments instead of a mode, and so stays accurate where counts are few (Kuss and Rasmussen 2005).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Callable

import numpy as np
from scipy import interpolate, special

from ..arrays import Array, Numbers, Rows, Values, spread_evenly
from ..inference.diagnostics import ConvergenceCheck
from ..inference.mode import Mode, newton_step
from ..inference.target import TargetState
from ..likelihoods.non_gaussian import NonGaussianData
from ..linalg.moments import Moments
from ..linalg.regression import CoefficientPosterior
from ..model.problem import GaussianProblem
from ..model.solver import CavitySolver, ParameterDraw
from ..progress import Monitor
from .candidate import CandidateModel
from .domain import ApproximatedData

MOST_ROUNDS = 30
TOLERANCE = 0.03
"""The change per round, in SDs, below which the rounds stop: less than Monte Carlo error at an ESS of 400."""
_FURTHER_ROUNDS = 2
"""Away from the mode. Each cuts the error of the stand-ins about fivefold, and that of the evidence by 25."""


def site_terms(data: ApproximatedData, cavity: Moments, k: Numbers, *, tempered: bool = False) -> Array:
    """Each stand-in's precision, and its precision times its value.

    Where a log likelihood is nearly straight, the value is far out and the precision tiny. Iterative solvers
    cannot bear that, so for them it is ``tempered``: brought to within five SDs, at a precision up to 0.05.
    """
    _, mean, variance, _ = data.tilted(cavity.mean, cavity.variance, k)
    precision = np.maximum(1 / variance - 1 / cavity.variance, 1e-4 / data.unit)
    if tempered:
        precision = np.maximum(
            precision, np.minimum(((mean - cavity.mean) / cavity.variance / 5) ** 2, 0.05 / data.unit)
        )
    return np.array([precision, mean * (precision + 1 / cavity.variance) - cavity.mean / cavity.variance])


def pseudo_observations(terms: Array) -> Moments:
    precision, pull = terms
    return Moments(pull / precision, 1 / precision)


def first_cavity(data: ApproximatedData) -> Moments:
    return Moments(*data.first_cavity())


def cavity_change(before: Moments, after: Moments) -> float:
    """How far the predictions from the other values moved, as a root mean square in their own SDs."""
    squares = (after.mean - before.mean) ** 2 / after.variance + np.log(
        after.variance / before.variance
    ) ** 2 / 4
    return float(np.sqrt(squares.sum() / max(len(squares), 1)))


def check_settled(change: float) -> ConvergenceCheck:
    finding = (
        f"In the last round of expectation propagation the estimates moved by {change:.2g} SD (the target is "
        f"under {TOLERANCE:g})."
    )
    return ConvergenceCheck(
        change < TOLERANCE,
        finding,
        f"Expectation propagation did not settle. {finding} Treat the map and its intervals with care. Fix "
        "spatial_sd or the range in the priors, or try another family.",
    )


def hyperparameter_likelihood(
    counts: ApproximatedData, cavity: Moments, k: Numbers
) -> Callable[[Values], float] | None:
    """What the data say about the family's own parameter, which the stand-ins do not carry."""
    if not isinstance(counts, NonGaussianData) or counts.family.hyperparameter is None:
        return None
    rows = np.lexsort((cavity.mean, counts.n, counts.y))[spread_evenly(len(counts.y), 4000)]
    some = counts.at(rows)
    logs = np.log(k) + np.sinh(np.linspace(-2.5, 2.5, 41))

    def at(value: float) -> float:
        nodes, weights = some.quadrature(cavity.mean[rows], cavity.variance[rows], value)
        return float(special.logsumexp(weights + some.log_density(nodes, value), axis=0).sum())

    with np.errstate(all="ignore"):
        heights = np.nan_to_num([at(value) for value in np.exp(logs)], nan=-1e300, neginf=-1e300)
    # Where an extreme value overflows, any great depth will do.
    curve = interpolate.CubicSpline(logs, np.maximum(heights, heights.max() - 1e9))
    return partial(_on_curve, curve, counts)


def _on_curve(curve: interpolate.CubicSpline, counts: NonGaussianData, values: Values) -> float:
    return float(curve(np.clip(np.log(counts.hyperparameter(values)[0]), curve.x[0], curve.x[-1])))


def cavity_at(
    candidate: CandidateModel, problem: GaussianProblem, draw: ParameterDraw, rows: Rows, monitor: Monitor
) -> Moments:
    """At some observations, given all the others: η, and for Gaussian data any noise and known error."""
    found = problem.solver.as_a(CavitySolver).left_out_at(draw, rows, monitor)
    added = problem.data.variance[rows] - (0 if candidate.data is None else candidate.data.variance[rows])
    least = 1e-8 * candidate.inexact.unit
    return Moments(found.mean + candidate.baseline[rows], np.maximum(found.variance - added, least))


@dataclass(frozen=True, eq=False)
class ExpectationPropagation:
    """The ``terms`` of stand-ins that have settled at the ``mode``, and their Gaussian ``problem``."""

    candidate: CandidateModel
    terms: Array
    problem: GaussianProblem
    cavity: Moments
    mode: Mode
    check: ConvergenceCheck
    damping: float
    monitor: Monitor

    @classmethod
    def settle(
        cls, candidate: CandidateModel, monitor: Monitor, *, profiled: bool = False, held: Array | None = None
    ) -> ExpectationPropagation:
        """The stand-ins and the mode are improved in turn, unless the scores are ``held``.

        Large data get one step of Newton's a round.
        """
        space, data = candidate.space, candidate.inexact
        scores, axes, cavity = space.start if held is None else held, None, first_cavity(data)
        k = data.hyperparameter(space.values(scores))
        terms, change, damping, distance = site_terms(data, cavity, k), np.inf, 0.9, 0.0
        for done in range(MOST_ROUNDS):
            own = None if held is not None else hyperparameter_likelihood(data, cavity, k)
            problem = replace(candidate.problem(pseudo_observations(terms), own), profiled=profiled)
            if held is not None:
                mode = Mode(held, np.eye(len(held)), 0.0)
            elif problem.solver.is_large:
                mode, distance = newton_step(problem, scores, axes)
            elif done == 0 and candidate.data is not None:
                mode = problem.best_mode(monitor, candidate.domain.abilities.may_be_all_noise)
            else:
                mode = problem.find_mode(monitor, scores)
            # A step of Newton's from within two SDs lands on the mode.
            if (change < TOLERANCE and distance < 2) or done == MOST_ROUNDS - 1:
                break
            draw, scores, axes = problem.condition(mode.position), mode.position, mode.axes
            before, k = cavity, data.hyperparameter(draw.values)
            cavity = cavity_at(candidate, problem, draw, data.rows, monitor)
            change, previous = cavity_change(before, cavity), change
            # Updating all stand-ins at once can overshoot, which shorter steps cure.
            damping = max(damping / 2, 0.25) if change > previous and distance < 2 else damping
            terms = terms + damping * (site_terms(data, cavity, k) - terms)
        check = check_settled(change if distance < 2 else distance)
        return cls(candidate, terms, problem, cavity, mode, check, damping, monitor.silent())

    def left_out(self, rows: Rows) -> Moments:
        """The cavities of any observations, at the mode."""
        draw = self.problem.condition(self.mode.position)
        return cavity_at(self.candidate, self.problem, draw, rows, self.monitor)

    def _at(self, scores: Array, rounds: int) -> tuple[GaussianProblem, ParameterDraw, Moments, Moments]:
        """With the cavities and the stand-ins, after a fixed number of rounds, which keeps them smooth."""
        problem, terms, data = self.problem, self.terms, self.candidate.inexact
        for done in range(rounds + 1):
            draw = problem.condition(scores)
            cavity = cavity_at(self.candidate, problem, draw, data.rows, self.monitor)
            if done < rounds:
                terms = terms + self.damping * (
                    site_terms(data, cavity, data.hyperparameter(draw.values)) - terms
                )
                problem = replace(
                    self.candidate.problem(pseudo_observations(terms)), profiled=problem.profiled
                )
        return problem, draw, cavity, pseudo_observations(terms)

    @property
    def _rounds(self) -> int:
        """Censored measurements leave most of the data exact, and so need fewer."""
        solver = self.problem.solver
        if self.candidate.data is not None:
            return 0 if solver.is_costly else 1
        return 0 if solver.is_large else _FURTHER_ROUNDS

    def log_evidence(self, scores: Array) -> tuple[float, CoefficientPosterior]:
        """log p(stand-ins) + Σ log p(observation | the rest) − Σ log p(stand-in | the rest).

        This is stationary in the stand-ins, so those from the mode serve wherever the posterior is narrow.
        """
        if self.problem.solver.is_partial:
            return self.problem.log_likelihood(scores)
        (_, draw, cavity, given), data = self._at(scores, self._rounds), self.candidate.inexact
        own = data.tilted(cavity.mean, cavity.variance, data.hyperparameter(draw.values)).log_evidence
        spread = cavity.variance + given.variance
        theirs = -(np.log(2 * np.pi * spread) + (given.mean - cavity.mean) ** 2 / spread) / 2
        return draw.regression.log_likelihood + float((own - theirs).sum()), draw.regression

    def refined(self, scores: Array) -> GaussianProblem:
        """For predictions. The errors of stand-ins for counts get the skewness that their observations have.

        A third derivative t of a log likelihood adds t Cov(η, ηⱼ)³ to the third cumulant of η, and that
        covariance is the kriging weight times the error variance (Rue, Martino and Chopin 2009, 3.2.3).
        """
        problem, cavity, counts = self.problem, self.cavity, self.candidate.eta.non_gaussian
        if not problem.solver.is_large:
            problem, _, cavity, _ = self._at(scores, _FURTHER_ROUNDS)
        if counts is None:
            return replace(problem, profiled=False)
        tilted = counts.tilted(
            cavity.mean, cavity.variance, counts.hyperparameter(problem.space.values(scores))
        )
        thirds = tilted.third * (problem.data.variance / tilted.variance) ** 3
        return replace(problem, data=replace(problem.data, third=thirds), profiled=False)

    @property
    def marginal(self) -> GaussianProblem:
        """The problem whose likelihood is ``log_evidence``."""
        return _Marginal(**vars(self.problem), evidence=self.log_evidence)


@dataclass(frozen=True, eq=False)
class _Marginal(GaussianProblem):
    evidence: Callable[[Array], tuple[float, CoefficientPosterior]] | None = None

    def log_likelihood(self, scores: Array) -> tuple[float, CoefficientPosterior]:
        return (self.evidence or super().log_likelihood)(scores)

    def evaluate(self, scores: Array) -> TargetState:
        """The stand-ins' errors are known, so there is no overall variance for the misfit to set."""
        return super().evaluate(scores)._replace(log_misfit=0.0, size=0.0, forecasts=None)
