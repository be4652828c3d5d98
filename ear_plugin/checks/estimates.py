"""Checks of the finished estimates, which may arrive a tile at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import remedies
from ..arrays import ALL, Array, Rows, as_floats
from ..findings import between, counted, figure, listing, percent
from ..model.encoder import Covariates
from ..model.extrapolation import SUPPORTED_MARGIN, SampledRange
from ..results.fit import Fit
from ..results.predictions import Prediction
from ..results.verdicts import DataSummary, Verdict

_OVERSHOOT = 0.25
"""The share of the data's range by which estimates may pass it. A real peak seldom passes it by more."""
_SKEWED_CV = 3.0
"""A mean can lie far out in its own tail only if the SD is at least this many times as large."""
_TIMES_DATA_MEAN = 3.0
_TIMES_OWN_MEDIAN = 5.0
"""An estimate is *inflated* if it is so many times the data's mean, and so many times its own median."""
_HARMLESS_SHARE = 0.05
"""A share of inflated estimates that is too small to mislead anyone about the map as a whole."""
_NOTABLE_SHARE = 0.05
"""The check of extrapolation fails if this share of the estimates have an unsupported covariate."""
_NOTABLE_DISTANCE = 0.5
"""It also fails if a covariate anywhere lies this many widths outside its sampled range."""


@dataclass(frozen=True)
class EstimateTally:
    """What the checks need to know of some estimates. Tallies of separate tiles add up."""

    count: int = 0
    lowest: float = np.inf
    highest: float = -np.inf
    negative: int = 0
    """The number of estimates below zero."""
    outside_interval: int = 0
    """The number above their own upper 95% limit, among those above the data's mean."""
    inflated: int = 0
    """The number far above both their own median and the data's mean."""
    highest_inflated: float = 0.0
    with_covariates: int = 0
    """The number whose covariates were checked."""
    unsupported: int = 0
    """The number with a covariate outside its sampled range by more than ``SUPPORTED_MARGIN``."""
    unsupported_sources: frozenset[str] = frozenset()
    """The names of those covariates."""
    furthest: float = 0.0
    """The furthest that a covariate lies outside its sampled range, in widths of that range."""

    def __add__(self, other: EstimateTally) -> EstimateTally:
        return EstimateTally(
            count=self.count + other.count,
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
            negative=self.negative + other.negative,
            outside_interval=self.outside_interval + other.outside_interval,
            inflated=self.inflated + other.inflated,
            highest_inflated=max(self.highest_inflated, other.highest_inflated),
            with_covariates=self.with_covariates + other.with_covariates,
            unsupported=self.unsupported + other.unsupported,
            unsupported_sources=self.unsupported_sources | other.unsupported_sources,
            furthest=max(self.furthest, other.furthest),
        )


def _tally_skewed(prediction: Prediction, shown: Rows, data_mean: float) -> EstimateTally:
    """Count the estimates that the far tail of their own distribution has pulled up."""
    means = prediction.mean[shown]
    # An estimate below the data's mean misleads no one, wherever it lies in its interval.
    is_suspect = ~(prediction.sd[shown] <= _SKEWED_CV * means) & (means > data_mean)
    if not is_suspect.any():
        return EstimateTally()
    medians, upper_limits = (quantile[shown] for quantile in prediction._quantiles(np.array([0.5, 0.975])))
    is_inflated = is_suspect & (means > _TIMES_DATA_MEAN * data_mean) & (means > _TIMES_OWN_MEDIAN * medians)
    return EstimateTally(
        outside_interval=int(np.count_nonzero(is_suspect & (means > upper_limits))),
        inflated=int(np.count_nonzero(is_inflated)),
        highest_inflated=float(means[is_inflated].max(initial=0)),
    )


