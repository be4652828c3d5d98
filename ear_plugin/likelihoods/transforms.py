"""Transforms that bring skewed data nearer to Gaussian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..arrays import Array
from ..catalogue import TRANSFORMS
from ..errors import refuse_rows
from .links import IDENTITY, Link, LogLink, PowerLink


@dataclass(frozen=True)
class Transform:
    label: str
    link: Link

    def slope(self, values: Array) -> Array:
        """The derivative of the transform, which carries standard errors to its scale."""
        step = 1e-4 * np.where(values == 0, np.nanmean(np.abs(values)), np.abs(values))
        return (self.link.to_latent(values + step) - self.link.to_latent(values)) / step


NO_TRANSFORM = Transform("none", IDENTITY)


def check_transform(kind: str, values: Array) -> None:
    if TRANSFORMS.check(kind) == "sqrt":
        refuse_rows(
            values < 0, values, "A square root needs values that are not negative", "Use no transform."
        )
    elif kind != "none":
        remedy = "Use the square root if there are zeros, a count family for counts, or no transform."
        problem = f"A {TRANSFORMS.label(kind)} transform cannot take zero or negative values"
        refuse_rows(values <= 0, values, problem, remedy)


def choose_transform(
    kind: str, values: Array, evidence: Callable[[Array], tuple[float, Array | slice]]
) -> Transform:
    """Box-Cox maximises over 0 ≤ λ ≤ 1 the ``evidence``: a log probability, with the rows it counts."""
    if kind == "none":
        return NO_TRANSFORM
    if kind == "sqrt":
        return Transform("square root", PowerLink(0.5))
    if kind == "log":
        return Transform("log", LogLink())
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
