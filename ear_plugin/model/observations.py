"""Values with their likelihood, checked once for every domain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, ArrayLike, Rows
from ..catalogue import FAMILIES, LINKS
from ..errors import InputError, refuse_rows
from ..likelihoods.counts import Counts
from ..likelihoods.family import Family
from ..likelihoods.transforms import check_transform
from .encoder import Covariates, complete_rows
from .value_checks import check_values, family_hint, per_place, value_warnings


@dataclass(frozen=True, eq=False)
class Observations:
    """One of ``values`` for each site of a domain. Those marked ``observed`` enter the fit.

    Gaussian data have no ``family``, and may have a ``transform`` and known ``standard_errors``. The other
    families have an ``exposure``, which is the median one where it is unknown.
    """

    values: Array
    observed: Array
    notes: tuple[str, ...]
    transform: str = "none"
    standard_errors: Array | None = None
    family: Family | None = None
    label: str = "Gaussian"
    exposure: Array | None = None
    rate_per: float = 1.0

    @classmethod
    def gaussian(cls, values: Array, transform: str, observed: Array | None = None) -> Observations:
        observed = ~np.isnan(values) if observed is None else observed
        used = values if observed.all() else values[observed]
        check_values(used)
        check_transform(transform, values if observed.all() else np.where(observed, values, np.nan))
        return cls(values, observed, tuple(value_warnings(used)), transform)

    @classmethod
    def read(
        cls,
        values: Array,
        covariates: Covariates | None,
        *,
        family: str = "gaussian",
        exposure: ArrayLike | None = None,
        rate_per: float = 1.0,
        link: str = "logit",
        transform: str = "none",
        standard_errors: ArrayLike | None = None,
    ) -> Observations:
        """From the options of a public function. A value is used if its covariates are all there."""
        observed = ~np.isnan(values) & complete_rows(covariates or {}, len(values))
        if FAMILIES.check(family) != "gaussian":
            if standard_errors is not None or transform != "none":
                what = "A transform is" if standard_errors is None else "Standard errors are"
                raise InputError(
                    f"{what} only for Gaussian data, not {FAMILIES.label(family)}. Clear that option."
                )
            return cls._of_family(values, observed, family, exposure, rate_per, link)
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
            observed &= ~np.isnan(known)
        found = cls.gaussian(values, transform, observed)
        notes = (*found.notes, *family_hint(values[found.rows], transform))
        return replace(found, standard_errors=known, notes=notes)

    @classmethod
    def _of_family(
        cls, values: Array, observed: Array, name: str, exposure: ArrayLike | None, rate_per: float, link: str
    ) -> Observations:
        family, label = FAMILIES.load(name)().linked(LINKS.check(link)), FAMILIES.label(name)
        if not rate_per > 0:
            raise InputError(f"The rate must be per a positive number, such as 1000, not {rate_per:g}.")
        notes = family.without_exposure() if exposure is None else []
        n = np.ones(len(values)) if exposure is None else per_place(exposure, len(values), "exposures")
        refuse_rows(n < 0, n, "The exposure cannot be negative", "Correct it, or set it to NULL.")
        notes += family.check(values, n) + (value_warnings(n[n > 0]) if np.any(n > 0) else [])
        if np.any((n == 0) & (values > 0)):
            notes.append(
                f"{np.sum((n == 0) & (values > 0))} place(s) have cases but zero exposure (population). "
                "They were left out of the fit; check them."
            )
        observed = observed & (n > 0)
        check_values(values[observed] / n[observed])
        notes += value_warnings(values[observed])
        values, unit, more = family.prepared(values)
        found = cls(values, observed, (*notes, *more), rate_per=rate_per * unit)
        n = np.where(n > 0, n, np.median(n[observed]))
        return replace(found, family=family, label=label + family.link_note, exposure=n)

    @cached_property
    def rows(self) -> Rows:
        """Picks the observed sites, without a copy if that is all of them."""
        return slice(None) if self.observed.all() else self.observed

    @cached_property
    def counts(self) -> Counts | None:
        if self.family is None or self.exposure is None:
            return None
        return Counts(self.family, self.observed, self.values[self.observed], self.exposure[self.observed])

    @property
    def overall_rate(self) -> float:
        """Of all the data together, per ``rate_per``."""
        return self.rate_per * float(self.counts.y.sum() / self.counts.n.sum()) if self.counts else np.nan

    @property
    def typical_exposure(self) -> float:
        """The lower median, which is a whole number if the exposures are."""
        return 1.0 if self.exposure is None else float(np.sort(self.exposure)[(len(self.exposure) - 1) // 2])
