"""Surveys that visit new places each time.

Nearby places are pooled into sites, which have values at most times.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import limits
from ...arrays import Array
from ...checks.outliers.spikes import SpikeRule, is_beyond_chance, middle_of, survey_neighbours
from ...graphs.partition import equal_blocks
from ...model.value_checks import missing_codes
from ...results.extremes import FlaggedValue
from .completion import MOST_DIRECT

_MOST_VISITS = 3
"""To the median place. With more, it is a monitoring network."""
_FEWEST_SITES, _MOST_SITES = 100, 800
"""Each likelihood needs an eigenbasis of the sites, which at the second size takes a fifth of a second."""


def usual_visits(observed: Array) -> float:
    return float(np.median(observed.sum(axis=0)))


def needs_pooling(observed: Array) -> bool:
    """Of time × place: whether it is a survey, and too large to be fitted place by place.

    Pooling forgets which values share a place, so repeat visits are given up only if they are few, and the
    places past the limit.
    """
    if observed.shape[1] > limits.STATIONS.most:
        return usual_visits(observed) <= _MOST_VISITS
    is_large = np.count_nonzero(~observed) > MOST_DIRECT and observed.shape[1] > 2 * _FEWEST_SITES
    return bool(is_large) and usual_visits(observed) < 2


@dataclass(frozen=True, eq=False)
class Survey:
    """Each row is one value, at a ``time`` and a ``place``.

    ``sites`` gives each place's, with about one value a time.
    """

    time: Array
    place: Array
    sites: Array
    centres: Array
    steps: int

    @classmethod
    def of(cls, points: Array, observed: Array) -> Survey:
        count = int(
            np.clip(observed.sum() / len(observed), _FEWEST_SITES, min(_MOST_SITES, len(points) // 2))
        )
        sites, order = np.zeros(len(points), dtype=int), np.lexsort(points.T)
        for site, block in enumerate(equal_blocks(points[order], count)):
            sites[order[block]] = site
        centres = (
            np.column_stack([np.bincount(sites, axis) for axis in points.T]) / np.bincount(sites)[:, None]
        )
        time, place = np.nonzero(observed)
        return cls(time, place, sites, centres, len(observed))

    def only(self, rows: Array) -> Survey:
        return Survey(self.time[rows], self.place[rows], self.sites, self.centres, self.steps)

    @property
    def entries(self) -> Array:
        """Where each row goes in the flattened array of time × site."""
        return self.time * len(self.centres) + self.sites[self.place]

    def totals(self, values: Array | None = None) -> Array:
        """Of the rows at each time and site, flat; NaN where there are none. By default, their number."""
        counts, sums = (np.bincount(self.entries, x, self.steps * len(self.centres)) for x in (None, values))
        return np.where(counts > 0, sums, np.nan)

    def means(self, values: Array) -> Array:
        return self.totals(values) / self.totals()

    def covariate(self, values: Array) -> Array:
        """Where a site has no row at a time, it takes its mean over all times."""
        means = self.means(values).reshape(self.steps, -1)
        overall = np.nansum(means, axis=0) / np.maximum(np.isfinite(means).sum(axis=0), 1)
        return np.where(np.isnan(means), overall, means).ravel()

    def scatter(self, latent: Array, covariates: list[Array]) -> float:
        """The variance of a value about its site's mean at that time, after the covariates."""
        within = np.column_stack([x - self.means(x)[self.entries] for x in (latent, *covariates)])
        misses = _residuals(within)
        return float(
            misses @ misses / max(len(latent) - np.isfinite(self.totals()).sum() - len(covariates), 1)
        )

    def outliers(self, points: Array, values: Array, exposure: Array | None = None) -> list[FlaggedValue]:
        """The rows that are wild beside their neighbours. Their indices count the rows.

        With an ``exposure`` the values are counts, and their rates are compared.
        """
        codes = np.isin(values, missing_codes(values))
        sizes = np.ones(len(values)) if exposure is None else exposure
        rates = np.where(codes, np.nan, values / sizes)
        around = survey_neighbours(points[self.place], self.time, rates)
        predicted = sizes * middle_of(around)
        is_wild = SpikeRule.learn(around).is_wild(rates, around)
        if exposure is not None:
            is_wild &= is_beyond_chance(values, predicted, are_counts=True)
        return [
            FlaggedValue(row, float(values[row]), float(predicted[row]), "code" if codes[row] else "outlier")
            for row in np.flatnonzero(codes | is_wild).tolist()
        ]


def _residuals(columns: Array) -> Array:
    if columns.shape[1] == 1:
        return columns[:, 0]
    return columns[:, 0] - columns[:, 1:] @ np.linalg.lstsq(columns[:, 1:], columns[:, 0], rcond=None)[0]
