"""Picks out the values that may be wild, by their neighbours' median and with no model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...arrays import Array, Numbers
from ...fitting.domain import Domain, Surface
from ...likelihoods.transforms import LOG, Transform, log_for
from ...model.observations import Observations
from ...model.value_checks import FEWEST, missing_codes, repeated_floor
from .spikes import middle_of

LEAST_WILD = 5.0
"""In SDs. Real errors have heavier tails than the normal, and values nearer than this do little harm."""
MOST_SUSPECTS = 0.1
"""As a share of the values. More than this are a second population, not slips."""
HALF_NORMAL_MEDIAN, _HALF_NORMAL_QUARTILE = 0.674, 1.15
_SURELY_WILD = 20.0
_FALSE_ALARMS = 0.01
"""The share of clean data sets in which some value may pass for wild."""
_SUSPECT = 0.8
"""Of the z that is wild: the neighbours' median predicts less sharply than a model will."""
_PEER = 0.75
_SCATTERED = 0.2
"""The share of their neighbours that have the same value, which is at least this in a patch of three."""
_FEWEST = FEWEST + 1
_FEWEST_IN_A_GROUP = 3
"""So many tell its level apart from a slip."""
_FEWEST_FOR_A_TAIL = 1000
"""Twenty values then lie beyond the 98th percentile, which is enough to see how the errors tail off."""
_ODD_EXPOSURE = 10.0
"""An exposure this many times above or below the median is more likely at fault than its count."""


