"""Expectation propagation (Minka 2001): each observation is replaced by a Gaussian one with the same effect.

These *pseudo-observations* are its site approximations. A *cavity* is the posterior of one η without its own
observation, and the *tilted* distribution is the cavity times that observation's true likelihood. Each
pseudo-observation is chosen so that the cavity times it has the tilted mean and variance.

The Gaussian solvers then do the rest, at any size. This takes the place of the inner Laplace approximation,
as it matches moments instead of a mode, and so stays accurate where counts are few (Kuss and Rasmussen 2005).

Throughout, ``k`` is the family's own parameter, such as a dispersion, or 1 if it has none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Callable, NamedTuple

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
"""The rounds that adapt the pseudo-observations to parameters away from the mode.

Each cuts their error about fivefold, and that of the evidence by 25.
"""
_FIRST_DAMPING = 0.9
"""The share of the full update that a round makes. It is halved whenever the change per round grows."""
_LEAST_DAMPING = 0.25
_NEWTON_REACH = 2
"""A Newton step from within this many SDs lands on the mode."""
_LEAST_PRECISION = 1e-4
"""The floor on a pseudo-observation's precision, relative to the data's ``unit`` of variance."""
_TEMPERED_SDS = 5
_MOST_TEMPERED_PRECISION = 0.05
_MOST_FOR_HYPERPARAMETER = 4000
"""The most observations that enter the likelihood of the family's own parameter."""


def site_terms(data: ApproximatedData, cavity: Moments, k: Numbers, *, tempered: bool = False) -> Array:
    """The natural parameters of the pseudo-observations: a row of precisions, and one of precision × value.

    With a cavity N(m, v) and a tilted mean and variance M and V, they are 1/V − 1/v and M/V − m/v. If a floor
    raises the precision, the mean M is still matched.

    Where a log likelihood is nearly linear, the value is far out and the precision tiny. Iterative solvers
    cannot bear that, so for them it is ``tempered``: brought to within five SDs, at a precision up to 0.05.
    """
    tilted = data.tilted(cavity.mean, cavity.variance, k)
    precision = np.maximum(1 / tilted.variance - 1 / cavity.variance, _LEAST_PRECISION / data.unit)
    if tempered:
        needed = ((tilted.mean - cavity.mean) / cavity.variance / _TEMPERED_SDS) ** 2
        precision = np.maximum(precision, np.minimum(needed, _MOST_TEMPERED_PRECISION / data.unit))
    weighted_value = tilted.mean * (precision + 1 / cavity.variance) - cavity.mean / cavity.variance
    return np.array([precision, weighted_value])


def pseudo_observations(terms: Array) -> Moments:
    """The values and the error variances that the natural parameters of ``site_terms`` stand for."""
    precision, weighted_value = terms
    return Moments(weighted_value / precision, 1 / precision)


def first_pseudo_observations(data: ApproximatedData, k: Numbers) -> Moments:
    """Tempered pseudo-observations from a rough cavity, with which to build a solver before any round."""
    return pseudo_observations(site_terms(data, Moments(*data.first_cavity()), k, tempered=True))


def cavity_change(before: Moments, after: Moments) -> float:
    """How far the cavities' means and SDs moved in a round, as a root mean square in their own SDs."""
    squares = (after.mean - before.mean) ** 2 / after.variance
    squares = squares + np.log(after.variance / before.variance) ** 2 / 4
    return float(np.sqrt(squares.sum() / max(len(squares), 1)))


def check_settled(change: float) -> ConvergenceCheck:
    """Test expectation propagation by the ``change`` in its last round, in SDs."""
    finding = (
        f"In the last round of expectation propagation the estimates moved by {change:.2g} SD (the target is "
        f"under {TOLERANCE:g})."
    )
    warning = (
        f"Expectation propagation did not settle. {finding} Treat the map and its intervals with care. Fix "
        "spatial_sd or the range in the priors, or try another family."
    )
    return ConvergenceCheck(change < TOLERANCE, finding, warning)


def hyperparameter_likelihood(
    data: ApproximatedData, cavity: Moments, k: Numbers
) -> Callable[[Values], float] | None:
    """The log likelihood of the family's own parameter, which pseudo-observations do not carry.

    It is Σ log ∫ p(yᵢ | η, k) cavityᵢ(η) dη, over an evenly spread sample if there are many observations. It
    is computed on a grid of log k about the present ``k``, and interpolated. The result is a function of the
    values of all the parameters, or None if the family has no parameter of its own.
    """
    if not isinstance(data, NonGaussianData) or data.family.hyperparameter is None:
        return None
    order = np.lexsort((cavity.mean, data.n, data.y))
    rows = order[spread_evenly(len(order), _MOST_FOR_HYPERPARAMETER)]
    sample = data.at(rows)
    # The grid is finest near the present value, and reaches some 400 times further each way.
    log_grid = np.log(k) + np.sinh(np.linspace(-2.5, 2.5, 41))

    def log_likelihood(value: float) -> float:
        nodes, log_weights = sample.quadrature(cavity.mean[rows], cavity.variance[rows], value)
        return float(special.logsumexp(log_weights + sample.log_density(nodes, value), axis=0).sum())

    with np.errstate(all="ignore"):
        heights = np.nan_to_num(
            [log_likelihood(value) for value in np.exp(log_grid)], nan=-1e300, neginf=-1e300
        )
    # Where an extreme value overflows, any great depth will do.
    curve = interpolate.CubicSpline(log_grid, np.maximum(heights, heights.max() - 1e9))
    return partial(_interpolated_likelihood, curve, data)


