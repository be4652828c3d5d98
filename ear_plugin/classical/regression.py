"""What a spatial regression gives."""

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
from .likelihood import Maximum
from .multiplier_tests import MultiplierTests


@dataclass(frozen=True, eq=False)
class SpatialRegression:
    """``prediction`` is each value given the covariates and all the others; ``fixed``, given the first alone.

    A spatial lag's impacts are among the ``parameters``. Only Gaussian models have ``tests``.
    """

    maximum: Maximum
    parameters: dict[str, Summary]
    prediction: Prediction
    fixed: Array
    sections: list[Section]
    warnings: list[str]
    tests: MultiplierTests | None = None
    _simulator: Callable[[int, int, Monitor], Array] | None = None
    effects: tuple[CovariateEffect, ...] = ()
    verdicts: tuple[Verdict, ...] = ()

    def simulate(self, count: int, *, seed: int = 1, monitor: Monitor = QUIET) -> Array:
        """New maps of 0 and 1 from a fitted autologistic model, as draw × site."""
        if self._simulator is None:
            raise InputError(
                "Only the autologistic model gives realisations. For the others, use Simulate on areas."
            )
        if count < 1:
            raise InputError(f"The number of realisations must be at least 1, not {count}.")
        return self._simulator(count, seed, monitor)
