"""Covariates: categories, standardising, collinearity and the coefficients' priors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, ArrayLike, as_floats, spread_evenly
from ..errors import InputError
from ..inference.parameters import Space

Covariates = Mapping[str, ArrayLike]
_MOST_CATEGORIES = 100


@dataclass(frozen=True)
class _Column:
    source: str
    level: str | None
    centre: float
    scale: float

    @property
    def name(self) -> str:
        return self.source if self.level is None else f"{self.source}={self.level}"


def _read(column: ArrayLike) -> Array:
    """Floats with NaN, or for text, strings with "" where missing."""
    array = np.asanyarray(column).ravel()
    if array.dtype.kind == "O" and any(isinstance(entry, str) for entry in array) or array.dtype.kind in "US":
        return np.array(["" if entry is None or entry != entry else str(entry).strip() for entry in array])
    return as_floats(array)


def complete_rows(covariates: Covariates, size: int) -> Array:
    """Where every covariate has a value."""
    complete = np.ones(size, dtype=bool)
    for name, column in covariates.items():
        array = _read(column)
        if array.size != size:
            raise InputError(
                f"The covariate {name} has {array.size} values for {size} places. Give one each."
            )
        complete &= array != "" if array.dtype.kind == "U" else ~np.isnan(array)
    return complete


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns covariates into an intercept and standardised columns, for the data or for new places."""

    terms: tuple[_Column, ...]
    levels: dict[str, Array]

    @classmethod
    def learn(cls, covariates: Covariates, used: Array, *, least: int = 3) -> Encoder:
        """``least`` is how many more values than coefficients there must be."""
        terms, levels = [], {}
        rows = np.flatnonzero(used) if covariates else used
        for source, column in covariates.items():
            array = _read(column)[rows]
            if np.all(array == array[0]):
                raise InputError(f"The covariate {source} is the same wherever there are data. Remove it.")
            if array.dtype.kind != "U":
                terms.append(_Column(source, None, float(array.mean()), float(array.std())))
                continue
            levels[source] = np.unique(array)
            if len(levels[source]) > min(_MOST_CATEGORIES, len(array) / 2):
                raise InputError(
                    f"The text covariate {source} has {len(levels[source])} categories for "
                    f"{len(array)} values, "
                    "so it looks like a name or an id. Remove it or merge its categories."
                )
            terms += [
                _Column(source, str(level), float(np.mean(array == level)), 1.0)
                for level in levels[source][1:]
            ]
        encoder = cls(tuple(terms), levels)
        if len(rows) < len(terms) + 1 + least:
            raise InputError(f"{len(rows)} values are too few for {len(terms)} covariate effects. Use fewer.")
        if terms:
            sample = rows if levels else rows[spread_evenly(len(rows), 200000)]
            encoder._refuse_collinear(
                encoder.encode({k: _read(v)[sample] for k, v in covariates.items()}, len(sample))
            )
        return encoder

    @property
    def names(self) -> list[str]:
        return ["intercept", *(term.name for term in self.terms)]

    def columns(self, covariates: Covariates) -> list[Array]:
        """The standardised columns, NaN where a covariate is missing or a category is new."""
        absent = [term.source for term in self.terms if term.source not in covariates]
        if absent:
            raise InputError(f"The model uses the covariate {absent[0]}. Give it for the new places too.")
        arrays = {source: _read(covariates[source]) for source in {term.source for term in self.terms}}
        columns = []
        for term in self.terms:
            array = arrays[term.source]
            if term.level is not None:
                array = np.where(np.isin(array, self.levels[term.source]), array == term.level, np.nan)
            columns.append((array - term.centre) / term.scale)
        return columns

    def encode(self, covariates: Covariates, size: int) -> Array:
        complete_rows(covariates, size)
        return np.column_stack([np.ones(size), *self.columns(covariates)])

    @cached_property
    def to_own_units(self) -> Array:
        """The matrix that takes standardised coefficients to the covariates' own units."""
        matrix = np.diag([1.0, *(1 / term.scale for term in self.terms)])
        matrix[0, 1:] = [-term.centre / term.scale for term in self.terms]
        return matrix

    def _refuse_collinear(self, matrix: Array) -> None:
        strengths, directions = np.linalg.eigh(np.atleast_2d(np.cov(matrix[:, 1:].T)))
        if strengths[0] < 1e-9:
            involved = [term.source for term, part in zip(self.terms, directions[:, 0]) if abs(part) > 1e-3]
            if all(name.startswith("trend_") for name in involved):
                raise InputError(
                    "The points lie on a line, which cannot carry a trend in two directions. Set the "
                    "trend to Constant."
                )
            raise InputError(
                f"The covariates {' and '.join(dict.fromkeys(involved))} are collinear: one can be computed "
                "from the rest. Remove one of them."
            )


@dataclass(frozen=True, eq=False)
class Design:
    """An encoder with a normal prior on the standardised coefficients."""

    encoder: Encoder
    names: list[str]
    prior_mean: Array
    precision: Array
    log_det: float
    free_count: int

    @classmethod
    def declare(
        cls, encoder: Encoder, space: Space, centre: float, intercept_sd: float, effect_sd: float
    ) -> Design:
        """Call this last, so that the model's parameters keep their names beside a covariate's."""
        taken = set(space.values(space.start)) | {"intercept"}
        names = ["intercept", *(f"{n} (covariate)" if n in taken else n for n in encoder.names[1:])]
        rows, means = np.eye(len(names)), np.append(centre, np.zeros(len(names) - 1))
        sds = np.append(intercept_sd, np.full(len(names) - 1, effect_sd))
        fixed = 0
        for index, name in enumerate(names):
            prior = space.override(name)
            if prior is None:
                continue
            if prior.kind not in ("normal", "fixed"):
                raise InputError(
                    f"{name} is a coefficient. Fix it with '=' or give it a normal(mean, sd) prior."
                )
            fixed += prior.kind == "fixed"
            rows[index], means[index] = encoder.to_own_units[index], prior.arguments[0]
            sds[index] = (
                prior.arguments[1] if prior.kind == "normal" else 1e-9 * sds[index] * rows[index, index]
            )
        space.check_all_used()
        root = rows / sds[:, None]
        log_det = 2 * np.log(root.diagonal()).sum()
        return cls(encoder, names, np.linalg.solve(rows, means), root.T @ root, log_det, len(names) - fixed)

    def baseline(self, matrix: Array) -> Array:
        """The prior mean at each row of an encoded matrix."""
        return matrix @ self.prior_mean

    def stack(self, response: Array, matrix: Array) -> Array:
        """The columns that solvers take."""
        return np.column_stack([response - self.baseline(matrix), matrix])

    def reported(self, shifts: Array) -> dict[str, Array]:
        """Draws of the coefficients in their own units, from standardised shifts along the last axis."""
        own = (shifts + self.prior_mean) @ self.encoder.to_own_units.T
        return {name: own[..., index] for index, name in enumerate(self.names)}


def unexplained_spread(response: Array, matrix: Array) -> float:
    """The SD of least-squares residuals, to which the default priors are scaled."""
    centred = response - response.mean()
    residuals = centred - matrix @ np.linalg.lstsq(matrix, centred, rcond=None)[0]
    spread = float(np.sqrt(residuals @ residuals / max(len(response) - matrix.shape[1], 1)))
    if spread <= 1e-9 * centred.std():
        raise InputError("The covariates or the trend reproduce the values exactly. Remove whichever does.")
    return spread
