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
    """A covariate, with a value for every site. ``form`` says how it acts on η:

    - "line": a linear effect.
    - "trend": a linear effect of a coordinate, which carries on however far the map reaches.
    - "curve": a line plus a smooth departure from it.
    - "classes": a fixed effect for each category.
    - "groups": a random intercept for each group.

    A covariate of words acts as classes unless it is groups. ``effects.py`` has the columns of each form.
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
    """A term for each covariate. ``classes`` names those whose numbers are codes of categories.

    The others are lines, or curves if ``curved``.
    """
    numeric_form = "curve" if curved else "line"
    return [
        Covariate(name, values, "classes" if name in classes else numeric_form)
        for name, values in (covariates or {}).items()
    ]


def group_terms(labels: ArrayLike | None, size: int, taken: Container[str]) -> list[Term]:
    """A term for the groups of ``size`` places, or no term if there are no ``labels``.

    The places with a missing label form a group of their own. ``taken`` has the covariates' names, which the
    name of this term must avoid.
    """
    if labels is None:
        return []
    words = as_labels(labels)
    if words.size != size:
        raise InputError(f"There are {words.size} group labels for {size} places. Give one for each.")
    name = "group (field)" if "group" in taken else "group"
    return [Covariate(name, words, "groups")]


def with_classes(covariates: Covariates | None, classes: Covariates | None) -> Covariates:
    """Merge the covariates and the columns of classes into one mapping. Refuse a name that is in both."""
    covariates = covariates or {}
    classes = classes or {}
    shared_names = set(covariates) & set(classes)
    if shared_names:
        raise InputError(f"{shared_names.pop()} is given both as a covariate and as classes. Remove one.")
    return {**covariates, **classes}
