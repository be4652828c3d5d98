"""Surveys that visit new places each time.

Nearby places are pooled into sites, which have values at most times.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import limits
from ...arrays import Array
from ...checks.outliers.spikes import SpikeRule, is_beyond_chance, row_medians, survey_neighbours
from ...graphs.partition import equal_blocks
from ...model.value_checks import missing_codes
from ...results.extremes import FlaggedValue
from .completion import MOST_DIRECT

_MOST_VISITS = 3
"""If the median place has more visits, the data are from a monitoring network."""
_FEWEST_SITES = 100
_MOST_SITES = 800
"""Each likelihood needs an eigenbasis of the sites, which at this size takes a fifth of a second."""


def usual_visits(observed: Array) -> float:
    """The median number of values at a place. ``observed`` is time × place."""
    return float(np.median(observed.sum(axis=0)))


def needs_pooling(observed: Array) -> bool:
    """Whether the ``observed`` entries of time × place are a survey, too large to be fitted place by place.

    Pooling forgets which values share a place. So repeat visits are given up only if they are few, and the
    places are past the limit on stations.
    """
    place_count = observed.shape[1]
    if place_count > limits.STATIONS.most:
        return usual_visits(observed) <= _MOST_VISITS
    is_large = np.count_nonzero(~observed) > MOST_DIRECT and place_count > 2 * _FEWEST_SITES
    return bool(is_large) and usual_visits(observed) < 2


@dataclass(frozen=True, eq=False)
class Survey:
    """The grouping of a survey's places into sites. Each *row* is one value, at one time and one place."""

    time: Array
    """The index of each row's time."""
    place: Array
    """The index of each row's place."""
    site_of_place: Array
    centres: Array
    """The mean position of each site's places, as site × coordinate."""
    time_count: int

    @classmethod
    def of(cls, points: Array, observed: Array) -> Survey:
        """Group the ``points`` into compact sites of about one value a time. ``observed`` is time × place."""
        values_per_time = observed.sum() / len(observed)
        site_count = int(np.clip(values_per_time, _FEWEST_SITES, min(_MOST_SITES, len(points) // 2)))
        # Sorting makes the sites independent of the order of the points.
        order = np.lexsort(points.T)
        site_of_place = np.zeros(len(points), dtype=int)
        for site, block in enumerate(equal_blocks(points[order], site_count)):
            site_of_place[order[block]] = site
        coordinate_sums = np.column_stack([np.bincount(site_of_place, axis) for axis in points.T])
        centres = coordinate_sums / np.bincount(site_of_place)[:, None]
        time, place = np.nonzero(observed)
        return cls(time, place, site_of_place, centres, len(observed))

    def without(self, rows: Array) -> Survey:
        """The same sites, with some rows removed."""
        return replace(self, time=np.delete(self.time, rows), place=np.delete(self.place, rows))

    @property
    def entries(self) -> Array:
        """The flat index of each row in the pooled stack of time × site."""
        return self.time * len(self.centres) + self.site_of_place[self.place]

    def totals(self, values: Array | None = None) -> Array:
        """The sum of the rows' ``values`` at each entry, or by default their number; NaN if it has none."""
        entry_count = self.time_count * len(self.centres)
        entries = self.entries
        has_rows = np.bincount(entries, minlength=entry_count) > 0
        return np.where(has_rows, np.bincount(entries, values, entry_count), np.nan)

    def means(self, values: Array) -> Array:
        """The mean of the rows' ``values`` at each entry; NaN if it has none."""
        return self.totals(values) / self.totals()

    def pooled_covariate(self, values: Array) -> Array:
        """The ``means`` of a covariate. Where a site has no row at a time, it takes its mean over time."""
        means = self.means(values).reshape(self.time_count, -1)
        site_means = np.nansum(means, axis=0) / np.maximum(np.isfinite(means).sum(axis=0), 1)
        return np.where(np.isnan(means), site_means, means).ravel()

    def within_site_variance(self, values: Array, covariates: list[Array]) -> float:
        """The residual variance of a regression on the covariates, with a mean for each site and time."""
        deviations = np.column_stack(
            [column - self.means(column)[self.entries] for column in (values, *covariates)]
        )
        residuals = deviations[:, 0]
        if covariates:
            regressors = deviations[:, 1:]
            residuals = residuals - regressors @ np.linalg.lstsq(regressors, residuals, rcond=None)[0]
        degrees_of_freedom = len(values) - np.isfinite(self.totals()).sum() - len(covariates)
        return float(residuals @ residuals / max(degrees_of_freedom, 1))

    def outliers(self, points: Array, values: Array, exposure: Array | None = None) -> list[FlaggedValue]:
        """The rows that are outliers among their neighbours, or codes for a missing value.

        ``points`` has a row for each place. The indices of the result count the survey's rows. With an
        ``exposure`` the values are counts, and their rates are compared.
        """
        is_code = np.isin(values, missing_codes(values))
        sizes = np.ones(len(values)) if exposure is None else exposure
        rates = np.where(is_code, np.nan, values / sizes)
        neighbour_rates = survey_neighbours(points[self.place], self.time, rates)
        predicted = sizes * row_medians(neighbour_rates)
        is_outlier = SpikeRule.learn(neighbour_rates).stands_out(rates, neighbour_rates)
        if exposure is not None:
            is_outlier &= is_beyond_chance(values, predicted, are_counts=True)
        flagged = []
        for row in np.flatnonzero(is_code | is_outlier).tolist():
            reason = "code" if is_code[row] else "outlier"
            flagged.append(FlaggedValue(row, float(values[row]), float(predicted[row]), reason))
        return flagged
