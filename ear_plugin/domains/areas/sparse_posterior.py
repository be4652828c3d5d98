"""The posterior of a field on a graph at one set of parameter values, through a sparse precision.

With S the sites' scales, the data are S (P z + white) plus noise, where P = a I + b L and z has the sparse
precision Q. With W the precisions of all but P z, the posterior precision of z is A = Q + P W P, and

    log det V = log det A − log det Q − log det W + 2 log det S        (Rue and Held 2005, section 2.3).

Each component's level, which an intrinsic Q leaves free, gets its variance by a rank-one update.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Callable

import numpy as np
from numpy.polynomial.polynomial import polyfromroots

from ...arrays import Array, Values
from ...covariances.rational import MOST_POLES, RationalSpectrum
from ...covariances.spectra import Spectrum
from ...covariances.variances import floored_noise
from ...graphs.frequencies import Frequencies
from ...graphs.sparse_graph import SparseGraph
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior, Gram
from ...linalg.sparse_cholesky import SparseFactor
from ...progress import Monitor

LEAST_NOISE = 1e-6
"""Of a typical frequency's variance. With less, rounding spoils the predictions of values left out."""
_WORST_CONDITION = 1e14
"""Rounding then moves a variance by about a percent."""


@dataclass(frozen=True, eq=False)
class SparseModel:
    """``columns`` and the known error variances ``errors`` have a row for every site, observed or not."""

    lattice: SparseGraph
    frequencies: Frequencies
    spectrum: Spectrum
    columns: Array
    observed: Array
    errors: Array
    fine_below: float = 0.0
    """For a θ under this the fitted spectrum gets a zero: thrice the time, for a tenth of the error."""


def capped(values: Values) -> Values:
    return {**values, "theta": min(values["theta"], MOST_POLES)}


