"""From covariates to the design matrix, for the data or for new places."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, ArrayLike, as_floats, spread_evenly
from ..errors import InputError
from .effects import (
    FEWEST_FOR_CURVE,
    CategoricalEffect,
    CurveEffect,
    Effect,
    GroupEffect,
    LinearEffect,
    Standardisation,
)
from .extrapolation import SUPPORTED_MARGIN, SampledRange

Covariates = Mapping[str, ArrayLike]
"""The values of each covariate, by its name."""
Forms = Mapping[str, str]
"""The ``form`` of each ``Covariate``, by its name."""

_MOST_ROWS_TESTED = 200000
"""The most rows on which numeric covariates are tested for collinearity."""
_COLLINEAR_VARIANCE = 1e-9
"""Standardised columns are collinear if some combination of them, of unit length, has less variance."""
_LEAST_INVOLVEMENT = 1e-3
"""A column is named as collinear if its weight in that combination is greater than this."""


def is_text(column: Array) -> bool:
    """Whether a column from ``read_column`` holds words and not numbers."""
    return column.dtype.kind == "U"


def read_column(column: ArrayLike) -> Array:
    """A covariate as a flat array: floats with NaN where missing, or strings with "" where missing."""
    array = np.asanyarray(column).ravel()
    if array.dtype.kind == "O":
        has_words = any(isinstance(entry, str) for entry in array)
    else:
        has_words = array.dtype.kind in "US"
    if not has_words:
        return as_floats(array)
    # Only NaN differs from itself.
    return np.array(["" if entry is None or entry != entry else str(entry).strip() for entry in array])


def as_labels(column: ArrayLike) -> Array:
    """A column of words or numbers as strings, with "" where missing."""
    array = read_column(column)
    if is_text(array):
        return array
    return np.array(["" if number != number else f"{number:.15g}" for number in array])


def complete_rows(covariates: Covariates, size: int) -> Array:
    """Mark the places where every covariate has a value. Refuse a covariate whose length is not ``size``."""
    is_complete = np.ones(size, dtype=bool)
    for name, column in covariates.items():
        values = read_column(column)
        if values.size != size:
            raise InputError(
                f"The covariate {name} has {values.size} values for {size} places. Give one each."
            )
        if is_text(values):
            is_complete &= values != ""
        else:
            is_complete &= ~np.isnan(values)
    return is_complete


def sampled_ranges(
    covariates: Covariates, used: Array, reach: float, largest_sd: float
) -> tuple[SampledRange, ...]:
    """The range of each numeric covariate at the places marked ``used``, unless it is constant there.

    ``SampledRange`` explains ``reach`` and ``largest_sd``.
    """
    ranges = []
    for source, column in covariates.items():
        values = read_column(column)
        if is_text(values):
            continue
        low = float(np.fmin.reduce(values, where=used, initial=np.inf))
        high = float(np.fmax.reduce(values, where=used, initial=-np.inf))
        if low < high:
            ranges.append(SampledRange(source, low, high, reach, largest_sd))
    return tuple(ranges)


def extrapolation_index(ranges: Sequence[SampledRange], covariates: Covariates) -> Array:
    """At each place, the furthest that any covariate lies outside its sampled range.

    The unit is ``SUPPORTED_MARGIN`` times the width of that range, so an index above 1 is unsupported.
    """
    shape = np.broadcast_shapes(*(np.shape(column) for column in covariates.values()))
    index = np.zeros(shape)
    for sampled in ranges:
        if sampled.source not in covariates:
            raise _missing_covariate(sampled.source)
        index = np.maximum(index, sampled.beyond(as_floats(covariates[sampled.source])) / SUPPORTED_MARGIN)
    return index


def _missing_covariate(name: str) -> InputError:
    return InputError(f"The model uses the covariate {name}. Give it for the new places too.")


def _learn_effects(source: str, values: Array, form: str) -> list[Effect]:
    """The effects of one covariate. A curve has two: a fixed line, and a random departure from it."""
    if form == "groups":
        return [GroupEffect.learn(source, values)]
    if np.all(values == values[0]):
        raise InputError(f"The covariate {source} is the same wherever there are data. Remove it.")
    if form == "classes" or is_text(values):
        return [CategoricalEffect.learn(source, values)]
    line = LinearEffect(source, float(values.mean()), float(values.std()))
    if form == "curve" and len(np.unique(values)) >= FEWEST_FOR_CURVE:
        return [line, CurveEffect.learn(source, values)]
    return [line]


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns covariates into the standardised columns of the design matrix.

    The columns are an intercept, then those of the fixed ``effects``, and then those of the random ones. A
    covariate that has one of the ``ranges`` is first clipped to the limits of its extrapolation.
    """

    effects: tuple[Effect, ...]
    ranges: tuple[SampledRange, ...] = ()

    @classmethod
    def learn(
        cls, covariates: Covariates, used: Array, forms: Forms | None = None, *, least: int = 3
    ) -> Encoder:
        """Learn the effects from the places marked ``used``. A covariate with no form is a line.

        It refuses collinear covariates. It also needs at least ``least`` more values than fixed effects.
        """
        # With no covariates to index, the rows are not needed, and every site counts towards ``least``.
        rows = np.flatnonzero(used) if covariates else used
        forms = forms or {}
        effects = []
        for source, column in covariates.items():
            effects += _learn_effects(source, read_column(column)[rows], forms.get(source, "line"))
        fixed_effects = tuple(effect for effect in effects if effect.sd_name is None)
        random_effects = tuple(effect for effect in effects if effect.sd_name is not None)

        fixed_encoder = cls(fixed_effects)
        fixed_count = fixed_encoder.fixed_count
        if len(rows) < fixed_count + least:
            raise InputError(
                f"{len(rows)} values are too few for {fixed_count - 1} covariate effects. Use fewer."
            )
        if fixed_effects:
            fixed_encoder._refuse_collinear(covariates, rows)
        return cls(fixed_effects + random_effects)

    @cached_property
    def owners(self) -> list[Effect]:
        """The effect to which each column belongs, for the columns after the intercept."""
        return [effect for effect in self.effects for _ in effect.names]

    @property
    def names(self) -> list[str]:
        """The name of each column, starting with the intercept."""
        return ["intercept", *(name for effect in self.effects for name in effect.names)]

    @property
    def fixed_count(self) -> int:
        """The number of columns of fixed effects, including the intercept."""
        return 1 + sum(effect.sd_name is None for effect in self.owners)

    @property
    def has_levels(self) -> bool:
        """Whether some coefficients are known only from the few values of one category or group."""
        return any(isinstance(effect, (CategoricalEffect, GroupEffect)) for effect in self.effects)

    @property
    def is_group(self) -> Array:
        """Marks the columns of groups, which a map leaves out."""
        return np.array([False, *(isinstance(effect, GroupEffect) for effect in self.owners)])

    @property
    def limited_ranges(self) -> dict[str, SampledRange]:
        """The sampled range of each covariate whose extrapolation has a limit, by the covariate's name."""
        return {sampled.source: sampled for sampled in self.ranges if sampled.reach < np.inf}

    @property
    def _standardisations(self) -> list[Standardisation]:
        """How each column after the intercept was standardised."""
        return [standardisation for effect in self.effects for standardisation in effect.standardisation]

    def columns(self, covariates: Covariates, size: int = 0) -> list[Array]:
        """The standardised columns after the intercept; NaN where a value is missing or a category is new.

        The groups may be left out of the ``covariates``. Each of their columns is then ``size`` zeros.
        """
        columns = []
        ranges = self.limited_ranges
        for effect in self.effects:
            if effect.source in covariates:
                values = read_column(covariates[effect.source])
                if effect.source in ranges:
                    values = ranges[effect.source].held(values)
                columns += effect.columns(values)
            elif isinstance(effect, GroupEffect):
                columns += [np.zeros(size)] * len(effect.names)
            else:
                raise _missing_covariate(effect.source)
        return columns

    def as_numbers(self, covariates: Covariates) -> dict[str, Array]:
        """The columns in their own units, by name, so that they can be averaged. A category's is 0 or 1."""
        columns = self.columns(covariates)
        return {
            name: column * scale + centre
            for name, column, (centre, scale) in zip(self.names[1:], columns, self._standardisations)
        }

    def encode(self, covariates: Covariates, size: int) -> Array:
        """The design matrix of ``size`` places, as place × column."""
        # This call is only to refuse a covariate of the wrong length.
        complete_rows(covariates, size)
        return np.column_stack([np.ones(size), *self.columns(covariates, size)])

    @cached_property
    def to_own_units(self) -> Array:
        """The upper triangular matrix that takes standardised coefficients to the covariates' own units."""
        standardisations = self._standardisations
        matrix = np.diag([1.0, *(1 / scale for _, scale in standardisations)])
        matrix[0, 1:] = [-centre / scale for centre, scale in standardisations]
        return matrix

    def _refuse_collinear(self, covariates: Covariates, rows: Array) -> None:
        """Raise an ``InputError`` that names the covariates if the columns are collinear at some ``rows``."""
        # A sample could miss a rare category.
        if not self.has_levels:
            rows = rows[spread_evenly(len(rows), _MOST_ROWS_TESTED)]
        at_rows = {name: read_column(column)[rows] for name, column in covariates.items()}
        matrix = self.encode(at_rows, len(rows))
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(matrix[:, 1:].T)))
        is_collinear = variances[0] < _COLLINEAR_VARIANCE
        if not is_collinear:
            return
        involved = [
            effect.source
            for effect, weight in zip(self.owners, axes[:, 0])
            if abs(weight) > _LEAST_INVOLVEMENT
        ]
        if all(name.startswith("trend_") for name in involved):
            raise InputError(
                "The points lie on a line, which cannot carry a trend in two directions. Set the trend to "
                "Constant."
            )
        raise InputError(
            f"The covariates {' and '.join(dict.fromkeys(involved))} are collinear: one can be computed "
            "from the rest. Remove one of them."
        )
