"""The one place that picks the method of inference. ``docs/models.md`` has the choices as a table."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .. import limits, stages
from ..catalogue import INFERENCES
from ..errors import InputError
from ..inference.collapsed import sample_importance, sample_metropolis
from ..inference.diagnostics import diagnose_independent
from ..inference.mode import Mode
from ..inference.nested_laplace import nested_laplace
from ..inference.population import sample_population
from ..inference.posterior import Posterior
from ..likelihoods.non_gaussian import NonGaussianData
from ..model.problem import GaussianProblem, describe_rows
from ..model.settings import Settings
from ..progress import Monitor
from .candidate import CandidateModel
from .domain import InferenceResult
from .latent.elliptical import sample_elliptical
from .latent.sampling import sample_latent
from .maximum_likelihood import maximise
from .propagation import ExpectationPropagation, first_pseudo_observations, pseudo_observations

SAMPLED_AREAS = 2500
"""Non-Gaussian data in up to this many areas are sampled exactly under Automatic, which takes seconds."""
_MOST_FOR_A_CHAIN = 8
"""With more parameters, an independence chain accepts too few offers, and a design has too many points."""
_EVIDENCE_FOR_MORE = 1.0
"""The log Bayes factor by which a richer field must win: where Kass and Raftery's "positive" begins."""
_FALLBACK_BUDGET = 100
"""The most evaluations that the fallback may spend on each effective draw that the effort asks for."""
_SLOW_FALLBACK_BUDGET = 4
"""The same for likelihoods that take a tenth of a second or more. It keeps their wait to a few minutes."""


def infer(candidates: list[CandidateModel], settings: Settings) -> tuple[CandidateModel, InferenceResult]:
    """Choose the candidate with the best evidence, by Laplace's approximation, and infer its parameters.

    The candidates differ only in their fields, and come simplest first. Non-Gaussian data take the first.
    ``check_supported`` has already refused any method that the domain does not offer for these data.
    """
    simplest = candidates[0]
    if simplest.eta.non_gaussian is not None:
        return simplest, _infer_non_gaussian(simplest, simplest.eta.non_gaussian, settings)
    if simplest.censored is not None:
        return _infer_censored(candidates, settings)
    return _infer_gaussian(candidates, settings)


def _infer_gaussian(
    candidates: list[CandidateModel], settings: Settings
) -> tuple[CandidateModel, InferenceResult]:
    """Fit Gaussian data. The field is integrated out, so only a few covariance parameters are explored."""
    method = settings.inference
    domain = candidates[0].domain
    problems = [candidate.problem() for candidate in candidates]
    solver = problems[0].solver
    if method == "auto" and not solver.has_cheap_likelihood:
        return candidates[0], domain.own_approximation(problems[0], None, settings)
    if not solver.has_likelihood:
        raise InputError(
            f"{INFERENCES.label(method)} cannot fit a series with so many gaps or stations, whose likelihood "
            "is too costly to evaluate. Use Automatic inference, which takes a Laplace approximation from "
            "the likelihood's slopes."
        )

    searching = settings.monitor.during(stages.FIND_MODE)
    best, mode = _choose_by_evidence(problems, domain.abilities.may_be_all_noise, searching)
    problem = problems[best]
    exploring = settings.during(stages.EXPLORE_POSTERIOR)
    if method == "ml":
        profile = replace(problem, profiled=True)
        start = profile.find_mode(exploring.monitor, mode.position).position
        return candidates[best], maximise(profile, start, problem, exploring)
    if method == "laplace" or (method == "auto" and problem.solver.prefers_design):
        posterior = _integrate_on_design(problem, exploring, mode)
    else:
        sampler = domain.own_sampler() or _sample_collapsed
        posterior = sampler(problem, exploring, mode)
    return candidates[best], InferenceResult.of(posterior, problem)


