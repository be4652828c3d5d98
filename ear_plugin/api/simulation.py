"""Unconditional simulation: random fields from a model with given parameters, and no data."""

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
"""Draws one field without noise, as a flat array with a value for each site."""

_PADDINGS = (2, 4, 8, 16, 32)
"""The sizes of torus in which a grid is embedded, in turn, as multiples of the grid's own size."""
_MOST_TORUS_CELLS = 1.2e8
_MOST_NEGATIVE_SHARE = 1e-3
"""An embedding is accepted if its negative eigenvalues add up to at most this share of the sum of all."""
_DEFAULT_RANGES_ACROSS = 8
"""Without a ``range``, a classical covariance has one that fits so many times into the map's diagonal."""
_CELLS_PER_STEP = 32
"""The centres of areas are placed on a latent lattice with so many cells to a step between neighbours."""


@dataclass(frozen=True)
class Process:
    """A Gaussian random field with given parameters, to simulate on a raster or on areas.

    ``model`` is one of those of ``krige_points`` or ``smooth_areas``.

    - A lattice model has the precision ((1 − ψ) I + ψ L)^θ / σ², where L is the Laplacian of the neighbour
      graph. If a ``range`` is given, it sets ψ.
    - A classical covariance has the SD ``sigma`` and the ``range``. The Matérn has the smoothness ν = θ − 1.

    ``noise`` is the SD of independent normal noise that is added to the field.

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
        """Yield ``count`` independent rasters of square cells. ``boundary`` is "free" or "torus"."""
        monitor = monitor.of_run()
        is_torus = BOUNDARIES.check(boundary) == "torus"
        sampler = self._on_grid(shape, cell, torus=is_torus, monitor=monitor)
        return (field.reshape(shape) for field in self._draws(sampler, count, seed, monitor))

    def simulate_areas(
        self, graph: Graph, *, count: int = 1, seed: int = 1, monitor: Monitor = QUIET
    ) -> Iterator[Array]:
        """Yield ``count`` independent fields of one value per site.

        The classical covariances need a graph that knows the centres of its sites.
        """
        monitor = monitor.of_run()
        return self._draws(self._on_graph(graph, monitor), count, seed, monitor)

    def _lattice_sampler(self, basis: Basis, step: float, scales: Array | float = 1.0) -> Sampler:
        """Sample a lattice model through the eigenvectors of L, along which it is independent.

        ``step`` is the distance between neighbours, and each site's value is multiplied by its ``scales``.
        """
        model = AREA_MODELS.load(self.model)
        # Some models fix θ.
        theta = model.theta or self.theta
        psi = self.psi
        if self.range and not model.normalised:
            # EAR is a discrete Matérn field, with κ² = (1 − ψ) / ψ in units of one step.
            kappa = step * range_factor(theta) / self.range
            psi = 1 / (1 + kappa**2)
        eigenvalues = basis.eigenvalues if model.intrinsic else 1 - psi + psi * basis.eigenvalues
        # An intrinsic field has no variance along the eigenvectors whose eigenvalue is zero.
        sds = self.sigma * np.where(eigenvalues > 0, eigenvalues, np.inf) ** (-theta / 2)
        return lambda rng: scales * basis.inverse(sds * rng.standard_normal(len(sds)))

    def _covariance(self, cell: float, map_diagonal: float) -> Covariance:
        """The classical covariance, as a function of offsets that are measured in cells of this size."""
        field_range = self.range or map_diagonal / _DEFAULT_RANGES_ACROSS
        nu = self.theta - 1
        correlation = KERNELS.load(self.model).build(KernelShape(field_range / cell, nu))
        return Covariance(((self.sigma**2, correlation),), 0.0)

    def _on_grid(self, shape: tuple[int, int], cell: float, *, torus: bool, monitor: Monitor) -> Sampler:
        """Build the sampler for a raster.

        A classical covariance is sampled by circulant embedding (Wood and Chan 1994). The grid is made the
        corner of a torus, where the FFT gives the eigenvalues of the covariance matrix. The torus is enlarged
        until hardly any of them are negative.
        """
        if GRID_MODELS.check(self.model) in AREA_MODELS.entries:
            return self._lattice_sampler(GridBasis(shape, torus), cell)
        covariance = self._covariance(cell, cell * float(np.hypot(*shape)))
        torus_shapes = [tuple(shape)] if torus else [_padded(shape, padding) for padding in _PADDINGS]
        for torus_shape in monitor.each(torus_shapes):
            if torus_shape[0] * torus_shape[1] > _MOST_TORUS_CELLS:
                break
            # These are the signed offsets from the first cell, by the shorter way round the torus.
            row_offsets, column_offsets = (fft.fftfreq(side, 1 / side) for side in torus_shape)
            eigenvalues = fft.rfft2(covariance(*np.meshgrid(column_offsets, row_offsets))).real
            if -eigenvalues[eigenvalues < 0].sum() <= _MOST_NEGATIVE_SHARE * eigenvalues.sum():
                return partial(_draw_from_torus, np.sqrt(np.maximum(eigenvalues, 0)), torus_shape, shape)
        raise InputError(
            "The range is too long for this covariance on this grid. Use a shorter range, or the EAR model."
        )

    def _on_graph(self, graph: Graph, monitor: Monitor) -> Sampler:
        """Build the sampler for areas. A classical covariance treats them as points at their centres."""
        if self.model in AREA_MODELS.entries:
            limits.SIMULATED_AREAS.check(graph.size)
            normalised = AREA_MODELS.load(self.model).normalised
            basis = GraphBasis.from_graph(graph, normalised=normalised, monitor=monitor)
            return self._lattice_sampler(basis, graph.step, site_scales(graph, normalised))
        centres = graph.known_centres()
        cell = graph.step / _CELLS_PER_STEP
        map_diagonal = diagonal(without_strays(centres)) or cell
        draw_fields = field_sampler(self._covariance(cell, map_diagonal), centres / cell, monitor)
        return lambda rng: draw_fields(rng, 1)[:, 0]

    def _draws(self, sampler: Sampler, count: int, seed: int, monitor: Monitor) -> Iterator[Array]:
        """Yield ``count`` fields from the ``sampler``, each with its noise added."""
        rng = np.random.default_rng(seed)
        for _ in monitor.each(range(count)):
            field = sampler(rng)
            yield field + self.noise * rng.standard_normal(field.shape)


def _padded(shape: tuple[int, int], padding: int) -> tuple[int, ...]:
    """The shape of a torus that is ``padding`` times as large as a grid, rounded up to suit the FFT."""
    # The short side of a narrow grid grows with the long one, or it would stay short beside the range.
    least_side = padding // 4 * max(shape)
    return tuple(fft.next_fast_len(max(padding * side, least_side), real=True) for side in shape)


def _draw_from_torus(
    root_eigenvalues: Array, torus_shape: tuple[int, ...], shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """Filter white noise on a torus, and return its corner of this ``shape`` as a flat array."""
    field = fft.irfft2(root_eigenvalues * fft.rfft2(rng.standard_normal(torus_shape)), torus_shape)
    return field[: shape[0], : shape[1]].ravel()
