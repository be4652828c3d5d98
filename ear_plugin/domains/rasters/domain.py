"""Complete grids, with an EAR field that is fitted in the grid's Fourier basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...abilities import COMPLETE_RASTER, Abilities
from ...arrays import Array, Numbers, sample_indices, slices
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
from .solver import BinnedPeriodogram, GridSolver

_CORNER_SIDE = 200
"""The side of the block whose residuals are tested for a pattern, which gives Moran's I to 0.005."""
_CELLS_FOR_PRIORS = 50000
"""Enough cells to scale the priors by."""
_MOST_VALIDATION_DRAWS = 8
"""The leave-one-out predictions are averaged over at most this many draws of the parameters."""


def _prior_mean(design: Design, columns: Sequence[Array]) -> Numbers:
    """Xβ at the prior mean of β, from the covariates' ``columns``. It is a scalar if all slopes are 0."""
    slopes = design.prior_mean[1:]
    return design.prior_mean[0] + sum(slope * column for slope, column in zip(slopes, columns) if slope)


def _rotated(basis: GridBasis, design: Design, response: Array, columns: Sequence[Array]) -> list[Array]:
    """The response less its prior mean, then the covariates, each in the Fourier basis."""
    return [basis.forward(column) for column in (response - _prior_mean(design, columns), *columns)]


def _draw_count(cell_count: int) -> int:
    """How many draws of the parameters to average over. On a large grid they are all but certain."""
    if cell_count <= 2**16:
        return 32
    if cell_count <= 2**19:
        return 6
    return 1


@dataclass(frozen=True, eq=False)
class GridSurface(Surface):
    """The posterior on a complete grid. It smooths the fitted grid, or any other with the same cell size."""

    facts: dict[str, str]
    basis: GridBasis
    design: Design
    draws: list[ConditionalPosterior[GridSolver]]
    centre: ConditionalPosterior[GridSolver]
    """At the centre of the parameters' posterior."""
    leave_one_out: tuple[Array, Moments]
    """Some sites, and their values as predicted from all the others."""
    corner_errors: Array
    """The errors of such predictions in a whole block at one corner, as row × column."""

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments]:
        return self.leave_one_out

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        # The given sites are scattered, and so have few neighbours among themselves.
        return with_moran(fit, Graph.from_grid(self.corner_errors.shape), self.corner_errors.ravel())

    def smooth(self, covariates: Covariates, monitor: Monitor, tile: Array | None = None) -> Moments:
        """η as row × column: on the fitted grid, or on one ``tile`` of the response in a larger raster.

        A tile is on the latent scale, and is smoothed at the central parameters alone.
        """
        # A class that the fitted windows lack is taken as an average one.
        columns = [np.nan_to_num(column, copy=False) for column in self.design.encoder.columns(covariates)]
        solver = self.centre.solver
        if tile is None:
            basis = self.basis
            rotated = solver.rotated
            draws = [conditional.draw for conditional in self.draws]
        else:
            basis = GridBasis(tile.shape, aspect=self.basis.aspect)
            rotated = _rotated(basis, self.design, tile.ravel(), columns)
            draws = [self.centre.draw]
        own_level = tile is not None and solver.spectrum.intrinsic
        surface = Moments.mix(
            solver.filter(draw.values).apply(basis, rotated, draw.regression, monitor, own_level=own_level)
            for draw in draws
        )
        surface.mean[:] += _prior_mean(self.design, columns)
        return surface.reshape(basis.shape)

    def for_tiles(self) -> GridSurface:
        """A copy without the fitted grid's data, so that it is small enough to send to a worker."""
        solver = replace(self.centre.solver, rotated=[])
        centre = replace(self.centre, solver=solver, data=Moments.join([]))
        # Copying the basis drops the eigenvalues that it has cached.
        return replace(self, basis=replace(self.basis), draws=[], centre=centre)


