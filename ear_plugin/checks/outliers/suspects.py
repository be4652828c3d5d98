"""Picks out the values that may be outliers, by their neighbours' median and with no model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...arrays import Array, Numbers
from ...fitting.domain import Domain, Surface
from ...likelihoods.family import NO_OVERDISPERSION
from ...likelihoods.transforms import LOG, Transform, log_for
from ...model.observations import Observations
from ...model.value_checks import FEWEST_VALUES, missing_codes, repeated_floor
from .spikes import row_medians

MOST_SUSPECTS = 0.1
"""The largest share of the values that can be suspects. More than this are a second population."""
HALF_NORMAL_MEDIAN = 0.674
"""The median of |z| for a standard normal z."""
_HALF_NORMAL_UPPER_QUARTILE = 1.15
_LEAST_OUTLIER_Z = 5.0
"""Real errors have heavier tails than the normal, and values within this many SDs do little harm."""
_MOST_OUTLIER_Z = 20.0
"""A value beyond this many SDs is an outlier however heavy the tail of the others is."""
_FALSE_ALARMS = 0.01
"""The share of clean data sets in which some value may be taken for an outlier."""
_SUSPECT_Z_FACTOR = 0.8
"""A suspect needs this share of an outlier's z, as the neighbours' median is less sharp than a model."""
_LOG_Z_FACTOR = _SUSPECT_Z_FACTOR**2
"""The same for the further test in logs, which is more lenient so that it drops only clear cases."""
_PEER_SHARE = 0.75
"""A neighbour is a value's peer if it lies more than this share of the way from the prediction to it."""
_LEAST_CLUSTERING = 0.2
"""Equal values in a patch of three or more have at least this share of their neighbours among themselves."""
_FEWEST_NEIGHBOURS = 3
_FEWEST_VALUES = FEWEST_VALUES + 1
"""Enough must be left to fit once an outlier is removed."""
_FEWEST_IN_A_GROUP = 3
"""So many values tell a group's level apart from an outlier."""
_FEWEST_FOR_A_TAIL = 1000
"""Twenty values then lie beyond the 98th percentile, which is enough to see how the errors tail off."""
_ODD_EXPOSURE = 10.0
"""An exposure this many times above or below the median is more likely at fault than its count."""


