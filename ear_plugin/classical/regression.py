"""The result of a spatial regression, whichever model was fitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

from ..arrays import Array
from ..errors import InputError
from ..findings import Section
from ..progress import QUIET, Monitor
from ..results.effects import CovariateEffect
from ..results.fit import Summary
from ..results.predictions import Prediction
from ..results.verdicts import Verdict
from .likelihood import LikelihoodMaximum
from .multiplier_tests import MultiplierTests


@dataclass(frozen=True, eq=False)
class SpatialRegression:
    """A fitted spatial regression. Its arrays cover all the sites, with NaN at those that were left out."""

    maximum: LikelihoodMaximum
    parameters: dict[str, Summary]
    """The estimates by name, with coefficients in their own units. A spatial lag's impacts are included."""
    prediction: Prediction
    """The distribution of each value, given the covariates and all the other values."""
    fixed: Array
    """The mean of each value, given the covariates alone."""
    sections: list[Section]
    warnings: list[str]
    tests: MultiplierTests | None = None
    """The Lagrange multiplier tests, which only Gaussian models have."""
    _simulator: Callable[[int, int, Monitor], Array] | None = None
    """Draws maps from an autologistic model, given their number, a seed and a monitor."""
    effects: tuple[CovariateEffect, ...] = ()
    """What a report needs to put the effect of each covariate into words."""
    verdicts: tuple[Verdict, ...] = ()
    """The outcomes of checking the predictions against the data."""

    def simulate(self, count: int, *, seed: int = 1, monitor: Monitor = QUIET) -> Array:
        """Draw ``count`` new maps of 0 and 1 from a fitted autologistic model, as draw × site."""
        if self._simulator is None:
            raise InputError(
                "Only the autologistic model gives realisations. For the others, use Simulate on areas."
            )
        if count < 1:
            raise InputError(f"The number of realisations must be at least 1, not {count}.")
        return self._simulator(count, seed, monitor)
