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

TOTAL = "Total"
"""The name of this check."""
TOLERANCE = 0.1
"""The share of the data's total by which the estimates may miss it."""
_NEGLIGIBLE_MISS = 0.03
"""A miss up to this share is left alone, and one of twice as much is corrected in full."""
_MOST_CORRECTION = 2.0
"""The largest factor. Estimates that are further off come from a model that does not suit the data."""
_CHANCE_Z = 3.0
"""The miss that chance may explain, in standard errors. Skewed residuals make a miss of two common."""


def _adds_up(estimated: float, observed: float, chance: float) -> bool:
    return bool(abs(estimated - observed) <= max(TOLERANCE * observed, chance))


def judge_total(estimated: float, observed: float, advice: str, chance: float = 0.0) -> Verdict:
    """Compare an estimated total with the observed one. ``chance`` is the miss that sampling can explain."""
    finding = f"The estimates at the data add up to {estimated / observed:.0%} of the data's total."
    return Verdict(TOTAL, _adds_up(estimated, observed, chance), finding, advice)


def chance_miss(errors: Array) -> float:
    """The largest sum that chance would give to independent ``errors`` of these sizes: 3 √(Σ error²)."""
    return _CHANCE_Z * float(np.sqrt(errors @ errors))


@dataclass(frozen=True, eq=False)
class _SiteEstimates:
    """A fit's posterior at some of its ``sites``. ``mapped`` has η there, for each part of the model."""

    fitted: FittedModel[Surface]
    sites: Array
    mapped: list[MappedSites]

    @classmethod
    def at(cls, fitted: FittedModel[Surface], sites: Array, monitor: Monitor) -> _SiteEstimates | None:
        """Predict η at the sites. The result is None if some part's surface cannot do that."""
        by_part = [part.surface.at_sites(sites, monitor) for part in fitted.parts]
        mapped = [at_sites for at_sites in by_part if at_sites is not None]
        return cls(fitted, sites, mapped) if len(mapped) == len(by_part) else None

    def expected_values(self, shift: float) -> Array:
        """The expected value at each site if ``shift`` is added to η, as a count and not as a rate."""
        observations = self.fitted.observations
        exposure = None if observations.exposure is None else observations.exposure[self.sites]
        prediction = replace(self.fitted, mean_shift=shift).prediction(
            [part.latent for part in self.mapped],
            "surface",
            noises=[part.noise for part in self.mapped],
            exposure=exposure,
        )
        if exposure is None:
            return prediction.mean
        return prediction.mean * exposure / observations.rate_per


def _has_total(fitted: FittedModel[Surface]) -> bool:
    """Whether the data have a meaningful total, which needs them never to be negative."""
    return fitted.fit.data is not None and fitted.fit.data.lowest >= 0


def _relies_on_normal_tail(fitted: FittedModel[Surface]) -> bool:
    """Whether the fit's means average normal noise through a curved link."""
    observations = fitted.observations
    if observations.family is not None:
        is_hurdle = len(fitted.parts) > 1
        return observations.family.has_iid_effect and not is_hurdle
    transform = fitted.parts[0].transform
    is_curved = not transform.is_linear or transform.censors_ends
    return observations.standard_errors is None and is_curved


def _observed_total(fitted: FittedModel[Surface], sites: Array, estimated: float) -> float:
    """The total of the values. If some are censored, it is the possible total nearest to the estimate."""
    least, greatest = np.maximum(fitted.observations.ranges(sites), 0).sum(axis=1)
    return float(np.clip(estimated, least, greatest))


def _correcting_shift(estimates: _SiteEstimates, ordinary: slice) -> float:
    """The shift of η that corrects the total over the ``ordinary`` rows of the ``estimates``.

    It is 0 if the miss is negligible, if η is given as draws, or if no shift would correct it.
    """
    latent, noise = estimates.mapped[0]
    estimated = float(estimates.expected_values(0.0)[ordinary].sum())
    observed = _observed_total(estimates.fitted, estimates.sites[ordinary], estimated)
    has_ratio = 0 < estimated < np.inf and observed > 0
    if not isinstance(latent, Moments) or not has_ratio:
        return 0.0
    log_ratio = np.log(observed / estimated)
    # The correction sets in gradually, so that a slight change in the data cannot make the map jump.
    share_corrected = np.clip(abs(log_ratio) / _NEGLIGIBLE_MISS - 1, 0, 1)
    factor = np.clip(np.exp(log_ratio * share_corrected), 1 / _MOST_CORRECTION, _MOST_CORRECTION)
    target = estimated * factor
    if target == estimated:
        return 0.0

    def surplus(shift: float) -> float:
        return float(estimates.expected_values(shift)[ordinary].sum() - target)

    # Double the shift, from a quarter of the overall SD of η to 32 times it, until the root is bracketed.
    latent_sd = np.sqrt(np.var(latent.mean) + np.mean(latent.variance) + np.mean(noise))
    for far_end in np.sign(log_ratio) * latent_sd * 2.0 ** np.arange(-2, 6):
        has_passed_target = surplus(far_end) * log_ratio > 0
        if has_passed_target:
            return float(optimize.brentq(surplus, 0, far_end, rtol=1e-4))
    return 0.0


