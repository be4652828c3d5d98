"""The posterior of a field on a graph at one set of parameter values, through a sparse precision.

With S the sites' scales, the data are S (P z + white) plus noise, where P = a I + b L and z has the sparse
precision Q. For a whole θ that is exact, with P = I and no white part. For any other θ, all three come from a
``RationalSpectrum``. With W the precisions of all but P z, the posterior precision of z is A = Q + P W P, and

    log det V = log det A − log det Q − log det W + 2 log det S        (Rue and Held 2005, section 2.3).

Each component's level, which an intrinsic Q leaves free, gets its variance by a rank-one update.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyfromroots

from ...arrays import Array, Values
from ...covariances.rational import MOST_POLES, RationalSpectrum
from ...covariances.spectra import Spectrum
from ...covariances.variances import floored_noise
from ...graphs.frequencies import Frequencies
from ...graphs.laplacian_powers import NO_FILTER, LinearFilter
from ...graphs.sparse_graph import SparseGraph
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior, Gram
from ...linalg.sparse_cholesky import SparseFactor
from ...progress import Monitor

LEAST_NOISE = 1e-6
"""As a share of a typical frequency's variance. With less, rounding spoils the leave-one-out predictions."""
_WORST_CONDITION = 1e14
"""At this condition number, rounding moves a variance by about a percent."""
_EQUIVALENT_NOISE_STEPS = 8


@dataclass(frozen=True, eq=False)
class SparseModel:
    """A field on a graph, and its data: ``columns``, ``observed`` and ``errors`` as for an ``AreaSolver``."""

    graph: SparseGraph
    frequencies: Frequencies
    """They begin with the level of each of the graph's components, in order."""
    spectrum: Spectrum
    columns: Array
    observed: Array
    errors: Array
    fine_below: float = 0.0
    """For a lower θ the fitted spectrum gets a zero, which takes thrice the time for a tenth of the error."""


def with_capped_theta(values: Values) -> Values:
    """The parameter values, with θ lowered if need be to the highest order that can be factored."""
    return {**values, "theta": min(values["theta"], MOST_POLES)}


