"""Finds the posterior mode and its curvature from values of the log density alone.

*Curvature* means minus the Hessian of the log density. Its inverse is held as a square root A, the ``axes``,
so that A A′ is the covariance of the normal approximation. Finite differences are taken along the columns of
A, which keeps their steps in proportion to the posterior's width.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..progress import QUIET, Monitor
from .target import Target

WIDEST = 1.5
"""The largest variance of any direction, in units of the prior's."""
_FIRST_AXIS_LENGTH = 0.1
"""The guess at a posterior SD, in prior SDs, before any curvature has been measured."""
_CURVATURE_STEP = 0.2
"""The step of second differences, in posterior SDs. It is wide enough for them to rise above rounding."""
_GRADIENT_STEP = 0.002
"""The step of forward differences, in posterior SDs."""
_MOST_RESTARTS = 6
_MOST_BFGS_STEPS = 100
_MOST_BACKTRACKS = 12
_BACKTRACK_FACTOR = 0.35
_ARMIJO_SHARE = 0.05
"""A move is accepted if it gains this share of what the gradient predicts."""


@dataclass(frozen=True, eq=False)
class Mode:
    """The peak of a posterior, with the normal approximation there."""

    position: Array
    """The scores at the peak."""
    axes: Array
    """A square root A of the covariance A A′. Each column is one posterior SD long."""
    log_density: float

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation to the log marginal likelihood: the log density plus log |det A|.

        The factors of 2π cancel those of the standard normal prior on the scores.
        """
        return self.log_density + float(np.linalg.slogdet(self.axes)[1])


class _LogDensity:
    """A target's log density, with a check for a cancel at each evaluation."""

    def __init__(self, target: Target, monitor: Monitor = QUIET) -> None:
        self._target = target
        self._monitor = monitor

    def at_each(self, points: Array) -> Array:
        """The log density at each row of scores. The target may evaluate them in parallel."""
        self._monitor.check()
        return np.array(
            [state.log_density for state in self._target.evaluate_each(list(points), self._monitor)]
        )

    def at(self, position: Array) -> float:
        return float(self.at_each(position[None])[0])


class _LocalShape(NamedTuple):
    """The gradient at a point, and new axes from the curvature that was measured there."""

    gradient: Array
    axes: Array
    sharpest: float
    """The largest curvature in units of the old axes. It is near 1 if they already suited the posterior."""


def find_mode(target: Target, start: Array, monitor: Monitor = QUIET, *, tolerance: float = 0.02) -> Mode:
    """Find the mode by quasi-Newton ascent, in coordinates that are rescaled to the posterior on the way.

    Posterior widths run from 1 to 1e-4 with the size of the data, which defeats fixed difference steps. So
    each ascent is followed by a measurement of the full curvature, and is repeated if that shows it to have
    stopped short. ``tolerance`` is the gain in log density below which a step counts as no progress.
    """
    log_density = _LogDensity(target, monitor)
    height = log_density.at(start)
    _require_finite(height)
    if not len(start):
        return Mode(start, np.zeros((0, 0)), height)

    axes = _FIRST_AXIS_LENGTH * np.eye(len(start))
    _, curvatures = _differences_along_axes(log_density, start, height, axes)
    # The floor keeps an axis under one prior SD where the density is flat.
    axes = axes / np.sqrt(np.maximum(np.abs(curvatures), 0.02))
    mode = Mode(start, axes, height)
    for _ in range(_MOST_RESTARTS):
        mode = _ascend_by_bfgs(log_density, mode, tolerance)
        shape = _local_shape(log_density, mode.position, mode.log_density, mode.axes)
        mode = Mode(mode.position, shape.axes, mode.log_density)
        squared_sds_from_mode = np.sum((shape.gradient @ shape.axes) ** 2)
        # The differences are trusted only if the old axes were less than ten times too long.
        if squared_sds_from_mode < 25 * tolerance and shape.sharpest < 100:
            break
    return mode


def newton_step(target: Target, position: Array, axes: Array | None) -> tuple[Mode, float]:
    """Take one step of Newton's method, as when the density itself changes from one step to the next.

    ``axes`` are those of the previous step, if there was one. Returns the point that was reached, and the
    distance from ``position`` to the mode in posterior SDs.
    """
    log_density = _LogDensity(target)
    height = log_density.at(position)
    _require_finite(height)
    if not len(position):
        return Mode(position, np.zeros((0, 0)), height), 0.0
    if axes is None:
        axes = _FIRST_AXIS_LENGTH * np.eye(len(position))
    shape = _local_shape(log_density, position, height, axes)
    move, new_height = _line_search(log_density, position, height, shape.gradient, shape.axes)
    distance = float(np.linalg.norm(shape.gradient @ shape.axes))
    return Mode(position + move, shape.axes, new_height), distance


def within_prior(axes: Array) -> Array:
    """The symmetric square root of A A′, with any direction that is far wider than the prior shortened."""
    variances, directions = np.linalg.eigh(axes @ axes.T)
    return (directions * np.sqrt(np.clip(variances, 1e-14, WIDEST))) @ directions.T


def damped(curvature: Array, gradient: Array, longest: float) -> Array:
    """Add Levenberg's damping λ I to a curvature, so that Newton's method moves no score beyond ``longest``.

    λ is the first of 0, ¼, ½, 1, 2, … that is enough.
    """
    dampings = (0, *2.0 ** np.arange(-2, 80))
    matrices = (curvature + damping * np.eye(len(curvature)) for damping in dampings)
    return next(matrix for matrix in matrices if np.abs(np.linalg.solve(matrix, gradient)).max() <= longest)