@dataclass(frozen=True, eq=False)
class GridDomain(Domain[GridSurface]):
    """One or more complete grids of one shape, taken as independent. Sites run over grid, row and column."""

    grid_count: int
    shape: tuple[int, int]
    cell: tuple[float, float]
    """A cell's width and height on the ground."""
    boundary: str
    monitor: Monitor

    @property
    def abilities(self) -> Abilities:
        return COMPLETE_RASTER

    @property
    def _cells_per_grid(self) -> int:
        return self.shape[0] * self.shape[1]

    def _sites_for_priors(self) -> Array:
        """A sample of the sites, which is the same at every call."""
        site_count = self.grid_count * self._cells_per_grid
        if site_count <= _CELLS_FOR_PRIORS:
            return np.arange(site_count)
        return np.random.default_rng(0).integers(site_count, size=_CELLS_FOR_PRIORS)

    def _basis(self) -> GridBasis:
        cell_width, cell_height = self.cell
        is_torus = BOUNDARIES.check(self.boundary) == "torus"
        return GridBasis(self.shape, is_torus, aspect=cell_height / cell_width)

    def encode(self, covariates: Covariates, forms: Forms, observed: Array) -> tuple[Encoder, Array]:
        """The encoder, and X at a sample of the sites only, as the whole of it would double the memory."""
        encoder = Encoder.learn(covariates, observed, forms)
        sites = self._sites_for_priors()
        columns = [column[sites] for column in encoder.columns(covariates)]
        return encoder, np.column_stack([np.ones(len(sites)), *columns])

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        return grid_rings(self.shape, sites)

    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        values = np.asarray(response)
        sample = values[self._sites_for_priors()]
        fixed_effects = eta.matrix[:, : eta.encoder.fixed_count]
        # The sample may be constant where the raster is not.
        spread = unexplained_spread(sample, fixed_effects) if np.ptp(sample) else float(values.std())
        declare_variances(space, spread)

        cell_width, cell_height = self.cell
        step = float(np.sqrt(cell_width * cell_height))
        extent = float(np.hypot(self.shape[1] * cell_width, self.shape[0] * cell_height))
        RASTER_MODELS.load(eta.field.covariance).declare(space, step, extent)
        return spread

    def solver(
        self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments
    ) -> GridSolver:
        spectrum = RASTER_MODELS.load(eta.field.covariance).spectrum(space)
        basis = self._basis()
        columns = design.encoder.columns(eta.covariates)
        periodograms = []
        for grid in slices(len(data.mean), len(data.mean) // self.grid_count):
            rotated = _rotated(basis, design, data.mean[grid], [column[grid] for column in columns])
            periodograms.append(BinnedPeriodogram.of(basis, rotated, self.monitor.silent()))
        return GridSolver(
            spectrum, BinnedPeriodogram.pooled(periodograms, own_levels=spectrum.intrinsic), rotated
        )

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> GridSurface:
        basis = self._basis()
        draw_count = _draw_count(self._cells_per_grid)

        # The last grid is the one that the solver keeps. Some of its cells are predicted from all the others:
        # a scattered sample for the scores, and a block in one corner for Moran's I.
        height, width = self.shape
        scored = sample_indices(self._cells_per_grid, SCORED_VALUES)
        corner = np.add.outer(np.arange(height)[:_CORNER_SIDE] * width, np.arange(width)[:_CORNER_SIDE])
        cells = np.append(scored, corner)

        def predicted_less_observed(conditional: ConditionalPosterior[GridSolver]) -> Moments:
            solver = conditional.solver
            values, regression = conditional.draw
            return solver.filter(values).left_out(basis, solver.rotated, regression, cells, monitor.silent())

        validating = inferred.conditionals(min(draw_count, _MOST_VALIDATION_DRAWS), GridSolver, monitor)
        offsets = Moments.mix(map(predicted_less_observed, validating))
        centre = inferred.central(GridSolver)
        scored_sites = scored + (self.grid_count - 1) * self._cells_per_grid
        predictions = offsets[: len(scored)].plus(centre.data.mean[scored_sites])
        corner_errors = -offsets.mean[len(scored) :].reshape(corner.shape)

        boundary = BOUNDARIES.label(self.boundary).lower()
        facts = {
            "Model": f"{RASTER_MODELS.label(eta.field.covariance)}, {boundary} boundary",
            "Data": f"{self.grid_count * self._cells_per_grid:,} cells",
            "Solver": centre.solver.name,
        }
        draws = list(inferred.conditionals(draw_count, GridSolver, monitor.silent()))
        return GridSurface(
            facts, basis, inferred.design, draws, centre, (scored_sites, predictions), corner_errors
        )