def _interpolated_likelihood(curve: interpolate.CubicSpline, data: NonGaussianData, values: Values) -> float:
    """Read the curve at the log of the family's parameter. It is level beyond its grid."""
    log_k = np.log(data.hyperparameter(values)[0])
    return float(curve(np.clip(log_k, curve.x[0], curve.x[-1])))


def cavity_at(
    candidate: CandidateModel, problem: GaussianProblem, draw: ParameterDraw, rows: Rows, monitor: Monitor
) -> Moments:
    """The cavity at some ``rows`` of the observations: the posterior of each η given all the other rows.

    It is for the parameter values in ``draw``. For censored Gaussian data it predicts the uncensored
    measurement, and so includes the noise and any known error.
    """
    held_out = problem.solver.as_a(CavitySolver).left_out_at(draw, rows, monitor)
    # The solver predicts the pseudo-observation, whose own error variance must be taken off again.
    known_variance = 0 if candidate.data is None else candidate.data.variance[rows]
    pseudo_variance = problem.data.variance[rows] - known_variance
    variance = np.maximum(held_out.variance - pseudo_variance, 1e-8 * candidate.approximated.unit)
    return Moments(held_out.mean + candidate.baseline[rows], variance)


class _Approximation(NamedTuple):
    """The state of expectation propagation at one set of parameter values."""

    terms: Array
    problem: GaussianProblem
    draw: ParameterDraw
    cavity: Moments


