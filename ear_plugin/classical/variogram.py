"""Empirical semivariograms, and models fitted to them by weighted least squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Callable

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
# Each rise takes the distance over the range and a shape. Then come the bounds of those that are fitted.
_RANGE = (0.01, 10.0)
_RISES: dict[
    str, tuple[Callable[[Array, Any], Array], tuple[float, float] | None, tuple[float, float] | None]
] = {
    "linear": (lambda h, _: h, None, None),
    "power": (np.power, None, (0.05, 1.99)),
    "exponential": (lambda h, _: 1 - classical.exponential(h), _RANGE, None),
    "spherical": (lambda h, _: 1 - classical.spherical(h), _RANGE, None),
    "gaussian": (lambda h, _: 1 - classical.gaussian(h), _RANGE, None),
    "matern": (lambda h, nu: 1 - classical.matern(h, nu), _RANGE, (0.1, 10.0)),
}


@dataclass(frozen=True, eq=False)
class Lags:
    """A row for each bin with pairs. ``direction`` is in degrees from north, or NaN for all of them."""

    distance: Array
    pairs: Array
    gamma: Array
    direction: Array
    points: int

    def towards(self, direction: float) -> Lags:
        rows = np.isnan(self.direction) if np.isnan(direction) else self.direction == direction
        return Lags(
            self.distance[rows], self.pairs[rows], self.gamma[rows], self.direction[rows], self.points
        )


def _azimuths(first: Array, second: Array) -> Array:
    """In radians clockwise from north. On a sphere, halfway between the two."""
    step = second - first
    if step.shape[1] == 2:
        return np.arctan2(*step.T)
    middle = first + second
    return np.arctan2(middle[:, 0] * step[:, 1] - middle[:, 1] * step[:, 0], step[:, 2] * lengths(middle))


def bin_pairs(
    points: Array,
    values: Array,
    width: float | None = None,
    reach: float | None = None,
    directions: int = 1,
    *,
    most: float = MOST_PAIRS,
    monitor: Monitor = QUIET,
) -> Lags:
    """Bins are closed on the right. Past ``most`` pairs, a random sample of the points is used.

    Points with three coordinates are on a sphere, and their distances are along great circles.
    """
    reach = reach or diagonal(without_strays(points)) / 3
    width = width or reach / 15
    if not (reach > 0 and reach / 1e4 <= width):
        raise InputError(
            "The points need different places, and the lag width must give at most 10,000 bins. Use "
            "a wider lag."
        )
    probes, is_sphere = points[spread_evenly(len(points), 300)], points.shape[1] == 3
    chord = 2 * RADIUS * np.sin(min(reach / RADIUS, np.pi) / 2) if is_sphere else reach
    crowd = cKDTree(points).query_ball_point(probes, chord, return_length=True).mean()
    share = min(np.sqrt(2 * most / crowd / len(points)), 1)
    kept = np.random.default_rng(0).permutation(len(points))[: int(share * len(points))]
    kept = kept[np.argsort(points[kept, 0])]
    points, values, count = points[kept], values[kept], int(np.ceil(reach / width - 1e-9))
    sums = np.zeros((3, directions * count))
    for run in monitor.each(list(slices(len(points), int(1e6 / (crowd * share + 1))))):
        # Sorted by x, a run's later partners lie in one strip.
        stop = np.searchsorted(points[:, 0], points[run.stop - 1, 0] + chord, "right")
        found = cKDTree(points[run]).sparse_distance_matrix(
            cKDTree(points[run.start : stop]), chord, output_type="ndarray"
        )
        found = found[found["i"] < found["j"]]
        first, second, distances = found["i"] + run.start, found["j"] + run.start, found["v"]
        if is_sphere:
            distances = 2 * RADIUS * np.arcsin(np.minimum(distances / (2 * RADIUS), 1))
        bins = np.clip(np.ceil(distances / width - 1e-12).astype(int) - 1, 0, count - 1)
        if directions > 1:
            bins += count * (
                np.round(_azimuths(points[first], points[second]) * directions / np.pi).astype(int)
                % directions
            )
        sums += [
            np.bincount(bins, weight, directions * count)
            for weight in (None, distances, (values[first] - values[second]) ** 2 / 2)
        ]
    angles = np.full(count, np.nan)
    if directions > 1:
        sums = np.hstack([sums.reshape(3, directions, count).sum(axis=1), sums])
        angles = np.append(angles, np.repeat(180 * np.arange(directions) / directions, count))
    used = sums[0] > 0
    pairs, distances, halves = sums[:, used]
    return Lags(distances / pairs, pairs.astype(int), halves / pairs, angles[used], len(points))


@dataclass(frozen=True)
class Curve:
    """The linear and power models have no sill; their ``range`` is the last lag, and their sill the height
    there.

    ``shape`` is the exponent of the power model, or the Matérn's ν.
    """

    model: str
    nugget: float
    partial_sill: float
    range: float
    shape: float
    misfit: float

    @property
    def sill(self) -> float:
        return self.nugget + self.partial_sill

    def __call__(self, distances: Array) -> Array:
        return self.nugget + self.partial_sill * _RISES[self.model][0](distances / self.range, self.shape)


def fit_curve(lags: Lags, model: str) -> Curve:
    """Weighted by pairs / distance², as in gstat. The nugget and sill are solved for at each range."""
    if len(lags.gamma) < 3 or not lags.gamma.any():
        raise InputError(
            "Fewer than 3 bins have pairs that differ. Use a longer maximum distance or a narrower lag."
        )
    rise, ranges, shapes = _RISES[model]
    last, top = float(lags.distance.max()), float(lags.gamma.max())
    roots = np.sqrt(lags.pairs) / np.maximum(lags.distance / last, 0.01)
    roots /= np.linalg.norm(roots)

    def solve(logs: Sequence[float]) -> Curve:
        reach, shape = np.exp(logs[0]) if ranges else 1.0, np.exp(logs[-1]) if shapes else np.nan
        sizes, misfit = optimize.nnls(
            np.column_stack([roots, roots * rise(lags.distance / last / reach, shape)]),
            roots * lags.gamma / top,
        )
        nugget, partial_sill = (top * sizes).tolist()
        return Curve(model, nugget, partial_sill, float(reach * last), float(shape), float(misfit))

    bounds = np.log([pair for pair in (ranges, shapes) if pair])
    if not len(bounds):
        return solve([])
    start = min(
        product(*(np.linspace(low, high, 17)[1:-1] for low, high in bounds)),
        key=lambda logs: solve(logs).misfit,
    )
    return solve(
        simplex_minimum(lambda logs: solve(list(logs)).misfit, start, bounds, xatol=1e-7, fatol=1e-12).x
    )