def _infer_censored(
    candidates: list[CandidateModel], settings: Settings
) -> tuple[CandidateModel, InferenceResult]:
    """Fit Gaussian data of which some are censored, by expectation propagation.

    The fields are compared on the pseudo-observations of the simplest. Predictions use the
    pseudo-observations at the posterior's centre.
    """
    method = settings.inference
    simplest = candidates[0]
    if not simplest.domain.abilities.predicts_each_value:
        problem = simplest.problem(first_pseudo_observations(simplest.approximated, 1.0))
        return simplest, simplest.domain.own_approximation(problem, simplest.approximated, settings)

    searching = settings.monitor.during(stages.FIND_MODE)
    propagation = ExpectationPropagation.settle(simplest, searching, profiled=method == "ml")
    if len(candidates) > 1:
        best, _ = _choose_by_evidence(
            [candidate.problem(pseudo_observations(propagation.terms)) for candidate in candidates],
            False,
            searching,
        )
        if best > 0:
            propagation = ExpectationPropagation.settle(candidates[best], searching, profiled=method == "ml")

    exploring = settings.during(stages.EXPLORE_POSTERIOR)
    mode = propagation.mode
    if method == "ml":
        inferred = maximise(
            propagation.marginal, mode.position, propagation.refined(mode.position), exploring
        )
    else:
        if method == "laplace" or (method == "auto" and len(mode.position) <= _MOST_FOR_A_CHAIN):
            posterior = _integrate_on_design(propagation.marginal, exploring, mode)
        else:
            posterior = _sample_collapsed(propagation.marginal, exploring, mode)
        inferred = InferenceResult.of(posterior, propagation.refined(posterior.centre))
    return propagation.candidate, _noting_propagation(inferred, propagation)


def _infer_non_gaussian(
    candidate: CandidateModel, data: NonGaussianData, settings: Settings
) -> InferenceResult:
    """Fit non-Gaussian data by sampling η in an eigenbasis if that suits, or else by expectation propagation.

    If MCMC was asked for and there is no eigenbasis, expectation propagation guides an exact sampler.
    """
    method = settings.inference
    domain = candidate.domain
    space = candidate.space
    design = candidate.design
    rng = np.random.default_rng(settings.seed)
    if method == "mcmc" or (method == "auto" and len(data.observed) <= SAMPLED_AREAS):
        latent_model = domain.latent_model(candidate.eta, space, design)
        if latent_model is not None:
            describe = partial(describe_rows, space, design)
            posterior, latent = sample_latent(latent_model, describe, settings.targets, rng, settings.monitor)
            return InferenceResult(posterior, space, design, latent=latent)

    hyperparameter = data.hyperparameter(space.values(space.start))
    problem = candidate.problem(first_pseudo_observations(data, hyperparameter))
    if not domain.abilities.predicts_each_value:
        return domain.own_approximation(problem, data, settings)
    if method == "mcmc":
        limits.MCMC_POINTS.check(len(data.y))
        limits.MCMC_PLACES.check(problem.solver.place_count)

    searching = settings.monitor.during(stages.FIND_MODE)
    propagation = ExpectationPropagation.settle(candidate, searching, profiled=method == "ml")
    problem = propagation.problem
    exploring = settings.during(stages.EXPLORE_POSTERIOR)
    if method == "mcmc":
        rough = _nested_laplace(propagation.marginal, replace(exploring, effort="quick"), propagation.mode)
        posterior, latent = sample_elliptical(
            problem, data, rough.pooled, settings.targets, rng, exploring.monitor
        )
        return InferenceResult(posterior, space, design, problem, latent)
    return _noting_propagation(_explore_non_gaussian(propagation, exploring), propagation)


def _explore_non_gaussian(propagation: ExpectationPropagation, settings: Settings) -> InferenceResult:
    """Infer the parameters of non-Gaussian data under the approximation of expectation propagation."""
    mode = propagation.mode
    solver = propagation.problem.solver
    if settings.inference == "ml":
        inferred = maximise(propagation.marginal, mode.position, propagation.refined(mode.position), settings)
        return replace(inferred, refined=propagation.refined)
    if settings.inference == "laplace" or solver.prefers_design or not solver.shares_pseudo_observations:
        posterior = _integrate_on_design(propagation.marginal, settings, mode)
        return InferenceResult.of(posterior, propagation.refined(posterior.centre), propagation.refined)
    # The pseudo-observations at the mode serve for all parameter values, as if they were Gaussian data.
    posterior = _sample_collapsed(propagation.problem, settings, mode)
    return InferenceResult.of(posterior, propagation.problem)


