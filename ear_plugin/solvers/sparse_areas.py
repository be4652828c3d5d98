"""Areas through a sparse precision: exact for a whole θ, and by a fitted ``Rational`` for any other.

With S the sites' scales, the data are S (P z + white) plus noise, where P = a I + b L and z has the sparse
precision Q. With W the precisions of all but P z, the posterior precision of z is A = Q + P W P, and

    log det V = log det A − log det Q − log det W + 2 log det S        (Rue and Held 2005, section 2.3).

Each component's level, which an intrinsic Q leaves free, gets its variance by a rank-one update.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyfromroots

from ..arrays import Array, Values
from ..covariances.rational import Rational
from ..covariances.spectra import Frequencies, Spectrum
from ..progress import Monitor
from .algebra import Draw, Gram, Moments
from .cholesky import SparseFactor
from .sparse_graph import SparseGraph
from .spectral import AreaSolver, floored_noise


class SparseSolver(AreaSolver):
    """For θ under ``fine_below`` the spectrum gets a zero: thrice the time, for a tenth of the error."""

    is_costly = prefers_design = True

    def __init__(
        self,
        lattice: SparseGraph,
        frequencies: Frequencies,
        spectrum: Spectrum,
        columns: Array,
        observed: Array,
        errors: Array,
        fine_below: float,
    ) -> None:
        self.lattice, self.frequencies, self.spectrum, self.fine_below = (
            lattice,
            frequencies,
            spectrum,
            fine_below,
        )
        self.columns, self.observed, self.errors = np.nan_to_num(columns), observed, errors
        self.is_large = len(observed) > 2500
        self.draws = 4 if len(observed) > 10000 else 8 if self.is_large else 24
        fitted = "" if spectrum.model.theta else " of a Markov field fitted to the EAR"
        self.name = f"{'' if fitted else 'exact, by '}a sparse Cholesky factor{fitted}"
        self._last: _Conditioned | None = None

    def _condition(self, values: Values, monitor: Monitor) -> _Conditioned:
        """The last is kept, as a likelihood is often followed by a smoothing at the same values."""
        if self._last is None or self._last.values != values:
            self._last = None
            self._last = _Conditioned(self, values, monitor)
        return self._last

    def gram(self, values: Values) -> Gram:
        return self._condition(values, self.lattice.monitor).gram

    def smooth(self, draw: Draw, monitor: Monitor, thirds: Array | None = None) -> tuple[Moments, Moments]:
        found, regression, scales = (
            self._condition(draw.values, monitor),
            draw.regression,
            self.lattice.scales,
        )
        weights, share = found.weights, found.white * found.weights
        covariances = found.factor.inverse(monitor)
        variance = (
            found.powers.filtered_variances(found.filter, covariances) - found.downdate * found.level**2
        )
        misses = (
            found.scaled
            - found.fitted
            + (found.downdate * found.level)[:, None] * found.levels[self.lattice.labels]
        )
        unexplained = (scales * (1 - share))[:, None] * misses
        own = scales**2 * ((1 - share) ** 2 * variance + (1 - share) * found.white)
        surface = Moments(
            self.columns[:, 0] - regression.residuals(unexplained),
            own + regression.variance(unexplained[:, 1:]),
        )
        if thirds is not None:
            surface = Moments(surface.mean, surface.variance, self._third(found, covariances, own, thirds))
        seen, solved = self.observed, (weights / scales)[:, None] * misses
        diagonal = weights * np.maximum(1 - weights * variance, 1e-13) / scales**2
        return surface, regression.left_out(self.columns[seen, 0], solved[seen], diagonal[seen])

    def _third(self, found: _Conditioned, covariances: Array, variances: Array, thirds: Array) -> Array:
        """From each site's own datum and those within the pattern of Q; the others weigh far less."""
        scales, near = self.lattice.scales, found.powers.filtered_covariances(found.filter, covariances)
        pulls = np.zeros(len(variances))
        pulls[self.observed] = thirds * (found.weights / scales**2)[self.observed] ** 3
        carried, i, j = 1 - found.white * found.weights, near.row, near.col
        between = scales[i] * scales[j] * (near.data - (found.downdate * found.level)[i] * found.level[j])
        cubes = between**3
        others = np.bincount(i, cubes * pulls[j], len(pulls)) + np.bincount(j, cubes * pulls[i], len(pulls))
        return carried**3 * others + pulls * (variances / carried) ** 3


