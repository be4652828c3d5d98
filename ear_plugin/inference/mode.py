"""The posterior mode and its curvature, from function values alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..progress import QUIET, Monitor
from .target import Target

_STEP = 0.2
"""In posterior SDs: wide enough for second differences to rise above rounding."""
WIDEST = 1.5
"""The largest variance of any direction, in units of the prior's."""


@dataclass(frozen=True, eq=False)
class Mode:
    """``axes`` has a column per direction, one standard deviation long."""

    position: Array
    axes: Array
    log_density: float

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation, given the standard normal prior on scores."""
        return self.log_density + float(np.linalg.slogdet(self.axes)[1])


class _Density:
    """A target's log density, with a check for a cancel at each evaluation."""

    def __init__(self, target: Target, monitor: Monitor = QUIET) -> None:
        self._target, self._monitor = target, monitor

    def each(self, points: Array) -> Array:
        """At rows of scores, which the target may evaluate side by side."""
        self._monitor.check()
        return np.array([state.density for state in self._target.evaluate_each(list(points), self._monitor)])

    def __call__(self, position: Array) -> float:
        return float(self.each(position[None])[0])


def find_mode(target: Target, start: Array, monitor: Monitor = QUIET, *, tolerance: float = 0.02) -> Mode:
    """Quasi-Newton ascent in coordinates that are rescaled to the posterior as it comes into view.

    Posterior widths run from 1 to 1e-4 with the size of the data, which defeats fixed difference steps.
    """
    evaluate = _Density(target, monitor)
    position, value = start, evaluate(start)
    _require_finite(value)
    if not len(start):
        return Mode(start, np.zeros((0, 0)), value)
    axes = 0.1 * np.eye(len(start))
    axes = axes / np.sqrt(np.maximum(np.abs(_slopes(evaluate, position, value, axes)[1]), 0.02))
    for _ in range(6):
        position, value, axes = _climb(evaluate, position, value, axes, tolerance)
        gradient, axes, sharpest = _rescaled(evaluate, position, value, axes)
        if np.sum((gradient @ axes) ** 2) < 25 * tolerance and sharpest < 100:
            break
    return Mode(position, axes, value)


def newton_step(target: Target, position: Array, axes: Array | None) -> tuple[Mode, float]:
    """One step of Newton's method, and how many SDs from the mode it began.

    For a density that is changing.
    """
    log_density = _Density(target)
    value = log_density(position)
    _require_finite(value)
    if not len(position):
        return Mode(position, np.zeros((0, 0)), value), 0.0
    gradient, axes, _ = _rescaled(
        log_density, position, value, 0.1 * np.eye(len(position)) if axes is None else axes
    )
    move, reached = _line_search(log_density, position, value, gradient, axes)
    return Mode(position + move, axes, reached), float(np.linalg.norm(gradient @ axes))


def _require_finite(value: float) -> None:
    if not np.isfinite(value):
        raise InputError(
            "The model gives these data no probability at its starting values. If you fixed parameters, "
            "free them or allow some noise."
        )


def _rescaled(evaluate: _Density, position: Array, value: float, axes: Array) -> tuple[Array, Array, float]:
    """The gradient, axes that suit the curvature here, and the largest curvature along the old ones."""
    slopes, curvature = _derivatives(evaluate, position, value, axes)
    scales, directions = np.linalg.eigh(curvature)
    rescaled = within_prior(axes @ (directions / np.sqrt(np.maximum(np.abs(scales), 1e-3))))
    return np.linalg.solve(axes.T, slopes), rescaled, scales.max()


def _line_search(
    evaluate: _Density, position: Array, value: float, gradient: Array, axes: Array
) -> tuple[Array, float]:
    """Newton's move, of at most one prior SD, cut back until it gains (Armijo); and the value there."""
    move = axes @ (axes.T @ gradient)
    move /= max(1.0, np.abs(move).max())
    for _ in range(12):
        reached = evaluate(position + move)
        if reached > value + 0.05 * gradient @ move:
            return move, reached
        move *= 0.35
    return np.zeros(len(move)), value


def within_prior(axes: Array) -> Array:
    """Shorten any direction that is far wider than the prior."""
    variances, directions = np.linalg.eigh(axes @ axes.T)
    return (directions * np.sqrt(np.clip(variances, 1e-14, WIDEST))) @ directions.T


def damped(curvature: Array, gradient: Array, longest: float) -> Array:
    """With Levenberg's damping, just enough that Newton's method moves no score by more than ``longest``."""
    each = (curvature + damping * np.eye(len(curvature)) for damping in (0, *2.0 ** np.arange(-2, 80)))
    return next(one for one in each if np.abs(np.linalg.solve(one, gradient)).max() <= longest)


def _slopes(evaluate: _Density, position: Array, value: float, axes: Array) -> tuple[Array, Array]:
    up, down = np.split(evaluate.each(position + _STEP * np.vstack([axes.T, -axes.T])), 2)
    # Beside a region of zero density, pretend to be on a ridge.
    up, down = (np.where(np.isfinite(side), side, value - 1) for side in (up, down))
    return (up - down) / (2 * _STEP), (2 * value - up - down) / _STEP**2


def _derivatives(evaluate: _Density, position: Array, value: float, axes: Array) -> tuple[Array, Array]:
    gradient, diagonal = _slopes(evaluate, position, value, axes)
    rise = _STEP * gradient - _STEP**2 * diagonal / 2
    curvature = np.diag(diagonal)
    first, second = np.triu_indices(len(position), 1)
    for i, j, both in zip(
        first, second, evaluate.each(position + _STEP * (axes.T[first] + axes.T[second])) - value
    ):
        if np.isfinite(both):
            curvature[i, j] = curvature[j, i] = (rise[i] + rise[j] - both) / _STEP**2
    return gradient, curvature


def _climb(
    evaluate: _Density, position: Array, value: float, axes: Array, tolerance: float
) -> tuple[Array, float, Array]:
    """BFGS, holding the inverse curvature as a square root whose columns are the difference steps."""

    def gradient_here() -> Array:
        rises = evaluate.each(position + 0.002 * axes.T) - value
        return np.linalg.solve(axes.T, np.where(np.isfinite(rises), rises, 0) / 0.002)

    gradient, stalls = gradient_here(), 0
    for _ in range(100):
        move, reached = _line_search(evaluate, position, value, gradient, axes)
        if not move.any():
            break
        stalls = stalls + 1 if reached - value < tolerance else 0
        position, value, before = position + move, reached, gradient
        if stalls == 2:
            break
        gradient = gradient_here()
        change = before - gradient
        if change @ move > 1e-10:
            left = np.eye(len(move)) - np.outer(move, change) / (change @ move)
            axes = within_prior(np.column_stack([left @ axes, move / np.sqrt(change @ move)]))
        else:
            axes = within_prior(2 * axes)
    return position, value, axes
