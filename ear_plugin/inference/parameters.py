"""The parameters of a model, with the user's priors laid over the defaults."""

from __future__ import annotations

from functools import partial
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array, Numbers, Values
from ..errors import InputError
from .prior_syntax import parse_priors
from .priors import Prior

_VARIANCE_NAMES = {"noise_sd": "nugget", "spatial_sd": "partial_sill"}


class _Rule(NamedTuple):
    name: str
    formula: Callable[..., Numbers]
    sources: tuple[str, ...]


class ParameterSpace:
    """Collects parameters as the parts of a model declare them, then maps normal scores to values."""

    def __init__(self, priors: str = "") -> None:
        self._overrides = parse_priors(priors)
        self._offered: list[str] = []
        self._rules: list[_Rule] = []
        self._starts: list[float] = []
        self.free: dict[str, Prior] = {}
        self.fixed: dict[str, float] = {}
        self.internal: set[str] = set()
        self.given: set[str] = set()
        """The parameters whose priors the user wrote."""

    def mentions(self, *names: str) -> bool:
        """Whether the user gave a prior for any of these names, which the model then accepts."""
        spellings = [spelling for name in names for spelling in (name, *_variance_names(name))]
        self._offered += names
        return any(spelling in self._overrides for spelling in spellings)

    def override(self, name: str) -> Prior | None:
        """The user's prior for ``name``, given directly or for the square of a standard deviation."""
        self._offered += [name, *_variance_names(name)]
        given = [spelling for spelling in (name, *_variance_names(name)) if spelling in self._overrides]
        if len(given) > 1:
            raise InputError(
                f"The priors give both {given[0]} and {given[1]}, which are one thing. Keep one."
            )
        prior = self._overrides.pop(given[0]) if given else None
        return prior.mapped("square root of ", np.sqrt) if prior and given[0] != name else prior

    def add(
        self,
        name: str,
        default: Prior,
        *,
        bounds: tuple[float, float] = (0.0, np.inf),
        start: float = 0.0,
        internal: bool = False,
    ) -> None:
        """Declare a parameter. ``start`` is a normal score; an ``internal`` one is not reported."""
        given = self.override(name)
        prior = given or default
        with np.errstate(all="ignore"):
            low, high = sorted(float(prior.quantile(score)) for score in (-5.0, 5.0))
        open_at_zero = bounds[0] == 0 and not name.endswith(("sd", "share", "psi"))
        if given and (not bounds[0] <= low <= high <= bounds[1] or (open_at_zero and high == 0)):
            raise InputError(
                f"{name} must lie between {bounds[0]:g} and {bounds[1]:g}, which {prior} does not respect. "
                "Choose a value or a distribution within these bounds."
            )
        if internal:
            self.internal.add(name)
        if given:
            self.given.add(name)
        if prior.kind == "fixed":
            self.fixed[name] = low
        else:
            self.free[name] = prior
            self._starts.append(0.0 if given else start)

    def add_unless_all_fixed(self, name: str, default: Prior, *, start: float = 0.0) -> None:
        """Declare an SD that is zero if the user has fixed every other parameter and not named this one.

        Priors that fix a whole model then keep their meaning when the model gains such a part.
        """
        if self.free or self.mentions(name):
            self.add(name, default, start=start)

    def derive(
        self, name: str, formula: Callable[..., Numbers], *sources: str, internal: bool = False
    ) -> None:
        """Declare a ``formula`` of the parameters named as ``sources``, which were declared before it.

        It must accept arrays of draws. It must not be a lambda, or a fit could not be pickled.
        """
        self._rules.append(_Rule(name, formula, sources))
        if internal:
            self.internal.add(name)

    def add_constant(self, name: str, value: float) -> None:
        """Declare a value that the model reads like a parameter, but that no prior can change."""
        self.derive(name, partial(float, value), internal=True)

    def check_all_used(self) -> None:
        if self._overrides:
            raise InputError(
                f"The priors name {next(iter(self._overrides))!r}, which this model does not use or which "
                "another prior already settles. Its parameters are: "
                f"{', '.join(dict.fromkeys(self._offered))}."
            )

    @property
    def start(self) -> Array:
        return np.array(self._starts)

    def values(self, scores: Array) -> Values:
        """Every parameter at the given scores, whose last axis runs over the free parameters."""
        values: dict[str, Numbers] = dict(self.fixed)
        for (name, prior), score in zip(self.free.items(), scores.T):
            values[name] = prior.quantile(score.T)
        for rule in self._rules:
            values[rule.name] = rule.formula(*[values[source] for source in rule.sources])
        return values

    def reported(self, scores: Array) -> dict[str, Array]:
        shape = scores.shape[:-1]
        values = self.values(scores).items()
        return {name: np.broadcast_to(value, shape) for name, value in values if name not in self.internal}


def _variance_names(name: str) -> list[str]:
    if not name.endswith("_sd"):
        return ["sigma2"] if name == "sigma" else []
    return [name[:-2] + "variance", *([_VARIANCE_NAMES[name]] if name in _VARIANCE_NAMES else [])]
