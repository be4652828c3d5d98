"""The terms whose sum is the linear predictor η."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Union

from ..arrays import ArrayLike
from .design import Covariates


@dataclass(frozen=True, eq=False)
class Covariate:
    """A coefficient times a number at each site or, for words, a coefficient for each category."""

    name: str
    values: ArrayLike


@dataclass(frozen=True)
class Field:
    """A Gaussian random field over the domain, with the independent effect or noise that goes with it.

    ``covariance`` and the other options are names from ``catalogue``. A domain reads those that apply to it.
    """

    covariance: str = "ear"
    anisotropy: bool = True
    scales: str = "one"
    structure: str = "varying"


Term = Union[Covariate, Field]


def covariate_terms(covariates: Covariates | None) -> list[Term]:
    return [Covariate(name, values) for name, values in (covariates or {}).items()]
