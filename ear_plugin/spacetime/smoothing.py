"""The posterior of the series, the level and the slope at one set of parameter values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from ..arrays import Array, Values, slices, some_of
from ..lattices.bases import Basis, GridBasis
from ..model.design import Design
from ..progress import Monitor
from ..solvers.algebra import SCORED_VALUES, Moments, Regression
from .covariance import StackCovariance
from .score import regress
from .stack import Stack

EXACT_WORK = 3e7


@dataclass(frozen=True, eq=False)
class Smoother:
    """``weights`` are V⁻¹ times the completed columns, in the basis."""

    stack: Stack
    values: Values
    covariance: StackCovariance
    regression: Regression
    weights: Array
    directions: Array | None

    @classmethod
    def at(
        cls, stack: Stack, design: Design, values: Values, monitor: Monitor, *, exact: bool = True
    ) -> Smoother:
        covariance, missing, directions = stack.covariance(values), stack.missing, None
        if exact and 0 < missing.work <= EXACT_WORK:
            directions = missing.directions(covariance, monitor)[0]
            columns = missing.complete_exactly(covariance, stack.columns, directions)
        else:
            columns = missing.complete(covariance, stack.columns, monitor, 1e-4)
        weights, products = np.empty(columns.shape), np.empty((columns.shape[1],) * 2)
        for one in monitor.silent().each(list(slices(columns.shape[1], 2**22 // missing.errors.size))):
            weights[:, one] = covariance.solve(covariance.basis.forward(columns[:, one]))
            products[:, one] = stack.products(covariance.basis.inverse(weights[:, one]))
        return cls(stack, values, covariance, regress(products, design), weights, directions)

    @property
    def residual_weights(self) -> Array:
        return (self.weights[:, 0] - self.regression.coefficients @ self.weights[:, 1:])[:, None]

    def outputs(
        self, basis: Basis, variances: Array, later: Array, design: Array, monitor: Monitor
    ) -> Moments:
        """As output × place, as if the free entries were known. ``design`` is output × covariate × place."""
        covariance, fit = self.covariance, self.regression
        mean = fit.coefficients @ design + basis.inverse(
            covariance.explained(self.residual_weights, variances, later)[:, 0]
        )
        variance = basis.diagonal(self._remaining(variances, later))
        for blend in monitor.each(list(fit.root.T)):
            miss = basis.inverse(
                covariance.explained((blend @ self.weights[:, 1:])[:, None], variances, later)[:, 0]
            )
            miss -= blend @ design
            variance += np.square(miss, out=miss)
            del miss
        return Moments(mean, variance)

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        """Some entries, as predicted from all others; None if the gaps are too many to treat exactly."""
        covariance, missing = self.covariance, self.stack.missing
        if missing.count and self.directions is None:
            return None
        steps, size = missing.errors.shape
        # Each time takes one solve of the whole stack. The middles of equal spans do not favour the ends.
        count = int(np.clip(3e7 / missing.errors.size, min(4, steps), steps))
        chosen = ((np.arange(count) + 0.5) * steps / count).astype(int)
        diagonal = np.array(
            [covariance.basis.diagonal(covariance.inverse_diagonal(t)) for t in monitor.each(list(chosen))]
        )
        if self.directions is not None:
            for run in slices(missing.count, 2**20 // missing.errors.size):
                diagonal -= (covariance.inverse(self.directions[:, run])[chosen] ** 2).sum(axis=1)
        seen = np.flatnonzero(np.isfinite(missing.errors[chosen]))
        rows, sites = np.divmod(seen[some_of(len(seen), SCORED_VALUES)], size)
        solved = covariance.basis.inverse(self.weights[chosen])[rows, :, sites]
        at = (chosen[rows], sites)
        response = self.stack.columns[:, 0][at] + self.stack.baseline[at]
        return chosen[rows] * size + sites, self.regression.left_out(response, solved, diagonal[rows, sites])

    def _remaining(self, variances: Array, later: Array) -> Array:
        """On a large grid, by interpolation between a few eigenvalues."""
        if variances.shape[1] <= 4000:
            return self.covariance.remaining(variances, later)
        logs = np.log(self.covariance.basis.eigenvalues + 1e-300)
        knots = np.unique(np.round(16 * logs), return_index=True)[1]
        at_knots = self.covariance.only(knots).remaining(variances[:, knots], later)
        return np.array([np.interp(logs, logs[knots], row) for row in at_knots])

    def unknowns(self, seed: int, monitor: Monitor) -> Iterator[Array]:
        """Weights, in batches, whose outputs' squares sum to the variance that the free entries add."""
        covariance, missing = self.covariance, self.stack.missing
        is_simulated = self.directions is None and missing.count > 0
        count = int(np.clip(2e7 / missing.errors.size, 16, 300)) if is_simulated else missing.count
        rng = np.random.default_rng(seed)
        for run in slices(count, 2**20 // missing.errors.size):
            phase = monitor.span(run.start / count, run.stop / count)
            phase.update(0)
            if self.directions is None:
                stacks, data = missing.simulate(covariance, rng, run.stop - run.start)
                errors = (stacks - missing.complete(covariance, data, phase, 3e-3)) / np.sqrt(count)
            else:
                errors = self.directions[:, run]
            yield covariance.solve(covariance.basis.forward(errors))

    def added(self, later: Array, unknowns: Iterator[Array]) -> Array:
        basis, variances, total = self.covariance.basis, self.covariance.variances, np.zeros(())
        for weights in unknowns:
            total = total + (basis.inverse(self.covariance.explained(weights, variances, later)) ** 2).sum(
                axis=1
            )
        if isinstance(basis, GridBasis) and self.directions is None and self.stack.missing.count:
            return _despeckled(total, self.stack.missing.free[:, 0], basis.shape)
        return total


def _despeckled(variances: Array, free: Array, shape: tuple[int, int]) -> Array:
    """Average a simulated variance over the neighbouring cells that are, like it, in a gap or not."""
    for index, layer in enumerate(variances):
        grid = layer.reshape(shape)
        gap = free[index].reshape(shape) if index < len(free) else np.ones(shape, dtype=bool)
        for alike in (gap, ~gap):
            grid[alike] = (
                np.maximum(uniform_filter(grid * alike, 3), 0)[alike] / uniform_filter(1.0 * alike, 3)[alike]
            )
    return variances