class SparsePosterior:
    """Factors A at one set of parameter values, and finds the posterior mean of z.

    Each column is taken as the data in turn. The data are divided by the sites' scales S on the way in, and
    the results are multiplied by them again.
    """

    def __init__(self, model: SparseModel, values: Values, monitor: Monitor) -> None:
        self.values = values
        self._model = model
        graph = self._graph = model.graph
        spectrum = model.spectrum
        values = with_capped_theta(values)
        self._psi = 1.0 if spectrum.intrinsic else float(values["psi"])
        self._map_frequencies = spectrum.whole or model.frequencies
        """Those of the whole map, of which this graph may be only a patch."""
        self._has_data = graph.totals(model.observed) > 0
        """For each component."""

        component_count = len(graph.sizes)
        variances = spectrum.variances(values, model.frequencies)
        sigma2 = np.broadcast_to(spectrum.sigma2(values, self._map_frequencies), variances.shape)
        self._sigma2 = sigma2[:component_count]
        """For each component."""
        # A site without data is one with infinite noise.
        noises = np.where(
            model.observed, floored_noise(values, variances, LEAST_NOISE) + model.errors, np.inf
        )
        noises = noises / graph.scales**2

        self._factorise_closest_approximation(float(values["theta"]), noises, monitor)
        self._solve(level_variances=variances[:component_count])

    def _factorise_closest_approximation(self, theta: float, noises: Array, monitor: Monitor) -> None:
        """Factor A for the closest rational spectrum that double precision can cope with.

        A smooth field in much noise makes A ill-conditioned. Ever lower orders are then tried, down to 1.
        """
        binned = self._map_frequencies.binned
        # The field's spectrum is σ² x^−θ.
        x = 1 - self._psi + self._psi * binned.eigenvalues[~binned.null]
        counts = binned.counts[~binned.null]
        noise = 1.0
        if theta != 1 and self._model.observed.any():
            mainland = self._graph.sizes.argmax()
            noise = _equivalent_noise(noises / self._sigma2[mainland], x**-theta, counts)

        # Each candidate is a number of zeros and an order. The last resort, (0, 1), comes after them all.
        highest_order = math.ceil(theta)
        candidates = [(0, order) for order in range(highest_order, 1, -1)]
        if theta < self._model.fine_below:
            candidates.insert(0, (1, highest_order))
        for zero_count, order in candidates:
            with suppress(np.linalg.LinAlgError):
                rational = RationalSpectrum.fit(theta, x, counts, noise, zero_count, order)
                _check_condition(rational, x, noise)
                self._factorise(rational, noises, monitor)
                return
        self._factorise(RationalSpectrum.fit(theta, x, counts, noise, 0, 1), noises, monitor)

    def _factorise(self, rational: RationalSpectrum, noises: Array, monitor: Monitor) -> None:
        """Set up P, Q and W for this spectrum, and factor A. Raises ``LinAlgError`` if rounding prevents it.

        Q is the product of (root + ψ L) over the roots, times a constant for each component. If the spectrum
        has a zero, P is the last of those factors.
        """
        self._rational = rational
        self._white_variances = rational.white * self._sigma2[self._graph.labels]
        self._weights = 1 / (noises + self._white_variances)
        self._roots = np.append(rational.poles, rational.zeros) + 1 - self._psi
        self._precision_constants = 1 / (rational.scale * self._sigma2)
        self._filter = LinearFilter(self._roots[-1], self._psi) if len(rational.zeros) else NO_FILTER
        self._powers = self._graph.powers(len(self._roots))
        self._factor = SparseFactor(self._powers.dissection, self._posterior_precision(), monitor)

    def _posterior_precision(self) -> Array:
        """The entries of A = Q + P W P, on the pattern of Q."""
        powers = self._powers
        labels = self._graph.labels
        polynomial = polyfromroots(-self._roots) * self._psi ** np.arange(len(self._roots) + 1)
        precision = polynomial @ powers.values * self._precision_constants[labels][powers.dissection.rows]
        if not self._has_data.all():
            constants_without_data = np.where(self._has_data, 0, self._precision_constants)
            precision += powers.sandwich(NO_FILTER, self._jitter() * constants_without_data[labels])
        return precision + powers.sandwich(self._filter, self._weights)

    def _jitter(self) -> float:
        """What a component with no data needs on the diagonal of Π (root + ψ L) in order to be factored.

        It raises the precision of the level to midway, in logs, between the rounding error of that matrix and
        its least eigenvalue apart from the level's.
        """
        eigenvalues = self._map_frequencies.eigenvalues[~self._map_frequencies.null]
        least = np.prod(self._roots + self._psi * eigenvalues.min())
        largest = np.prod(self._roots + self._psi * eigenvalues.max())
        level_precision = max(np.sqrt(1e-16 * largest * least), 1e-13 * largest)
        return max(level_precision - self._roots.prod(), 0.0)

    def _filtered(self, z: Array) -> Array:
        """P z."""
        a, b = self._filter
        if not b:
            return z
        return a * z + b * (self._graph.laplacian @ z)

    def _solve(self, level_variances: Array) -> None:
        """Find z = A⁻¹ P W y for each column y, and the corrections that give the levels their variances.

        Q gives a component's level u′z the precision q, where the model wants the variance v. Either may be
        0. With m = u′ A⁻¹ u, the formula of Sherman and Morrison multiplies the determinant by the gain
        v + (1 − q v) m, and takes d A⁻¹ u u′ A⁻¹ from the covariance of z, where the downdate d is
        (1 − q v) / gain.
        """
        graph = self._graph
        data = self._model.columns / graph.scales[:, None]
        solved = self._factor.solve(
            np.column_stack([self._filtered(self._weights[:, None] * data), graph.null])
        )
        solved_null = solved[:, -1]
        # These three have a column for each column of the data, and come before the correction.
        self._z = solved[:, :-1]
        self._residuals = data - self._filtered(self._z)
        self._levels = graph.totals(graph.null[:, None] * self._z)
        self._covariance_with_level = self._filtered(solved_null)

        v = (level_variances - self._rational.white * self._sigma2) / self._filter.a**2
        q = self._roots.prod() * self._precision_constants
        m = graph.totals(graph.null * solved_null)
        self._determinant_gains = np.where(graph.has_null, v + (1 - q * v) * m, 1)
        self._downdates = graph.has_null * (1 - q * v) / self._determinant_gains

    @cached_property
    def gram(self) -> Gram:
        """The terms of the likelihood."""
        return Gram(self._log_det(), self._squares(), self._model.observed.sum())

    def _squares(self) -> Array:
        """columns′ V⁻¹ columns, as the misfit r′ W r of the residuals r plus the roughness z′ Q z.

        Summed in that way, they cannot cancel however small the noise is.
        """
        graph = self._graph
        polynomial_z = self._z
        for root in self._roots:
            polynomial_z = root * polynomial_z + self._psi * (graph.laplacian @ polynomial_z)
        misfit = (self._weights * self._residuals.T) @ self._residuals
        roughness = (self._precision_constants[graph.labels] * self._z.T) @ polynomial_z
        level_correction = (self._downdates * self._levels.T) @ self._levels
        return misfit + roughness + level_correction

    def _log_det(self) -> float:
        """log det V, by the module's formula, over the components that have data."""
        graph = self._graph
        by_component = graph.totals(self._factor.log_pivots) + np.log(self._determinant_gains)
        log_det_posterior = by_component[self._has_data].sum()

        # The gains have accounted for the levels, so log det Q is summed over the other frequencies.
        frequencies = self._model.frequencies
        is_summed = ~frequencies.null & self._has_data[frequencies.labels]
        precisions = self._rational.precision(1 - self._psi + self._psi * frequencies.eigenvalues[is_summed])
        sigma2 = self._sigma2[frequencies.labels][is_summed]
        log_det_prior = frequencies.counts[is_summed] @ np.log(precisions / sigma2)

        observed = self._model.observed
        log_det_noise = np.log(graph.scales[observed] ** 2 / self._weights[observed]).sum()
        return log_det_posterior - log_det_prior + log_det_noise

    def smooth(
        self, regression: CoefficientPosterior, thirds: Array | None, omitted: Array | None, monitor: Monitor
    ) -> tuple[Moments, Moments]:
        """The surface and the leave-one-out predictions, as in ``AreaSolver.smooth``.

        A site's residual from P z is shared between the white part of the field and the noise, in proportion
        to their variances. With h the noise's share and s² the posterior variance of P z, the field has the
        variance h² s² + h × white.
        """
        labels = self._graph.labels
        scales = self._graph.scales
        weights = self._weights
        response = self._model.columns[:, 0]

        # The posterior of P z, with the correction for the levels.
        z_covariances = self._factor.inverse(monitor)
        level_downdate = self._downdates[labels] * self._covariance_with_level
        filtered_variance = (
            self._powers.filtered_variances(self._filter, z_covariances)
            - level_downdate * self._covariance_with_level
        )
        residuals = self._residuals + level_downdate[:, None] * self._levels[labels]

        noise_share = 1 - self._white_variances * weights
        field_variance = scales**2 * noise_share * (noise_share * filtered_variance + self._white_variances)
        third = None
        if thirds is not None:
            third = self._third_cumulants(thirds, z_covariances, level_downdate, noise_share, field_variance)
        unexplained = (scales * noise_share)[:, None] * residuals
        smoothed = regression.smoothed(response, unexplained, omitted)
        surface = Moments(smoothed.mean, field_variance + smoothed.variance, third)

        # These are V⁻¹ columns and the diagonal of V⁻¹, which rounding must not make negative.
        solved = (weights / scales)[:, None] * residuals
        diagonal = weights * np.maximum(1 - weights * filtered_variance, 1e-13) / scales**2
        observed = self._model.observed
        return surface, regression.left_out(response[observed], solved[observed], diagonal[observed])

    def _third_cumulants(
        self,
        data_thirds: Array,
        z_covariances: Array,
        level_downdate: Array,
        noise_share: Array,
        field_variance: Array,
    ) -> Array:
        """The third cumulant of the field at each site, given those of the observations' errors.

        Datum j adds its own third cumulant times the cube of its weight in the estimate at site i. That
        weight is the datum's precision times the posterior covariance of the field at i with S P z at j. Only
        a site's own datum and those within the pattern of Q are counted, as the others weigh far less. The
        other arguments are as in ``smooth``.
        """
        scales = self._graph.scales
        observed = self._model.observed
        size = len(observed)
        weighted_thirds = np.zeros(size)
        weighted_thirds[observed] = data_thirds * (self._weights / scales**2)[observed] ** 3

        # Each pair of sites is listed once, and contributes in both directions.
        pairs = self._powers.filtered_covariances(self._filter, z_covariances)
        i = pairs.row
        j = pairs.col
        cubes = (
            scales[i] * scales[j] * (pairs.data - level_downdate[i] * self._covariance_with_level[j])
        ) ** 3
        from_later = np.bincount(i, cubes * weighted_thirds[j], size)
        from_earlier = np.bincount(j, cubes * weighted_thirds[i], size)
        from_own_datum = weighted_thirds * (field_variance / noise_share) ** 3
        return noise_share**3 * (from_later + from_earlier) + from_own_datum


