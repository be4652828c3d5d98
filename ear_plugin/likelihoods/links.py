"""Rising maps from the latent Gaussian scale to the scale of the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import SupportsIndex

import numpy as np
from scipy import special

from ..arrays import Array

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


class Link:
    """The identity, and the quadrature that the other links inherit."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """``IDENTITY`` is recognised by ``is``, so it is pickled as its name."""
        return "IDENTITY" if self is IDENTITY else super().__reduce_ex__(protocol)

    def to_data(self, latent: Array) -> Array:
        return latent

    def to_latent(self, data: Array) -> Array:
        return data

    def moments(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and SD on the data's scale of a normal latent value."""
        if type(self) is Link:
            return centre, spread
        middle = self.to_data(centre)
        first, second = np.zeros_like(middle), np.zeros_like(middle)
        for node, weight in zip(NODES, WEIGHTS):
            offset = self.to_data(centre + node * spread) - middle
            first += weight * offset
            second += weight * offset**2
        return middle + first, np.sqrt(np.maximum(second - first**2, 0))


IDENTITY = Link()


class LogitLink(Link):
    def to_data(self, latent: Array) -> Array:
        return special.expit(latent)

    def to_latent(self, data: Array) -> Array:
        return special.logit(np.clip(data, 0, 1))


LOGIT = LogitLink()


@dataclass(frozen=True)
class LogLink(Link):
    factor: float = 1.0

    def to_data(self, latent: Array) -> Array:
        return self.factor * np.exp(latent)

    def to_latent(self, data: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(data, 0) / self.factor)

    def moments(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        mean = self.to_data(centre + spread**2 / 2)
        return mean, mean * np.sqrt(np.expm1(spread**2))


@dataclass(frozen=True)
class PowerLink(Link):
    """latent = ((data / unit)^power − offset) / divisor."""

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
    """latent = log(data + shift), and the data stop at zero."""

    shift: float

    def to_data(self, latent: Array) -> Array:
        return np.maximum(np.exp(latent) - self.shift, 0)

    def to_latent(self, data: Array) -> Array:
        return np.where(np.less(data, 0), -np.inf, np.log(np.maximum(data, 0) + self.shift))

    def moments(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """From the partial moments of a log-normal."""
        z = (centre - np.log(self.shift)) / np.maximum(spread, 1e-300)
        chance, first, second = (
            np.exp(k * centre + (k * spread) ** 2 / 2) * special.ndtr(z + k * spread) for k in range(3)
        )
        mean = np.maximum(first - self.shift * chance, 0)
        return mean, np.sqrt(
            np.maximum(second - 2 * self.shift * first + self.shift**2 * chance - mean**2, 0)
        )


@dataclass(frozen=True)
class ClippedLink(Link):
    """The identity, but the data stop at zero and at ``top``."""

    top: float = np.inf

    def to_data(self, latent: Array) -> Array:
        return np.clip(latent, 0, self.top)

    def to_latent(self, data: Array) -> Array:
        return np.where(np.less(data, 0), -np.inf, np.where(np.greater(data, self.top), np.inf, data))

    def moments(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        # Eight SDs from a limit, under 1e-15 of the probability lies beyond it.
        near = (np.minimum(centre, self.top - centre) < 8 * spread) & (spread > 0)
        mean, sd = self.to_data(centre), np.array(spread, dtype=float)
        a, b = (np.clip((end - centre[near]) / sd[near], -40, 40) for end in (0, self.top))
        below, above = special.ndtr(a), special.ndtr(-b)
        at_a, at_b = np.exp(-(np.array([a, b]) ** 2) / 2) / np.sqrt(2 * np.pi)
        first = a * below + b * above + at_a - at_b
        second = a * a * below + b * b * above + 1 - below - above + a * at_a - b * at_b
        mean[near] = self.to_data(centre[near] + sd[near] * first)
        sd[near] *= np.sqrt(np.maximum(second - first**2, 0))
        return mean, sd


@dataclass(frozen=True)
class AngularLink(Link):
    """latent = arcsin √(data / top), which evens out the variance of shares."""

    top: float

    def to_data(self, latent: Array) -> Array:
        return self.top * np.sin(np.clip(latent, 0, np.pi / 2)) ** 2

    def to_latent(self, data: Array) -> Array:
        inside = np.arcsin(np.sqrt(np.clip(data / self.top, 0, 1)))
        return np.where(np.less(data, 0), -np.inf, np.where(np.greater(data, self.top), np.inf, inside))


@dataclass(frozen=True, eq=False)
class TableLink(Link):
    latent: Array
    data: Array

    def to_data(self, latent: Array) -> Array:
        return np.interp(latent, self.latent, self.data)

    def to_latent(self, data: Array) -> Array:
        return np.interp(data, self.data, self.latent, left=-np.inf, right=np.inf)


def averaged(link: Link, noise: float, low: float, high: float) -> Link:
    """The link to the mean of new observations with this noise variance, for values in a range.

    Mapping a smooth surface back without this would give the median, which is biased low.
    """
    if link is IDENTITY or noise == 0:
        return link
    if isinstance(link, LogLink):
        return LogLink(link.factor * np.exp(noise / 2))
    latent = np.linspace(low, high, 4096)
    return TableLink(latent, link.moments(latent, np.full(latent.size, np.sqrt(noise)))[0])