@dataclass(frozen=True, eq=False)
class ExpectationPropagation:
    """Pseudo-observations that have settled at the mode of the parameters' posterior."""

    candidate: CandidateModel
    terms: Array
    """Their natural parameters, as ``site_terms`` gives them."""
    problem: GaussianProblem
    """The Gaussian problem that has them as its data."""
    cavity: Moments
    mode: Mode
    check: ConvergenceCheck
    damping: float
    """The share of the full update that the last round made."""
    monitor: Monitor

    @classmethod
    def settle(
        cls, candidate: CandidateModel, monitor: Monitor, *, profiled: bool = False, held: Array | None = None
    ) -> ExpectationPropagation:
        """Improve the mode and the pseudo-observations in turn, until both have settled.

        ``profiled`` seeks the maximum of the likelihood instead of the posterior. If scores are given as
        ``held``, the parameters stay there. Large data get only one Newton step towards the mode in a round.
        """
        data = candidate.approximated
        scores = candidate.space.start if held is None else held
        axes = None
        cavity = Moments(*data.first_cavity())
        k = data.hyperparameter(candidate.space.values(scores))
        terms = site_terms(data, cavity, k)
        damping = _FIRST_DAMPING
        change = np.inf
        sds_from_mode = 0.0
        for round_index in range(MOST_ROUNDS):
            family_likelihood = hyperparameter_likelihood(data, cavity, k) if held is None else None
            problem = candidate.problem(pseudo_observations(terms), family_likelihood)
            problem = replace(problem, profiled=profiled)
            if held is not None:
                mode = Mode(held, np.eye(len(held)), 0.0)
            elif problem.solver.is_large:
                mode, sds_from_mode = newton_step(problem, scores, axes)
            elif round_index == 0 and candidate.data is not None:
                # Censored Gaussian data have noise, and so may have a second mode.
                mode = problem.best_mode(monitor, candidate.domain.abilities.may_be_all_noise)
            else:
                mode = problem.find_mode(monitor, scores)
            is_at_mode = sds_from_mode < _NEWTON_REACH
            if (change < TOLERANCE and is_at_mode) or round_index == MOST_ROUNDS - 1:
                break

            scores = mode.position
            axes = mode.axes
            draw = problem.condition(scores)
            k = data.hyperparameter(draw.values)
            previous_cavity = cavity
            previous_change = change
            cavity = cavity_at(candidate, problem, draw, data.rows, monitor)
            change = cavity_change(previous_cavity, cavity)
            if change > previous_change and is_at_mode:
                # Updating all the pseudo-observations at once can overshoot, which shorter steps cure.
                damping = max(damping / 2, _LEAST_DAMPING)
            terms = terms + damping * (site_terms(data, cavity, k) - terms)
        check = check_settled(change if is_at_mode else sds_from_mode)
        return cls(candidate, terms, problem, cavity, mode, check, damping, monitor.silent())

    def left_out(self, rows: Rows) -> Moments:
        """The cavities of any observations, at the mode."""
        draw = self.problem.condition(self.mode.position)
        return cavity_at(self.candidate, self.problem, draw, rows, self.monitor)

    def _adapted_to(self, scores: Array, rounds: int) -> _Approximation:
        """Adapt the mode's pseudo-observations to other scores.

        The number of ``rounds`` is fixed, and not set by a tolerance, so the result is smooth in the scores.
        """
        data = self.candidate.approximated
        terms = self.terms
        problem = self.problem
        for round_index in range(rounds + 1):
            draw = problem.condition(scores)
            cavity = cavity_at(self.candidate, problem, draw, data.rows, self.monitor)
            if round_index < rounds:
                k = data.hyperparameter(draw.values)
                terms = terms + self.damping * (site_terms(data, cavity, k) - terms)
                problem = self.candidate.problem(pseudo_observations(terms))
                problem = replace(problem, profiled=self.problem.profiled)
        return _Approximation(terms, problem, draw, cavity)

    @property
    def _rounds_for_evidence(self) -> int:
        """How many rounds to spend at each evaluation of the evidence."""
        solver = self.problem.solver
        if self.candidate.data is not None:
            # Censored measurements leave most of the data exact, and so need fewer.
            return 0 if solver.is_costly else 1
        return 0 if solver.is_large else _FURTHER_ROUNDS

    def log_evidence(self, scores: Array) -> tuple[float, CoefficientPosterior]:
        """Approximate the log marginal likelihood at some scores, and give the coefficients' posterior there.

        With observations y and pseudo-observations ỹ, it is

            log p(ỹ) + Σ log p(yᵢ | the other ỹ) − Σ log p(ỹᵢ | the other ỹ).

        This is stationary in ỹ, so those from the mode serve wherever the posterior is narrow. A solver that
        uses only part of the data gets the Gaussian likelihood of the mode's pseudo-observations instead.
        """
        if self.problem.solver.is_partial:
            return self.problem.log_likelihood(scores)
        data = self.candidate.approximated
        terms, _, draw, cavity = self._adapted_to(scores, self._rounds_for_evidence)
        k = data.hyperparameter(draw.values)
        true_logs = data.tilted(cavity.mean, cavity.variance, k).log_evidence
        pseudo_data = pseudo_observations(terms)
        variance = cavity.variance + pseudo_data.variance
        pseudo_logs = -(np.log(2 * np.pi * variance) + (pseudo_data.mean - cavity.mean) ** 2 / variance) / 2
        return draw.regression.log_likelihood + float((true_logs - pseudo_logs).sum()), draw.regression

    def refined(self, scores: Array) -> GaussianProblem:
        """The Gaussian problem from which to predict at some scores.

        Unless the data are large, its pseudo-observations are adapted to those scores. For non-Gaussian data,
        their errors also get the skewness that the observations have. A third derivative t of a log
        likelihood adds t Cov(η, ηⱼ)³ to the third cumulant of η, and that covariance is the kriging weight
        times the error variance (Rue, Martino and Chopin 2009, 3.2.3).
        """
        problem = self.problem
        cavity = self.cavity
        if not problem.solver.is_large:
            _, problem, _, cavity = self._adapted_to(scores, _FURTHER_ROUNDS)
        data = self.candidate.eta.non_gaussian
        if data is None:
            return replace(problem, profiled=False)
        k = data.hyperparameter(problem.space.values(scores))
        tilted = data.tilted(cavity.mean, cavity.variance, k)
        # Here t is the tilted third cumulant over the cube of the tilted variance.
        third_cumulants = tilted.third * (problem.data.variance / tilted.variance) ** 3
        return replace(problem, data=replace(problem.data, third=third_cumulants), profiled=False)

    @property
    def marginal(self) -> GaussianProblem:
        """The problem whose likelihood is ``log_evidence``, on which to explore the parameters."""
        return _MarginalProblem(**vars(self.problem), evidence=self.log_evidence)


@dataclass(frozen=True, eq=False)
class _MarginalProblem(GaussianProblem):
    """A problem of pseudo-observations, whose likelihood is replaced by the ``evidence`` of the real data."""

    evidence: Callable[[Array], tuple[float, CoefficientPosterior]] | None = None

    def log_likelihood(self, scores: Array) -> tuple[float, CoefficientPosterior]:
        if self.evidence is None:
            return super().log_likelihood(scores)
        return self.evidence(scores)

    def evaluate(self, scores: Array) -> TargetState:
        """Evaluate the posterior, without the misfit and the forecasts of the pseudo-observations.

        Their errors are known, so there is no overall variance for the misfit to set.
        """
        return super().evaluate(scores)._replace(log_misfit=0.0, size=0.0, forecasts=None)
