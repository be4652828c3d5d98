"""Finds the outliers, and tells them from hot spots and from codes for "missing".

Suspects are picked out before any prior is scaled by the data. A model that is fitted without them then
judges each. So data with no suspect cost almost nothing, and are fitted exactly as if they were trusted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...fitting.candidate import CandidateModel
from ...fitting.domain import Model, Surface
from ...fitting.hurdle import settings_for_each
from ...inference.prior_syntax import without_units
from ...likelihoods.non_gaussian import NonGaussianData
from ...likelihoods.transforms import NAMED, NO_TRANSFORM, Transform
from ...model.settings import Settings
from ...model.terms import Covariate
from ...model.value_checks import missing_codes
from ...results.extremes import FlaggedValue
from . import surprises
from .spikes import is_beyond_chance, middle_of
from .suspects import HALF_NORMAL_MEDIAN, MOST_SUSPECTS, Suspects

_ELEVATED = 3.0
"""In SDs. A neighbour so far out on the same side is chance once in 700."""
_ROUGH = 1.3
"""The SD that the median of six z-scores suggests is above this by chance one time in four."""
_ALL_JUDGED = 3000
"""Up to this many values the model judges all, and not only the suspects and their neighbours."""
_ROUNDS = 3


def find_extremes(model: Model[Surface], settings: Settings) -> list[FlaggedValue]:
    """An automatic or a Box-Cox transform is not yet known.

    It lies between none and the log, which are tried.
    """
    observations = model.observations
    if observations.outliers == "trust" or np.isin(observations.measured, (0, 1)).all():
        return []
    trial = OutlierTest(model, NAMED.get(observations.transform, NO_TRANSFORM), settings)
    if model.domain.abilities.predicts_each_value:
        return trial.extremes()
    found = _spikes(model)
    return [] if found and trial.is_plain_kriging() else found


@dataclass(frozen=True, eq=False)
class OutlierTest:
    """Its arrays run over the sites of its ``suspects``."""

    model: Model[Surface]
    transform: Transform
    settings: Settings

    @cached_property
    def suspects(self) -> Suspects:
        groups = (
            np.asarray(x.values) for x in self.model.terms if isinstance(x, Covariate) and x.form == "groups"
        )
        return Suspects(self.model.observations, self.model.domain, self.transform, next(groups, None))

    @cached_property
    def _last_part(self) -> tuple[NonGaussianData | None, Settings]:
        counts = self.model.observations.non_gaussian
        parts = counts.parts() if counts else [None]
        return parts[-1], settings_for_each(len(parts), surprises.for_screening(self.settings))[-1]

    @cached_property
    def _pilot(self) -> Model[Surface]:
        """One isotropic field is enough to tell what is wild, unless priors were written for another."""
        counts, settings = self._last_part
        field = self.model.domain.candidates(self.model.linear_predictor(counts), settings.priors)[0]
        return self.model.with_field(field if settings.priors.strip() else replace(field, anisotropy=False))

    def is_plain_kriging(self) -> bool:
        """With every covariance parameter fixed, a run is the textbook's, and takes each value as given."""
        counts, settings = self._last_part
        if not settings.priors.strip():
            return False
        data = None if counts else self.model.observations.on_scale(NO_TRANSFORM)[0]
        eta = self._pilot.linear_predictor(counts)
        return not CandidateModel.declare(self.model.domain, eta, data, settings).space.free

    def _judge(self, accused: Array, transform: Transform) -> surprises.Surprises:
        (counts, settings), sites = self._last_part, self.suspects.sites
        if counts is None:
            # The user's may be for another scale than this.
            settings = replace(settings, priors=without_units(settings.priors))
        muted, is_wanted = (
            np.zeros(len(self.model.observations.values), dtype=bool),
            accused | (len(sites) <= _ALL_JUDGED),
        )
        muted[sites[accused]] = is_wanted[self.suspects.neighbours[accused]] = True
        if counts is None:
            found = surprises.of_measurements(self._pilot, transform, muted, sites[is_wanted], settings)
        else:
            found = surprises.of_counts(self._pilot, [(counts, settings, None)], muted, sites[is_wanted])
        predicted, z = np.full((2, len(sites)), np.nan)
        predicted[is_wanted], z[is_wanted] = found
        return surprises.Surprises(predicted / self.model.observations.unit, z)

    def _locally(self, z: Array, accused: Array) -> Array:
        """In rough ground, where the other neighbours are hard to predict too, a z counts for less."""
        spread = self.suspects.around(np.where(accused, np.nan, np.abs(z))) / HALF_NORMAL_MEDIAN
        return np.nan_to_num(z / np.fmax(spread / _ROUGH, 1))

    def _supported(self, z: Array) -> Array:
        """Whether a neighbour, either way, is far out on the same side. A wilder value needs a wilder one."""
        first, column = np.nonzero(self.suspects.neighbours >= 0)
        second = self.suspects.neighbours[first, column]
        own, other = np.append(first, second), np.append(second, first)
        helps = z[other] * np.sign(z[own]) > np.maximum(_ELEVATED, np.sqrt(np.abs(z[own])))
        return np.bincount(own[helps & ~self.suspects.codes[other]], minlength=len(z)) > 0

    def extremes(self, scores: Array | None = None) -> list[FlaggedValue]:
        """``scores`` are a fit's z-scores, to pick the suspects by."""
        suspects, unit = self.suspects, self.model.observations.unit
        accused, (rows, predicted) = suspects.pick(scores), suspects.odd_rates()
        if not (accused.any() or len(rows)) or self.is_plain_kriging():
            return []
        found = [(row, value, "exposure") for row, value in zip(rows, predicted)]
        found += self._verdicts(accused) if accused.any() else []
        return [
            FlaggedValue(
                int(suspects.sites[row]), float(unit * suspects.values[row]), float(unit * value), kind
            )
            for row, value, kind in sorted(found)
        ]

    def _verdicts(self, accused: Array) -> list[tuple[int, float, str]]:
        """The row, the prediction and the kind of each extreme."""
        suspects, codes = self.suspects, self.suspects.codes
        for done in range(_ROUNDS):
            predicted, z = self._judge(accused, self.transform)
            # A gross value hides lesser ones, which show once it is muted.
            more = accused | suspects.pick(np.where(accused, 0, self._locally(z, accused)))
            if done == _ROUNDS - 1 or not accused.sum() < more.sum() <= MOST_SUSPECTS * len(z) + codes.sum():
                break
            accused = more
        is_wild = accused & ~codes & (np.abs(self._locally(z, accused)) > suspects.wild)
        log = suspects.log_scale(accused) if np.any(is_wild & (z > 0)) else None
        if log is not None:
            is_wild &= (z < 0) | (self._locally(self._judge(accused, log).z, accused) > suspects.wild)
        # Beside a cliff, a value is like its ordinary neighbours on one side.
        peers = suspects.peers(predicted)
        is_wild &= ~(peers & ~accused[suspects.neighbours]).any(axis=1)
        is_hot = is_wild & (self._supported(np.nan_to_num(z)) | peers.any(axis=1))
        # An area keeps the whole of its value, which would be counted twice if it raised its neighbours too.
        is_hot &= self.model.domain.abilities.maps_between_sites
        kinds = np.select([codes, is_hot], ["code", "hot spot"], "outlier")
        return [(row, predicted[row], str(kinds[row])) for row in np.flatnonzero(is_wild | codes).tolist()]


def _spikes(model: Model[Surface]) -> list[FlaggedValue]:
    observations, family, values = model.observations, model.observations.family, model.observations.values
    exposure, unit = np.asarray(observations.exposure), observations.unit
    codes = np.isin(values, missing_codes(observations.measured)) & observations.observed
    usable, coded = observations.observed & ~codes & ~observations.censored, np.flatnonzero(codes)
    sites, predicted = model.domain.spikes(values if family is None else values / exposure, usable)
    if family is not None:
        predicted = predicted * exposure[sites]
        is_sure = is_beyond_chance(values[sites], predicted, family.is_discrete)
        sites, predicted = sites[is_sure], predicted[is_sure]
    if len(coded):
        rings = model.domain.neighbours(usable, coded)
        own, beside = (middle_of(np.append(values, np.nan)[np.hstack(x)]) for x in (rings[:2], rings[2:]))
        sites, predicted = np.append(sites, coded), np.append(predicted, np.where(np.isnan(own), beside, own))
    return [
        FlaggedValue(site, float(unit * values[site]), unit * value, "code" if codes[site] else "outlier")
        for site, value in sorted(zip(sites.tolist(), predicted.tolist()))
    ]
