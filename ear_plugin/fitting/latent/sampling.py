"""Warms up, chooses between the two exact samplers, and keeps draws of the latent values."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ...arrays import Array
from ...inference.diagnostics import effective_size
from ...inference.posterior import CHAINS, KEPT_DRAWS, DrawTable, Effort, Posterior, run_chains
from ...progress import Monitor
from .centred import CentredSampler
from .hamiltonian import HamiltonianSampler
from .model import Chains, LatentDraws, LatentModel

_CENTRED_TUNING_STEPS = 85
_CENTRED_WARM_UP_STEPS = 150
"""The steps after the tuning test how well the centred sampler mixes."""
_LEAST_WARM_UP_ESS = 13
"""One effective draw in twenty of the warm-up's last 260. A slower chain gives way to the Hamiltonian."""
_LEAST_DATA_SHARE = 0.35
"""The least share of an independent effect's precision that the data must give, for the centred sampler.

Its autocorrelation grows as this share falls.
"""
_SHORT_RETUNING = (10, 25, 55)
_LONG_RETUNING = (10, 25, 50, 90)
"""The steps after which the Hamiltonian sampler is retuned, for a target ESS under 400 and from 400."""
_STARTING_VARIANCE = 0.5
"""The prior variance of each η about its baseline, for the rough estimates from which the chains start."""


