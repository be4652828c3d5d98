"""The convergence diagnostics of Vehtari et al. (2021). Arrays of draws are chain × draw."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ..arrays import Array

_NO_VARIANCE = 1e-20
"""A variance of normal scores below this is only rounding error."""


@dataclass(frozen=True)
class ConvergenceCheck:
    """The outcome of the test that a method of inference makes of its own accuracy."""

    passed: bool
    finding: str
    """A sentence that sets what was measured beside its target."""
    warning: str
    """What to tell the user if the test failed."""
    of_chains: bool = False
    """Whether this is the test of Markov chains, by R-hat and effective sample size."""


@dataclass(frozen=True)
class Diagnostics:
    """The R-hat, effective sample sizes and Monte Carlo standard error of the mean of one parameter."""

    r_hat: float
    ess_bulk: float
    ess_tail: float
    mc_error: float

    @property
    def ess(self) -> float:
        """The smaller of the two effective sample sizes."""
        return min(self.ess_bulk, self.ess_tail)


def diagnose(draws: Array) -> Diagnostics:
    """Compute the diagnostics of one parameter's Markov chains, after splitting each chain in half.

    R-hat is the worse of those of the rank-normalised draws and of their distances from the median. The tail
    effective sample size is the smaller of those of the 5% and the 95% quantile.
    """
    if np.ptp(draws) == 0:
        return Diagnostics(1.0, draws.size, draws.size, 0.0)
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    normalised = _rank_normalised(split)
    folded = _rank_normalised(np.abs(split - np.median(split)))
    tail_sizes = [effective_size((split <= cut).astype(float)) for cut in np.quantile(split, [0.05, 0.95])]
    return Diagnostics(
        r_hat=max(_r_hat(normalised), _r_hat(folded)),
        ess_bulk=effective_size(normalised),
        ess_tail=min(tail_sizes),
        mc_error=float(split.std() / np.sqrt(effective_size(split))),
    )


def diagnose_independent(draws: Array, shares: Array | None = None) -> Diagnostics:
    """Compute the diagnostics of a vector of independent draws. They have no R-hat, so that is NaN.

    With importance weights w (``shares``) that sum to one, the effective sample size is 1 / Σ w², and the
    Monte Carlo error of the weighted mean m is √(Σ w² (x − m)²).
    """
    if shares is None:
        shares = np.full(len(draws), 1 / len(draws))
    size = float(1 / (shares @ shares))
    mc_error = float(np.linalg.norm(shares * (draws - shares @ draws)))
    return Diagnostics(np.nan, size, size, mc_error)


def effective_size(draws: Array) -> float:
    """Estimate the effective sample size of several chains by Geyer's (1992) initial monotone sequence.

    It is n / τ for n draws in all. The autocorrelation time is τ = 2 Σ Pₜ − 1, where Pₜ is the sum of the
    autocorrelations at lags 2t and 2t + 1, made non-negative and non-increasing in t.
    """
    length = draws.shape[1]
    padded_length = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded_length)) ** 2
    autocovariance = fft.irfft(power.mean(axis=0), padded_length)[:length] / length
    pooled_variance = autocovariance[0] + draws.mean(axis=1).var(ddof=1)
    if pooled_variance == 0:
        return float(draws.size)
    within_variance = autocovariance[0] * length / (length - 1)
    autocorrelation = 1 - (within_variance - autocovariance) / pooled_variance
    autocorrelation[0] = 1
    pair_sums = autocorrelation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    autocorrelation_time = 2 * np.minimum.accumulate(np.maximum(pair_sums, 0)).sum() - 1
    # Antithetic chains can beat independent draws, but the estimate is capped at n log₁₀ n.
    return float(draws.size / max(autocorrelation_time, 1 / np.log10(draws.size)))


def _rank_normalised(draws: Array) -> Array:
    """Replace the draw of rank r among n by Φ⁻¹((r − 3/8) / (n + 1/4)). Ties get their mean rank."""
    _, positions, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 0.375) / (draws.size + 0.25))[positions].reshape(draws.shape)


def _r_hat(draws: Array) -> float:
    """The potential scale reduction factor, √((n − 1) / n + between / within), of chains of length n."""
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    if within < _NO_VARIANCE:
        return 1.0 if between < _NO_VARIANCE else float("inf")
    return float(np.sqrt((length - 1) / length + between / within))
