"""The one place that picks the method of inference. ``docs/models.md`` has the choices as a table."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .. import limits
from ..catalogue import INFERENCES
from ..errors import InputError
from ..inference.collapsed import sample_importance, sample_metropolis
from ..inference.diagnostics import diagnose_independent
from ..inference.mode import Mode
from ..inference.nested_laplace import nested_laplace
from ..inference.population import sample_population
from ..inference.posterior import Posterior
from ..inference.prior_syntax import parse_priors
from ..latent.elliptical import sample_elliptical
from ..latent.sampling import sample_latent
from ..likelihoods.counts import Counts
from ..model.candidate import Candidate
from ..model.domain import Inferred
from ..model.problem import Problem, describe_rows
from ..model.settings import Settings
from ..progress import Monitor
from ..solvers.mesh_points import MeshSolver
from ..solvers.point_solver import PointSolver
from ..spacetime.stack import Stack
from .maximum_likelihood import maximise
from .propagation import Propagation, first_cavity, site_terms, stand_ins
from .scoring import fit_by_scoring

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


def infer(candidates: list[Candidate], settings: Settings) -> tuple[Candidate, Inferred]:
    """Of several candidates, the one that Laplace's approximation to the evidence favours is fitted."""
    first, monitor, method = candidates[0], settings.monitor, settings.inference
    given = [name for name, prior in parse_priors(settings.priors).items() if prior.kind != "fixed"]
    if method == "ml" and given:
        raise InputError(
            f"Maximum likelihood takes no priors, but {given[0]} has one. Fix it with '=', remove it, or use "
            "another method of inference."
        )
    if first.eta.counts is not None:
        return first, _infer_counts(first, first.eta.counts, settings)
    if first.censored is not None:
        return _infer_censored(candidates, settings)
    problems = [candidate.problem() for candidate in candidates]
    solver = problems[0].solver
    if isinstance(solver, Stack) and not (solver.is_exact if method == "auto" else solver.has_likelihood):
        _only_automatic(method, "a series with so many gaps or stations")
        return first, fit_by_scoring(problems[0], None, settings)
    best, mode = _choose(problems, first.domain.may_be_all_noise, monitor.span(0, 0.3))
    problem, rest = problems[best], settings.span(0.3, 1)
    if method == "ml":
        profile = replace(problem, profiled=True)
        start = profile.find_mode(rest.monitor.span(0, 0.5), mode.position).position
        return candidates[best], maximise(profile, start, problem, rest.span(0.5, 1))
    if method == "laplace" or (method == "auto" and problem.solver.prefers_design):
        return candidates[best], Inferred.of(_designed(problem, mode, rest), problem)
    return candidates[best], Inferred.of(
        (first.domain.own_sampler() or _collapsed)(problem, rest, mode), problem
    )


def _choose(problems: list[Problem], from_noise: bool, monitor: Monitor) -> tuple[int, Mode]:
    modes = [one.best_mode(phase, from_noise) for one, phase in zip(problems, monitor.split(len(problems)))]
    best = int(
        np.argmax([mode.log_evidence - _EVIDENCE_FOR_MORE * extra for extra, mode in enumerate(modes)])
    )
    return best, modes[best]


def _propagated(inferred: Inferred, found: Propagation) -> Inferred:
    name = f"expectation propagation, an approximation, with {inferred.posterior.method}"
    return replace(inferred, posterior=replace(inferred.posterior.checked(found.check), method=name))


def _infer_censored(candidates: list[Candidate], settings: Settings) -> tuple[Candidate, Inferred]:
    """The fields are compared on the stand-ins of the first.

    Predictions use those at the posterior's centre.
    """
    method, monitor, rest = settings.inference, settings.monitor, settings.span(0.5, 1)
    if not candidates[0].domain.judges_values:
        _only_automatic(method, "limits over time")
        censored = candidates[0].inexact
        problem = candidates[0].problem(
            stand_ins(site_terms(censored, first_cavity(censored), 1.0, tempered=True))
        )
        return candidates[0], fit_by_scoring(problem, censored, settings)
    found = Propagation.settle(candidates[0], monitor.span(0, 0.3), profiled=method == "ml")
    if len(candidates) > 1:
        best = _choose(
            [one.problem(stand_ins(found.terms)) for one in candidates], False, monitor.span(0.3, 0.4)
        )[0]
        if best:
            found = Propagation.settle(candidates[best], monitor.span(0.4, 0.5), profiled=method == "ml")
    mode, has_few = found.mode, len(found.mode.position) <= _MOST_FOR_A_CHAIN
    if method == "ml":
        inferred = maximise(found.marginal, mode.position, found.refined(mode.position), rest)
    else:
        is_designed = method == "laplace" or (method == "auto" and has_few)
        posterior = (
            _designed(found.marginal, mode, rest) if is_designed else _collapsed(found.marginal, rest, mode)
        )
        inferred = Inferred.of(posterior, found.refined(posterior.centre))
    return found.candidate, _propagated(inferred, found)


