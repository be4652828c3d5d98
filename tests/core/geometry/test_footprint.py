"""The ground that points cover, and validation at the distances that a map predicts over."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.points import solver_choice as point_solver_choice
from ear_spatial.ear_plugin.geometry.footprint import Footprint
from ear_spatial.ear_plugin.results.scores import Scores
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, spatial
from shapely.geometry import MultiPoint, Point
from simulation import ear_grid, matern, rms

RNG = np.random.default_rng(0)
GRID = np.indices((12, 12)).reshape(2, -1).T / 11
TRACKS = np.indices((6, 60)).reshape(2, -1).T / [5, 59]
CLUSTERS = RNG.random((30, 2)).repeat(8, axis=0) + RNG.normal(0, 0.008, (240, 2))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(2, 7), st.integers(0, 1000), st.booleans())
def test_the_distance_beyond_the_hull(count, seed, is_a_line):
    rng = np.random.default_rng(seed)
    points, places = (
        5e6 + rng.random((count, 2)) @ [[9, 3], [1, 0.5] if not is_a_line else [3, 1]],
        5e6 + rng.uniform(-5, 15, (20, 2)),
    )
    hull = MultiPoint(points.tolist()).convex_hull
    np.testing.assert_allclose(
        Footprint.of(points).beyond(places), [hull.distance(Point(*x)) for x in places], atol=1e-5
    )


@pytest.mark.parametrize(
    ("points", "is_uneven"),
    [
        (GRID, False),
        (RNG.random((200, 2)), False),
        (GRID.repeat(3, axis=0), False),
        (TRACKS, True),
        (GRID * [1, 1.4], True),
        (CLUSTERS, True),
    ],
)
def test_tracks_and_clusters_are_told_from_even_cover(points, is_uneven):
    assert Footprint.of(points).is_uneven == is_uneven


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("points", [TRACKS, CLUSTERS], ids=["tracks", "clusters"])
def test_validation_gives_the_error_of_the_map(points, is_large, monkeypatch):
    """Some 30 independent errors know an RMSE to 13%. Plain leave-one-out gives under half of it."""
    rng, targets = np.random.default_rng(1), np.random.default_rng(2).uniform(0.1, 0.9, (300, 2))
    everywhere = np.vstack([points, targets])
    covariance = matern(spatial.distance.cdist(everywhere, everywhere), 0.3, 1) + 0.0025 * np.eye(
        len(everywhere)
    )
    values = np.linalg.cholesky(covariance) @ rng.standard_normal(len(everywhere))
    if is_large:
        monkeypatch.setattr(point_solver_choice, "EXACT_POINTS", 100)
    fixed = ear.Settings(priors="nu = 1; range = 0.3; spatial_sd = 1; noise_sd = 0.05")
    kriging = ear.krige_points(
        points, values[: len(points)], model="matern", anisotropy=False, settings=fixed
    )
    scores = kriging.fit.validation
    assert scores.rmse == pytest.approx(rms(kriging.predict(targets).sd), rel=0.4) and scores.coverage > 0.85
    assert "tracks or in clusters" in ear.render_report(kriging.fit)


@pytest.mark.slow
def test_contours_do_not_pass_for_a_very_smooth_surface():
    """With the covariance learned from every vertex, the intervals cover about a third of this surface."""
    heights = 100 + 20 * ear_grid(np.random.default_rng(1), (100, 100), 40, 3)
    points, levels = [], []
    for level in range(0, 200, 10):
        for axis in (0, 1):
            cells = np.argwhere(np.diff(heights > level, axis=axis))
            here, there = heights[tuple(cells.T)], heights[tuple((cells + np.eye(2, dtype=int)[axis]).T)]
            points.append(cells + np.outer((level - here) / (there - here), np.eye(2)[axis]))
            levels += [level] * len(cells)
    kriging = ear.krige_points(
        np.vstack(points), levels, anisotropy=False, scales="one", settings=ear.Settings("quick")
    )
    targets = np.random.default_rng(2).uniform(0, 99, (400, 2))
    scores = Scores.of(kriging.predict(targets), ndimage.map_coordinates(heights, targets.T))
    assert "contours" in kriging.fit.facts["Solver"] and scores.rmse < 2.5 and scores.coverage > 0.8
