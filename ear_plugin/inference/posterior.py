"""Posterior draws, the effort presets, and the driver that samples until a preset is met."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Callable

import numpy as np

from ..arrays import Array, spread_evenly
from ..progress import Monitor
from .diagnostics import ConvergenceCheck, Diagnostics, diagnose, diagnose_independent

CHAINS = 4
KEPT_DRAWS = 2000
"""How many draws of the latent values stand for their posterior."""
DrawTable = dict[str, Array]
"""The draws of each reported parameter, by name, as chain × draw."""
SAMPLING_ADVICE = "Treat the intervals with care. Raise the effort, simplify the model or fix a parameter."

_MOST_HERDING_CANDIDATES = 2000
_MOST_FOR_MOMENTS_ONLY = 64
"""More representative draws than this can match the shape of each marginal, as well as two moments."""


@dataclass(frozen=True)
class Effort:
    """How accurately a posterior is to be sampled, and how much work may be spent on it."""

    r_hat: float
    """The largest acceptable R-hat."""
    ess: int
    """The smallest acceptable effective sample size."""
    cap: int
    """The most draws for each chain."""

    @property
    def relaxed(self) -> Effort:
        """A lower effort for large data, where the parameters add little to a prediction's uncertainty."""
        return replace(self, ess=self.ess // 4)


EFFORTS = {
    "quick": Effort(1.05, 100, 2000),
    "standard": Effort(1.01, 400, 10000),
    "thorough": Effort(1.005, 2000, 40000),
}


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equally weighted draws of a model's parameters, with their diagnostics.

    A method that runs no Markov chains gives all its draws as one chain.
    """

    method: str
    """The method of inference, as the report names it."""
    scores: Array
    """The normal scores of the free parameters, as chain × draw × parameter."""
    draws: DrawTable
    diagnostics: dict[str, Diagnostics]
    checks: tuple[ConvergenceCheck, ...]
    estimates: dict[str, float] = field(default_factory=dict)
    """The estimates of maximum likelihood. The scores are then theirs, and the draws give their errors."""

    @classmethod
    def of_chains(cls, method: str, scores: Array, draws: DrawTable, target: Effort) -> Posterior:
        """Diagnose Markov chains, and check their R-hat and effective sample size against the ``target``."""
        diagnostics = {name: diagnose(chains) for name, chains in draws.items()}
        unchecked = cls(method, scores, draws, diagnostics, checks=())
        r_hat = unchecked.r_hat
        ess = unchecked.ess
        passed = r_hat <= target.r_hat and ess >= target.ess
        finding = (
            f"The worst R-hat of the {len(scores)} chains is {r_hat:.3f} (the target is at most "
            f"{target.r_hat:g}), and the smallest effective sample size is {ess:,.0f} (at least "
            f"{target.ess:,})."
        )
        warning = f"Sampling hit its cap before it converged. {finding} {SAMPLING_ADVICE}"
        return unchecked.checked(ConvergenceCheck(passed, finding, warning, of_chains=True))

    @classmethod
    def of_independent_draws(
        cls, method: str, scores: Array, draws: DrawTable, *checks: ConvergenceCheck
    ) -> Posterior:
        """Diagnose independent draws, which are given as one chain."""
        diagnostics = {name: diagnose_independent(chains[0]) for name, chains in draws.items()}
        return cls(method, scores, draws, diagnostics, checks)

    @classmethod
    def of_weighted_draws(
        cls,
        method: str,
        scores: Array,
        draws: DrawTable,
        shares: Array,
        size: int,
        rng: np.random.Generator,
        check: ConvergenceCheck,
    ) -> Posterior:
        """Resample one chain of independent draws to this ``size``, by weights (``shares``) that sum to one.

        The diagnostics are those of the weighted draws, since resampling adds no information.
        """
        picks = rng.permutation(resample(shares, size))
        resampled = {name: chains[:, picks] for name, chains in draws.items()}
        diagnostics = {name: diagnose_independent(chains[0], shares) for name, chains in draws.items()}
        return cls(method, scores[:, picks], resampled, diagnostics, (check,))

    def checked(self, check: ConvergenceCheck) -> Posterior:
        """The same posterior with one more check."""
        return replace(self, checks=(*self.checks, check))

    @property
    def has_chains(self) -> bool:
        return len(self.scores) > 1

    @property
    def r_hat(self) -> float:
        """The worst R-hat of any parameter, or 1 with no chains. It is infinite if any other check failed."""
        for check in self.checks:
            is_shown_by_r_hat = check.of_chains and self.has_chains
            if not check.passed and not is_shown_by_r_hat:
                return np.inf
        if not self.has_chains:
            return 1.0
        return max(entry.r_hat for entry in self.diagnostics.values())

    @property
    def ess(self) -> float:
        """The smallest effective sample size of any parameter, or 0 if ``r_hat`` is infinite."""
        if self.r_hat < np.inf:
            return min(entry.ess for entry in self.diagnostics.values())
        return 0.0

    @property
    def converged(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def pooled(self) -> Array:
        """The scores of all the chains together, as draw × parameter."""
        return self.scores.reshape(self.scores.shape[0] * self.scores.shape[1], -1)

    @property
    def centre(self) -> Array:
        """The posterior mean of the scores."""
        return self.pooled.mean(axis=0)

    def representatives(self, count: int) -> Array:
        """Choose up to ``count`` distinct draws of the scores whose mean and covariance match those of all.

        If only one is wanted, or no parameter is free, the result is the ``centre`` as a single row.
        """
        if count == 1 or self.scores.shape[-1] == 0:
            return self.centre[None]
        thinned = self.pooled[spread_evenly(len(self.pooled), _MOST_HERDING_CANDIDATES)]
        candidates, copies = np.unique(thinned, axis=0, return_counts=True)
        weights = copies / copies.sum()
        features = _moment_features(candidates, weights)
        if count > _MOST_FOR_MOMENTS_ONLY:
            # Indicators make each score's distribution function match, at its deciles and in its tails.
            quantiles = np.quantile(self.pooled, [0.02, *np.arange(1, 10) / 10, 0.98], axis=0)
            features = np.hstack([features, *(candidates > quantile for quantile in quantiles)])
        features -= weights @ features
        return candidates[_herd(features, min(count, len(candidates)))]


def _moment_features(points: Array, weights: Array) -> Array:
    """For each row, its whitened coordinates and their products, whose means are the first two moments."""
    centred = points - weights @ points
    variances, directions = np.linalg.eigh((centred.T * weights) @ centred)
    whitened = centred @ directions / np.sqrt(np.maximum(variances, 1e-18))
    first, second = np.triu_indices(whitened.shape[1])
    # The factor makes an error in the covariance count for less than one in the mean.
    return np.hstack([whitened, 0.3 * whitened[:, first] * whitened[:, second]])


def _herd(features: Array, count: int) -> list[int]:
    """Choose ``count`` distinct rows of centred features by herding (Welling 2009).

    Each is the row f that brings the total t of those before it nearest to zero, by minimising f′f + 2 f′t.
    """
    squared_norms = (features**2).sum(axis=1)
    total = np.zeros(features.shape[1])
    chosen = []
    for _ in range(count):
        row = int(np.argmin(squared_norms + 2 * features @ total))
        chosen.append(row)
        total += features[row]
        squared_norms[row] = np.inf
    return chosen


def resample(shares: Array, size: int) -> Array:
    """Pick ``size`` indices in proportion to weights that sum to one. The resampling is systematic.

    That adds the least noise. The indices come in rising order.
    """
    return np.searchsorted(np.cumsum(shares), (np.arange(size) + 0.5) / size)


def run_chains(
    method: str,
    step: Callable[[], Array],
    describe: Callable[[Array], tuple[Array, DrawTable]],
    effort: Effort,
    monitor: Monitor,
    *,
    first_check: int | None = None,
    on_check: Callable[[], None] | None = None,
) -> Posterior:
    """Run Markov chains until they meet the ``effort``'s targets or hit its cap.

    ``step`` moves every chain once, and returns a row of numbers for each. ``describe`` turns those, as
    chain × draw × number, into scores and reported parameters. The chains are first tested after
    ``first_check`` steps, which defaults to the target ESS. ``on_check`` is called after each failed test
    before the chains go on, and may retune the sampler.
    """

    def summarise(steps: list[Array]) -> Posterior:
        scores, draws = describe(np.stack(steps, axis=1))
        return Posterior.of_chains(method, scores, draws, effort)

    steps: list[Array] = []
    length = min(first_check or effort.ess, effort.cap)
    while True:
        is_first_check = not steps
        while len(steps) < length:
            steps.append(step())
            monitor.check()
        posterior = summarise(steps)
        if not posterior.converged and not is_first_check:
            # The first half may belong to the warm-up.
            second_half = summarise(steps[length // 2 :])
            if second_half.converged or second_half.ess > posterior.ess:
                posterior = second_half
        if posterior.converged or length >= effort.cap:
            return posterior
        # Aim a tenth past the target ESS, but lengthen the chains by only 20% to 35% between tests.
        growth = np.clip(1.1 * effort.ess / max(posterior.ess, 1), 1.2, 1.35)
        length = min(effort.cap, int(length * growth))
        if on_check is not None:
            on_check()
