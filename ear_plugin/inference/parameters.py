"""The parameters of a model, with the user's priors laid over the defaults."""

from __future__ import annotations

from functools import partial
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array, Numbers, Values
from ..errors import InputError
from .prior_syntax import parse_priors
from .priors import Prior

_GEOSTATISTICAL_NAMES = {"noise_sd": "nugget", "spatial_sd": "partial_sill"}
"""What geostatistics calls the squares of these SDs."""
_EXTREME_SCORE = 5.0
"""A user's prior must respect a parameter's bounds out to this score on either side."""
_MAY_BE_ZERO = ("sd", "share", "psi")
"""The endings of the names of the non-negative parameters that may be exactly zero."""


class _DerivedParameter(NamedTuple):
    """A parameter that is a ``formula`` of those named as its ``sources``."""

    name: str
    formula: Callable[..., Numbers]
    sources: tuple[str, ...]


class ParameterSpace:
    """Collects parameters as the parts of a model declare them, and then maps normal scores to values.

    A parameter is free, fixed, or derived from others. Only the free ones have scores. ``priors`` is the text
    of the user's priors, which take the place of the defaults.
    """

    def __init__(self, priors: str = "") -> None:
        self._unused_priors = parse_priors(priors)
        self._accepted_names: list[str] = []
        """Every name that the user could have given a prior for, to be listed in an error."""
        self._derived: list[_DerivedParameter] = []
        self._starts: list[float] = []
        self.free: dict[str, Prior] = {}
        """The prior of each free parameter, in the order of the scores."""
        self.fixed: dict[str, float] = {}
        self.internal: set[str] = set()
        """The parameters that are not reported."""
        self.given: set[str] = set()
        """The parameters whose priors the user wrote."""

    def mentions(self, *names: str) -> bool:
        """Whether the user gave a prior for any of these names that no declaration has taken yet.

        Asking also records the names as ones that the model accepts.
        """
        self._accepted_names += names
        return any(spelling in self._unused_priors for name in names for spelling in _spellings(name))

    def override(self, name: str) -> Prior | None:
        """Take the user's prior for ``name``, if any. That of an SD may have been given for its square."""
        spellings = _spellings(name)
        self._accepted_names += spellings
        written = [spelling for spelling in spellings if spelling in self._unused_priors]
        if not written:
            return None
        if len(written) > 1:
            raise InputError(
                f"The priors give both {written[0]} and {written[1]}, which are one thing. Keep one."
            )
        prior = self._unused_priors.pop(written[0])
        if written[0] == name:
            return prior
        return prior.mapped("square root of ", np.sqrt)

    def add(
        self,
        name: str,
        default: Prior,
        *,
        bounds: tuple[float, float] = (0.0, np.inf),
        start: float = 0.0,
        internal: bool = False,
    ) -> None:
        """Declare a parameter, with the user's prior if there is one, and otherwise the ``default``.

        The user's prior must lie within the ``bounds``. ``start`` is the normal score at which searches begin
        under the default prior. An ``internal`` parameter is not reported.
        """
        users_prior = self.override(name)
        if users_prior is None:
            prior = default
        else:
            _check_bounds(name, users_prior, bounds)
            self.given.add(name)
            prior = users_prior
            start = 0.0
        if internal:
            self.internal.add(name)
        if prior.kind == "fixed":
            self.fixed[name] = float(prior.quantile(0.0))
        else:
            self.free[name] = prior
            self._starts.append(start)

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
        self._derived.append(_DerivedParameter(name, formula, sources))
        if internal:
            self.internal.add(name)

    def add_constant(self, name: str, value: float) -> None:
        """Declare a value that the model reads like a parameter, but that no prior can change."""
        self.derive(name, partial(float, value), internal=True)

    def check_all_used(self) -> None:
        """Raise an ``InputError`` if the user gave a prior that no declaration has taken."""
        if self._unused_priors:
            first_unused = next(iter(self._unused_priors))
            accepted = ", ".join(dict.fromkeys(self._accepted_names))
            raise InputError(
                f"The priors name {first_unused!r}, which this model does not use or which "
                f"another prior already settles. Its parameters are: {accepted}."
            )

    @property
    def start(self) -> Array:
        """The scores at which a search for the mode begins."""
        return np.array(self._starts)

    def values(self, scores: Array) -> Values:
        """The value of every parameter at the given scores, whose last axis runs over the free parameters.

        A free parameter gets the shape of the other axes. A fixed one stays a single number.
        """
        values: dict[str, Numbers] = dict(self.fixed)
        for (name, prior), score in zip(self.free.items(), scores.T):
            values[name] = prior.quantile(score.T)
        for derived in self._derived:
            values[derived.name] = derived.formula(*[values[source] for source in derived.sources])
        return values

    def reported(self, scores: Array) -> dict[str, Array]:
        """The ``values`` of all but the internal parameters, each with one entry for each draw of scores."""
        shape = scores.shape[:-1]
        return {
            name: np.broadcast_to(value, shape)
            for name, value in self.values(scores).items()
            if name not in self.internal
        }


def _spellings(name: str) -> list[str]:
    """The names under which the user may give a parameter's prior: its own, and then any for its square."""
    spellings = [name]
    if name == "sigma":
        spellings.append("sigma2")
    if name.endswith("_sd"):
        spellings.append(name.removesuffix("sd") + "variance")
    if name in _GEOSTATISTICAL_NAMES:
        spellings.append(_GEOSTATISTICAL_NAMES[name])
    return spellings


def _check_bounds(name: str, prior: Prior, bounds: tuple[float, float]) -> None:
    """Raise an ``InputError`` if the user's prior reaches values that the parameter cannot take."""
    least, greatest = bounds
    with np.errstate(all="ignore"):
        low, high = sorted(float(prior.quantile(score)) for score in (-_EXTREME_SCORE, _EXTREME_SCORE))
    is_within = least <= low <= high <= greatest
    must_be_positive = least == 0 and not name.endswith(_MAY_BE_ZERO)
    if not is_within or (must_be_positive and high == 0):
        raise InputError(
            f"{name} must lie between {least:g} and {greatest:g}, which {prior} does not respect. "
            "Choose a value or a distribution within these bounds."
        )
