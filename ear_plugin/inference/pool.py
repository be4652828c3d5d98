"""Keeps every evaluation of a posterior so far, and learns a proposal from them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..progress import Monitor
from .mode import Mode
from .proposals import StudentMixture
from .spline import Evaluations, depth_of_bulk
from .surrogate import ScreenedProposal
from .target import CoefficientSampler, Target, TargetState


class Batch(NamedTuple):
    """Independent draws from a proposal, at which the posterior has been evaluated."""

    points: Array
    log_ratios: Array
    """The log of each draw's posterior density over its proposal density. Neither is normalised."""
    coefficient_samplers: list[CoefficientSampler]
    """For each draw, the function that draws the coefficients there."""


class _ForecastProjection:
    """Reduces the forecasts at any parameters to a few coordinates, by principal components.

    The ``count`` components are those of the offsets of some first ``states`` from the highest among them.
    With too few forecasts among those states, there are no components.
    """

    def __init__(self, states: Sequence[TargetState], count: int) -> None:
        self._best = max(states, key=lambda state: state.log_density)
        self._components = np.zeros((0, 0))
        usable = [state for state in states if state.forecasts is not None]
        if len(usable) > count:
            # The deeper a state lies, the less it counts.
            rows = np.array(
                [self._offset(state) / (1 + self._best.log_density - state.log_density) for state in usable]
            )
            # The rows are few and long, so the components come from their small Gram matrix.
            eigenvalues, eigenvectors = np.linalg.eigh(rows @ rows.T)
            lengths = np.sqrt(eigenvalues[-count:] + 1e-12 * eigenvalues[-1] + 1e-300)
            self._components = (eigenvectors[:, -count:] / lengths).T @ rows

    def _offset(self, state: TargetState) -> Array:
        """The forecasts' offset from the best state's, with the overall variance of both at its best fit.

        The spline treats the overall variance separately.
        """
        best = self._best
        if state.forecasts is None or best.forecasts is None:
            return np.zeros(self._components.shape[1])
        return state.forecasts.offset(best.forecasts, state.log_misfit - best.log_misfit)

    def coordinates(self, state: TargetState) -> Array:
        if not len(self._components):
            return np.zeros(0)
        return self._components @ self._offset(state)


@dataclass
class EvaluationPool:
    """An adaptive proposal for a ``target``, with the record of all the evaluations that it learns from."""

    target: Target
    proposal: ScreenedProposal
    rng: np.random.Generator
    mode: Mode
    _points: list[Array] = field(default_factory=list)
    _summaries: list[Array] = field(default_factory=list)
    """For each point: the log density, the log misfit, the number of observations, and any offsets."""
    _projection: _ForecastProjection | None = None
    _has_strayed: bool = False
    """Whether most of the last batch fell outside the bulk of the posterior."""

    @classmethod
    def around(cls, target: Target, mode: Mode, rng: np.random.Generator) -> EvaluationPool:
        """Start with no evaluations, and with a t distribution about the mode as the proposal."""
        return cls(target, _first_proposal(mode), rng, mode)

    @property
    def batch_size(self) -> int:
        """Twice the number of terms of a quadratic in the scores, and enough more to test the proposal by."""
        dimension = len(self.mode.position)
        return 20 + dimension * (dimension + 12)

    def evaluations(self) -> Evaluations:
        """Every evaluation so far, in order."""
        summaries = np.array(self._summaries)
        heights, log_misfits, sizes = summaries.T[:3]
        return Evaluations(np.array(self._points), heights, log_misfits, sizes, offsets=summaries[:, 3:])

    def evaluate(self, points: Array, monitor: Monitor) -> list[TargetState]:
        """Evaluate the target at each row of scores, and record the results."""
        states = list(self.target.evaluate_each(list(points), monitor))
        if self._projection is None:
            self._projection = _ForecastProjection(states, points.shape[1])
        self._points += list(points)
        for state in states:
            offsets = self._projection.coordinates(state)
            self._summaries.append(np.append([state.log_density, state.log_misfit, state.size], offsets))
        return states

    def batch(self, count: int, monitor: Monitor) -> Batch:
        """Draw ``count`` points from the proposal, and evaluate the target at them."""
        points = self.proposal.draw(count, self.rng)
        states = self.evaluate(points, monitor)
        # A finite floor keeps the differences of log densities from being NaN.
        heights = np.maximum([state.log_density for state in states], -1e300)
        self._has_strayed = np.median(heights) < self.mode.log_density - depth_of_bulk(points.shape[1])
        return Batch(
            points, heights - self.proposal.log_density(points), [state.draw_coefficients for state in states]
        )

    def adapt(self) -> None:
        """Refit the proposal to all the evaluations so far."""
        if self._has_strayed:
            # It followed the spline to a false peak, and would only chase the next one from there.
            self.proposal = _first_proposal(self.mode)
        # Every proposal is valid, so one that cannot be improved simply stays.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            self.proposal = self.proposal.refit(self.evaluations(), self.target.warp, self.rng)


def _first_proposal(mode: Mode) -> ScreenedProposal:
    return ScreenedProposal(StudentMixture.around(mode.position, mode.axes))
