"""Refuses a model that asks for more than its domain can do, before any work is spent on it."""

from __future__ import annotations

from typing import NoReturn

from ..abilities import Abilities
from ..catalogue import INFERENCES
from ..errors import InputError
from ..inference.prior_syntax import parse_priors
from ..model.settings import Settings
from ..model.terms import Covariate
from .domain import AnySurface, Model


def check_supported(model: Model[AnySurface], settings: Settings) -> None:
    """Raise an ``InputError`` unless the domain takes the model's terms, its data and the chosen method."""
    abilities = model.domain.abilities
    forms = {term.form for term in model.terms if isinstance(term, Covariate)}
    if "groups" in forms and not abilities.takes_groups:
        _refuse(abilities, "take groups", "Leave them out")
    if "curve" in forms and not abilities.takes_curves:
        _refuse(abilities, "take curved effects", "Use straight lines")

    if model.observations.non_gaussian is not None:
        kind = "this family"
        methods = abilities.non_gaussian_methods
    elif model.observations.bounds is not None:
        kind = "censored values"
        methods = abilities.censored_methods
    else:
        kind = "Gaussian data"
        methods = abilities.gaussian_methods
    if not methods:
        _refuse(abilities, f"fit {kind}", "Give Gaussian data with no limits")
    if settings.inference not in methods:
        asked = INFERENCES.label(settings.inference)
        _refuse(abilities, f"fit {kind} by {asked}", "Use Automatic inference")
    if settings.inference == "ml":
        _check_no_priors(settings.priors)


def _refuse(abilities: Abilities, task: str, remedy: str) -> NoReturn:
    subject = abilities.name[0].upper() + abilities.name[1:]
    if abilities.alternative:
        remedy += f", or {abilities.alternative}"
    raise InputError(f"{subject} cannot {task}. {remedy}.")


def _check_no_priors(priors: str) -> None:
    """Refuse prior distributions, for which maximum likelihood has no use. It can hold a parameter fixed."""
    for name, prior in parse_priors(priors).items():
        if prior.kind != "fixed":
            raise InputError(
                f"Maximum likelihood takes no priors, but {name} has one. Fix it with '=', remove it, or use "
                "another method of inference."
            )
