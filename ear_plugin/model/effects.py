"""The ways in which a covariate acts on η, each as a few columns of the design matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..arrays import Array, spread_evenly
from ..errors import InputError

_MOST_CATEGORIES = 100
_KNOTS = 16
"""Enough for a curve with three or four bends, which is as much as scattered data can show."""
FEWEST_FOR_CURVE = 5
"""Distinct values. A covariate with fewer, such as a flag, keeps its straight line."""


class Effect(ABC):
    """``source`` is the covariate's name."""

    source: str
    sd_name: str | None = None
    """For a random effect, the parameter that is the SD of its coefficients."""

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def columns(self, values: Array) -> list[Array]:
        """Standardised, and NaN where the effect is unknown."""

    @property
    def standardisation(self) -> list[tuple[float, float]]:
        """The centre and the scale that each column has lost."""
        return [(0.0, 1.0)] * len(self.names)


@dataclass(frozen=True)
class Line(Effect):
    source: str
    centre: float
    scale: float

    @property
    def names(self) -> list[str]:
        return [self.source]

    @property
    def standardisation(self) -> list[tuple[float, float]]:
        return [(self.centre, self.scale)]

    def columns(self, values: Array) -> list[Array]:
        return [(values - self.centre) / self.scale]


def _label(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level) or "(none)"


@dataclass(frozen=True, eq=False)
class Categories(Effect):
    """A difference from the first of ``levels`` for each other one. They are words or codes."""

    source: str
    levels: Array
    shares: Array

    @classmethod
    def learn(cls, source: str, values: Array) -> Categories:
        levels, counts = np.unique(values, return_counts=True)
        if len(levels) > min(_MOST_CATEGORIES, len(values) / 2):
            what, guess = ("text covariate", "a name or an id")
            if values.dtype.kind != "U":
                what, guess = "class raster", "a quantity"
            raise InputError(
                f"The {what} {source} has {len(levels)} categories for {len(values)} values, so it looks "
                f"like {guess}. Remove it or merge its categories."
            )
        return cls(source, levels, counts / len(values))

    @property
    def labels(self) -> list[str]:
        return [_label(level) for level in self.levels]

    @property
    def names(self) -> list[str]:
        return [f"{self.source}={label}" for label in self.labels[1:]]

    @property
    def standardisation(self) -> list[tuple[float, float]]:
        return [(float(share), 1.0) for share in self.shares[1:]]

    def columns(self, values: Array) -> list[Array]:
        unknown = np.where(np.isin(values, self.levels), 0.0, np.nan)
        return [unknown + (values == level) - share for level, share in zip(self.levels[1:], self.shares[1:])]


@dataclass(frozen=True, eq=False)
class GroupLevels(Effect):
    """An independent normal level for each group. The map leaves them out."""

    source: str
    levels: Array
    sd_name = "group_sd"

    @classmethod
    def learn(cls, source: str, values: Array) -> GroupLevels:
        levels = np.unique(values)
        if not 1 < len(levels) <= len(values) / 2:
            raise InputError(
                f"The {len(values)} values fall into {len(levels)} group(s). There must be at least "
                "two, with "
                "two values each on average. Choose another group field, or none."
            )
        limits.GROUPS.check(len(levels))
        limits.GROUP_ENTRIES.check(len(levels) * len(values))
        return cls(source, levels)

    @property
    def names(self) -> list[str]:
        return [f"{self.source}={_label(level)} (level)" for level in self.levels]

    def columns(self, values: Array) -> list[Array]:
        return [1.0 * (values == level) for level in self.levels]


@dataclass(frozen=True, eq=False)
class Curve(Effect):
    """The departure from a straight line, as a second-order random walk (Lindgren and Rue 2008).

    Each column of ``loadings`` is one independent part of it, at the ``knots``. Between them the curve is
    straight, and beyond them it keeps its last slope. Over the data its variance is 1 on average.
    """

    source: str
    knots: Array
    loadings: Array

    @classmethod
    def learn(cls, source: str, values: Array) -> Curve:
        values = np.sort(values)[spread_evenly(len(values), 20000)]
        steps = np.linspace(0, 1, min(_KNOTS, len(np.unique(values))))
        # Mostly at the quantiles, for detail where the data are; the even part keeps the knots apart.
        knots = 0.7 * np.quantile(values, steps) + 0.3 * (values[0] + steps * (values[-1] - values[0]))
        # At each inner knot the slope changes, with a variance in proportion to the span that it stands for.
        ramps = np.maximum(knots[:, None] - knots[1:-1], 0) * np.sqrt(knots[2:] - knots[:-2])
        at_data = np.column_stack(cls(source, knots, ramps).columns(values))
        centre, scale = values.mean(), values.std()
        slopes = (values - centre) / scale @ at_data / len(values)
        ramps = ramps - at_data.mean(axis=0) - np.outer((knots - centre) / scale, slopes)
        at_data = np.column_stack(cls(source, knots, ramps).columns(values))
        variances, axes = np.linalg.eigh(at_data.T @ at_data)
        return cls(source, knots, ramps @ axes / np.sqrt(variances.sum() / len(values)))

    @property
    def sd_name(self) -> str:  # type: ignore[override]
        return f"{self.source}_curve_sd"

    @property
    def names(self) -> list[str]:
        return [f"{self.source} (curve {index})" for index in range(self.loadings.shape[1])]

    def columns(self, values: Array) -> list[Array]:
        left = np.clip(np.searchsorted(self.knots, values) - 1, 0, len(self.knots) - 2)
        along = (values - self.knots[left]) / np.diff(self.knots)[left]
        return [column[left] + along * np.diff(column)[left] for column in self.loadings.T]
