"""The posterior of the series, the level and the slope at one set of parameter values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from ..arrays import Array, Values, slices, some_of
from ..lattices.bases import GridBasis
from ..models.design import Design
from ..progress import Monitor
from ..solvers.algebra import Moments, Regression
from .cube import Cube
from .scoring import regress
from .stack import Stack

EXACT_WORK = 3e7


@dataclass(frozen=True, eq=False)
class Smoother:
    """``weights`` are V⁻¹ times the completed columns, in the basis."""

    stack: Stack
    values: Values
    cube: Cube
    regression: Regression
    weights: Array
    directions: Array | None

    @classmethod
    def at(
        cls, stack: Stack, design: Design, values: Values, monitor: Monitor, *, exact: bool = True
    ) -> Smoother:
        cube, gaps, directions = stack.cube(values), stack.gaps, None
        if exact and 0 < gaps.work <= EXACT_WORK:
            directions = gaps.directions(cube, monitor)[0]
            columns = gaps.complete_exactly(cube, stack.columns, directions)
        else:
            columns = gaps.complete(cube, stack.columns, monitor, 1e-4)
        weights, products = np.empty(columns.shape), np.empty((columns.shape[1],) * 2)
        for one in monitor.silent().each(list(slices(columns.shape[1], 2**22 // gaps.errors.size))):
            weights[:, one] = cube.solve(cube.basis.forward(columns[:, one]))
            products[:, one] = stack.products(cube.basis.inverse(weights[:, one]))
        return cls(stack, values, cube, regress(products, design), weights, directions)

    @property
    def residual_weights(self) -> Array:
        return (self.weights[:, 0] - self.regression.coefficients @ self.weights[:, 1:])[:, None]

    def outputs(self, basis: Any, variances: Array, later: Array, design: Array, monitor: Monitor) -> Moments:
        """As output × place, as if the free entries were known. ``design`` is output × covariate × place."""
        cube, fit = self.cube, self.regression
        mean = fit.coefficients @ design + basis.inverse(
            cube.explained(self.residual_weights, variances, later)[:, 0]
        )
        variance = basis.diagonal(self._remaining(variances, later))
        for blend in monitor.each(list(fit.root.T)):
            miss = basis.inverse(
                cube.explained((blend @ self.weights[:, 1:])[:, None], variances, later)[:, 0]
            )
            miss -= blend @ design
            variance += np.square(miss, out=miss)
            del miss
        return Moments(mean, variance)

    def left_out(self, monitor: Monitor) -> tuple[Array, Array, Moments] | None:
        """Some entries' times and sites, and their predictions from all others as offsets from their values.

        None where the gaps are too many to be treated exactly.
        """
        cube, gaps = self.cube, self.stack.gaps
        if gaps.count and self.directions is None:
            return None
        steps, size = gaps.errors.shape
        # Each time takes one solve of the whole stack. The middles of equal spans do not favour the ends.
        count = int(np.clip(3e7 / gaps.errors.size, min(4, steps), steps))
        chosen = ((np.arange(count) + 0.5) * steps / count).astype(int)
        diagonal = np.array(
            [cube.basis.diagonal(cube.inverse_diagonal(t)) for t in monitor.each(list(chosen))]
        )
        if self.directions is not None:
            for run in slices(gaps.count, 2**20 // gaps.errors.size):
                diagonal -= (cube.inverse(self.directions[:, run])[chosen] ** 2).sum(axis=1)
        seen = np.flatnonzero(np.isfinite(gaps.errors[chosen]))
        rows, sites = np.divmod(seen[some_of(len(seen), 20000)], size)
        solved = cube.basis.inverse(self.weights[chosen])[rows, :, sites]
        return (
            chosen[rows],
            sites,
            self.regression.left_out(np.zeros(len(rows)), solved, diagonal[rows, sites]),
        )

    def _remaining(self, variances: Array, later: Array) -> Array:
        """On a large grid, by interpolation between a few eigenvalues."""
        if variances.shape[1] <= 4000:
            return self.cube.remaining(variances, later)
        logs = np.log(self.cube.basis.eigenvalues + 1e-300)
        knots = np.unique(np.round(16 * logs), return_index=True)[1]
        return np.array(
            [
                np.interp(logs, logs[knots], row)
                for row in self.cube.only(knots).remaining(variances[:, knots], later)
            ]
        )

    def unknowns(self, seed: int, monitor: Monitor) -> Iterator[Array]:
        """Weights, in batches, whose outputs' squares sum to the variance that the free entries add."""
        cube, gaps = self.cube, self.stack.gaps
        count = (
            gaps.count
            if self.directions is not None
            else int(np.clip(2e7 / gaps.errors.size, 16, 300)) * (gaps.count > 0)
        )
        rng = np.random.default_rng(seed)
        for run in slices(count, 2**20 // gaps.errors.size):
            phase = monitor.span(run.start / count, run.stop / count)
            phase.update(0)
            if self.directions is None:
                stacks, data = gaps.simulate(cube, rng, run.stop - run.start)
                errors = (stacks - gaps.complete(cube, data, phase, 3e-3)) / np.sqrt(count)
            else:
                errors = self.directions[:, run]
            yield cube.solve(cube.basis.forward(errors))

    def added(self, basis: Any, variances: Array, later: Array, unknowns: Any) -> Array | float:
        total: Any = 0.0
        for weights in unknowns:
            total = total + (basis.inverse(self.cube.explained(weights, variances, later)) ** 2).sum(axis=1)
        if isinstance(basis, GridBasis) and self.directions is None and self.stack.gaps.count:
            return _despeckled(total, self.stack.gaps.free[:, 0], basis.shape)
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
