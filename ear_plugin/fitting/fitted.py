"""A fitted model, and the way from its latent values to predictions on the scale of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Union

import numpy as np

from ..arrays import Array, Numbers
from ..catalogue import UNCERTAINTIES
from ..likelihoods.links import IDENTITY, Link, LogLink
from ..likelihoods.transforms import Transform
from ..linalg.moments import Moments
from ..model.design import Design
from ..model.observations import Observations
from ..results.excess import PointExcess, own_measurements, within_scale
from ..results.fit import Fit
from ..results.patches import CorrectedMean, Patch, patched
from ..results.predictions import NormalPrediction, Prediction
from ..results.rates import Estimate, RatePrediction
from .domain import AnySurface, LinearPredictor

Latent = Union[Array, Moments]
"""η at some places, as draw × place or as moments."""
_SDS_IN_95 = 3.92


@dataclass(frozen=True, eq=False)
class FittedPart(Generic[AnySurface]):
    """One linear predictor. ``noise`` is the variance that a new observation or a new place adds to it."""

    fit: Fit
    eta: LinearPredictor
    design: Design
    surface: AnySurface
    transform: Transform
    noise: float
    hyperparameter: Array
    """Draws of the family's own parameter, as a column."""
    scored: Array
    z: Array
    """The standardised errors at the sites that were ``scored``."""


@dataclass(frozen=True, eq=False)
class FlaggedSites:
    """The flagged ``values`` at some ``sites``, and what their neighbours ``predicted``.

    A censored value stands at the middle of its range, and has one of the ``widths``; the others' are 0. All
    are on the scale of the estimates, which for counts is that of the rates.
    """

    sites: Array
    values: Array
    predicted: Array
    widths: Array

    @classmethod
    def of(cls, fit: Fit, observations: Observations) -> FlaggedSites:
        extremes = [one for one in fit.extremes if one.is_flagged]
        sites = np.array([one.index for one in extremes], dtype=int)
        values = np.array([one.value for one in extremes]) / observations.unit
        predicted = np.array([one.predicted for one in extremes]) / observations.unit
        lower, upper = _closed_ranges(observations, sites, values, predicted)
        figures = ((lower + upper) / 2, predicted, upper - lower)
        return cls(sites, *(observations.on_result_scale(one, sites) for one in figures))

    def __getitem__(self, rows: Array) -> FlaggedSites:
        return FlaggedSites(self.sites[rows], self.values[rows], self.predicted[rows], self.widths[rows])


def _closed_ranges(data: Observations, sites: Array, values: Array, predicted: Array) -> tuple[Array, Array]:
    """The two ends of some flagged values. An open range runs to twice the excess that its limit shows."""
    if data.bounds is None:
        return values, values
    lower, upper = data.bounds[:, sites]
    floor = 0.0 if data.values[data.rows].min() >= 0 else -np.inf
    lowest_if_open = np.maximum(np.minimum(2 * upper - predicted, upper), floor)
    highest_if_open = np.maximum(2 * lower - predicted, lower)
    closed_lower = np.where(np.isinf(lower), lowest_if_open, lower)
    closed_upper = np.where(np.isinf(upper), highest_if_open, upper)
    is_censored = lower < upper
    return (
        np.where(is_censored, np.minimum(closed_lower, closed_upper), values),
        np.where(is_censored, closed_upper, values),
    )