def _infer_counts(candidate: Candidate, counts: Counts, settings: Settings) -> Inferred:
    space, design, method, monitor = candidate.space, candidate.design, settings.inference, settings.monitor
    rng, insist = np.random.default_rng(settings.seed), method == "mcmc"
    may_sample = insist or (method == "auto" and len(counts.observed) <= SAMPLED_AREAS)
    model = candidate.domain.latent_model(candidate.eta, space, design) if may_sample else None
    if model is not None:
        posterior, latent = sample_latent(
            model, partial(describe_rows, space, design), settings.targets, rng, monitor
        )
        return Inferred(posterior, space, design, latent=latent)
    k = counts.hyperparameter(space.values(space.start))
    problem = candidate.problem(stand_ins(site_terms(counts, first_cavity(counts), k, tempered=True)))
    if isinstance(problem.solver, Stack):
        _only_automatic(method, "this family over time")
        return fit_by_scoring(problem, counts, settings)
    if insist and isinstance(problem.solver, MeshSolver):
        raise InputError("MCMC cannot fit this family on a mesh or among barriers. Use Automatic inference.")
    if insist:
        limits.MCMC_POINTS.check(len(counts.y))
        limits.MCMC_PLACES.check(problem.solver.as_a(PointSolver).place_count)
    found = Propagation.settle(candidate, monitor.span(0, 0.1 if insist else 0.6), profiled=method == "ml")
    problem, mode, rest = found.problem, found.mode, settings.span(0.6, 1)
    if insist:
        guess = _nested_laplace(found.marginal, mode, replace(settings.span(0.1, 0.2), effort="quick")).pooled
        posterior, latent = sample_elliptical(
            problem, counts, guess, settings.targets, rng, monitor.span(0.2, 1)
        )
        return Inferred(posterior, space, design, problem, latent)
    if method == "ml":
        inferred = replace(
            maximise(found.marginal, mode.position, found.refined(mode.position), rest), refined=found.refined
        )
    elif method == "laplace" or problem.solver.prefers_design or not isinstance(problem.solver, PointSolver):
        posterior = _designed(found.marginal, mode, rest)
        inferred = Inferred.of(posterior, found.refined(posterior.centre), found.refined)
    else:
        inferred = Inferred.of(_collapsed(problem, rest, mode), problem)
    return _propagated(inferred, found)


def _collapsed(problem: Problem, settings: Settings, mode: Mode) -> Posterior:
    is_slow = settings.inference != "mcmc" and (
        problem.solver.is_costly or len(problem.space.free) > _MOST_FOR_A_CHAIN
    )
    sampler = sample_importance if is_slow else sample_metropolis
    rng = np.random.default_rng(settings.seed)
    posterior = sampler(problem, mode, problem.effort(settings), rng, settings.monitor)
    return _with_fallback(posterior, problem, settings)


def _nested_laplace(problem: Problem, mode: Mode, settings: Settings) -> Posterior:
    rng, effort = np.random.default_rng(settings.seed), problem.effort(settings)
    return nested_laplace(problem, mode, effort, rng, settings.monitor, is_large=problem.solver.is_large)


def _designed(problem: Problem, mode: Mode, settings: Settings) -> Posterior:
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


def _with_fallback(first: Posterior, problem: Problem, settings: Settings) -> Posterior:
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


def _only_automatic(method: str, what: str) -> None:
    if method != "auto":
        raise InputError(
            f"{INFERENCES.label(method)} cannot fit {what}, whose likelihood is too costly to evaluate. Use "
            "Automatic inference, which takes a Laplace approximation from the likelihood's slopes."
        )
