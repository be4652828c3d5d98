"""A fit: its parameters, its checks and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Callable

import numpy as np

from ..arrays import Array
from ..findings import Quantity, Section
from ..inference.parameters import ParameterSpace
from ..inference.posterior import Posterior
from ..model.encoder import Covariates, extrapolation_index
from ..model.extrapolation import SampledRange
from .effects import CovariateEffect
from .extremes import FlaggedValue, Naming, SiteWarning, ValueChecks, by_index, warnings_for
from .predictions import Prediction, tail_of
from .validation import Validation
from .verdicts import DataSummary, Verdict


@dataclass(frozen=True)
class Summary:
    mean: float
    sd: float
    lower: float
    upper: float
    r_hat: float
    ess: float
    mc_error: float


@dataclass(frozen=True, eq=False)
class Fit:
    """What was fitted and how far to trust it. ``facts`` describe it for the report.

    ``extremes`` are the outliers and hot spots. ``value_checks`` are there if they were asked for. ``checks``
    are the report's diagnostics, and ``verdicts`` the outcomes of all the checks but convergence.
    """

    posterior: Posterior
    space: ParameterSpace
    facts: dict[str, str]
    notes: tuple[str, ...] = ()
    validation: Validation | None = None
    checks: tuple[Section, ...] = ()
    criteria: dict[str, float] = field(default_factory=dict)
    data: DataSummary | None = None
    extremes: tuple[FlaggedValue, ...] = ()
    value_checks: ValueChecks | None = None
    naming: Naming = field(default=by_index)
    validation_note: str = ""
    mentions: tuple[SiteWarning, ...] = ()
    effects: tuple[CovariateEffect, ...] = ()
    variogram: Callable[[], list[Section]] | None = None
    """Drawn only if a report asks for it."""
    density_per: str = ""
    """Where the model is of the density of totals, what that is per."""
    verdicts: tuple[Verdict, ...] = ()
    sampled_ranges: tuple[SampledRange, ...] = ()

    @property
    def draws(self) -> dict[str, Array]:
        """Each parameter's draws, as chain × draw. A method without chains gives one row."""
        return self.posterior.draws

    @property
    def r_hat(self) -> float:
        """The chains' worst R-hat, or 1 if there are none; infinite if any other check failed."""
        return self.posterior.r_hat

    @property
    def ess(self) -> float:
        return self.posterior.ess

    @property
    def converged(self) -> bool:
        """Whether the method that ran passed its own checks."""
        return self.posterior.converged

    @property
    def all_verdicts(self) -> list[Verdict]:
        """The outcome of every check, starting with convergence."""
        failures = [check.warning for check in self.posterior.checks if not check.passed]
        convergence = Verdict("Convergence", not failures, " ".join(failures) or "The computation converged.")
        return [convergence, *self.verdicts]

    @property
    def checks_passed(self) -> bool:
        """Whether the method converged, the result agrees with the data, and no diagnostic failed."""
        return all(verdict.passed for verdict in self.all_verdicts)

    @property
    def warnings(self) -> list[str]:
        """Those about the data, and then those of the checks that failed."""
        failed = [verdict.warning for verdict in self.all_verdicts if not verdict.passed]
        mentioned = [one.told(self.naming) for one in self.mentions]
        return [*mentioned, *warnings_for(self.extremes, self.naming), *self.notes, *failed]

    def extrapolation(self, covariates: Covariates) -> Array:
        """How far the ``covariates`` of some places lie outside the sampled ones. Above 1 is unsupported.

        It is 0 within the range of the data, and 1 where a covariate passes that range by a tenth of it.
        """
        return extrapolation_index(self.sampled_ranges, covariates)

    def parameters(self, level: float = 95) -> dict[str, Summary]:
        tail, summaries = tail_of(level), {}
        for name, draws in self.draws.items():
            check = self.posterior.diagnostics[name]
            lower, upper = np.quantile(draws, [tail, 1 - tail]).tolist()
            mean, sd = (lower, 0.0) if lower == upper else (float(draws.mean()), float(draws.std()))
            mean = self.posterior.estimates.get(name, mean)
            r_hat = check.r_hat if self.posterior.has_chains else self.r_hat
            summaries[name] = Summary(mean, sd, lower, upper, r_hat, float(check.ess), check.mc_error)
        return summaries

    def modelled(self, quantity: Quantity) -> Quantity:
        """What the parameters are of, where the map is of this ``quantity``."""
        density = Quantity(
            f"the density of {quantity.name}", f"{quantity.unit} per {self.density_per}".strip()
        )
        return density if self.density_per else quantity

    def noting(self, notes: Sequence[str]) -> Fit:
        return replace(self, notes=(*self.notes, *notes))

    def with_verdicts(self, verdicts: Sequence[Verdict]) -> Fit:
        """Add the outcomes of some checks, in place of any earlier ones of the same names."""
        by_name = {verdict.name: verdict for verdict in (*self.verdicts, *verdicts)}
        return replace(self, verdicts=tuple(by_name.values()))

    def with_diagnostic(self, section: Section, verdict: Verdict | None) -> Fit:
        """Add a section to the report's diagnostics, with its verdict if it is a test."""
        fit = replace(self, checks=(*self.checks, section))
        return fit if verdict is None else fit.with_verdicts([verdict])


@dataclass(frozen=True, eq=False)
class Result:
    """A fit with its prediction for every area or cell that it was given."""

    fit: Fit
    prediction: Prediction
