"""Posterior draws, the effort presets, and the driver that samples until a preset is met."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..arrays import Array, spread_evenly
from ..progress import Monitor
from .diagnostics import Diagnostics, diagnose

CHAINS = 4
Table = dict[str, Array]


@dataclass(frozen=True)
class Effort:
    """Targets for R-hat and effective sample size, and the most draws per chain spent on them."""

    r_hat: float
    ess: int
    cap: int

    @property
    def relaxed(self) -> Effort:
        """For large data, where the parameters' uncertainty is a small part of any prediction's."""
        return Effort(1 + 3 * (self.r_hat - 1), self.ess // 4, self.cap)


EFFORTS = {
    "quick": Effort(1.05, 100, 2000),
    "standard": Effort(1.01, 400, 10000),
    "thorough": Effort(1.005, 2000, 40000),
}


@dataclass(frozen=True, eq=False)
class Posterior:
    """``scores`` is chain × draw × free parameter; ``draws`` has chain × draw for all that is reported."""

    method: str
    scores: Array
    draws: Table
    diagnostics: dict[str, Diagnostics]
    target: Effort

    @property
    def r_hat(self) -> float:
        return max(entry.r_hat for entry in self.diagnostics.values())

    @property
    def ess(self) -> float:
        return min(entry.ess for entry in self.diagnostics.values())

    @property
    def converged(self) -> bool:
        return self.r_hat <= self.target.r_hat and self.ess >= self.target.ess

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
        features -= weights @ features
        norms, total, chosen = (features**2).sum(axis=1), np.zeros(features.shape[1]), []
        for _ in range(min(count, len(scores))):
            chosen.append(int(np.argmin(norms + 2 * features @ total)))
            total += features[chosen[-1]]
            norms[chosen[-1]] = np.inf
        return scores[chosen]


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
        scores, draws = describe(np.stack(kept, axis=1))
        return Posterior(method, scores, draws, {name: diagnose(x) for name, x in draws.items()}, effort)

    rows: list[Array] = []
    length, shown = min(first_check or effort.ess, effort.cap), 0.0
    while True:
        begun = len(rows)
        for done in range(length - begun):
            rows.append(step())
            monitor.update(shown + (1 - shown) * 0.6 * done / (length - begun))
        shown += (1 - shown) * 0.6
        posterior = summarise(rows)
        if not posterior.converged and begun:
            # The first half may belong to the warm-up.
            posterior = max(
                posterior, summarise(rows[length // 2 :]), key=lambda one: (one.converged, one.ess)
            )
        if posterior.converged or length >= effort.cap:
            return posterior
        length = min(effort.cap, int(length * np.clip(1.1 * effort.ess / posterior.ess, 1.2, 1.35)))
        if on_check is not None:
            on_check()
