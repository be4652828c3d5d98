"""The posterior mode by Fisher scoring, for a likelihood that predicts each observation from earlier ones.

Nudging each parameter once gives the gradient, and the slopes of those predictions give the information. So a
Newton step costs one evaluation for each parameter, where second differences cost one for each pair.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..progress import Monitor
from .mode import Mode, damped, within_prior
from .target import Forecasts, Target, TargetState

MOST_STEPS = 60
NEAR_MODE = 0.5
"""The distance from the mode at which to stop, in posterior SDs over all the parameters together.

The log density is then within 0.13 of its peak.
"""
_NUDGE = 1e-4
"""The step of a score's forward difference.

It is a hundredth of the narrowest posterior's SD, and far above the likelihood's rounding error.
"""
_FIRST_MOVE = 1.0
"""The first radius of the trust region: the furthest that a step may move any score, in prior SDs."""
_LONGEST_MOVE = 2.0
"""The radius grows up to this for as long as moves gain what they promise."""
_MOST_TRIES = 8
"""How many ever shorter moves are tried from one position."""
_SECANT_DISTANCE = 5
"""The information is corrected by secant updates only within this many posterior SDs of the mode."""


class _Move(NamedTuple):
    """The end of a trial step, with the gain in log density that the quadratic model expected of it."""

    end: Array
    state: TargetState
    expected_gain: float


@dataclass(frozen=True, eq=False)
class _Slopes:
    """The first derivatives of a posterior at one ``position``, and the information that they imply."""

    position: Array
    forecasts: Forecasts
    gradient: Array
    jacobian: Array
    """J, the derivative of ``Forecasts.offset``, with a row for each parameter."""
    information: Array
    """J J′ + I: the Fisher information of the likelihood, plus the precision of the prior."""

    @classmethod
    def at(cls, target: Target, position: Array, state: TargetState, monitor: Monitor) -> _Slopes | None:
        """Measure them by forward differences. None if there are no forecasts, here or a nudge away."""
        forecasts = state.forecasts
        if forecasts is None:
            return None
        rises = []
        jacobian_rows = []
        for nudged in target.evaluate_each(list(position + _NUDGE * np.eye(len(position))), monitor):
            if nudged.forecasts is None:
                return None
            rises.append(nudged.log_density - state.log_density)
            jacobian_rows.append(nudged.forecasts.offset(forecasts) / _NUDGE)
        jacobian = np.array(jacobian_rows)
        information = jacobian @ jacobian.T + np.eye(len(position))
        # A forward difference is short of the slope by half the curvature times the step.
        gradient = np.array(rises) / _NUDGE + _NUDGE * information.diagonal() / 2
        return cls(position, forecasts, gradient, jacobian, information)

    @property
    def distance(self) -> float:
        """The distance to the mode in posterior SDs: √(g′ F⁻¹ g), for the gradient g and information F."""
        return float(np.sqrt(self.gradient @ np.linalg.solve(self.information, self.gradient)))

    def try_move(self, target: Target, curvature: Array) -> _Move:
        """Make Newton's move under this ``curvature``, with a second try if the posterior's ridge is curved.

        A straight move leaves a curved ridge. The forecasts at its end show how far, as they differ from
        what the Jacobian predicted. A least-squares correction then comes back, and the higher end is kept.
        """
        step = np.linalg.solve(curvature, self.gradient)
        expected_gain = float(self.gradient @ step) / 2
        end = self.position + step
        straight = _Move(end, target.evaluate(end), expected_gain)
        if straight.state.forecasts is None:
            return straight

        bend = straight.state.forecasts.offset(self.forecasts) - step @ self.jacobian
        correction = np.linalg.solve(curvature, self.jacobian @ bend)
        # Half the left side is what the correction should gain, so this asks for a tenth of the move's gain.
        if correction @ curvature @ correction > 0.2 * expected_gain:
            corrected_end = end - correction / max(1, np.abs(correction).max() / _FIRST_MOVE)
            corrected_state = target.evaluate(corrected_end)
            if corrected_state.log_density > straight.state.log_density:
                return _Move(corrected_end, corrected_state, expected_gain)
        return straight


def find_mode_by_scoring(target: Target, start: Array, monitor: Monitor) -> tuple[Mode, float] | None:
    """Search for the mode by Fisher scoring within a trust region.

    Returns the highest point that was reached, and its distance from the mode in posterior SDs. The search
    succeeded if that is below ``NEAR_MODE``. The result is None if the target gives no forecasts.
    """
    state = target.evaluate(start)
    slopes = _Slopes.at(target, start, state, monitor)
    if slopes is None:
        return None
    radius = _FIRST_MOVE
    excess = np.zeros(slopes.information.shape)
    for _ in range(MOST_STEPS):
        monitor.check()
        if slopes.distance < NEAR_MODE:
            break
        curvature = _bounded_curvature(slopes.information, excess)
        move, radius = _trust_region_move(target, slopes, state.log_density, curvature, radius)
        if radius < _NUDGE:
            # The slopes cannot guide a move that is shorter than their own step, as at a kink.
            break
        has_gained = move.state.log_density > state.log_density
        new_slopes = _Slopes.at(target, move.end, move.state, monitor) if has_gained else None
        if new_slopes is None:
            break
        if new_slopes.distance < _SECANT_DISTANCE:
            excess = _secant_update(slopes, new_slopes, excess)
        else:
            excess = 0 * excess
        slopes = new_slopes
        state = move.state
    axes = within_prior(np.linalg.inv(np.linalg.cholesky(slopes.information)).T)
    return Mode(slopes.position, axes, state.log_density), slopes.distance


def _trust_region_move(
    target: Target, slopes: _Slopes, height: float, curvature: Array, radius: float
) -> tuple[_Move, float]:
    """Try ever shorter moves from a log density of ``height``, until one gains a tenth of what it promised.

    Returns the last move that was tried, which may have failed, and the new radius of the trust region.
    """
    for _ in range(_MOST_TRIES):
        move = slopes.try_move(target, damped(curvature, slopes.gradient, radius))
        gain = move.state.log_density - height
        if gain > 0.1 * move.expected_gain:
            if gain > 0.7 * move.expected_gain:
                radius = min(1.5 * radius, _LONGEST_MOVE)
            break
        length = np.abs(move.end - slopes.position).max()
        radius = min(length, radius) / 3
        if radius < _NUDGE:
            break
    return move, radius


def _secant_update(before: _Slopes, after: _Slopes, excess: Array) -> Array:
    """Update the ``excess`` of the curvature over the information, which arises where the model is untrue.

    This is the update of Dennis, Gay and Welsch (1981). Let s be the move, w the fall in the gradient that
    the mean information predicts over it, and u the rest of the actual fall. The excess S is first scaled
    down if |s′ S s| exceeds |u′ s|. With r = u − S s, it then becomes

        S + (r w′ + w r′) / w′s − w w′ (r′s) / (w′s)²,

    which takes s to u.
    """
    move = after.position - before.position
    predicted_fall = (before.information + after.information) @ move / 2
    unexplained_fall = before.gradient - after.gradient - predicted_fall
    excess = excess * min(1, abs(unexplained_fall @ move) / max(abs(move @ excess @ move), 1e-300))
    residual = unexplained_fall - excess @ move
    squared_length = float(predicted_fall @ move)
    update = (
        np.outer(residual, predicted_fall)
        + np.outer(predicted_fall, residual)
        - np.outer(predicted_fall, predicted_fall) * (residual @ move) / squared_length
    )
    return excess + update / squared_length


def _bounded_curvature(information: Array, excess: Array) -> Array:
    """The sum of the two matrices, held within a factor of five of the information in every direction."""
    root = np.linalg.cholesky(information)
    whitened_excess = np.linalg.solve(root, np.linalg.solve(root, excess).T)
    ratios, directions = np.linalg.eigh(whitened_excess)
    axes = root @ directions
    return (axes * np.clip(1 + ratios, 0.2, 5)) @ axes.T
