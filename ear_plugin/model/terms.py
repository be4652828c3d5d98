"""The terms whose sum is the linear predictor η."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass
from typing import Union

from ..arrays import ArrayLike
from ..errors import InputError
from .encoder import Covariates, as_labels


@dataclass(frozen=True, eq=False)
class Covariate:
    """``form`` is how it acts: as a "line" or a "curve", or by its "classes" or "groups".

    A "trend" is a line in a coordinate, which carries on however far the map reaches.

    Words are always classes or groups. ``effects.py`` has the columns of each form.
    """

    name: str
    values: ArrayLike
    form: str = "line"


@dataclass(frozen=True)
class Field:
    """A Gaussian random field over the domain, with the independent effect or noise that goes with it.

    ``covariance`` and the other options are names from ``catalogue``. A domain reads those that apply to it.
    """

    covariance: str = "ear"
    anisotropy: bool = True
    scales: str = "one"


Term = Union[Covariate, Field]


def covariate_terms(
    covariates: Covariates | None, *, classes: Container[str] = (), curved: bool = False
) -> list[Term]:
    """``classes`` names those whose numbers are codes."""
    return [
        Covariate(name, values, "classes" if name in classes else "curve" if curved else "line")
        for name, values in (covariates or {}).items()
    ]


def group_terms(labels: ArrayLike | None, size: int, taken: Container[str]) -> list[Term]:
    """The values with no label form a group of their own. ``taken`` are the covariates' names."""
    if labels is None:
        return []
    words = as_labels(labels)
    if words.size != size:
        raise InputError(f"There are {words.size} group labels for {size} places. Give one for each.")
    return [Covariate("group (field)" if "group" in taken else "group", words, "groups")]


def with_classes(covariates: Covariates | None, classes: Covariates | None) -> Covariates:
    both = set(covariates or {}) & set(classes or {})
    if both:
        raise InputError(f"{both.pop()} is given both as a covariate and as classes. Remove one.")
    return {**(covariates or {}), **(classes or {})}
