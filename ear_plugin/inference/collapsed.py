"""Samplers for the few parameters that are left once the field and the coefficients are integrated out.

Both draw from the adaptive proposal of ``pool.py``. One corrects it by Metropolis–Hastings steps, and the
other by importance weights.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..progress import QUIET, Monitor
from .diagnostics import ConvergenceCheck
from .mode import Mode
from .pareto import MOST_K, ImportanceWeights
from .pool import EvaluationPool
from .posterior import CHAINS, SAMPLING_ADVICE, Effort, Posterior, run_chains
from .target import Target

_MOST_ADAPTATIONS = 6
"""The most batches from which the proposal learns before the chains start."""
_GOOD_EFFICIENCY = 0.55
"""The proposal is good enough for chains once a batch's effective sample size is this share of its size."""
_WALK_INTERVAL = 16
"""One step in this many is a random-walk step."""
_WALK_SCALE = 1.2
"""In d dimensions, a random-walk step has this many times the proposal's SDs, over √d."""
_STEPS_DRAWN_AHEAD = 50
"""Independent proposals are drawn for this many steps at once, which is cheaper than one by one."""
_LONGEST_STAY = 12
"""If a chain stays at one point for more steps than this, the proposal is refitted."""
_NEGLIGIBLE_WEIGHT = 1e-12
_FEWEST_RESAMPLED = 1000


