"""Whether the estimates at the data add up to the data, and the correction that makes them do so.

Through a curved link, a mean such as exp(m + s² / 2) relies on the upper tail of a normal distribution. Real
residuals have another tail, so the estimates can miss the data's total in either direction. One shift of η
restores that total. Under the log it is the ratio estimator of Snowdon (1991), a form of Duan's smearing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .. import remedies
from ..arrays import Array
from ..fitting.domain import AnySurface, Domain, MappedSites, Surface
from ..fitting.fitted import FittedModel
from ..linalg.moments import Moments
from ..model.solver import SCORED_VALUES
from ..progress import Monitor
from ..results.verdicts import Verdict

TOLERANCE = 0.1
"""The share of the data's total by which the estimates may miss it."""
_NEGLIGIBLE = 0.03
"""A miss up to this share is left alone, and one of twice as much is corrected in full."""
_MOST_CORRECTION = 2.0
"""A factor. Estimates that are further off than this come from a model that does not suit the data."""
_CHANCE_Z = 3.0
"""Standard errors. Skewed residuals make a miss of two of them common."""
TOTAL = "Total"


def judge_total(estimated: float, observed: float, advice: str, chance: float = 0.0) -> Verdict:
    """``chance`` is the miss that sampling error could explain."""
    passed = abs(estimated - observed) <= max(TOLERANCE * observed, chance)
    finding = f"The estimates at the data add up to {estimated / observed:.0%} of the data's total."
    return Verdict(TOTAL, bool(passed), finding, advice)


def chance_miss(errors: Array) -> float:
    """The largest sum of such ``errors`` that chance would give."""
    return _CHANCE_Z * float(np.sqrt(errors @ errors))


@dataclass(frozen=True, eq=False)
class _SiteEstimates:
    """The estimates of a fit at some of its ``sites``, in the units of the values."""

    fitted: FittedModel[Surface]
    sites: Array
    mapped: list[MappedSites]

    @classmethod
    def at(cls, fitted: FittedModel[Surface], sites: Array, monitor: Monitor) -> _SiteEstimates | None:
        found = [part.surface.at_sites(sites, monitor) for part in fitted.parts]
        mapped = [one for one in found if one is not None]
        return cls(fitted, sites, mapped) if len(mapped) == len(found) else None

    def amounts(self, shift: float) -> Array:
        data = self.fitted.observations
        exposure = None if data.exposure is None else data.exposure[self.sites]
        prediction = replace(self.fitted, mean_shift=shift).prediction(
            [one.latent for one in self.mapped],
            "surface",
            noises=[one.noise for one in self.mapped],
            exposure=exposure,
        )
        return prediction.mean if exposure is None else prediction.mean * exposure / data.rate_per


def _relies_on_normal_tail(fitted: FittedModel[Surface]) -> bool:
    """Whether its means average normal noise through a curved link."""
    data = fitted.observations
    if data.family is not None:
        return data.family.has_iid_effect and len(fitted.parts) == 1
    transform = fitted.parts[0].transform
    return data.standard_errors is None and (not transform.is_linear or transform.censors_ends)


def _observed_total(fitted: FittedModel[Surface], sites: Array, estimated: float) -> float:
    """The total of the values. If some are censored, the possible one that is nearest to the estimate."""
    lower, upper = np.maximum(fitted.observations.ranges(sites), 0).sum(axis=1)
    return float(np.clip(estimated, lower, upper))


def _shift_for(estimates: _SiteEstimates, ordinary: slice) -> float:
    """The shift of η that corrects the total over the ``ordinary`` rows of the ``estimates``."""
    latent = estimates.mapped[0].latent
    estimated = float(estimates.amounts(0.0)[ordinary].sum())
    observed = _observed_total(estimates.fitted, estimates.sites[ordinary], estimated)
    if not isinstance(latent, Moments) or not (0 < estimated < np.inf and observed > 0):
        return 0.0
    miss = np.log(observed / estimated)
    # The correction sets in gradually, so that a slight change in the data cannot make the map jump.
    correction = miss * np.clip(abs(miss) / _NEGLIGIBLE - 1, 0, 1)
    wanted = estimated * np.clip(np.exp(correction), 1 / _MOST_CORRECTION, _MOST_CORRECTION)
    if wanted == estimated:
        return 0.0

    def excess(shift: float) -> float:
        return float(estimates.amounts(shift)[ordinary].sum() - wanted)

    spread = np.sqrt(np.var(latent.mean) + np.mean(latent.variance) + np.mean(estimates.mapped[0].noise))
    for end in np.sign(miss) * spread * 2.0 ** np.arange(-2, 6):
        if excess(end) * miss > 0:
            return float(optimize.brentq(excess, 0, end, rtol=1e-4))
    return 0.0


