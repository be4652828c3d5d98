"""The Gaussian algebra that all solvers share.

A solver is given ``columns``: the response less its prior mean, then the covariates. With V the
covariance of the observations, all that the likelihood needs of it is a ``Gram``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Callable, Generic, NamedTuple, TypeVar

import numpy as np

from ..arrays import Array, Index, Numbers, Rows, Values
from ..progress import Monitor
from .triangular import cholesky, invert_lower, solve_lower, times_each_row


@dataclass(frozen=True, eq=False)
class Innovations:
    """For each row, its columns less their prediction and over its SD, and the prediction's variance."""

    white: Array
    variance: Array

    @property
    def errors(self) -> Array:
        """Those of the first column."""
        return self.white[:, 0] * np.sqrt(self.variance)

    @property
    def gram(self) -> Gram:
        return Gram(np.log(self.variance).sum(), self.white.T @ self.white, len(self.white), (self,))


@dataclass(frozen=True, eq=False)
class Gram:
    """log det V, columns′ V⁻¹ columns, and the number of observations.

    A solver that predicts each observation from earlier ones adds those ``innovations``.
    """

    log_det: float
    matrix: Array
    count: float
    innovations: tuple[Innovations, ...] = ()

    def __add__(self, other: Gram) -> Gram:
        return Gram(
            self.log_det + other.log_det,
            self.matrix + other.matrix,
            self.count + other.count,
            self.innovations + other.innovations,
        )

    @staticmethod
    def total(parts: Iterable[Gram]) -> Gram:
        return sum(parts, Gram(0.0, np.zeros(()), 0))


class Solver(ABC):
    name: str
    is_costly = False
    """Whether a likelihood evaluation costs too much for a Markov chain."""
    is_large = False
    """Whether the parameters are known so well that few draws of them will do."""
    prefers_design = False
    """Whether sampling would take minutes where a design of points about the mode does as well."""
    threads = 1
    """How many likelihoods to evaluate side by side. They must spend long enough in NumPy to gain by it."""
    is_partial = False
    """Whether the likelihood is that of a sample of the data, or of pooled data."""
    on_sample: Solver | None = None
    """The solver of that sample, where this one's own likelihood would take too long to explore."""
    counted: Rows = slice(None)
    """The observations that enter the likelihood."""

    @abstractmethod
    def gram(self, values: Values) -> Gram: ...

    def learn_from(self, sample: Solver, rows: Array) -> None:
        """Take the likelihood from the solver of a ``sample``, which has these ``rows`` of the data."""
        self.on_sample, self.is_partial, self.counted = sample, True, rows[sample.counted]
        self.is_costly, self.prefers_design, self.threads = (
            sample.is_costly,
            sample.prefers_design,
            sample.threads,
        )

    def as_a(self, kind: type[Kind]) -> Kind:
        if not isinstance(self, kind):
            raise TypeError(f"{type(self).__name__} is no {kind.__name__}.")
        return self


class CavitySolver(Solver):
    """It takes a known error for each observation, and so serves every family through stand-ins."""

    @abstractmethod
    def left_out(self, draw: Draw, monitor: Monitor) -> Moments:
        """Each observation, less its prior mean, as predicted from all the others."""

    def left_out_at(self, draw: Draw, rows: Rows, monitor: Monitor) -> Moments:
        """The same for some of them, which may cost less."""
        return self.left_out(draw, monitor)[rows]


AnySolver = TypeVar("AnySolver", bound=Solver, covariant=True)
Kind = TypeVar("Kind", bound=Solver)
SCORED_VALUES = 20000
"""Enough values left out to know a coverage to a sixth of a percent."""


