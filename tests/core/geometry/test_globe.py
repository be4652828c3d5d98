"""Longitude and latitude that span more than a plane can hold."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.catalogue import KERNELS
from ear_spatial.ear_plugin.covariances.ear import radial_correlation, unbounded_correlation
from ear_spatial.ear_plugin.covariances.kernel import KernelShape
from ear_spatial.ear_plugin.covariances.stationary import LatticeLayout, StationaryModel
from ear_spatial.ear_plugin.domains.rasters.source import ArraySource
from ear_spatial.ear_plugin.geometry.coordinates import projection_for
from ear_spatial.ear_plugin.geometry.footprint import Footprint
from ear_spatial.ear_plugin.geometry.globe import RADIUS, Projection, directions, near_longitude
from ear_spatial.ear_plugin.geometry.placement import RasterPlacement
from ear_spatial.ear_plugin.graphs.zonal import ZonalBasis, cell_graph
from hypothesis import given, settings
from hypothesis import strategies as st
from landscapes import global_cells, global_field, on_globe
from scipy.spatial.distance import cdist, pdist
from simulation import dense_posterior, matern, rms

QUICK = settings(max_examples=15, deadline=None, derandomize=True, database=None)
WORLD = {"extent": (-180, -90, 180, 90), "geographic": True}
SHAPE = "range = 6e6; spatial_sd = 1; noise_sd = 0.1; east_west_ratio = 2"
FIXED = ear.Settings(priors=SHAPE + "; theta = 2.5")


def chords(points, ratio=2.0):
    stretched = RADIUS * directions(points) * np.sqrt([1 / ratio, 1 / ratio, ratio])
    return cdist(stretched, stretched)


@pytest.mark.parametrize("model", KERNELS.entries)
@QUICK
@given(st.integers(0, 999), st.floats(1, 1e4), st.floats(-1.5, 1.5), st.floats(1, 4))
def test_every_kernel_is_positive_definite_on_the_sphere(model, seed, reach, stretch, theta):
    rng, layout = np.random.default_rng(seed), LatticeLayout(np.eye(2), 3.0, 200.0, is_sphere=True)
    cells = 100 * directions(np.vstack([on_globe(rng, 60), rng.normal([180, 80], 3, (60, 2))]))
    values = {"spatial_sd": 1.0, "range": reach, "theta": theta, "nu": theta - 0.8, "stretch_x": stretch}
    covariance = StationaryModel(KERNELS.load(model), layout).at(values)
    assert np.linalg.eigvalsh(covariance.between(cells, cells))[0] > -covariance.least_noise


@pytest.mark.parametrize("theta, tolerance", [(1.0, 0.06), (1.5, 0.02), (2.5, 0.002)])
def test_ear_on_the_sphere_is_near_that_on_a_lattice(theta, tolerance):
    """They differ at the scale of a cell, which counts for more the rougher the field is."""
    lags, shape = (np.arange(100.0), np.zeros(100)), KernelShape(40, theta)
    assert radial_correlation(shape)(*lags) == pytest.approx(
        unbounded_correlation(shape)(*lags), abs=tolerance
    )


@QUICK
@given(st.floats(-180, 180), st.floats(-89, 89), st.booleans())
def test_a_projection_can_be_undone(longitude, latitude, is_sphere):
    points, projection = on_globe(np.random.default_rng(0), 50), Projection((longitude, latitude), is_sphere)
    assert directions(projection.unproject(projection.project(points))) == pytest.approx(
        directions(points), abs=1e-8
    )


def test_the_sphere_is_for_what_a_plane_cannot_hold():
    rng = np.random.default_rng(0)
    europe, pacific = rng.uniform([-10, 36], [30, 70], (50, 2)), rng.uniform([120, -40], [280, 40], (50, 2))
    stray = np.vstack([rng.uniform([140, -38], [141, -37], (50, 2)), [0, 0]])
    assert [projection_for(x, True).is_sphere for x in (europe, stray, pacific)] == [False, False, True]
    with pytest.raises(ear.InputError, match="cannot be longitude and latitude"):
        projection_for(1000 * europe, True)


def test_a_footprint_on_the_sphere_ends_at_great_circles():
    rng, sphere = np.random.default_rng(0), Projection((0, 0), True)
    probes = sphere.project(np.array([[180.0, 0], [0, 0], [180, 89]]))
    assert not Footprint.of(sphere.project(on_globe(rng, 200))).beyond(probes).any()
    pacific = Footprint.of(sphere.project(rng.uniform([120, -40], [240, 40], (300, 2))))
    assert (pacific.beyond(probes) > pacific.reach).tolist() == [False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("count, tolerance", [(200, 1e-3), (2300, 0.15)])
def test_kriging_on_the_sphere_matches_dense_algebra(count, tolerance):
    """Many points are kriged locally, with the tolerance of that on a plane."""
    rng = np.random.default_rng(0)
    points = np.vstack([on_globe(rng, count + 60), [[180, 10], [-180, 10], [0, 90], [77, -90]]])
    values = np.append(global_field(rng)(points[:count]) + 0.1 * rng.standard_normal(count), [np.nan] * 64)
    kriging = ear.krige_points(
        points, values, model="matern", geographic=True, settings=ear.Settings(priors=SHAPE + "; nu = 1.5")
    )
    found, scaled = kriging.predict(points[count:], uncertainty="surface"), np.sqrt(12) * chords(points) / 6e6
    mean, variance = (
        x[count:]
        for x in dense_posterior((1 + scaled) * np.exp(-scaled), np.ones((len(points), 1)), values, 0.01)
    )
    assert rms((found.mean - mean) / np.sqrt(variance)) < tolerance
    assert found.sd == pytest.approx(np.sqrt(variance), rel=tolerance) and found.mean[-4] == found.mean[-3]


@pytest.mark.slow
@pytest.mark.parametrize(
    "count, options", [(80, {"trend": "quadratic"}), (2100, {}), (80, {"model": "spde", "mesh_size": 8e5})]
)
def test_turning_the_globe_changes_nothing(count, options):
    rng = np.random.default_rng(1)
    points, targets = on_globe(rng, count), on_globe(rng, 40)
    values, fixed = global_field(rng)(points), ear.Settings(priors=SHAPE) if "model" in options else FIXED
    first, second = (
        ear.krige_points(
            near_longitude(points + turn, 0), values, geographic=True, settings=fixed, **options
        ).predict(targets + turn)
        for turn in ([0, 0], [123.4, 0])
    )
    assert second.mean == pytest.approx(first.mean, abs=1e-5) and second.sd == pytest.approx(
        first.sd, rel=1e-4
    )


@pytest.mark.slow
def test_east_west_anisotropy_is_learned():
    rng = np.random.default_rng(2)
    points = on_globe(rng, 250)
    values = global_field(rng, 1.0, 1.5, 4.0)(points) + 0.1 * rng.standard_normal(250)
    fit = ear.krige_points(
        points, values, geographic=True, scales="one", inference="laplace", settings=ear.Settings("quick")
    ).fit
    found = fit.parameters(99)["east_west_ratio"]
    assert 2 < found.lower < 4 < found.upper and "sphere" in fit.facts["Distances"]


@pytest.mark.slow
def test_the_mesh_covers_the_sphere_and_gives_its_matern():
    """With chords for distances along the surface, a range of half a radius is off by a few percent."""
    rng, priors = np.random.default_rng(3), "range = 3e6; spatial_sd = 1; noise_sd = 0.2; east_west_ratio = 2"
    points = on_globe(rng, 400)
    values = np.append(global_field(rng, 0.5, 1.0, 2.0)(points[:300]), [np.nan] * 100)
    kriging = ear.krige_points(
        points, values, model="spde", geographic=True, settings=ear.Settings(priors=priors)
    )
    found = kriging.predict(points[300:], uncertainty="surface")
    mean, variance = (
        x[300:] for x in dense_posterior(matern(chords(points), 3e6, 1), np.ones((400, 1)), values, 0.04)
    )
    assert rms((found.mean - mean) / np.sqrt(variance)) < 0.1 and rms(found.sd / np.sqrt(variance) - 1) < 0.05


def test_a_variogram_uses_great_circles_and_true_bearings():
    rng = np.random.default_rng(0)
    points = on_globe(rng, 300)
    arcs, squares = 2 * RADIUS * np.arcsin(pdist(directions(points)) / 2), pdist(points[:, 1:]) ** 2 / 2
    lags = ear.fit_variogram(
        points, points[:, 1], geographic=True, lag_width=2e6, max_distance=2.1e7, directions=2
    ).lags
    bins = (arcs // 2e6).astype(int)
    assert lags.towards(np.nan).gamma == pytest.approx(np.bincount(bins, squares) / np.bincount(bins))
    assert lags.towards(0).gamma[0] > 3 * lags.towards(90).gamma[0]


def test_stations_inform_each_other_across_180():
    rng = np.random.default_rng(0)
    stations = np.vstack([[[179.5, 0]], on_globe(rng, 25) * [0.7, 1]])
    values = np.arange(4)[:, None] + np.append(5, np.zeros(25)) + 0.05 * rng.standard_normal((4, 26))
    priors = (
        "theta = 2; range = 3e6; east_west_ratio = 1; level_spatial_sd = 2; spatial_sd = 0.1; "
        "noise_sd = 0.05; "
        "autocorrelation = 0.5; site_level_sd = 0; site_departure_sd = 0"
    )
    kriging = ear.trend_points(
        stations,
        values,
        range(4),
        structure="separable",
        geographic=True,
        settings=ear.Settings(priors=priors),
    )
    west, east = kriging.predict([[178.5, 0], [-179.5, 0]]).level.mean
    assert east == pytest.approx(west, abs=0.05) and east > 6 and "sphere" in kriging.fit.facts["Distances"]


@pytest.mark.parametrize("shape, wraps", [((5, 8), True), ((4, 7), True), ((5, 6), False), ((1, 6), True)])
def test_the_zonal_basis_diagonalises_its_graph(shape, wraps):
    aspects = 1 / np.cos(np.linspace(-1.3, 1, shape[0]))
    basis, size = ZonalBasis(shape, aspects, wraps), shape[0] * shape[1]
    vectors, variances = basis.rows(np.arange(size)), 1 / (1 + basis.eigenvalues)
    assert vectors * basis.eigenvalues @ vectors.T == pytest.approx(
        cell_graph(shape, aspects, wraps).laplacian().toarray(), abs=1e-10
    )
    assert basis.inverse(vectors) == pytest.approx(np.eye(size), abs=1e-10)
    assert basis.diagonal(variances) == pytest.approx(vectors**2 @ variances)


def test_which_rasters_are_on_the_sphere():
    boxes = [(-180, -90, 180, 90), (0, 70, 360, 90), (-170, 10, -50, 80), (-20, -35, 52, 37), (5, 45, 15, 55)]
    found = [RasterPlacement.of((40, 40), (1, 1), box, True) for box in boxes]
    assert [one.projection.is_sphere for one in found] == [True, True, True, False, False]
    assert [one.wraps for one in found] == [True, True, False, False, False]


@pytest.mark.parametrize("fill", [True, False])
def test_a_global_raster_is_its_cells_on_the_sphere(fill):
    """So it wraps, and its cells narrow. The gap lies along 180°, and reaches the pole."""
    rng, cells = np.random.default_rng(0), global_cells(15)
    values = (global_field(rng)(cells) + 0.1 * rng.standard_normal(len(cells))).reshape(15, 30)
    if fill:
        values[:8, -3:] = np.nan
    method, wanted = ear.fill_gaps if fill else ear.smooth_raster, np.isnan(values).ravel() | (not fill)
    found = method(values, settings=FIXED, **WORLD).prediction.mean.ravel()
    # The kernel is the Matérn with ν = 1.5, blurred over a cell.
    mean, variance = dense_posterior(matern(chords(cells), 6e6, 1.5), np.ones((450, 1)), values.ravel(), 0.01)
    assert rms(((found - mean) / np.sqrt(variance + 0.01))[wanted]) < 0.2


def test_tiles_and_holes_wrap(monkeypatch):
    monkeypatch.setattr("ear_spatial.ear_plugin.domains.rasters.cell_sample._MOST_CELLS", 150)
    monkeypatch.setattr("ear_spatial.ear_plugin.domains.rasters.gaps._HALO", 6)
    values = global_field(np.random.default_rng(0), 0.5)(global_cells(32)).reshape(32, 64)
    values[12:20, -2:] = np.nan
    source = ArraySource(values, None, None, (1, 1), **WORLD)
    plan = ear.fit_tiles(source, fill=True, tile=32, holes_only=True, settings=FIXED)
    sd = plan.predict(source, plan.windows[1], ear.Monitor()).prediction.sd
    assert sd[15, -1] == pytest.approx(sd[15, -2], rel=0.02) and sd[15, -1] > 0


@pytest.mark.parametrize("has_land", [False, True])
def test_a_global_stack_has_no_seam(has_land):
    rng, priors = (
        np.random.default_rng(0),
        "theta = 2; level_theta = 2; psi = 0.8; level_psi = 0.8; autocorrelation = 0.5",
    )
    priors += "; spatial_sd = 0.3; level_spatial_sd = 1; noise_sd = 0.5; common_sd = 0.1"
    values = global_field(rng)(global_cells(6)).reshape(6, 12) + 0.5 * rng.standard_normal((4, 6, 12))
    values[:, 2, 3] = np.nan if has_land else 0
    first, second = (
        ear.trend_raster(
            np.roll(values, turn, 2),
            range(4),
            structure="separable",
            outliers="trust",
            settings=ear.Settings(priors=priors),
            **WORLD,
        ).level.mean
        for turn in (0, 5)
    )
    np.testing.assert_allclose(np.roll(first, 5, 1), second, atol=1e-6)
