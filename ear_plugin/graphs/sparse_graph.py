"""The spectrum of a graph's Laplacian L, from sparse factors, where an eigenbasis would be too expensive."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from ..arrays import Array
from ..linalg.sparse_cholesky import SparseFactor
from ..progress import Monitor
from .bases import model_laplacian, site_scales
from .frequencies import Frequencies, geometric_gains
from .graph import Graph
from .laplacian_powers import NO_FILTER, LaplacianPowers

_SMALL_COMPONENT = 300
"""Up to this size, finding all the eigenvalues takes less time than fitting a quadrature rule does."""
_SHIFT_STEP = 0.6
"""The step in log s between the shifts s at which L + s is factored. As log det(L + s) is analytic within π
of that axis, the error falls like exp(−π² / step)."""
_NODE_STEP = 0.05
"""The step in log ξ between the nodes that a quadrature rule may use."""
_LEAST_EIGENVALUE = 1e-13
"""Rounding must not make a positive eigenvalue zero, which would mark it as a component's level."""


class _IntrinsicCar(NamedTuple):
    """The field whose precision is L itself, and which has no level in any component."""

    variances: Array
    """For each site: the diagonal of the pseudo-inverse L⁺."""
    log_dets: Array
    """For each component: the sum of log ξ over its eigenvalues ξ > 0."""


