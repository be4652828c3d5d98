"""Population Monte Carlo (Cappé, Douc, Guillin, Marin and Robert 2008), for a posterior that is hard to fit.

It is importance sampling from a mixture of Student t distributions, which is fitted again to the weighted
draws after each batch. The usual sampler shapes its proposal with a spline, and so needs few evaluations. But
in a dozen dimensions the spline can lose a long, curved ridge, such as that between the autocorrelation of a
series and its SD. Here the ridge is straightened first, and the mixture follows what is left of it. That
takes several times as many evaluations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array
from ..progress import Monitor
from .collapsed import best_weights, check_weights, weighted_posterior
from .posterior import Effort, Posterior
from .proposals import Proposal
from .target import Target

_METHOD = "adaptive importance sampling (population Monte Carlo)"
_DRAWS_PER_TERM = 10
"""Draws in a batch for each mean and covariance of one part. A tenth of them count, which fits one part."""
_MOST_PARTS = 8
"""Enough to follow a ridge with one bend, and to cover its tails."""
_EM_STEPS = 25
"""The parts start at random draws, and need about so many steps to spread along a ridge."""
_STEADY_GROWTH = 0.03
"""The growth in any SD from one batch to the next that Monte Carlo error explains."""
_SCOUT_SHARE, _SCOUT_STRETCH = 0.2, 2.5
"""One more part is stretched along the ridge. Any probability that lies further on then gets large weights,
which fail the check and draw the next mixture towards it."""


def batch_size(dimension: int) -> int:
    terms = dimension * (dimension + 3) // 2
    return max(_DRAWS_PER_TERM * terms, 100)


def sample_population(
    target: Target,
    rough_draws: Array,
    effort: Effort,
    most_evaluations: int,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Posterior:
    """Sample the parameters, starting from the ``rough_draws`` of their scores that another method gave."""
    count = batch_size(rough_draws.shape[1])
    distinct, copies = np.unique(rough_draws, axis=0, return_counts=True)
    proposal = _BentMixture.fit(distinct, copies / copies.sum(), rng)
    history = _History()
    spreads = rough_draws.std(axis=0)
    rows: list[Array] = []
    log_ratios: list[Array] = []
    while True:
        points = proposal.draw(count, rng)
        states = list(target.evaluate_each(list(points), monitor))
        densities = np.maximum([state.density for state in states], -1e300)
        rows += [np.append(point, state.extras(rng)) for point, state in zip(points, states)]
        log_ratios.append(densities - proposal.log_density(points))
        weights = best_weights(log_ratios, effort)
        history.add(proposal, points, densities)
        shares = history.shares()
        before, spreads = spreads, np.sqrt(_covariance(history.points, shares).diagonal())
        # Weights can look even while the mixture is still finding its way along a ridge.
        is_steady = bool(np.all(spreads < (1 + _STEADY_GROWTH) * before))
        if (is_steady and check_weights(weights, effort).passed) or len(rows) + count > most_evaluations:
            return weighted_posterior(_METHOD, target, rows, weights, effort, rng)
        proposal = _BentMixture.fit(history.points, shares, rng)


@dataclass(frozen=True, eq=False)
class _Bend:
    """A shear that shifts every score by a cubic function of the ``pivot`` score. Its Jacobian is 1."""

    pivot: int
    ends: tuple[float, float]
    coefficients: Array

    @classmethod
    def fit(cls, points: Array, shares: Array) -> _Bend:
        """The bend, about any pivot, whose removal leaves the weighted points the least volume."""
        bends = [cls._about(pivot, points, shares) for pivot in range(points.shape[1])]
        return min(bends, key=lambda bend: np.linalg.slogdet(_covariance(bend.undo(points), shares))[1])

    @classmethod
    def _about(cls, pivot: int, points: Array, shares: Array) -> _Bend:
        ends = (float(points[:, pivot].min()), float(points[:, pivot].max()))
        roots = np.sqrt(shares)[:, None]
        powers = _cubic_terms(points[:, pivot], ends)
        coefficients = np.linalg.lstsq(roots * powers, roots * points, rcond=None)[0]
        coefficients[:, pivot] = 0
        return cls(pivot, ends, coefficients)

    def apply(self, straight: Array) -> Array:
        return straight + _cubic_terms(straight[:, self.pivot], self.ends) @ self.coefficients

    def undo(self, points: Array) -> Array:
        return points - _cubic_terms(points[:, self.pivot], self.ends) @ self.coefficients


def _cubic_terms(scores: Array, ends: tuple[float, float]) -> Array:
    """The first four powers of the scores, scaled to the ``ends``. Beyond those the cube is a parabola."""
    low, high = ends
    scaled = (2 * scores - low - high) / (high - low + 1e-12)
    beyond = scaled - np.clip(scaled, -1, 1)
    return np.column_stack([np.ones(len(scaled)), scaled, scaled**2, scaled**3 - beyond**3])


def _covariance(points: Array, shares: Array) -> Array:
    offsets = points - shares @ points
    # The points may be copies of a few. The floor is a thousandth of the prior's SD in every direction.
    return (offsets.T * shares) @ offsets + 1e-6 * np.eye(points.shape[1])


@dataclass(frozen=True, eq=False)
class _BentMixture:
    """A proposal: a mixture of t distributions, whose draws are then bent."""

    mixture: Proposal
    bend: _Bend

    @classmethod
    def fit(cls, points: Array, shares: Array, rng: np.random.Generator) -> _BentMixture:
        is_used = shares > 1e-3 * shares.max()
        points = points[is_used]
        shares = shares[is_used] / shares[is_used].sum()
        bend = _Bend.fit(points, shares)
        straight = bend.undo(points)
        single = Proposal.around(shares @ straight, np.linalg.cholesky(_covariance(straight, shares)))
        fitted = single.refit(straight, shares, rng, most_parts=_MOST_PARTS, steps=_EM_STEPS)
        scout = single.roots.copy()
        scout[0, bend.pivot] *= _SCOUT_STRETCH
        mixture = Proposal(
            np.append((1 - _SCOUT_SHARE) * fitted.shares, _SCOUT_SHARE),
            np.vstack([fitted.means, single.means]),
            np.vstack([fitted.roots, scout]),
        )
        return cls(mixture, bend)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.bend.apply(self.mixture.draw(count, rng))

    def log_density(self, points: Array) -> Array:
        return self.mixture.log_density(self.bend.undo(points))


class _History:
    """Every draw so far, with the proposals that made them."""

    def __init__(self) -> None:
        self._proposals: list[_BentMixture] = []
        self._points: list[Array] = []
        self._densities: list[Array] = []

    def add(self, proposal: _BentMixture, points: Array, densities: Array) -> None:
        self._proposals.append(proposal)
        self._points.append(points)
        self._densities.append(densities)

    @property
    def points(self) -> Array:
        return np.vstack(self._points)

    def shares(self) -> Array:
        """Each draw's weight against the mean of all the proposals (Cornuet, Marin, Mira and Robert 2012).

        The largest √n of the n weights are cut down to the next, so that no few draws take over the fit.
        """
        points = self.points
        proposed = special.logsumexp([one.log_density(points) for one in self._proposals], axis=0)
        log_ratios = np.concatenate(self._densities) - proposed
        ceiling = np.sort(log_ratios)[-int(np.sqrt(len(points)))]
        return special.softmax(np.minimum(log_ratios, ceiling))
