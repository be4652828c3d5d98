"""A cheap surrogate for a log posterior: a spline through its values at the points evaluated so far.

A narrow, curved ridge is hard to interpolate, but the distance from it is easy. So the log posterior at the
scores z is taken apart, up to a constant, as

    −z′z / 2 − n (eᵐ − 1 − m) / 2 − u′u / 2 − remainder.

The first term is the prior. The second is the narrowest ridge, that of the overall variance, where m is the
log misfit of n observations. The third has any other ridges, where u summarises how far the forecasts lie
from those at the best point. Splines are fitted to m, to each entry of u, and to the remainder.

A *height* is a log density, and a *depth* is a distance below the greatest height.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array, slices

Warp = Callable[[Array], Array]
"""Takes rows of scores to coordinates in which the likelihood is smoother."""

_MOST_KNOTS = 900
"""This bounds the cost of a fit, which solves a dense system with a row for each knot."""
_GREATEST_DEPTH = 1e3
"""Greater depths are cut off here before the fit."""
_BATCH_ROWS = 128
"""How many points have their distances from the knots computed at once."""


class Evaluations(NamedTuple):
    """The evaluations of a posterior, with one row or entry of each array for each."""

    points: Array
    heights: Array
    log_misfits: Array
    sizes: Array
    """The number of observations, which is the same wherever the height is finite."""
    offsets: Array
    """Coordinates of the forecasts. There are no columns if the likelihood makes no forecasts."""

    def finite(self) -> Evaluations:
        """Those at which the density is above zero."""
        is_finite = np.isfinite(self.heights)
        return Evaluations(*(array[is_finite] for array in self))


def depth_of_bulk(dimension: int) -> float:
    """The depth within which nearly all of a normal posterior lies. Greater depths are compressed."""
    return 10.0 + 2 * dimension


@dataclass(frozen=True, eq=False)
class Spline:
    """A quadratic plus a cubic radial spline for each of the functions in the module's formula.

    They are functions of the whitened coordinates (warp(z) − ``centre``) ``whitener``.
    """

    warp: Warp
    centre: Array
    whitener: Array
    knots: Array
    coefficients: Array
    """A row for each knot and then for each term of the quadratic.

    The columns are for arcsinh(remainder / ``bulk_depth``), for m, and for each entry of u.
    """
    bulk_depth: float
    squared_radius: float
    """The spline is trusted within this squared distance of the origin of the whitened coordinates."""
    size: float
    """The number of observations, n."""
    profile_gain: float
    """How far the best log likelihood, profiled over the overall variance, lies above the greatest height."""

    @classmethod
    def through(cls, evaluations: Evaluations, warp: Warp, typical_points: Array) -> Spline | None:
        """Fit the spline, in coordinates that whiten the ``typical_points``.

        The result is None if too few evaluations are finite to fit a quadratic, with three to spare.
        """
        points, heights, log_misfits, sizes, offsets = evaluations.finite()
        dimension = points.shape[1]
        quadratic_terms = (dimension + 1) * (dimension + 2) // 2
        if len(points) < quadratic_terms + 3:
            return None

        centre, whitener = _whitening(warp(typical_points))
        whitened = (warp(points) - centre) @ whitener
        squared_radii = (whitened**2).sum(axis=1)
        bulk_depth = depth_of_bulk(dimension)
        is_in_bulk = heights >= heights.max() - bulk_depth
        kept = _choose_knots(squared_radii, is_in_bulk, dimension)
        knots = whitened[kept]

        # Without the prior and the misfit's penalty, a height is the profile log likelihood.
        profiled = heights + _misfit_penalty(log_misfits, sizes) + (points**2).sum(axis=1) / 2
        best = np.flatnonzero(is_in_bulk)[profiled[is_in_bulk].argmax()]
        depths = np.minimum(profiled[best] - profiled[kept], _GREATEST_DEPTH)
        offsets = offsets[kept] - offsets[best]
        remainders = depths - np.minimum((offsets**2).sum(axis=1) / 2, _GREATEST_DEPTH)
        functions = np.column_stack([np.arcsinh(remainders / bulk_depth), log_misfits[kept], offsets])

        # High points are all but interpolated. Deep ones, which would make it oscillate, are only approached.
        smoothing = 0.002 + 20 * np.arcsinh(depths / bulk_depth) ** 4
        squared_radius = float(max(squared_radii[is_in_bulk].max(), np.quantile(squared_radii, 0.9)))
        shrinkage = 0.0
        if offsets.size:
            # With offsets every function is nearly linear, so its quadratic part is shrunk. It then holds
            # beyond the knots too, which in few dimensions miss the ends of a ridge.
            shrinkage = 0.5
            squared_radius *= 1 + 10 / dimension
        return cls(
            warp=warp,
            centre=centre,
            whitener=whitener,
            knots=knots,
            coefficients=_fit_coefficients(knots, functions, smoothing, shrinkage),
            bulk_depth=bulk_depth,
            squared_radius=squared_radius,
            size=sizes[0],
            profile_gain=profiled[best] - heights.max(),
        )

    def depths(self, points: Array) -> Array:
        """Estimate how far the log density at each row of scores lies below the highest that was seen."""
        whitened = (self.warp(points) - self.centre) @ self.whitener
        # A spline is erratic beyond its knots, so there it takes the value at their edge and falls from that.
        squared_overshoot = np.maximum((whitened**2).sum(axis=1) / self.squared_radius, 1)
        whitened /= np.sqrt(squared_overshoot)[:, None]

        functions = self._functions_at(whitened)
        compressed_remainders, log_misfits = np.clip(functions[:, :2], -10, 10).T
        offsets = functions[:, 2:]
        shares_of_bulk = np.sinh(compressed_remainders) + (offsets**2).sum(axis=1) / (2 * self.bulk_depth)
        # The two floors, here and on the result, keep the spline from inventing a peak far above any seen.
        profiled_depths = self.bulk_depth * (np.maximum(shares_of_bulk, -0.1) + np.log(squared_overshoot))
        penalties = _misfit_penalty(log_misfits, self.size)
        depths = profiled_depths - self.profile_gain + penalties + (points**2).sum(axis=1) / 2
        return np.maximum(depths, -1)

    def heavy_tailed_heights(self, points: Array) -> Array:
        """The log density for a proposal to follow: minus the depth, but falling half as fast in the tails.

        Thin tails trap a chain, and thick ones are cheap. The rate changes at 2.5 below the mean depth of a
        normal posterior, which is half its dimension.
        """
        depths = self.depths(points)
        return -np.minimum(depths, (depths + points.shape[1] / 2 + 2.5) / 2)

    def _functions_at(self, whitened: Array) -> Array:
        """Evaluate the fitted functions, as point × function."""
        knot_count = len(self.knots)
        # Single precision is twice as quick, and its error is far below the spline's own.
        points = whitened.astype(np.float32)
        knots = self.knots.astype(np.float32)
        weights = self.coefficients[:knot_count].astype(np.float32)
        radial = [
            _cubed_distances(points[rows], knots) @ weights for rows in slices(len(points), _BATCH_ROWS)
        ]
        return np.concatenate(radial) + _quadratic_basis(whitened) @ self.coefficients[knot_count:]


def _misfit_penalty(log_misfit: Array, size: Array | float) -> Array:
    """What a Gaussian log likelihood loses when all variances are too small by the factor exp(log_misfit)."""
    return size / 2 * (np.expm1(log_misfit) - log_misfit)


def _whitening(points: Array) -> tuple[Array, Array]:
    """The mean of some rows, and the matrix by which to multiply them to make their covariance I."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    least_variance = 1e-12 * variances[-1] + 1e-100
    return points.mean(axis=0), directions / np.sqrt(np.maximum(variances, least_variance))


