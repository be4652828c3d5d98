"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

MOST_K = 0.7
"""Above this shape, a few weights dominate however many draws are made."""
_MOST_OVER_HILL = 2


@dataclass(frozen=True, eq=False)
class Weights:
    """``shares`` sum to one. ``k`` is the shape of the upper tail of the ratios behind them."""

    shares: Array
    k: float

    @classmethod
    def from_log_ratios(cls, log_ratios: Array) -> Weights:
        """The largest ratios are replaced by the quantiles of a generalised Pareto fitted to them."""
        ratios, order = np.exp(log_ratios - log_ratios.max()), np.argsort(log_ratios)
        length = int(np.ceil(min(len(ratios) / 5, 3 * np.sqrt(len(ratios)))))
        tail, cutoff = order[-length:], ratios[order[-length - 1]]
        excesses = ratios[tail] - cutoff
        if excesses[length // 4] <= 1e-100:
            # Either the tail is flat, or a few ratios dwarf all the rest.
            return cls(ratios / ratios.sum(), 0.0 if cutoff > 0.5 else np.inf)
        k, scale = _fit_pareto(excesses)
        # Where nearly all the ratios are equal, any that stands out a little gives a large shape. A tail that
        # matters lifts Hill's estimate too, which for a Pareto tail is the shape itself.
        hill = float(np.mean(log_ratios[tail]) - log_ratios[order[-length - 1]])
        if k > _MOST_OVER_HILL * hill:
            return cls(ratios / ratios.sum(), _MOST_OVER_HILL * hill)
        levels = (np.arange(length) + 0.5) / length
        with np.errstate(over="ignore"):
            ratios[tail] = np.minimum(cutoff + scale * np.expm1(-k * np.log1p(-levels)) / k, 1)
        return cls(ratios / ratios.sum(), k)

    @property
    def effective_size(self) -> float:
        """Kish's, 1 / Σ w²."""
        return float(1 / (self.shares @ self.shares))


def _fit_pareto(excesses: Array) -> tuple[float, float]:
    """The shape and scale of sorted excesses, by the posterior mean of Zhang and Stephens (2009).

    With b = −shape / scale, the likeliest shape is mean log(1 − b x); b is averaged over a grid.
    """
    count = len(excesses)
    nodes = 30 + int(np.sqrt(count))
    quartile = excesses[int(count / 4 + 0.5) - 1] or excesses[count // 4]
    grid = 1 / excesses[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(grid, excesses)).mean(axis=1)
    profile = count * (np.log(-grid / shapes) - shapes - 1)
    b = np.average(grid, weights=np.exp(profile - profile.max()))
    shape = float(np.log1p(-b * excesses).mean())
    # Ten imagined excesses of shape ½ steady the estimate in a short tail.
    return (count * shape + 5) / (count + 10), float(-shape / b)
