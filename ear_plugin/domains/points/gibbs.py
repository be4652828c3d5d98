"""The Gibbs sampler of Yuan (2011, chapter 6), which fills empty cells with pseudo-observations.

Points move to the nearest node of a torus. It mixes slowly, and serves as the baseline for the
collapsed sampler.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ... import limits
from ...arrays import Array
from ...covariances import ear
from ...covariances.stationary import StationaryModel
from ...covariances.variances import noise_variance
from ...errors import InputError
from ...inference.mode import Mode
from ...inference.posterior import CHAINS, Posterior, run_chains
from ...linalg.regression import Gram
from ...model.problem import GaussianProblem
from ...model.settings import Settings
from .dense_solver import DensePointSolver


@dataclass(frozen=True, eq=False)
class GibbsLattice:
    model: StationaryModel
    size: tuple[int, int]

    @classmethod
    def around(
        cls, points: Array, model: StationaryModel, scales: str = "one", cells: int = 60
    ) -> GibbsLattice:
        """``cells`` nodes span the points, and the torus is half as large again."""
        if model.kernel not in (ear.EAR, ear.INTRINSIC_EAR) or scales == "two":
            raise InputError(
                "The Gibbs sampler fits one EAR or intrinsic EAR scale. Use the collapsed sampler."
            )
        limits.GIBBS_POINTS.check(len(points))
        size = (cells * 3 // 2,) * 2
        layout = replace(model.layout, frame=np.ptp(points, axis=0).max() / (cells - 1) * np.eye(2))
        return cls(replace(model, kernel=ear.on_torus(model.kernel, size), layout=layout), size)

    def sample(self, problem: GaussianProblem, settings: Settings, mode: Mode) -> Posterior:
        rng = np.random.default_rng(settings.seed)
        starts = mode.position + rng.standard_normal((CHAINS, len(mode.position))) @ mode.axes.T
        chains = [_Chain(problem, self, start, rng) for start in starts]
        for done in settings.monitor.each(range(300)):
            for chain in chains:
                chain.step(adaptation=2 / np.sqrt(done + 4))
        return run_chains(
            "Gibbs sampling with pseudo-observations",
            lambda: np.array([chain.step() for chain in chains]),
            problem.describe,
            settings.targets,
            settings.monitor,
            first_check=settings.targets.cap // 4,
        )


class _Chain:
    def __init__(
        self,
        problem: GaussianProblem,
        lattice: GibbsLattice,
        start: Array,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.lattice, self.rng, self.scores = problem, lattice, rng, start
        solver, (height, width) = problem.solver.as_a(DensePointSolver), lattice.size
        self.columns = solver.columns
        self.nodes = (
            solver.points[:, 1].astype(int) % height * width + solver.points[:, 0].astype(int) % width
        )
        counts = np.bincount(self.nodes, minlength=height * width)
        self.depth, self.absent = counts.max(), counts.max() - counts
        self.copies = ear.half_spectrum_counts(width)
        self.steps = np.full(len(start), 0.1)
        self.spectrum, self.noise = self._evaluate(start)
        self._start_field()

    def _evaluate(self, scores: Array) -> tuple[Array, float]:
        values, model = self.problem.space.values(scores), self.lattice.model
        unit = ear.torus_spectrum(model.shape(values), self.lattice.size, intrinsic=model.kernel.intrinsic)
        variance = values["spatial_sd"] ** 2
        return variance * unit + 1e-300, noise_variance(values) + 1e-9 * variance

    def _filter(self, gain: Array, grid: Array) -> Array:
        return fft.irfft2(gain * fft.rfft2(grid.reshape(self.lattice.size)), self.lattice.size).ravel()

    def _start_field(self) -> None:
        """An exact conditional draw, so that no time is lost on a burn-in of the field."""
        solver, size = self.problem.solver.as_a(DensePointSolver), len(self.absent)
        values, regression = self.problem.condition(self.scores)
        self.shifts = regression.draw(self.rng)
        free = self._filter(np.sqrt(self.spectrum), self.rng.standard_normal(size))
        noise = np.sqrt(self.noise) * self.rng.standard_normal(len(self.nodes))
        misfit = self._residuals() - free[self.nodes] - noise
        covariance = solver.model.at(values).between(solver.points, solver.points) + self.noise * np.eye(
            len(misfit)
        )
        self.field = free + self._filter(
            self.spectrum, np.bincount(self.nodes, np.linalg.solve(covariance, misfit), size)
        )

    def _residuals(self) -> Array:
        return self.columns[:, 0] - self.columns[:, 1:] @ self.shifts

    def step(self, adaptation: float = 0.0) -> Array:
        rng, size, design = self.rng, len(self.absent), self.problem.design
        pseudo = self.absent * self.field + np.sqrt(self.absent * self.noise) * rng.standard_normal(size)
        complete = (np.bincount(self.nodes, self._residuals(), size) + pseudo) / self.depth
        gain = self.spectrum / (self.spectrum + self.noise / self.depth)
        data, white = fft.rfft2(
            np.reshape([complete, rng.standard_normal(size)], (2, *self.lattice.size)), norm="ortho"
        )
        rotated = gain * data + np.sqrt(gain * self.noise / self.depth) * white
        self.field = fft.irfft2(rotated, self.lattice.size, norm="ortho").ravel()

        rest = np.column_stack([self.columns[:, 0] - self.field[self.nodes], self.columns[:, 1:]])
        gram = Gram(0.0, rest.T @ rest / self.noise, len(rest))
        self.shifts = design.regress(gram, {}).draw(rng)

        power, misfit = np.abs(rotated) ** 2, np.sum((self._residuals() - self.field[self.nodes]) ** 2)

        def deviance(scores: Array, spectrum: Array, noise: float) -> float:
            prior = (np.log(spectrum) + power / spectrum).sum(axis=0) @ self.copies
            return prior + len(rest) * np.log(noise) + misfit / noise + scores @ scores

        current = deviance(self.scores, self.spectrum, self.noise)
        for index in range(len(self.scores)):
            offer = self.scores.copy()
            offer[index] += self.steps[index] * rng.standard_normal()
            spectrum, noise = self._evaluate(offer)
            offered = deviance(offer, spectrum, noise)
            accepted = offered < current + 2 * rng.standard_exponential()
            if accepted:
                self.scores, self.spectrum, self.noise, current = offer, spectrum, noise, offered
            self.steps[index] *= np.exp(adaptation * (accepted - 0.44))
        return np.append(self.scores, self.shifts)
