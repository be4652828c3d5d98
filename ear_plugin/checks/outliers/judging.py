"""Finds the outliers, and tells them from hot spots and from codes for "missing".

Suspects are picked out before any prior is scaled by the data. A model that is fitted without them then
judges each. So data with no suspect cost almost nothing, and are fitted exactly as if they were trusted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...fitting.candidate import CandidateModel
from ...fitting.domain import Model, Surface
from ...fitting.hurdle import settings_for_parts
from ...inference.prior_syntax import without_units
from ...likelihoods.non_gaussian import NonGaussianData
from ...likelihoods.transforms import NAMED_TRANSFORMS, NO_TRANSFORM, Transform
from ...model.settings import Settings
from ...model.terms import Covariate
from ...model.value_checks import missing_codes
from ...results.extremes import FlaggedValue
from . import surprises
from .spikes import is_beyond_chance, row_medians
from .surprises import NonGaussianPart, Surprises
from .suspects import HALF_NORMAL_MEDIAN, MOST_SUSPECTS, SuspectScreen

_SUPPORTING_Z = 3.0
"""A neighbour is this many SDs out on the same side by chance once in 700."""
_ROUGH_SD = 1.3
"""The SD that the median of six z-scores suggests is above this by chance one time in four."""
_ALL_JUDGED = 3000
"""Up to this many values the model judges all, and not only the suspects and their neighbours."""
_MOST_ROUNDS = 3
"""The most times that the model is fitted to find further suspects."""


def find_extremes(model: Model[Surface], settings: Settings) -> list[FlaggedValue]:
    """Find the outliers, the hot spots and the codes for "missing", before the model is fitted.

    An automatic or a Box-Cox transform is not yet known. It will lie between none and the log, so the values
    are judged as they are, and high ones under the log too.
    """
    observations = model.observations
    if observations.outliers == "trust":
        return []
    is_binary = np.isin(observations.measured, (0, 1)).all()
    if is_binary:
        return []
    test = OutlierTest(model, NAMED_TRANSFORMS.get(observations.transform, NO_TRANSFORM), settings)
    if model.domain.abilities.predicts_each_value:
        return test.extremes()
    spikes = _find_spikes(model)
    if spikes and test.is_plain_kriging():
        return []
    return spikes


class _ExtremeRow(NamedTuple):
    """A flagged row of the ``SuspectScreen``, with its prediction and its kind of ``FlaggedValue``."""

    row: int
    predicted: float
    kind: str


@dataclass(frozen=True, eq=False)
class OutlierTest:
    """Judges the suspects by a pilot model that is fitted without them.

    The arrays of its methods have one row for each site of its ``screen``. A hurdle is judged by its
    abundance alone.
    """

    model: Model[Surface]
    transform: Transform
    settings: Settings

    @cached_property
    def screen(self) -> SuspectScreen:
        """The comparison with the neighbours, which allows for the model's groups if it has any."""
        group_labels = (
            np.asarray(term.values)
            for term in self.model.terms
            if isinstance(term, Covariate) and term.form == "groups"
        )
        groups = next(group_labels, None)
        return SuspectScreen(self.model.observations, self.model.domain, self.transform, groups)

    @cached_property
    def _last_part(self) -> tuple[NonGaussianData | None, Settings]:
        """The data of the last linear predictor, or None if they are Gaussian, and the settings to fit it."""
        settings = surprises.for_screening(self.settings)
        data = self.model.observations.non_gaussian
        if data is None:
            return None, settings
        parts = data.parts()
        return parts[-1], settings_for_parts(len(parts), settings)[-1]

    @cached_property
    def _pilot(self) -> Model[Surface]:
        """The model with its simplest field. That is isotropic, unless priors were written for another."""
        data, settings = self._last_part
        field = self.model.domain.candidates(self.model.linear_predictor(data), settings.priors)[0]
        if not settings.priors.strip():
            field = replace(field, anisotropy=False)
        return self.model.with_field(field)

    def is_plain_kriging(self) -> bool:
        """Whether the user fixed every covariance parameter. Such a textbook run trusts every value."""
        non_gaussian, settings = self._last_part
        if not settings.priors.strip():
            return False
        gaussian = None
        if non_gaussian is None:
            gaussian, _ = self.model.observations.on_scale(NO_TRANSFORM)
        eta = self._pilot.linear_predictor(non_gaussian)
        return not CandidateModel.declare(self.model.domain, eta, gaussian, settings).space.free

    def extremes(self, scores: Array | None = None) -> list[FlaggedValue]:
        """The flagged values, in the order of their sites.

        The suspects are picked by the z-``scores`` of a fit, or else by their neighbours' median.
        """
        screen = self.screen
        is_suspect = screen.pick(scores)
        odd_rows, odd_predictions = screen.odd_rates()
        if not (is_suspect.any() or len(odd_rows)) or self.is_plain_kriging():
            return []
        flagged = [
            _ExtremeRow(row, predicted, "exposure") for row, predicted in zip(odd_rows, odd_predictions)
        ]
        if is_suspect.any():
            flagged += self._judge(is_suspect)
        unit = self.model.observations.unit
        return [
            FlaggedValue(
                index=int(screen.sites[row]),
                value=float(unit * screen.values[row]),
                predicted=float(unit * predicted),
                kind=kind,
            )
            for row, predicted, kind in sorted(flagged)
        ]

    def _judge(self, is_suspect: Array) -> list[_ExtremeRow]:
        """Sort the suspects into outliers, hot spots and codes for "missing", and clear the rest."""
        screen = self.screen
        is_suspect, (predicted, z) = self._unmask(is_suspect)
        is_extreme = is_suspect & ~screen.is_code & (np.abs(self._local_z(z, is_suspect)) > screen.outlier_z)

        if np.any(is_extreme & (z > 0)):
            log = screen.log_scale(is_suspect)
            if log is not None:
                z_in_logs = self._local_z(self._predict_without(is_suspect, log).z, is_suspect)
                is_extreme &= (z < 0) | (z_in_logs > screen.outlier_z)

        # Beside a cliff, a value is like its ordinary neighbours on one side, and so is ordinary too.
        is_peer = screen.peers(predicted)
        has_ordinary_peer = (is_peer & ~is_suspect[screen.neighbours]).any(axis=1)
        is_extreme &= ~has_ordinary_peer

        is_hot_spot = is_extreme & (self._is_supported(np.nan_to_num(z)) | is_peer.any(axis=1))
        # An area keeps the whole of its value, which would be counted twice if it raised its neighbours too.
        if not self.model.domain.abilities.maps_between_sites:
            is_hot_spot[:] = False
        kinds = np.select([screen.is_code, is_hot_spot], ["code", "hot spot"], "outlier")
        rows = np.flatnonzero(is_extreme | screen.is_code).tolist()
        return [_ExtremeRow(row, predicted[row], str(kinds[row])) for row in rows]

    def _unmask(self, is_suspect: Array) -> tuple[Array, Surprises]:
        """Add the suspects that gross values were hiding. Returns them all, and the predictions without them.

        The pilot is fitted again until no suspect is new, or until there would be too many.
        """
        most_suspects = MOST_SUSPECTS * len(is_suspect) + self.screen.is_code.sum()
        judged = self._predict_without(is_suspect, self.transform)
        for _ in range(_MOST_ROUNDS - 1):
            z_of_others = np.where(is_suspect, 0, self._local_z(judged.z, is_suspect))
            widened = is_suspect | self.screen.pick(z_of_others)
            if not is_suspect.sum() < widened.sum() <= most_suspects:
                break
            is_suspect = widened
            judged = self._predict_without(is_suspect, self.transform)
        return is_suspect, judged

    def _predict_without(self, is_suspect: Array, transform: Transform) -> Surprises:
        """Fit the pilot with the suspects muted, and predict each value from the rest.

        In large data only the suspects and their neighbours are predicted, and the other rows are NaN.
        """
        observations = self.model.observations
        sites = self.screen.sites
        is_muted = np.zeros(len(observations.values), dtype=bool)
        is_muted[sites[is_suspect]] = True
        if len(sites) <= _ALL_JUDGED:
            is_wanted = np.ones(len(sites), dtype=bool)
        else:
            is_wanted = is_suspect.copy()
            is_wanted[self.screen.neighbours[is_suspect]] = True

        data, settings = self._last_part
        if data is None:
            # The user's priors may be for another transform, so only those with no units are kept.
            settings = replace(settings, priors=without_units(settings.priors))
            wanted = surprises.of_gaussian(self._pilot, transform, is_muted, sites[is_wanted], settings)
        else:
            part = NonGaussianPart(data, settings)
            wanted = surprises.of_non_gaussian(self._pilot, [part], is_muted, sites[is_wanted])
        predicted, z = wanted.scattered(is_wanted, len(sites))
        return Surprises(predicted / observations.unit, z)

    def _local_z(self, z: Array, is_suspect: Array) -> Array:
        """Shrink each z-score in rough ground, where its ordinary neighbours are hard to predict too."""
        ordinary_sizes = np.where(is_suspect, np.nan, np.abs(z))
        local_sds = self.screen.neighbour_median(ordinary_sizes) / HALF_NORMAL_MEDIAN
        return np.nan_to_num(z / np.fmax(local_sds / _ROUGH_SD, 1))

    def _is_supported(self, z: Array) -> Array:
        """Mark the rows that have a neighbour far out on the same side, or that are the neighbour of one.

        The other z-score must pass both ``_SUPPORTING_Z`` and the square root of the row's own, so a more
        extreme value needs more extreme support. A code for "missing" gives none.
        """
        starts, columns = np.nonzero(self.screen.neighbours >= 0)
        ends = self.screen.neighbours[starts, columns]
        # Each link counts in both directions.
        rows = np.append(starts, ends)
        others = np.append(ends, starts)
        z_needed = np.maximum(_SUPPORTING_Z, np.sqrt(np.abs(z[rows])))
        gives_support = (z[others] * np.sign(z[rows]) > z_needed) & ~self.screen.is_code[others]
        return np.bincount(rows[gives_support], minlength=len(z)) > 0