class SparsePosterior:
    """Each column is taken as the data in turn. All is in units of the sites' scales."""

    def __init__(self, model: SparseModel, values: Values, monitor: Monitor) -> None:
        self.model, self.values, self.lattice = model, values, model.lattice
        values = capped(values)
        lattice, spectrum, count = model.lattice, model.spectrum, len(model.lattice.sizes)
        self._map_frequencies = spectrum.whole or model.frequencies
        self._psi = 1.0 if spectrum.intrinsic else float(values["psi"])
        # The frequencies begin with each component's level.
        variances = spectrum.variances(values, model.frequencies)
        self._sigma2 = np.broadcast_to(spectrum.sigma2(values, self._map_frequencies), variances.shape)[
            :count
        ]
        noises = (
            np.where(model.observed, floored_noise(values, variances, LEAST_NOISE) + model.errors, np.inf)
            / lattice.scales**2
        )
        self._has_data = lattice.totals(model.observed) > 0
        *better, last = self._fits(float(values["theta"]), noises / self._sigma2[lattice.sizes.argmax()])
        for fit in better:
            with suppress(np.linalg.LinAlgError):
                self._factorise(fit(), noises, monitor)
                break
        else:
            self._factorise(last(), noises, monitor)

        data = model.columns / lattice.scales[:, None]
        solved = self._factor.solve(
            np.column_stack([self._filtered(self._weights[:, None] * data), lattice.null])
        )
        self._z, along_null = solved[:, :-1], solved[:, -1]
        self._misses = data - self._filtered(self._z)
        self._levels = lattice.totals(lattice.null[:, None] * self._z)
        self._covariance_with_level = self._filtered(along_null)
        # Sherman and Morrison, to give each level its variance v where Q gives it the precision q. With m its
        # posterior variance before, the determinant gains v + (1 − q v) m. Either v or q may be 0.
        v = (variances[:count] - self._rational.white * self._sigma2) / self._filter[0] ** 2
        excess, m = 1 - self._roots.prod() * self._unit * v, lattice.totals(lattice.null * along_null)
        self._determinant_gains = np.where(lattice.has_null, v + excess * m, 1)
        self._downdates = lattice.has_null * excess / self._determinant_gains

    def _fits(self, theta: float, noises: Array) -> list[Callable[[], RationalSpectrum]]:
        """From the closest to the best conditioned. A smooth field in much noise strains double precision."""
        nodes = self._map_frequencies.binned
        x, counts = 1 - self._psi + self._psi * nodes.eigenvalues[~nodes.null], nodes.counts[~nodes.null]
        noise = _even_noise(noises, x**-theta, counts) if theta != 1 and self.model.observed.any() else 1.0

        def fit(zeros: int, order: int) -> RationalSpectrum:
            found = RationalSpectrum.fit(theta, x, counts, noise, zeros, order)
            # About the condition number of A: Q at the highest frequency, over P W P at the lowest.
            condition = found.precision(x[-1:])[0] * (noise + found.white) / found.zeros.prod() ** 2
            if order + zeros > 1 and not condition < _WORST_CONDITION:
                raise np.linalg.LinAlgError("The precision is too ill-conditioned.")
            return found

        orders = range(math.ceil(theta), 0, -1)
        fine = [partial(fit, 1, orders[0])] if theta < self.model.fine_below else []
        return [*fine, *(partial(fit, 0, order) for order in orders)]

    def _factorise(self, rational: RationalSpectrum, noises: Array, monitor: Monitor) -> None:
        self._rational, self._white = rational, rational.white * self._sigma2[self.lattice.labels]
        self._weights = 1 / (noises + self._white)
        # Q is the product of (root + ψ L) over these, times the unit. With a zero, the last is P's.
        self._roots = np.append(rational.poles, rational.zeros) + 1 - self._psi
        self._unit = 1 / (rational.scale * self._sigma2)
        self._filter = (self._roots[-1], self._psi) if len(rational.zeros) else (1.0, 0.0)
        self._powers = self.lattice.powers(len(self._roots))
        self._factor = SparseFactor(self._powers.dissection, self._posterior_precision(), monitor)

    def _posterior_precision(self) -> Array:
        powers, labels = self._powers, self.lattice.labels
        coefficients = polyfromroots(-self._roots) * self._psi ** np.arange(len(self._roots) + 1)
        precision = coefficients @ powers.values * self._unit[labels][powers.dissection.rows]
        if not self._has_data.all():
            # A component with no data needs a trace of precision to be factored. It is put midway, in logs,
            # between the rounding error of Q and its least eigenvalue but the level's.
            eigenvalues = self._map_frequencies.eigenvalues[~self._map_frequencies.null]
            least, largest = (
                np.prod(self._roots + self._psi * x) for x in (eigenvalues.min(), eigenvalues.max())
            )
            trace = max(max(np.sqrt(1e-16 * largest * least), 1e-13 * largest) - self._roots.prod(), 0.0)
            precision += powers.sandwich((1, 0), trace * (self._unit * ~self._has_data)[labels])
        return precision + powers.sandwich(self._filter, self._weights)

    def _filtered(self, z: Array) -> Array:
        a, b = self._filter
        return a * z + b * (self.lattice.laplacian @ z) if b else z

    @cached_property
    def gram(self) -> Gram:
        """The squares are summed as misfit plus roughness, which cannot cancel however small the noise."""
        lattice, frequencies, seen, rough = self.lattice, self.model.frequencies, self.model.observed, self._z
        for root in self._roots:
            rough = root * rough + self._psi * (lattice.laplacian @ rough)
        squares = (self._weights * self._misses.T) @ self._misses + (
            self._unit[lattice.labels] * self._z.T
        ) @ rough
        squares += (self._downdates * self._levels.T) @ self._levels
        kept = ~frequencies.null & self._has_data[frequencies.labels]
        prior = self._rational.precision(1 - self._psi + self._psi * frequencies.eigenvalues[kept])
        log_det = (lattice.totals(self._factor.log_pivots) + np.log(self._determinant_gains))[
            self._has_data
        ].sum()
        log_det -= frequencies.counts[kept] @ np.log(prior / self._sigma2[frequencies.labels][kept])
        log_det += np.log(lattice.scales[seen] ** 2 / self._weights[seen]).sum()
        return Gram(log_det, squares, seen.sum())

    def smooth(
        self, regression: CoefficientPosterior, thirds: Array | None, omitted: Array | None, monitor: Monitor
    ) -> tuple[Moments, Moments]:
        """As ``AreaSolver.smooth``. The white part takes its ``share`` of each datum's miss."""
        model, labels, scales, weights = self.model, self.lattice.labels, self.lattice.scales, self._weights
        covariances, share = self._factor.inverse(monitor), self._white * weights
        downdate = self._downdates[labels] * self._covariance_with_level
        variance = (
            self._powers.filtered_variances(self._filter, covariances)
            - downdate * self._covariance_with_level
        )
        misses = self._misses + downdate[:, None] * self._levels[labels]
        unexplained = (scales * (1 - share))[:, None] * misses
        own, third, seen = (
            scales**2 * (1 - share) * ((1 - share) * variance + self._white),
            None,
            model.observed,
        )
        if thirds is not None:
            # From each site's own datum and those within the pattern of Q; the others weigh far less.
            near, pulls = self._powers.filtered_covariances(self._filter, covariances), np.zeros(len(own))
            i, j, pulls[seen] = near.row, near.col, thirds * (weights / scales**2)[seen] ** 3
            cubes = (scales[i] * scales[j] * (near.data - downdate[i] * self._covariance_with_level[j])) ** 3
            others = np.bincount(i, cubes * pulls[j], len(own)) + np.bincount(j, cubes * pulls[i], len(own))
            third = (1 - share) ** 3 * others + pulls * (own / (1 - share)) ** 3
        surface = regression.smoothed(model.columns[:, 0], unexplained, omitted)
        solved = (weights / scales)[:, None] * misses
        diagonal = weights * np.maximum(1 - weights * variance, 1e-13) / scales**2
        return Moments(surface.mean, own + surface.variance, third), regression.left_out(
            model.columns[seen, 0], solved[seen], diagonal[seen]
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