@dataclass(frozen=True, eq=False)
class SuspectScreen:
    """Compares each value with its neighbours' median, on the latent scale, to pick out the suspects.

    Every array that its methods take or return has one *row* for each of its ``sites``.
    """

    observations: Observations
    domain: Domain[Surface]
    transform: Transform
    groups: Array | None = None
    """The label of the group at every site of the domain."""

    @cached_property
    def sites(self) -> Array:
        """The indices of the sites that could be outliers: all the observed ones, except a hurdle's zeros."""
        data = self.observations.non_gaussian
        is_candidate = self.observations.observed if data is None else data.parts()[-1].observed
        return np.flatnonzero(is_candidate)

    @cached_property
    def values(self) -> Array:
        return self.observations.values[self.sites]

    @cached_property
    def _exposure(self) -> Array:
        """The exposures. Only non-Gaussian data have them."""
        return np.asarray(self.observations.exposure)[self.sites]

    @cached_property
    def neighbours(self) -> Array:
        """The rows of each row's neighbours, as row × neighbour with −1 for none.

        They are those in the domain's inner rings. A site with too few of them takes the outermost ring too.
        """
        # The extra entry at the end maps a site of −1 to a row of −1.
        row_of_site = np.full(len(self.observations.values) + 1, -1)
        row_of_site[self.sites] = np.arange(len(self.sites))
        *inner_rings, outer_ring = self.domain.neighbours(row_of_site[:-1] >= 0, self.sites)
        neighbour_sites = np.hstack(inner_rings)
        has_too_few = np.count_nonzero(neighbour_sites >= 0, axis=1) < _FEWEST_NEIGHBOURS
        if has_too_few.any():
            neighbour_sites = np.hstack([neighbour_sites, np.where(has_too_few[:, None], outer_ring, -1)])
        return row_of_site[neighbour_sites]

    def _at_neighbours(self, values: Array) -> Array:
        """The ``values`` of each row's neighbours, as row × neighbour with NaN for none."""
        return np.append(values, np.nan)[self.neighbours]

    def neighbour_median(self, values: Array) -> Array:
        """The median of the ``values`` over each row's neighbours, ignoring any NaN."""
        return row_medians(self._at_neighbours(values))

    @cached_property
    def is_code(self) -> Array:
        """Marks the codes for "missing".

        A usual code counts wherever it lies. In Gaussian data, so does a least value that recurs far below
        the rest, if it is rare and is scattered over the map. In patches it may be real.
        """
        is_measured = ~self.observations.censored[self.sites]
        values = np.where(is_measured, self.values, np.nan)
        is_code = np.isin(values, missing_codes(values[is_measured]))
        if self.observations.family is not None:
            return is_code
        is_floor = np.isin(values, repeated_floor(values[is_measured & ~is_code]))
        if is_floor.any() and is_floor.mean() <= MOST_SUSPECTS:
            beside_floor = self.neighbours[is_floor]
            beside_floor = beside_floor[beside_floor >= 0]
            is_scattered = is_floor[beside_floor].sum() < _LEAST_CLUSTERING * len(beside_floor)
            if is_scattered:
                is_code |= is_floor
        return is_code

    def _on_latent_scale(self, transform: Transform) -> tuple[Array, Numbers]:
        """The values on the scale of η, and the SDs of their known errors there."""
        family = self.observations.family
        if family is None:
            latent = transform.link.to_latent(self.values)
            standard_errors = self.observations.standard_errors
            if standard_errors is not None and transform.is_linear:
                return latent, standard_errors[self.sites]
            return latent, 0.0
        latent = family.guess(self.values, self._exposure)
        if not family.is_discrete:
            return latent, 0.0
        # The error is that of a count with no overdispersion. A count of zero is taken as a half.
        _, information = family.derivatives(self.values, self._exposure, latent, NO_OVERDISPERSION)
        return latent, np.maximum(information, 0.5) ** -0.5

    def _scores_on(self, transform: Transform) -> Array:
        """Robust z-scores: each value less its neighbours' median, over the usual size of such residuals.

        That size is the largest of three SDs: the overall one, half of the one among the neighbours, and the
        value's known error. A code for "missing" is given a residual of 0.
        """
        latent, known_errors = self._on_latent_scale(transform)
        latent = np.where(self.is_code | np.isinf(latent), np.nan, latent)
        expected = self.neighbour_median(latent)
        expected = np.where(np.isnan(expected), np.nanmedian(latent), expected)
        residuals = np.nan_to_num(latent - expected)
        if self.groups is not None:
            residuals = residuals - _group_medians(residuals, self.groups[self.sites])

        sizes = np.abs(residuals)
        if len(sizes) < _FEWEST_VALUES or np.count_nonzero(sizes) < _FEWEST_VALUES / 2:
            return np.zeros(len(sizes))
        overall_sd = np.quantile(sizes[sizes > 0], 0.75) / _HALF_NORMAL_UPPER_QUARTILE
        local_sds = self.neighbour_median(sizes) / HALF_NORMAL_MEDIAN
        return residuals / np.maximum(np.fmax(overall_sd, local_sds / 2), known_errors)

    @cached_property
    def _scores(self) -> Array:
        """The robust z-scores under the screen's own transform."""
        return self._scores_on(self.transform)

    @cached_property
    def outlier_z(self) -> float:
        """The z-score beyond which a value is an outlier.

        It is Bonferroni's bound on Student's t, where the covariance is taken to use half of the degrees of
        freedom. With many values, it is raised to where their own tail gives the same rate of false alarms.
        That tail is extrapolated as an exponential one.
        """
        count = len(self.sites)
        degrees_of_freedom = max(count / 2, 1)
        bonferroni_bound = -float(special.stdtrit(degrees_of_freedom, _FALSE_ALARMS / 2 / count))
        bound = max(_LEAST_OUTLIER_Z, bonferroni_bound)
        if count < _FEWEST_FOR_A_TAIL:
            return bound
        # From one of these quantiles to the other, the tail probability falls by a factor of 5.
        z_90, z_98 = np.quantile(np.abs(self._scores), [0.9, 0.98])
        extrapolated = z_98 + (z_98 - z_90) * np.log(0.02 * count / _FALSE_ALARMS) / np.log(5)
        return float(np.clip(extrapolated, bound, _MOST_OUTLIER_Z))

    def log_scale(self, is_suspect: Array) -> Transform | None:
        """A log transform on which a high value must stand out too, as skewed data have real high values.

        It is None for non-Gaussian data, for data that are already logged, and if any value is negative
        without being a suspect.
        """
        if self.observations.family is not None or self.transform.link == LOG.link:
            return None
        if self.values[~is_suspect].min() < 0:
            return None
        return log_for(self.values[self.values >= 0])

    @cached_property
    def _is_due_to_exposure(self) -> Array:
        """Marks high rates with a tiny exposure, such as injuries in a park, and low ones with a huge one."""
        if self.observations.family is None:
            return np.zeros(len(self.sites), dtype=bool)
        log_shortfall = np.log(np.median(self._exposure) / self._exposure)
        return log_shortfall * np.sign(self._scores) > np.log(_ODD_EXPOSURE)

    def peers(self, predicted: Array) -> Array:
        """Mark, as row × neighbour, the neighbours that lie nearly as far from a row's prediction as it does.

        Non-Gaussian values are compared as rates.
        """
        exposure = 1.0 if self.observations.family is None else self._exposure
        rates = np.where(self.is_code, np.nan, self.values / exposure)
        predicted_rates = predicted / exposure
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = rates - predicted_rates
            neighbour_excess = self._at_neighbours(rates) - predicted_rates[:, None]
            return neighbour_excess / excess[:, None] > _PEER_SHARE

    def odd_rates(self) -> tuple[Array, Array]:
        """The rows that are extreme only through their exposure, and the values that neighbours imply."""
        is_extreme = np.abs(self._scores) > self.outlier_z
        rows = np.flatnonzero(self._is_due_to_exposure & is_extreme & ~self.is_code)
        if not len(rows):
            return rows, np.zeros(0)
        predicted = self._exposure * self.neighbour_median(self.values / self._exposure)
        return rows, predicted[rows]

    def pick(self, scores: Array | None = None) -> Array:
        """Mark the rows that a model should judge: the codes for "missing", and the suspects.

        A suspect has a large |z| that is not due to its exposure, and at most ``MOST_SUSPECTS`` of the rows
        are suspects. The z are the ``scores`` of a fitted model, or else those from the neighbours' median.
        Where logs apply, a high value must also stand out from that median in logs.
        """
        if scores is None:
            scores = self._scores
        z_of_top_share = float(np.quantile(np.abs(scores), 1 - MOST_SUSPECTS))
        least_z = max(_SUSPECT_Z_FACTOR * self.outlier_z, z_of_top_share)
        is_suspect = (np.abs(scores) > least_z) & ~self._is_due_to_exposure
        if len(self.sites) < _FEWEST_VALUES:
            is_suspect[:] = False
        if np.any(is_suspect & (scores > 0)):
            log = self.log_scale(is_suspect | self.is_code)
            if log is not None:
                stands_out_in_logs = self._scores_on(log) > _LOG_Z_FACTOR * self.outlier_z
                is_suspect &= (scores < 0) | stands_out_in_logs
        return is_suspect | self.is_code


def _group_medians(values: Array, groups: Array) -> Array:
    """For each value, the upper median of the values in its group, or 0 if the group is too small."""
    _, group_indices, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    sorted_within_groups = values[np.lexsort((values, group_indices))]
    starts = np.cumsum(sizes) - sizes
    medians = sorted_within_groups[starts + sizes // 2]
    return np.where(sizes >= _FEWEST_IN_A_GROUP, medians, 0)[group_indices]
