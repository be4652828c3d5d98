"""Orthonormal eigenbases F of a lattice's Laplacian L = F diag(ξ) F′. Transforms act on the last axis."""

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


class Basis(Protocol):
    @property
    def eigenvalues(self) -> Array: ...

    def forward(self, sites: Array) -> Array:
        """F′x."""

    def inverse(self, frequencies: Array) -> Array:
        """Fc."""

    def rows(self, sites: Array) -> Array:
        """The loadings of some sites on every frequency."""

    def diagonal(self, variances: Array) -> Array:
        """The diagonal of F diag(variances) F′."""


@dataclass(frozen=True, eq=False)
class GraphBasis:
    """Dense eigenvectors, each confined to the component that ``labels`` gives."""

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
            eigenvalues, vectors = np.zeros(graph.size), np.zeros_like(laplacian)
            for label in range(graph.component_count):
                sites = np.flatnonzero(graph.components == label)
                block = np.ix_(sites, sites)
                found, vectors[block] = _decompose_component(laplacian[block], single)
                eigenvalues[sites[1:]] = np.maximum(found[1:], 1e-13 * found[-1])
            if normalised:
                eigenvalues[graph.islands] = 1
            return cls(eigenvalues, vectors, graph.components)

        return monitor.wait_for(decompose) if graph.size > 1000 else decompose()

    @cached_property
    def _squares(self) -> Array:
        return self.vectors**2

    def forward(self, sites: Array) -> Array:
        # As one product, which is several times quicker than a stack of them.
        return (sites.reshape(-1, sites.shape[-1]) @ self.vectors).reshape(
            *sites.shape[:-1], self.vectors.shape[1]
        )

    def inverse(self, frequencies: Array) -> Array:
        return (frequencies.reshape(-1, frequencies.shape[-1]) @ self.vectors.T).reshape(
            *frequencies.shape[:-1], len(self.vectors)
        )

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
    """A basis applied to a few rows, in single precision. One copy serves both ways, and so stays in cache.

    It is held as two halves, which take a thread each if they are large.
    """

    def __init__(self, vectors: Array) -> None:
        self._size, count = len(vectors), -(-vectors.size // 80_000)
        padded = np.zeros((-(-len(vectors) // (2 * count)) * 2 * count, len(vectors)), np.float32)
        padded[: len(vectors)] = vectors
        self._halves, self._strips = (
            padded.reshape(2, -1, len(vectors)),
            padded.reshape(2, count, 1, -1, len(vectors)),
        )
        self._helper = ThreadPoolExecutor(1) if THREADS > 1 and len(vectors) > _SITES_FOR_THREADS else None

    def _both(self, half: Callable[[int], Array]) -> list[Array]:
        if self._helper is None:
            return [half(0), half(1)]
        second = self._helper.submit(half, 1)
        return [half(0), second.result()]

    def forward(self, sites: Array) -> Array:
        padded = np.zeros((len(sites), 2 * self._halves.shape[1]), np.float32)
        padded[:, : self._size] = sites
        parts = np.split(padded, 2, axis=1)
        first, second = self._both(lambda half: parts[half] @ self._halves[half])
        return (first + second).astype(sites.dtype, copy=False)

    def inverse(self, frequencies: Array) -> Array:
        """Strip by strip, which is quicker than BLAS's one product with the transpose."""
        columns = frequencies.astype(np.float32)[..., None]
        product = np.concatenate(self._both(lambda half: self._strips[half] @ columns)).swapaxes(0, 1)
        return product.reshape(len(frequencies), -1)[:, : self._size].astype(frequencies.dtype, copy=False)


def model_laplacian(graph: Graph, normalised: bool) -> sparse.csr_matrix:
    """L, or D^-½ L D^-½. In that, an island is independent of the rest however strong the dependence."""
    if not normalised:
        return graph.laplacian()
    scale = sparse.diags(np.where(graph.degrees > 0, graph.degrees, 1) ** -0.5)
    return (scale @ graph.laplacian() @ scale + sparse.diags(1.0 * (graph.degrees == 0))).tocsr()


def site_scales(graph: Graph, normalised: bool) -> Array:
    """What each row of a normalised basis is multiplied by: D^-½, scaled to a mean square of one."""
    scales = np.where(graph.degrees > 0, graph.degrees, graph.degrees.mean()) ** (-0.5 if normalised else 0)
    return scales / np.sqrt(np.mean(scales**2))


@dataclass(frozen=True, eq=False)
class GridBasis:
    """The DCT-II for a grid with free edges, or the Hartley form of the FFT for a torus.

    ``aspect`` is a cell's height over its width; links weigh ``aspect`` along rows and its inverse along
    columns, so that the field is isotropic on the ground.
    """

    shape: tuple[int, int]
    torus: bool = False
    aspect: float = 1.0

    @cached_property
    def axis_eigenvalues(self) -> tuple[Array, Array]:
        turn = np.pi if self.torus else np.pi / 2
        down, across = (4 * np.sin(turn * np.arange(length) / length) ** 2 for length in self.shape)
        return down / self.aspect, across * self.aspect

    @cached_property
    def eigenvalues(self) -> Array:
        return np.add.outer(*self.axis_eigenvalues).ravel()

    def forward(self, sites: Array) -> Array:
        grid = sites.reshape(*sites.shape[:-1], *self.shape)
        if not self.torus:
            return fft.dctn(grid, axes=(-2, -1), norm="ortho", workers=THREADS).reshape(sites.shape)
        rotated = fft.fft2(grid, norm="ortho", workers=THREADS)
        return (rotated.real - rotated.imag).reshape(sites.shape)

    def inverse(self, frequencies: Array) -> Array:
        if self.torus:
            return self.forward(frequencies)
        grid = frequencies.reshape(*frequencies.shape[:-1], *self.shape)
        return fft.idctn(grid, axes=(-2, -1), norm="ortho", workers=THREADS).reshape(frequencies.shape)

    def rows(self, sites: Array) -> Array:
        return self.forward(1.0 * (sites[:, None] == np.arange(self.shape[0] * self.shape[1])))

    def diagonal(self, variances: Array) -> Array:
        if self.torus:
            return np.broadcast_to(variances.mean(axis=-1, keepdims=True), variances.shape).copy()
        grid = variances.reshape(*variances.shape[:-1], *self.shape)
        half = _squared_cosine_sums(_squared_cosine_sums(grid).swapaxes(-1, -2)).swapaxes(-1, -2)
        down, across = (np.minimum(np.arange(length), np.arange(length)[::-1]) for length in self.shape)
        return half.take(across, axis=-1).take(down, axis=-2).reshape(variances.shape)


def _squared_cosine_sums(weights: Array) -> Array:
    """Σ_k w_k F_ik² along the last axis, for the first half of the sites; the rest mirror them.

    As cos² x = (1 + cos 2x) / 2, this is a cosine series at doubled frequencies, which fold onto half
    the length.
    """
    length = weights.shape[-1]
    half = (length + 1) // 2
    folded = weights[..., :half].copy()
    folded[..., 0] = 2 * weights.sum(axis=-1)
    folded[..., 1:] -= weights[..., : length - half : -1]
    if length % 2 == 0:
        return fft.dct(folded, 3, workers=THREADS, overwrite_x=True) / (2 * length)
    doubled = np.zeros(weights.shape)
    doubled[..., ::2] = folded
    return fft.dct(doubled, 3, workers=THREADS, overwrite_x=True)[..., :half] / (2 * length)
