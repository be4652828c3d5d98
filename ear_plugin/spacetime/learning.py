"""Estimates the parameters of a stack: by sampling where the likelihood allows, else by a Laplace
approximation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Values
from ..inference.diagnostics import Check
from ..inference.parameters import Space
from ..inference.posterior import Posterior
from ..likelihoods.counts import Counts
from ..likelihoods.family import Family
from ..models import propagation
from ..models.design import Design
from ..models.problem import Problem, describe_rows
from ..models.results import Settings
from ..progress import Monitor
from ..solvers.algebra import Moments
from .cube import Clock
from .gaps import Gaps
from .scoring import score
from .smoothing import Smoother
from .stack import Places, Stack

_PART_ENTRIES = 40000
MOST_STEPS = 60
_NEAR_MODE = 0.4
"""In SDs, over all the parameters together: about the error of a score from eight simulations in one."""
_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Record:
    """The data as time × site.

    For a ``family``, the response and its errors are Gaussian stand-ins for the counts.
    """

    clock: Clock
    places: Places
    response: Array
    errors: Array
    matrix: Array
    family: Family | None = None
    counts: Array | None = None
    """The observations, then their exposures."""

    def stack(self, design: Design) -> Stack:
        columns = np.concatenate(
            [
                (self.response - design.prior_mean @ self.matrix)[:, None],
                np.broadcast_to(self.matrix, (*self.matrix.shape[:2], self.response.shape[1])),
            ],
            axis=1,
        )
        np.copyto(columns, 0, where=np.isinf(self.errors)[:, None])
        return Stack(self.clock, self.places, columns, Gaps(self.errors))

    def part(self) -> Record:
        most = int(
            np.clip(
                _PART_ENTRIES / len(self.response),
                150,
                2500 if self.matrix.shape[2] == 1 and self.places.has_fixed_basis else 500,
            )
        )
        sites, places = self.places.part(np.isfinite(self.errors).sum(axis=0), most)
        matrix = self.matrix[..., sites] if self.matrix.shape[2] > 1 else self.matrix
        return Record(
            self.clock,
            places,
            self.response[:, sites],
            self.errors[:, sites],
            matrix,
            self.family,
            None if self.counts is None else self.counts[..., sites],
        )

    def given(self, cavity: Moments) -> Record:
        """With stand-ins for the counts, given each entry's prediction from the others."""
        if self.family is None or self.counts is None:
            return self
        seen, response, errors = np.isfinite(self.errors), self.response.copy(), self.errors.copy()
        precision, pull = propagation.site_terms(
            Counts(self.family, seen, *self.counts[:, seen]), cavity, None
        )
        response[seen], errors[seen] = pull / precision, 1 / precision
        return replace(self, response=response, errors=errors)

    def refined(self, design: Design, values: Values, monitor: Monitor) -> Record:
        """After one round of expectation propagation."""
        return self if self.family is None else self.given(self.cavity(design, values, monitor))

    def cavity(self, design: Design, values: Values, monitor: Monitor) -> Moments:
        """Each entry's prediction from the others. All share the variance of a stack with even errors."""
        smoother = Smoother.at(self.stack(design), design, values, monitor, exact=False)
        seen = np.isfinite(self.errors)
        even = 1 / np.mean(1 / self.errors)
        cube = replace(smoother.cube, noise=values["noise_sd"] ** 2 + even)
        probe = np.random.default_rng(0).choice(
            [-1.0, 1.0], (len(seen), 1 + 20000 // seen.size, seen.shape[1])
        )
        variance = max(1 / np.mean(probe * cube.solve(probe)) - even, values["noise_sd"] ** 2, 1e-8)
        weights = cube.basis.inverse(smoother.residual_weights[:, 0])[seen]
        return Moments(
            self.response[seen] - weights * (variance + self.errors[seen]), np.full(len(weights), variance)
        )


def learn(record: Record, space: Space, design: Design, settings: Settings) -> tuple[Posterior, Record]:
    """The posterior, and the record with its final stand-ins."""
    stack, monitor = record.stack(design), settings.monitor
    if record.family is None and stack.is_exact:
        return Problem(space, design, stack).sample(settings), record
    part = record.part()
    scores, covariance, checks = space.start, np.zeros((0, 0)), []
    if space.free:
        scores, covariance, check = _find_mode(part, space, design, settings.span(0, 0.85))
        checks.append(check)
    if record.family is not None:
        record, check = _propagate(record, design, space.values(scores), monitor.span(0.85, 0.95))
        checks.append(check)
    regression = Smoother.at(
        record.stack(design), design, space.values(scores), monitor.span(0.95, 1), exact=False
    ).regression
    rng = np.random.default_rng(settings.seed)
    drawn = scores + rng.standard_normal((1, _DRAWS, len(scores))) @ np.linalg.cholesky(covariance).T
    shifts = (
        regression.coefficients + rng.standard_normal((1, _DRAWS, len(regression.root))) @ regression.root.T
    )
    drawn, draws = describe_rows(space, design, np.concatenate([drawn, shifts], axis=-1))
    method = (
        "a Laplace approximation" if record.family is None else "a Laplace fit with expectation propagation"
    )
    method += f", on {part.response.shape[1]:,} places, which takes the parameters' posterior to be normal"
    return Posterior.of_independent_draws(method, drawn, draws, *checks), record


def _find_mode(
    record: Record, space: Space, design: Design, settings: Settings
) -> tuple[Array, Array, Check]:
    """The mode by Fisher scoring, the covariance there, and whether the search reached it."""
    scores, pace, last = space.start, 1.0, np.zeros(len(space.free))
    for done in range(MOST_STEPS):
        phase = settings.monitor.span(1 - 0.88**done, 1 - 0.88 ** (done + 1))
        record = record.refined(design, space.values(scores), phase.silent())
        step = score(record.stack(design), space, design, scores, settings.seed, phase)
        # Halving the pace on each reversal stops the steps from swinging across the mode.
        pace = pace / 2 if step.move @ np.linalg.solve(step.covariance, last) < 0 else min(1.5 * pace, 1)
        scores, last, remaining = scores + pace * step.move, step.move, float(np.sqrt(step.distance))
        if remaining < _NEAR_MODE and done > 2:
            break
    finding = (
        f"The search for the best parameters stopped {remaining:.2g} SD from their mode (the target is under "
        f"{_NEAR_MODE:g})."
    )
    warning = (
        f"The Laplace approximation did not settle. {finding} Treat the intervals with care; try the other "
        "structure or a transform."
    )
    return scores, step.covariance, Check(remaining < _NEAR_MODE, finding, warning)


def _propagate(record: Record, design: Design, values: Values, monitor: Monitor) -> tuple[Record, Check]:
    """Rounds of expectation propagation on all the data, until the stand-ins settle."""
    change, before = np.inf, None
    for done in range(propagation.MOST_ROUNDS):
        monitor.update(1 - 0.7**done)
        cavity = record.cavity(design, values, monitor.silent())
        record = record.given(cavity)
        change, before = np.inf if before is None else propagation.cavity_change(before, cavity), cavity
        if change < propagation.TOLERANCE:
            break
    return record, propagation.check_settled(change)