def _require_finite(height: float) -> None:
    if not np.isfinite(height):
        raise InputError(
            "The model gives these data no probability at its starting values. If you fixed parameters, "
            "free them or allow some noise."
        )


def _ascend_by_bfgs(log_density: _LogDensity, start: Mode, tolerance: float) -> Mode:
    """Climb by BFGS until the line search fails, or two steps in a row gain less than ``tolerance``."""
    position = start.position
    height = start.log_density
    axes = start.axes
    gradient = _forward_gradient(log_density, position, height, axes)
    stalls = 0
    for _ in range(_MOST_BFGS_STEPS):
        move, new_height = _line_search(log_density, position, height, gradient, axes)
        if not move.any():
            break
        stalls = stalls + 1 if new_height - height < tolerance else 0
        position = position + move
        height = new_height
        if stalls == 2:
            break
        old_gradient = gradient
        gradient = _forward_gradient(log_density, position, height, axes)
        axes = _bfgs_update(axes, move, old_gradient - gradient)
    return Mode(position, axes, height)


def _bfgs_update(axes: Array, move: Array, gradient_drop: Array) -> Array:
    """Update the axes after a ``move`` s over which the gradient fell by y.

    The inverse curvature H = A A′ becomes V H V′ + s s′ / y′s, with V = I − s y′ / y′s. If the density was
    not concave along the move, the axes are doubled instead.
    """
    concavity = gradient_drop @ move
    if concavity > 1e-10:
        projection = np.eye(len(move)) - np.outer(move, gradient_drop) / concavity
        return within_prior(np.column_stack([projection @ axes, move / np.sqrt(concavity)]))
    return within_prior(2 * axes)


def _line_search(
    log_density: _LogDensity, position: Array, height: float, gradient: Array, axes: Array
) -> tuple[Array, float]:
    """Shorten Newton's move until it meets Armijo's condition. No score moves by more than one prior SD.

    Returns the move and the log density at its end. The move is zero if no length was acceptable.
    """
    move = axes @ (axes.T @ gradient)
    move /= max(1.0, np.abs(move).max())
    for _ in range(_MOST_BACKTRACKS):
        new_height = log_density.at(position + move)
        if new_height > height + _ARMIJO_SHARE * gradient @ move:
            return move, new_height
        move *= _BACKTRACK_FACTOR
    return np.zeros(len(move)), height


def _forward_gradient(log_density: _LogDensity, position: Array, height: float, axes: Array) -> Array:
    """The gradient in the scores, by a forward difference along each axis. A step to zero density gives 0."""
    rises = log_density.at_each(position + _GRADIENT_STEP * axes.T) - height
    slopes = np.where(np.isfinite(rises), rises, 0) / _GRADIENT_STEP
    return np.linalg.solve(axes.T, slopes)


def _local_shape(log_density: _LogDensity, position: Array, height: float, axes: Array) -> _LocalShape:
    """Measure the gradient and the curvature by differences along the old ``axes``, and rescale those."""
    slopes, curvature = _slopes_and_curvature(log_density, position, height, axes)
    eigenvalues, directions = np.linalg.eigh(curvature)
    # Away from the mode an eigenvalue can be negative or zero, so only its size is used, with a floor.
    sizes = np.maximum(np.abs(eigenvalues), 1e-3)
    new_axes = within_prior(axes @ (directions / np.sqrt(sizes)))
    return _LocalShape(np.linalg.solve(axes.T, slopes), new_axes, eigenvalues.max())


def _differences_along_axes(
    log_density: _LogDensity, position: Array, height: float, axes: Array
) -> tuple[Array, Array]:
    """The slope and the curvature along each axis, by central differences, in units of that axis."""
    heights = log_density.at_each(position + _CURVATURE_STEP * np.vstack([axes.T, -axes.T]))
    # A step into a region of zero density counts as a drop of 1, as if the point were on a ridge.
    ahead, behind = np.split(np.where(np.isfinite(heights), heights, height - 1), 2)
    slopes = (ahead - behind) / (2 * _CURVATURE_STEP)
    curvatures = (2 * height - ahead - behind) / _CURVATURE_STEP**2
    return slopes, curvatures


def _slopes_and_curvature(
    log_density: _LogDensity, position: Array, height: float, axes: Array
) -> tuple[Array, Array]:
    """The slopes and the whole matrix of curvature, in units of the axes.

    If a step h along axis i raises the log density by rᵢ, and a step along both i and j raises it by rᵢⱼ,
    their mixed curvature is (rᵢ + rⱼ − rᵢⱼ) / h². That takes one more evaluation for each pair.
    """
    slopes, diagonal = _differences_along_axes(log_density, position, height, axes)
    rises = _CURVATURE_STEP * slopes - _CURVATURE_STEP**2 * diagonal / 2
    first, second = np.triu_indices(len(position), 1)
    joint_rises = log_density.at_each(position + _CURVATURE_STEP * (axes.T[first] + axes.T[second])) - height
    curvature = np.diag(diagonal)
    for i, j, joint_rise in zip(first, second, joint_rises):
        if np.isfinite(joint_rise):
            curvature[i, j] = curvature[j, i] = (rises[i] + rises[j] - joint_rise) / _CURVATURE_STEP**2
    return slopes, curvature
