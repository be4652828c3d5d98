"""Kernel convolution, tapering, large regressions and local clusters."""

import numpy as np
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.results.scores import Scores
from harness import main, peer, score, timed
from landscapes import turning, waves
from matplotlib import cbook
from osgeo import gdal
from scipy import sparse, special
from scipy.sparse.linalg import bicgstab
from simulation import clouds, rms, triangulation


def kernels():
    """500 points, and 600 hidden, in each of four fields."""
    for name, turn in (("turning", 3), ("stationary", 0)):
        plain, curved = [], []
        for rng in map(np.random.default_rng, range(100, 104)):
            points = rng.random((1100, 2))
            values = turning(rng, points, turn) + 0.1 * rng.standard_normal(1100)
            for model, scores in (("ear", plain), ("convolution", curved)):
                scores.append(
                    Scores.of(
                        ear.krige_points(points[:500], values[:500], model=model).predict(points[500:]),
                        values[500:],
                    )
                )
        each = ", ".join(f"{second.crps / first.crps:.3f}" for first, second in zip(plain, curved))
        yield f"{name}: CRPS ratios {each}; coverage {Scores.join(curved).coverage:.1%}"


def _gdal_fill(values):
    image = gdal.GetDriverByName("MEM").Create("", values.shape[1], values.shape[0], 1, gdal.GDT_Float32)
    band = image.GetRasterBand(1)
    band.SetNoDataValue(-9999)
    band.WriteArray(np.nan_to_num(values, nan=-9999))
    gdal.FillNodata(band, None, 500, 0)
    return band.ReadAsArray()


def voids():
    """The Jacksboro fault, an elevation model among Matplotlib's samples."""
    ground = cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)
    elevation = np.load(ground)["elevation"] * 1.0
    for seed, (name, truth, reach) in enumerate(
        (("small", elevation[:170, :200], 10), ("large", elevation[170:340, 200:400], 25))
    ):
        gaps = clouds(np.random.default_rng(seed), truth.shape, 0.12, reach)
        given = np.where(gaps, np.nan, truth)
        yield f"{name} voids, GDAL: RMSE {rms((_gdal_fill(given) - truth)[gaps]):.1f}"
        for model in ("ear", "convolution"):
            found = ear.fill_gaps(given, model=model).prediction
            yield f"{name} voids, {model}: {score(found.mean[gaps], found.sd[gaps], truth[gaps])}"


def tapers():
    """10,000 points, to 40,000 places."""
    rng = np.random.default_rng(1)
    points, field = rng.random((50000, 2)), waves(rng, 0.1, 1.0)
    values = field(points) + 0.2 * rng.standard_normal(50000)
    for neighbours in (None, 20, 100):
        taper = neighbours and np.sqrt(neighbours / 1e4 / np.pi)
        kriging, fitting = timed(ear.krige_points, points[:10000], values[:10000], taper=taper)
        found, mapping = timed(kriging.predict, points[10000:])
        name = f"{neighbours} points within the taper" if neighbours else "default"
        yield (
            f"{name}: {score(found.mean, found.sd, values[10000:])}; {fitting:.0f} s to fit and "
            f"{mapping:.1f} s to predict"
        )


def _many_areas():
    rng = np.random.default_rng(1)
    graph, x = triangulation(rng, 100_000), rng.standard_normal(100_000)
    values = bicgstab(
        sparse.identity(graph.size) - 0.6 * graph.row_standardised(),
        1 + 2 * x + rng.standard_normal(graph.size),
        atol=0,
    )[0]
    return rng, graph, x, values


def regressions():
    """Simulated from a spatial lag with ρ = 0.6."""
    rng, graph, x, values = _many_areas()
    for model in ("lag", "sar", "car", "ear", "autologistic"):
        given = rng.random(graph.size) < special.expit(values / 2 - 1) if model == "autologistic" else values
        found, seconds = timed(ear.fit_regression, given, graph, covariates={"x": x}, model=model)
        yield (
            f"{model}: {seconds:.0f} s, dependence {found.maximum.parameters[0]:.3f}, "
            f"{len(found.warnings)} warning(s)"
        )


def local_moran():
    _, graph, _, values = _many_areas()
    theirs = peer("esda_local_moran", links=np.array(graph.links[:2]), values=values)
    for permutations, seconds in zip((999, 9999), theirs["seconds"]):
        found, own = timed(ear.find_local_clusters, values, graph, permutations=permutations)
        yield f"{permutations} permutations: {own:.1f} s, and esda {seconds / own:.1f} times as long"
    # esda divides by the variance on n − 1, and its p-values are one-sided.
    linked = np.isfinite(found.p)
    yield (
        "the statistics differ by "
        f"{np.abs(found.moran * (1 - 1 / graph.size) - theirs['moran'])[linked].max():.0e}, and the "
        f"p-values by {rms((found.p - 2 * theirs['p'])[linked]):.3f}"
    )


if __name__ == "__main__":
    main(kernels, voids, tapers, regressions, local_moran)
