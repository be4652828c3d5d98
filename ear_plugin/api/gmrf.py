"""A Markov random field fitted to a covariance (Rue and Tjelmeland 2002; Song et al. 2008).

The precision Q is a polynomial in the graph's Laplacian L, so it has the eigenvectors of L. Its eigenvalues,
called its ``spectrum`` here, are ``bernstein @ weights``. ``bernstein`` has the Bernstein polynomials at the
eigenvalues of L, as eigenvalue × polynomial, and the ``weights`` are what is fitted. That basis is used
because it is well conditioned over the range of the eigenvalues.
"""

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

_MOST_NEWTON_STEPS = 5000
_NEWTON_TOLERANCE = 1e-10
"""Newton's method stops when no eigenvalue of Q changes by this share."""
_CORRELATED_SITES = 200
"""Correlations are matched between so many sites and all others, which tells as much as using every pair."""


@dataclass(frozen=True, eq=False)
class MarkovField:
    """A Gaussian Markov random field, and how far it is from the covariance that it was fitted to."""

    precision: sparse.csr_matrix
    """The sum of ``coefficients[k]`` Lᵏ over k, where L is the graph's Laplacian."""
    coefficients: Array
    divergence: float
    """The Kullback–Leibler divergence from the given model to this one."""
    correlation_error: float
    """The largest difference between the two models' correlations, over all pairs of sites."""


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
    target = as_floats(covariance)
    _check_arguments(target, graph, order)
    order = int(order)
    basis = GraphBasis.from_graph(graph, monitor=monitor.silent())
    # The fit is to a covariance whose mean variance is one.
    mean_variance = target.diagonal().mean()
    target = target / mean_variance
    # The variance under Σ along each eigenvector, which is all that tr(Q Σ) depends on.
    target_variances = np.einsum("ik,ik->k", basis.vectors, target @ basis.vectors)

    bernstein = _bernstein_basis(basis.eigenvalues, order)
    weights = _minimise_divergence(bernstein, target_variances)
    if criterion == "correlation":
        weights = _match_correlations(bernstein, weights, basis, target, graph, monitor)
    elif criterion == "cmls":
        weights = _match_conditional_means(bernstein, weights, basis, target, monitor)

    spectrum = bernstein @ weights
    trace = spectrum @ target_variances
    divergence = (trace - np.log(spectrum).sum() - np.linalg.slogdet(target)[1] - graph.size) / 2
    fitted_covariance = (basis.vectors / spectrum) @ basis.vectors.T
    correlation_error = np.abs(_correlation(fitted_covariance) - _correlation(target)).max()
    coefficients = _power_coefficients(weights, basis.eigenvalues.max()) / mean_variance
    return MarkovField(
        precision=_polynomial_of_laplacian(coefficients, graph),
        coefficients=coefficients,
        divergence=max(float(divergence), 0.0),
        correlation_error=float(correlation_error),
    )


def _check_arguments(covariance: Array, graph: Graph, order: int) -> None:
    """Refuse an impossible order, a graph with no links, or a matrix that is not a covariance."""
    if order not in range(1, MOST_POLES + 1) or not graph.link_count:
        raise InputError(
            f"The order must be a whole number from 1 to {MOST_POLES}, and the graph must have links."
        )
    if covariance.shape != (graph.size, graph.size) or not _is_symmetric(covariance):
        raise InputError(f"The covariance must be a symmetric matrix of {graph.size} × {graph.size} numbers.")
    if np.linalg.eigvalsh(covariance)[0] <= 0:
        raise InputError("The covariance is not positive definite. Add a small nugget to its diagonal.")


def _is_symmetric(matrix: Array) -> bool:
    """Whether a square matrix equals its transpose, but for rounding. One that holds a NaN does not."""
    return np.abs(matrix - matrix.T).max() <= 1e-8 * np.abs(matrix).max()


def _correlation(covariance: Array) -> Array:
    inverse_sds = covariance.diagonal() ** -0.5
    return covariance * np.outer(inverse_sds, inverse_sds)


def _bernstein_basis(eigenvalues: Array, order: int) -> Array:
    """Evaluate C(order, k) xᵏ (1 − x)^(order − k) for each k, where x is an eigenvalue over the largest."""
    x = eigenvalues[:, None] / eigenvalues.max()
    k = np.arange(order + 1)
    return special.comb(order, k) * x**k * (1 - x) ** (order - k)


def _power_coefficients(weights: Array, largest_eigenvalue: float) -> Array:
    """Convert the weights of the Bernstein polynomials to the coefficients of 1, L, L² and so on."""
    order = len(weights) - 1
    x = Polynomial([0, 1 / largest_eigenvalue])
    one_less_x = Polynomial([1, -1 / largest_eigenvalue])
    terms = [special.comb(order, k) * weights[k] * x**k * one_less_x ** (order - k) for k in range(order + 1)]
    return np.sum([term.coef for term in terms], axis=0)