@dataclass(frozen=True, eq=False)
class Regression:
    """The coefficients' posterior about their prior mean, with covariance root root′."""

    log_likelihood: float
    coefficients: Array
    root: Array
    misfit: float
    count: float
    innovations: tuple[Innovations, ...] = ()

    @classmethod
    def from_gram(cls, gram: Gram, precision: Array, log_det_precision: float) -> Regression:
        factor = cholesky(gram.matrix[1:, 1:] + precision)
        root = invert_lower(factor).T
        white = gram.matrix[0, 1:] @ root
        log_det = gram.log_det + 2 * np.log(factor.diagonal()).sum() - log_det_precision
        misfit = float(gram.matrix[0, 0] - white @ white)
        deviance = gram.count * np.log(2 * np.pi) + log_det + misfit
        return cls(float(-deviance / 2), root @ white, root, misfit, gram.count, gram.innovations)

    def profiled(self, count: int, log_det_precision: float) -> Regression:
        """With the first ``count`` coefficients held at their estimate instead of integrated out."""
        axes, triangle = np.linalg.qr(self.root[:count].T, "complete")
        occam = np.log(np.abs(triangle.diagonal())).sum() + log_det_precision / 2
        root = self.root @ axes * (np.arange(len(axes)) >= count)
        return replace(self, log_likelihood=self.log_likelihood - occam, root=root)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.coefficients + self.root @ rng.standard_normal(len(self.root))

    def residuals(self, columns: Array) -> Array:
        return columns[..., 0] - columns[..., 1:] @ self.coefficients

    def misses(self, found: Innovations) -> Moments:
        """The errors of those predictions of the response, with their variances."""
        return Moments(self.residuals(found.white) * np.sqrt(found.variance), found.variance)

    def variance(self, design: Array) -> Array:
        return ((design @ self.root) ** 2).sum(axis=-1)

    def smoothed(self, response: Array, unexplained: Array, omitted: Array | None) -> Moments:
        """The surface, from what the field leaves of each column, and the coefficients' part of its variance.

        The ``omitted`` part of the design matrix is left out of it.
        """
        if omitted is not None:
            unexplained = np.column_stack([unexplained[:, 0], unexplained[:, 1:] - omitted])
        return Moments(response - self.residuals(unexplained), self.variance(unexplained[:, 1:]))

    def left_out(self, response: Array, solved: Array, diagonal: Array) -> Moments:
        """Each observation's prediction from the others, from V⁻¹ columns and the diagonal of V⁻¹.

        With P the precision once the coefficients are integrated out, the error is (P y)ᵢ / Pᵢᵢ and its
        variance 1 / Pᵢᵢ (Dubrule 1983). Nothing is divided by the noise, so this holds without any.
        """
        precision = np.maximum(diagonal - self.variance(solved[..., 1:]), 1e-12 * diagonal)
        return Moments(response - self.residuals(solved) / precision, 1 / precision)


class Draw(NamedTuple):
    """One set of parameter values, with the coefficients' posterior there."""

    values: Values
    regression: Regression


@dataclass(frozen=True, eq=False)
class Conditional(Generic[AnySolver]):
    """The Gaussian posterior of η given one draw. ``data`` is what the solver was given, with its errors."""

    solver: AnySolver
    draw: Draw
    data: Moments

    def of(self, kind: type[Kind]) -> Conditional[Kind]:
        return Conditional(self.solver.as_a(kind), self.draw, self.data)


