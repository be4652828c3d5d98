"""The text form of priors: ``theta = 2; range ~ lognormal(6, 0.5)``. It is parsed, never evaluated."""

from __future__ import annotations

import math
import re
from typing import Callable

from ..errors import InputError
from . import priors
from .priors import Prior

DISTRIBUTIONS: dict[str, tuple[Callable[..., Prior], tuple[str, ...]]] = {
    "normal": (priors.normal, ("MEAN", "sd")),
    "lognormal": (priors.lognormal, ("MEAN", "sd")),
    "halfnormal": (priors.halfnormal, ("scale",)),
    "halfcauchy": (priors.halfcauchy, ("scale",)),
    "exponential": (priors.exponential, ("mean",)),
    "uniform": (priors.uniform, ("LOW", "HIGH")),
    "beta": (priors.beta, ("a", "b")),
    "gamma": (priors.gamma, ("shape", "rate")),
    "invgamma": (priors.invgamma, ("shape", "scale")),
}
"""Each distribution's constructor and arguments. An argument in capitals may be zero or negative."""

_STATEMENT = re.compile(r"(.+)([=~])([^=~]+)")
"""A name, then = or ~, then a value or a distribution. The name may be a category's, and so contain =."""
_COMMA_AFTER_VALUE = re.compile(r"=\s*[-+.\deE]+\s*,")
"""Within what looks like a name, this shows that two statements were separated by a comma."""
_CALL = re.compile(r"([A-Za-z_ -]+)\((.*)\)")
_UNITLESS = re.compile(r"(.*_)?(theta|nu|psi|range|anisotropy_ratio|anisotropy_angle|share|autocorrelation)")
"""The names of the parameters that do not depend on the units of the observed values."""


def parse_priors(text: str) -> dict[str, Prior]:
    """Read the prior of each parameter that the text names. A mistake raises an ``InputError``."""
    parsed: dict[str, Prior] = {}
    for statement in _statements(text):
        match = _STATEMENT.fullmatch(statement)
        if match is None or _COMMA_AFTER_VALUE.search(match[1]):
            raise _error(statement, "write 'name = number' or 'name ~ normal(0, 1)', with ; between them")
        name, sign, definition = (group.strip() for group in match.groups())
        if name in parsed:
            raise _error(statement, f"{name} is given twice; keep one")
        if sign == "=":
            parsed[name] = priors.fixed(_parse_number(definition, statement))
        else:
            parsed[name] = _parse_distribution(definition, statement)
    return parsed


def without_units(text: str) -> str:
    """Keep only the statements that hold whatever the units or the transform of the observed values."""
    kept = []
    for statement in _statements(text):
        (name,) = parse_priors(statement)
        if _UNITLESS.fullmatch(name):
            kept.append(statement)
    return "; ".join(kept)


def _statements(text: str) -> list[str]:
    """Split at semicolons and line breaks, and drop what is blank."""
    pieces = [piece.strip() for piece in re.split(r"[;\n]", text)]
    return [piece for piece in pieces if piece]


def _error(statement: str, remedy: str) -> InputError:
    return InputError(f"Cannot read the prior {statement!r}: {remedy}.")


def _parse_number(text: str, statement: str) -> float:
    """Read a finite number. The whole ``statement`` is quoted in any error."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise _error(statement, f"{text.strip()!r} is not a number; write one such as 0.5")
    return number


def _parse_distribution(text: str, statement: str) -> Prior:
    """Read a call such as ``normal(0, 1)``. The whole ``statement`` is quoted in any error."""
    call = _CALL.fullmatch(text)
    # Spellings such as "Half-Normal" and "inverse gamma" are accepted.
    kind = re.sub("[_ -]", "", call[1].lower()).replace("inverse", "inv") if call else ""
    if call is None or kind not in DISTRIBUTIONS:
        raise _error(statement, "use one of " + ", ".join(f"{name}(...)" for name in DISTRIBUTIONS))
    constructor, argument_names = DISTRIBUTIONS[kind]
    numbers = [_parse_number(argument, statement) for argument in call[2].split(",")]
    if len(numbers) != len(argument_names):
        raise _error(statement, f"write {kind}({', '.join(argument_names).lower()})")
    for name, number in zip(argument_names, numbers):
        must_be_positive = name.islower()
        if must_be_positive and number <= 0:
            raise _error(statement, f"{name} must be above 0, not {number:g}")
    if kind == "uniform" and numbers[0] >= numbers[1]:
        raise _error(statement, "low must be below high")
    return constructor(*numbers)