def _choose_knots(squared_radii: Array, is_in_bulk: Array, dimension: int) -> Array:
    """The indices of the evaluations that serve as knots.

    Two thirds of the allowance goes to the latest ones. The rest goes to the rare points that are far out and
    still high, as those mark the tails.
    """
    most = min(_MOST_KNOTS, 20 * dimension**2 + 20)
    outermost = np.argsort(squared_radii * is_in_bulk)[-most // 3 :]
    latest = np.arange(len(squared_radii))[-2 * most // 3 :]
    return np.union1d(outermost, latest)


def _fit_coefficients(knots: Array, functions: Array, smoothing: Array, shrinkage: float) -> Array:
    """Fit a smoothing spline to each column of ``functions``, which has a row for each knot.

    With K the cubed distances between knots and B the quadratic basis, the radial coefficients a and the
    polynomial ones b solve (K + S) a + B b = f and B′ a = R b. S and R are diagonal: S has each knot's
    ``smoothing``, and R has the ``shrinkage`` of the terms of second order.
    """
    basis = _quadratic_basis(knots)
    term_count = basis.shape[1]
    is_second_order = np.arange(term_count) > knots.shape[1]
    ridge = np.where(is_second_order, shrinkage, 0) + 1e-9
    radial = _cubed_distances(knots, knots) + np.diag(smoothing)
    system = np.block([[radial, basis], [basis.T, -np.diag(ridge)]])
    return np.linalg.solve(system, np.vstack([functions, np.zeros((term_count, functions.shape[1]))]))


def _quadratic_basis(points: Array) -> Array:
    """Columns for a constant, each coordinate, and the product of each two coordinates."""
    first, second = np.triu_indices(points.shape[1])
    return np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])


def _cubed_distances(first: Array, second: Array) -> Array:
    """|x − y|³ between each row x of ``first`` and each row y of ``second``."""
    first_norms = (first * first).sum(axis=1, keepdims=True)
    second_norms = (second * second).sum(axis=1, keepdims=True)
    # One matrix product gives every −2 x′y + x′x + y′y. Rounding can leave that just below zero.
    left = np.hstack([first, first_norms, np.ones_like(first_norms)])
    right = np.hstack([-2 * second, np.ones_like(second_norms), second_norms])
    powers = left @ right.T
    np.abs(powers, out=powers)
    powers *= np.sqrt(powers)
    return powers