@dataclass(frozen=True, eq=False)
class FittedModel(Generic[AnySurface]):
    """A hurdle model has two ``parts``, presence and then abundance. All others have one.

    ``observations`` are those that were fitted, without the outliers. ``mean_shift`` is added to η wherever
    an expected value is taken, so that the estimates add up to the data: see ``checks/totals.py``.
    """

    fit: Fit
    observations: Observations
    parts: list[FittedPart[AnySurface]]
    mean_shift: float = 0.0

    def prediction(
        self,
        latents: Sequence[Latent],
        uncertainty: str,
        *,
        noises: Sequence[Numbers] | None = None,
        exposure: Array | None = None,
    ) -> Prediction:
        """On the scale of the data, from each part's η and the variance that is still to be added to it."""
        UNCERTAINTIES.check(uncertainty)
        noises = [part.noise for part in self.parts] if noises is None else noises
        if not self.mean_shift:
            return self._through_link(latents, uncertainty, noises, exposure)
        shifted = [
            latent.plus(self.mean_shift) if isinstance(latent, Moments) else latent + self.mean_shift
            for latent in latents
        ]
        corrected = self._through_link(shifted, uncertainty, noises, exposure)
        if uncertainty == "surface":
            return corrected
        return CorrectedMean(self._through_link(latents, uncertainty, noises, exposure), corrected)

    def _through_link(
        self, latents: Sequence[Latent], uncertainty: str, noises: Sequence[Numbers], exposure: Array | None
    ) -> Prediction:
        first = latents[0]
        if self.observations.exposure is None and isinstance(first, Moments):
            return NormalPrediction.of_surface(first, self.parts[0].transform.link, noises[0], uncertainty)
        exposure = np.asarray(self.observations.exposure) if exposure is None else exposure
        return self._rates(self.estimates(latents, noises), exposure, uncertainty)

    def _rates(self, estimates: Sequence[Estimate], exposure: Array, uncertainty: str) -> RatePrediction:
        data = self.observations
        return RatePrediction(
            estimates, exposure, uncertainty == "observation", data.rate_per, data.overall_rate
        )

    def estimates(self, latents: Sequence[Latent], noises: Sequence[Numbers] = ()) -> list[Estimate]:
        return [
            Estimate(
                part.eta.non_gaussian.family, latent, part.hyperparameter, float(np.max(noise, initial=0))
            )
            for part, latent, noise in zip(self.parts, latents, noises or [part.noise for part in self.parts])
            if part.eta.non_gaussian is not None
        ]

    @cached_property
    def flagged(self) -> FlaggedSites:
        return FlaggedSites.of(self.fit, self.observations)

    def own_values(self, flagged: FlaggedSites, uncertainty: str) -> Prediction:
        """The distribution of some ``flagged`` values that are taken as real, from those values alone."""
        censored = np.flatnonzero(flagged.widths > 0)
        # The 95% interval of a censored value is its range.
        within_range = NormalPrediction(flagged.values[censored], flagged.widths[censored] / _SDS_IN_95)
        patches = [Patch(censored, within_range)] if len(censored) else []
        return patched(self._exact_values(flagged, uncertainty), patches)

    def _exact_values(self, flagged: FlaggedSites, uncertainty: str) -> Prediction:
        part = self.parts[-1]
        data = self.observations
        # A new observation has noise of its own, beside that of the value.
        copies = 2 if uncertainty == "observation" else 1
        if part.eta.non_gaussian is None:
            if data.standard_errors is not None:
                variances = copies * data.standard_errors[flagged.sites] ** 2
                return own_measurements(flagged.values, flagged.predicted, IDENTITY, variances)
            return own_measurements(
                flagged.values, flagged.predicted, part.transform.link, copies * part.noise
            )
        family = part.eta.non_gaussian.family
        exposure = np.asarray(data.exposure)[flagged.sites]
        if family.is_discrete:
            estimate = Estimate(family, data.alone(flagged.sites), part.hyperparameter)
            return self._rates([estimate], exposure, uncertainty)
        levels = np.where(flagged.predicted > 0, flagged.predicted, flagged.values)
        eta = family.guess(levels * exposure / data.rate_per, exposure)
        variances = copies * family.variance(exposure, eta, float(np.median(part.hyperparameter)))
        sds = data.on_result_scale(np.sqrt(variances), flagged.sites)
        with np.errstate(over="ignore"):
            highest = data.rate_per * family.rate(exposure, np.full(len(exposure), np.inf))
        return within_scale(flagged.values, sds, 0.0, highest)

    def keeping_own_values(self, prediction: Prediction, uncertainty: str) -> Prediction:
        """Give each flagged site its own value, in a ``prediction`` that has an entry for every site."""
        if not len(self.flagged.sites):
            return prediction
        return patched(prediction, [Patch(self.flagged.sites, self.own_values(self.flagged, uncertainty))])

    def excess_at(self, flagged: FlaggedSites, places: Array, sampled: Array) -> PointExcess:
        """The local excess of some ``flagged`` values, whose ``places`` are among the ``sampled`` ones."""
        link: Link = self.parts[0].transform.link if self.observations.family is None else LogLink()
        return PointExcess.among(sampled, places, flagged.values, flagged.predicted, link)
