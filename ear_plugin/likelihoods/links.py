"""Increasing maps between the latent Gaussian scale and the scale of the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import SupportsIndex

import numpy as np
from scipy import special

from ..arrays import Array

NORMAL_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
NORMAL_WEIGHTS = _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()
"""With ``NORMAL_NODES``, the Gauss–Hermite rule for the mean of a function of a standard normal variable."""
_TABLE_SIZE = 4096
"""The number of points at which a link with no closed form is tabulated."""


class Link:
    """An increasing map between the latent scale and the data. This base class is the identity."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """Pickle ``IDENTITY`` by its name, because it is recognised with ``is``."""
        return "IDENTITY" if self is IDENTITY else super().__reduce_ex__(protocol)

    def to_data(self, latent: Array) -> Array:
        """Map latent values to the scale of the data."""
        return latent

    def to_latent(self, data: Array) -> Array:
        """Map data to the latent scale. A value that ``to_data`` cannot reach gives −∞ or ∞."""
        return data

    def moments(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and SD, on the data's scale, of a normal latent value with this mean and SD.

        A link with no closed form for them inherits this Gauss–Hermite quadrature.
        """
        if type(self) is Link:
            return centre, spread
        # Moments about the median lose fewer digits than moments about zero would.
        median = self.to_data(centre)
        mean_offset = np.zeros_like(median)
        mean_square_offset = np.zeros_like(median)
        for node, weight in zip(NORMAL_NODES, NORMAL_WEIGHTS):
            offset = self.to_data(centre + node * spread) - median
            mean_offset += weight * offset
            mean_square_offset += weight * offset**2
        return median + mean_offset, np.sqrt(np.maximum(mean_square_offset - mean_offset**2, 0))

    def data_limits(self) -> Array:
        """The least and the greatest value on the scale of the data. Either may be infinite."""
        with np.errstate(over="ignore"):
            return self.to_data(np.array([-np.inf, np.inf]))


IDENTITY = Link()


class LogitLink(Link):
    """latent = log(data / (1 − data)), for probabilities."""

    def to_data(self, latent: Array) -> Array:
        return special.expit(latent)

    def to_latent(self, data: Array) -> Array:
        return special.logit(np.clip(data, 0, 1))


LOGIT = LogitLink()


