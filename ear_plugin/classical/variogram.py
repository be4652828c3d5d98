"""Empirical semivariograms, and models fitted to them by weighted least squares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Callable, NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import cKDTree

from ..arrays import Array, slices, spread_evenly
from ..covariances import classical
from ..errors import InputError
from ..geometry.coordinates import diagonal, lengths, without_strays
from ..geometry.globe import RADIUS
from ..portable import simplex_minimum
from ..progress import QUIET, Monitor

MOST_PAIRS = 4e7
_PAIRS_AT_ONCE = 1e6
_DEFAULT_BINS = 15
_MOST_BINS = 1e4
_PROBE_POINTS = 300
"""The number of points whose neighbours are counted, to estimate how many pairs there are."""
_GRID_STEPS = 15
"""The values of each parameter that are tried, to choose where the search for a curve starts."""
_LEAST_WEIGHTED_DISTANCE = 0.01
"""As a share of the last lag. A nearer bin is weighted as if it were this far, so no weight is infinite."""


class _CurveFamily(NamedTuple):
    """A model of the semivariogram, with the bounds of whichever of its range and its shape are fitted."""

    rise: Callable[[Array, float], Array]
    """The curve with no nugget and a partial sill of 1, as a function of distance / range and the shape."""
    range_bounds: tuple[float, float] | None = None
    """In multiples of the last lag."""
    shape_bounds: tuple[float, float] | None = None


_RANGE_BOUNDS = (0.01, 10.0)
_FAMILIES = {
    "linear": _CurveFamily(lambda h, _: h),
    "power": _CurveFamily(np.power, shape_bounds=(0.05, 1.99)),
    "exponential": _CurveFamily(lambda h, _: 1 - classical.exponential(h), _RANGE_BOUNDS),
    "spherical": _CurveFamily(lambda h, _: 1 - classical.spherical(h), _RANGE_BOUNDS),
    "gaussian": _CurveFamily(lambda h, _: 1 - classical.gaussian(h), _RANGE_BOUNDS),
    "matern": _CurveFamily(lambda h, nu: 1 - classical.matern(h, nu), _RANGE_BOUNDS, (0.1, 10.0)),
}


@dataclass(frozen=True, eq=False)
class EmpiricalVariogram:
    """An empirical semivariogram. Each array has an entry for every bin that holds any pairs."""

    distance: Array
    """The mean distance between the two points of a pair."""
    pairs: Array
    """The number of pairs."""
    gamma: Array
    """The semivariance."""
    direction: Array
    """In degrees clockwise from north, or NaN for a bin that pools all directions."""
    points: int
    """The number of points that were used."""

    def towards(self, direction: float) -> EmpiricalVariogram:
        """The bins of one ``direction``. NaN selects the omnidirectional bins."""
        rows = np.isnan(self.direction) if np.isnan(direction) else self.direction == direction
        return EmpiricalVariogram(
            self.distance[rows], self.pairs[rows], self.gamma[rows], self.direction[rows], self.points
        )


def bin_pairs(
    points: Array,
    values: Array,
    lag_width: float | None = None,
    max_distance: float | None = None,
    directions: int = 1,
    *,
    most: float = MOST_PAIRS,
    monitor: Monitor = QUIET,
) -> EmpiricalVariogram:
    """Estimate the semivariance in each bin as the mean of (zᵢ − zⱼ)² / 2 over its pairs (Matheron 1962).

    The bins are closed on the right. By default, 15 of them cover a third of the diagonal of the points'
    bounding box. With several ``directions``, the omnidirectional bins are followed by those of each sector,
    of which the first is centred on north. Past ``most`` pairs, a random sample of the points is used.

    ``points`` is n × 2 on a plane, or n × 3 on the globe, where distances are along great circles.
    """
    max_distance = max_distance or diagonal(without_strays(points)) / 3
    lag_width = lag_width or max_distance / _DEFAULT_BINS
    if not (max_distance > 0 and max_distance / _MOST_BINS <= lag_width):
        raise InputError(
            "The points need different places, and the lag width must give at most 10,000 bins. Use "
            "a wider lag."
        )
    is_sphere = points.shape[1] == 3
    # A k-d tree measures straight lines, which on the globe are chords.
    search_radius = _chord_of(max_distance) if is_sphere else max_distance
    kept, neighbours_per_point = _sample_points(points, search_radius, most)
    points = points[kept]
    values = values[kept]

    lag_count = int(np.ceil(max_distance / lag_width - 1e-9))
    bin_count = directions * lag_count
    # The three rows are the number of pairs, and the sums of their distances and their semivariances.
    sums = np.zeros((3, bin_count))
    for first, second, distances in _close_pairs(points, search_radius, neighbours_per_point, monitor):
        if is_sphere:
            distances = _arcs_of(distances)
        bins = np.clip(np.ceil(distances / lag_width - 1e-12).astype(int) - 1, 0, lag_count - 1)
        if directions > 1:
            bins += lag_count * _sectors(points[first], points[second], directions)
        sums[0] += np.bincount(bins, None, bin_count)
        sums[1] += np.bincount(bins, distances, bin_count)
        sums[2] += np.bincount(bins, (values[first] - values[second]) ** 2 / 2, bin_count)

    angles = np.full(lag_count, np.nan)
    if directions > 1:
        omnidirectional = sums.reshape(3, directions, lag_count).sum(axis=1)
        sums = np.hstack([omnidirectional, sums])
        angles = np.append(angles, np.repeat(180 * np.arange(directions) / directions, lag_count))
    has_pairs = sums[0] > 0
    pairs, distance_sums, semivariance_sums = sums[:, has_pairs]
    return EmpiricalVariogram(
        distance=distance_sums / pairs,
        pairs=pairs.astype(int),
        gamma=semivariance_sums / pairs,
        direction=angles[has_pairs],
        points=len(points),
    )


def _chord_of(arc: float) -> float:
    """Convert a distance along a great circle to the straight distance through the globe."""
    return 2 * RADIUS * np.sin(min(arc / RADIUS, np.pi) / 2)


def _arcs_of(chords: Array) -> Array:
    """Convert straight distances through the globe to distances along great circles."""
    return 2 * RADIUS * np.arcsin(np.minimum(chords / (2 * RADIUS), 1))


def _sample_points(points: Array, radius: float, most_pairs: float) -> tuple[Array, float]:
    """Choose as many random points as have about ``most_pairs`` pairs within ``radius``, or all of them.

    Return their indices in order of x, and the mean number of chosen points within the radius of a point.
    """
    probes = points[spread_evenly(len(points), _PROBE_POINTS)]
    neighbours_per_point = cKDTree(points).query_ball_point(probes, radius, return_length=True).mean()
    # Keeping a share s of the points keeps a share s² of the pairs.
    share = min(np.sqrt(2 * most_pairs / neighbours_per_point / len(points)), 1)
    kept = np.random.default_rng(0).permutation(len(points))[: int(share * len(points))]
    return kept[np.argsort(points[kept, 0])], neighbours_per_point * share


def _close_pairs(
    points: Array, radius: float, neighbours_per_point: float, monitor: Monitor
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield every pair within ``radius`` once, in batches of first indices, second indices and distances.

    The ``points`` must be sorted by x, so that the later partners of a batch all lie in one strip.
    """
    batch_size = int(_PAIRS_AT_ONCE / (neighbours_per_point + 1))
    for batch in monitor.each(slices(len(points), batch_size)):
        strip_end = np.searchsorted(points[:, 0], points[batch.stop - 1, 0] + radius, "right")
        strip = cKDTree(points[batch.start : strip_end])
        pairs = cKDTree(points[batch]).sparse_distance_matrix(strip, radius, output_type="ndarray")
        pairs = pairs[pairs["i"] < pairs["j"]]
        yield pairs["i"] + batch.start, pairs["j"] + batch.start, pairs["v"]


