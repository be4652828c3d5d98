"""Orthonormal eigenbases F of a lattice's Laplacian L = F diag(ξ) F′. Transforms act on the last axis.

An eigenvector is called a frequency, as on a grid it is a wave. An EAR or CAR field is independent between
frequencies, so its covariance is diagonal in this basis.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Callable, Protocol

import numpy as np
from scipy import fft, linalg, sparse

from ..arrays import Array
from ..progress import QUIET, THREADS, Monitor
from .graph import Graph

_SITES_FOR_THREADS = 1200
"""With fewer, half a product is over before another thread has woken."""
_SITES_FOR_CANCELLING = 1000
"""With more, a decomposition takes long enough for a user to want to cancel it."""
_ENTRIES_PER_PAIR_OF_STRIPS = 80_000
"""``QuickProducts`` cuts each half of a basis into strips that are small enough to stay in cache."""


class Basis(Protocol):
    """An orthonormal eigenbasis F, as site × frequency, which need not be held as a matrix."""

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalue ξ of each frequency."""

    def forward(self, sites: Array) -> Array:
        """The coefficients F′x of the values x at the sites."""

    def inverse(self, frequencies: Array) -> Array:
        """The values Fc at the sites, from the coefficients c of the frequencies."""

    def rows(self, sites: Array) -> Array:
        """The rows of F for the sites with these indices: their loadings on every frequency."""

    def diagonal(self, variances: Array) -> Array:
        """The diagonal of F diag(variances) F′, which is the variance at each site."""


@dataclass(frozen=True, eq=False)
class GraphBasis:
    """The ``Basis`` of any graph, with F held as the dense matrix ``vectors``.

    Each eigenvector is zero outside one connected component, whose number is in ``labels``.
    """

    eigenvalues: Array
    vectors: Array
    labels: Array

    @classmethod
    def from_graph(
        cls, graph: Graph, *, normalised: bool = False, single: bool = False, monitor: Monitor = QUIET
    ) -> GraphBasis:
        """Decompose L, or D^-½ L D^-½ if ``normalised``. ``single`` precision is ample for sampling."""
        laplacian = model_laplacian(graph, normalised).toarray()

        def decompose() -> GraphBasis:
            eigenvalues = np.zeros(graph.size)
            vectors = np.zeros_like(laplacian)
            for label in range(graph.component_count):
                sites = np.flatnonzero(graph.components == label)
                block = np.ix_(sites, sites)
                ascending, vectors[block] = _decompose_component(laplacian[block], single)
                # Whatever the rounding, the first eigenvalue stays exactly zero and the others positive.
                eigenvalues[sites[1:]] = np.maximum(ascending[1:], 1e-13 * ascending[-1])
            if normalised:
                eigenvalues[graph.islands] = 1
            return cls(eigenvalues, vectors, graph.components)

        if graph.size > _SITES_FOR_CANCELLING:
            return monitor.wait_for(decompose)
        return decompose()

    @cached_property
    def _squares(self) -> Array:
        return self.vectors**2

    def forward(self, sites: Array) -> Array:
        # One product of matrices is several times quicker than a stack of them.
        coefficients = sites.reshape(-1, sites.shape[-1]) @ self.vectors
        return coefficients.reshape(*sites.shape[:-1], self.vectors.shape[1])

    def inverse(self, frequencies: Array) -> Array:
        at_sites = frequencies.reshape(-1, frequencies.shape[-1]) @ self.vectors.T
        return at_sites.reshape(*frequencies.shape[:-1], len(self.vectors))

    def rows(self, sites: Array) -> Array:
        return self.vectors[sites]

    def diagonal(self, variances: Array) -> Array:
        return variances @ self._squares.T


def _decompose_component(laplacian: Array, single: bool) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of one connected component, in ``single`` precision if it will do."""
    # Some versions of SciPy reject a 1 × 1 matrix, which is what an island gives.
    if single and len(laplacian) > 1:
        eigenvalues, vectors = linalg.eigh(laplacian.astype(np.float32), driver="evd")
        # Single precision resolves eigenvalues down to about 1e-7 of the largest.
        if eigenvalues[1] >= 1e-5 * eigenvalues[-1]:
            return eigenvalues, vectors
    return np.linalg.eigh(laplacian)


class QuickProducts:
    """Applies a dense basis F to a few rows at a time, in single precision, as a sampler needs.

    One copy of F serves both directions, and so stays in cache. Its rows are padded with zeros and held as
    two halves, which take a thread each if they are large.
    """

    def __init__(self, vectors: Array) -> None:
        size = len(vectors)
        strip_count = -(-vectors.size // _ENTRIES_PER_PAIR_OF_STRIPS)
        rows_per_strip = -(-size // (2 * strip_count))
        padded = np.zeros((2 * strip_count * rows_per_strip, size), np.float32)
        padded[:size] = vectors
        self._size = size
        # Two views of the same memory. The axis of length 1 is broadcast over the rows to be transformed.
        self._halves = padded.reshape(2, -1, size)
        self._strips = padded.reshape(2, strip_count, 1, -1, size)
        self._second_thread = ThreadPoolExecutor(1) if THREADS > 1 and size > _SITES_FOR_THREADS else None

    def _for_both_halves(self, product: Callable[[int], Array]) -> list[Array]:
        """Call ``product`` with 0 and with 1, side by side if there is a second thread."""
        if self._second_thread is None:
            return [product(0), product(1)]
        second = self._second_thread.submit(product, 1)
        return [product(0), second.result()]

    def forward(self, sites: Array) -> Array:
        """F′x for each row x."""
        padded = np.zeros((len(sites), 2 * self._halves.shape[1]), np.float32)
        padded[:, : self._size] = sites
        site_halves = np.split(padded, 2, axis=1)
        first, second = self._for_both_halves(lambda half: site_halves[half] @ self._halves[half])
        return (first + second).astype(sites.dtype, copy=False)

    def inverse(self, frequencies: Array) -> Array:
        """Fc for each row c. Going strip by strip is quicker than BLAS's one product with the transpose."""
        columns = frequencies.astype(np.float32)[..., None]
        by_strip = np.concatenate(self._for_both_halves(lambda half: self._strips[half] @ columns))
        padded = by_strip.swapaxes(0, 1).reshape(len(frequencies), -1)
        return padded[:, : self._size].astype(frequencies.dtype, copy=False)


