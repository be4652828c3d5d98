"""What a coefficient means for the data, in the units of the covariate and of the value."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..likelihoods.links import IDENTITY, Link
from ..model.effects import CategoricalEffect, CurveEffect, LinearEffect
from ..model.encoder import Encoder

_TREND_COLUMNS = tuple(f"trend_{axes}" for axes in ("x", "y", "z", "xx", "xy", "yy", "xz", "yz"))
"""The columns of a trend across the map."""
_LARGEST_EXPONENT = 700
"""The exponential of a number much larger than this overflows."""


@dataclass(frozen=True)
class EffectScale:
    """The quantity that a covariate changes, and the scale on which the report gives that change."""

    subject: str = "{}"
    """The words for the quantity, in which {} stands for the name of the value."""
    is_ratio: bool = False
    """Whether the change is a ratio. If not, it is a difference."""
    link: Link = IDENTITY
    typical: float | None = None
    """Under a curved ``link`` a difference depends on where it starts. It then starts from this value."""

    def change(self, shift: float) -> float:
        """The change that a ``shift`` of η makes. A ratio is given less one, so that 0.1 is a rise of 10%."""
        if self.is_ratio:
            return math.expm1(min(shift, _LARGEST_EXPONENT))
        if self.typical is None:
            return shift
        typical_eta = self.link.to_latent(np.array([self.typical]))
        shifted_value = float(self.link.to_data(typical_eta + shift)[0])
        return shifted_value - self.typical


ODDS = EffectScale("the odds of {}", is_ratio=True)


@dataclass(frozen=True)
class CovariateEffect:
    """How to report the coefficient named ``parameter``, which belongs to the covariate ``source``."""

    parameter: str
    source: str
    response: EffectScale
    step: float = 1.0
    """The rise in a numeric covariate whose effect is reported."""
    contrast: tuple[str, str] | None = None
    """For a category, its name and that of the first category, with which it is compared."""
    proviso: str = ""
    """Words that follow the covariate's name."""


def effects_of(encoder: Encoder, names: Sequence[str], response: EffectScale) -> tuple[CovariateEffect, ...]:
    """How to report each fixed effect, apart from the intercept and any trend across the map.

    ``names`` are those under which the encoder's coefficients are reported.
    """
    reported_names = dict(zip(encoder.names, names))
    curved_sources = {effect.source for effect in encoder.effects if isinstance(effect, CurveEffect)}
    effects = []
    for effect in encoder.effects:
        source = effect.source
        if isinstance(effect, CategoricalEffect):
            reference, *other_labels = effect.labels
            for name, label in zip(effect.names, other_labels):
                contrast = (label, reference)
                effects.append(CovariateEffect(reported_names[name], source, response, contrast=contrast))
        elif isinstance(effect, LinearEffect) and source not in _TREND_COLUMNS:
            step = _reported_step(effect)
            proviso = "on average along its curve" if source in curved_sources else ""
            effects.append(CovariateEffect(reported_names[source], source, response, step, proviso=proviso))
    return tuple(effects)


def _reported_step(line: LinearEffect) -> float:
    """A rise in the covariate of a size that occurs in the data: the power of ten nearest to its SD.

    For a flag, which is recognised by its variance of p (1 − p), it is the whole way from 0 to 1.
    """
    is_flag = math.isclose(line.scale**2, line.centre * (1 - line.centre))
    if is_flag:
        return 1.0
    return 10.0 ** round(math.log10(line.scale))
