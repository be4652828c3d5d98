"""What the sparse solvers need of a graph: polynomials in its Laplacian L, and the spectrum of L."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from ..arrays import Array
from ..linalg.sparse_cholesky import Dissection, SparseFactor
from ..progress import Monitor
from .bases import model_laplacian, site_scales
from .frequencies import Frequencies, geometric_gains
from .graph import Graph

_SMALL_COMPONENT = 300
"""Up to this size all the eigenvalues take less time than the quadrature's weights do."""
_SHIFT_STEP = 0.6
"""In log s. As log det(L + s) is analytic within π of that axis, the error falls like exp(−π² / step)."""


class Powers:
    """I, L, …, L^degree, as ``values`` on one dissection."""

    def __init__(
        self, laplacian: sparse.csr_matrix, centres: Array | None, degree: int, monitor: Monitor
    ) -> None:
        self._laplacian, self._identity = laplacian, sparse.identity(laplacian.shape[0], format="csr")
        powers, self._patterns = [self._identity], [self._identity.astype(bool)]
        for _ in monitor.each(range(degree)):
            powers.append(powers[-1] @ laplacian)
            self._patterns.append(self._patterns[-1] + self._patterns[-1] @ laplacian.astype(bool))
        self.dissection = Dissection(self._patterns[-1], centres, monitor)
        self.values = np.array([self.dissection.values(power) for power in powers])

    @cached_property
    def _sandwiches(self) -> list[sparse.csr_matrix]:
        """The linear maps from the diagonal of W to the values of W, LW + WL and LWL."""
        ends = self.dissection.rows, self.dissection.columns
        (i, j), (left, right) = (
            [matrix[end] for end in ends] for matrix in (self._identity, self._laplacian)
        )
        return [i.multiply(j), i.multiply(right) + left.multiply(j), left.multiply(right)]

    def sandwich(self, terms: tuple[float, float], diagonal: Array) -> Array:
        """The values of P W P, where ``terms`` are the a and b of P = a I + b L."""
        a, b = terms
        if b:
            return np.dot([a * a, a * b, b * b], [one @ diagonal for one in self._sandwiches])
        found = np.zeros(self.values.shape[1])
        found[self.dissection.diagonal] = a * a * diagonal
        return found

    def filtered_variances(self, terms: tuple[float, float], covariances: Array) -> Array:
        """The diagonal of P Σ P, from the values of Σ."""
        a, b = terms
        if not b:
            return a * a * covariances[self.dissection.diagonal]
        both_ways = covariances * np.where(self.dissection.rows == self.dissection.columns, 1, 2)
        return np.dot([a * a, a * b, b * b], [one.T @ both_ways for one in self._sandwiches])

    def filtered_covariances(self, terms: tuple[float, float], covariances: Array) -> sparse.coo_matrix:
        """P Σ P above the diagonal, between the sites that are near enough for the values of Σ to give it."""
        (a, b), ends = terms, (self.dissection.rows, self.dissection.columns)
        half = sparse.csr_matrix((covariances / (1 + (ends[0] == ends[1])), ends), self._identity.shape)
        found = half + half.T
        if b:
            moving, near = a * self._identity + b * self._laplacian, self._patterns[-3]
            found = (moving @ found @ moving).multiply(near)
        return sparse.triu(found, 1, format="coo")