def _advice(fitted: FittedModel[Surface], from_flagged: bool) -> str:
    if from_flagged:
        return (
            "Flagged values hold much of that total, and the map allows for them only near their own places. "
            "If they are real, a total or a mean that is taken from the map will be too far from the data's. "
            "Set Outliers to Trust every value, or correct them."
        )
    if fitted.observations.family is None:
        remedy = remedies.suggest(remedies.TRANSFORM, remedies.GAMMA)
    else:
        remedy = "Try covariates, or another family such as Negative binomial."
    lead = "That is after the largest correction that is safe. " if fitted.mean_shift else ""
    return f"{lead}A total or a mean that is taken from the map will be biased. {remedy}"


def _from_cross_validation(fitted: FittedModel[Surface]) -> list[Verdict]:
    validation = fitted.fit.validation
    if validation is None or not validation.ordinary.observed.sum() > 0:
        return []
    scores = validation.ordinary
    chance = chance_miss(scores.observed - scores.predicted)
    verdict = judge_total(scores.predicted.sum(), scores.observed.sum(), _advice(fitted, False), chance)
    return [replace(verdict, finding=verdict.finding.replace("estimates at", "held-out predictions of"))]


@dataclass(frozen=True, eq=False)
class TotalCheck:
    """The ``estimates`` at the ``ordinary`` sites, or a sample of them, and then at the flagged ones.

    They are None where cross-validation must speak for them. Each ordinary site stands for ``weight`` of
    them, and each flagged one keeps one of the ``kept_shares`` of its excess.
    """

    estimates: _SiteEstimates | None
    ordinary: slice
    weight: float
    kept_shares: Array

    @classmethod
    def of(cls, fitted: FittedModel[Surface], domain: Domain[Surface], monitor: Monitor) -> TotalCheck:
        data = fitted.observations
        flagged = fitted.flagged.sites
        # On a linear scale the estimates at the data add up by construction, unless some were left out.
        can_miss = _relies_on_normal_tail(fitted) or len(flagged) or data.family is not None
        if not (_has_total(fitted) and can_miss):
            return cls(None, slice(0), 1.0, np.zeros(0))
        is_ordinary = data.observed.copy()
        is_ordinary[flagged] = False
        sample = domain.typical_sites(is_ordinary, SCORED_VALUES)
        estimates = _SiteEstimates.at(fitted, np.append(sample, flagged), monitor)
        return cls(
            estimates, slice(len(sample)), is_ordinary.sum() / len(sample), domain.kept_shares(flagged)
        )

    def corrected(self, fitted: FittedModel[AnySurface]) -> FittedModel[AnySurface]:
        """The fit with its ``mean_shift``. A run with every covariance parameter fixed is left as it is."""
        if self.estimates is None or not _relies_on_normal_tail(fitted) or not fitted.fit.space.free:
            return fitted
        shift = _shift_for(self.estimates, self.ordinary)
        if not shift:
            return fitted
        before, after = (self.estimates.amounts(one)[self.ordinary].sum() for one in (0.0, shift))
        fact = f"The estimates were multiplied by about {after / before:.2f}, to match the total of the data"
        fit = replace(fitted.fit, facts={**fitted.fit.facts, "Bias correction": fact})
        return replace(fitted, fit=fit, mean_shift=shift)

    def verdicts(self, fitted: FittedModel[Surface]) -> list[Verdict]:
        """One verdict, or none if the data have no total."""
        if not _has_total(fitted):
            return []
        if self.estimates is None:
            return _from_cross_validation(fitted)
        data = fitted.observations
        sites = self.estimates.sites[self.ordinary]
        amounts, at_flagged = np.split(self.estimates.amounts(fitted.mean_shift), [len(sites)])
        estimated = self.weight * amounts.sum()
        observed = self.weight * _observed_total(fitted, sites, amounts.sum())
        chance = 0.0
        if not _relies_on_normal_tail(fitted) and (
            data.family is not None or data.standard_errors is not None
        ):
            # Such a fit weighs the values unequally, so its estimates add up only on average.
            chance = self.weight * chance_miss(data.values[sites] - amounts)
        ordinary_add_up = abs(estimated - observed) <= max(TOLERANCE * observed, chance)

        values = np.array([one.value for one in fitted.fit.extremes if one.is_flagged]) / data.unit
        estimated += np.nansum(at_flagged + self.kept_shares * (values - at_flagged))
        observed += values.sum()
        if not observed > 0:
            return []
        return [judge_total(estimated, observed, _advice(fitted, from_flagged=ordinary_add_up), chance)]


def _has_total(fitted: FittedModel[Surface]) -> bool:
    """Only data that are never negative have a total to speak of."""
    return fitted.fit.data is not None and fitted.fit.data.lowest >= 0