def _sectors(first: Array, second: Array, directions: int) -> Array:
    """Number the direction between each pair of points, among so many equal sectors of a half circle.

    Sector 0 is centred on north, and the rest follow clockwise. On the globe, the direction is taken halfway
    between the two points.
    """
    step = second - first
    if step.shape[1] == 2:
        east, north = step.T
    else:
        # Both components carry the same positive factor, which does not change the angle.
        middle = first + second
        east = middle[:, 0] * step[:, 1] - middle[:, 1] * step[:, 0]
        north = step[:, 2] * lengths(middle)
    return np.round(np.arctan2(east, north) * directions / np.pi).astype(int) % directions


@dataclass(frozen=True)
class VariogramCurve:
    """A fitted semivariogram, which gives the semivariances at any distances that it is called with.

    The linear and power models have no sill. Their ``range`` is the last lag, and their ``sill`` is the
    height of the curve there.
    """

    model: str
    nugget: float
    partial_sill: float
    range: float
    shape: float
    """The exponent of the power model or the Matérn's ν, and otherwise NaN."""
    misfit: float
    """The weighted root mean square error of the fit, relative to the highest semivariance."""

    @property
    def sill(self) -> float:
        return self.nugget + self.partial_sill

    def __call__(self, distances: Array) -> Array:
        rise = _FAMILIES[self.model].rise(distances / self.range, self.shape)
        return self.nugget + self.partial_sill * rise


