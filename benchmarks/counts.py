"""Disease mapping beside PyMC with nutpie, and the approximation for large data."""

import numpy as np
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.inference.diagnostics import diagnose
from harness import RELEASE, alone, both_versions, main, peer, restricted, timed
from osgeo import ogr
from scipy import ndimage, special
from simulation import ear_grid, rms, triangulation

NAMES = ("intercept", "sd", "share")


def beside_nutpie(graph, values, exposure, efforts=("standard",)):
    binary = exposure is None
    scaling = np.exp(
        np.log(np.linalg.pinv(graph.laplacian().toarray(), hermitian=True, rcond=1e-10).diagonal()).mean()
    )
    centre = special.logit(values.mean()) if binary else np.log(values.sum() / exposure.sum())
    first, second, _ = graph.links
    theirs = peer(
        "nutpie_bym2",
        values=values,
        exposure=0 if binary else exposure,
        binary=binary,
        first=first,
        second=second,
        scaling=scaling,
        centre=centre,
    )
    checks = [diagnose(theirs[name]) for name in NAMES]
    ess, seconds = min(check.ess for check in checks), float(theirs["seconds"])
    means = ", ".join(f"{name} {theirs[name].mean():.3f} ({theirs[name].std():.3f})" for name in NAMES)
    yield (
        f"nutpie: ESS {ess:.0f}, R-hat {max(check.r_hat for check in checks):.3f} in {seconds:.1f} s; {means}"
    )
    for effort in efforts:
        options = {
            "family": "binary" if binary else "poisson",
            "exposure": exposure,
            "settings": ear.Settings(effort),
        }
        result, ours = timed(ear.smooth_areas, values, graph, model="bym2", **options)
        fit, found = result.fit, result.fit.parameters()
        means = ", ".join(
            f"{name} {found[name].mean:.3f} ({found[name].sd:.3f}, MC error {found[name].mc_error:.4f})"
            for name in NAMES
        )
        yield (
            f"{effort}: ESS {fit.ess:.0f}, R-hat {fit.r_hat:.3f} in {ours:.1f} s, "
            f"{fit.ess / ours / (ess / seconds):.1f} times nutpie's rate; {means}"
        )


def read_counts(path, cases, exposure):
    source = ogr.Open(path)
    areas = list(source.GetLayer(0))
    graph = ear.build_contiguity([bytes(area.geometry().ExportToWkb()) for area in areas])
    return graph, *np.array([(area[cases], area[exposure]) for area in areas], dtype=float).T


def nyc():
    graph, cases, population = read_counts(restricted("nyc_injuries.gpkg"), "injuries", "population")
    yield from beside_nutpie(graph, cases, np.maximum(population, 10), ("standard", "thorough"))


def smooth_surface(rng, points, reach=60):
    field = ndimage.map_coordinates(ear_grid(rng, (400, 400), reach), 399 * points.T, order=1)
    return (field - field.mean()) / field.std()


def hard():
    rng = np.random.default_rng(1)
    graph = triangulation(rng, 500).connected()
    smooth = smooth_surface(rng, graph.centres)
    own = rng.standard_normal(500)
    exposure = rng.lognormal(0, 0.5, 500)
    cases = {
        "half a case per area": (rng.poisson(0.4 * exposure * np.exp(0.4 * smooth + 0.3 * own)), exposure),
        "binary": (rng.binomial(1, special.expit(smooth)), None),
        "no unstructured variation": (rng.poisson(10 * exposure * np.exp(0.5 * smooth)), exposure),
        "no spatial variation": (rng.poisson(10 * exposure * np.exp(0.5 * own)), exposure),
    }
    for name, data in cases.items():
        yield from (f"{name}: {line}" for line in beside_nutpie(graph, *data))


def _accuracy(mean, lower, upper, truth):
    return (
        f"RMSE {rms(mean - truth):.3f}, coverage of the truth "
        f"{np.mean((lower < truth) & (truth < upper)):.1%}"
    )


def _cases(count):
    """The graph, the cases, the exposure and the true risk. The pattern spans as many areas at any count."""
    rng = np.random.default_rng(2)
    graph, exposure = triangulation(rng, count), rng.lognormal(1.5, 0.5, count)
    surface = smooth_surface(rng, graph.centres, 15 * np.sqrt(30000 / count))
    risk = np.exp(0.5 * surface + 0.2 * rng.standard_normal(count))
    return graph, rng.poisson(exposure * risk), exposure, risk


def _beside_release(count):
    graph, cases, exposure, risk = _cases(count)
    first, second, _ = graph.links
    runs = both_versions(
        "poisson_areas", cases=cases, exposure=exposure, first=first, second=second, centres=graph.centres
    )
    for name, run in zip(("now", RELEASE), runs):
        accuracy = _accuracy(run["mean"], run["lower"], run["upper"], risk)
        yield f"{name}: {count:,} areas in {run['seconds']:.1f} s; {accuracy}; converged: {run['converged']}"
    yield f"{runs[1]['seconds'] / runs[0]['seconds']:.1f} times as fast"


def counties():
    yield from _beside_release(3100)


def many_areas():
    yield from _beside_release(30000)


def _bym2(count):
    graph, cases, exposure, risk = _cases(count)
    result, seconds = timed(ear.smooth_areas, cases, graph, model="bym2", family="poisson", exposure=exposure)
    accuracy = _accuracy(result.prediction.mean, *result.prediction.interval(), risk)
    return f"{count:,} areas in {seconds:.0f} s; {accuracy}; converged: {result.fit.converged}"


def tracts():
    line, peak = alone(_bym2, 85000)
    yield f"{line}; {peak:.2f} GB"


def many_points():
    rng = np.random.default_rng(3)
    points = rng.random((22000, 2))
    chance = special.expit(1.5 * smooth_surface(rng, points))
    kriging, seconds = timed(ear.krige_points, points[2000:], rng.binomial(1, chance[2000:]), family="binary")
    prediction, more = timed(kriging.predict, points[:2000], uncertainty="surface")
    accuracy = _accuracy(prediction.mean, *prediction.interval(), chance[:2000])
    yield (f"20,000 binary points in {seconds + more:.0f} s; {accuracy}; converged: {kriging.fit.converged}")


if __name__ == "__main__":
    main(nyc, hard, counties, many_areas, tracts, many_points)