class EstimateCheck:
    """Compares the estimates with the ``data``, and their covariates with the sampled ``ranges``.

    Call ``add`` for each tile, and then ``verdicts``. The estimates may pass the range of the data by
    ``overshoot`` times that range.
    """

    def __init__(
        self, data: DataSummary | None, ranges: Sequence[SampledRange] = (), *, overshoot: float = _OVERSHOOT
    ) -> None:
        self._data = data
        self._ranges = ranges
        self._overshoot = overshoot
        self.tally = EstimateTally()

    @classmethod
    def of(cls, fit: Fit) -> EstimateCheck:
        """An empty check against the data and the covariates of a fit."""
        return cls(fit.data, fit.sampled_ranges)

    def add(self, prediction: Prediction, covariates: Covariates | None = None, shown: Rows = ALL) -> None:
        """Add some estimates. Only those that ``shown`` picks count, and the ``covariates`` are for those."""
        # An outlier is outside the range of the data that were fitted, and so is its local excess.
        field = prediction._field
        means = field.mean[shown]
        is_known = ~np.isnan(means)
        if not is_known.any():
            return
        lowest = float(np.fmin.reduce(means, axis=None))
        self.tally += EstimateTally(
            count=int(np.count_nonzero(is_known)),
            lowest=lowest,
            highest=float(np.fmax.reduce(means, axis=None)),
            negative=int(np.count_nonzero(means < 0)) if lowest < 0 else 0,
        )
        data = self._data
        if data is not None and data.is_skewed:
            self.tally += _tally_skewed(field, shown, data.mean)
        if covariates and self._ranges:
            # A cell that gap filling keeps, or a flagged value, owes nothing to the covariates.
            is_modelled = (field.sd[shown] > 0) & (prediction.mean[shown] == means)
            self.add_covariates(covariates, is_modelled)

    def add_covariates(self, covariates: Covariates, is_known: Array) -> None:
        """Add the covariates of the estimates that ``is_known`` marks.

        For a series, a covariate may have one row that all the times share.
        """
        if not self._ranges or not is_known.any():
            return
        furthest = np.zeros(np.count_nonzero(is_known))
        sources = set()
        for sampled in self._ranges:
            values = as_floats(covariates[sampled.source], copy=False).reshape(-1, *is_known.shape[1:])
            distances = sampled.beyond(np.broadcast_to(values, is_known.shape)[is_known])
            furthest = np.fmax(furthest, distances)
            if np.any(distances > SUPPORTED_MARGIN):
                sources.add(sampled.source)
        self.tally += EstimateTally(
            with_covariates=len(furthest),
            unsupported=int(np.count_nonzero(furthest > SUPPORTED_MARGIN)),
            unsupported_sources=frozenset(sources),
            furthest=float(furthest.max()),
        )

    def verdicts(self) -> list[Verdict]:
        """The verdicts on all the estimates so far. A check that does not apply gives none."""
        if not self.tally.count:
            return []
        verdicts = []
        if self._data is not None:
            verdicts.append(self._judge_range(self._data))
            # On a linear scale the estimate is the middle of its interval, so there is nothing to check.
            if self._data.is_skewed:
                verdicts.append(self._judge_tails(self._data))
        if self.tally.with_covariates:
            verdicts.append(self._judge_extrapolation())
        return verdicts

    def _judge_range(self, data: DataSummary) -> Verdict:
        """Whether the estimates stay near the range of the data, and are negative only if some data are."""
        tally = self.tally
        if tally.negative and data.lowest >= 0:
            verb = "is" if tally.negative == 1 else "are"
            finding = f"No value in the data is negative, but {counted(tally.negative, 'estimate')} {verb}."
            return Verdict("Range", False, finding, remedies.suggest(remedies.NON_NEGATIVE_TRANSFORM))
        margin = self._overshoot * (data.highest - data.lowest)
        passed = data.lowest - margin <= tally.lowest and tally.highest <= data.highest + margin
        opening = "Apart from outliers, the" if data.omits_outliers else "The"
        finding = (
            f"{opening} estimates run from {between(tally.lowest, tally.highest)}, and the data from "
            f"{between(data.lowest, data.highest)}."
        )
        advice = (
            "No observation supports estimates so far outside the data. They come from a trend, a covariate "
            "or a transform that is carried beyond the samples. Check them against the map of the "
            "uncertainty."
        )
        return Verdict("Range", bool(passed), finding, advice)

    def _judge_tails(self, data: DataSummary) -> Verdict:
        """Whether the estimates escape being pulled up by the far tails of their own distributions."""
        tally = self.tally
        findings = []
        if tally.inflated > _HARMLESS_SHARE * tally.count:
            findings.append(
                f"{percent(tally.inflated / tally.count).capitalize()} of the estimates are far above both "
                f"their own median and the data's mean of {figure(data.mean)}, and reach "
                f"{figure(tally.highest_inflated)}."
            )
        if tally.outside_interval:
            verb = "is above its" if tally.outside_interval == 1 else "are above their"
            findings.append(f"{counted(tally.outside_interval, 'estimate')} {verb} own upper 95% limit.")
        advice = (
            "Far from the data the model is very uncertain, and on a log or similar scale a few unlikely, "
            "large values then pull the mean up. Use the limits there instead, or map only the sampled "
            "ground."
        )
        finding = " ".join(findings) or "No estimate is pulled up by the far tail of its own distribution."
        return Verdict("Estimates within their intervals", not findings, finding, advice)

    def _judge_extrapolation(self) -> Verdict:
        """Whether the covariates of the estimates stay within or near their sampled ranges."""
        tally = self.tally
        share = tally.unsupported / tally.with_covariates
        passed = share < _NOTABLE_SHARE and tally.furthest < _NOTABLE_DISTANCE
        unsupported_covariates = [
            f"{sampled.source} (sampled from {between(sampled.low, sampled.high)})"
            for sampled in self._ranges
            if sampled.source in tally.unsupported_sources
        ]
        if unsupported_covariates:
            finding = (
                f"For {percent(share)} of the estimates, a covariate lies outside its sampled range: "
                f"{listing(unsupported_covariates)}."
            )
        else:
            finding = "The covariates stay within or near their sampled ranges."
        advice = "No data support the effect there."
        if any(tally.furthest > sampled.reach for sampled in self._ranges):
            advice += " It was carried on for some way, and then held level."
        advice += (
            " Use those estimates with care. If the covariate is skewed, its logarithm may serve better."
        )
        return Verdict("Extrapolation", passed, finding, advice)


def checked_against(
    fit: Fit, prediction: Prediction, covariates: Covariates | None = None, shown: Rows = ALL
) -> Fit:
    """The fit with the verdicts of an ``EstimateCheck`` on a ``prediction`` that comes in one piece."""
    check = EstimateCheck.of(fit)
    check.add(prediction, covariates, shown)
    return fit.with_verdicts(check.verdicts())