def fit_curve(lags: EmpiricalVariogram, model: str) -> VariogramCurve:
    """Fit a ``model`` to an empirical semivariogram, with the weights pairs / distance², as in gstat.

    The curve is linear in the nugget and the partial sill, so non-negative least squares gives those at any
    range and shape. The logs of the range and the shape are searched on a grid, and then refined.
    """
    if len(lags.gamma) < 3 or not lags.gamma.any():
        raise InputError(
            "Fewer than 3 bins have pairs that differ. Use a longer maximum distance or a narrower lag."
        )
    family = _FAMILIES[model]
    last_lag = float(lags.distance.max())
    highest_gamma = float(lags.gamma.max())
    relative_distances = lags.distance / last_lag
    root_weights = np.sqrt(lags.pairs) / np.maximum(relative_distances, _LEAST_WEIGHTED_DISTANCE)
    root_weights /= np.linalg.norm(root_weights)
    weighted_gamma = root_weights * lags.gamma / highest_gamma

    def best_curve_at(log_parameters: Sequence[float] | Array) -> VariogramCurve:
        relative_range = np.exp(log_parameters[0]) if family.range_bounds else 1.0
        shape = np.exp(log_parameters[-1]) if family.shape_bounds else np.nan
        rise = family.rise(relative_distances / relative_range, shape)
        heights, misfit = optimize.nnls(np.column_stack([root_weights, root_weights * rise]), weighted_gamma)
        nugget, partial_sill = (highest_gamma * heights).tolist()
        fitted_range = float(relative_range * last_lag)
        return VariogramCurve(model, nugget, partial_sill, fitted_range, float(shape), float(misfit))

    def misfit_at(log_parameters: Sequence[float] | Array) -> float:
        return best_curve_at(log_parameters).misfit

    log_bounds = np.log([bounds for bounds in (family.range_bounds, family.shape_bounds) if bounds])
    if not len(log_bounds):
        return best_curve_at([])
    # The grid leaves out the bounds themselves.
    grid_axes = [np.linspace(low, high, _GRID_STEPS + 2)[1:-1] for low, high in log_bounds]
    start = min(product(*grid_axes), key=misfit_at)
    return best_curve_at(simplex_minimum(misfit_at, start, log_bounds, xatol=1e-7, fatol=1e-12).x)
