"""Convergence diagnostics of Vehtari et al. (2021). Draws have a row for each chain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ..arrays import Array


@dataclass(frozen=True)
class ConvergenceCheck:
    """A method's test of itself. ``finding`` sets what was measured beside its target."""

    passed: bool
    finding: str
    warning: str
    """What to tell the user if it failed."""
    of_chains: bool = False


@dataclass(frozen=True)
class Diagnostics:
    r_hat: float
    ess_bulk: float
    ess_tail: float
    mc_error: float

    @property
    def ess(self) -> float:
        return min(self.ess_bulk, self.ess_tail)


def diagnose(draws: Array) -> Diagnostics:
    """Rank-normalised split R-hat, bulk and tail effective sample size, and the mean's Monte Carlo error."""
    if np.ptp(draws) == 0:
        return Diagnostics(1.0, draws.size, draws.size, 0.0)
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    scores = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split)))
    tails = [effective_size((split <= cut).astype(float)) for cut in np.quantile(split, [0.05, 0.95])]
    mc_error = float(split.std() / np.sqrt(effective_size(split)))
    return Diagnostics(max(_r_hat(scores), _r_hat(folded)), effective_size(scores), min(tails), mc_error)


def effective_size(draws: Array) -> float:
    """Geyer's initial monotone sequence estimator over several chains."""
    length = draws.shape[1]
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded)) ** 2
    covariance = fft.irfft(power.mean(axis=0), padded)[:length] / length
    pooled = covariance[0] + draws.mean(axis=1).var(ddof=1)
    if pooled == 0:
        return float(draws.size)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / pooled
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(draws.size / max(time, 1 / np.log10(draws.size)))


def _normal_scores(draws: Array) -> Array:
    _, position, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 0.375) / (draws.size + 0.25))[position].reshape(draws.shape)


def _r_hat(draws: Array) -> float:
    length = draws.shape[1]
    within, between = draws.var(axis=1, ddof=1).mean(), draws.mean(axis=1).var(ddof=1)
    if within < 1e-20:
        return 1.0 if between < 1e-20 else float("inf")
    return float(np.sqrt((length - 1) / length + between / within))


def diagnose_independent(draws: Array, shares: Array | None = None) -> Diagnostics:
    """For independent draws, perhaps with importance weights that sum to one. There is no R-hat."""
    shares = np.full(len(draws), 1 / len(draws)) if shares is None else shares
    size = float(1 / (shares @ shares))
    return Diagnostics(np.nan, size, size, float(np.linalg.norm(shares * (draws - shares @ draws))))