def _polynomial_of_laplacian(coefficients: Array, graph: Graph) -> sparse.csr_matrix:
    """Evaluate the sum of ``coefficients[k]`` Lᵏ by Horner's rule."""
    total = sparse.csr_matrix((graph.size, graph.size))
    for coefficient in coefficients[::-1]:
        total = total @ graph.laplacian() + coefficient * sparse.identity(graph.size)
    return total.tocsr()


def _minimise_divergence(bernstein: Array, target_variances: Array) -> Array:
    """Find the weights that minimise tr(Q Σ) − log det Q.

    That is the sum of q v − log q over the eigenvalues q of Q and the ``target_variances`` v. The problem is
    self-concordant, so damped Newton steps converge and keep Q positive definite.
    """
    # The Bernstein polynomials add up to one, so equal weights make Q a multiple of the identity.
    weights = np.full(bernstein.shape[1], 1 / target_variances.mean())
    for _ in range(_MOST_NEWTON_STEPS):
        spectrum = bernstein @ weights
        # Newton's equations are the normal equations of this least-squares problem.
        step = np.linalg.lstsq(bernstein / spectrum[:, None], 1 - target_variances * spectrum, rcond=None)[0]
        relative_change = np.abs(bernstein @ step / spectrum).max()
        weights = weights + step / (1 + relative_change)
        if relative_change < _NEWTON_TOLERANCE:
            break
    return weights


def _minimise_loss(bernstein: Array, start: Array, loss: Callable[[Array], float], monitor: Monitor) -> Array:
    """Search from the weights ``start`` for those whose spectrum has the least ``loss``.

    The loss must not depend on the scale of the spectrum, and the scale of the result is arbitrary.
    """
    # The search is along the principal directions of relative change in the spectrum. Centring takes the
    # direction that only rescales the spectrum to the last singular value, which is dropped.
    relative_changes = bernstein / (bernstein @ start)[:, None]
    centred = relative_changes - relative_changes.mean(axis=0)
    _, singular_values, axes = np.linalg.svd(centred, full_matrices=False)
    has_effect = singular_values[:-1] > 1e-10 * singular_values[0]
    directions = (axes[:-1].T / singular_values[:-1])[:, has_effect]
    directions /= np.abs(relative_changes @ directions).max(axis=0)

    def loss_after(steps: Array) -> float:
        monitor.check()
        spectrum = bernstein @ (start + directions @ steps)
        return loss(spectrum) if spectrum.min() > 0 else np.inf

    # A step of 1 changes some eigenvalue by as much as its own size, so these bounds are wide.
    bounds = np.tile([-100.0, 100.0], (directions.shape[1], 1))
    search = simplex_minimum(loss_after, [0.0] * len(bounds), bounds, xatol=1e-8, fatol=np.inf, maxiter=2000)
    return start + directions @ search.x


def _match_correlations(
    bernstein: Array, start: Array, basis: GraphBasis, target: Array, graph: Graph, monitor: Monitor
) -> Array:
    """Find the weights whose correlations are nearest to those of ``target``, with a mean variance of one.

    The squared error of each pair of sites is weighted by 1 / (the number of steps between them).
    """
    sites = spread_evenly(graph.size, _CORRELATED_SITES)
    pair_weights = 1 / np.maximum(shortest_path(graph.weights, unweighted=True, indices=sites), 1)
    target_correlations = _correlation(target)[sites]

    def loss(spectrum: Array) -> float:
        sds = np.sqrt(basis.diagonal(1 / spectrum))
        correlations = (basis.vectors[sites] / spectrum) @ basis.vectors.T / np.outer(sds[sites], sds)
        return float((pair_weights * (correlations - target_correlations) ** 2).sum())

    weights = _minimise_loss(bernstein, start, loss, monitor)
    mean_variance = np.mean(1 / (bernstein @ weights))
    return weights * mean_variance


def _match_conditional_means(
    bernstein: Array, start: Array, basis: GraphBasis, target: Array, monitor: Monitor
) -> Array:
    """Find the weights whose conditional means best predict a field x with the ``target`` covariance Σ.

    Given all the other sites, the error at site i is (Q x)ᵢ / Qᵢᵢ, with the variance (Q Σ Q)ᵢᵢ / Qᵢᵢ². Its
    numerator is a quadratic form in the weights. The scale is set so that the model's conditional variances,
    1 / Qᵢᵢ, have the same mean as those error variances.
    """
    basis_matrices = np.array([(basis.vectors * column) @ basis.vectors.T for column in bernstein.T])
    site_forms = np.einsum("aij,bij->iab", basis_matrices @ target, basis_matrices)
    spectrum_to_weights = np.linalg.pinv(bernstein)

    def error_variances(spectrum: Array) -> Array:
        trial_weights = spectrum_to_weights @ spectrum
        return site_forms @ trial_weights @ trial_weights / basis.diagonal(spectrum) ** 2

    def loss(spectrum: Array) -> float:
        return float(error_variances(spectrum).sum())

    weights = _minimise_loss(bernstein, start, loss, monitor)
    best_spectrum = bernstein @ weights
    mean_conditional_variance = np.mean(1 / basis.diagonal(best_spectrum))
    return weights * mean_conditional_variance / error_variances(best_spectrum).mean()
