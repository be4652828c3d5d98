"""EAR errors for a regression (Yuan 2011), with the precision Q = ((1 − ψ) I + ψ L)^θ.

L is the graph's Laplacian, and the ``parameters`` are ψ and then θ. Q has the same eigenvectors as L.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from ..arrays import Array
from ..graphs.bases import GraphBasis
from ..graphs.graph import Graph
from ..graphs.sparse_graph import SparseGraph
from ..progress import Monitor
from .likelihood import ErrorModel, PrecisionOperator

EIGEN_AREAS = 2000
"""With more areas than this, a dense eigenbasis takes longer than the sparse factors do."""
_BOUNDS = {"psi": (0.0, 0.9999), "theta": (0.1, 8.0)}
"""ψ stops short of 1, at which Q is singular."""
_LANCZOS_STEPS = 120
"""The dimension of the Krylov space in which Q is applied to a vector."""
_DIAGONAL_NODES = 3
"""The nodes of the Gauss rule for the diagonal of Q. Three make it exact for a whole θ up to 5."""


def ear_errors(graph: Graph, columns: Array, monitor: Monitor) -> ErrorModel:
    """The model of EAR errors on a ``graph``.

    ``columns`` has the response and then the design matrix. On a large graph, the likelihood is prepared for
    those columns alone.
    """
    if graph.size > EIGEN_AREAS:
        return _by_lanczos(graph, columns, monitor)
    return _by_eigenbasis(graph, monitor)


def _precision_eigenvalues(parameters: Array, laplacian_eigenvalues: Array) -> Array:
    """Compute (1 − ψ + ψ λ)^θ for each eigenvalue λ of L. One that is negative by rounding counts as 0."""
    psi, theta = parameters
    return (1 - psi + psi * np.maximum(laplacian_eigenvalues, 0)) ** theta


def _by_eigenbasis(graph: Graph, monitor: Monitor) -> ErrorModel:
    """The exact model, from one dense eigendecomposition of L.

    With the eigenvectors F and the precision's eigenvalues q, Q x = F diag(q) F′ x. Here ``forward``
    multiplies by F′, and ``inverse`` by F.
    """
    basis = GraphBasis.from_graph(graph, monitor=monitor)

    def precision_at(parameters: Array) -> PrecisionOperator:
        q = _precision_eigenvalues(parameters, basis.eigenvalues)
        return PrecisionOperator(
            times=lambda columns: basis.inverse(q * basis.forward(columns.T)).T,
            log_det=np.log(q).sum(),
            diagonal=lambda: basis.diagonal(q),
        )

    return ErrorModel(_BOUNDS, precision_at)


def _by_lanczos(graph: Graph, columns: Array, monitor: Monitor) -> ErrorModel:
    """An approximation for large graphs, in which one Lanczos pass gives the likelihood at every ψ and θ."""
    sparse_graph = SparseGraph(graph, False, False, monitor.silent())
    laplacian = sparse_graph.laplacian
    frequencies, rotated_columns = sparse_graph.ritz(columns)

    def log_det_and_gram(parameters: Array) -> tuple[float, Array]:
        eigenvalues = _precision_eigenvalues(parameters, frequencies.eigenvalues)
        log_det = float(frequencies.counts @ np.log(eigenvalues))
        return log_det, (rotated_columns.T * eigenvalues) @ rotated_columns

    def precision_at(parameters: Array) -> PrecisionOperator:
        def times(vectors: Array) -> Array:
            products = [_precision_times(laplacian, parameters, vector, monitor) for vector in vectors.T]
            return np.column_stack(products)

        log_det, _ = log_det_and_gram(parameters)
        return PrecisionOperator(times, log_det, lambda: _precision_diagonal(laplacian, parameters))

    return ErrorModel(_BOUNDS, precision_at, log_det_and_gram)


def _precision_times(
    laplacian: sparse.csr_matrix, parameters: Array, vector: Array, monitor: Monitor
) -> Array:
    """Approximate Q v by Lanczos's method.

    Starting from v, the recurrence gives an orthonormal basis V and the tridiagonal matrix T = V′LV. With
    Q = f(L), the product is then close to ‖v‖ V f(T) e₁.
    """
    length = np.linalg.norm(vector)
    # The zeros at the start of these two lists let the first step use the same recurrence as the others.
    basis = [0 * vector, vector / length]
    off_diagonal = [0.0]
    diagonal = []
    for _ in monitor.each(range(_LANCZOS_STEPS)):
        residual = laplacian @ basis[-1] - off_diagonal[-1] * basis[-2]
        diagonal.append(residual @ basis[-1])
        residual -= diagonal[-1] * basis[-1]
        off_diagonal.append(float(np.linalg.norm(residual)))
        basis.append(residual / (off_diagonal[-1] + 1e-300))
    eigenvalues, eigenvectors = linalg.eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[1:-1]))
    weights = length * eigenvectors @ (_precision_eigenvalues(parameters, eigenvalues) * eigenvectors[0])
    return sum((weight * direction for weight, direction in zip(weights, basis[1:])), 0 * vector)


def _precision_diagonal(laplacian: sparse.csr_matrix, parameters: Array) -> Array:
    """Approximate the diagonal of Q by Gauss quadrature.

    A few Lanczos steps from the unit vector of site i give a small tridiagonal matrix T. With Q = f(L), Qᵢᵢ
    is close to f(T)₁₁. All the sites take each step together, with their vectors as the rows of one matrix.
    """
    size = laplacian.shape[0]
    current = sparse.identity(size, format="csr")
    previous = 0 * current
    off_diagonal = np.zeros(size)
    tridiagonals = np.zeros((size, _DIAGONAL_NODES, _DIAGONAL_NODES))
    for step in range(_DIAGONAL_NODES):
        residual = current @ laplacian - sparse.diags(off_diagonal) @ previous
        diagonal = np.ravel(residual.multiply(current).sum(axis=1))
        tridiagonals[:, step, step] = diagonal
        if step == _DIAGONAL_NODES - 1:
            break
        residual = residual - sparse.diags(diagonal) @ current
        off_diagonal = np.sqrt(np.ravel(residual.multiply(residual).sum(axis=1)))
        # ``eigh`` reads only the lower triangle.
        tridiagonals[:, step + 1, step] = off_diagonal
        # Where the recurrence has run out of directions, as on an island, the next vector is zero.
        inverse_lengths = 1 / np.where(off_diagonal > 1e-9, off_diagonal, np.inf)
        previous = current
        current = sparse.diags(inverse_lengths) @ residual
    nodes, eigenvectors = np.linalg.eigh(tridiagonals)
    node_weights = eigenvectors[:, 0] ** 2
    return (node_weights * _precision_eigenvalues(parameters, nodes)).sum(axis=1)
