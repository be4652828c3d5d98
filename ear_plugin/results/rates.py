"""From a posterior on the latent scale to rates, probabilities and new observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable

import numpy as np
from scipy import special

from ..arrays import Array, Numbers, Rows, slices
from ..latent.sampling import KEPT
from ..likelihoods.family import Family
from ..likelihoods.links import NODES, WEIGHTS
from ..solvers.algebra import Moments
from .predictions import Prediction

_FEW_NODES, _FEW_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@dataclass(frozen=True, eq=False)
class Estimate:
    """``latent`` is draws × places, or normal moments. ``noise`` is the variance of a new place's own effect.

    ``shape`` has a draw of the family's parameter for each draw of the latent values.
    """

    family: Family
    latent: Array | Moments
    shape: Array
    noise: float = 0.0

    def draws(self, places: Rows, seed: int = 0) -> Array:
        """For normal moments, the same quantiles everywhere, so that a map of any summary is smooth."""
        if not isinstance(self.latent, Moments):
            return self.latent[:, places].astype(float)
        scores = np.random.default_rng(seed).permutation(special.ndtri((np.arange(KEPT) + 0.5) / KEPT))
        return self.latent.mean[places] + scores[:, None] * np.sqrt(self.latent.variance[places])

    def rate(self, n: Array, eta: Array) -> Array:
        """Averaged over the independent effect of a new place."""
        if not self.noise:
            return self.family.rate(n, eta)
        rates = [self.family.rate(n, eta + np.sqrt(self.noise) * x) for x in _FEW_NODES]
        return np.tensordot(_FEW_WEIGHTS / _FEW_WEIGHTS.sum(), rates, 1)

    def observe(self, rng: np.random.Generator, n: Array, eta: Array, k: Array) -> Array:
        """New observations over their exposure."""
        return np.where(np.isnan(eta), np.nan, self.family.draw(rng, n, eta, k) / n)

    def moments(self, places: slice, n: Array, observation: bool) -> Array:
        """The mean and mean square of the rate, or of a new observation over its exposure."""
        k: Numbers = self.shape
        if isinstance(self.latent, Moments):
            spread = np.sqrt(self.latent.variance[places] + observation * self.noise)
            eta = self.latent.mean[places] + NODES[:, None] * spread
            weights = WEIGHTS
            k = 1 / np.mean(1 / k)
        else:
            eta, weights = self.draws(places), np.full(KEPT, 1 / KEPT)
        rates = self.family.rate(n, eta) if observation else self.rate(n, eta)
        return weights @ np.array(
            [rates, rates**2 + (self.family.variance(n, eta, k) / n**2 if observation else 0)]
        )


@dataclass(frozen=True, eq=False)
class RatePrediction(Prediction):
    """The rate per ``factor`` units of exposure. A hurdle model has two parts: presence, then abundance."""

    parts: Sequence[Estimate]
    exposure: Array
    observation: bool
    factor: float
    overall: float
    """The rate of all the data together, on the same scale."""

    def _scale(self, places: slice) -> Array:
        """Each part is a rate over the exposure, and their product must be so only once."""
        return self.factor * self.exposure[places] ** (len(self.parts) - 1)

    def _by_run(self, compute: Callable[[slice], Array]) -> Array:
        return np.concatenate([compute(run) for run in slices(max(len(self.exposure), 1), 500)], axis=-1)

    def _draws(self, places: slice) -> Array:
        rng, product = np.random.default_rng(places.start), self._scale(places)
        n = self.exposure[places]
        for index, part in enumerate(self.parts):
            eta = part.draws(places, index)
            if self.observation:
                own = np.sqrt(part.noise) * np.random.default_rng(9).standard_normal((KEPT, 1))
                product = product * part.observe(rng, n, eta + own, part.shape)
            else:
                product = product * part.rate(n, eta)
        return np.asarray(product)

    def _part_moments(self) -> Array:
        n, is_new = self.exposure, self.observation
        return self._by_run(lambda run: np.array([part.moments(run, n[run], is_new) for part in self.parts]))

    def _compute_moments(self) -> tuple[Array, Array]:
        mean, square = self._part_moments().prod(axis=0)
        return self._scale(slice(None)) * mean, self._scale(slice(None)) * np.sqrt(
            np.maximum(square - mean**2, 0)
        )

    @property
    def components(self) -> dict[str, Array]:
        if len(self.parts) == 1:
            return {}
        presence, abundance = self._part_moments()[:, 0]
        return {"presence": presence * self.exposure, "abundance": self.factor * abundance}

    def quantile(self, probability: float) -> Array:
        rank = min(int(probability * KEPT), KEPT - 1)
        return self._by_run(lambda run: np.partition(self._draws(run), rank, axis=0)[rank])

    def exceedance(self, threshold: float) -> Array:
        return np.where(
            np.isnan(self.mean), np.nan, self._by_run(lambda run: (self._draws(run) > threshold).mean(axis=0))
        )
