"""The posterior of the series, the level and the slope at one set of parameter values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array, Values, slices, some_of
from ...covariances.variances import noise_variance
from ...graphs.bases import Basis
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior
from ...model.design import Design
from ...model.solver import SCORED_VALUES
from ...progress import Monitor
from .completion import Completion, DirectCompletion, KrigedCompletion
from .covariance import StackCovariance
from .pooled_variance import FEWEST_UNPOOLED, steadied
from .score import regress
from .stack import Stack

EXACT_WORK = 3e7
"""Free entries × entries. Up to this, every free entry's effect on the outputs is followed within seconds."""
_SIMULATED_ENTRIES = 5e6
_MEAN_TOLERANCE, _DRAW_TOLERANCE = 0.01, 0.05
"""In posterior SDs. An error of the second size adds a quarter of a percent to a simulated variance."""


@dataclass(frozen=True, eq=False)
class Smoother:
    """``weights`` are V⁻¹ times the completed columns, in the basis. ``stack`` is ``extended``."""

    stack: Stack
    values: Values
    covariance: StackCovariance
    completion: Completion
    regression: CoefficientPosterior
    weights: Array
    share: float
    """Of the entries with a value, those that are no mirror image, and so count as evidence."""

    @classmethod
    def at(cls, given: Stack, design: Design, values: Values, monitor: Monitor) -> Smoother:
        stack = given.extended
        covariance = stack.covariance(values)
        completion, size = stack.completion(covariance, monitor.silent()), stack.missing.errors.size
        tolerance = _MEAN_TOLERANCE if size > 1e5 else 1e-4
        weights, products = np.empty(stack.columns.shape), np.empty((stack.columns.shape[1],) * 2)
        runs = list(slices(len(products), 2**22 // size))
        for run in monitor.each(runs):
            columns = completion.complete(stack.columns[:, run], monitor, tolerance)
            weights[:, run] = covariance.solve(covariance.basis.forward(columns))
            products[:, run] = stack.products(covariance.basis.inverse(weights[:, run]))
        share = 1.0 if stack is given else given.observed.sum() / stack.observed.sum()
        return cls(stack, values, covariance, completion, regress(share * products, design), weights, share)

    @property
    def residual_weights(self) -> Array:
        return (self.weights[:, 0] - self.regression.coefficients @ self.weights[:, 1:])[:, None]

    @property
    def is_exact(self) -> bool:
        return (
            self.stack.missing.work <= EXACT_WORK
            and isinstance(self.completion, DirectCompletion)
            and self.stack.places.mirror is None
        )

    def outputs(
        self, later: Array, design: Array, monitor: Monitor, view: tuple[Basis, Array] | None = None
    ) -> Moments:
        """As output × place, as if the free entries were known. ``design`` is output × covariate × place."""
        covariance, fit = self.covariance, self.regression
        basis, variances = view or (covariance.basis, covariance.own.variances)
        mean = fit.coefficients @ design + covariance.explained(self.residual_weights, later, view)[:, 0]
        variance = basis.diagonal(self._remaining(variances, later))
        variance += covariance.shared_doubt(later, view)
        for blend in monitor.each(list(fit.root.T)):
            miss = covariance.explained((blend @ self.weights[:, 1:])[:, None], later, view)[:, 0]
            miss -= blend @ design
            variance += np.square(miss, out=miss)
            del miss
        return Moments(mean, variance)

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        """Some entries, as predicted from all others; None if the gaps are too many to treat exactly."""
        covariance, missing = self.covariance, self.stack.missing
        if not self.is_exact or not isinstance(self.completion, DirectCompletion):
            return None
        steps, size = missing.errors.shape
        # Each time takes one solve of the whole stack. The middles of equal spans do not favour the ends.
        count = int(np.clip(3e7 / missing.errors.size, min(4, steps), steps))
        chosen = ((np.arange(count) + 0.5) * steps / count).astype(int)
        diagonal = np.array([covariance.inverse_diagonal(t) for t in monitor.each(chosen.tolist())])
        for stacks in self.completion.directions(monitor.silent()):
            diagonal -= (covariance.inverse(stacks)[chosen] ** 2).sum(axis=1)
        seen = np.flatnonzero(np.isfinite(missing.errors[chosen]))
        rows, sites = np.divmod(seen[some_of(len(seen), SCORED_VALUES)], size)
        solved = covariance.basis.inverse(self.weights[chosen])[rows, :, sites]
        at = (chosen[rows], sites)
        response = self.stack.columns[:, 0][at] + self.stack.baseline[at]
        return chosen[rows] * size + sites, self.regression.left_out(response, solved, diagonal[rows, sites])

    def cavities(self, entries: Array, data: Moments) -> Moments:
        """η with its noise at some free entries, by flat index, given all but their own stand-ins ``data``.

        Without a dense factor, all share the variance that even errors would give.
        """
        missing, covariance = self.stack.missing, self.covariance
        if isinstance(self.completion, DirectCompletion):
            rows = np.searchsorted(np.flatnonzero(missing.free), entries)
            precision = 1 / (self.completion.root[rows] ** 2).sum(axis=1) - missing.ties.flat[entries]
            variance = 1 / np.maximum(precision, 1e-9 * missing.ties.flat[entries]) - missing.shared
        elif isinstance(self.completion, KrigedCompletion):
            rows = np.searchsorted(np.flatnonzero(self.stack.observed), entries)
            variance = self.completion.left_out_variances()[rows] - missing.errors.flat[entries]
        else:
            variance = np.full(len(entries), self._even_cavity())
        variance = np.maximum(variance, max(noise_variance(self.values), 1e-8 * covariance.own.noise))
        weights = covariance.basis.inverse(self.residual_weights[:, 0]).flat[entries]
        return Moments(data.mean - weights * (variance + data.variance), variance)

    def _even_cavity(self) -> float:
        """Even errors e tell as much as the true ones if both give the same mean of 1 / (e + cavity)."""
        errors, own, middle = self.stack.missing.errors, self.covariance.own, len(self.weights) // 2
        errors, noise = errors.flat[some_of(errors.size, 20000)], own.noise - self.stack.missing.shared
        some, cavity = own.only(some_of(own.variances.shape[1], 500)), own.noise
        for _ in range(4):
            even = max(1 / np.mean(1 / (errors + cavity)) - cavity, 0.0)
            precision = replace(some, noise=noise + even).inverse_columns(np.array([middle]))[middle].mean()
            cavity = max(1 / precision - even, noise)
        return cavity

    def _remaining(self, variances: Array, later: Array) -> Array:
        """On a large grid, by interpolation between a few eigenvalues."""
        own = self.covariance.own
        if variances.shape[1] <= 4000:
            return own.remaining(variances, later)
        logs = np.log(self.covariance.basis.eigenvalues + 1e-300)
        knots = np.unique(np.round(16 * logs), return_index=True)[1]
        at_knots = own.only(knots).remaining(variances[:, knots], later)
        return np.array([np.interp(logs, logs[knots], row) for row in at_knots])

    @property
    def _simulations(self) -> int:
        """A raster's are pooled over like cells if they are few."""
        fewest = 2 if self.stack.places.tiling else 16
        return int(np.clip(_SIMULATED_ENTRIES / self.stack.missing.errors.size, fewest, 300))

    def unknowns(self, seed: int, monitor: Monitor) -> Iterator[Array]:
        """Weights, in batches, whose outputs' squares sum to the variance that gaps and mirror images add."""
        covariance = self.covariance
        if self.is_exact and isinstance(self.completion, DirectCompletion):
            return (
                covariance.solve(covariance.basis.forward(x)) for x in self.completion.directions(monitor)
            )
        return self.simulated_unknowns(seed, self._simulations, monitor)

    def simulated_unknowns(self, seed: int, count: int, monitor: Monitor) -> Iterator[Array]:
        """The same weights, estimated from ``count`` simulated stacks."""
        covariance, missing, mirror = self.covariance, self.stack.missing, self.stack.places.mirror
        rng = np.random.default_rng(seed)
        runs = list(slices(count, 2**20 // missing.errors.size))
        for run in monitor.each(runs):
            stacks, data = missing.simulate(covariance, rng, run.stop - run.start)
            errors = stacks - self.completion.complete(
                data if mirror is None else data[..., mirror], monitor, _DRAW_TOLERANCE
            )
            del stacks, data
            yield covariance.solve(covariance.basis.forward(errors / np.sqrt(count)))

    @cached_property
    def _completed(self) -> Array:
        """The covariates' completed columns, in the basis."""
        basis, found = self.covariance.basis, np.empty(self.weights[:, 1:].shape)
        for index in range(self.weights.shape[1] - 1):
            found[:, [index]] = basis.forward(
                self.covariance.times(basis.inverse(self.weights[:, [index + 1]]))
            )
        return found

    def added(self, later: Array, design: Array, unknowns: Iterator[Array]) -> Array:
        """The variance of the outputs that ``outputs`` leaves out."""
        stack, covariance, total = self.stack, self.covariance, np.zeros(())
        root = self.regression.root
        for weights in unknowns:
            moved: Array | float = 0.0
            if stack.places.mirror is not None:
                # Mirror images shift the grid's mean level and trend, which the coefficients then follow.
                shifts = np.tensordot(weights, self._completed, ((0, 2), (0, 2))) @ root @ root.T * self.share
                weights, moved = weights - shifts @ self.weights[:, 1:], np.nan_to_num(shifts @ design)
            total = total + ((covariance.explained(weights, later) + moved) ** 2).sum(axis=1)
        if self.is_exact or stack.places.tiling is None:
            return total
        return steadied(total, stack, is_pooled=self._simulations < FEWEST_UNPOOLED)
