"""Fields drawn from a stated model, with no data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Callable

import numpy as np
from scipy import fft

from .. import limits
from ..arrays import Array
from ..catalogue import ALL_MODELS, AREA_MODELS, POINT_MODELS
from ..covariances.kernel import Shape
from ..covariances.stationary import Covariance
from ..covariances.variances import range_factor
from ..errors import InputError
from ..lattices.bases import GraphBasis, GridBasis, site_scales
from ..lattices.graph import Graph
from ..lattices.proximity import diagonal, without_strays
from ..progress import QUIET, Monitor
from ..solvers.realisations import field_sampler

Sampler = Callable[[np.random.Generator], Array]


@dataclass(frozen=True)
class Process:
    """A lattice model has the precision ((1 − ψ) I + ψ L)^θ / σ², and ``range`` then sets ψ.

    The classical covariances have the SD ``sigma`` and the ``range``; the Matérn has ν = θ − 1.
    """

    model: str
    psi: float
    theta: float
    sigma: float
    range: float | None
    noise: float

    def __post_init__(self) -> None:
        ALL_MODELS.check(self.model)
        if self.theta <= (1 if self.model == "matern" else 0):
            raise InputError(
                f"θ must be above 0, and above 1 for the Matérn, where ν = θ − 1. It is {self.theta:g}."
            )

    def _spectral(self, basis: Any, step: float, scales: Array | float = 1.0) -> Sampler:
        model = AREA_MODELS.load(self.model)
        theta, psi = model.theta or self.theta, self.psi
        if self.range and not model.normalised:
            psi = 1 / (1 + (step * range_factor(theta) / self.range) ** 2)
        strengths = basis.eigenvalues if model.intrinsic else 1 - psi + psi * basis.eigenvalues
        sds = self.sigma * np.where(strengths > 0, strengths, np.inf) ** (-theta / 2)
        return lambda rng: scales * basis.inverse(sds * rng.standard_normal(len(sds)))

    def _covariance(self, cell: float, extent: float) -> Covariance:
        correlation = POINT_MODELS.load(self.model).build(
            Shape((self.range or extent / 8) / cell, self.theta - 1)
        )
        return Covariance(((self.sigma**2, correlation),), 0.0)

    def on_grid(
        self, shape: tuple[int, int], cell: float, *, torus: bool, monitor: Monitor = QUIET
    ) -> Sampler:
        if self.model in AREA_MODELS.entries:
            return self._spectral(GridBasis(shape, torus), cell)
        covariance = self._covariance(cell, cell * float(np.hypot(*shape)))
        for padding in monitor.each((1,) if torus else (2, 4, 8, 16, 32)):
            size = (
                shape
                if torus
                else [
                    fft.next_fast_len(max(padding * n, padding // 4 * max(shape)), real=True) for n in shape
                ]
            )
            if size[0] * size[1] > 1.2e8:
                break
            spectrum = fft.rfft2(covariance(*np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in size[::-1])))).real
            if -spectrum[spectrum < 0].sum() <= 1e-3 * spectrum.sum():
                return partial(_from_torus, np.sqrt(np.maximum(spectrum, 0)), tuple(size), shape)
        raise InputError(
            "The range is too long for this covariance on this grid. Use a shorter range, or the EAR model."
        )

    def on_graph(self, graph: Graph, monitor: Monitor = QUIET) -> Sampler:
        if self.model in AREA_MODELS.entries:
            limits.SIMULATED_AREAS.check(graph.size)
            normalised = AREA_MODELS.load(self.model).normalised
            return self._spectral(
                GraphBasis.from_graph(graph, normalised=normalised, monitor=monitor),
                graph.step,
                site_scales(graph, normalised),
            )
        centres = np.asarray(graph.centres)
        cell = graph.step / 32
        draw = field_sampler(
            self._covariance(cell, diagonal(without_strays(centres)) or cell), centres / cell, monitor
        )
        return lambda rng: draw(rng, 1)[:, 0]

    def draws(self, sampler: Sampler, count: int, seed: int, monitor: Monitor = QUIET) -> Iterator[Array]:
        rng = np.random.default_rng(seed)
        for _ in monitor.each(range(count)):
            field = sampler(rng)
            yield field + self.noise * rng.standard_normal(field.shape)


def _from_torus(
    roots: Array, size: tuple[int, ...], shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    return fft.irfft2(roots * fft.rfft2(rng.standard_normal(size)), size)[: shape[0], : shape[1]].ravel()
