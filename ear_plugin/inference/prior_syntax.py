"""The text form of priors: ``theta = 2; range ~ lognormal(6, 0.5)``. It is parsed, never evaluated."""

from __future__ import annotations

import math
import re
from typing import Callable

from ..errors import InputError
from . import priors
from .priors import Prior

# Each distribution's constructor and arguments. An argument in capitals may be zero or negative.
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
_STATEMENT = re.compile(r"(.+)([=~])([^=~]+)")
_UNITLESS = re.compile(r"(.*_)?(theta|nu|psi|range|anisotropy_ratio|anisotropy_angle|share|autocorrelation)")
_CALL = re.compile(r"([A-Za-z_ -]+)\((.*)\)")


def parse_priors(text: str) -> dict[str, Prior]:
    parsed: dict[str, Prior] = {}
    for statement in filter(None, map(str.strip, re.split(r"[;\n]", text))):
        match = _STATEMENT.fullmatch(statement)
        if match is None or re.search(r"=\s*[-+.\deE]+\s*,", match[1]):
            raise _error(statement, "write 'name = number' or 'name ~ normal(0, 1)', with ; between them")
        name, right = match[1].strip(), match[3].strip()
        if name in parsed:
            raise _error(statement, f"{name} is given twice; keep one")
        is_fixed = match[2] == "="
        parsed[name] = (
            priors.fixed(_number(right, statement)) if is_fixed else _distribution(right, statement)
        )
    return parsed


def without_units(text: str) -> str:
    """The statements that hold on any scale of the values."""
    statements = filter(None, map(str.strip, re.split(r"[;\n]", text)))
    return "; ".join(one for one in statements if _UNITLESS.fullmatch(next(iter(parse_priors(one)))))


def _error(statement: str, remedy: str) -> InputError:
    return InputError(f"Cannot read the prior {statement!r}: {remedy}.")


def _number(text: str, statement: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise _error(statement, f"{text.strip()!r} is not a number; write one such as 0.5")
    return number


def _distribution(text: str, statement: str) -> Prior:
    call = _CALL.fullmatch(text)
    kind = re.sub("[_ -]", "", call[1].lower()).replace("inverse", "inv") if call else ""
    if call is None or kind not in DISTRIBUTIONS:
        raise _error(statement, "use one of " + ", ".join(f"{name}(...)" for name in DISTRIBUTIONS))
    build, names = DISTRIBUTIONS[kind]
    numbers = [_number(part, statement) for part in call[2].split(",")]
    if len(numbers) != len(names):
        raise _error(statement, f"write {kind}({', '.join(names).lower()})")
    for name, number in zip(names, numbers):
        if name.islower() and number <= 0:
            raise _error(statement, f"{name} must be above 0, not {number:g}")
    if kind == "uniform" and numbers[0] >= numbers[1]:
        raise _error(statement, "low must be below high")
    return build(*numbers)
