"""Every evaluation of a posterior so far, and the proposal that is learned from them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..progress import Monitor
from .mode import Mode
from .proposals import Proposal
from .surrogate import Screened, depth_of_bulk
from .target import Extras, Target, TargetState


class _Offsets:
    """Sums up forecasts by the main directions in which those of some first ``states`` differ."""

    def __init__(self, states: Sequence[TargetState], count: int) -> None:
        self._best = max(states, key=lambda state: state.density)
        usable = [state for state in states if state.forecasts is not None]
        self._directions = np.zeros((0, 0))
        if len(usable) > count:
            rows = np.array([self._offset(one) / (1 + self._best.density - one.density) for one in usable])
            strengths, mixes = (x[..., -count:] for x in np.linalg.eigh(rows @ rows.T))
            self._directions = (mixes / np.sqrt(strengths + 1e-12 * strengths[-1] + 1e-300)).T @ rows

    def _offset(self, state: TargetState) -> Array:
        """At the overall variance that fits best, as the spline deals with that itself."""
        best = self._best
        if state.forecasts is None or best.forecasts is None:
            return np.zeros(self._directions.shape[1])
        return state.forecasts.offset(best.forecasts, state.log_misfit - best.log_misfit)

    def __call__(self, state: TargetState) -> Array:
        return self._directions @ self._offset(state) if len(self._directions) else np.zeros(0)


@dataclass
class Pool:
    """``heights`` are the states as ``Spline.through`` takes them."""

    target: Target
    proposal: Screened
    rng: np.random.Generator
    mode: Mode
    points: list[Array] = field(default_factory=list)
    heights: list[Array] = field(default_factory=list)
    _offsets: _Offsets | None = None
    _has_strayed: bool = False

    @classmethod
    def around(cls, target: Target, mode: Mode, rng: np.random.Generator) -> Pool:
        return cls(target, Screened(Proposal.around(mode.position, mode.axes)), rng, mode)

    def evaluate(self, points: Array, monitor: Monitor) -> list[TargetState]:
        states = list(self.target.evaluate_each(list(points), monitor))
        self._offsets = self._offsets or _Offsets(states, points.shape[1])
        self.points += list(points)
        self.heights += [np.append([x.density, x.log_misfit, x.size], self._offsets(x)) for x in states]
        return states

    def batch(self, count: int, monitor: Monitor) -> tuple[Array, Array, list[Extras]]:
        """Independent proposals, and the log of each one's posterior density over its proposal density."""
        points = self.proposal.draw(count, self.rng)
        states = self.evaluate(points, monitor)
        densities = np.maximum([state.density for state in states], -1e300)
        self._has_strayed = np.median(densities) < self.mode.log_density - depth_of_bulk(points.shape[1])
        return points, densities - self.proposal.log_density(points), [state.extras for state in states]

    def adapt(self) -> None:
        if self._has_strayed:
            # It followed the spline to a false peak, and would only chase the next one from there.
            self.proposal = Screened(Proposal.around(self.mode.position, self.mode.axes))
        # Every proposal is valid, so one that cannot be improved simply stays.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            self.proposal = self.proposal.refit(
                np.array(self.points), np.array(self.heights), self.target.warp, self.rng
            )

    @property
    def batch_size(self) -> int:
        """Twice the terms of a quadratic in the scores, and enough to spare to weigh the proposal by."""
        dimension = self.proposal.envelope.means.shape[1]
        return 20 + dimension * (dimension + 12)
