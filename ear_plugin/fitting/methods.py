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
from .propagation import ExpectationPropagation, first_cavity, pseudo_observations, site_terms

SAMPLED_AREAS = 2500
"""Up to this many, counts are sampled exactly within seconds."""
_MOST_FOR_A_CHAIN = 8
"""Parameters. With more, an independence chain accepts too few offers, and a design has too many points."""
_EVIDENCE_FOR_MORE = 1.0
"""The log Bayes factor by which a richer field must win: where Kass and Raftery's "positive" begins."""
_FALLBACK_BUDGET, _SLOW_FALLBACK_BUDGET = 100, 4
"""The most evaluations that the fallback may spend on each effective draw that the effort asks for.

The second is for likelihoods that take a tenth of a second or more, and keeps their wait to a few minutes.
"""


def infer(candidates: list[CandidateModel], settings: Settings) -> tuple[CandidateModel, InferenceResult]:
    """Choose the candidate with the best evidence, by Laplace's approximation, and infer its parameters.

    ``check_supported`` has already refused any method that the domain does not offer for these data.
    """
    first = candidates[0]
    if first.eta.non_gaussian is not None:
        return first, _infer_non_gaussian(first, first.eta.non_gaussian, settings)
    if first.censored is not None:
        return _infer_censored(candidates, settings)
    return _infer_gaussian(candidates, settings)


def _infer_gaussian(
    candidates: list[CandidateModel], settings: Settings
) -> tuple[CandidateModel, InferenceResult]:
    """With the field integrated out, only the few covariance parameters remain to be explored."""
    method = settings.inference
    domain = candidates[0].domain
    problems = [candidate.problem() for candidate in candidates]
    solver = problems[0].solver
    if method == "auto" and not solver.has_cheap_likelihood:
        return candidates[0], domain.own_approximation(problems[0], None, settings)
    if not solver.has_likelihood:
        raise InputError(
            f"{INFERENCES.label(method)} cannot fit a series with so many gaps or stations, whose "
            "likelihood is "
            "too costly to evaluate. Use Automatic inference, which takes a Laplace approximation from the "
            "likelihood's slopes."
        )
    searching = settings.monitor.during(stages.FIND_MODE)
    best, mode = _choose(problems, domain.abilities.may_be_all_noise, searching)
    problem = problems[best]
    settings = settings.during(stages.EXPLORE_POSTERIOR)
    if method == "ml":
        profile = replace(problem, profiled=True)
        start = profile.find_mode(settings.monitor, mode.position).position
        return candidates[best], maximise(profile, start, problem, settings)
    if method == "laplace" or (method == "auto" and problem.solver.prefers_design):
        posterior = _designed(problem, mode, settings)
    else:
        sampler = domain.own_sampler() or _collapsed
        posterior = sampler(problem, settings, mode)
    return candidates[best], InferenceResult.of(posterior, problem)


def _choose(problems: list[GaussianProblem], from_noise: bool, monitor: Monitor) -> tuple[int, Mode]:
    modes = [problem.best_mode(monitor, from_noise) for problem in problems]
    best = int(
        np.argmax([mode.log_evidence - _EVIDENCE_FOR_MORE * extra for extra, mode in enumerate(modes)])
    )
    return best, modes[best]


def _propagated(inferred: InferenceResult, found: ExpectationPropagation) -> InferenceResult:
    name = f"expectation propagation, an approximation, with {inferred.posterior.method}"
    return replace(inferred, posterior=replace(inferred.posterior.checked(found.check), method=name))


def _infer_censored(
    candidates: list[CandidateModel], settings: Settings
) -> tuple[CandidateModel, InferenceResult]:
    """The fields are compared on the stand-ins of the first.

    Predictions use those at the posterior's centre.
    """
    method = settings.inference
    if not candidates[0].domain.abilities.predicts_each_value:
        censored = candidates[0].inexact
        problem = candidates[0].problem(
            pseudo_observations(site_terms(censored, first_cavity(censored), 1.0, tempered=True))
        )
        return candidates[0], candidates[0].domain.own_approximation(problem, censored, settings)
    monitor = settings.monitor.during(stages.FIND_MODE)
    found = ExpectationPropagation.settle(candidates[0], monitor, profiled=method == "ml")
    if len(candidates) > 1:
        best = _choose([one.problem(pseudo_observations(found.terms)) for one in candidates], False, monitor)[
            0
        ]
        if best:
            found = ExpectationPropagation.settle(candidates[best], monitor, profiled=method == "ml")
    rest = settings.during(stages.EXPLORE_POSTERIOR)
    mode, has_few = found.mode, len(found.mode.position) <= _MOST_FOR_A_CHAIN
    if method == "ml":
        inferred = maximise(found.marginal, mode.position, found.refined(mode.position), rest)
    else:
        is_designed = method == "laplace" or (method == "auto" and has_few)
        posterior = (
            _designed(found.marginal, mode, rest) if is_designed else _collapsed(found.marginal, rest, mode)
        )
        inferred = InferenceResult.of(posterior, found.refined(posterior.centre))
    return found.candidate, _propagated(inferred, found)


