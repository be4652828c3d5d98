"""From covariates to the design matrix, for the data or for new places."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, ArrayLike, as_floats, spread_evenly
from ..errors import InputError
from .effects import FEWEST_FOR_CURVE, Categories, Curve, Effect, GroupLevels, Line
from .extrapolation import SUPPORTED_MARGIN, SampledRange

Covariates = Mapping[str, ArrayLike]
Forms = Mapping[str, str]
"""The ``form`` of each ``Covariate``, by its name."""


def read_column(column: ArrayLike) -> Array:
    """Floats with NaN, or for text, strings with "" where missing."""
    array = np.asanyarray(column).ravel()
    if array.dtype.kind == "O" and any(isinstance(entry, str) for entry in array) or array.dtype.kind in "US":
        return np.array(["" if entry is None or entry != entry else str(entry).strip() for entry in array])
    return as_floats(array)


def as_labels(column: ArrayLike) -> Array:
    """Words or numbers as words, with "" where missing."""
    array = read_column(column)
    return array if array.dtype.kind == "U" else np.array(["" if x != x else f"{x:.15g}" for x in array])


def complete_rows(covariates: Covariates, size: int) -> Array:
    """Where every covariate has a value."""
    complete = np.ones(size, dtype=bool)
    for name, column in covariates.items():
        array = read_column(column)
        if array.size != size:
            raise InputError(
                f"The covariate {name} has {array.size} values for {size} places. Give one each."
            )
        complete &= array != "" if array.dtype.kind == "U" else ~np.isnan(array)
    return complete


def sampled_ranges(
    covariates: Covariates, used: Array, reach: float, largest_sd: float
) -> tuple[SampledRange, ...]:
    """The range of each numeric covariate at the ``used`` places, unless it is the same at all of them."""
    ranges = []
    for source, column in covariates.items():
        values = read_column(column)
        if values.dtype.kind != "U":
            low = float(np.fmin.reduce(values, where=used, initial=np.inf))
            high = float(np.fmax.reduce(values, where=used, initial=-np.inf))
            if low < high:
                ranges.append(SampledRange(source, low, high, reach, largest_sd))
    return tuple(ranges)


def extrapolation_index(ranges: Sequence[SampledRange], covariates: Covariates) -> Array:
    """The furthest that any covariate lies outside its range, in margins: above 1 is unsupported."""
    shape = np.broadcast_shapes(*(np.shape(column) for column in covariates.values()))
    index = np.zeros(shape)
    for one in ranges:
        if one.source not in covariates:
            raise InputError(f"The model uses the covariate {one.source}. Give it for the new places too.")
        index = np.maximum(index, one.beyond(as_floats(covariates[one.source])) / SUPPORTED_MARGIN)
    return index


def _effects(source: str, values: Array, form: str) -> list[Effect]:
    if form == "groups":
        return [GroupLevels.learn(source, values)]
    if np.all(values == values[0]):
        raise InputError(f"The covariate {source} is the same wherever there are data. Remove it.")
    if form == "classes" or values.dtype.kind == "U":
        return [Categories.learn(source, values)]
    line = Line(source, float(values.mean()), float(values.std()))
    is_curved = form == "curve" and len(np.unique(values)) >= FEWEST_FOR_CURVE
    return [line, Curve.learn(source, values)] if is_curved else [line]


@dataclass(frozen=True, eq=False)
class Encoder:
    """The columns are an intercept, then those of the fixed ``effects``, then those of the random ones.

    A covariate that has one of the ``ranges`` is held within its reach.
    """

    effects: tuple[Effect, ...]
    ranges: tuple[SampledRange, ...] = ()

    @classmethod
    def learn(
        cls, covariates: Covariates, used: Array, forms: Forms | None = None, *, least: int = 3
    ) -> Encoder:
        """There must be ``least`` more values than fixed effects."""
        rows, effects = np.flatnonzero(used) if covariates else used, []
        for source, column in covariates.items():
            effects += _effects(source, read_column(column)[rows], (forms or {}).get(source, "line"))
        fixed = cls(tuple(effect for effect in effects if effect.sd_name is None))
        if len(rows) < fixed.fixed_count + least:
            raise InputError(
                f"{len(rows)} values are too few for {fixed.fixed_count - 1} covariate effects. Use fewer."
            )
        if fixed.effects:
            sample = rows if fixed.has_levels else rows[spread_evenly(len(rows), 200000)]
            fixed._refuse_collinear(
                fixed.encode({k: read_column(v)[sample] for k, v in covariates.items()}, len(sample))
            )
        return cls((*fixed.effects, *(effect for effect in effects if effect.sd_name is not None)))

    @cached_property
    def owners(self) -> list[Effect]:
        """The effect of each column after the intercept."""
        return [effect for effect in self.effects for _ in effect.names]

    @property
    def names(self) -> list[str]:
        return ["intercept", *(name for effect in self.effects for name in effect.names)]

    @property
    def fixed_count(self) -> int:
        return 1 + sum(effect.sd_name is None for effect in self.owners)

    @property
    def has_levels(self) -> bool:
        """Whether some coefficients are known only from the few values of one category or group."""
        return any(isinstance(effect, (Categories, GroupLevels)) for effect in self.effects)

    @property
    def is_group(self) -> Array:
        """Marks the columns that a map leaves out."""
        return np.array([False, *(isinstance(effect, GroupLevels) for effect in self.owners)])

    def columns(self, covariates: Covariates, size: int = 0) -> list[Array]:
        """The standardised columns, NaN where a covariate is missing or a category is new.

        If no groups are given, their columns are ``size`` zeros.
        """
        columns = []
        held = {one.source: one.held for one in self.ranges if one.reach < np.inf}
        for effect in self.effects:
            if effect.source in covariates:
                values = read_column(covariates[effect.source])
                columns += effect.columns(held[effect.source](values) if effect.source in held else values)
            elif isinstance(effect, GroupLevels):
                columns += [np.zeros(size)] * len(effect.names)
            else:
                raise InputError(
                    f"The model uses the covariate {effect.source}. Give it for the new places too."
                )
        return columns

    def as_numbers(self, covariates: Covariates) -> dict[str, Array]:
        """The columns in their own units, which can be averaged. A category's is 0 or 1."""
        pairs = [pair for effect in self.effects for pair in effect.standardisation]
        return {
            name: x * scale + centre
            for name, x, (centre, scale) in zip(self.names[1:], self.columns(covariates), pairs)
        }

    def encode(self, covariates: Covariates, size: int) -> Array:
        complete_rows(covariates, size)
        return np.column_stack([np.ones(size), *self.columns(covariates, size)])

    @cached_property
    def to_own_units(self) -> Array:
        """The matrix that takes standardised coefficients to the covariates' own units."""
        pairs = [pair for effect in self.effects for pair in effect.standardisation]
        matrix = np.diag([1.0, *(1 / scale for _, scale in pairs)])
        matrix[0, 1:] = [-centre / scale for centre, scale in pairs]
        return matrix

    def _refuse_collinear(self, matrix: Array) -> None:
        strengths, directions = np.linalg.eigh(np.atleast_2d(np.cov(matrix[:, 1:].T)))
        if strengths[0] < 1e-9:
            involved = [one.source for one, part in zip(self.owners, directions[:, 0]) if abs(part) > 1e-3]
            if all(name.startswith("trend_") for name in involved):
                raise InputError(
                    "The points lie on a line, which cannot carry a trend in two directions. Set the "
                    "trend to Constant."
                )
            raise InputError(
                f"The covariates {' and '.join(dict.fromkeys(involved))} are collinear: one can be computed "
                "from the rest. Remove one of them."
            )
