"""The approximations beside exact answers: θ through a sparse factor, and nested Laplace."""

from unittest import mock

import numpy as np
from counts import read_counts, smooth_surface
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.areas import solver_choice
from ear_spatial.ear_plugin.domains.areas.domain import AreaDomain
from ear_spatial.ear_plugin.fitting.candidate import CandidateModel
from ear_spatial.ear_plugin.fitting.domain import Model
from ear_spatial.ear_plugin.inference.mode import newton_step
from ear_spatial.ear_plugin.linalg.moments import Moments
from ear_spatial.ear_plugin.model.observations import Observations
from ear_spatial.ear_plugin.model.terms import Field
from harness import ROOT, main, restricted, timed
from simulation import rms, triangulation


def _modes_of_theta(areas, values, errors, start):
    """Under the sparse likelihood, and under the dense one by a step of Newton's method from there."""
    eta = Model(Observations.read(values, None), [Field("intrinsic_ear")], areas).linear_predictor(None)
    candidate = CandidateModel.declare(areas, eta, Moments(values, errors**2), ear.Settings())
    ours = candidate.problem()
    mode = ours.find_mode(ear.Monitor(), start)
    mode = newton_step(ours, mode.position, mode.axes)[0]
    with mock.patch.multiple(solver_choice, EIGEN_AREAS=len(values), DENSE_AREAS=len(values)):
        exact = newton_step(candidate.problem(), mode.position, mode.axes)[0]
    return [ours.space.values(one.position)["theta"] for one in (mode, exact)]


def theta():
    graph = triangulation(np.random.default_rng(0), 5000).connected()
    areas = AreaDomain(graph, "intrinsic_ear", ear.Monitor())
    for true, noise in ((0.7, 0.3), (1.6, 0.3), (2.4, 0.05)):
        rng, eigenvalues = np.random.default_rng(3), areas.basis.eigenvalues
        field = areas.basis.inverse(np.append(0, eigenvalues[1:] ** (-true / 2) * rng.standard_normal(4999)))
        even = field / field.std() + noise * rng.standard_normal(5000)
        for name, errors in (("even", np.zeros(5000)), ("uneven", noise * rng.lognormal(0, 0.6, 5000))):
            values = even + errors * rng.standard_normal(5000)
            result, seconds = timed(
                ear.smooth_areas, values, graph, standard_errors=errors if errors.any() else None
            )
            ours, exact = _modes_of_theta(areas, values, errors, result.fit.posterior.centre)
            sd = result.fit.parameters()["theta"].sd
            yield (
                f"true {true}, {name} errors: mode {ours:.3f}, exact {exact:.3f}, SD {sd:.3f}; "
                f"{seconds:.0f} s"
            )


def _gaps(mean, sd, others):
    """Between some moments and those of the ``others`` together."""
    means = np.array([other.mean for other in others])
    spread = np.sqrt(np.mean([other.sd**2 for other in others], axis=0) + means.var(axis=0))
    shifts, ratios = np.abs(mean - means.mean(axis=0)) / spread, np.abs(sd / spread - 1)
    return (
        f"means {rms(shifts):.3f} SD (at most {shifts.max():.3f}), SDs {rms(ratios):.1%} (at most "
        f"{ratios.max():.1%}; {np.mean(ratios < 0.07):.1%} within 7%)"
    )


def _beside_mcmc(fit, runs=4):
    """``fit`` takes settings to a fit and a prediction."""
    (ours, mine), quick = timed(fit, ear.Settings(inference="laplace"))
    chains, theirs = zip(*(fit(ear.Settings("thorough", seed, inference="mcmc")) for seed in range(runs)))
    yield f"{quick:.0f} s; converged: {ours.converged}; MCMC's ESS is {sum(one.ess for one in chains):.0f}"
    yield f"rates, beside all runs: {_gaps(mine.mean, mine.sd, theirs)}"
    yield f"one run, beside the others: {_gaps(theirs[0].mean, theirs[0].sd, theirs[1:])}"
    draws = {name: np.concatenate([one.draws[name].ravel() for one in chains]) for name in ours.draws}
    yield "; ".join(
        f"{name} {(ours.draws[name].mean() - x.mean()) / x.std():+.2f} SD, "
        f"{ours.draws[name].std() / x.std() - 1:+.0%}"
        for name, x in draws.items()
    )


def _in_areas(graph, cases, exposure):
    for model in ("bym2", "intrinsic_ear"):

        def fit(settings, model=model):
            result = ear.smooth_areas(
                cases, graph, model=model, family="poisson", exposure=exposure, settings=settings
            )
            return result.fit, result.prediction

        yield from (f"{model}: {line}" for line in _beside_mcmc(fit))


def sids():
    yield from _in_areas(*read_counts(str(ROOT / "resources/data/nc_sids.gpkg"), "SID74", "BIR74"))


def nyc():
    graph, cases, population = read_counts(restricted("nyc_injuries.gpkg"), "injuries", "population")
    yield from _in_areas(graph, cases, np.maximum(population, 10))


def rare():
    rng = np.random.default_rng(1)
    graph, exposure = triangulation(rng, 500).connected(), rng.lognormal(0, 0.5, 500)
    risk = np.exp(0.4 * smooth_surface(rng, graph.centres) + 0.3 * rng.standard_normal(500))
    yield from _in_areas(graph, rng.poisson(0.4 * exposure * risk), exposure)


def loa_loa():
    villages = np.genfromtxt(restricted("loaloa.csv"), delimiter=",", names=True)
    points = np.column_stack([villages["x"], villages["y"]])

    def fit(settings):
        kriging = ear.krige_points(
            points, villages["v"], family="binomial", exposure=villages["n"], settings=settings
        )
        return kriging.fit, kriging.predict(points, uncertainty="surface")

    yield from _beside_mcmc(fit, runs=2)


if __name__ == "__main__":
    main(theta, sids, nyc, rare, loa_loa)
