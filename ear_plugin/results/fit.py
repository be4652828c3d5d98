"""A fit: its parameters, its checks and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Callable

import numpy as np

from ..arrays import Array
from ..findings import Quantity, Section
from ..inference.parameters import Space
from ..inference.posterior import Posterior
from .effects import CovariateEffect
from .extremes import Extreme, Mention, Naming, ValueChecks, by_index, warnings_for
from .predictions import Prediction, tail_of
from .scores import Scores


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

    ``extremes`` are the outliers and hot spots. ``value_checks`` are there if they were asked for.
    """

    posterior: Posterior
    space: Space
    facts: dict[str, str]
    notes: tuple[str, ...] = ()
    validation: Scores | None = None
    checks: tuple[Section, ...] = ()
    criteria: dict[str, float] = field(default_factory=dict)
    lowest_value: float = -np.inf
    extremes: tuple[Extreme, ...] = ()
    value_checks: ValueChecks | None = None
    naming: Naming = field(default=by_index)
    validation_note: str = ""
    mentions: tuple[Mention, ...] = ()
    effects: tuple[CovariateEffect, ...] = ()
    variogram: Callable[[], list[Section]] | None = None
    """Drawn only if a report asks for it."""
    density_per: str = ""
    """Where the model is of the density of totals, what that is per."""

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
    def warnings(self) -> list[str]:
        warnings = [one.told(self.naming) for one in self.mentions]
        warnings += [*warnings_for(self.extremes, self.naming), *self.notes]
        warnings += [check.warning for check in self.posterior.checks if not check.passed]
        scores = self.validation
        if scores is not None and scores.coverage < 0.92 - 2 * np.sqrt(0.05 / len(scores.observed)):
            warnings.append(
                f"The 95% intervals covered only {scores.coverage:.0%} of the values left out, so the map is "
                "too confident. Look for outliers, or try a transform or covariates."
            )
        if (
            scores is not None
            and scores.observed.min() >= 0
            and scores.predicted.max() > 3 * scores.observed.max()
        ):
            warnings.append(
                "Some estimates are far above every value in the data. After a transform, a very uncertain "
                "mean is pulled up by unlikely large values. Go by the limits, or use the Gamma family."
            )
        return warnings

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
        """What the parameters and the checks are of, where the map is of this ``quantity``."""
        density = Quantity(
            f"the density of {quantity.name}", f"{quantity.unit} per {self.density_per}".strip()
        )
        return density if self.density_per else quantity

    def noting(self, notes: Sequence[str]) -> Fit:
        return replace(self, notes=(*self.notes, *notes))

    def noting_negative(self, count: int) -> Fit:
        """With a warning if ``count`` predictions are negative though no value was."""
        note = (
            f"No value in the data is negative, but {count:,} predictions are. Try the Automatic, "
            "Log or Square root transform."
        )
        return self.noting([note]) if count and self.lowest_value >= 0 else self


@dataclass(frozen=True, eq=False)
class Result:
    """A fit with its prediction for every area or cell that it was given."""

    fit: Fit
    prediction: Prediction
