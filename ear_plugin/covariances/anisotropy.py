"""A preferred direction: its parameters, and the metric that they give."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array, Values
from ..inference import priors
from ..inference.parameters import ParameterSpace


def metric(values: Values, prefix: str = "") -> Array:
    """The M, of determinant 1, by which a lag d has the squared length d′ M d."""
    along, diagonal = values.get(prefix + "stretch_x", 0.0), values.get(prefix + "stretch_xy", 0.0)
    size = math.hypot(along, diagonal) or 1e-300
    even, odd = math.cosh(size), math.sinh(size) / size
    return np.array([[even - odd * along, -odd * diagonal], [-odd * diagonal, even + odd * along]])


def declare_anisotropy(space: ParameterSpace, prefix: str, is_sphere: bool) -> None:
    """The log of the axis ratio and the doubled direction, as Cartesian parts that shrink to isotropy.

    A sphere has only the first part, as no oblique direction carries on round it.
    """
    along, diagonal = prefix + "stretch_x", prefix + "stretch_xy"
    ratio, angle = prefix + "anisotropy_ratio", prefix + "anisotropy_angle"
    if space.mentions(ratio, angle):
        space.add(ratio, priors.halfnormal(0.8).mapped("exp of ", np.exp), bounds=(1, np.inf))
        space.add(angle, priors.uniform(0, 180), bounds=(-360, 360))
        space.derive(along, _stretch_along, ratio, angle, internal=True)
        if not is_sphere:
            space.derive(diagonal, _stretch_diagonal, ratio, angle, internal=True)
    elif is_sphere:
        # Wider than on a plane, as climate and currents follow the parallels.
        space.add(prefix + "east_west_ratio", priors.lognormal(0, 0.7))
        space.derive(along, np.log, prefix + "east_west_ratio", internal=True)
    else:
        for name in (along, diagonal):
            space.add(name, priors.normal(0, 0.5), bounds=(-np.inf, np.inf), internal=True)
        space.derive(ratio, _axis_ratio, along, diagonal)
        space.derive(angle, _azimuth, along, diagonal)


def _stretch_along(ratio: Array, angle: Array) -> Array:
    return -np.log(ratio) * np.cos(np.radians(2 * angle))


def _stretch_diagonal(ratio: Array, angle: Array) -> Array:
    return np.log(ratio) * np.sin(np.radians(2 * angle))


def _axis_ratio(along: Array, diagonal: Array) -> Array:
    return np.exp(np.hypot(along, diagonal))


def _azimuth(along: Array, diagonal: Array) -> Array:
    """Degrees clockwise from north of the long axis, unwrapped about the draws' mean direction."""
    direction = -along + 1j * diagonal
    middle = np.angle(direction.mean() if isinstance(direction, np.ndarray) else direction) % (2 * np.pi)
    return (middle + np.angle(direction * np.exp(-1j * middle))) * (90 / np.pi)
