"""Geometric anisotropy: its parameters, and the metric that they give.

Let r be the ratio of the longest range to the shortest, and α the azimuth of the longest, clockwise from
north. The model works with two Cartesian *stretches*, which are both 0 for an isotropic field:

    stretch_x = −log r cos 2α,    stretch_xy = log r sin 2α.

A positive ``stretch_x`` lengthens the range along x, and a positive ``stretch_xy`` along the line y = x.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array, Values
from ..inference import priors
from ..inference.parameters import ParameterSpace


def metric(values: Values, prefix: str = "") -> Array:
    """The matrix M, of determinant 1, under which a lag d has the squared length d′ M d.

    With the stretches a and b, it is the matrix exponential of −[[a, b], [b, −a]]. ``prefix`` begins the
    names of this field's parameters.
    """
    stretch_x = values.get(prefix + "stretch_x", 0.0)
    stretch_xy = values.get(prefix + "stretch_xy", 0.0)
    log_ratio = math.hypot(stretch_x, stretch_xy) or 1e-300
    cosh = math.cosh(log_ratio)
    sinh_per_stretch = math.sinh(log_ratio) / log_ratio
    xx = cosh - sinh_per_stretch * stretch_x
    xy = -sinh_per_stretch * stretch_xy
    yy = cosh + sinh_per_stretch * stretch_x
    return np.array([[xx, xy], [xy, yy]])


def declare_anisotropy(space: ParameterSpace, prefix: str, is_sphere: bool) -> None:
    """Declare a field's anisotropy, with priors that shrink it towards isotropy.

    The stretches are the free parameters, unless the user gave a prior for the ratio or the angle. A sphere
    has only ``stretch_x``, as no oblique direction carries on round it.
    """
    stretch_x = prefix + "stretch_x"
    stretch_xy = prefix + "stretch_xy"
    ratio = prefix + "anisotropy_ratio"
    angle = prefix + "anisotropy_angle"
    if space.mentions(ratio, angle):
        space.add(ratio, priors.halfnormal(0.8).mapped("exp of ", np.exp), bounds=(1, np.inf))
        space.add(angle, priors.uniform(0, 180), bounds=(-360, 360))
        space.derive(stretch_x, _stretch_x, ratio, angle, internal=True)
        if not is_sphere:
            space.derive(stretch_xy, _stretch_xy, ratio, angle, internal=True)
    elif is_sphere:
        # The prior is wider than on a plane, as climate and currents follow the parallels.
        space.add(prefix + "east_west_ratio", priors.lognormal(0, 0.7))
        space.derive(stretch_x, np.log, prefix + "east_west_ratio", internal=True)
    else:
        for name in (stretch_x, stretch_xy):
            space.add(name, priors.normal(0, 0.5), bounds=(-np.inf, np.inf), internal=True)
        space.derive(ratio, _axis_ratio, stretch_x, stretch_xy)
        space.derive(angle, _azimuth, stretch_x, stretch_xy)


def _stretch_x(ratio: Array, degrees: Array) -> Array:
    return -np.log(ratio) * np.cos(np.radians(2 * degrees))


def _stretch_xy(ratio: Array, degrees: Array) -> Array:
    return np.log(ratio) * np.sin(np.radians(2 * degrees))


def _axis_ratio(stretch_x: Array, stretch_xy: Array) -> Array:
    return np.exp(np.hypot(stretch_x, stretch_xy))


def _azimuth(stretch_x: Array, stretch_xy: Array) -> Array:
    """The azimuth of the long axis, in degrees clockwise from north.

    Draws are kept within 90° of their mean direction, so that those about 0° and 180° are not split apart.
    """
    # The argument of this complex number is twice the azimuth.
    direction = -stretch_x + 1j * stretch_xy
    mean_direction = direction.mean() if isinstance(direction, np.ndarray) else direction
    mean_argument = np.angle(mean_direction) % (2 * np.pi)
    deviation = np.angle(direction * np.exp(-1j * mean_argument))
    return (mean_argument + deviation) * (90 / np.pi)