def sample_latent(
    model: LatentModel,
    describe: Callable[[Array], tuple[Array, DrawTable]],
    effort: Effort,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Posterior, LatentDraws]:
    """Sample the exact posterior of the parameters and of η, by whichever sampler suits the data.

    ``describe`` turns draws of the scores and coefficients into reported parameters, as in ``run_chains``.
    """
    with np.errstate(all="ignore"):
        chains = _starting_state(model, rng)
        samplers = _warm_up(model, chains, effort, rng, monitor)
        is_centred = isinstance(samplers[-1], CentredSampler)
        history = _ThinnedHistory()

        def step() -> Array:
            for sampler in samplers:
                sampler.step(chains)
            history.add(chains)
            return np.hstack([chains.scores, chains.shifts])

        def add_hamiltonian_if_slow() -> None:
            # The warm-up can flatter the centred sampler. Further steps then come from both.
            has_hamiltonian = any(isinstance(sampler, HamiltonianSampler) for sampler in samplers)
            if history.step_count > 4 * effort.ess and not has_hamiltonian:
                samplers.append(_tuned_hamiltonian(model, chains, effort, rng, monitor.silent()))

        if is_centred:
            method = "centred Metropolis-within-Gibbs sampling"
            first_check = effort.ess * 5 // 4
        else:
            method = "Hamiltonian Monte Carlo"
            first_check = max(effort.ess * 3 // 4, 125)
        posterior = run_chains(
            method, step, describe, effort, monitor, first_check=first_check, on_check=add_hamiltonian_if_slow
        )
    return posterior, history.draws(model.baseline)


class _ThinnedHistory:
    """Evenly spaced states of the chains, in bounded memory.

    Whenever it holds twice as many draws as are wanted, it drops every other state and doubles its stride.
    """

    def __init__(self) -> None:
        self.step_count = 0
        self._stride = 1
        self._states: list[Chains] = []

    def add(self, chains: Chains) -> None:
        """Count a step, and keep its state if that is due."""
        self.step_count += 1
        if self.step_count % self._stride != 0:
            return
        self._states.append(Chains(chains.scores, chains.shifts, chains.eta.astype(np.float32)))
        if len(self._states) * CHAINS == 2 * KEPT_DRAWS:
            del self._states[::2]
            self._stride *= 2

    def draws(self, baseline: Array) -> LatentDraws:
        """Pick ``KEPT_DRAWS`` draws evenly from all the chains, with repeats if there are fewer."""
        eta = np.concatenate([state.eta for state in self._states])
        scores = np.concatenate([state.scores for state in self._states])
        shifts = np.concatenate([state.shifts for state in self._states])
        rows = np.linspace(0, len(eta) - 1, KEPT_DRAWS).round().astype(int)
        return LatentDraws(eta[rows] + baseline, scores[rows], shifts[rows])


def _starting_state(model: LatentModel, rng: np.random.Generator) -> Chains:
    """Start each chain at jittered scores, with η drawn from a rough Gaussian posterior.

    Each site's η is first estimated from its own observation. Those estimates are then treated as Gaussian
    data with one precision, the mean curvature of the log likelihood, and smoothed frequency by frequency.
    """
    space = model.space
    scores = space.start + 0.25 * rng.standard_normal((CHAINS, len(space.free)))
    variances = np.broadcast_to(model.variances(space.values(scores)), (CHAINS, len(model.baseline)))

    observed_baseline = model.baseline[model.observed_sites]
    hyperparameter = model.non_gaussian.hyperparameter(space.values(space.start))
    modes, sds = model.non_gaussian.peak(observed_baseline, _STARTING_VARIANCE, hyperparameter, 8)
    estimates = np.zeros(len(model.baseline))
    estimates[model.observed_sites] = modes - observed_baseline
    precision = float(np.mean(sds**-2)) - 1 / _STARTING_VARIANCE

    shrinkage = 1 / (1 + precision * variances)
    mean = (1 - shrinkage) * model.forward(estimates[None] / model.scale)
    field = mean + np.sqrt(variances * shrinkage) * rng.standard_normal(variances.shape)
    shifts = np.zeros((CHAINS, model.matrix.shape[1]))
    return Chains(scores, shifts, model.scale * model.inverse(field))


def _warm_up(
    model: LatentModel, chains: Chains, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> list[CentredSampler | HamiltonianSampler]:
    """Warm the chains up, and return the sampler to go on with, in a list to which another may be added.

    That is the centred sampler if it applies to the model and mixes well, and otherwise the Hamiltonian.
    """
    has_independent_effect = np.all(model.noise(model.space.values(model.space.start)) > 0)
    has_other_parameters = model.non_gaussian.family.hyperparameter or model.design.has_random_effects
    if has_independent_effect and not has_other_parameters:
        centred = _tuned_centred(model, chains, rng, monitor)
        if centred is not None:
            return [centred]
    return [_tuned_hamiltonian(model, chains, effort, rng, monitor)]


def _tuned_centred(
    model: LatentModel, chains: Chains, rng: np.random.Generator, monitor: Monitor
) -> CentredSampler | None:
    """Warm the chains up with the centred sampler, and return it. None if it mixes too slowly."""
    sampler = CentredSampler(model, rng)
    trace = []
    for step in monitor.each(range(_CENTRED_WARM_UP_STEPS)):
        sampler.step(chains, tuning=step < _CENTRED_TUNING_STEPS)
        trace.append(np.hstack([chains.scores, chains.shifts]))
        if step >= 30 and step % 10 == 0 and not _is_informative(model, chains):
            return None
    # The transpose is parameter × chain × step.
    smallest_ess = min(map(effective_size, np.transpose(trace[_CENTRED_TUNING_STEPS:])))
    return sampler if smallest_ess > _LEAST_WARM_UP_ESS else None


def _is_informative(model: LatentModel, chains: Chains) -> bool:
    """Whether the data give enough of the independent effects' precision, on average, for centring to mix."""
    observed_eta = (chains.eta + model.baseline)[:, model.observed_sites]
    _, curvature = model.non_gaussian.derivatives(observed_eta, 1.0)
    data_share = 1 - 1 / (1 + curvature * model.noise(model.space.values(chains.scores)))
    return bool(data_share.mean() > _LEAST_DATA_SHARE)


def _tuned_hamiltonian(
    model: LatentModel, chains: Chains, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> HamiltonianSampler:
    """Warm the chains up with the Hamiltonian sampler, and return it."""
    sampler = HamiltonianSampler(model, chains, rng)
    retuning_steps = _SHORT_RETUNING if effort.ess < 400 else _LONG_RETUNING
    # After the last retuning, a few more steps adapt the step size to the new masses.
    for step in monitor.each(range(1, retuning_steps[-1] + 15)):
        sampler.step(chains, tuning=True)
        if step in retuning_steps:
            sampler.retune()
    return sampler
