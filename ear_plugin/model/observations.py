"""The values to be fitted, with their likelihood. They are checked here, once for every domain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, ArrayLike, Rows
from ..catalogue import FAMILIES, LINKS, OUTLIERS
from ..errors import InputError, refuse_rows
from ..likelihoods.censored import CensoredData
from ..likelihoods.family import NO_OVERDISPERSION, Family
from ..likelihoods.non_gaussian import NonGaussianData
from ..likelihoods.transforms import Transform, check_transform
from ..linalg.moments import Moments
from ..text.readings import Readings
from .encoder import Covariates, complete_rows, is_text, read_column
from .value_checks import FEWEST_VALUES, check_values, family_hint, per_place, value_warnings

_VAGUE_VARIANCE = 25.0
"""The variance of a prior on η that is so wide that it hardly counts."""


@dataclass(frozen=True, eq=False)
class Observations:
    """A value for each site of a domain, with its likelihood. Those marked ``observed`` enter the fit.

    Gaussian data have no ``family``, and may have a ``transform`` and ``standard_errors``. Every other family
    has an ``exposure``. Each array has an entry for every site, whether it is observed or not.
    """

    values: Array
    observed: Array
    notes: tuple[str, ...] = ()
    """The warnings that arose when the values were read."""
    transform: str = "none"
    """The transform that was asked for, as a name from ``catalogue.TRANSFORMS``."""
    outliers: str = "trust"
    """The treatment of outliers, as a name from ``catalogue.OUTLIERS``."""
    standard_errors: Array | None = None
    family: Family | None = None
    label: str = "Gaussian"
    """The name of the family in the report."""
    exposure: Array | None = None
    """The exposure or the number of trials. Where that is unknown or zero, it is the median one."""
    rate_per: float = 1.0
    """The estimates are this factor times value / exposure. It includes ``unit``."""
    unit: float = 1.0
    """The factor that takes the ``values`` back to the user's scale, such as 100 for percentages."""
    bounds: Array | None = None
    """The lower and upper ends of the values in two rows, if any is censored.

    The ends of a measured value are equal. The entry in ``values`` of a censored one is merely typical.
    """
    hints: bool = False
    """Whether a warning may suggest another family. That helps only a user who has the choice."""
    latent_errors: Array | None = None
    """Known error variances on the scale of the transform, such as those of means of several values."""
    ends: tuple[float, ...] = ()
    """If the values are a sample: the least and the greatest of all, which a transform must cope with."""
    chosen: Transform | None = None
    """The automatic transform, if it has already been chosen."""

    @classmethod
    def gaussian(
        cls, values: Array, transform: str, outliers: str = "trust", observed: Array | None = None
    ) -> Observations:
        """Check some Gaussian values. By default, all that are not NaN are observed."""
        if observed is None:
            observed = ~np.isnan(values)
        if observed.all():
            check_values(values)
            check_transform(transform, values)
        else:
            check_values(values[observed])
            # The other values are blanked and not dropped, so that an error points to the right row.
            check_transform(transform, np.where(observed, values, np.nan))
        return cls(values, observed, transform=transform, outliers=OUTLIERS.check(outliers))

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
        """Check the data and the options that a public function was given, for any family.

        A value is observed only if it has all of its covariates, and any exposure or standard error.
        """
        readings = values if isinstance(values, Readings) else Readings(values, values)
        covariates = covariates or {}
        values = readings.typical
        observed = ~np.isnan(values) & complete_rows(covariates, len(values))
        is_any_censored = readings.censored.any()
        if is_any_censored:
            _check_enough_measured(readings[observed])
        notes = (*readings.notes, *_covariate_warnings(covariates, observed))

        if FAMILIES.check(family) != "gaussian":
            _refuse_gaussian_options(family, transform, standard_errors)
            observations = cls._of_family(readings, observed, family, exposure, rate_per, link)
            notes = (*notes, *observations.notes)
            return replace(observations, notes=notes, outliers=OUTLIERS.check(outliers))

        if exposure is not None:
            raise InputError(
                "An exposure is for counts, but the family is Gaussian. Choose Poisson or Binomial, or clear "
                "the exposure."
            )
        errors = None
        if standard_errors is not None:
            errors = _read_standard_errors(standard_errors, readings.censored)
            observed &= ~np.isnan(errors)
        bounds = np.array([readings.lower, readings.upper]) if is_any_censored else None
        observations = cls.gaussian(values, transform, outliers, observed)
        return replace(observations, standard_errors=errors, notes=notes, bounds=bounds, hints=True)

    @classmethod
    def _of_family(
        cls,
        readings: Readings,
        observed: Array,
        family_name: str,
        exposure: ArrayLike | None,
        rate_per: float,
        link: str,
    ) -> Observations:
        """Check non-Gaussian data, and bring them to their family's scale. They need an exposure above 0."""
        family: Family = FAMILIES.load(family_name)().linked(LINKS.check(link))
        if not rate_per > 0:
            raise InputError(f"The rate must be per a positive number, such as 1000, not {rate_per:g}.")
        if exposure is None:
            notes = family.without_exposure()
            exposures = np.ones(len(observed))
        else:
            notes = []
            exposures = per_place(exposure, len(observed), "exposures")
        remedy = "Correct it, or set it to NULL."
        refuse_rows(exposures < 0, exposures, "The exposure cannot be negative", remedy)

        values = family.typical(readings, exposures)
        notes += family.check(values, exposures)
        notes += _exposure_warnings(exposures, readings)
        notes += family.censoring_notes(readings)
        has_exposure = exposures > 0
        observed = observed & has_exposure
        check_values(values[observed] / exposures[observed])

        values, unit, scale_notes = family.prepared(values, readings.are_percentages)
        bounds = None
        if readings.censored.any():
            bounds = np.where(readings.censored, [readings.lower / unit, readings.upper / unit], values)
        return cls(
            values,
            observed,
            notes=(*notes, *scale_notes),
            family=family,
            label=FAMILIES.label(family_name) + family.link_note,
            exposure=np.where(has_exposure, exposures, np.median(exposures[observed])),
            rate_per=rate_per * unit,
            unit=unit,
            bounds=bounds,
        )

    @cached_property
    def rows(self) -> Rows:
        """An index of the observed sites. If that is all of them it is a slice, which makes no copy."""
        return slice(None) if self.observed.all() else self.observed

    @cached_property
    def censored(self) -> Array:
        """Marks the observed sites whose values are known only to lie in a range."""
        if self.bounds is None:
            return np.zeros(len(self.values), dtype=bool)
        lower, upper = self.bounds
        return (lower < upper) & self.observed

    @property
    def measured(self) -> Array:
        """The observed values that are not censored."""
        if self.bounds is None:
            return self.values[self.rows]
        return self.values[self.observed & ~self.censored]

    @cached_property
    def non_gaussian(self) -> NonGaussianData | None:
        """The observed values with their family, or None for Gaussian data."""
        if self.family is None or self.exposure is None:
            return None
        observed = self.observed
        bounds = None if self.bounds is None else self.bounds[:, observed]
        return NonGaussianData(self.family, observed, self.values[observed], self.exposure[observed], bounds)

    @property
    def overall_rate(self) -> float:
        """The total of the values over the total exposure, times ``rate_per``. NaN for Gaussian data."""
        data = self.non_gaussian
        if data is None:
            return np.nan
        return self.rate_per * float(data.y.sum() / data.n.sum())

    @property
    def typical_exposure(self) -> float:
        """The lower median of the exposures, which is a whole number if they are. 1 for Gaussian data."""
        if self.exposure is None:
            return 1.0
        middle = (len(self.exposure) - 1) // 2
        return float(np.sort(self.exposure)[middle])

    @property
    def warnings(self) -> list[str]:
        """The ``notes``, any warning of a code for "missing", and any hint at a better family."""
        measured = self.measured
        on_user_scale = measured if self.unit == 1 else measured * self.unit
        warnings = [*self.notes, *value_warnings(on_user_scale)]
        if self.hints and len(measured) >= FEWEST_VALUES:
            warnings += family_hint(measured, self.transform)
        return warnings

    def ranges(self, sites: Array) -> Array:
        """The lower and upper ends of the values at some sites, in two rows. They differ only if censored."""
        if self.bounds is not None:
            return self.bounds[:, sites]
        values = self.values[sites]
        return np.array([values, values])

    def on_result_scale(self, amounts: Array, sites: Rows) -> Array:
        """Convert ``amounts`` at some sites from the units of the values to those of the estimates."""
        if self.exposure is None:
            return amounts
        return self.rate_per * amounts / self.exposure[sites]

    def exposure_by(self, times: int) -> Array | None:
        """The exposures of a series with so many ``times``, as time × place."""
        return None if self.exposure is None else self.exposure.reshape(times, -1)

    def without(self, sites: Array) -> Observations:
        """These observations with some ``sites`` left out. It refuses to leave too few to fit."""
        observed = self.observed.copy()
        observed[sites] = False
        check_values(self.values[observed])
        return replace(self, observed=observed)

    def alone(self, sites: Array) -> Moments:
        """The posterior of η at some sites, each from its own non-Gaussian value and nothing else."""
        if self.family is None:
            raise TypeError("Gaussian data have no family.")
        y = self.values[sites]
        n = np.asarray(self.exposure)[sites]
        data = NonGaussianData(self.family, np.ones(len(y), dtype=bool), y, n)
        posterior = data.tilted(self.family.guess(y, n), _VAGUE_VARIANCE, NO_OVERDISPERSION)
        return Moments(posterior.mean, posterior.variance)

    def muted(self, is_muted: Array) -> Observations:
        """Gaussian data in which the values that ``is_muted`` marks are censored to (−∞, ∞).

        Those sites stay in the model, so it predicts them, but it learns nothing from them.
        """
        median_of_rest = np.median(self.values[self.observed & ~is_muted])
        values = np.where(is_muted, median_of_rest, self.values)
        other_bounds = values if self.bounds is None else self.bounds
        bounds = np.where(is_muted, [[-np.inf], [np.inf]], other_bounds)
        return replace(self, values=values, bounds=bounds)

    def under(self, transform: Transform) -> Observations:
        """These observations with the values at the ends of the scale censored, if the transform says so.

        The range of such a value is open on the outside, and stops halfway to the nearest inner value.
        """
        if not transform.censors_ends:
            return self
        least, greatest = transform.link.data_limits()
        values = self.values
        is_measured = self.observed & ~self.censored
        inner_values = values[self.observed & (values > least) & (values < greatest)]
        bounds = np.array([values, values]) if self.bounds is None else self.bounds.copy()
        bounds[:, is_measured & (values == least)] = [[-np.inf], [(least + inner_values.min()) / 2]]
        bounds[:, is_measured & (values == greatest)] = [[(greatest + inner_values.max()) / 2], [np.inf]]
        return replace(self, bounds=bounds)

    def on_scale(self, transform: Transform) -> tuple[Moments, CensoredData | None]:
        """The observed Gaussian values on the latent scale, and the ranges of any that are censored.

        The means of the moments are the transformed values, and the variances are their known errors.
        """
        values = self.values[self.rows]
        latent = transform.link.to_latent(values)
        if self.latent_errors is not None:
            data = Moments(latent, self.latent_errors[self.rows])
        elif self.standard_errors is not None:
            errors = self.standard_errors[self.rows]
            # This is the delta method. Close to zero a transform's slope is no guide, so it is never taken at
            # less than one standard error.
            slopes = 1.0 if transform.is_linear else transform.slope(np.maximum(values, errors))
            data = Moments(latent, (errors * slopes) ** 2)
        else:
            data = Moments.exact(latent)
        if self.bounds is None:
            return data, None
        censored_rows = np.flatnonzero(self.censored[self.rows])
        lower, upper = transform.bounds(*self.bounds[:, self.censored])
        return data, CensoredData(censored_rows, lower, upper, latent[censored_rows], float(latent.var()))