class _Conditioned:
    """The posterior of z at one set of parameter values, for each column as the data."""

    def __init__(self, solver: SparseSolver, values: Values, monitor: Monitor) -> None:
        lattice, frequencies, spectrum = solver.lattice, solver.frequencies, solver.spectrum
        self.solver, self.values, labels, count = solver, values, lattice.labels, len(lattice.sizes)
        variances = spectrum.variances(values, frequencies)
        sigma2 = spectrum.sigma2(values, spectrum.whole or frequencies)
        self.sigma2 = np.broadcast_to(sigma2, variances.shape)[:count]
        noises = (floored_noise(values, variances) + solver.errors) / lattice.scales**2
        self.psi = 1.0 if spectrum.intrinsic else float(values["psi"])
        self.rational = self._fit(
            np.where(solver.observed, noises, np.inf) / self.sigma2[lattice.sizes.argmax()]
        )
        self.white = self.rational.white * self.sigma2[labels]
        self.weights = np.where(solver.observed, 1 / (noises + self.white), 0)
        # The roots are in x = 1 − ψ + ψ ξ, and the coefficients are those of the powers of L.
        self.roots = np.append(self.rational.poles, self.rational.zeros) + 1 - self.psi
        self.filter = (self.roots[-1], self.psi) if len(self.rational.zeros) else (1.0, 0.0)
        self.powers, self.unit = (
            lattice.powers(len(self.roots)),
            1 / (self.rational.scale * self.sigma2[labels]),
        )
        coefficients = polyfromroots(-self.roots) * self.psi ** np.arange(len(self.roots) + 1)
        precision = coefficients @ self.powers.values * self.unit[self.powers.dissection.rows]
        self.has_data = lattice.totals(solver.observed) > 0
        if not self.has_data.all():
            precision += self.powers.sandwich((1, 0), self._trace() * self.unit * ~self.has_data[labels])
        precision += self.powers.sandwich(self.filter, self.weights)
        self.factor = SparseFactor(self.powers.dissection, precision, monitor)

        self.scaled = solver.columns / lattice.scales[:, None]
        solved = self.factor.solve(
            np.column_stack([self._filtered(self.weights[:, None] * self.scaled), lattice.null])
        )
        self.z, self.fitted, self.level = (
            solved[:, :-1],
            self._filtered(solved[:, :-1]),
            self._filtered(solved[:, -1]),
        )
        self.levels = lattice.totals(lattice.null[:, None] * self.z)
        # Along the null vector, z is to have the variance that is wanted, less the white part's.
        wanted = (variances[:count] - self.rational.white * self.sigma2) / self.filter[0] ** 2
        excess = 1 - wanted * self.roots.prod() / (self.rational.scale * self.sigma2)
        self.ratios = np.where(
            lattice.has_null, wanted + excess * lattice.totals(lattice.null * solved[:, -1]), 1
        )
        self.downdates = lattice.has_null * excess / self.ratios
        self.downdate = self.downdates[labels]

    def _trace(self) -> float:
        """The precision that a component with no data needs to be factored, and which then drops out again.

        It lies midway, in logs, between the rounding error of Q and its least eigenvalue but the level's.
        """
        nodes = self.solver.spectrum.whole or self.solver.frequencies
        ends = nodes.eigenvalues[~nodes.null].min(), nodes.eigenvalues.max()
        least, largest = (np.prod(self.roots + self.psi * end) for end in ends)
        return max(max(np.sqrt(1e-16 * largest * least), 1e-13 * largest) - self.roots.prod(), 0.0)

    def _filtered(self, z: Array) -> Array:
        a, b = self.filter
        return a * z + b * (self.solver.lattice.laplacian @ z) if b else z

    def _fit(self, noises: Array) -> Rational:
        solver, theta = self.solver, float(self.values["theta"])
        nodes = (solver.spectrum.whole or solver.frequencies).binned
        x, counts = 1 - self.psi + self.psi * nodes.eigenvalues[~nodes.null], nodes.counts[~nodes.null]
        noise = (
            1.0
            if np.isinf(noises).all() or solver.spectrum.model.theta
            else _even_noise(noises, x**-theta, counts)
        )
        return Rational.fit(theta, x, counts, noise, zeros=int(theta < solver.fine_below))

    @cached_property
    def gram(self) -> Gram:
        """The squares are summed as misfit plus roughness, which cannot cancel however small the noise."""
        solver, lattice, frequencies = self.solver, self.solver.lattice, self.solver.frequencies
        rough, misses, seen = self.z, self.scaled - self.fitted, solver.observed
        for root in self.roots:
            rough = root * rough + self.psi * (lattice.laplacian @ rough)
        squares = (self.weights * misses.T) @ misses + (self.unit * self.z.T) @ rough
        squares += (self.downdates * self.levels.T) @ self.levels
        kept = ~frequencies.null & self.has_data[frequencies.labels]
        prior = self.rational.precision(1 - self.psi + self.psi * frequencies.eigenvalues[kept])
        log_det = (lattice.totals(self.factor.log_pivots) + np.log(self.ratios))[self.has_data].sum()
        log_det -= frequencies.counts[kept] @ np.log(prior / self.sigma2[frequencies.labels][kept])
        return Gram(
            log_det + np.log(lattice.scales[seen] ** 2 / self.weights[seen]).sum(), squares, seen.sum()
        )


def _even_noise(noises: Array, variances: Array, counts: Array) -> float:
    """The one noise variance that tells as much of the field as these do, on average over the sites.

    Both give the same mean of 1 / (noise + c), where c is a site's variance given all the others.
    """
    cavity, noise = np.average(variances, weights=counts), 0.0
    for _ in range(8):
        precisions = 1 / (noises + cavity)
        noise = float((1 - cavity * precisions).mean() / precisions.mean()) + 1e-300
        cavity = np.average(variances, weights=counts / (variances + noise))
    return noise


class LanczosSolver(SparseSolver):
    """With a value in every area and one noise variance, the likelihood needs no factor, and no fit to θ."""

    is_costly = prefers_design = False

    @cached_property
    def _ritz(self) -> tuple[Frequencies, Array]:
        return self.lattice.ritz(self.columns)

    def gram(self, values: Values) -> Gram:
        frequencies, rotated = self._ritz
        total = self.spectrum.variances(values, frequencies)
        total = total + floored_noise(values, total)
        return Gram(frequencies.counts @ np.log(total), rotated.T / total @ rotated, len(self.columns))