def sample_metropolis(
    target: Target, mode: Mode, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> Posterior:
    """Sample by independence Metropolis–Hastings, with some random-walk steps to leave sticky tails.

    If no parameter is free, only the coefficients are drawn, and exactly.
    """
    if not len(mode.position):
        draw_coefficients = target.evaluate(mode.position).draw_coefficients
        rows = np.array([[draw_coefficients(rng) for _ in range(CHAINS * effort.ess)]])
        scores, draws = target.describe(rows)
        return Posterior.of_independent_draws(
            "exact draws, as all covariance parameters are fixed", scores, draws
        )
    pool = EvaluationPool.around(target, mode, rng)
    chains = _MetropolisChains(pool, _warm_up(pool, monitor))
    return run_chains(
        "collapsed Metropolis sampling",
        chains.step,
        target.describe,
        effort,
        monitor,
        first_check=effort.ess * 3 // 4,
        on_check=chains.retune,
    )


def _warm_up(pool: EvaluationPool, monitor: Monitor) -> Array:
    """Adapt the proposal to at least two batches, and resample the last to get a start for each chain."""
    for attempt in range(_MOST_ADAPTATIONS):
        batch = pool.batch(pool.batch_size, monitor)
        weights = np.exp(batch.log_ratios - batch.log_ratios.max()) + 1e-300
        pool.adapt()
        if attempt > 0 and weights.mean() ** 2 > _GOOD_EFFICIENCY * np.mean(weights**2):
            break
    chosen = pool.rng.choice(len(batch.points), CHAINS, replace=False, p=weights / weights.sum())
    return batch.points[chosen]


class _MetropolisChains:
    """Markov chains on the scores, which share one proposal and step together. Arrays have a row for each."""

    def __init__(self, pool: EvaluationPool, starts: Array) -> None:
        self._pool = pool
        self._points = starts
        self._states = [pool.target.evaluate(start) for start in starts]
        self._step_count = 0
        self._adopt_proposal()

    def _adopt_proposal(self) -> None:
        """Set up everything that depends on the pool's present proposal."""
        proposal = self._pool.proposal
        self._stays = np.zeros(CHAINS)
        self._longest_stay = 0
        self._offers_in_stock: list[tuple[Array, Array]] = []
        self._proposal_heights = proposal.log_density(self._points)
        dimension = self._points.shape[1]
        self._walk_root = (
            np.linalg.cholesky(proposal.envelope.covariance()) * _WALK_SCALE / np.sqrt(dimension)
        )

    def retune(self) -> None:
        """Refit the proposal if any chain has been stuck."""
        if self._longest_stay > _LONGEST_STAY:
            self._pool.adapt()
            self._adopt_proposal()

    def _independent_offers(self) -> tuple[Array, Array]:
        """A draw from the proposal for each chain, and the proposal's log density at each."""
        if not self._offers_in_stock:
            proposal = self._pool.proposal
            points = proposal.draw(_STEPS_DRAWN_AHEAD * CHAINS, self._pool.rng)
            heights = proposal.log_density(points)
            self._offers_in_stock = list(
                zip(np.split(points, _STEPS_DRAWN_AHEAD), np.split(heights, _STEPS_DRAWN_AHEAD))
            )
        return self._offers_in_stock.pop()

    def step(self) -> Array:
        """Move every chain once, and return its scores followed by a draw of the coefficients."""
        rng = self._pool.rng
        self._step_count += 1
        # An offer is accepted if its log density passes the threshold. Minus an exponential is a log uniform.
        thresholds = np.array([state.log_density for state in self._states]) - rng.standard_exponential(
            CHAINS
        )
        if self._step_count % _WALK_INTERVAL == 0:
            offers = self._points + rng.standard_normal(self._points.shape) @ self._walk_root.T
            proposal_heights = self._pool.proposal.log_density(offers)
        else:
            offers, proposal_heights = self._independent_offers()
            thresholds += proposal_heights - self._proposal_heights

        self._stays += 1
        self._longest_stay = max(self._longest_stay, int(self._stays.max()))
        for chain, state in enumerate(self._pool.evaluate(offers, QUIET)):
            if state.log_density > thresholds[chain]:
                self._stays[chain] = 0
                self._points[chain] = offers[chain]
                self._states[chain] = state
                self._proposal_heights[chain] = proposal_heights[chain]
        return np.hstack([self._points, [state.draw_coefficients(rng) for state in self._states]])


def sample_importance(
    target: Target, mode: Mode, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> Posterior:
    """Correct Laplace's approximation by adaptive importance sampling. This suits expensive likelihoods.

    Each draw is weighed against the proposal that made it, which had not yet seen it, so the weights are a
    fair test. As with a chain, up to the first half of the batches may be set aside as a warm-up.
    """
    if not len(mode.position):
        return sample_metropolis(target, mode, effort, rng, monitor)
    pool = EvaluationPool.around(target, mode, rng)
    rows: list[Array] = []
    log_ratios: list[Array] = []
    count = pool.batch_size * 2 // 5
    most_draws = pool.batch_size * (14 + effort.ess // 30)
    while True:
        batch = pool.batch(count, monitor)
        for point, draw_coefficients in zip(batch.points, batch.coefficient_samplers):
            rows.append(np.append(point, draw_coefficients(rng)))
        # Each batch has its own proposal, which must be normalised for the ratios to be comparable.
        log_ratios.append(batch.log_ratios + pool.proposal.log_mass(rng))
        weights = best_weights(log_ratios, effort)
        if check_weights(weights, effort).passed or len(rows) >= most_draws:
            break
        pool.adapt()
        count = _next_batch_size(weights, batch.log_ratios, effort, len(rows), pool.batch_size)
    method = "a Laplace approximation corrected by importance sampling"
    return weighted_posterior(method, target, rows, weights, effort, rng)


def _next_batch_size(
    weights: ImportanceWeights, last_log_ratios: Array, effort: Effort, draws_so_far: int, usual_size: int
) -> int:
    """As many draws as should reach the target ESS, but few enough that the proposal keeps learning."""
    missing_ess = effort.ess - weights.effective_size
    last_ess = ImportanceWeights.from_log_ratios(last_log_ratios).effective_size
    needed = missing_ess * len(last_log_ratios) / last_ess
    # If the ESS is already enough, it was the Pareto k that failed, and the sample grows by a third.
    wanted = needed if needed > 0 else draws_so_far / 3
    fewest = usual_size // 5
    most = max(draws_so_far * 2 // 3, usual_size // 3)
    return int(np.clip(wanted, fewest, most))


def best_weights(batches: list[Array], effort: Effort) -> ImportanceWeights:
    """Weigh batches of log ratios, after discarding as a warm-up whatever number of them does best.

    At most the first half are discarded. Weights that pass their check are best, and then those with the
    largest effective sample size. The result covers only the draws that were kept, which are the last.
    """
    warm_up_lengths = range(len(batches) // 2 + 1)
    choices = (
        ImportanceWeights.from_log_ratios(np.concatenate(batches[length:])) for length in warm_up_lengths
    )
    return max(choices, key=lambda weights: (check_weights(weights, effort).passed, weights.effective_size))


def weighted_posterior(
    method: str,
    target: Target,
    rows: list[Array],
    weights: ImportanceWeights,
    effort: Effort,
    rng: np.random.Generator,
) -> Posterior:
    """Make a posterior by resampling ``rows`` of scores and coefficients.

    The ``weights`` belong to the last of the rows. Any earlier rows were a warm-up, and are left out.
    """
    weighted_rows = np.array(rows[-len(weights.shares) :])
    is_kept = weights.shares > _NEGLIGIBLE_WEIGHT
    shares = weights.shares[is_kept] / weights.shares[is_kept].sum()
    scores, draws = target.describe(weighted_rows[None, is_kept])
    size = max(_FEWEST_RESAMPLED, len(shares))
    return Posterior.of_weighted_draws(
        method, scores, draws, shares, size, rng, check_weights(weights, effort)
    )


def check_weights(weights: ImportanceWeights, effort: Effort) -> ConvergenceCheck:
    """Test importance weights by their Pareto k and their effective sample size."""
    passed = weights.k <= MOST_K and weights.effective_size >= effort.ess
    finding = (
        f"The importance weights have a Pareto k of {weights.k:.2f} (the target is at most {MOST_K:g}) and "
        f"an effective sample size of {weights.effective_size:,.0f} (at least {effort.ess:,})."
    )
    warning = f"Importance sampling hit its cap before it converged. {finding} {SAMPLING_ADVICE}"
    return ConvergenceCheck(passed, finding, warning)
