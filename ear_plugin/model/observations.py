"""Values with their likelihood, checked once for every domain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, ArrayLike, Rows
from ..catalogue import FAMILIES, LINKS, OUTLIERS
from ..errors import InputError, refuse_rows
from ..likelihoods.censored import CensoredData
from ..likelihoods.family import Family
from ..likelihoods.non_gaussian import NonGaussianData
from ..likelihoods.transforms import Transform, check_transform
from ..linalg.moments import Moments
from ..text.readings import Readings
from .encoder import Covariates, complete_rows, read_column
from .value_checks import FEWEST, check_values, family_hint, per_place, value_warnings


@dataclass(frozen=True, eq=False)
class Observations:
    """One of ``values`` for each site of a domain. Those marked ``observed`` enter the fit.

    Gaussian data have no ``family``, and may have a ``transform`` and known ``standard_errors``. The other
    families have an ``exposure``, which is the median one where it is unknown, and ``unit`` takes their
    values back to the user's scale. If any value is censored, ``bounds`` has the two ends of every range, and
    that value is merely typical of its range. Only a user with a choice of family gets ``hints`` at another.
    """

    values: Array
    observed: Array
    notes: tuple[str, ...] = ()
    transform: str = "none"
    outliers: str = "trust"
    standard_errors: Array | None = None
    family: Family | None = None
    label: str = "Gaussian"
    exposure: Array | None = None
    rate_per: float = 1.0
    unit: float = 1.0
    bounds: Array | None = None
    hints: bool = False
    latent_errors: Array | None = None
    """Known error variances on the scale of the transform, as of means of several values."""
    ends: tuple[float, ...] = ()
    """Where the values are a sample: the least and the greatest of all, which a transform must cope with."""
    chosen: Transform | None = None
    """An automatic transform, if it is settled already."""

    @classmethod
    def gaussian(
        cls, values: Array, transform: str, outliers: str = "trust", observed: Array | None = None
    ) -> Observations:
        observed = ~np.isnan(values) if observed is None else observed
        check_values(values if observed.all() else values[observed])
        check_transform(transform, values if observed.all() else np.where(observed, values, np.nan))
        return cls(values, observed, (), transform, OUTLIERS.check(outliers))

    @classmethod
    def read(
        cls,
        values: Array | Readings,
        covariates: Covariates | None,
        *,
        family: str = "gaussian",
        exposure: ArrayLike | None = None,
        rate_per: float = 1.0,
        link: str = "logit",
        transform: str = "none",
        outliers: str = "trust",
        standard_errors: ArrayLike | None = None,
    ) -> Observations:
        """From the options of a public function. A value is used if its covariates are all there."""
        readings = values if isinstance(values, Readings) else Readings(values, values)
        values = readings.typical
        observed = ~np.isnan(values) & complete_rows(covariates or {}, len(values))
        if readings.censored.any():
            _check_censoring(readings[observed])
        readings = replace(
            readings, notes=(*readings.notes, *_covariate_warnings(covariates or {}, observed))
        )
        if FAMILIES.check(family) != "gaussian":
            if standard_errors is not None or transform not in ("none", "auto"):
                what = "A transform is" if standard_errors is None else "Standard errors are"
                raise InputError(
                    f"{what} only for Gaussian data, not {FAMILIES.label(family)}. Clear that option."
                )
            found = cls._of_family(readings, observed, family, exposure, rate_per, link)
            return replace(found, notes=(*readings.notes, *found.notes), outliers=OUTLIERS.check(outliers))
        if exposure is not None:
            raise InputError(
                "An exposure is for counts, but the family is Gaussian. Choose Poisson or Binomial, or clear "
                "the exposure."
            )
        known = (
            None if standard_errors is None else per_place(standard_errors, len(values), "standard errors")
        )
        if known is not None:
            refuse_rows(
                known < 0, known, "Standard errors cannot be negative", "Correct them or set them to NULL."
            )
            # A laboratory gives no error for what it could not detect.
            is_lacking = readings.censored & np.isnan(known)
            known[is_lacking] = np.nanmedian(known) if np.isfinite(known).any() else np.nan
            observed &= ~np.isnan(known)
        bounds = np.array([readings.lower, readings.upper]) if readings.censored.any() else None
        found = cls.gaussian(values, transform, outliers, observed)
        return replace(found, standard_errors=known, notes=readings.notes, bounds=bounds, hints=True)

    @classmethod
    def _of_family(
        cls,
        readings: Readings,
        observed: Array,
        name: str,
        exposure: ArrayLike | None,
        rate_per: float,
        link: str,
    ) -> Observations:
        family, label = FAMILIES.load(name)().linked(LINKS.check(link)), FAMILIES.label(name)
        if not rate_per > 0:
            raise InputError(f"The rate must be per a positive number, such as 1000, not {rate_per:g}.")
        notes = family.without_exposure() if exposure is None else []
        n = np.ones(len(observed)) if exposure is None else per_place(exposure, len(observed), "exposures")
        refuse_rows(n < 0, n, "The exposure cannot be negative", "Correct it, or set it to NULL.")
        values, censored = family.typical(readings, n), readings.censored
        notes += family.check(values, n) + (value_warnings(n[n > 0]) if np.any(n > 0) else [])
        has_cases = (n == 0) & (readings.lower > 0)
        if has_cases.any():
            notes.append(
                f"{has_cases.sum()} place(s) have cases but zero exposure (population). They were "
                "left out of "
                "the fit; check them."
            )
        notes += family.censoring_notes(readings)
        observed = observed & (n > 0)
        check_values(values[observed] / n[observed])
        values, unit, more = family.prepared(values, readings.are_percentages)
        found = cls(values, observed, (*notes, *more), rate_per=rate_per * unit, unit=unit)
        bounds = (
            np.where(censored, [readings.lower / unit, readings.upper / unit], values)
            if censored.any()
            else None
        )
        n = np.where(n > 0, n, np.median(n[observed]))
        return replace(found, family=family, label=label + family.link_note, exposure=n, bounds=bounds)

    @cached_property
    def censored(self) -> Array:
        return (
            np.zeros(len(self.values), dtype=bool)
            if self.bounds is None
            else np.less(*self.bounds) & self.observed
        )

    @property
    def measured(self) -> Array:
        """The values that enter the fit as they are."""
        return self.values[self.rows if self.bounds is None else self.observed & ~self.censored]

    @property
    def warnings(self) -> list[str]:
        hints = (
            family_hint(self.measured, self.transform) if self.hints and len(self.measured) >= FEWEST else []
        )
        return [
            *self.notes,
            *value_warnings(self.measured if self.unit == 1 else self.measured * self.unit),
            *hints,
        ]

    def ranges(self, sites: Array) -> Array:
        """The two ends of the values at some sites, which are equal unless one is censored."""
        return np.array([self.values[sites]] * 2) if self.bounds is None else self.bounds[:, sites]

    def on_result_scale(self, amounts: Array, sites: Rows) -> Array:
        """Convert ``amounts`` at some sites from the units of the values to those of the estimates."""
        if self.exposure is None:
            return amounts
        return self.rate_per * amounts / self.exposure[sites]

    def exposure_by(self, times: int) -> Array | None:
        """As time × place."""
        return None if self.exposure is None else self.exposure.reshape(times, -1)

    def without(self, sites: Array) -> Observations:
        observed = self.observed.copy()
        observed[sites] = False
        check_values(self.values[observed])
        return replace(self, observed=observed)

    def alone(self, sites: Array) -> Moments:
        """For a non-Gaussian family: η at some sites, from their own values and nothing else."""
        if self.family is None:
            raise TypeError("Gaussian data have no family.")
        y, n = self.values[sites], np.asarray(self.exposure)[sites]
        # Under a prior so wide that it hardly counts, and with no more scatter than a Poisson count's.
        found = NonGaussianData(self.family, np.ones(len(y), dtype=bool), y, n).tilted(
            self.family.guess(y, n), 25.0, 1e6
        )
        return Moments(found.mean, found.variance)

    def muting(self, sites: Array) -> Observations:
        """For Gaussian data: those marked stay in the model but say nothing, so that it can predict them."""
        values = np.where(sites, np.median(self.values[self.observed & ~sites]), self.values)
        bounds = np.where(sites, [[-np.inf], [np.inf]], values if self.bounds is None else self.bounds)
        return replace(self, values=values, bounds=bounds)

    def under(self, transform: Transform) -> Observations:
        """With the ends of the scale censored, if it asks for that, halfway to the nearest value."""
        if not transform.censors_ends:
            return self
        least, most = transform.link.to_data(np.array([-np.inf, np.inf]))
        values, is_free = self.values, self.observed & ~self.censored
        inner = values[self.observed & (values > least) & (values < most)]
        bounds = np.array([values, values]) if self.bounds is None else self.bounds.copy()
        bounds[:, is_free & (values == least)] = [[-np.inf], [(least + inner.min()) / 2]]
        bounds[:, is_free & (values == most)] = [[(most + inner.max()) / 2], [np.inf]]
        return replace(self, bounds=bounds)

    def on_scale(self, transform: Transform) -> tuple[Moments, CensoredData | None]:
        """Gaussian data on the latent scale, with their known error variances; and the censored ones."""
        values = self.values[self.rows]
        data = Moments.exact(transform.link.to_latent(values))
        if self.standard_errors is not None:
            known = self.standard_errors[self.rows]
            # By the delta method. Within an error of zero a transform's slope is no guide, so it is taken
            # there.
            slopes = 1.0 if transform.is_linear else transform.slope(np.maximum(values, known))
            data = Moments(data.mean, (known * slopes) ** 2)
        if self.latent_errors is not None:
            data = Moments(data.mean, self.latent_errors[self.rows])
        if self.bounds is None:
            return data, None
        rows = np.flatnonzero(self.censored[self.rows])
        ends = transform.bounds(*self.bounds[:, self.censored])
        return data, CensoredData(rows, *ends, data.mean[rows], float(data.mean.var()))

    @cached_property
    def rows(self) -> Rows:
        """Picks the observed sites, without a copy if that is all of them."""
        return slice(None) if self.observed.all() else self.observed

    @cached_property
    def non_gaussian(self) -> NonGaussianData | None:
        if self.family is None or self.exposure is None:
            return None
        seen, bounds = self.observed, None if self.bounds is None else self.bounds[:, self.observed]
        return NonGaussianData(self.family, seen, self.values[seen], self.exposure[seen], bounds)

    @property
    def overall_rate(self) -> float:
        """Of all the data together, per ``rate_per``."""
        return (
            self.rate_per * float(self.non_gaussian.y.sum() / self.non_gaussian.n.sum())
            if self.non_gaussian
            else np.nan
        )

    @property
    def typical_exposure(self) -> float:
        """The lower median, which is a whole number if the exposures are."""
        return 1.0 if self.exposure is None else float(np.sort(self.exposure)[(len(self.exposure) - 1) // 2])


def _check_censoring(readings: Readings) -> None:
    pinned = np.count_nonzero(np.isfinite(readings.upper - readings.lower))
    if pinned < FEWEST <= len(readings.lower):
        raise InputError(
            f"All but {pinned} of the values are only known to be below or above a limit, and at "
            f"least {FEWEST} "
            "must be measured. Map whether each exceeds the limit instead, as Binary."
        )


def _covariate_warnings(covariates: Covariates, observed: Array) -> list[str]:
    numeric = {
        name: x for name, x in zip(covariates, map(read_column, covariates.values())) if x.dtype.kind != "U"
    }
    return [
        note
        for name, x in numeric.items()
        for note in value_warnings(x[observed], f" in the covariate {name}")
    ]
