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
from .proposals import StudentMixture
from .target import Target

_METHOD = "adaptive importance sampling (population Monte Carlo)"
_DRAWS_PER_TERM = 10
"""The draws in a batch for each mean and covariance of one component.

About a tenth of the draws are effective, which is then enough to fit one component.
"""
_SMALLEST_BATCH = 100
_MOST_COMPONENTS = 8
"""Enough to follow a ridge with one bend, and to cover its tails."""
_EM_STEPS = 25
"""The components start at random draws, and need about this many steps to spread along a ridge."""
_STEADY_GROWTH = 0.03
"""The relative growth in any SD from one batch to the next that Monte Carlo error explains."""
_SCOUT_SHARE = 0.2
"""The weight of one more component, the scout, which is stretched along the ridge.

Any probability that lies further on then gets large weights, which fail the check and draw the next mixture
towards it.
"""
_SCOUT_STRETCH = 2.5


def sample_population(
    target: Target,
    rough_draws: Array,
    effort: Effort,
    most_evaluations: int,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Posterior:
    """Sample the parameters, starting from the ``rough_draws`` (draw × score) that another method gave.

    It stops once the weights pass their check and the posterior SDs have stopped growing, or when another
    batch would exceed ``most_evaluations``.
    """
    dimension = rough_draws.shape[1]
    means_and_covariances = dimension * (dimension + 3) // 2
    batch_size = max(_DRAWS_PER_TERM * means_and_covariances, _SMALLEST_BATCH)
    distinct, copies = np.unique(rough_draws, axis=0, return_counts=True)
    proposal = _BentMixture.fit(distinct, copies / copies.sum(), rng)
    history = _DrawHistory()
    sds = rough_draws.std(axis=0)
    rows: list[Array] = []
    log_ratios: list[Array] = []
    while True:
        points = proposal.draw(batch_size, rng)
        states = list(target.evaluate_each(list(points), monitor))
        # A finite floor keeps the differences of log densities from being NaN.
        heights = np.maximum([state.log_density for state in states], -1e300)
        rows += [np.append(point, state.draw_coefficients(rng)) for point, state in zip(points, states)]
        log_ratios.append(heights - proposal.log_density(points))
        weights = best_weights(log_ratios, effort)

        history.add(proposal, points, heights)
        fitting_weights = history.weights()
        previous_sds = sds
        sds = np.sqrt(_covariance(history.points, fitting_weights).diagonal())
        # Weights can look even while the mixture is still finding its way along a ridge.
        is_steady = bool(np.all(sds < (1 + _STEADY_GROWTH) * previous_sds))
        has_converged = is_steady and check_weights(weights, effort).passed
        if has_converged or len(rows) + batch_size > most_evaluations:
            return weighted_posterior(_METHOD, target, rows, weights, effort, rng)
        proposal = _BentMixture.fit(history.points, fitting_weights, rng)


@dataclass(frozen=True, eq=False)
class _Bend:
    """A shear that shifts every other score by a cubic function of the ``pivot`` score. Its Jacobian is 1."""

    pivot: int
    ends: tuple[float, float]
    """The lowest and the highest value of the pivot among the points to which the bend was fitted."""
    coefficients: Array
    """A row for each of the four ``_cubic_terms``, and a column for each score."""

    @classmethod
    def fit(cls, points: Array, weights: Array) -> _Bend:
        """Find the bend, about any pivot, whose removal leaves the weighted points the least volume."""

        def log_volume(bend: _Bend) -> float:
            return np.linalg.slogdet(_covariance(bend.undo(points), weights))[1]

        bends = [cls._about(pivot, points, weights) for pivot in range(points.shape[1])]
        return min(bends, key=log_volume)

    @classmethod
    def _about(cls, pivot: int, points: Array, weights: Array) -> _Bend:
        """Regress the other scores on a cubic in the ``pivot`` score, by weighted least squares."""
        ends = (float(points[:, pivot].min()), float(points[:, pivot].max()))
        root_weights = np.sqrt(weights)[:, None]
        terms = _cubic_terms(points[:, pivot], ends)
        coefficients = np.linalg.lstsq(root_weights * terms, root_weights * points, rcond=None)[0]
        coefficients[:, pivot] = 0
        return cls(pivot, ends, coefficients)

    def apply(self, straightened: Array) -> Array:
        return straightened + _cubic_terms(straightened[:, self.pivot], self.ends) @ self.coefficients

    def undo(self, points: Array) -> Array:
        return points - _cubic_terms(points[:, self.pivot], self.ends) @ self.coefficients


def _cubic_terms(scores: Array, ends: tuple[float, float]) -> Array:
    """Columns of 1, x, x² and x³, where x is the score scaled to run from −1 to 1 between the ``ends``.

    Beyond the ends, the cube carries on as a parabola.
    """
    low, high = ends
    scaled = (2 * scores - low - high) / (high - low + 1e-12)
    beyond = scaled - np.clip(scaled, -1, 1)
    return np.column_stack([np.ones(len(scaled)), scaled, scaled**2, scaled**3 - beyond**3])


def _covariance(points: Array, weights: Array) -> Array:
    """The covariance of rows of scores, under weights that sum to one."""
    offsets = points - weights @ points
    # The points may be copies of a few. The floor is a thousandth of the prior's SD in every direction.
    return (offsets.T * weights) @ offsets + 1e-6 * np.eye(points.shape[1])


@dataclass(frozen=True, eq=False)
class _BentMixture:
    """A proposal that draws from a mixture of t distributions, and then bends the draws."""

    mixture: StudentMixture
    bend: _Bend

    @classmethod
    def fit(cls, points: Array, weights: Array, rng: np.random.Generator) -> _BentMixture:
        """Fit a bend to the weighted points, fit a mixture to them once straightened, and add the scout."""
        is_used = weights > 1e-3 * weights.max()
        points = points[is_used]
        weights = weights[is_used] / weights[is_used].sum()
        bend = _Bend.fit(points, weights)
        straightened = bend.undo(points)
        axes = np.linalg.cholesky(_covariance(straightened, weights))
        overall = StudentMixture.around(weights @ straightened, axes)
        fitted = overall.refit(straightened, weights, rng, most_components=_MOST_COMPONENTS, steps=_EM_STEPS)

        scout_root = overall.roots.copy()
        scout_root[0, bend.pivot] *= _SCOUT_STRETCH
        mixture = StudentMixture(
            shares=np.append((1 - _SCOUT_SHARE) * fitted.shares, _SCOUT_SHARE),
            means=np.vstack([fitted.means, overall.means]),
            roots=np.vstack([fitted.roots, scout_root]),
        )
        return cls(mixture, bend)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.bend.apply(self.mixture.draw(count, rng))

    def log_density(self, points: Array) -> Array:
        return self.mixture.log_density(self.bend.undo(points))


class _DrawHistory:
    """Every draw so far, with its log posterior density and the proposal that made it."""

    def __init__(self) -> None:
        self._proposals: list[_BentMixture] = []
        self._points: list[Array] = []
        self._heights: list[Array] = []

    def add(self, proposal: _BentMixture, points: Array, heights: Array) -> None:
        self._proposals.append(proposal)
        self._points.append(points)
        self._heights.append(heights)

    @property
    def points(self) -> Array:
        return np.vstack(self._points)

    def weights(self) -> Array:
        """Weigh each draw against the mean of all the proposals (Cornuet, Marin, Mira and Robert 2012).

        The largest √n of the n weights are cut down to the least of them, so that no few draws take over the
        fit. The weights sum to one.
        """
        points = self.points
        log_densities = [proposal.log_density(points) for proposal in self._proposals]
        log_ratios = np.concatenate(self._heights) - special.logsumexp(log_densities, axis=0)
        ceiling = np.sort(log_ratios)[-int(np.sqrt(len(points)))]
        return special.softmax(np.minimum(log_ratios, ceiling))
