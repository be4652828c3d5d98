"""Fields drawn from a stated model, with no data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Callable

import numpy as np
from scipy import fft

from .. import limits
from ..arrays import Array
from ..blas import one_blas_thread
from ..catalogue import ALL_MODELS, AREA_MODELS, BOUNDARIES, GRID_MODELS, KERNELS
from ..covariances.covariance import Covariance
from ..covariances.kernel import KernelShape
from ..covariances.variances import range_factor
from ..domains.points.realisations import field_sampler
from ..errors import InputError
from ..geometry.coordinates import diagonal, without_strays
from ..graphs.bases import Basis, GraphBasis, GridBasis, site_scales
from ..graphs.graph import Graph
from ..progress import QUIET, Monitor

Sampler = Callable[[np.random.Generator], Array]


@dataclass(frozen=True)
class Process:
    """A lattice model has the precision ((1 − ψ) I + ψ L)^θ / σ², and ``range`` then sets ψ.

    The classical covariances have the SD ``sigma`` and the ``range``; the Matérn has ν = θ − 1.
    ``model`` is one of those of ``krige_points`` or ``smooth_areas``, and ``noise`` is an SD.

    >>> [field.shape for field in Process("matern", range=5).simulate_raster((8, 6), count=2)]
    [(8, 6), (8, 6)]
    """

    model: str = "ear"
    psi: float = 0.95
    theta: float = 2.0
    sigma: float = 1.0
    range: float | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        ALL_MODELS.check(self.model)
        if not (0 <= self.psi <= 1 and self.sigma >= 0 and self.noise >= 0 and (self.range or 0) >= 0):
            raise InputError("ψ must be from 0 to 1, and σ, the noise and the range cannot be negative.")
        if self.theta <= (1 if self.model == "matern" else 0):
            raise InputError(
                f"θ must be above 0, and above 1 for the Matérn, where ν = θ − 1. It is {self.theta:g}."
            )

    @one_blas_thread()
    def simulate_raster(
        self,
        shape: tuple[int, int],
        *,
        cell: float = 1.0,
        boundary: str = "free",
        count: int = 1,
        seed: int = 1,
        monitor: Monitor = QUIET,
    ) -> Iterator[Array]:
        """Independent rasters of square cells, one at a time. ``boundary``: "free" or "torus"."""
        monitor = monitor.of_run()
        sampler = self._on_grid(shape, cell, torus=BOUNDARIES.check(boundary) == "torus", monitor=monitor)
        return (field.reshape(shape) for field in self._draws(sampler, count, seed, monitor))

    def simulate_areas(
        self, graph: Graph, *, count: int = 1, seed: int = 1, monitor: Monitor = QUIET
    ) -> Iterator[Array]:
        """Independent fields of one value per site. The classical covariances need the graph's centres."""
        monitor = monitor.of_run()
        return self._draws(self._on_graph(graph, monitor), count, seed, monitor)

    def _spectral(self, basis: Basis, step: float, scales: Array | float = 1.0) -> Sampler:
        model = AREA_MODELS.load(self.model)
        theta, psi = model.theta or self.theta, self.psi
        if self.range and not model.normalised:
            psi = 1 / (1 + (step * range_factor(theta) / self.range) ** 2)
        strengths = basis.eigenvalues if model.intrinsic else 1 - psi + psi * basis.eigenvalues
        sds = self.sigma * np.where(strengths > 0, strengths, np.inf) ** (-theta / 2)
        return lambda rng: scales * basis.inverse(sds * rng.standard_normal(len(sds)))

    def _covariance(self, cell: float, extent: float) -> Covariance:
        correlation = KERNELS.load(self.model).build(
            KernelShape((self.range or extent / 8) / cell, self.theta - 1)
        )
        return Covariance(((self.sigma**2, correlation),), 0.0)

    def _on_grid(self, shape: tuple[int, int], cell: float, *, torus: bool, monitor: Monitor) -> Sampler:
        if GRID_MODELS.check(self.model) in AREA_MODELS.entries:
            return self._spectral(GridBasis(shape, torus), cell)
        covariance = self._covariance(cell, cell * float(np.hypot(*shape)))
        for padding in monitor.each((1,) if torus else (2, 4, 8, 16, 32)):
            padded = [
                fft.next_fast_len(max(padding * n, padding // 4 * max(shape)), real=True) for n in shape
            ]
            size = shape if torus else padded
            if size[0] * size[1] > 1.2e8:
                break
            spectrum = fft.rfft2(covariance(*np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in size[::-1])))).real
            if -spectrum[spectrum < 0].sum() <= 1e-3 * spectrum.sum():
                return partial(_from_torus, np.sqrt(np.maximum(spectrum, 0)), tuple(size), shape)
        raise InputError(
            "The range is too long for this covariance on this grid. Use a shorter range, or the EAR model."
        )

    def _on_graph(self, graph: Graph, monitor: Monitor) -> Sampler:
        if self.model in AREA_MODELS.entries:
            limits.SIMULATED_AREAS.check(graph.size)
            normalised = AREA_MODELS.load(self.model).normalised
            basis = GraphBasis.from_graph(graph, normalised=normalised, monitor=monitor)
            return self._spectral(basis, graph.step, site_scales(graph, normalised))
        centres, cell = graph.known_centres(), graph.step / 32
        draw = field_sampler(
            self._covariance(cell, diagonal(without_strays(centres)) or cell), centres / cell, monitor
        )
        return lambda rng: draw(rng, 1)[:, 0]

    def _draws(self, sampler: Sampler, count: int, seed: int, monitor: Monitor) -> Iterator[Array]:
        rng = np.random.default_rng(seed)
        for _ in monitor.each(range(count)):
            field = sampler(rng)
            yield field + self.noise * rng.standard_normal(field.shape)


def _from_torus(
    roots: Array, size: tuple[int, ...], shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    return fft.irfft2(roots * fft.rfft2(rng.standard_normal(size)), size)[: shape[0], : shape[1]].ravel()
