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
"""It takes a number or an array, and returns the same kind."""


@dataclass(frozen=True)
class Prior:
    """``kind`` and ``arguments`` name the distribution. A fixed value has the kind "fixed"."""

    kind: str
    arguments: tuple[float, ...]
    quantile: Quantile

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(figure(argument).replace(',', '') for argument in self.arguments)})"

    def mapped(self, prefix: str, function: Quantile) -> Prior:
        """The prior of a function of this one's value."""
        kind = self.kind if self.kind == "fixed" else prefix + self.kind
        return Prior(kind, self.arguments, partial(_composed, function, self.quantile))

    def shifted(self, offset: float) -> Prior:
        return self.mapped(f"{figure(offset).replace(',', '')} + ", partial(operator.add, offset))


def _composed(outer: Quantile, inner: Quantile, score: Array | float) -> Array:
    return outer(inner(score))


def _named(kind: str, *arguments: float) -> Prior:
    return Prior(kind, arguments, partial(_quantile, kind, arguments))


def _quantile(kind: str, arguments: tuple[float, ...], score: Array | float) -> Array:
    """A prior holds this function and a name, and not a lambda, so that it can be pickled."""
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
    return _named("fixed", value)


def normal(mean: float, sd: float) -> Prior:
    return _named("normal", mean, sd)


def lognormal(mean: float, sd: float) -> Prior:
    """``mean`` and ``sd`` are those of the logarithm."""
    return _named("lognormal", mean, sd)


def logitnormal(mean: float, sd: float) -> Prior:
    return _named("logitnormal", mean, sd)


def halfnormal(scale: float) -> Prior:
    return _named("halfnormal", scale)


def halfcauchy(scale: float) -> Prior:
    return _named("halfcauchy", scale)


def exponential(mean: float) -> Prior:
    return _named("exponential", mean)


def uniform(low: float, high: float) -> Prior:
    return _named("uniform", low, high)


def beta(a: float, b: float) -> Prior:
    return _named("beta", a, b)


def gamma(shape: float, rate: float) -> Prior:
    return _named("gamma", shape, rate)


def invgamma(shape: float, scale: float) -> Prior:
    return _named("invgamma", shape, scale)


def _gamma_quantile(shape: float, score: Array | float) -> Array:
    tail = special.ndtr(-np.abs(score))
    return np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))[()]
