"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

MOST_K = 0.7
"""Above this shape, a few weights dominate however many draws are made."""
_MOST_OVER_HILL = 2
"""The fitted shape is believed only up to this multiple of Hill's estimate.

Where nearly all the ratios are equal, any that stands out a little gives a large shape. A tail that matters
lifts Hill's estimate too, which for a Pareto tail is the shape itself.
"""


@dataclass(frozen=True, eq=False)
class ImportanceWeights:
    """Smoothed importance weights, with the diagnostic of their reliability."""

    shares: Array
    """The weights, which sum to one."""
    k: float
    """The Pareto shape of the upper tail of the importance ratios."""

    @classmethod
    def from_log_ratios(cls, log_ratios: Array) -> ImportanceWeights:
        """Smooth the logs of target density over proposal density, which need be known only up to a constant.

        Of n ratios, the largest min(n / 5, 3 √n) are replaced by the quantiles of a generalised Pareto
        distribution that is fitted to them. None is raised above the largest of the raw ratios.
        """
        ratios = np.exp(log_ratios - log_ratios.max())
        order = np.argsort(log_ratios)
        tail_length = int(np.ceil(min(len(ratios) / 5, 3 * np.sqrt(len(ratios)))))
        tail = order[-tail_length:]
        last_before_tail = order[-tail_length - 1]
        cutoff = ratios[last_before_tail]
        excesses = ratios[tail] - cutoff
        if excesses[tail_length // 4] <= 1e-100:
            # Either the tail is flat, or a few ratios dwarf all the rest.
            is_flat = cutoff > 0.5
            return cls(ratios / ratios.sum(), 0.0 if is_flat else np.inf)

        k, scale = _fit_pareto(excesses)
        hill_estimate = float(np.mean(log_ratios[tail]) - log_ratios[last_before_tail])
        if k > _MOST_OVER_HILL * hill_estimate:
            return cls(ratios / ratios.sum(), _MOST_OVER_HILL * hill_estimate)

        probabilities = (np.arange(tail_length) + 0.5) / tail_length
        with np.errstate(over="ignore"):
            quantiles = cutoff + scale * np.expm1(-k * np.log1p(-probabilities)) / k
        ratios[tail] = np.minimum(quantiles, 1)
        return cls(ratios / ratios.sum(), k)

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size, 1 / Σ w²."""
        return float(1 / (self.shares @ self.shares))


def _fit_pareto(excesses: Array) -> tuple[float, float]:
    """The shape and scale of a generalised Pareto fitted to sorted excesses x (Zhang and Stephens 2009).

    With b = −shape / scale, the likeliest shape is the mean of log(1 − b x). The estimate of b is its mean
    over their grid of values, weighted by the profile likelihood.
    """
    count = len(excesses)
    grid_size = 30 + int(np.sqrt(count))
    quartile = excesses[int(count / 4 + 0.5) - 1]
    if quartile == 0:
        quartile = excesses[count // 4]
    b_grid = 1 / excesses[-1] + (1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(b_grid, excesses)).mean(axis=1)
    log_likelihoods = count * (np.log(-b_grid / shapes) - shapes - 1)
    b = np.average(b_grid, weights=np.exp(log_likelihoods - log_likelihoods.max()))
    shape = float(np.log1p(-b * excesses).mean())
    # A prior worth ten excesses of shape ½ steadies the estimate in a short tail.
    steadied_shape = (count * shape + 5) / (count + 10)
    return steadied_shape, float(-shape / b)
