"""Posterior draws, the effort presets, and the driver that samples until a preset is met."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Callable

import numpy as np

from ..arrays import Array, spread_evenly
from ..progress import Monitor
from .diagnostics import ConvergenceCheck, Diagnostics, diagnose, diagnose_independent

CHAINS = 4
Table = dict[str, Array]
SAMPLING_ADVICE = "Treat the intervals with care. Raise the effort, simplify the model or fix a parameter."


@dataclass(frozen=True)
class Effort:
    """Targets for R-hat and effective sample size, and the most draws per chain spent on them."""

    r_hat: float
    ess: int
    cap: int

    @property
    def relaxed(self) -> Effort:
        """For large data, where the parameters' uncertainty is a small part of any prediction's."""
        return replace(self, ess=self.ess // 4)


EFFORTS = {
    "quick": Effort(1.05, 100, 2000),
    "standard": Effort(1.01, 400, 10000),
    "thorough": Effort(1.005, 2000, 40000),
}


@dataclass(frozen=True, eq=False)
class Posterior:
    """``scores`` is chain × draw × free parameter; ``draws`` has chain × draw for all that is reported.

    A method that runs no Markov chains gives all its draws as one row.
    """

    method: str
    scores: Array
    draws: Table
    diagnostics: dict[str, Diagnostics]
    checks: tuple[ConvergenceCheck, ...]
    estimates: dict[str, float] = field(default_factory=dict)
    """Only for maximum likelihood. The scores are then the estimate's, and the draws give its errors."""

    @classmethod
    def of_chains(cls, method: str, scores: Array, draws: Table, target: Effort) -> Posterior:
        unchecked = cls(method, scores, draws, {name: diagnose(x) for name, x in draws.items()}, ())
        r_hat, ess = unchecked.r_hat, unchecked.ess
        finding = (
            f"The worst R-hat of the {len(scores)} chains is {r_hat:.3f} (the target is at most "
            f"{target.r_hat:g}), and the smallest effective sample size is {ess:,.0f} (at least "
            f"{target.ess:,})."
        )
        warning = f"Sampling hit its cap before it converged. {finding} {SAMPLING_ADVICE}"
        return unchecked.checked(
            ConvergenceCheck(r_hat <= target.r_hat and ess >= target.ess, finding, warning, True)
        )

    @classmethod
    def of_independent_draws(
        cls, method: str, scores: Array, draws: Table, *checks: ConvergenceCheck
    ) -> Posterior:
        diagnostics = {name: diagnose_independent(x[0]) for name, x in draws.items()}
        return cls(method, scores, draws, diagnostics, checks)

    @classmethod
    def of_weighted_draws(
        cls,
        method: str,
        scores: Array,
        draws: Table,
        shares: Array,
        size: int,
        rng: np.random.Generator,
        check: ConvergenceCheck,
    ) -> Posterior:
        picks = rng.permutation(resample(shares, size))
        diagnostics = {name: diagnose_independent(x[0], shares) for name, x in draws.items()}
        return cls(
            method, scores[:, picks], {name: x[:, picks] for name, x in draws.items()}, diagnostics, (check,)
        )

    def checked(self, check: ConvergenceCheck) -> Posterior:
        return replace(self, checks=(*self.checks, check))

    @property
    def has_chains(self) -> bool:
        return len(self.scores) > 1

    @property
    def r_hat(self) -> float:
        """The chains' worst, or 1 if there are none. It is infinite if any other check failed."""
        if not all(check.passed or (check.of_chains and self.has_chains) for check in self.checks):
            return np.inf
        return max(entry.r_hat for entry in self.diagnostics.values()) if self.has_chains else 1.0

    @property
    def ess(self) -> float:
        """The smallest effective sample size; 0 if the draws come from a method that failed its check."""
        return min(entry.ess for entry in self.diagnostics.values()) if self.r_hat < np.inf else 0.0

    @property
    def converged(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def pooled(self) -> Array:
        return self.scores.reshape(self.scores.shape[0] * self.scores.shape[1], -1)

    @property
    def centre(self) -> Array:
        return self.pooled.mean(axis=0)

    def representatives(self, count: int) -> Array:
        """A few draws whose mean and covariance match those of all, chosen by herding."""
        if count == 1 or self.scores.shape[-1] == 0:
            return self.centre[None]
        pool = np.unique(self.pooled[spread_evenly(len(self.pooled), 2000)], axis=0, return_counts=True)
        scores, weights = pool[0], pool[1] / pool[1].sum()
        centred = scores - weights @ scores
        variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
        white = centred @ axes / np.sqrt(np.maximum(variances, 1e-18))
        first, second = np.triu_indices(white.shape[1])
        features = np.hstack([white, 0.3 * white[:, first] * white[:, second]])
        if count > 64:
            # So many can match the shape as well: each score's distribution function, at its deciles.
            deciles = np.quantile(self.pooled, [0.02, *np.arange(1, 10) / 10, 0.98], axis=0)
            features = np.hstack([features, *(scores > level for level in deciles)])
        features -= weights @ features
        norms, total, chosen = (features**2).sum(axis=1), np.zeros(features.shape[1]), []
        for _ in range(min(count, len(scores))):
            chosen.append(int(np.argmin(norms + 2 * features @ total)))
            total += features[chosen[-1]]
            norms[chosen[-1]] = np.inf
        return scores[chosen]


def resample(shares: Array, size: int) -> Array:
    """Systematic resampling, which adds the least noise."""
    return np.searchsorted(np.cumsum(shares), (np.arange(size) + 0.5) / size)


def run_chains(
    method: str,
    step: Callable[[], Array],
    describe: Callable[[Array], tuple[Array, Table]],
    effort: Effort,
    monitor: Monitor,
    *,
    first_check: int | None = None,
    on_check: Callable[[], None] | None = None,
) -> Posterior:
    """Call ``step`` for a row of numbers per chain until the targets are met or the cap is hit.

    ``describe`` turns the rows, as chain × draw × number, into scores and reported parameters.
    """

    def summarise(kept: list[Array]) -> Posterior:
        return Posterior.of_chains(method, *describe(np.stack(kept, axis=1)), effort)

    rows: list[Array] = []
    length = min(first_check or effort.ess, effort.cap)
    while True:
        begun = len(rows)
        for _ in range(length - begun):
            rows.append(step())
            monitor.check()
        posterior = summarise(rows)
        if not posterior.converged and begun:
            # The first half may belong to the warm-up.
            posterior = max(
                posterior, summarise(rows[length // 2 :]), key=lambda one: (one.converged, one.ess)
            )
        if posterior.converged or length >= effort.cap:
            return posterior
        length = min(effort.cap, int(length * np.clip(1.1 * effort.ess / max(posterior.ess, 1), 1.2, 1.35)))
        if on_check is not None:
            on_check()


KEPT = 2000
"""How many draws of the latent values stand for their posterior."""
