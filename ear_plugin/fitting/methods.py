"""The one place that picks the method of inference."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..latent.sampling import sample_latent
from ..likelihoods.counts import Counts
from ..model.candidate import Candidate
from ..model.domain import Inferred
from ..model.problem import describe_rows
from ..model.settings import Settings
from ..spacetime.stack import Stack
from .propagation import first_cavity, propagate, site_terms, stand_ins
from .scoring import fit_by_scoring

_EVIDENCE_FOR_MORE = 1.0
"""The log Bayes factor by which a richer field must win: where Kass and Raftery's "positive" begins."""


def infer(candidates: list[Candidate], settings: Settings) -> tuple[Candidate, Inferred]:
    """Of several candidates, the one that Laplace's approximation to the evidence favours is fitted."""
    first, monitor = candidates[0], settings.monitor
    if first.eta.counts is not None:
        return first, _infer_counts(first, first.eta.counts, settings)
    problems = [candidate.problem() for candidate in candidates]
    if isinstance(problems[0].solver, Stack) and not problems[0].solver.is_exact:
        return first, fit_by_scoring(problems[0], None, settings)
    modes = [
        problem.best_mode(phase, first.domain.may_be_all_noise)
        for problem, phase in zip(problems, monitor.span(0, 0.35).split(len(problems)))
    ]
    best = int(
        np.argmax([mode.log_evidence - _EVIDENCE_FOR_MORE * extra for extra, mode in enumerate(modes)])
    )
    posterior = first.domain.sample(problems[best], settings.span(0.35, 1), modes[best])
    return candidates[best], Inferred(posterior, problems[best].design, problems[best])


def _infer_counts(candidate: Candidate, counts: Counts, settings: Settings) -> Inferred:
    space, design = candidate.space, candidate.design
    latent_model = candidate.domain.latent_model(candidate.eta, space, design)
    if latent_model is not None:
        rng = np.random.default_rng(settings.seed)
        describe = partial(describe_rows, space, design)
        posterior, latent = sample_latent(latent_model, describe, settings.targets, rng, settings.monitor)
        return Inferred(posterior, design, None, latent)
    problem = candidate.problem(
        stand_ins(site_terms(counts, first_cavity(counts), counts.shape(space.values(space.start))))
    )
    if isinstance(problem.solver, Stack):
        return fit_by_scoring(problem, counts, settings)
    problem, mode, check = propagate(candidate, counts, settings.monitor.span(0, 0.75))
    posterior = problem.sample(settings.span(0.75, 1), mode).checked(check)
    method = f"expectation propagation, an approximation, with {posterior.method}"
    return Inferred(replace(posterior, method=method), design, problem)
