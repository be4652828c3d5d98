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
    """``reason`` says why it was chosen, if the choice was automatic.

    With ``censors_ends``, a value at an end of the scale, such as a dry day's zero, is any latent value
    beyond it.
    """

    label: str
    link: Link
    reason: str = ""
    censors_ends: bool = False

    @property
    def is_linear(self) -> bool:
        return self.link is IDENTITY or isinstance(self.link, ClippedLink)

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ends of ranges on the latent scale. One that the data cannot pass is no bound."""
        with np.errstate(over="ignore"):
            least, most = self.link.to_data(np.array([-np.inf, np.inf]))
        with np.errstate(invalid="ignore"):
            return (
                np.where(lower <= least, -np.inf, self.link.to_latent(lower)),
                np.where(upper >= most, np.inf, self.link.to_latent(upper)),
            )

    def slope(self, values: Array) -> Array:
        """The derivative of the transform, which carries standard errors to its scale."""
        step = 1e-4 * np.where(values == 0, np.nanmean(np.abs(values)), np.abs(values))
        return (self.link.to_latent(values + step) - self.link.to_latent(values)) / step


NO_TRANSFORM = Transform("none", IDENTITY)
SQUARE_ROOT = Transform("square root", PowerLink(0.5))
LOG = Transform("log", LogLink())
NAMED = {"none": NO_TRANSFORM, "sqrt": SQUARE_ROOT, "log": LOG}


def log_for(values: Array) -> Transform:
    """For values that are not negative. With zeros, the smallest tenth of the rest are squeezed together."""
    if values.min() > 0:
        return LOG
    shift = float(f"{np.quantile(values[values > 0], 0.1):.2g}")
    return Transform(f"log(y + {shift:g})", ShiftedLogLink(shift))


def check_transform(kind: str, values: Array) -> None:
    if TRANSFORMS.check(kind) == "sqrt":
        refuse_rows(
            values < 0, values, "A square root needs values that are not negative", "Use no transform."
        )
    elif kind not in ("none", "auto"):
        remedy = (
            f"{remedies.suggest(remedies.NON_NEGATIVE_TRANSFORM, remedies.COUNT_FAMILY)} A code for "
            "'missing' should be NULL."
        )
        problem = f"A {TRANSFORMS.label(kind)} transform cannot take zero or negative values"
        refuse_rows(values <= 0, values, problem, remedy)


def box_cox(values: Array, evidence: Callable[[Array], tuple[float, Array | slice]]) -> Transform:
    """Maximises over 0 ≤ λ ≤ 1 the ``evidence``: a log probability, with the rows it counts."""
    unit = float(np.exp(np.nanmean(np.log(values))))

    def link(power: float) -> Link:
        return PowerLink(power, unit, 1.0, power) if power else LogLink(unit)

    def score(power: float) -> float:
        density, rows = evidence(link(power).to_latent(values))
        return density + power * float(np.nansum(np.log(values[rows] / unit)))

    powers = np.linspace(0, 1, 21)
    curve = np.polyfit(powers[::10], list(map(score, powers[::10])), 2)
    best = float(powers[np.argmax(np.polyval(curve, powers))])
    return Transform(f"Box-Cox with λ = {best:.2g}", link(best))
