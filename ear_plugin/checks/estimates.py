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
"""Of the data's range. A real peak between the samples seldom passes it by more."""
_SKEWED_CV = 3.0
"""A mean can lie far out in its own tail only if the SD is at least this many times as large."""
_INFLATED, _FAR_IN_TAIL = 3.0, 5.0
"""An estimate is inflated if it is so many times the data's mean, and so many times its own median."""
_FEW = 0.05
"""A share of the estimates that is too small to mislead anyone about the map as a whole."""
_NOTABLE_SHARE, _NOTABLE_DISTANCE = 0.05, 0.5
"""Extrapolation fails its check on this share of the estimates, or anywhere at this many sampled ranges."""


@dataclass(frozen=True)
class Tally:
    """What the checks need to know of some estimates. Tallies of separate tiles add up."""

    count: int = 0
    lowest: float = np.inf
    highest: float = -np.inf
    negative: int = 0
    outside_interval: int = 0
    inflated: int = 0
    highest_inflated: float = 0.0
    with_covariates: int = 0
    unsupported: int = 0
    unsupported_sources: frozenset[str] = frozenset()
    furthest: float = 0.0
    """The furthest that a covariate lies outside its sampled range, in widths of that range."""

    def __add__(self, other: Tally) -> Tally:
        return Tally(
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


def _tally_skewed(prediction: Prediction, shown: Rows, data_mean: float) -> Tally:
    """Count the estimates that the far tail of their own distribution has pulled up."""
    means = prediction.mean[shown]
    # An estimate below the data's mean misleads no one, wherever it lies in its interval.
    is_suspect = ~(prediction.sd[shown] <= _SKEWED_CV * means) & (means > data_mean)
    if not is_suspect.any():
        return Tally()
    medians, uppers = (one[shown] for one in prediction._quantiles(np.array([0.5, 0.975])))
    is_inflated = is_suspect & (means > _INFLATED * data_mean) & (means > _FAR_IN_TAIL * medians)
    return Tally(
        outside_interval=int(np.count_nonzero(is_suspect & (means > uppers))),
        inflated=int(np.count_nonzero(is_inflated)),
        highest_inflated=float(means[is_inflated].max(initial=0)),
    )


class EstimateCheck:
    """Sets the estimates against the ``data``, and their covariates against the sampled ``ranges``.

    The estimates may pass the range of the data by ``overshoot`` times that range.
    """

    def __init__(
        self, data: DataSummary | None, ranges: Sequence[SampledRange] = (), *, overshoot: float = _OVERSHOOT
    ) -> None:
        self._data = data
        self._ranges = ranges
        self._overshoot = overshoot
        self.tally = Tally()

    @classmethod
    def of(cls, fit: Fit) -> EstimateCheck:
        return cls(fit.data, fit.sampled_ranges)

    def add(self, prediction: Prediction, covariates: Covariates | None = None, shown: Rows = ALL) -> None:
        """Take in some estimates. Only those that are ``shown`` count, and the ``covariates`` are theirs."""
        # An outlier is outside the range of the data that were fitted, and so is its local excess.
        field = prediction._field
        means = field.mean[shown]
        is_known = ~np.isnan(means)
        if not is_known.any():
            return
        lowest = float(np.fmin.reduce(means, axis=None))
        self.tally += Tally(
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
        """Take in the covariates of the estimates that ``is_known`` marks. A series may share one row."""
        if not self._ranges or not is_known.any():
            return
        furthest = np.zeros(np.count_nonzero(is_known))
        sources = set()
        for one in self._ranges:
            values = as_floats(covariates[one.source], copy=False).reshape(-1, *is_known.shape[1:])
            distances = one.beyond(np.broadcast_to(values, is_known.shape)[is_known])
            furthest = np.fmax(furthest, distances)
            if np.any(distances > SUPPORTED_MARGIN):
                sources.add(one.source)
        self.tally += Tally(
            with_covariates=len(furthest),
            unsupported=int(np.count_nonzero(furthest > SUPPORTED_MARGIN)),
            unsupported_sources=frozenset(sources),
            furthest=float(furthest.max()),
        )

    def verdicts(self) -> list[Verdict]:
        """On all the estimates so far."""
        if not self.tally.count:
            return []
        return [*self._range(), *self._intervals(), *self._extrapolation()]

    def _range(self) -> list[Verdict]:
        data = self._data
        if data is None:
            return []
        margin = self._overshoot * (data.highest - data.lowest)
        lead = "Apart from outliers, the" if data.omits_outliers else "The"
        finding = (
            f"{lead} estimates run from {between(self.tally.lowest, self.tally.highest)}, and the data from "
            f"{between(data.lowest, data.highest)}."
        )
        if self.tally.negative and data.lowest >= 0:
            verb = "is" if self.tally.negative == 1 else "are"
            finding = (
                f"No value in the data is negative, but {counted(self.tally.negative, 'estimate')} {verb}."
            )
            return [Verdict("Range", False, finding, remedies.suggest(remedies.NON_NEGATIVE_TRANSFORM))]
        passed = data.lowest - margin <= self.tally.lowest and self.tally.highest <= data.highest + margin
        advice = (
            "No observation supports estimates so far outside the data. They come from a trend, a covariate "
            "or a transform that is carried beyond the samples. Check them against the map of the "
            "uncertainty."
        )
        return [Verdict("Range", bool(passed), finding, advice)]

    def _intervals(self) -> list[Verdict]:
        data = self._data
        if data is None or not data.is_skewed:
            # On a linear scale the estimate is the middle of its interval.
            return []
        findings = []
        if self.tally.inflated > _FEW * self.tally.count:
            findings.append(
                f"{percent(self.tally.inflated / self.tally.count).capitalize()} of the estimates are far "
                f"above both their own median and the data's mean of {figure(data.mean)}, and reach "
                f"{figure(self.tally.highest_inflated)}."
            )
        if self.tally.outside_interval:
            verb = "is above its" if self.tally.outside_interval == 1 else "are above their"
            findings.append(f"{counted(self.tally.outside_interval, 'estimate')} {verb} own upper 95% limit.")
        advice = (
            "Far from the data the model is very uncertain, and on a log or similar scale a few unlikely, "
            "large values then pull the mean up. Use the limits there instead, or map only the sampled "
            "ground."
        )
        finding = " ".join(findings) or "No estimate is pulled up by the far tail of its own distribution."
        return [Verdict("Estimates within their intervals", not findings, finding, advice)]

    def _extrapolation(self) -> list[Verdict]:
        if not self.tally.with_covariates:
            return []
        share = self.tally.unsupported / self.tally.with_covariates
        named = [
            f"{one.source} (sampled from {between(one.low, one.high)})"
            for one in self._ranges
            if one.source in self.tally.unsupported_sources
        ]
        finding = "The covariates stay within or near their sampled ranges."
        if named:
            finding = (
                f"For {percent(share)} of the estimates, a covariate lies outside its sampled range: "
                f"{listing(named)}."
            )
        advice = "No data support the effect there."
        if any(self.tally.furthest > one.reach for one in self._ranges):
            advice += " It was carried on for some way, and then held level."
        advice += (
            " Use those estimates with care. If the covariate is skewed, its logarithm may serve better."
        )
        passed = share < _NOTABLE_SHARE and self.tally.furthest < _NOTABLE_DISTANCE
        return [Verdict("Extrapolation", passed, finding, advice)]


def checked_against(
    fit: Fit, prediction: Prediction, covariates: Covariates | None = None, shown: Rows = ALL
) -> Fit:
    """The fit with the verdicts on one whole ``prediction``."""
    check = EstimateCheck.of(fit)
    check.add(prediction, covariates, shown)
    return fit.with_verdicts(check.verdicts())
