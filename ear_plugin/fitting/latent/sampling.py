"""Warms up, chooses between the two exact samplers, and keeps draws of the latent values."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ...arrays import Array
from ...inference.diagnostics import effective_size
from ...inference.posterior import CHAINS, KEPT, Effort, Posterior, Table, run_chains
from ...progress import Monitor
from .centred import Centred
from .hamiltonian import Hamiltonian
from .model import Chains, LatentDraws, LatentModel

_LEAST_WARM_UP_ESS = 13
"""One effective draw in twenty of the warm-up's last 260. A slower chain gives way to the Hamiltonian."""
_LEAST_DATA_SHARE = 0.35
"""Of an independent effect's precision. A centred chain's autocorrelation grows as this share falls."""


def _start(model: LatentModel, rng: np.random.Generator) -> Chains:
    scores = model.space.start + 0.25 * rng.standard_normal((CHAINS, len(model.space.free)))
    values = model.space.values(scores)
    variances = np.broadcast_to(model.variances(values), (CHAINS, len(model.baseline)))
    local, sds = model.counts.peak(
        model.baseline[model.seen], 0.5, model.counts.hyperparameter(model.space.values(model.space.start)), 8
    )
    eta = np.zeros(len(model.baseline))
    eta[model.seen] = local - model.baseline[model.seen]
    weight = float(np.mean(sds**-2)) - 2
    shrink = 1 / (1 + weight * variances)
    field = (1 - shrink) * model.forward(eta[None] / model.scale) + np.sqrt(
        variances * shrink
    ) * rng.standard_normal(variances.shape)
    return Chains(scores, np.zeros((CHAINS, model.matrix.shape[1])), model.scale * model.inverse(field))


def sample_latent(
    model: LatentModel,
    describe: Callable[[Array], tuple[Array, Table]],
    effort: Effort,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Posterior, LatentDraws]:
    with np.errstate(all="ignore"):
        chains = _start(model, rng)
        kernels = _warm_up(model, chains, effort, rng, monitor)
        kept: list[tuple[Array, Array, Array]] = []
        done, stride = 0, 1

        def step() -> Array:
            nonlocal done, stride
            for kernel in kernels:
                kernel.step(chains)
            done += 1
            if done % stride == 0:
                kept.append((chains.eta.astype(np.float32), chains.scores, chains.shifts))
                if len(kept) * CHAINS == 2 * KEPT:
                    del kept[::2]
                    stride *= 2
            return np.hstack([chains.scores, chains.shifts])

        def on_check() -> None:
            # The warm-up can flatter the centred sampler; more steps then come from both.
            if done > 4 * effort.ess and not any(isinstance(kernel, Hamiltonian) for kernel in kernels):
                kernels.append(_tuned(model, chains, effort, rng, monitor.silent()))

        is_centred = isinstance(kernels[-1], Centred)
        method = "centred Metropolis-within-Gibbs sampling" if is_centred else "Hamiltonian Monte Carlo"
        first = effort.ess * 5 // 4 if is_centred else max(effort.ess * 3 // 4, 125)
        posterior = run_chains(method, step, describe, effort, monitor, first_check=first, on_check=on_check)
    etas, scores, shifts = (np.concatenate(part) for part in zip(*kept))
    rows = np.linspace(0, len(etas) - 1, KEPT).round().astype(int)
    return posterior, LatentDraws(etas[rows] + model.baseline, scores[rows], shifts[rows])


def _warm_up(
    model: LatentModel, chains: Chains, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> list[Centred | Hamiltonian]:
    space = model.space
    has_other_parameters = model.counts.family.hyperparameter or model.design.has_random_effects
    if np.all(model.noise(space.values(space.start)) > 0) and not has_other_parameters:
        centred, trace = Centred(model, rng), []
        for done in monitor.each(range(150)):
            centred.step(chains, tuning=done < 85)
            trace.append(np.hstack([chains.scores, chains.shifts]))
            if done % 10 == 0 and done >= 30 and not _is_informative(model, chains):
                break
        else:
            if min(map(effective_size, np.transpose(trace[85:]))) > _LEAST_WARM_UP_ESS:
                return [centred]
    return [_tuned(model, chains, effort, rng, monitor)]


def _is_informative(model: LatentModel, chains: Chains) -> bool:
    """Whether the data, more than the prior, fix each independent effect. Otherwise centring mixes slowly."""
    curvature = model.counts.derivatives((chains.eta + model.baseline)[:, model.seen], 1.0)[1]
    share = 1 - 1 / (1 + curvature * model.noise(model.space.values(chains.scores)))
    return bool(share.mean() > _LEAST_DATA_SHARE)


def _tuned(
    model: LatentModel, chains: Chains, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> Hamiltonian:
    kernel, ends = Hamiltonian(model, chains, rng), (10, 25, 55) if effort.ess < 400 else (10, 25, 50, 90)
    for done in monitor.each(range(1, ends[-1] + 15)):
        kernel.step(chains, tuning=True)
        if done in ends:
            kernel.retune()
    return kernel
