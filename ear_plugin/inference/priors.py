"""Prior distributions, each as a map from a standard normal score to a value.

Samplers work on the scores, where every prior is N(0, 1): no bounds, no Jacobians and no units.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import partial
from typing import Any, Callable

import numpy as np
from scipy import special

from ..arrays import Array
from ..findings import figure

Quantile = Callable[[Any], Any]
"""A function of a number or of an array, which returns the same kind."""


@dataclass(frozen=True)
class Prior:
    """The prior distribution of one parameter."""

    kind: str
    """The name of the distribution. A fixed value has the kind "fixed"."""
    arguments: tuple[float, ...]
    quantile: Quantile
    """Takes a standard normal score z to the value F⁻¹(Φ(z)), where F is the distribution function."""

    def __str__(self) -> str:
        arguments = ", ".join(_plain_figure(argument) for argument in self.arguments)
        return f"{self.kind}({arguments})"

    def mapped(self, prefix: str, function: Quantile) -> Prior:
        """The prior of a ``function`` of this one's value. The ``prefix`` names it, as in "exp of "."""
        kind = self.kind if self.kind == "fixed" else prefix + self.kind
        return Prior(kind, self.arguments, partial(_composed, function, self.quantile))

    def shifted(self, offset: float) -> Prior:
        """The prior of this one's value plus ``offset``."""
        return self.mapped(f"{_plain_figure(offset)} + ", partial(operator.add, offset))


def _plain_figure(number: float) -> str:
    """A number without thousands separators, which would look like commas between arguments."""
    return figure(number).replace(",", "")


def _composed(outer: Quantile, inner: Quantile, score: Array | float) -> Array:
    return outer(inner(score))


def _named(kind: str, *arguments: float) -> Prior:
    return Prior(kind, arguments, partial(_quantile, kind, arguments))


def _quantile(kind: str, arguments: tuple[float, ...], score: Array | float) -> Array:
    """Evaluate a quantile function by name. A prior holds this, as a lambda could not be pickled."""
    return _QUANTILES[kind](score, *arguments)


_QUANTILES: dict[str, Callable[..., Array]] = {
    "fixed": lambda score, value: value,
    "normal": lambda score, mean, sd: mean + sd * score,
    "lognormal": lambda score, mean, sd: np.exp(mean + sd * score),
    "logitnormal": lambda score, mean, sd: special.expit(mean + sd * score),
    "halfnormal": lambda score, scale: -scale * special.ndtri(special.ndtr(-score) / 2),
    "halfcauchy": lambda score, scale: scale * np.tan(np.pi / 2 * special.ndtr(score)),
    "exponential": lambda score, mean: -mean * special.log_ndtr(-score),
    "uniform": lambda score, low, high: low + (high - low) * special.ndtr(score),
    "beta": lambda score, a, b: special.betaincinv(a, b, special.ndtr(score)),
    "gamma": lambda score, shape, rate: _gamma_quantile(shape, score) / rate,
    "invgamma": lambda score, shape, scale: scale / _gamma_quantile(shape, -score),
}


def fixed(value: float) -> Prior:
    """A point mass, which holds a parameter at this value."""
    return _named("fixed", value)


def normal(mean: float, sd: float) -> Prior:
    """The distribution of mean + sd Z, where Z is standard normal."""
    return _named("normal", mean, sd)


def lognormal(mean: float, sd: float) -> Prior:
    """The distribution whose logarithm is normal with this mean and SD."""
    return _named("lognormal", mean, sd)


def logitnormal(mean: float, sd: float) -> Prior:
    """The distribution from 0 to 1 whose logit is normal with this mean and SD."""
    return _named("logitnormal", mean, sd)


def halfnormal(scale: float) -> Prior:
    """The distribution of scale |Z|, where Z is standard normal."""
    return _named("halfnormal", scale)


def halfcauchy(scale: float) -> Prior:
    """The positive half of a Cauchy distribution. Its median is the ``scale``."""
    return _named("halfcauchy", scale)


def exponential(mean: float) -> Prior:
    """The exponential distribution, by its mean and not its rate."""
    return _named("exponential", mean)


def uniform(low: float, high: float) -> Prior:
    """A constant density between two ends."""
    return _named("uniform", low, high)


def beta(a: float, b: float) -> Prior:
    """The beta distribution, with a density proportional to x^(a − 1) (1 − x)^(b − 1)."""
    return _named("beta", a, b)


def gamma(shape: float, rate: float) -> Prior:
    """The gamma distribution, with a density proportional to x^(shape − 1) exp(−rate x)."""
    return _named("gamma", shape, rate)


def invgamma(shape: float, scale: float) -> Prior:
    """The inverse gamma distribution, with a density proportional to x^(−shape − 1) exp(−scale / x)."""
    return _named("invgamma", shape, scale)


def _gamma_quantile(shape: float, score: Array | float) -> Array:
    """The value of a gamma variable of rate 1 at a normal score, from the nearer tail for accuracy."""
    tail = special.ndtr(-np.abs(score))
    values = np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    # The empty index turns an array with no dimensions back into a number.
    return values[()]
