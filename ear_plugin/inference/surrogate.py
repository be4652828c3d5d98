"""A proposal that is shaped by a cheap surrogate for the log posterior.

Every evaluation of the posterior gives its height, which says far more than a weighted draw does. A spline
through the heights so far follows the curved ridges that these posteriors have. Samplers correct for it
with the true density, so there its errors cost only time. Nested Laplace measures them, and then trusts it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .proposals import StudentMixture
from .spline import Evaluations, Spline, Warp

_TRIES = 25
"""The most candidates from the envelope that are screened for each draw, roughly and on average."""
_LEAST_ACCEPTANCE = 0.08 / _TRIES
"""This floor keeps a little of the envelope everywhere, so that no region can be missed for good."""


@dataclass(frozen=True, eq=False)
class ScreenedProposal:
    """A proposal that draws from an ``envelope``, and thins the draws by rejection to the spline's shape.

    With s the spline's log density and e the envelope's, a candidate is kept with the probability
    exp(s − e − ``ceiling``), but at most 1 and at least a small floor. With no spline, all are kept.
    """

    envelope: StudentMixture
    spline: Spline | None = None
    ceiling: float = 0.0

    def _log_acceptance(self, points: Array) -> Array:
        if self.spline is None:
            return np.zeros(len(points))
        log_ratios = _log_ratios(self.spline, self.envelope, points)
        return np.clip(log_ratios - self.ceiling, np.log(_LEAST_ACCEPTANCE), 0)

    def log_density(self, points: Array) -> Array:
        """The log density at each row of scores. It is not normalised: see ``log_mass``."""
        return self.envelope.log_density(points) + self._log_acceptance(points)

    def log_mass(self, rng: np.random.Generator) -> float:
        """The log of the normalising constant: the share of the envelope that is kept, to a tenth or so."""
        acceptances = np.exp(self._log_acceptance(self.envelope.draw(1000, rng)))
        return float(np.log(acceptances.mean()))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Make independent draws, one to a row."""
        kept = np.zeros((0, self.envelope.means.shape[1]))
        while len(kept) < count:
            candidates = self.envelope.draw(max(8 * (count - len(kept)), 200), rng)
            is_accepted = self._log_acceptance(candidates) > -rng.standard_exponential(len(candidates))
            kept = np.vstack([kept, candidates[is_accepted]])
        return kept[:count]

    def refit(self, evaluations: Evaluations, warp: Warp, rng: np.random.Generator) -> ScreenedProposal:
        """Fit a new spline to the ``evaluations``, and then fit the envelope to that spline.

        If there are too few for a spline, the envelope is fitted to the highest few points instead.
        """
        dimension = evaluations.points.shape[1]
        candidates = self.envelope.draw(400 * dimension, rng)
        spline = Spline.through(evaluations, warp, np.clip(candidates, -30, 30))
        if spline is None:
            highest = evaluations.points[np.argsort(-evaluations.heights)[: dimension + 2]]
            return ScreenedProposal(
                self.envelope.refit(highest, np.full(len(highest), 1 / len(highest)), rng)
            )

        envelope = self.envelope
        # The second pass reaches the tails that the first has found.
        for _ in range(2):
            log_ratios = _log_ratios(spline, envelope, candidates)
            # The largest importance weights are capped, so that no few candidates decide the fit.
            weights = np.exp(np.minimum(log_ratios - np.quantile(log_ratios, 0.998), 0)) + 1e-12
            envelope = envelope.refit(candidates, weights / weights.sum(), rng).widened(1.1)
            candidates = envelope.draw(len(candidates), rng)
        return ScreenedProposal(envelope, spline, _log_ceiling(_log_ratios(spline, envelope, candidates)))


def _log_ratios(spline: Spline, envelope: StudentMixture, points: Array) -> Array:
    """The log of the spline's density over the envelope's."""
    return spline.heavy_tailed_heights(points) - envelope.log_density(points)


def _log_ceiling(log_ratios: Array) -> float:
    """The log of the bound M for rejection sampling, from the log ratios of the spline to the envelope.

    M is e^0.5 times the largest ratio among some of the envelope's draws. But it is at most ``_TRIES`` times
    their mean, which bounds the cost. For that mean, the largest 1% of the ratios are capped.
    """
    ordered = np.sort(log_ratios)
    capped = np.minimum(ordered, ordered[-len(ordered) // 100])
    log_mean = np.logaddexp.reduce(capped) - np.log(len(ordered))
    return float(min(log_mean + np.log(_TRIES), ordered[-1] + 0.5))
