"""The ways in which a covariate acts on η, each as a few columns of the design matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array, spread_evenly
from ..errors import InputError

FEWEST_FOR_CURVE = 5
"""The fewest distinct values for a curve. A covariate with fewer, such as a flag, keeps its straight line."""
_MOST_CATEGORIES = 100
_KNOTS = 16
"""Enough for a curve with three or four bends, which is as much as scattered data can show."""
_MOST_VALUES_FOR_CURVE = 20000
"""A curve's basis is built from at most this many quantiles of its covariate."""


class Standardisation(NamedTuple):
    """How a column was standardised. In its own units it is centre + scale × column."""

    centre: float
    scale: float


class Effect(ABC):
    """The columns of the design matrix through which one covariate acts."""

    source: str
    """The name of the covariate."""
    sd_name: str | None = None
    """For a random effect, the parameter that is the SD of its coefficients. None for a fixed effect."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The name of each column's coefficient."""

    @abstractmethod
    def columns(self, values: Array) -> list[Array]:
        """The standardised columns at some ``values`` of the covariate; NaN where the effect is unknown."""

    @property
    def standardisation(self) -> list[Standardisation]:
        """How each column was standardised."""
        return [Standardisation(0.0, 1.0)] * len(self.names)


@dataclass(frozen=True)
class LinearEffect(Effect):
    """A linear effect of a numeric covariate, whose mean is ``centre`` and whose SD is ``scale``."""

    source: str
    centre: float
    scale: float

    @property
    def names(self) -> list[str]:
        return [self.source]

    @property
    def standardisation(self) -> list[Standardisation]:
        return [Standardisation(self.centre, self.scale)]

    def columns(self, values: Array) -> list[Array]:
        return [(values - self.centre) / self.scale]


def _label(level: object) -> str:
    """The name of a category or a group, which is a word or a numeric code."""
    if isinstance(level, float):
        return f"{level:.15g}"
    return str(level) or "(none)"


@dataclass(frozen=True, eq=False)
class CategoricalEffect(Effect):
    """A fixed effect for each category but the first, as its difference from the first.

    The ``levels`` are words or codes. Each column is the indicator of one of them, centred on that level's
    entry in ``shares``, its share of the data.
    """

    source: str
    levels: Array
    shares: Array

    @classmethod
    def learn(cls, source: str, values: Array) -> CategoricalEffect:
        """Find the categories among the ``values``, and refuse them if there are too many."""
        levels, counts = np.unique(values, return_counts=True)
        if len(levels) > min(_MOST_CATEGORIES, len(values) / 2):
            is_text = values.dtype.kind == "U"
            kind = "text covariate" if is_text else "class raster"
            likely_meaning = "a name or an id" if is_text else "a quantity"
            raise InputError(
                f"The {kind} {source} has {len(levels)} categories for {len(values)} values, so it looks "
                f"like {likely_meaning}. Remove it or merge its categories."
            )
        return cls(source, levels, counts / len(values))

    @property
    def labels(self) -> list[str]:
        """The name of every category, including the first."""
        return [_label(level) for level in self.levels]

    @property
    def names(self) -> list[str]:
        return [f"{self.source}={label}" for label in self.labels[1:]]

    @property
    def standardisation(self) -> list[Standardisation]:
        return [Standardisation(float(share), 1.0) for share in self.shares[1:]]

    def columns(self, values: Array) -> list[Array]:
        nan_if_unknown = np.where(np.isin(values, self.levels), 0.0, np.nan)
        return [
            nan_if_unknown + (values == level) - share
            for level, share in zip(self.levels[1:], self.shares[1:])
        ]


@dataclass(frozen=True, eq=False)
class GroupEffect(Effect):
    """A random intercept for each group. ``levels`` are the groups' labels. A map leaves this effect out."""

    source: str
    levels: Array
    sd_name = "group_sd"

    @classmethod
    def learn(cls, source: str, values: Array) -> GroupEffect:
        """Find the groups among the ``values``, and refuse them if there are too few or too many."""
        levels = np.unique(values)
        if not 1 < len(levels) <= len(values) / 2:
            raise InputError(
                f"The {len(values)} values fall into {len(levels)} group(s). There must be at least two, "
                "with two values each on average. Choose another group field, or none."
            )
        limits.GROUPS.check(len(levels))
        limits.GROUP_ENTRIES.check(len(levels) * len(values))
        return cls(source, levels)

    @property
    def names(self) -> list[str]:
        return [f"{self.source}={_label(level)} (level)" for level in self.levels]

    def columns(self, values: Array) -> list[Array]:
        """The indicator of each group. A new group is 0 in all of them."""
        return [(values == level).astype(float) for level in self.levels]


@dataclass(frozen=True, eq=False)
class CurveEffect(Effect):
    """The departure from a straight line, as a second-order random walk (Lindgren and Rue 2008).

    ``loadings`` is knot × basis function, and the basis functions have independent normal coefficients. The
    curve is straight between the ``knots``, and beyond them it keeps its last slope. If the coefficients have
    a variance of 1, then so does the curve, on average over the data.
    """

    source: str
    knots: Array
    loadings: Array

    @classmethod
    def learn(cls, source: str, values: Array) -> CurveEffect:
        """Place the knots among the ``values``, and build a basis that is orthogonal over those values."""
        values = np.sort(values)[spread_evenly(len(values), _MOST_VALUES_FOR_CURVE)]
        knots = _place_knots(values)

        def at_values(loadings: Array) -> Array:
            return np.column_stack(cls(source, knots, loadings).columns(values))

        # At each inner knot the slope changes, with a variance in proportion to the span of its neighbours.
        ramps = np.maximum(knots[:, None] - knots[1:-1], 0) * np.sqrt(knots[2:] - knots[:-2])

        # Remove each ramp's least-squares line, as the intercept and the covariate's ``LinearEffect`` fit
        # that.
        ramps_at_values = at_values(ramps)
        centre = values.mean()
        scale = values.std()
        slopes = ((values - centre) / scale) @ ramps_at_values / len(values)
        bends = ramps - ramps_at_values.mean(axis=0) - np.outer((knots - centre) / scale, slopes)

        bends_at_values = at_values(bends)
        sums_of_squares, axes = np.linalg.eigh(bends_at_values.T @ bends_at_values)
        root_mean_square = np.sqrt(sums_of_squares.sum() / len(values))
        return cls(source, knots, bends @ axes / root_mean_square)

    @property
    def sd_name(self) -> str:  # type: ignore[override]
        return f"{self.source}_curve_sd"

    @property
    def names(self) -> list[str]:
        return [f"{self.source} (curve {index})" for index in range(self.loadings.shape[1])]

    def columns(self, values: Array) -> list[Array]:
        # A value beyond the knots belongs to the first or the last segment, and so is extrapolated.
        segment = np.clip(np.searchsorted(self.knots, values) - 1, 0, len(self.knots) - 2)
        fraction = (values - self.knots[segment]) / np.diff(self.knots)[segment]
        return [loading[segment] + fraction * np.diff(loading)[segment] for loading in self.loadings.T]


def _place_knots(sorted_values: Array) -> Array:
    """Blend the quantiles, which give detail where the data are, with even steps, which keep knots apart."""
    knot_count = min(_KNOTS, len(np.unique(sorted_values)))
    probabilities = np.linspace(0, 1, knot_count)
    quantiles = np.quantile(sorted_values, probabilities)
    even_steps = sorted_values[0] + probabilities * (sorted_values[-1] - sorted_values[0])
    return 0.7 * quantiles + 0.3 * even_steps