def _check_enough_measured(readings: Readings) -> None:
    """Refuse data in which too few values are measured or have a range with two finite ends."""
    closed_count = np.count_nonzero(np.isfinite(readings.upper - readings.lower))
    # If there are too few values altogether, ``check_values`` has the better message.
    if closed_count < FEWEST_VALUES <= len(readings.lower):
        raise InputError(
            f"All but {closed_count} of the values are only known to be below or above a limit, and at "
            f"least {FEWEST_VALUES} must be measured. Map whether each exceeds the limit instead, as Binary."
        )


def _refuse_gaussian_options(family_name: str, transform: str, standard_errors: ArrayLike | None) -> None:
    """Refuse standard errors or a transform, which a non-Gaussian family cannot take."""
    if standard_errors is not None:
        subject = "Standard errors are"
    elif transform not in ("none", "auto"):
        subject = "A transform is"
    else:
        return
    label = FAMILIES.label(family_name)
    raise InputError(f"{subject} only for Gaussian data, not {label}. Clear that option.")


def _read_standard_errors(standard_errors: ArrayLike, is_censored: Array) -> Array:
    """The standard error of each value, or NaN if it has none.

    A laboratory gives no error for what it could not detect, so a censored value with none takes the median.
    """
    errors = per_place(standard_errors, len(is_censored), "standard errors")
    refuse_rows(errors < 0, errors, "Standard errors cannot be negative", "Correct them or set them to NULL.")
    if np.isfinite(errors).any():
        errors[is_censored & np.isnan(errors)] = np.nanmedian(errors)
    return errors


def _exposure_warnings(exposures: Array, readings: Readings) -> list[str]:
    """Warn of an exposure that looks like a code for "missing", and of cases where the exposure is zero."""
    warnings = value_warnings(exposures[exposures > 0])
    has_impossible_cases = (exposures == 0) & (readings.lower > 0)
    if has_impossible_cases.any():
        warnings.append(
            f"{has_impossible_cases.sum()} place(s) have cases but zero exposure (population). They were "
            "left out of the fit; check them."
        )
    return warnings


def _covariate_warnings(covariates: Covariates, observed: Array) -> list[str]:
    """Warn of any numeric covariate that seems to hold a code for "missing" at the observed sites."""
    warnings = []
    for name, column in covariates.items():
        values = read_column(column)
        if not is_text(values):
            warnings += value_warnings(values[observed], f" in the covariate {name}")
    return warnings