def _choose_by_evidence(
    problems: list[GaussianProblem], from_noise: bool, monitor: Monitor
) -> tuple[int, Mode]:
    """The index and the mode of the problem with the best evidence, after a penalty on each richer one.

    ``from_noise`` adds a search for a second mode, at which noise explains most of the data.
    """
    modes = [problem.best_mode(monitor, from_noise) for problem in problems]
    penalised = [mode.log_evidence - _EVIDENCE_FOR_MORE * index for index, mode in enumerate(modes)]
    best = int(np.argmax(penalised))
    return best, modes[best]


def _noting_propagation(inferred: InferenceResult, propagation: ExpectationPropagation) -> InferenceResult:
    """Add expectation propagation to the name of the method, and its check to the posterior's checks."""
    method = f"expectation propagation, an approximation, with {inferred.posterior.method}"
    posterior = replace(inferred.posterior.checked(propagation.check), method=method)
    return replace(inferred, posterior=posterior)


def _sample_collapsed(problem: GaussianProblem, settings: Settings, mode: Mode) -> Posterior:
    """Sample the parameters by Metropolis, or by importance sampling if a chain would be slow.

    A user who asked for MCMC always gets a chain.
    """
    is_chain_slow = problem.solver.is_costly or len(problem.space.free) > _MOST_FOR_A_CHAIN
    sampler = sample_importance if is_chain_slow and settings.inference != "mcmc" else sample_metropolis
    rng = np.random.default_rng(settings.seed)
    posterior = sampler(problem, mode, problem.effort(settings), rng, settings.monitor)
    return _with_fallback(posterior, problem, settings)


def _nested_laplace(problem: GaussianProblem, settings: Settings, mode: Mode) -> Posterior:
    rng = np.random.default_rng(settings.seed)
    effort = problem.effort(settings)
    return nested_laplace(problem, mode, effort, rng, settings.monitor, is_large=problem.solver.is_large)


def _integrate_on_design(problem: GaussianProblem, settings: Settings, mode: Mode) -> Posterior:
    """Find the posterior by nested Laplace, or by the fallback if that fails."""
    posterior = _with_fallback(_nested_laplace(problem, settings, mode), problem, settings)
    if problem.solver.on_sample is None:
        return posterior
    # A sample is enough for the covariance, but the coefficients get all the data that the solver can take.
    regression = problem.condition(posterior.centre).regression
    rng = np.random.default_rng(settings.seed)
    coefficients = np.array([[regression.draw(rng) for _ in posterior.pooled]])
    draws = problem.design.reported(coefficients)
    diagnostics = {name: diagnose_independent(chains[0]) for name, chains in draws.items()}
    return replace(
        posterior, draws={**posterior.draws, **draws}, diagnostics={**posterior.diagnostics, **diagnostics}
    )


def _with_fallback(first: Posterior, problem: GaussianProblem, settings: Settings) -> Posterior:
    """Under Automatic, replace a posterior that failed its own check with one from population Monte Carlo.

    That starts from the first method's draws. If it fails too, the first result stands, with its warning.
    """
    if first.converged or settings.inference != "auto":
        return first
    settings.monitor.say("The first method of inference did not converge, so a slower one is tried…")
    effort = problem.effort(settings)
    is_slow = problem.solver.is_large or problem.solver.prefers_design
    most_evaluations = effort.ess * (_SLOW_FALLBACK_BUDGET if is_slow else _FALLBACK_BUDGET)
    rng = np.random.default_rng(settings.seed + 1)
    second = sample_population(
        problem, first.pooled, effort, most_evaluations, rng, settings.monitor.silent()
    )
    return second if second.converged else first
