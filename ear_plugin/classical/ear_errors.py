"""EAR errors, with the precision Q = ((1 − ψ) I + ψ L)^θ."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from ..arrays import Array
from ..graphs.bases import GraphBasis
from ..graphs.graph import Graph
from ..graphs.sparse_graph import SparseGraph
from ..progress import Monitor
from .likelihood import Errors, Precision

EIGEN_AREAS = 2000
"""A dense eigenbasis of more takes longer than the sparse factors do."""
_BOUNDS = {"psi": (0.0, 0.9999), "theta": (0.1, 8.0)}
_LANCZOS_STEPS = 120


def _strengths(parameters: Array, eigenvalues: Array) -> Array:
    psi, theta = parameters
    return (1 - psi + psi * np.maximum(eigenvalues, 0)) ** theta


def ear_errors(graph: Graph, columns: Array, monitor: Monitor) -> Errors:
    if graph.size > EIGEN_AREAS:
        return _by_lanczos(graph, columns, monitor)
    basis = GraphBasis.from_graph(graph, monitor=monitor)

    def at(parameters: Array) -> Precision:
        strengths = _strengths(parameters, basis.eigenvalues)
        return Precision(
            lambda columns: basis.inverse(strengths * basis.forward(columns.T)).T,
            np.log(strengths).sum(),
            lambda: basis.diagonal(strengths),
        )

    return Errors(_BOUNDS, at)


def _by_lanczos(graph: Graph, columns: Array, monitor: Monitor) -> Errors:
    """One pass gives the likelihood at every ψ and θ, as it does for smoothing."""
    lattice = SparseGraph(graph, False, False, monitor.silent())
    frequencies, rotated = lattice.ritz(columns)

    def gram(parameters: Array) -> tuple[float, Array]:
        strengths = _strengths(parameters, frequencies.eigenvalues)
        return float(frequencies.counts @ np.log(strengths)), rotated.T * strengths @ rotated

    def at(parameters: Array) -> Precision:
        return Precision(
            lambda given: np.column_stack(
                [_times(lattice.laplacian, parameters, x, monitor) for x in given.T]
            ),
            gram(parameters)[0],
            lambda: _diagonal(lattice.laplacian, parameters),
        )

    return Errors(_BOUNDS, at, gram)


def _times(laplacian: sparse.csr_matrix, parameters: Array, vector: Array, monitor: Monitor) -> Array:
    """Q times a vector, within the Krylov space that it spans."""
    length, diagonal, beside = np.linalg.norm(vector), [], [0.0]
    basis = [0 * vector, vector / length]
    for _ in monitor.each(range(_LANCZOS_STEPS)):
        step = laplacian @ basis[-1] - beside[-1] * basis[-2]
        diagonal.append(step @ basis[-1])
        step -= diagonal[-1] * basis[-1]
        beside.append(float(np.linalg.norm(step)))
        basis.append(step / (beside[-1] + 1e-300))
    values, vectors = linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
    weights = length * vectors @ (_strengths(parameters, values) * vectors[0])
    return sum((weight * one for weight, one in zip(weights, basis[1:])), 0 * vector)


def _diagonal(laplacian: sparse.csr_matrix, parameters: Array) -> Array:
    """By Gauss's rule with three nodes at each site, which is exact for a whole θ up to 5."""
    identity = sparse.identity(laplacian.shape[0], format="csr")
    before, current, beside, tridiagonal = (
        0 * identity,
        identity,
        np.zeros(identity.shape[0]),
        np.zeros((identity.shape[0], 3, 3)),
    )
    for index in range(3):
        step = current @ laplacian - sparse.diags(beside) @ before
        own = tridiagonal[:, index, index] = np.ravel(step.multiply(current).sum(axis=1))
        if index < 2:
            step = step - sparse.diags(own) @ current
            beside = tridiagonal[:, index + 1, index] = np.sqrt(np.ravel(step.multiply(step).sum(axis=1)))
            before, current = current, sparse.diags(1 / np.where(beside > 1e-9, beside, np.inf)) @ step
    nodes, vectors = np.linalg.eigh(tridiagonal)
    return (vectors[:, 0] ** 2 * _strengths(parameters, nodes)).sum(axis=1)