class SparseGraph:
    """``null`` holds the unit vector that L takes to zero in each component, if there is one."""

    def __init__(self, graph: Graph, normalised: bool, geometric: bool, monitor: Monitor) -> None:
        self.graph, self._geometric, self.monitor = graph, geometric, monitor
        self.laplacian, self.scales = model_laplacian(graph, normalised), site_scales(graph, normalised)
        self.labels, self.sizes = graph.components, np.bincount(graph.components)
        self._members = sparse.csr_matrix((np.ones(graph.size), (self.labels, np.arange(graph.size))))
        squares = graph.degrees if normalised else np.ones(graph.size)
        self.has_null = self.totals(squares) > 0
        self.null = np.sqrt(squares / np.where(self.has_null, self.totals(squares), 1)[self.labels])
        self._powers: dict[int, Powers] = {}

    def totals(self, sites: Array) -> Array:
        """Sums within each component."""
        return self._members @ sites

    def powers(self, degree: int) -> Powers:
        if degree not in self._powers:
            self._powers[degree] = Powers(self.laplacian, self.graph.centres, degree, self.monitor)
        return self._powers[degree]

    def _factor(self, shifts: Array | float) -> SparseFactor:
        """Of L + diag(shifts)."""
        powers = self.powers(1)
        values = powers.values[1] + powers.sandwich((1, 0), np.broadcast_to(shifts, self.graph.size))
        return SparseFactor(powers.dissection, values, self.monitor)

    def _components(self) -> Iterator[tuple[int, Array]]:
        """Those of more than one site."""
        for label in self.monitor.each(np.flatnonzero(self.sizes > 1).tolist()):
            yield label, self._members.indices[self._members.indptr[label] : self._members.indptr[label + 1]]

    @cached_property
    def _intrinsic(self) -> tuple[Array, Array]:
        """The diagonal of the pseudo-inverse of L, and each component's sum of log ξ over ξ > 0.

        Tying down one site of each component makes L invertible, and projecting out ``null`` undoes that.
        """
        tied, null = self._members.indices[self._members.indptr[:-1]], self.null
        ties = np.zeros(self.graph.size)
        ties[tied] = self.laplacian.diagonal().max()
        factor = self._factor(ties)
        solved = factor.solve(null[:, None])[:, 0]
        variances = factor.inverse(self.monitor)[self.powers(1).dissection.diagonal]
        variances += null**2 * self.totals(null * solved)[self.labels] - 2 * null * solved
        return variances, self.totals(factor.log_pivots) - np.log(
            ties[tied] * null[tied] ** 2 + ~self.has_null
        )

    def _shifts(self) -> Array:
        """Spanning the eigenvalues, which lie between 1 / trace(L⁺) and twice the largest degree."""
        lowest, highest = 1 / self.totals(self._intrinsic[0]).max(), 2 * self.laplacian.diagonal().max()
        return np.exp(np.arange(np.log(lowest), np.log(highest) + 1, _SHIFT_STEP))

    def _with_lowest(self, parts: list[Array]) -> Frequencies:
        """Each component's lowest frequency, in their order, then rows of eigenvalue, count and label."""
        lowest = np.column_stack([~self.has_null, np.ones(len(self.sizes)), np.arange(len(self.sizes))])
        eigenvalues, counts, labels = np.vstack([lowest, *parts]).T.copy()
        return Frequencies(eigenvalues, counts, labels.astype(int))

    @cached_property
    def lumped(self) -> Frequencies:
        """Enough to give each component's size and level, with no factor."""
        labels = np.flatnonzero(self.sizes > 1)
        return self._with_lowest([np.column_stack([np.ones(len(labels)), self.sizes[labels] - 1, labels])])

    @cached_property
    def frequencies(self) -> Frequencies:
        """A quadrature rule for sums over the eigenvalues, fitted to exact values of log det(L + s)."""
        (variances, log_dets), parts = self._intrinsic, []
        shifts = self._shifts() if self.sizes.max() > _SMALL_COMPONENT else np.zeros(0)
        shifted = np.array([self.totals(self._factor(s).log_pivots) - np.log(s) for s in shifts])
        for label, sites in self._components():
            block = self.laplacian[sites][:, sites]
            if len(sites) <= _SMALL_COMPONENT:
                nodes, counts = (
                    np.maximum(np.linalg.eigvalsh(block.toarray())[1:], 1e-13),
                    np.ones(len(sites) - 1),
                )
            else:
                known = np.append(log_dets[label], shifted[:, label])
                nodes, counts = _quadrature(block, variances[sites].sum(), np.append(0, shifts), known)
            parts.append(np.column_stack([nodes, counts, np.full(len(nodes), label)]))
        found = self._with_lowest(parts)
        gains = geometric_gains(variances, self.labels)[found.labels] if self._geometric else 1.0
        return Frequencies(found.eigenvalues, found.counts, found.labels, gains)

    def ritz(self, columns: Array) -> tuple[Frequencies, Array]:
        """The frequencies, and further ones that count for nothing but carry the ``columns``, rotated.

        They are the eigenpairs of L within the span of (L + s)⁻¹ columns: a rational block Lanczos method
        (Ruhe 1984). That space holds any smooth function of L times the columns, so one pass serves every θ.
        """
        known, levels = self.frequencies, self.totals(self.null[:, None] * columns)
        centred = columns - self.null[:, None] * levels[self.labels]
        span = np.hstack([centred, *(self._factor(s).solve(centred) for s in self._shifts())])
        rows = [np.zeros((len(known.counts), columns.shape[1]))]
        rows[0][: len(levels)], nodes, labels = levels, [known.eigenvalues], [np.asarray(known.labels)]
        for label, sites in self._components():
            own = span[sites] / (np.linalg.norm(span[sites], axis=0) + 1e-300)
            basis = np.linalg.qr(np.column_stack([self.null[sites], own]))[0][:, 1:]
            eigenvalues, vectors = np.linalg.eigh(basis.T @ (self.laplacian[sites][:, sites] @ basis))
            rows.append(vectors.T @ (basis.T @ centred[sites]))
            nodes.append(np.maximum(eigenvalues, 1e-13))
            labels.append(np.full(len(eigenvalues), label))
        rotated, label_of = np.vstack(rows), np.concatenate(labels)
        counts = np.append(known.counts, np.zeros(len(rotated) - len(known.counts)))
        gains = np.broadcast_to(known.gains, known.counts.shape)[label_of]
        return Frequencies(np.concatenate(nodes), counts, label_of, gains), rotated


def _quadrature(
    laplacian: sparse.csr_matrix, trace_of_inverse: float, shifts: Array, log_dets: Array
) -> tuple[Array, Array]:
    """Nodes and counts for a connected graph's positive eigenvalues, given sums of log(ξ + s) over them.

    Many rules match those sums. This is the one nearest to Weyl's law, by which the eigenvalues of a map are
    evenly spaced: it is smooth, and so also good for the sums that it was not fitted to.
    """
    size, highest = laplacian.shape[0] - 1, 2 * laplacian.diagonal().max()
    nodes = np.exp(np.arange(-np.log(trace_of_inverse), np.log(highest) + 0.1, 0.05))
    mean = laplacian.diagonal().sum() / size
    rows = np.vstack(
        [np.ones(len(nodes)), nodes / mean, size / trace_of_inverse / nodes, np.log(shifts[:, None] + nodes)]
    )
    sums, spreads = np.append([size] * 3, log_dets), np.sqrt(np.minimum(nodes / mean, 1))
    # The sums are known to about twelve digits, and the ridge takes over where they say no more.
    system = np.vstack([rows * spreads, 1e-9 * np.eye(len(nodes))])
    # Not by nnls, whose method and arguments change with SciPy's version.
    wanted = np.append(sums, np.zeros(len(nodes))) / size
    counts = size * spreads * optimize.lsq_linear(system, wanted, (0, np.inf), "bvls", tol=1e-30).x
    return nodes[counts > 0], counts[counts > 0]