@dataclass(frozen=True)
class LogLink(Link):
    """latent = log(data / factor)."""

    factor: float = 1.0

    def to_data(self, latent: Array) -> Array:
        return self.factor * np.exp(latent)

    def to_latent(self, data: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(data, 0) / self.factor)

    def moments(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and SD of a log-normal distribution."""
        mean = self.to_data(centre + spread**2 / 2)
        return mean, mean * np.sqrt(np.expm1(spread**2))


@dataclass(frozen=True)
class PowerLink(Link):
    """latent = ((data / unit)^power − offset) / divisor, for data that stop at zero."""

    power: float
    unit: float = 1.0
    offset: float = 0.0
    divisor: float = 1.0

    def to_data(self, latent: Array) -> Array:
        return self.unit * np.maximum(self.offset + self.divisor * latent, 0) ** (1 / self.power)

    def to_latent(self, data: Array) -> Array:
        latent = ((np.maximum(data, 0) / self.unit) ** self.power - self.offset) / self.divisor
        return np.where(np.less(data, 0), -np.inf, latent)


@dataclass(frozen=True)
class ShiftedLogLink(Link):
    """latent = log(data + shift), for data that stop at zero."""

    shift: float

    def to_data(self, latent: Array) -> Array:
        return np.maximum(np.exp(latent) - self.shift, 0)

    def to_latent(self, data: Array) -> Array:
        return np.where(np.less(data, 0), -np.inf, np.log(np.maximum(data, 0) + self.shift))

    def moments(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and SD of max(X − shift, 0), where log X is normal with mean m and SD s.

        They follow from the partial moments E[Xᵏ; X > shift] = exp(k m + k² s² / 2) Φ(z + k s), in which
        z = (m − log shift) / s.
        """
        z = (centre - np.log(self.shift)) / np.maximum(spread, 1e-300)

        def partial_moment(k: int) -> Array:
            return np.exp(k * centre + (k * spread) ** 2 / 2) * special.ndtr(z + k * spread)

        chance_positive = partial_moment(0)
        first_moment = partial_moment(1)
        mean = np.maximum(first_moment - self.shift * chance_positive, 0)
        mean_square = partial_moment(2) - 2 * self.shift * first_moment + self.shift**2 * chance_positive
        return mean, np.sqrt(np.maximum(mean_square - mean**2, 0))


@dataclass(frozen=True)
class ClippedLink(Link):
    """The identity, for data that stop at zero and at ``top``."""

    top: float = np.inf

    def to_data(self, latent: Array) -> Array:
        return np.clip(latent, 0, self.top)

    def to_latent(self, data: Array) -> Array:
        return _infinite_outside(data, self.top, latent=data)

    def moments(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and SD of a normal value that is clipped to the limits.

        With the limits at a and b in SDs from the centre, the standardised value is a with probability Φ(a),
        b with probability Φ(−b), and has the density φ between them.
        """
        mean = self.to_data(centre)
        sd = np.array(spread, dtype=float)
        # Eight SDs from a limit, under 1e-15 of the probability lies beyond it.
        is_near = (np.minimum(centre, self.top - centre) < 8 * spread) & (spread > 0)
        # At 40 SDs both Φ and φ underflow to 0, so that distance can replace an infinite one.
        a = np.clip((0 - centre[is_near]) / sd[is_near], -40, 40)
        b = np.clip((self.top - centre[is_near]) / sd[is_near], -40, 40)
        below = special.ndtr(a)
        above = special.ndtr(-b)
        density_at_a, density_at_b = np.exp(-(np.array([a, b]) ** 2) / 2) / np.sqrt(2 * np.pi)
        standard_mean = a * below + b * above + density_at_a - density_at_b
        standard_mean_square = (
            a * a * below + b * b * above + 1 - below - above + a * density_at_a - b * density_at_b
        )
        mean[is_near] = self.to_data(centre[is_near] + sd[is_near] * standard_mean)
        sd[is_near] *= np.sqrt(np.maximum(standard_mean_square - standard_mean**2, 0))
        return mean, sd


@dataclass(frozen=True)
class AngularLink(Link):
    """latent = arcsin √(data / top), which stabilises the variance of proportions."""

    top: float

    def to_data(self, latent: Array) -> Array:
        return self.top * np.sin(np.clip(latent, 0, np.pi / 2)) ** 2

    def to_latent(self, data: Array) -> Array:
        angles = np.arcsin(np.sqrt(np.clip(data / self.top, 0, 1)))
        return _infinite_outside(data, self.top, latent=angles)


def _infinite_outside(data: Array, top: float, latent: Array) -> Array:
    """The ``latent`` values, but −∞ where the ``data`` are negative and ∞ where they are above ``top``."""
    return np.where(np.less(data, 0), -np.inf, np.where(np.greater(data, top), np.inf, latent))


@dataclass(frozen=True, eq=False)
class TableLink(Link):
    """A link that interpolates linearly in a table of ``latent`` values and their ``data``."""

    latent: Array
    data: Array

    def to_data(self, latent: Array) -> Array:
        return np.interp(latent, self.latent, self.data)

    def to_latent(self, data: Array) -> Array:
        return np.interp(data, self.data, self.latent, left=-np.inf, right=np.inf)


def averaged_over_noise(link: Link, noise: float, low: float, high: float) -> Link:
    """The link from η to the mean of a new observation, E[link.to_data(η + ε)], where ε ~ N(0, ``noise``).

    Mapping a smooth surface back through ``link`` itself would give the median, which is biased low. Where
    there is no closed form, the result is a table for η from ``low`` to ``high``.
    """
    if link is IDENTITY or noise == 0:
        return link
    if isinstance(link, LogLink):
        return LogLink(link.factor * np.exp(noise / 2))
    latent = np.linspace(low, high, _TABLE_SIZE)
    means, _ = link.moments(latent, np.full(latent.size, np.sqrt(noise)))
    return TableLink(latent, means)
