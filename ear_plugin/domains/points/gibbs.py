"""The Gibbs sampler of Yuan (2011, chapter 6), which fills empty cells with pseudo-observations.

Each point moves to the nearest node of a torus. Pseudo-observations then give every node the same number of
values, so that the field's conditional distribution is diagonal in the Fourier basis. The sampler mixes
slowly, and serves as the baseline for the collapsed sampler.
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

_WARM_UP_SWEEPS = 300
_FIRST_STEP_SIZE = 0.1
_TARGET_ACCEPTANCE = 0.44
"""The best acceptance rate for a random walk in one dimension (Gelman, Roberts and Gilks 1996)."""


@dataclass(frozen=True, eq=False)
class GibbsLattice:
    """A torus with ``size`` nodes along each axis, and the ``model`` of the EAR field on it."""

    model: StationaryModel
    size: tuple[int, int]

    @classmethod
    def around(
        cls, points: Array, model: StationaryModel, scales: str = "one", cells: int = 60
    ) -> GibbsLattice:
        """A torus on which ``cells`` nodes span the points, and which is half as large again as that."""
        if model.kernel not in (ear.EAR, ear.INTRINSIC_EAR) or scales == "two":
            raise InputError(
                "The Gibbs sampler fits one EAR or intrinsic EAR scale. Use the collapsed sampler."
            )
        limits.GIBBS_POINTS.check(len(points))
        side = cells * 3 // 2
        size = (side, side)
        spacing = np.ptp(points, axis=0).max() / (cells - 1)
        layout = replace(model.layout, frame=spacing * np.eye(2))
        return cls(replace(model, kernel=ear.on_torus(model.kernel, size), layout=layout), size)

    def sample(self, problem: GaussianProblem, settings: Settings, mode: Mode) -> Posterior:
        """Start chains about the ``mode``, tune their step sizes, and then sample the posterior."""
        rng = np.random.default_rng(settings.seed)
        starts = mode.position + rng.standard_normal((CHAINS, len(mode.position))) @ mode.axes.T
        chains = [_GibbsChain(problem, self, start, rng) for start in starts]
        for sweep in settings.monitor.each(range(_WARM_UP_SWEEPS)):
            # The rate of adaptation starts at 1, and dies away.
            adaptation = 2 / np.sqrt(sweep + 4)
            for chain in chains:
                chain.sweep(adaptation)
        return run_chains(
            "Gibbs sampling with pseudo-observations",
            lambda: np.array([chain.sweep() for chain in chains]),
            problem.describe,
            settings.targets,
            settings.monitor,
            first_check=settings.targets.cap // 4,
        )


class _GibbsChain:
    """One chain. Its state is the ``field`` at the nodes, the ``coefficients`` and the ``scores``.

    The scores are the covariance parameters on the scale on which their priors are standard normal.
    ``spectrum`` and ``noise`` are the field's spectrum and the noise variance at those scores.
    """

    def __init__(
        self, problem: GaussianProblem, lattice: GibbsLattice, start: Array, rng: np.random.Generator
    ) -> None:
        self.problem = problem
        self.lattice = lattice
        self.rng = rng
        solver = problem.solver.as_a(DensePointSolver)
        self.columns = solver.columns

        height, width = lattice.size
        x, y = solver.points.astype(int).T
        self.node_count = height * width
        self.nodes = y % height * width + x % width
        """The node of each observation."""
        observation_counts = np.bincount(self.nodes, minlength=self.node_count)
        self.values_per_node = observation_counts.max()
        self.pseudo_counts = self.values_per_node - observation_counts
        self.frequency_counts = ear.half_spectrum_counts(width)

        self.scores = start
        self.step_sizes = np.full(len(start), _FIRST_STEP_SIZE)
        self.spectrum, self.noise = self._spectrum_and_noise(start)
        values, regression = problem.condition(start)
        self.coefficients = regression.draw(rng)
        self.field = self._first_field(solver.model.at(values).between(solver.points, solver.points))

    def _spectrum_and_noise(self, scores: Array) -> tuple[Array, float]:
        """The field's half spectrum and the noise variance at some ``scores``, both kept above zero."""
        values = self.problem.space.values(scores)
        model = self.lattice.model
        unit = ear.torus_spectrum(model.shape(values), self.lattice.size, intrinsic=model.kernel.intrinsic)
        variance = values["spatial_sd"] ** 2
        return variance * unit + 1e-300, noise_variance(values) + 1e-9 * variance

    def _filtered(self, gain: Array, at_nodes: Array) -> Array:
        """Multiply each frequency of some values at the nodes by its ``gain``."""
        size = self.lattice.size
        return fft.irfft2(gain * fft.rfft2(at_nodes.reshape(size)), size).ravel()

    def _residuals(self) -> Array:
        """The observations less the covariates' part."""
        return self.columns[:, 0] - self.columns[:, 1:] @ self.coefficients

    def _first_field(self, field_covariance: Array) -> Array:
        """An exact conditional draw, by Matheron's rule, so that no time is lost on a burn-in of the field.

        ``field_covariance`` is between the observations.
        """
        unconditional = self._filtered(np.sqrt(self.spectrum), self.rng.standard_normal(self.node_count))
        noise = np.sqrt(self.noise) * self.rng.standard_normal(len(self.nodes))
        misfit = self._residuals() - unconditional[self.nodes] - noise
        weights = np.linalg.solve(field_covariance + self.noise * np.eye(len(misfit)), misfit)
        kriged = self._filtered(self.spectrum, np.bincount(self.nodes, weights, self.node_count))
        return unconditional + kriged

    def sweep(self, adaptation: float = 0.0) -> Array:
        """Update the whole state, and return the scores followed by the coefficients.

        ``adaptation`` is the rate at which the step sizes are tuned, which must be 0 after the warm-up.
        """
        transformed_field = self._update_field()
        self._update_coefficients()
        self._update_scores(np.abs(transformed_field) ** 2, adaptation)
        return np.append(self.scores, self.coefficients)

    def _update_field(self) -> Array:
        """Draw the pseudo-observations and then the field, and return the field's Fourier transform.

        With m values at every node, their mean has the noise variance τ² / m. A frequency with the prior
        variance S has the gain g = S / (S + τ² / m). Its mean is g times the data's, and its variance is
        g τ² / m.
        """
        size = self.lattice.size
        pseudo_noise = np.sqrt(self.pseudo_counts * self.noise) * self.rng.standard_normal(self.node_count)
        pseudo_sums = self.pseudo_counts * self.field + pseudo_noise
        observed_sums = np.bincount(self.nodes, self._residuals(), self.node_count)
        node_means = (observed_sums + pseudo_sums) / self.values_per_node

        grids = np.reshape([node_means, self.rng.standard_normal(self.node_count)], (2, *size))
        transformed_means, white = fft.rfft2(grids, norm="ortho")
        gain = self.spectrum / (self.spectrum + self.noise / self.values_per_node)
        transformed = gain * transformed_means + np.sqrt(gain * self.noise / self.values_per_node) * white
        self.field = fft.irfft2(transformed, size, norm="ortho").ravel()
        return transformed

    def _update_coefficients(self) -> None:
        """Draw the coefficients from the regression of what the field leaves of the observations."""
        columns = np.column_stack([self.columns[:, 0] - self.field[self.nodes], self.columns[:, 1:]])
        gram = Gram(0.0, columns.T @ columns / self.noise, len(columns))
        self.coefficients = self.problem.design.regress(gram, {}).draw(self.rng)

    def _update_scores(self, periodogram: Array, adaptation: float) -> None:
        """Take a random-walk Metropolis step in each score in turn, given the field's ``periodogram``."""
        squared_error = np.sum((self._residuals() - self.field[self.nodes]) ** 2)

        def deviance(scores: Array, spectrum: Array, noise: float) -> float:
            """−2 log density of the field, the observations and the scores, up to a constant."""
            of_field = (np.log(spectrum) + periodogram / spectrum).sum(axis=0) @ self.frequency_counts
            return of_field + len(self.nodes) * np.log(noise) + squared_error / noise + scores @ scores

        current_deviance = deviance(self.scores, self.spectrum, self.noise)
        for index in range(len(self.scores)):
            proposal = self.scores.copy()
            proposal[index] += self.step_sizes[index] * self.rng.standard_normal()
            spectrum, noise = self._spectrum_and_noise(proposal)
            proposed_deviance = deviance(proposal, spectrum, noise)
            is_accepted = proposed_deviance < current_deviance + 2 * self.rng.standard_exponential()
            if is_accepted:
                self.scores = proposal
                self.spectrum = spectrum
                self.noise = noise
                current_deviance = proposed_deviance
            self.step_sizes[index] *= np.exp(adaptation * (float(is_accepted) - _TARGET_ACCEPTANCE))
