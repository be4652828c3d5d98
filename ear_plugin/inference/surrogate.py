"""A proposal shaped by a cheap surrogate for the log posterior.

Every evaluation of the posterior gives its height, which says far more than a weighted draw does. A spline
through the heights so far follows the curved ridges that these posteriors have. Samplers correct for it
with the true density, so there its errors cost only time. Nested Laplace measures them, and then trusts it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..arrays import Array, slices
from .proposals import Proposal

Warp = Callable[[Array], Array]
"""Takes rows of scores to coordinates in which the likelihood is smoother."""
_MOST_KNOTS = 900

_TRIES = 25
"""How many cheap candidates are screened for each draw."""


def depth_of_bulk(dimension: int) -> float:
    """Nearly all of a normal posterior lies within this depth of its peak. Deeper values are compressed."""
    return 10.0 + 2 * dimension


def _penalty(log_misfit: Array, count: Array | float) -> Array:
    """What the Gaussian likelihood loses when all variances are too small by the factor exp(log_misfit)."""
    return count / 2 * (np.expm1(log_misfit) - log_misfit)


@dataclass(frozen=True, eq=False)
class Spline:
    """A quadratic plus a cubic radial spline, in whitened coordinates, for each of a few smooth functions.

    A narrow, curved ridge is hard to interpolate, but the distance from it is easy. The narrowest is that of
    the overall variance, which is known in closed form given log(misfit / count). Any others are half the
    squares of the forecasts' offsets. So those are the functions, with the height that is left without them.
    """

    warp: Warp
    centre: Array
    whitener: Array
    knots: Array
    coefficients: Array
    bulk_depth: float
    squared_radius: float
    count: float
    profile_gain: float

    @classmethod
    def through(cls, points: Array, states: Array, warp: Warp, typical: Array) -> Spline | None:
        """``states`` has the log density, log misfit, count and any offsets at each point.

        None if too few are usable.
        """
        points, states = (array[np.isfinite(states[:, 0])] for array in (points, states))
        dimension, (heights, log_misfits, counts) = points.shape[1], states.T[:3]
        terms, bulk_depth = (dimension + 1) * (dimension + 2) // 2, depth_of_bulk(dimension)
        if len(points) < terms + 3:
            return None
        profiled = heights + _penalty(log_misfits, counts) + (points**2).sum(axis=1) / 2
        features = warp(typical)
        strengths, axes = np.linalg.eigh(np.atleast_2d(np.cov(features.T)))
        centre = features.mean(axis=0)
        whitener = axes / np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1] + 1e-100))
        white, is_high = (warp(points) - centre) @ whitener, heights >= heights.max() - bulk_depth
        radii, most = (white**2).sum(axis=1), min(_MOST_KNOTS, 20 * dimension**2 + 20)
        # The rare points that are far out and still high mark the tails, so they are always kept.
        kept = np.union1d(np.argsort(radii * is_high)[-most // 3 :], np.arange(len(points))[-2 * most // 3 :])
        best = np.flatnonzero(is_high)[profiled[is_high].argmax()]
        knots, offsets = white[kept], states[kept, 3:] - states[best, 3:]
        depths = np.minimum(profiled[best] - profiled[kept], 1e3)
        levels = np.arcsinh((depths - np.minimum((offsets**2).sum(axis=1) / 2, 1e3)) / bulk_depth)
        # High points are all but interpolated. Deep ones, which would make it ring, are only approached.
        basis, smoothing = _quadratic(knots), 0.002 + 20 * np.arcsinh(depths / bulk_depth) ** 4
        # With offsets every function is nearly straight, so its quadratic part is shrunk.
        ridge = np.where(np.arange(terms) > dimension, 0.5 * bool(offsets.size), 0) + 1e-9
        system = np.block(
            [[_cubed_distances(knots, knots) + np.diag(smoothing), basis], [basis.T, -np.diag(ridge)]]
        )
        functions = np.column_stack([levels, log_misfits[kept], offsets])
        coefficients = np.linalg.solve(system, np.vstack([functions, np.zeros((terms, functions.shape[1]))]))
        squared_radius = float(max(radii[is_high].max(), np.quantile(radii, 0.9)))
        # Nearly straight functions hold beyond the knots, which in few dimensions miss the ends of a ridge.
        squared_radius *= 1 + 10 / dimension if offsets.size else 1
        gain = profiled[best] - heights.max()
        return cls(warp, centre, whitener, knots, coefficients, bulk_depth, squared_radius, counts[0], gain)

    def depths(self, points: Array) -> Array:
        """How far the log density lies below the highest that was seen."""
        white, count = (self.warp(points) - self.centre) @ self.whitener, len(self.knots)
        # A spline is wild beyond its knots, so there it takes the value at their edge and falls from that.
        beyond = np.maximum((white**2).sum(axis=1) / self.squared_radius, 1)
        white /= np.sqrt(beyond)[:, None]
        # Single precision is twice as quick, and its error is far below the spline's own.
        rough, knots, weights = (x.astype(np.float32) for x in (white, self.knots, self.coefficients[:count]))
        radial = [_cubed_distances(rough[run], knots) @ weights for run in slices(len(white), 128)]
        functions = np.concatenate(radial) + _quadratic(white) @ self.coefficients[count:]
        levels, log_misfits = np.clip(functions[:, :2], -10, 10).T
        profiled = np.sinh(levels) + (functions[:, 2:] ** 2).sum(axis=1) / (2 * self.bulk_depth)
        depths = self.bulk_depth * (np.maximum(profiled, -0.1) + np.log(beyond)) - self.profile_gain
        return np.maximum(depths + _penalty(log_misfits, self.count) + (points**2).sum(axis=1) / 2, -1)

    def __call__(self, points: Array) -> Array:
        """Past the bulk it falls at half the rate: thin tails trap a chain, and thick ones are cheap."""
        depths = self.depths(points)
        return -np.minimum(depths, (depths + points.shape[1] / 2 + 2.5) / 2)


def _quadratic(points: Array) -> Array:
    first, second = np.triu_indices(points.shape[1])
    return np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])


def _cubed_distances(first: Array, second: Array) -> Array:
    own, other = ((x * x).sum(axis=1, keepdims=True) for x in (first, second))
    squares = (
        np.hstack([first, own, np.ones_like(own)]) @ np.hstack([-2 * second, np.ones_like(other), other]).T
    )
    np.abs(squares, out=squares)
    squares *= np.sqrt(squares)
    return squares


@dataclass(frozen=True, eq=False)
class Screened:
    """Draws from ``envelope``, thinned by rejection to the spline's shape wherever that lies beneath it.

    A floor keeps a little of the envelope everywhere, so that no region can be missed for good.
    """

    envelope: Proposal
    spline: Spline | None = None
    ceiling: float = 0.0

    def _log_acceptance(self, points: Array) -> Array:
        if self.spline is None:
            return np.zeros(len(points))
        return np.clip(
            self.spline(points) - self.envelope.log_density(points) - self.ceiling, np.log(0.08 / _TRIES), 0
        )

    def log_density(self, points: Array) -> Array:
        """Up to a constant."""
        return self.envelope.log_density(points) + self._log_acceptance(points)

    def log_mass(self, rng: np.random.Generator) -> float:
        """The log of that constant: the share of the envelope that is kept, to within a tenth or so."""
        return float(np.log(np.exp(self._log_acceptance(self.envelope.draw(1000, rng))).mean()))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        kept = np.zeros((0, self.envelope.means.shape[1]))
        while len(kept) < count:
            offers = self.envelope.draw(max(8 * (count - len(kept)), 200), rng)
            kept = np.vstack(
                [kept, offers[self._log_acceptance(offers) > -rng.standard_exponential(len(offers))]]
            )
        return kept[:count]

    def refit(self, points: Array, states: Array, warp: Warp, rng: np.random.Generator) -> Screened:
        offers = self.envelope.draw(400 * points.shape[1], rng)
        spline = Spline.through(points, states, warp, np.clip(offers, -30, 30))
        if spline is None:
            best = points[np.argsort(-states[:, 0])[: points.shape[1] + 2]]
            return Screened(self.envelope.refit(best, np.full(len(best), 1 / len(best)), rng))
        envelope = self.envelope
        # The second pass reaches the tails that the first has found.
        for _ in range(2):
            logs = spline(offers) - envelope.log_density(offers)
            weights = np.exp(np.minimum(logs - np.quantile(logs, 0.998), 0)) + 1e-12
            envelope = envelope.refit(offers, weights / weights.sum(), rng).widened(1.1)
            offers = envelope.draw(len(offers), rng)
        logs = np.sort(spline(offers) - envelope.log_density(offers))
        typical = np.logaddexp.reduce(np.minimum(logs, logs[-len(logs) // 100])) - np.log(len(logs))
        return Screened(envelope, spline, float(min(typical + np.log(_TRIES), logs[-1] + 0.5)))