def _check_condition(rational: RationalSpectrum, x: Array, noise: float) -> None:
    """Raise ``LinAlgError`` if A would be too ill-conditioned, for a spectrum at the ascending nodes ``x``.

    The condition number is about Q at the highest frequency, over P W P at the lowest.
    """
    condition = rational.precision(x[-1:])[0] * (noise + rational.white) / rational.zeros.prod() ** 2
    if not condition < _WORST_CONDITION:
        raise np.linalg.LinAlgError("The precision is too ill-conditioned.")


def _equivalent_noise(noises: Array, variances: Array, counts: Array) -> float:
    """The one noise variance that tells as much of the field as the sites' ``noises`` do, on average.

    Both give the same mean of 1 / (noise + c), where c is the field's variance at a site given the data at
    all the others. As c depends on the noise in turn, the two are found by iteration. The field has these
    ``variances`` at so many frequencies as ``counts`` gives.
    """
    cavity_variance = np.average(variances, weights=counts)
    noise = 0.0
    for _ in range(_EQUIVALENT_NOISE_STEPS):
        precisions = 1 / (noises + cavity_variance)
        noise = float((1 - cavity_variance * precisions).mean() / precisions.mean()) + 1e-300
        cavity_variance = np.average(variances, weights=counts / (variances + noise))
    return noise