class SparseGraph:
    """A graph's Laplacian L, with the polynomials in it and the summaries of its spectrum that solvers need.

    ``normalised`` is as for ``model_laplacian``, and ``geometric`` as for ``Frequencies.from_basis``.
    """

    def __init__(self, graph: Graph, normalised: bool, geometric: bool, monitor: Monitor) -> None:
        self.graph = graph
        self.monitor = monitor
        self.laplacian = model_laplacian(graph, normalised)
        self.scales = site_scales(graph, normalised)
        self.labels = graph.components
        """The connected component of each site."""
        self.sizes = np.bincount(graph.components)
        """The number of sites in each component."""
        self._geometric = geometric
        self._membership = sparse.csr_matrix((np.ones(graph.size), (self.labels, np.arange(graph.size))))
        self._powers: dict[int, LaplacianPowers] = {}

        # L takes a constant to zero, and the normalised L takes the square roots of the degrees to zero.
        null_squares = graph.degrees if normalised else np.ones(graph.size)
        squared_norms = self.totals(null_squares)
        self.has_null = squared_norms > 0
        """Whether each component has a null vector. Only an island in a normalised graph lacks one."""
        self.null = np.sqrt(null_squares / np.where(self.has_null, squared_norms, 1)[self.labels])
        """Each site's entry in its component's null vector: the unit vector that L takes to zero."""

    def totals(self, by_site: Array) -> Array:
        """Sum the rows of an array within each component."""
        return self._membership @ by_site

    def powers(self, degree: int) -> LaplacianPowers:
        """The powers of L up to ``degree``, which are kept for reuse."""
        if degree not in self._powers:
            self._powers[degree] = LaplacianPowers(self.laplacian, self.graph.centres, degree, self.monitor)
        return self._powers[degree]

    def _shifted_factor(self, shifts: Array | float) -> SparseFactor:
        """The Cholesky factor of L + diag(shifts)."""
        powers = self.powers(1)
        entries = powers.values[1] + powers.sandwich(NO_FILTER, np.broadcast_to(shifts, self.graph.size))
        return SparseFactor(powers.dissection, entries, self.monitor)

    def _linked_components(self) -> Iterator[tuple[int, Array]]:
        """The label and the sites of each component that is not an island."""
        starts = self._membership.indptr
        for label in self.monitor.each(np.flatnonzero(self.sizes > 1).tolist()):
            yield label, self._membership.indices[starts[label] : starts[label + 1]]

    @cached_property
    def _intrinsic_car(self) -> _IntrinsicCar:
        """The variances and the log determinants of the intrinsic CAR, from one factor.

        Adding t to the diagonal at one site k of each component makes L invertible, with the inverse M. For
        the null vector u, L⁺ = (I − uu′) M (I − uu′), and the determinant is t u_k² times the product of the
        positive eigenvalues.
        """
        null = self.null
        tied_sites = self._membership.indices[self._membership.indptr[:-1]]
        ties = np.zeros(self.graph.size)
        ties[tied_sites] = self.laplacian.diagonal().max()
        factor = self._shifted_factor(ties)

        solved_null = factor.solve(null[:, None])[:, 0]
        variances = factor.inverse(self.monitor)[self.powers(1).dissection.diagonal]
        variances += null**2 * self.totals(null * solved_null)[self.labels] - 2 * null * solved_null

        tie_factors = np.where(self.has_null, ties[tied_sites] * null[tied_sites] ** 2, 1)
        return _IntrinsicCar(variances, self.totals(factor.log_pivots) - np.log(tie_factors))

    def _shifts(self) -> Array:
        """Shifts s that span the eigenvalues, from 1 / trace(L⁺) to twice the largest degree."""
        lowest = 1 / self.totals(self._intrinsic_car.variances).max()
        highest = 2 * self.laplacian.diagonal().max()
        return np.exp(np.arange(np.log(lowest), np.log(highest) + 1, _SHIFT_STEP))

    def _after_levels(self, tables: list[Array]) -> Frequencies:
        """Each component's lowest frequency, in the components' order, followed by those in the ``tables``.

        A table has the columns eigenvalue, count and component.
        """
        component_count = len(self.sizes)
        lowest_eigenvalues = np.where(self.has_null, 0.0, 1.0)
        levels = np.column_stack([lowest_eigenvalues, np.ones(component_count), np.arange(component_count)])
        eigenvalues, counts, labels = np.vstack([levels, *tables]).T.copy()
        return Frequencies(eigenvalues, counts, labels.astype(int))

    @cached_property
    def lumped(self) -> Frequencies:
        """Frequencies that give only each component's level and size, and so need no factor.

        All of a component's other eigenvalues are lumped together at the arbitrary value 1.
        """
        labels = np.flatnonzero(self.sizes > 1)
        return self._after_levels([np.column_stack([np.ones(len(labels)), self.sizes[labels] - 1, labels])])

    @cached_property
    def frequencies(self) -> Frequencies:
        """A quadrature rule for sums over the eigenvalues, fitted to exact values of log det(L + s).

        The components' levels come first. A small component has its exact eigenvalues.
        """
        intrinsic = self._intrinsic_car
        shifts = self._shifts() if self.sizes.max() > _SMALL_COMPONENT else np.zeros(0)
        # As shift × component. Taking off log s leaves the sum over the positive eigenvalues.
        shifted_log_dets = np.array(
            [self.totals(self._shifted_factor(shift).log_pivots) - np.log(shift) for shift in shifts]
        )
        tables = []
        for label, sites in self._linked_components():
            laplacian = self.laplacian[sites][:, sites]
            if len(sites) <= _SMALL_COMPONENT:
                nodes = np.maximum(np.linalg.eigvalsh(laplacian.toarray())[1:], _LEAST_EIGENVALUE)
                counts = np.ones(len(sites) - 1)
            else:
                trace_of_inverse = intrinsic.variances[sites].sum()
                log_dets = np.append(intrinsic.log_dets[label], shifted_log_dets[:, label])
                nodes, counts = _quadrature(laplacian, trace_of_inverse, np.append(0, shifts), log_dets)
            tables.append(np.column_stack([nodes, counts, np.full(len(nodes), label)]))
        rule = self._after_levels(tables)
        if not self._geometric:
            return rule
        gains = geometric_gains(intrinsic.variances, self.labels)[rule.labels]
        return Frequencies(rule.eigenvalues, rule.counts, rule.labels, gains)

    def ritz(self, columns: Array) -> tuple[Frequencies, Array]:
        """Frequencies ξ and coefficients R for which columns′ f(L) columns ≈ R′ diag(f(ξ)) R, for smooth f.

        ``columns`` is site × column, and R is frequency × column. The graph's own ``frequencies`` come first,
        to give determinants, and of these only the levels have coefficients. The rest have a count of zero.

        Those are the eigenpairs of L within the span of (L + s)⁻¹ columns: a rational block Lanczos method
        (Ruhe 1984). That space holds any smooth function of L times the columns, so one pass serves every θ.
        """
        rule = self.frequencies
        levels = self.totals(self.null[:, None] * columns)
        centred = columns - self.null[:, None] * levels[self.labels]
        span = np.hstack([centred, *(self._shifted_factor(shift).solve(centred) for shift in self._shifts())])

        rule_coefficients = np.zeros((len(rule.counts), columns.shape[1]))
        rule_coefficients[: len(levels)] = levels
        coefficients = [rule_coefficients]
        nodes = [rule.eigenvalues]
        labels = [np.asarray(rule.labels)]
        for label, sites in self._linked_components():
            unit_span = span[sites] / (np.linalg.norm(span[sites], axis=0) + 1e-300)
            # The null vector is put first and then dropped, which keeps the basis orthogonal to it.
            basis = np.linalg.qr(np.column_stack([self.null[sites], unit_span]))[0][:, 1:]
            eigenvalues, vectors = np.linalg.eigh(basis.T @ (self.laplacian[sites][:, sites] @ basis))
            coefficients.append(vectors.T @ (basis.T @ centred[sites]))
            nodes.append(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
            labels.append(np.full(len(eigenvalues), label))

        all_labels = np.concatenate(labels)
        counts = np.append(rule.counts, np.zeros(len(all_labels) - len(rule.counts)))
        # The rule begins with one frequency for each component, so a label indexes that component's gain.
        gains = np.broadcast_to(rule.gains, rule.counts.shape)[all_labels]
        return Frequencies(np.concatenate(nodes), counts, all_labels, gains), np.vstack(coefficients)


def _quadrature(
    laplacian: sparse.csr_matrix, trace_of_inverse: float, shifts: Array, log_dets: Array
) -> tuple[Array, Array]:
    """The nodes and the counts of a quadrature rule for a connected graph's positive eigenvalues ξ.

    The counts are not negative, and reproduce the known sums Σ 1, Σ ξ = trace(L), Σ 1 / ξ = trace(L⁺), and
    Σ log(ξ + s) = ``log_dets`` for each of the ``shifts`` s.

    Many rules match those sums. This is the one nearest to Weyl's law, by which the eigenvalues of a map are
    evenly spaced: it is smooth, and so also good for the sums that it was not fitted to.
    """
    total = laplacian.shape[0] - 1
    mean = laplacian.diagonal().sum() / total
    highest = 2 * laplacian.diagonal().max()
    nodes = np.exp(np.arange(-np.log(trace_of_inverse), np.log(highest) + 2 * _NODE_STEP, _NODE_STEP))

    # As sum × node. The first three are scaled so that each adds up to the number of eigenvalues.
    summands = np.vstack(
        [np.ones(len(nodes)), nodes / mean, total / trace_of_inverse / nodes, np.log(shifts[:, None] + nodes)]
    )
    sums = np.append([total] * 3, log_dets)

    # The unknowns are the counts over these scales, so the ridge favours counts in proportion to ξ, as Weyl's
    # law gives them on a log scale. The sums are known to about twelve digits, and the ridge takes over where
    # they say no more.
    scales = np.sqrt(np.minimum(nodes / mean, 1))
    system = np.vstack([summands * scales, 1e-9 * np.eye(len(nodes))])
    targets = np.append(sums, np.zeros(len(nodes))) / total
    # SciPy's nnls is avoided, as its method and its arguments change between versions.
    solution = optimize.lsq_linear(system, targets, (0, np.inf), "bvls", tol=1e-30).x
    counts = total * scales * solution
    return nodes[counts > 0], counts[counts > 0]