def model_laplacian(graph: Graph, normalised: bool) -> sparse.csr_matrix:
    """The Laplacian L, or D^-½ L D^-½ if ``normalised``, as the proper CAR and the SAR need.

    The normalised form gives an island a diagonal of 1, so that it is an independent site with the same
    variance however strong the dependence.
    """
    if not normalised:
        return graph.laplacian()
    scale = sparse.diags(np.where(graph.degrees > 0, graph.degrees, 1) ** -0.5)
    islands = sparse.diags((graph.degrees == 0).astype(float))
    return (scale @ graph.laplacian() @ scale + islands).tocsr()


def site_scales(graph: Graph, normalised: bool) -> Array:
    """The factor by which each site's row of the basis is multiplied to give the field.

    For a ``normalised`` basis it is D^-½, scaled to a mean square of one, and an island takes the mean
    degree. Otherwise it is 1.
    """
    power = -0.5 if normalised else 0
    scales = np.where(graph.degrees > 0, graph.degrees, graph.degrees.mean()) ** power
    return scales / np.sqrt(np.mean(scales**2))


@dataclass(frozen=True, eq=False)
class GridBasis:
    """The ``Basis`` of a grid's rook neighbours: the DCT-II, or for a torus the Hartley form of the FFT.

    ``aspect`` is a cell's height over its width. Links weigh ``aspect`` along rows and its inverse along
    columns, so that the field is isotropic on the ground. Sites and frequencies are both in row order.
    """

    shape: tuple[int, int]
    torus: bool = False
    aspect: float = 1.0

    @cached_property
    def axis_eigenvalues(self) -> tuple[Array, Array]:
        """The eigenvalues down a column and along a row. Each of the grid's is a sum of one of each.

        For wave k on n cells they are 4 sin²(πk / 2n), or 4 sin²(πk / n) on a torus, times the links' weight.
        """
        angle = np.pi if self.torus else np.pi / 2
        down, across = (4 * np.sin(angle * np.arange(length) / length) ** 2 for length in self.shape)
        return down / self.aspect, across * self.aspect

    @cached_property
    def eigenvalues(self) -> Array:
        return np.add.outer(*self.axis_eigenvalues).ravel()

    def forward(self, sites: Array) -> Array:
        grid = sites.reshape(*sites.shape[:-1], *self.shape)
        if not self.torus:
            return fft.dctn(grid, axes=(-2, -1), norm="ortho", workers=THREADS).reshape(sites.shape)
        fourier = fft.fft2(grid, norm="ortho", workers=THREADS)
        return (fourier.real - fourier.imag).reshape(sites.shape)

    def inverse(self, frequencies: Array) -> Array:
        if self.torus:
            # The Hartley transform is its own inverse.
            return self.forward(frequencies)
        grid = frequencies.reshape(*frequencies.shape[:-1], *self.shape)
        return fft.idctn(grid, axes=(-2, -1), norm="ortho", workers=THREADS).reshape(frequencies.shape)

    def rows(self, sites: Array) -> Array:
        indicators = sites[:, None] == np.arange(self.shape[0] * self.shape[1])
        return self.forward(indicators.astype(float))

    def diagonal(self, variances: Array) -> Array:
        if self.torus:
            # The field is stationary, so every site has the mean variance.
            return np.broadcast_to(variances.mean(axis=-1, keepdims=True), variances.shape).copy()
        grid = variances.reshape(*variances.shape[:-1], *self.shape)
        # Summing along the rows and then down the columns gives one quarter of the grid. The rest mirrors it.
        quarter = _squared_cosine_sums(_squared_cosine_sums(grid).swapaxes(-1, -2)).swapaxes(-1, -2)
        rows, columns = (np.minimum(np.arange(length), np.arange(length)[::-1]) for length in self.shape)
        return quarter.take(columns, axis=-1).take(rows, axis=-2).reshape(variances.shape)


def _squared_cosine_sums(weights: Array) -> Array:
    """Σ_k w_k F_ik² along the last axis, where F is the DCT-II, for the first half of the sites i.

    The other sites mirror those. As cos² x = (1 + cos 2x) / 2, the sum is a cosine series at doubled
    frequencies, which fold onto half the length.
    """
    length = weights.shape[-1]
    half = (length + 1) // 2
    folded = weights[..., :half].copy()
    folded[..., 0] = 2 * weights.sum(axis=-1)
    folded[..., 1:] -= weights[..., : length - half : -1]
    if length % 2 == 0:
        return fft.dct(folded, 3, workers=THREADS, overwrite_x=True) / (2 * length)
    # An odd length has no transform of half its size, so the even frequencies of a whole one are used.
    doubled = np.zeros(weights.shape)
    doubled[..., ::2] = folded
    return fft.dct(doubled, 3, workers=THREADS, overwrite_x=True)[..., :half] / (2 * length)