def _infer_non_gaussian(
    candidate: CandidateModel, counts: NonGaussianData, settings: Settings
) -> InferenceResult:
    space, design, method, monitor = candidate.space, candidate.design, settings.inference, settings.monitor
    rng, insist = np.random.default_rng(settings.seed), method == "mcmc"
    may_sample = insist or (method == "auto" and len(counts.observed) <= SAMPLED_AREAS)
    model = candidate.domain.latent_model(candidate.eta, space, design) if may_sample else None
    if model is not None:
        posterior, latent = sample_latent(
            model, partial(describe_rows, space, design), settings.targets, rng, monitor
        )
        return InferenceResult(posterior, space, design, latent=latent)
    k = counts.hyperparameter(space.values(space.start))
    problem = candidate.problem(
        pseudo_observations(site_terms(counts, first_cavity(counts), k, tempered=True))
    )
    if not candidate.domain.abilities.predicts_each_value:
        return candidate.domain.own_approximation(problem, counts, settings)
    if insist:
        limits.MCMC_POINTS.check(len(counts.y))
        limits.MCMC_PLACES.check(problem.solver.place_count)
    found = ExpectationPropagation.settle(
        candidate, monitor.during(stages.FIND_MODE), profiled=method == "ml"
    )
    problem, mode, rest = found.problem, found.mode, settings.during(stages.EXPLORE_POSTERIOR)
    if insist:
        guess = _nested_laplace(found.marginal, mode, replace(rest, effort="quick")).pooled
        posterior, latent = sample_elliptical(problem, counts, guess, settings.targets, rng, rest.monitor)
        return InferenceResult(posterior, space, design, problem, latent)
    if method == "ml":
        inferred = replace(
            maximise(found.marginal, mode.position, found.refined(mode.position), rest), refined=found.refined
        )
    elif (
        method == "laplace" or problem.solver.prefers_design or not problem.solver.shares_pseudo_observations
    ):
        posterior = _designed(found.marginal, mode, rest)
        inferred = InferenceResult.of(posterior, found.refined(posterior.centre), found.refined)
    else:
        inferred = InferenceResult.of(_collapsed(problem, rest, mode), problem)
    return _propagated(inferred, found)


def _collapsed(problem: GaussianProblem, settings: Settings, mode: Mode) -> Posterior:
    is_slow = settings.inference != "mcmc" and (
        problem.solver.is_costly or len(problem.space.free) > _MOST_FOR_A_CHAIN
    )
    sampler = sample_importance if is_slow else sample_metropolis
    rng = np.random.default_rng(settings.seed)
    posterior = sampler(problem, mode, problem.effort(settings), rng, settings.monitor)
    return _with_fallback(posterior, problem, settings)


def _nested_laplace(problem: GaussianProblem, mode: Mode, settings: Settings) -> Posterior:
    rng, effort = np.random.default_rng(settings.seed), problem.effort(settings)
    return nested_laplace(problem, mode, effort, rng, settings.monitor, is_large=problem.solver.is_large)


def _designed(problem: GaussianProblem, mode: Mode, settings: Settings) -> Posterior:
    """The posterior by nested Laplace, or by the fallback if that fails."""
    found = _with_fallback(_nested_laplace(problem, mode, settings), problem, settings)
    if problem.solver.on_sample is None:
        return found
    # A sample does for the covariance, but the coefficients get all the data that the solver can take.
    regression = problem.condition(found.centre).regression
    rng = np.random.default_rng(settings.seed)
    draws = problem.design.reported(np.array([[regression.draw(rng) for _ in found.pooled]]))
    diagnostics = {name: diagnose_independent(x[0]) for name, x in draws.items()}
    return replace(found, draws={**found.draws, **draws}, diagnostics={**found.diagnostics, **diagnostics})


def _with_fallback(first: Posterior, problem: GaussianProblem, settings: Settings) -> Posterior:
    """Under Automatic, a method that fails its own check gives way to population Monte Carlo.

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
