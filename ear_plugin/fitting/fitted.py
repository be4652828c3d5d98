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
from ..results.excess import PointExcess, prediction_of_kept_values, within_scale
from ..results.fit import Fit
from ..results.patches import CorrectedMean, Patch, patched
from ..results.predictions import NormalPrediction, Prediction
from ..results.rates import LatentPosterior, RatePrediction
from .domain import AnySurface, LinearPredictor

Latent = Union[Array, Moments]
"""η at some places, as draw × place or as moments."""
_SDS_IN_95 = 3.92
"""The width of a normal distribution's central 95% interval, in SDs."""


@dataclass(frozen=True, eq=False)
class FittedPart(Generic[AnySurface]):
    """The fit of one linear predictor."""

    fit: Fit
    eta: LinearPredictor
    design: Design
    surface: AnySurface
    transform: Transform
    noise: float
    """The variance that a new observation or a new place adds to η."""
    hyperparameter: Array
    """Draws of the family's own parameter, as a column."""
    scored: Array
    """The sites whose errors were measured."""
    z: Array
    """The standardised error at each of those sites."""


@dataclass(frozen=True, eq=False)
class FlaggedSites:
    """The outliers and hot spots among the observations.

    Their numbers are on the scale of the estimates, which for non-Gaussian data is that of the rates.
    """

    sites: Array
    values: Array
    """The observed values. A censored one stands at the middle of its range."""
    predicted: Array
    """What the neighbours of each predict."""
    widths: Array
    """The width of each censored value's range, and 0 for the others."""

    @classmethod
    def of(cls, fit: Fit, observations: Observations) -> FlaggedSites:
        """Collect the values that a fit flagged."""
        flagged = [extreme for extreme in fit.extremes if extreme.is_flagged]
        sites = np.array([extreme.index for extreme in flagged], dtype=int)
        values = np.array([extreme.value for extreme in flagged]) / observations.unit
        predicted = np.array([extreme.predicted for extreme in flagged]) / observations.unit
        lower, upper = _closed_ranges(observations, sites, values, predicted)
        return cls(
            sites,
            values=observations.on_result_scale((lower + upper) / 2, sites),
            predicted=observations.on_result_scale(predicted, sites),
            widths=observations.on_result_scale(upper - lower, sites),
        )

    def __getitem__(self, rows: Array) -> FlaggedSites:
        return FlaggedSites(self.sites[rows], self.values[rows], self.predicted[rows], self.widths[rows])


