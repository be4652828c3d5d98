"""Prior distributions, each as a map from a standard normal score to a value.

Samplers work on the scores, where every prior is N(0, 1): no bounds, no Jacobians and no units.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable

import numpy as np
from scipy import special

from ..findings import figure


@dataclass(frozen=True)
class Prior:
    """``kind`` and ``arguments`` name the distribution. A fixed value has the kind "fixed"."""

    kind: str
    arguments: tuple[float, ...]
    quantile: Callable[[Any], Any]

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(figure(argument).replace(',', '') for argument in self.arguments)})"

    def mapped(self, prefix: str, function: Callable[[Any], Any]) -> Prior:
        """The prior of a function of this one's value."""
        kind = self.kind if self.kind == "fixed" else prefix + self.kind
        return Prior(kind, self.arguments, lambda score: function(self.quantile(score)))


def fixed(value: float) -> Prior:
    return Prior("fixed", (value,), lambda score: value)


def normal(mean: float, sd: float) -> Prior:
    return Prior("normal", (mean, sd), lambda score: mean + sd * score)


def lognormal(mean: float, sd: float) -> Prior:
    """``mean`` and ``sd`` are those of the logarithm."""
    return Prior("lognormal", (mean, sd), lambda score: np.exp(mean + sd * score))


def logitnormal(mean: float, sd: float) -> Prior:
    return Prior("logitnormal", (mean, sd), lambda score: special.expit(mean + sd * score))


def halfnormal(scale: float) -> Prior:
    return Prior("halfnormal", (scale,), lambda score: -scale * special.ndtri(special.ndtr(-score) / 2))


def halfcauchy(scale: float) -> Prior:
    return Prior("halfcauchy", (scale,), lambda score: scale * np.tan(np.pi / 2 * special.ndtr(score)))


def exponential(mean: float) -> Prior:
    return Prior("exponential", (mean,), lambda score: -mean * special.log_ndtr(-score))


def uniform(low: float, high: float) -> Prior:
    return Prior("uniform", (low, high), lambda score: low + (high - low) * special.ndtr(score))


def beta(a: float, b: float) -> Prior:
    return Prior("beta", (a, b), lambda score: special.betaincinv(a, b, special.ndtr(score)))


def gamma(shape: float, rate: float) -> Prior:
    return Prior("gamma", (shape, rate), lambda score: _gamma_quantile(shape, score) / rate)


def invgamma(shape: float, scale: float) -> Prior:
    return Prior("invgamma", (shape, scale), lambda score: scale / _gamma_quantile(shape, -score))


def _gamma_quantile(shape: float, score: Any) -> Any:
    tail = special.ndtr(-np.abs(score))
    return np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))[()]
