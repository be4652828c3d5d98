"""A Markov random field fitted to a covariance (Rue and Tjelmeland 2002; Song et al. 2008)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse, special
from scipy.sparse.csgraph import shortest_path

from .. import limits
from ..arrays import Array, ArrayLike, as_floats, spread_evenly
from ..blas import one_blas_thread
from ..catalogue import CRITERIA
from ..covariances.rational import MOST_POLES
from ..errors import InputError
from ..graphs.bases import GraphBasis
from ..graphs.graph import Graph
from ..portable import simplex_minimum
from ..progress import QUIET, Monitor


@dataclass(frozen=True, eq=False)
class MarkovField:
    """``precision`` is Σ coefficients[k] Lᵏ. The rest say how far it is from the given covariance."""

    precision: sparse.csr_matrix
    coefficients: Array
    divergence: float
    """Kullback–Leibler, from the given model to this one."""
    correlation_error: float
    """The largest, over all pairs of sites."""


@one_blas_thread()
def fit_gmrf(
    covariance: ArrayLike, graph: Graph, *, order: int = 2, criterion: str = "kl", monitor: Monitor = QUIET
) -> MarkovField:
    """Fit a sparse precision Q, a polynomial of this ``order`` in the graph's Laplacian, to a covariance Σ.

    Σ is n × n. Q links the sites that are at most ``order`` steps apart. The ``criterion`` is:

    - "kl": the least tr(Q Σ) − log det Q, which gives the best likelihoods;
    - "correlation": the least squared error of the correlations, each weighted by 1 / (steps apart);
    - "cmls": the least squared error, under Σ, of each site's conditional mean given the others.

    The last two leave the scale free. It is set to match the mean variance, or the mean conditional one.

    >>> graph = Graph.from_grid((5, 5))
    >>> leroux = np.linalg.inv(0.2 * np.eye(25) + 0.8 * graph.laplacian().toarray())
    >>> fit_gmrf(leroux, graph, order=1).coefficients.round(3).tolist()
    [0.2, 0.8]
    """
    monitor = monitor.of_run()
    CRITERIA.check(criterion)
    limits.GMRF_SITES.check(graph.size)
    target, order = _checked(covariance, graph, order), int(order)
    basis, unit = GraphBasis.from_graph(graph, monitor=monitor.silent()), target.diagonal().mean()
    target, vectors, top = target / unit, basis.vectors, basis.eigenvalues.max()
    powers = np.einsum("ik,ik->k", vectors, target @ vectors)
    # Bernstein's basis is well conditioned on the eigenvalues' range.
    x, k = basis.eigenvalues[:, None] / top, np.arange(order + 1)
    terms = special.comb(order, k) * x**k * (1 - x) ** (order - k)
    weights = _least_divergence(terms, powers)
    if criterion != "kl":
        fit = _matched_correlation if criterion == "correlation" else _conditional_means
        weights = fit(terms, weights, basis, target, graph, monitor)
    spectrum = terms @ weights
    fitted = (vectors / spectrum) @ vectors.T
    divergence = (spectrum @ powers - np.log(spectrum).sum() - np.linalg.slogdet(target)[1] - graph.size) / 2
    rising, falling = Polynomial([0, 1 / top]), Polynomial([1, -1 / top])
    parts = [
        special.comb(order, j) * weights[j] * rising**j * falling ** (order - j) for j in range(order + 1)
    ]
    coefficients = np.sum([part.coef for part in parts], axis=0) / unit
    precision = sparse.csr_matrix((graph.size, graph.size))
    for coefficient in coefficients[::-1]:
        precision = precision @ graph.laplacian() + coefficient * sparse.identity(graph.size)
    error = np.abs(_correlation(fitted) - _correlation(target)).max()
    return MarkovField(precision.tocsr(), coefficients, max(float(divergence), 0.0), float(error))


def _checked(covariance: ArrayLike, graph: Graph, order: int) -> Array:
    target = as_floats(covariance)
    if order not in range(1, MOST_POLES + 1) or not graph.link_count:
        raise InputError(
            f"The order must be a whole number from 1 to {MOST_POLES}, and the graph must have links."
        )
    if (
        target.shape != (graph.size,) * 2
        or not np.abs(target - target.T).max() <= 1e-8 * np.abs(target).max()
    ):
        raise InputError(f"The covariance must be a symmetric matrix of {graph.size} × {graph.size} numbers.")
    if np.linalg.eigvalsh(target)[0] <= 0:
        raise InputError("The covariance is not positive definite. Add a small nugget to its diagonal.")
    return target


def _correlation(covariance: Array) -> Array:
    scales = covariance.diagonal() ** -0.5
    return covariance * np.outer(scales, scales)


def _least_divergence(terms: Array, powers: Array) -> Array:
    """The problem is self-concordant, so damped Newton steps converge and keep Q positive definite."""
    weights = np.full(terms.shape[1], 1 / powers.mean())
    for _ in range(5000):
        spectrum = terms @ weights
        step = np.linalg.lstsq(terms / spectrum[:, None], 1 - powers * spectrum, rcond=None)[0]
        relative = np.abs(terms @ step / spectrum).max()
        weights = weights + step / (1 + relative)
        if relative < 1e-10:
            break
    return weights


def _search(terms: Array, start: Array, loss: Callable[[Array], float], monitor: Monitor) -> Array:
    """The weights with the least ``loss`` of their spectrum, which ignores its scale."""
    spectrum = terms @ start
    # Directions that change the spectrum in proportion to itself, apart from the one that only scales it.
    relative = terms / spectrum[:, None]
    _, sizes, axes = np.linalg.svd(relative - relative.mean(axis=0), full_matrices=False)
    directions = (axes[:-1].T / sizes[:-1])[:, sizes[:-1] > 1e-10 * sizes[0]]
    directions /= np.abs(relative @ directions).max(axis=0)

    def at(steps: Array) -> float:
        monitor.check()
        tried = terms @ (start + directions @ steps)
        return loss(tried) if tried.min() > 0 else np.inf

    # A step of 1 doubles the spectrum somewhere, so these bounds are wide.
    bounds = np.tile([-100.0, 100.0], (directions.shape[1], 1))
    found = simplex_minimum(at, [0.0] * len(bounds), bounds, xatol=1e-8, fatol=np.inf, maxiter=2000)
    return start + directions @ found.x


def _matched_correlation(
    terms: Array, start: Array, basis: GraphBasis, target: Array, graph: Graph, monitor: Monitor
) -> Array:
    # The pairs of a few hundred sites tell as much as all of them.
    sites = spread_evenly(graph.size, 200)
    nearness = 1 / np.maximum(shortest_path(graph.weights, unweighted=True, indices=sites), 1)
    wanted = _correlation(target)[sites]

    def loss(spectrum: Array) -> float:
        sds = np.sqrt(basis.diagonal(1 / spectrum))
        found = (basis.vectors[sites] / spectrum) @ basis.vectors.T / np.outer(sds[sites], sds)
        return float((nearness * (found - wanted) ** 2).sum())

    weights = _search(terms, start, loss, monitor)
    return weights * np.mean(1 / (terms @ weights))


def _conditional_means(
    terms: Array, start: Array, basis: GraphBasis, target: Array, graph: Graph, monitor: Monitor
) -> Array:
    """A site's error is (Q x)ᵢ / Qᵢᵢ, whose variance under Σ is a quadratic form in the weights."""
    matrices = np.array([(basis.vectors * term) @ basis.vectors.T for term in terms.T])
    forms, solve = np.einsum("aij,bij->iab", matrices @ target, matrices), np.linalg.pinv(terms)

    def errors(spectrum: Array) -> Array:
        return forms @ (solve @ spectrum) @ (solve @ spectrum) / basis.diagonal(spectrum) ** 2

    weights = _search(terms, start, lambda spectrum: float(errors(spectrum).sum()), monitor)
    return weights * np.mean(1 / basis.diagonal(terms @ weights)) / errors(terms @ weights).mean()
