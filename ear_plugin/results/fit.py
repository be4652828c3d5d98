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
    """The posterior of one parameter: its mean, its SD, and the ends of its central credible interval.

    ``r_hat`` compares the chains, ``ess`` is the effective sample size, and ``mc_error`` is the Monte Carlo
    standard error of the mean. Under maximum likelihood, ``mean`` is the estimate.
    """

    mean: float
    sd: float
    lower: float
    upper: float
    r_hat: float
    ess: float
    mc_error: float


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model's parameters, with the checks and the warnings that say how far to trust it."""

    posterior: Posterior
    space: ParameterSpace
    """The parameters and their priors."""
    facts: dict[str, str]
    """The report's description of the model, the data and the solver, by heading."""
    notes: tuple[str, ...] = ()
    """General warnings. The property ``warnings`` has these and all the others."""
    validation: Validation | None = None
    """The scores in cross-validation, if the model could be cross-validated."""
    checks: tuple[Section, ...] = ()
    """The sections of diagnostics in the report."""
    criteria: dict[str, float] = field(default_factory=dict)
    """Information criteria by name, such as WAIC and DIC."""
    data: DataSummary | None = None
    extremes: tuple[FlaggedValue, ...] = ()
    """The outliers, the hot spots and any other values that their neighbours do not predict."""
    value_checks: ValueChecks | None = None
    """Each value's prediction from the others, if that was asked for."""
    naming: Naming = field(default=by_index)
    """How a warning refers to the value at an index."""
    validation_note: str = ""
    """What the reader should know about how the cross-validation was done."""
    mentions: tuple[SiteWarning, ...] = ()
    """Warnings about particular sites."""
    effects: tuple[CovariateEffect, ...] = ()
    variogram: Callable[[], list[Section]] | None = None
    """Makes the sections on the fitted variogram. It is called only if a report asks for them."""
    density_per: str = ""
    """If the data are totals and the model is of their density: the words that follow "per" in its unit."""
    verdicts: tuple[Verdict, ...] = ()
    """The outcomes of all the checks but convergence."""
    sampled_ranges: tuple[SampledRange, ...] = ()
    """The range of each numeric covariate where there are data."""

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
        """The smallest effective sample size of any parameter, or 0 if ``r_hat`` is infinite."""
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
        """Every warning: first those about the data, and then those of the checks that failed."""
        about_sites = [mention.told(self.naming) for mention in self.mentions]
        about_extremes = warnings_for(self.extremes, self.naming)
        about_checks = [verdict.warning for verdict in self.all_verdicts if not verdict.passed]
        return [*about_sites, *about_extremes, *self.notes, *about_checks]

    def extrapolation(self, covariates: Covariates) -> Array:
        """How far the ``covariates`` of some places lie outside the sampled ones. Above 1 is unsupported.

        It is 0 within the range of the data, and 1 where a covariate passes that range by a tenth of it.
        """
        return extrapolation_index(self.sampled_ranges, covariates)

    def parameters(self, level: float = 95) -> dict[str, Summary]:
        """A summary of each parameter by name, with a credible interval at this ``level`` in percent."""
        tail = tail_of(level)
        summaries = {}
        for name, draws in self.draws.items():
            lower, upper = np.quantile(draws, [tail, 1 - tail]).tolist()
            # A fixed parameter keeps its exact value, which averaging could change by rounding.
            is_fixed = lower == upper
            mean = lower if is_fixed else float(draws.mean())
            diagnostics = self.posterior.diagnostics[name]
            summaries[name] = Summary(
                mean=self.posterior.estimates.get(name, mean),
                sd=0.0 if is_fixed else float(draws.std()),
                lower=lower,
                upper=upper,
                r_hat=diagnostics.r_hat if self.posterior.has_chains else self.r_hat,
                ess=float(diagnostics.ess),
                mc_error=diagnostics.mc_error,
            )
        return summaries

    def modelled(self, quantity: Quantity) -> Quantity:
        """What the parameters describe, given the ``quantity`` on the map: itself, or its density."""
        if not self.density_per:
            return quantity
        unit = f"{quantity.unit} per {self.density_per}".strip()
        return Quantity(f"the density of {quantity.name}", unit)

    def noting(self, notes: Sequence[str]) -> Fit:
        """Add some general warnings."""
        return replace(self, notes=(*self.notes, *notes))

    @property
    def lowest_value(self) -> float:
        """The least of the data that were fitted, or −∞ if the fit has no summary of them."""
        return -np.inf if self.data is None else self.data.lowest

    def noting_negative(self, count: int) -> Fit:
        """Add a warning if ``count`` of a script's own predictions are negative, though no value was."""
        if not count or self.lowest_value < 0:
            return self
        note = (
            f"No value in the data is negative, but {count:,} predictions are. Try the Automatic transform."
        )
        return self.noting([note])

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
