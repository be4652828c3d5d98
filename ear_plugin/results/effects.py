"""What a coefficient means for the data, in the units of the covariate and of the value."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..likelihoods.links import IDENTITY, Link
from ..model.effects import Categories, Curve, Line
from ..model.encoder import Encoder


@dataclass(frozen=True)
class Response:
    """What a covariate changes: the ``subject``, in which {} stands for the value's name.

    The change is a ratio, or a difference. After a ``link`` that bends, it is that from a ``typical`` value.
    """

    subject: str = "{}"
    is_ratio: bool = False
    link: Link = IDENTITY
    typical: float | None = None

    def change(self, shift: float) -> float:
        """From a shift in η. A ratio is given less one."""
        if self.is_ratio:
            return math.expm1(min(shift, 700))
        if self.typical is None:
            return shift
        return (
            float(self.link.to_data(self.link.to_latent(np.array([self.typical])) + shift)[0]) - self.typical
        )


_TRENDS = tuple(f"trend_{axes}" for axes in ("x", "y", "z", "xx", "xy", "yy", "xz", "yz"))
"""The columns of a trend across the map."""
ODDS = Response("the odds of {}", is_ratio=True)


@dataclass(frozen=True)
class CovariateEffect:
    """``parameter`` is the coefficient of ``source``, which is told for a rise of one ``step``.

    For a category, ``contrast`` has its name and that of the first. A ``proviso`` follows the covariate's
    name.
    """

    parameter: str
    source: str
    response: Response
    step: float = 1.0
    contrast: tuple[str, str] | None = None
    proviso: str = ""


def effects_of(encoder: Encoder, names: Sequence[str], response: Response) -> tuple[CovariateEffect, ...]:
    """Those of the user's own covariates. ``names`` are the coefficients' as they are reported."""
    named, found = dict(zip(encoder.names, names)), []
    curved = {effect.source for effect in encoder.effects if isinstance(effect, Curve)}
    for effect in encoder.effects:
        if isinstance(effect, Categories):
            first, *others = effect.labels
            found += [
                CovariateEffect(named[name], effect.source, response, contrast=(label, first))
                for name, label in zip(effect.names, others)
            ]
        elif isinstance(effect, Line) and effect.source not in _TRENDS:
            # The power of ten nearest to the SD is a difference that the data do hold.
            step = 10.0 ** round(math.log10(effect.scale))
            # That of a flag, whose variance is p (1 − p), is the whole way from 0 to 1.
            step = 1.0 if math.isclose(effect.scale**2, effect.centre * (1 - effect.centre)) else step
            proviso = "on average along its curve" * (effect.source in curved)
            found.append(CovariateEffect(named[effect.source], effect.source, response, step, None, proviso))
    return tuple(found)
