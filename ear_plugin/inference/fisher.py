"""The posterior mode by Fisher scoring, for a likelihood that predicts each observation from earlier ones.

Nudging each parameter once gives the gradient, and the slopes of those predictions give the information. So a
step of Newton's costs one evaluation for each parameter, where second differences cost one for each pair.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..progress import Monitor
from .mode import Mode, damped, within_prior
from .target import Forecasts, Target, TargetState

MOST_STEPS = 60
NEAR_MODE = 0.5
"""In SDs, over all the parameters together. The log density is then within 0.13 of its peak."""
_NUDGE = 1e-4
"""Of a score: a hundredth of the narrowest posterior's SD, and far above the likelihood's rounding."""
_FIRST_MOVE, _LONGEST_MOVE = 1.0, 2.0
"""In prior SDs. The limit on a move grows for as long as moves gain what they promise."""


@dataclass(frozen=True, eq=False)
class _Slopes:
    """At one ``position``. ``jacobian`` has a row for each parameter."""

    position: Array
    forecasts: Forecasts
    gradient: Array
    jacobian: Array
    information: Array

    @classmethod
    def at(cls, target: Target, position: Array, state: TargetState, monitor: Monitor) -> _Slopes | None:
        """None if there are no forecasts, here or a nudge away."""
        origin, rises, rows = state.forecasts, [], []
        if origin is None:
            return None
        for nudged in target.evaluate_each(list(position + _NUDGE * np.eye(len(position))), monitor):
            if nudged.forecasts is None:
                return None
            rises.append(nudged.density - state.density)
            rows.append(nudged.forecasts.offset(origin) / _NUDGE)
        jacobian = np.array(rows)
        information = jacobian @ jacobian.T + np.eye(len(position))
        # A forward difference is short of the slope by half the curvature times the step.
        gradient = np.array(rises) / _NUDGE + _NUDGE * information.diagonal() / 2
        return cls(position, origin, gradient, jacobian, information)

    @property
    def distance(self) -> float:
        """From the mode, in SDs."""
        return float(np.sqrt(self.gradient @ np.linalg.solve(self.information, self.gradient)))

    def try_move(self, target: Target, curvature: Array) -> tuple[Array, TargetState, float]:
        """Where Newton's move ends, the state there, and the gain that was expected of it.

        A straight move leaves a curved ridge. Its forecasts show how far, so a second try can come back.
        """
        move = np.linalg.solve(curvature, self.gradient)
        expected, end = float(self.gradient @ move) / 2, self.position + move
        tries = [(end, target.evaluate(end))]
        if tries[0][1].forecasts is not None:
            bend = tries[0][1].forecasts.offset(self.forecasts) - move @ self.jacobian
            back = np.linalg.solve(curvature, self.jacobian @ bend)
            if back @ curvature @ back > 0.2 * expected:
                end = end - back / max(1, np.abs(back).max() / _FIRST_MOVE)
                tries.append((end, target.evaluate(end)))
        return *max(tries, key=lambda one: one[1].density), expected


def _secant(before: _Slopes, now: _Slopes, excess: Array) -> Array:
    """Where the model is not the truth, the curvature differs from the information by this ``excess``.

    It is learned from the changes of the gradient, by the update of Dennis, Gay and Welsch (1981).
    """
    move, change = now.position - before.position, before.gradient - now.gradient
    metric = (before.information + now.information) @ move / 2
    wanted, scale = change - metric, float(metric @ move)
    excess = excess * min(1, abs(wanted @ move) / max(abs(move @ excess @ move), 1e-300))
    lack = wanted - excess @ move
    update = (
        np.outer(lack, metric) + np.outer(metric, lack) - np.outer(metric, metric) * (lack @ move) / scale
    )
    return excess + update / scale


def _curvature(information: Array, excess: Array) -> Array:
    """Their sum, held within a factor of five of the information in every direction."""
    root = np.linalg.cholesky(information)
    ratios, directions = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, excess).T))
    axes = root @ directions
    return (axes * np.clip(1 + ratios, 0.2, 5)) @ axes.T


def climb(target: Target, start: Array, monitor: Monitor) -> tuple[Mode, float] | None:
    """The highest point that was reached, and how many SDs it lies from the mode. None with no forecasts."""
    state, silent = target.evaluate(start), monitor
    slopes = _Slopes.at(target, start, state, silent)
    if slopes is None:
        return None
    longest, excess = _FIRST_MOVE, np.zeros(slopes.information.shape)
    for _ in range(MOST_STEPS):
        monitor.check()
        if slopes.distance < NEAR_MODE:
            break
        for _ in range(8):
            curvature = damped(_curvature(slopes.information, excess), slopes.gradient, longest)
            end, reached, expected = slopes.try_move(target, curvature)
            gain, length = reached.density - state.density, np.abs(end - slopes.position).max()
            if gain > 0.1 * expected:
                longest = min(1.5 * longest, _LONGEST_MOVE) if gain > 0.7 * expected else longest
                break
            longest = min(length, longest) / 3
            if longest < _NUDGE:
                break
        if longest < _NUDGE:
            # The slopes cannot guide a move that is shorter than their own step, as at a kink.
            break
        after = _Slopes.at(target, end, reached, silent) if gain > 0 else None
        if after is None:
            break
        excess = _secant(slopes, after, excess) if after.distance < 5 else 0 * excess
        slopes, state = after, reached
    axes = within_prior(np.linalg.inv(np.linalg.cholesky(slopes.information)).T)
    return Mode(slopes.position, axes, state.density), slopes.distance
