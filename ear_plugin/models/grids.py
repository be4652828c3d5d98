"""The lattice model of complete grids: y = Xβ + field + noise, fitted in the grid's Fourier basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, some_of
from ..catalogue import BOUNDARIES, RASTER_MODELS
from ..covariances.spectra import Frequencies
from ..covariances.variances import declare_variances, noise_variance
from ..inference.parameters import Space
from ..lattices.bases import GridBasis
from ..lattices.graph import Graph
from ..likelihoods.links import Link
from ..likelihoods.transforms import choose_transform
from ..progress import Monitor
from ..solvers.algebra import Moments
from ..solvers.grid import GridSolver, Power
from .checks import check_values, value_warnings
from .design import Covariates, Design, Encoder, unexplained_spread
from .predictions import NormalPrediction, Scores
from .problem import Problem, gaussian_design
from .residuals import with_moran
from .results import Fit, Settings


@dataclass(frozen=True, eq=False)
class GridModel:
    """A fitted model, which smooths the grid it was fitted to or any other with the same cells."""

    fit: Fit
    problem: Problem[GridSolver]
    link: Link
    basis: GridBasis

    def surface(
        self,
        basis: GridBasis,
        waves: Sequence[Array],
        draws: int,
        monitor: Monitor,
    ) -> Moments:
        """The posterior less its prior mean, averaged over ``draws`` sets of parameters."""
        chosen = self.fit.posterior.representatives(draws)

        def at(index: int) -> Moments:
            values, regression = self.problem.condition(chosen[index])
            phase = monitor.span(index / len(chosen), (index + 1) / len(chosen))
            return self.problem.solver.filter(values).apply(
                basis,
                waves,
                regression,
                phase,
                own_level=basis is not self.basis and self.problem.solver.spectrum.intrinsic,
            )

        return Moments.mix(map(at, range(len(chosen))))

    @property
    def noise(self) -> float:
        return float(np.mean(noise_variance(self.fit.draws)))

    def validated(self, values: Array, waves: Sequence[Array], monitor: Monitor) -> GridModel:
        """With the checks on one grid, given as row × column and as its transformed columns."""
        # A block in the corner for the residuals' pattern, and cells from all over for the scores.
        corner = np.add.outer(
            np.arange(len(values))[:200] * values.shape[1], np.arange(values.shape[1])[:200]
        )
        scored = some_of(values.size, 20000)
        cells, data = np.append(scored, corner), values.ravel()

        def at(scores: Array) -> Moments:
            parameters, regression = self.problem.condition(scores)
            return self.problem.solver.filter(parameters).left_out(
                self.basis, waves, regression, cells, monitor.silent()
            )

        chosen = self.fit.posterior.representatives(min(parameter_draws(values.size), 8))
        offsets = Moments.mix(map(at, monitor.each(list(chosen))))
        left_out = offsets[: len(scored)].plus(self.link.to_latent(data[scored]))
        scores = Scores.of(NormalPrediction.of_surface(left_out, self.link, 0.0, "observation"), data[scored])
        fit = with_moran(
            replace(self.fit, validation=scores), Graph.from_grid(corner.shape), -offsets.mean[len(scored) :]
        )
        return replace(self, fit=fit)


def parameter_draws(cells: int) -> int:
    """On a large grid the parameters are all but certain, and averaging over them adds nothing."""
    return 32 if cells <= 2**16 else 6 if cells <= 2**19 else 1


def prior_mean(design: Design, columns: Sequence[Array]) -> Array | float:
    return design.prior_mean[0] + sum(
        mean * column for mean, column in zip(design.prior_mean[1:], columns) if mean
    )


def transform_grid(
    basis: GridBasis, design: Design, response: Array, columns: Sequence[Array]
) -> list[Array]:
    return [basis.forward(column) for column in (response - prior_mean(design, columns), *columns)]


def fit_grids(
    grids: Array,
    covariates: Covariates,
    *,
    cell: tuple[float, float],
    model: str,
    boundary: str,
    transform: str,
    settings: Settings,
) -> tuple[GridModel, list[Array]]:
    """Fit one model to grid × row × column values, and also return the last grid's transformed columns."""
    monitor, data, size = settings.monitor, grids.ravel(), grids[0].size
    basis = GridBasis(grids.shape[1:], BOUNDARIES.check(boundary) == "torus", cell[1] / cell[0])
    check_values(data)
    encoder = Encoder.learn(covariates, np.ones(data.size, dtype=bool))
    columns = encoder.columns(covariates)
    rows = (
        np.random.default_rng(0).integers(data.size, size=50000)
        if data.size > 50000
        else np.arange(data.size)
    )
    matrix = np.column_stack([np.ones(len(rows)), *(column[rows] for column in columns)])

    def build(response: Array) -> tuple[Problem[GridSolver], list[Array]]:
        space, sample = Space(settings.priors), response[rows]
        declare_variances(
            space, unexplained_spread(sample, matrix) if np.ptp(sample) else float(response.std())
        )
        extent = float(np.hypot(basis.shape[1] * cell[0], basis.shape[0] * cell[1]))
        spectrum = RASTER_MODELS.load(model).declare(space, float(np.sqrt(cell[0] * cell[1])), extent)
        design = gaussian_design(encoder, space, sample if np.ptp(sample) else response)
        products = 0.0
        for start in range(0, data.size, size):
            part = slice(start, start + size)
            waves = transform_grid(basis, design, response[part], [column[part] for column in columns])
            power = Power.from_waves(
                basis, waves, monitor.span(0, 0.5).span(start / data.size, part.stop / data.size)
            )
            if spectrum.intrinsic and len(grids) > 1:
                # Each window has a level of its own. Their differences must not be taken for noise.
                power.products[..., 0] = np.diag(size * (np.arange(len(waves) + 1) == 1))
            products = products + power.products
        frequencies = Frequencies(power.frequencies.eigenvalues, len(grids) * power.frequencies.counts)
        return Problem(space, design, GridSolver(spectrum, Power(frequencies, np.asarray(products)))), waves

    chosen = choose_transform(
        transform, data, lambda y: (build(y)[0].find_mode(monitor.silent()).log_density, slice(None))
    )
    problem, waves = build(chosen.link.to_latent(data))
    facts = {
        "Model": f"{RASTER_MODELS.label(model)}, {BOUNDARIES.label(boundary).lower()} boundary",
        "Data": f"{data.size:,} cells",
        "Transform": chosen.label,
        "Solver": problem.solver.name,
    }
    fit = Fit(problem.sample(settings.span(0.5, 1)), problem.space, facts, tuple(value_warnings(data)))
    return GridModel(fit, problem, chosen.link, basis), waves