def _advice(fitted: FittedModel[Surface], *, blames_flagged: bool) -> str:
    """What to do if the check fails. ``blames_flagged`` means that the other values do add up."""
    if blames_flagged:
        return (
            "Flagged values hold much of that total, and the map allows for them only near their own places. "
            "If they are real, a total or a mean that is taken from the map will be too far from the data's. "
            "Set Outliers to Trust every value, or correct them."
        )
    if fitted.observations.family is None:
        remedy = remedies.suggest(remedies.TRANSFORM, remedies.GAMMA)
    else:
        remedy = "Try covariates, or another family such as Negative binomial."
    opening = "That is after the largest correction that is safe. " if fitted.mean_shift else ""
    return f"{opening}A total or a mean that is taken from the map will be biased. {remedy}"


def _judge_held_out_total(fitted: FittedModel[Surface]) -> list[Verdict]:
    """The verdict on the total of the held-out predictions, if the held-out values have a positive one."""
    if fitted.fit.validation is None:
        return []
    scores = fitted.fit.validation.ordinary
    observed = scores.observed.sum()
    if not observed > 0:
        return []
    chance = chance_miss(scores.observed - scores.predicted)
    verdict = judge_total(scores.predicted.sum(), observed, _advice(fitted, blames_flagged=False), chance)
    return [replace(verdict, finding=verdict.finding.replace("estimates at", "held-out predictions of"))]


@dataclass(frozen=True, eq=False)
class TotalCheck:
    """Compares the total of the estimates at the data with that of the data, and corrects a bias."""

    estimates: _SiteEstimates | None
    """At the ordinary sites, or a sample of them, and then at the flagged ones.

    If they are not needed or not available, they are None, and the held-out predictions are judged instead.
    """
    ordinary: slice
    """The rows of the ``estimates`` that are not flagged."""
    weight: float
    """The number of ordinary sites that each of those rows represents."""
    kept_shares: Array
    """The share of each flagged value's excess over the field that the estimates keep."""

    @classmethod
    def of(cls, fitted: FittedModel[Surface], domain: Domain[Surface], monitor: Monitor) -> TotalCheck:
        """Predict at the data, if their total could be missed."""
        observations = fitted.observations
        flagged = fitted.flagged.sites
        # On a linear scale the estimates at the data add up by construction, unless some were left out.
        can_miss = _relies_on_normal_tail(fitted) or len(flagged) > 0 or observations.family is not None
        if not (_has_total(fitted) and can_miss):
            return cls(estimates=None, ordinary=slice(0), weight=1.0, kept_shares=np.zeros(0))
        is_ordinary = observations.observed.copy()
        is_ordinary[flagged] = False
        sample = domain.typical_sites(is_ordinary, SCORED_VALUES)
        return cls(
            estimates=_SiteEstimates.at(fitted, np.append(sample, flagged), monitor),
            ordinary=slice(len(sample)),
            weight=is_ordinary.sum() / len(sample),
            kept_shares=domain.kept_shares(flagged),
        )

    def corrected(self, fitted: FittedModel[AnySurface]) -> FittedModel[AnySurface]:
        """The fit with its ``mean_shift``. A run with every covariance parameter fixed is left as it is."""
        if self.estimates is None or not _relies_on_normal_tail(fitted) or not fitted.fit.space.free:
            return fitted
        shift = _correcting_shift(self.estimates, self.ordinary)
        if not shift:
            return fitted
        before = self.estimates.expected_values(0.0)[self.ordinary].sum()
        after = self.estimates.expected_values(shift)[self.ordinary].sum()
        fact = f"The estimates were multiplied by about {after / before:.2f}, to match the total of the data"
        fit = replace(fitted.fit, facts={**fitted.fit.facts, "Bias correction": fact})
        return replace(fitted, fit=fit, mean_shift=shift)

    def verdicts(self, fitted: FittedModel[Surface]) -> list[Verdict]:
        """The verdict on the total after any correction, or none if the data have no total."""
        if not _has_total(fitted):
            return []
        if self.estimates is None:
            return _judge_held_out_total(fitted)
        observations = fitted.observations
        sites = self.estimates.sites[self.ordinary]
        at_ordinary, at_flagged = np.split(self.estimates.expected_values(fitted.mean_shift), [len(sites)])
        estimated = self.weight * at_ordinary.sum()
        observed = self.weight * _observed_total(fitted, sites, at_ordinary.sum())
        chance = 0.0
        has_unequal_weights = observations.family is not None or observations.standard_errors is not None
        if has_unequal_weights and not _relies_on_normal_tail(fitted):
            # Such estimates add up only on average, and are not corrected.
            chance = self.weight * chance_miss(observations.values[sites] - at_ordinary)
        advice = _advice(fitted, blames_flagged=_adds_up(estimated, observed, chance))

        flagged = [extreme for extreme in fitted.fit.extremes if extreme.is_flagged]
        flagged_values = np.array([extreme.value for extreme in flagged]) / observations.unit
        estimated += np.nansum(at_flagged + self.kept_shares * (flagged_values - at_flagged))
        observed += flagged_values.sum()
        if not observed > 0:
            return []
        return [judge_total(estimated, observed, advice, chance)]
