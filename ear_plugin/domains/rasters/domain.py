"""Complete grids, with an EAR field that is fitted in the grid's Fourier basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...abilities import COMPLETE_RASTER, Abilities
from ...arrays import Array, Numbers, slices, some_of
from ...catalogue import BOUNDARIES, RASTER_MODELS
from ...checks.residuals import with_moran
from ...covariances.variances import declare_variances
from ...fitting.domain import Domain, InferenceResult, LinearPredictor, Surface
from ...graphs.bases import GridBasis
from ...graphs.graph import Graph
from ...graphs.rings import grid_rings
from ...inference.parameters import ParameterSpace
from ...linalg.moments import Moments
from ...model.design import Design, unexplained_spread
from ...model.encoder import Covariates, Encoder, Forms
from ...model.solver import SCORED_VALUES, ConditionalPosterior
from ...progress import Monitor
from ...results.fit import Fit
from .solver import GridSolver, Power

_CORNER = 200
"""The side of the block whose residuals are tested for a pattern, which gives Moran's I to 0.005."""


def _prior_mean(design: Design, columns: Sequence[Array]) -> Numbers:
    return design.prior_mean[0] + sum(mean * x for mean, x in zip(design.prior_mean[1:], columns) if mean)


def rotate(basis: GridBasis, design: Design, response: Array, columns: Sequence[Array]) -> list[Array]:
    """The response less its prior mean, then the covariates, each in the Fourier basis."""
    return [basis.forward(column) for column in (response - _prior_mean(design, columns), *columns)]


@dataclass(frozen=True, eq=False)
class GridSurface(Surface):
    """It smooths the grid that it was fitted to, or any other with the same cells."""

    facts: dict[str, str]
    basis: GridBasis
    design: Design
    draws: list[ConditionalPosterior[GridSolver]]
    centre: ConditionalPosterior[GridSolver]
    validated: tuple[Array, Moments]
    corner: Array
    """The errors of the cells left out in one corner, as row × column."""

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments]:
        return self.validated

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        return with_moran(fit, Graph.from_grid(self.corner.shape), self.corner.ravel())

    def smooth(self, covariates: Covariates, monitor: Monitor, tile: Array | None = None) -> Moments:
        """η as row × column: of the fitted grid, or of one ``tile`` of the response in a larger raster."""
        # A class that the fitted windows lack is taken as an average one.
        columns = [np.nan_to_num(x, copy=False) for x in self.design.encoder.columns(covariates)]
        solver = self.centre.solver
        basis = self.basis if tile is None else GridBasis(tile.shape, aspect=self.basis.aspect)
        rotated = solver.rotated if tile is None else rotate(basis, self.design, tile.ravel(), columns)
        draws = self.draws if tile is None else [self.centre]
        own_level = tile is not None and solver.spectrum.intrinsic
        found = Moments.mix(
            solver.filter(draw.values).apply(basis, rotated, draw.regression, monitor, own_level=own_level)
            for draw in (given.draw for given in draws)
        )
        found.mean[:] += _prior_mean(self.design, columns)
        return found.reshape(basis.shape)

    def for_tiles(self) -> GridSurface:
        """Without the fitted grid, so that it is small enough to send to a worker."""
        centre = replace(self.centre, solver=replace(self.centre.solver, rotated=[]), data=Moments.join([]))
        return replace(self, basis=replace(self.basis), draws=[], centre=centre)


@dataclass(frozen=True, eq=False)
class GridDomain(Domain[GridSurface]):
    """``count`` grids of one shape, taken as independent. The sites run over grid, row and column."""

    count: int
    shape: tuple[int, int]
    cell: tuple[float, float]
    boundary: str
    monitor: Monitor

    @property
    def abilities(self) -> Abilities:
        return COMPLETE_RASTER

    @property
    def _sample(self) -> Array:
        """Enough cells to scale the priors by."""
        size = self.count * self.shape[0] * self.shape[1]
        return np.random.default_rng(0).integers(size, size=50000) if size > 50000 else np.arange(size)

    @property
    def _basis(self) -> GridBasis:
        return GridBasis(self.shape, BOUNDARIES.check(self.boundary) == "torus", self.cell[1] / self.cell[0])

    def encode(self, covariates: Covariates, forms: Forms, observed: Array) -> tuple[Encoder, Array]:
        """X at the sample alone, as it would double the memory."""
        encoder, rows = Encoder.learn(covariates, observed, forms), self._sample
        return encoder, np.column_stack([np.ones(len(rows)), *(x[rows] for x in encoder.columns(covariates))])

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        return grid_rings(self.shape, sites)

    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        values, (width, height) = np.asarray(response), self.cell
        sample = values[self._sample]
        fixed = eta.matrix[:, : eta.encoder.fixed_count]
        spread = unexplained_spread(sample, fixed) if np.ptp(sample) else float(values.std())
        declare_variances(space, spread)
        extent = float(np.hypot(self.shape[1] * width, self.shape[0] * height))
        RASTER_MODELS.load(eta.field.covariance).declare(space, float(np.sqrt(width * height)), extent)
        return spread

    def solver(
        self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments
    ) -> GridSolver:
        spectrum, basis = RASTER_MODELS.load(eta.field.covariance).spectrum(space), self._basis
        columns, powers = design.encoder.columns(eta.covariates), []
        for part in slices(len(data.mean), len(data.mean) // self.count):
            rotated = rotate(basis, design, data.mean[part], [column[part] for column in columns])
            powers.append(Power.of(basis, rotated, self.monitor.silent()))
        return GridSolver(spectrum, Power.pooled(powers, own_levels=spectrum.intrinsic), rotated)

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> GridSurface:
        basis, (height, width), size = self._basis, self.shape, self.shape[0] * self.shape[1]
        # On a large grid the parameters are all but certain, and averaging over them adds nothing.
        count = 32 if size <= 2**16 else 6 if size <= 2**19 else 1
        corner = np.add.outer(np.arange(height)[:_CORNER] * width, np.arange(width)[:_CORNER])
        scored = some_of(size, SCORED_VALUES)
        cells, quiet = np.append(scored, corner), monitor.silent()
        offsets = Moments.mix(
            one.solver.filter(one.draw.values).left_out(
                basis, one.solver.rotated, one.draw.regression, cells, quiet
            )
            for one in inferred.conditionals(min(count, 8), GridSolver, monitor)
        )
        sites, centre = scored + (self.count - 1) * size, inferred.central(GridSolver)
        label, boundary = RASTER_MODELS.label(eta.field.covariance), BOUNDARIES.label(self.boundary).lower()
        facts = {"Model": f"{label}, {boundary} boundary", "Data": f"{self.count * size:,} cells"}
        facts["Solver"], draws = centre.solver.name, list(inferred.conditionals(count, GridSolver, quiet))
        validated = sites, offsets[: len(scored)].plus(centre.data.mean[sites])
        errors = -offsets.mean[len(scored) :].reshape(corner.shape)
        return GridSurface(facts, basis, inferred.design, draws, centre, validated, errors)