def _find_spikes(model: Model[Surface]) -> list[FlaggedValue]:
    """Find the outliers and the codes for "missing" in a raster or a series, where no model is used."""
    observations = model.observations
    values = observations.values
    is_code = np.isin(values, missing_codes(observations.measured)) & observations.observed
    is_usable = observations.observed & ~is_code & ~observations.censored

    if observations.family is None:
        sites, predicted = model.domain.spikes(values, is_usable)
    else:
        exposure = np.asarray(observations.exposure)
        sites, predicted_rates = model.domain.spikes(values / exposure, is_usable)
        predicted = predicted_rates * exposure[sites]
        is_significant = is_beyond_chance(values[sites], predicted, observations.family.is_discrete)
        sites = sites[is_significant]
        predicted = predicted[is_significant]

    code_sites = np.flatnonzero(is_code)
    if len(code_sites):
        rings = model.domain.neighbours(is_usable, code_sites)
        sites = np.append(sites, code_sites)
        predicted = np.append(predicted, _nearest_median(values, rings))

    unit = observations.unit
    return [
        FlaggedValue(
            index=site,
            value=float(unit * values[site]),
            predicted=unit * prediction,
            kind="code" if is_code[site] else "outlier",
        )
        for site, prediction in sorted(zip(sites.tolist(), predicted.tolist()))
    ]


def _nearest_median(values: Array, rings: list[Array]) -> Array:
    """The median of the ``values`` in each site's two innermost ``rings``, or else in its other rings."""
    # The index −1, which means no neighbour, picks the NaN.
    padded = np.append(values, np.nan)
    inner_median = row_medians(padded[np.hstack(rings[:2])])
    outer_median = row_medians(padded[np.hstack(rings[2:])])
    return np.where(np.isnan(inner_median), outer_median, inner_median)