def _closed_ranges(
    observations: Observations, sites: Array, values: Array, predicted: Array
) -> tuple[Array, Array]:
    """The finite lower and upper ends of some flagged values. Both are the value, unless it is censored.

    A range that is open on one side is closed at twice the excess over the prediction that its limit shows.
    It does not go below zero if none of the data do.
    """
    if observations.bounds is None:
        return values, values
    lower, upper = observations.bounds[:, sites]
    floor = 0.0 if observations.values[observations.rows].min() >= 0 else -np.inf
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
    """A model that has been fitted, which turns latent values into predictions on the scale of the data.

    In its methods, ``uncertainty`` is "surface" for the distribution of the underlying surface, or
    "observation" for that of a new observation.
    """

    fit: Fit
    observations: Observations
    """Those that were fitted, without the outliers."""
    parts: list[FittedPart[AnySurface]]
    """A hurdle model has two, presence and then abundance. All others have one."""
    mean_shift: float = 0.0
    """Added to η wherever a mean is taken, so that estimates add up to the data (``checks/totals.py``)."""

    def prediction(
        self,
        latents: Sequence[Latent],
        uncertainty: str,
        *,
        noises: Sequence[Numbers] | None = None,
        exposure: Array | None = None,
    ) -> Prediction:
        """Predict on the scale of the data, from each part's η at some places.

        ``noises`` are the variances that are still to be added to each η, by default the parts' own.
        ``exposure`` is that of the places, by default that of the observations' sites.
        """
        UNCERTAINTIES.check(uncertainty)
        if noises is None:
            noises = [part.noise for part in self.parts]
        if not self.mean_shift:
            return self._through_link(latents, uncertainty, noises, exposure)
        shifted_latents = [_shifted(latent, self.mean_shift) for latent in latents]
        corrected = self._through_link(shifted_latents, uncertainty, noises, exposure)
        if uncertainty == "surface":
            return corrected
        # The limits of a new observation do not move, so only its mean is corrected.
        uncorrected = self._through_link(latents, uncertainty, noises, exposure)
        return CorrectedMean(uncorrected, corrected)

    def _through_link(
        self, latents: Sequence[Latent], uncertainty: str, noises: Sequence[Numbers], exposure: Array | None
    ) -> Prediction:
        """Undo the transform of Gaussian data, or the link of any other family."""
        first = latents[0]
        if self.observations.exposure is None and isinstance(first, Moments):
            return NormalPrediction.of_surface(first, self.parts[0].transform.link, noises[0], uncertainty)
        if exposure is None:
            exposure = np.asarray(self.observations.exposure)
        return self._rates(self.estimates(latents, noises), exposure, uncertainty)

    def _rates(
        self, estimates: Sequence[LatentPosterior], exposure: Array, uncertainty: str
    ) -> RatePrediction:
        is_observation = uncertainty == "observation"
        observations = self.observations
        return RatePrediction(
            estimates, exposure, is_observation, observations.rate_per, observations.overall_rate
        )

    def estimates(self, latents: Sequence[Latent], noises: Sequence[Numbers] = ()) -> list[LatentPosterior]:
        """Pair each non-Gaussian part's η with its family, and the variance that is still to be added to it.

        ``noises`` default to the parts' own. Of an array of variances, the largest is taken.
        """
        if not noises:
            noises = [part.noise for part in self.parts]
        estimates = []
        for part, latent, noise in zip(self.parts, latents, noises):
            if part.eta.non_gaussian is not None:
                variance = float(np.max(noise, initial=0))
                estimates.append(
                    LatentPosterior(part.eta.non_gaussian.family, latent, part.hyperparameter, variance)
                )
        return estimates

    @cached_property
    def flagged(self) -> FlaggedSites:
        return FlaggedSites.of(self.fit, self.observations)

    def own_values(self, flagged: FlaggedSites, uncertainty: str) -> Prediction:
        """The distribution at some ``flagged`` sites if their values are real, from those values alone."""
        censored = np.flatnonzero(flagged.widths > 0)
        patches = []
        if len(censored):
            # The 95% interval of a censored value is its range.
            within_range = NormalPrediction(flagged.values[censored], flagged.widths[censored] / _SDS_IN_95)
            patches.append(Patch(censored, within_range))
        return patched(self._uncensored_values(flagged, uncertainty), patches)

    def _uncensored_values(self, flagged: FlaggedSites, uncertainty: str) -> Prediction:
        """The distribution about each flagged value that the ordinary errors of observation give it."""
        part = self.parts[-1]
        observations = self.observations
        # A new observation has an error of its own, beside that of the flagged value.
        error_count = 2 if uncertainty == "observation" else 1
        if part.eta.non_gaussian is None:
            if observations.standard_errors is not None:
                variances = error_count * observations.standard_errors[flagged.sites] ** 2
                return prediction_of_kept_values(flagged.values, flagged.predicted, IDENTITY, variances)
            link = part.transform.link
            return prediction_of_kept_values(
                flagged.values, flagged.predicted, link, error_count * part.noise
            )

        family = part.eta.non_gaussian.family
        exposure = np.asarray(observations.exposure)[flagged.sites]
        if family.is_discrete:
            estimate = LatentPosterior(family, observations.alone(flagged.sites), part.hyperparameter)
            return self._rates([estimate], exposure, uncertainty)

        # A continuous family gives the variance that it has at the level of the neighbours.
        levels = np.where(flagged.predicted > 0, flagged.predicted, flagged.values)
        eta = family.guess(levels * exposure / observations.rate_per, exposure)
        variances = error_count * family.variance(exposure, eta, float(np.median(part.hyperparameter)))
        sds = observations.on_result_scale(np.sqrt(variances), flagged.sites)
        with np.errstate(over="ignore"):
            highest = observations.rate_per * family.rate(exposure, np.full(len(exposure), np.inf))
        return within_scale(flagged.values, sds, 0.0, highest)

    def keeping_own_values(self, prediction: Prediction, uncertainty: str) -> Prediction:
        """Give each flagged site its own value, in a ``prediction`` that has an entry for every site."""
        if not len(self.flagged.sites):
            return prediction
        return patched(prediction, [Patch(self.flagged.sites, self.own_values(self.flagged, uncertainty))])

    def excess_at(self, flagged: FlaggedSites, places: Array, sampled: Array) -> PointExcess:
        """The local excess that some ``flagged`` values add to a map of points.

        ``places`` are their coordinates, and ``sampled`` are those of all the samples, including them.
        """
        link: Link = self.parts[0].transform.link if self.observations.family is None else LogLink()
        return PointExcess.among(sampled, places, flagged.values, flagged.predicted, link)


def _shifted(latent: Latent, shift: float) -> Latent:
    return latent.plus(shift) if isinstance(latent, Moments) else latent + shift
