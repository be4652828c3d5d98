"""The options of a space-time fit, and the checks on its input."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, as_floats
from ..catalogue import STRUCTURES, UNCERTAINTIES
from ..errors import InputError
from ..models.design import Covariates
from ..models.results import Settings


@dataclass(frozen=True, eq=False)
class Request:
    structure: str
    forecast: int
    transform: str
    uncertainty: str
    settings: Settings
    covariates: Covariates | None = None
    family: str = "gaussian"
    exposure: Any = None
    rate_per: float = 1.0
    link: str = "logit"


def read_stack(values: Any, times: Any, request: Request) -> tuple[Array, Array]:
    """Checked, and as time × place."""
    STRUCTURES.check(request.structure)
    UNCERTAINTIES.check(request.uncertainty)
    data, times = as_floats(values, copy=False), as_floats(times)
    if times.ndim != 1 or data.ndim < 2 or len(data) != len(times) or not np.all(np.diff(times) > 0):
        raise InputError(
            "The values need a row for each time, and the times must rise. Sort them and merge any repeats."
        )
    data = data.reshape(len(times), -1)
    if np.count_nonzero(~np.isnan(data).all(axis=1)) < 3:
        raise InputError(
            "Too few times have values: a trend needs at least 3. Smooth each time by itself instead."
        )
    if not 0 <= request.forecast <= 1000:
        raise InputError(f"The forecast must be from 0 to 1,000 steps, not {request.forecast}.")
    check_stack_size(len(times) + request.forecast, data.shape[1])
    return data, times


def check_stack_size(times: int, places: int) -> None:
    limits.TIMES.check(times)
    limits.STACK.check(times * places)
