"""Transforms that bring skewed data nearer to Gaussian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from .. import remedies
from ..arrays import Array
from ..catalogue import TRANSFORMS
from ..errors import refuse_rows
from .links import IDENTITY, ClippedLink, Link, LogLink, PowerLink, ShiftedLogLink


@dataclass(frozen=True)
class Transform:
    """A transform of Gaussian data: the ``link`` between the two scales, with a ``label`` for the report."""

    label: str
    link: Link
    reason: str = ""
    """Why it was chosen, if the choice was automatic."""
    censors_ends: bool = False
    """Whether a value at an end of the scale, such as a dry day's zero, means any latent value beyond it."""

    @property
    def is_linear(self) -> bool:
        """Whether it leaves the values as they are, apart from any clipping at the ends of the scale."""
        return self.link is IDENTITY or isinstance(self.link, ClippedLink)

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Map the ends of ranges to the latent scale. An end that the data cannot pass becomes infinite."""
        least, greatest = self.link.data_limits()
        with np.errstate(invalid="ignore"):
            latent_lower = np.where(lower <= least, -np.inf, self.link.to_latent(lower))
            latent_upper = np.where(upper >= greatest, np.inf, self.link.to_latent(upper))
        return latent_lower, latent_upper

    def slope(self, values: Array) -> Array:
        """The derivative of the transform, by a forward difference. It converts standard errors."""
        magnitudes = np.where(values == 0, np.nanmean(np.abs(values)), np.abs(values))
        step = 1e-4 * magnitudes
        return (self.link.to_latent(values + step) - self.link.to_latent(values)) / step


NO_TRANSFORM = Transform("none", IDENTITY)
SQUARE_ROOT = Transform("square root", PowerLink(0.5))
LOG = Transform("log", LogLink())
NAMED_TRANSFORMS = {"none": NO_TRANSFORM, "sqrt": SQUARE_ROOT, "log": LOG}
"""The transforms that do not depend on the data, by their names in ``catalogue.TRANSFORMS``."""


def log_for(values: Array) -> Transform:
    """The log transform for ``values`` that are not negative: log y, or log(y + c) if some are zero.

    c is the 10th percentile of the positive values, to two significant figures. So the smallest tenth of
    them are squeezed together.
    """
    if values.min() > 0:
        return LOG
    tenth_percentile = np.quantile(values[values > 0], 0.1)
    shift = float(f"{tenth_percentile:.2g}")
    return Transform(f"log(y + {shift:g})", ShiftedLogLink(shift))


def check_transform(kind: str, values: Array) -> None:
    """Raise an ``InputError`` unless ``kind`` names a transform that can take all of the ``values``."""
    TRANSFORMS.check(kind)
    if kind in ("none", "auto"):
        return
    if kind == "sqrt":
        problem = "A square root needs values that are not negative"
        refuse_rows(values < 0, values, problem, "Use no transform.")
        return
    problem = f"A {TRANSFORMS.label(kind)} transform cannot take zero or negative values"
    alternatives = remedies.suggest(remedies.NON_NEGATIVE_TRANSFORM, remedies.COUNT_FAMILY)
    refuse_rows(values <= 0, values, problem, f"{alternatives} A code for 'missing' should be NULL.")


def box_cox(values: Array, evidence: Callable[[Array], tuple[float, Array | slice]]) -> Transform:
    """The transform ((y / g)^λ − 1) / λ with the most probable λ from 0 to 1 (Box and Cox 1964).

    g is the geometric mean of the ``values``. ``evidence`` takes the transformed values, and returns their
    log probability under the model and the rows that it counted. It is called only at λ = 0, ½ and 1. A
    parabola through those three picks λ to the nearest 0.05.
    """
    geometric_mean = float(np.exp(np.nanmean(np.log(values))))

    def link_for(power: float) -> Link:
        if power == 0:
            return LogLink(geometric_mean)
        return PowerLink(power, unit=geometric_mean, offset=1.0, divisor=power)

    def log_probability(power: float) -> float:
        log_density, rows = evidence(link_for(power).to_latent(values))
        # The terms of the log Jacobian that do not depend on λ are left out.
        log_jacobian = power * float(np.nansum(np.log(values[rows] / geometric_mean)))
        return log_density + log_jacobian

    powers = np.linspace(0, 1, 21)
    tried_powers = powers[::10]
    parabola = np.polyfit(tried_powers, [log_probability(power) for power in tried_powers], 2)
    best_power = float(powers[np.argmax(np.polyval(parabola, powers))])
    return Transform(f"Box-Cox with λ = {best_power:.2g}", link_for(best_power))