@dataclass(frozen=True, eq=False)
class Suspects:
    """Its arrays run over the ``sites`` that can be wild: those with a value, but for a hurdle's zeros."""

    observations: Observations
    domain: Domain[Surface]
    transform: Transform
    groups: Array | None = None
    """A label for every site of the domain."""

    @cached_property
    def sites(self) -> Array:
        counts = self.observations.non_gaussian
        return np.flatnonzero(counts.parts()[-1].observed if counts else self.observations.observed)

    @cached_property
    def values(self) -> Array:
        return self.observations.values[self.sites]

    @cached_property
    def neighbours(self) -> Array:
        """As rows of ``sites``. The outermost ring makes up for a lack of nearer ones."""
        rows = np.full(len(self.observations.values) + 1, -1)
        rows[self.sites] = np.arange(len(self.sites))
        *inner, outer = self.domain.neighbours(rows[:-1] >= 0, self.sites)
        near = np.hstack(inner)
        is_short = np.count_nonzero(near >= 0, axis=1) < 3
        return rows[np.hstack([near, np.where(is_short[:, None], outer, -1)]) if is_short.any() else near]

    def around(self, values: Array) -> Array:
        """The median over each site's neighbours, without any NaN."""
        return middle_of(np.append(values, np.nan)[self.neighbours])

    @cached_property
    def codes(self) -> Array:
        """Marks the codes for "missing": a known one wherever it lies, and a floor if scattered."""
        is_measured = ~self.observations.censored[self.sites]
        values = np.where(is_measured, self.values, np.nan)
        codes = np.isin(values, missing_codes(values[is_measured]))
        is_floor = np.isin(
            values, [] if self.observations.family else repeated_floor(values[is_measured & ~codes])
        )
        if is_floor.any() and is_floor.mean() <= MOST_SUSPECTS:
            beside = self.neighbours[is_floor]
            codes |= is_floor & (
                is_floor[beside[beside >= 0]].sum() < _SCATTERED * np.count_nonzero(beside >= 0)
            )
        return codes

    @cached_property
    def _exposure(self) -> Array:
        return np.asarray(self.observations.exposure)[self.sites]

    def _latent(self, transform: Transform) -> tuple[Array, Numbers]:
        """The values on the scale of η, and the SDs of their known errors there."""
        family, known = self.observations.family, self.observations.standard_errors
        if family is None:
            errors = known[self.sites] if known is not None and transform.is_linear else 0.0
            return transform.link.to_latent(self.values), errors
        latent = family.guess(self.values, self._exposure)
        if not family.is_discrete:
            return latent, 0.0
        # As for a Poisson count, whatever the dispersion. A count of zero is taken as a half.
        return latent, np.maximum(
            family.derivatives(self.values, self._exposure, latent, 1e6)[1], 0.5
        ) ** -0.5

    def _scores_on(self, transform: Transform) -> Array:
        """Each value less its neighbours' median, over its usual size: overall, or half that nearby."""
        latent, errors = self._latent(transform)
        latent = np.where(self.codes | np.isinf(latent), np.nan, latent)
        expected = self.around(latent)
        misses = np.nan_to_num(latent - np.where(np.isnan(expected), np.nanmedian(latent), expected))
        if self.groups is not None:
            labels, counts = np.unique(self.groups[self.sites], return_inverse=True, return_counts=True)[1:]
            ordered, starts = misses[np.lexsort((misses, labels))], np.cumsum(counts) - counts
            misses = misses - np.where(counts >= _FEWEST_IN_A_GROUP, ordered[starts + counts // 2], 0)[labels]
        sizes = np.abs(misses)
        if len(sizes) < _FEWEST or np.count_nonzero(sizes) < _FEWEST / 2:
            return np.zeros(len(sizes))
        overall = np.quantile(sizes[sizes > 0], 0.75) / _HALF_NORMAL_QUARTILE
        return misses / np.maximum(np.fmax(overall, self.around(sizes) / HALF_NORMAL_MEDIAN / 2), errors)

    @cached_property
    def _scores(self) -> Array:
        return self._scores_on(self.transform)

    @cached_property
    def wild(self) -> float:
        """The z-score past which a value is wild: Bonferroni's bound on Student's t.

        The covariance takes about half of the degrees of freedom. Many values show their own tail, which is
        carried on as an exponential one.
        """
        count = len(self.sites)
        bound = max(LEAST_WILD, -float(special.stdtrit(max(count / 2, 1), _FALSE_ALARMS / 2 / count)))
        if count < _FEWEST_FOR_A_TAIL:
            return bound
        near, far = np.quantile(np.abs(self._scores), [0.9, 0.98])
        tail = far + (far - near) * np.log(0.02 * count / _FALSE_ALARMS) / np.log(5)
        return float(np.clip(tail, bound, _SURELY_WILD))

    def log_scale(self, suspects: Array) -> Transform | None:
        """On which a high value must be wild too, if the data cannot be negative."""
        if self.observations.family or self.transform.link == LOG.link or self.values[~suspects].min() < 0:
            return None
        return log_for(self.values[self.values >= 0])

    @cached_property
    def _is_down_to_exposure(self) -> Array:
        """Whether an odd exposure explains a rate's surprise, as with injuries in a park."""
        if self.observations.family is None:
            return np.zeros(len(self.sites), dtype=bool)
        oddness = np.log(np.median(self._exposure) / self._exposure)
        return oddness * np.sign(self._scores) > np.log(_ODD_EXPOSURE)

    def peers(self, predicted: Array) -> Array:
        """For each site, the neighbours whose values lie nearly as far from its prediction."""
        size = self._exposure if self.observations.family else 1.0
        values, predicted = np.where(self.codes, np.nan, self.values / size), predicted / size
        with np.errstate(divide="ignore", invalid="ignore"):
            return (np.append(values, np.nan)[self.neighbours] - predicted[:, None]) / (values - predicted)[
                :, None
            ] > _PEER

    def odd_rates(self) -> tuple[Array, Array]:
        """The rows that are wild only for their exposure, and what their neighbours' rates give."""
        rows = np.flatnonzero(self._is_down_to_exposure & (np.abs(self._scores) > self.wild) & ~self.codes)
        if not len(rows):
            return rows, np.zeros(0)
        return rows, (self._exposure * self.around(self.values / self._exposure))[rows]

    def pick(self, scores: Array | None = None) -> Array:
        """Marks the suspects, by these z-scores or else by the neighbours' median."""
        scores = self._scores if scores is None else scores
        least = max(_SUSPECT * self.wild, float(np.quantile(np.abs(scores), 1 - MOST_SUSPECTS)))
        found = (np.abs(scores) > least) & ~self._is_down_to_exposure & (len(self.sites) >= _FEWEST)
        log = self.log_scale(found | self.codes) if np.any(found & (scores > 0)) else None
        if log is not None:
            found &= (scores < 0) | (self._scores_on(log) > _SUSPECT**2 * self.wild)
        return found | self.codes