@dataclass(frozen=True, eq=False)
class Moments:
    """``third`` is the third cumulant, where skewness is followed."""

    mean: Array
    variance: Array
    third: Array | None = None

    @classmethod
    def exact(cls, values: Array) -> Moments:
        return cls(values, np.broadcast_to(0.0, values.shape))

    def _each(self, change: Callable[[Array], Array]) -> Moments:
        return Moments(
            change(self.mean), change(self.variance), None if self.third is None else change(self.third)
        )

    def __getitem__(self, index: Index) -> Moments:
        return self._each(lambda x: x[index])

    def reshape(self, shape: tuple[int, ...]) -> Moments:
        return self._each(lambda x: x.reshape(shape))

    def plus(self, mean: Numbers = 0.0, variance: Numbers = 0.0) -> Moments:
        return Moments(self.mean + mean, self.variance + variance, self.third)

    def scattered(self, where: Array) -> Moments:
        """These moments where ``where`` is true, and NaN elsewhere."""

        def spread(x: Array) -> Array:
            found = np.full(where.shape, np.nan)
            found[where] = x
            return found

        return self._each(spread)

    @staticmethod
    def join(parts: Iterable[Moments]) -> Moments:
        listed = list(parts) or [Moments.exact(np.zeros(0))]
        thirds = [part.third for part in listed if part.third is not None]
        mean, variance = (
            np.concatenate([p.mean for p in listed]),
            np.concatenate([p.variance for p in listed]),
        )
        return Moments(mean, variance, np.concatenate(thirds) if thirds else None)

    @staticmethod
    def stack(parts: Sequence[Moments]) -> Moments:
        return Moments.join(parts).reshape((len(parts), len(parts[0].mean)))

    @staticmethod
    def mix(parts: Iterable[Moments]) -> Moments:
        """The moments of an equal mixture, by the law of total cumulance."""
        remaining = iter(parts)
        first, count = next(remaining), 1
        shift, second, third = np.zeros(()), first.variance, first.third
        for part in remaining:
            offset = part.mean - first.mean
            shift, second, count = shift + offset, second + part.variance + offset**2, count + 1
            if third is not None and part.third is not None:
                third = third + part.third + offset * (3 * part.variance + offset**2)
        if count == 1:
            return first
        shift, second = shift / count, second / count
        third = None if third is None else third / count - shift * (3 * second - 2 * shift**2)
        return Moments(first.mean + shift, second - shift**2, third)


class Conditioned:
    """Exact conditioning on observations with a dense covariance matrix, which it overwrites.

    The variances of predictions may be in ``single`` precision, which is twice as quick.
    """

    def __init__(self, covariance: Array, columns: Array, *, single: bool = False) -> None:
        self.columns, self._single = columns, single
        self.factor = cholesky(covariance, overwrite=True)
        self.white = solve_lower(self.factor, columns)

    @property
    def gram(self) -> Gram:
        return Innovations(self.white, self.factor.diagonal() ** 2).gram

    def whitened(self, columns: Array) -> Array:
        return solve_lower(self.factor, columns)

    @cached_property
    def _inverse(self) -> Array:
        return invert_lower(self.factor).astype(np.float32 if self._single else float, copy=False)

    @cached_property
    def solved(self) -> Array:
        """V⁻¹ times the columns."""
        return solve_lower(self.factor, self.white, transposed=True)

    def predict(
        self,
        regression: Regression,
        cross: Array,
        variance: Numbers,
        design: Array,
        thirds: Array | None = None,
    ) -> Moments:
        """Universal kriging. ``cross``, which is overwritten, is target × observation.

        ``variance`` is the targets' own. Errors with third cumulants ``thirds`` pass them on by the cubes of
        their kriging weights.
        """
        smoothed = cross @ self.solved
        weights = times_each_row(self._inverse, cross).astype(float, copy=False)
        unexplained, third = design - smoothed[:, 1:], None if thirds is None else np.zeros(len(design))
        if thirds is not None and thirds.any():
            by_coefficients = unexplained @ regression.root @ (self.solved[:, 1:] @ regression.root).T
            kriging = weights @ self._inverse + by_coefficients
            third = (kriging * kriging * kriging) @ thirds
        spread = np.maximum(variance - np.einsum("ij,ij->i", weights, weights), 0) + regression.variance(
            unexplained
        )
        return Moments(design @ regression.coefficients + regression.residuals(smoothed), spread, third)

    @property
    def inverse(self) -> Array:
        return self._inverse.T @ self._inverse

    @property
    def inverse_diagonal(self) -> Array:
        return np.einsum("ij,ij->j", self._inverse, self._inverse)

    def left_out(self, regression: Regression) -> Moments:
        return regression.left_out(self.columns[:, 0], self.solved, self.inverse_diagonal)
