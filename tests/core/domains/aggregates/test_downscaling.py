"""Downscaling: against dense algebra, and that it adds up."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.aggregates.matching import matching_shifts
from ear_spatial.ear_plugin.domains.aggregates.solver import AggregateSolver
from ear_spatial.ear_plugin.geometry.polygons import Polygons
from ear_spatial.ear_plugin.likelihoods import links
from ear_spatial.ear_plugin.progress import QUIET
from hypothesis import given, settings
from hypothesis import strategies as st
from landscapes import districts, island, two_tiers, waves
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from shapely.geometry import Point, box
from simulation import dense_posterior, rms

QUICK = settings(max_examples=10, deadline=None, derandomize=True, database=None)
FIXED = ear.Settings(priors="nu = 1.5; range = 0.5; spatial_sd = 1")
RNG = np.random.default_rng(0)
SEEDS = RNG.random((12, 2))
SOURCES, TRACTS, FIELD = districts(SEEDS), districts(RNG.random((40, 2))), waves(RNG, 0.5, 1.5)
SQUARES = [box(x / 4, y / 4, (x + 1) / 4, (y + 1) / 4) for x, y in np.ndindex(4, 4)]


def centres(side):
    """Of a raster over the unit square, in row order."""
    down, across = (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    return np.column_stack([across, 1 - down])


@pytest.mark.slow
@QUICK
@given(st.integers(0, 999))
def test_lattice_nodes_within_polygons_against_shapely(seed):
    rng = np.random.default_rng(seed)
    polygons = Polygons.read(
        [island(rng, [0.5, 0.5], 0.2, 60), SQUARES[5].difference(Point(0.4, 0.4).buffer(0.07))], "", QUIET
    )
    owners, indices = polygons.nodes_within(np.zeros(2), np.array([0.05, 0.02]))
    for owner, (shape, step) in enumerate(zip(polygons.shapes, (0.05, 0.02))):
        nodes = [
            x
            for x in (np.indices((60, 60)).reshape(2, -1).T - 10).tolist()
            if shape.contains(Point(step * (np.array(x) + 0.5)))
        ]
        assert abs(len(nodes) - np.sum(owners == owner)) <= 26 and set(map(tuple, nodes)) <= set(
            map(tuple, indices[owners == owner].tolist())
        )
    # Tiles share no node and miss none.
    assert (
        len(np.unique(Polygons.read(SOURCES, "", QUIET).nodes_within(np.zeros(2), 1 / 40)[1], axis=0)) == 1600
    )


@pytest.mark.parametrize(
    "link",
    [
        links.IDENTITY,
        links.LogLink(),
        links.PowerLink(0.5),
        links.ShiftedLogLink(0.3),
        links.ClippedLink(1.0),
        links.AngularLink(1.0),
    ],
)
@QUICK
@given(st.integers(0, 999))
def test_shifts_match_the_means_under_every_link(link, seed):
    rng = np.random.default_rng(seed)
    latent, wanted = (
        rng.normal(rng.normal(0, 3, (20, 1)), 1, (20, 30)),
        rng.beta(0.5, 0.5, 20).clip(1e-4, 1 - 1e-4),
    )

    def mean_after(shifts):
        return link.to_data(latent + shifts[:, None]).mean(axis=1)

    assert mean_after(matching_shifts(mean_after, wanted, link, 1.0)) == pytest.approx(wanted, rel=1e-4)


def test_it_matches_dense_algebra_on_a_fine_grid():
    """Thirty supports stand for a hundred cells. That may cost a tenth of an SD, and a tenth of the SDs."""
    cells = centres(40)
    labels, quarters = (cells * 4).astype(int) @ [4, 1], (cells * 8).astype(int) @ [8, 1]
    rows = np.vstack(
        [
            (labels == np.arange(16)[:, None]) / 100,
            (quarters == np.arange(64)[:, None]) / 25,
            np.eye(1600)[::7],
        ]
    )
    scaled, depth = (
        np.sqrt(12) * cdist(cells, cells) / 0.5,
        lambda points: np.sin(9 * points[:, 0] * points[:, 1]),
    )
    values = np.append(rows[:16] @ (FIELD(cells) + depth(cells)), [np.nan] * (len(rows) - 16))
    values[3] = np.nan
    design = np.column_stack([np.ones(len(rows)), rows @ depth(cells)])
    mean, variance = dense_posterior(rows @ ((1 + scaled) * np.exp(-scaled)) @ rows.T, design, values, 0)
    targets = [box(x / 8, y / 8, (x + 1) / 8, (y + 1) / 8) for x, y in np.ndindex(8, 8)]
    found = ear.downscale(
        SQUARES,
        values[:16],
        targets=targets,
        covariate_rasters={"depth": depth},
        pixel_size=1 / 40,
        transform="none",
        settings=FIXED,
    )
    for (own, sd), part in zip(
        [
            (found.targets.mean, found.targets.sd),
            (found.surface.mean.ravel()[::7], found.surface.sd.ravel()[::7]),
        ],
        (slice(16, 80), slice(80, None)),
    ):
        assert rms((own - mean[part]) / sd) < 0.1 and rms(sd / np.sqrt(variance[part]) - 1) < 0.1


def test_the_likelihood_is_that_of_the_supports(monkeypatch):
    solvers = []
    monkeypatch.setattr(AggregateSolver, "near", lambda self, centres: solvers.append(self) or np.arange(12))
    ear.downscale(SOURCES, FIELD(SEEDS), pixel_size=0.1, settings=FIXED)
    (solver,), values = solvers, {"nu": 0.7, "range": 0.4, "spatial_sd": 1.3}
    covariance, supports = solver.model.at(values), solver.supports
    among = covariance.between(supports.cells, supports.cells) + covariance.noise * np.eye(
        len(supports.cells)
    )
    whole, gram = supports.averaging @ among @ supports.averaging.T, solver.gram(values)
    assert gram.log_det == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-5)
    assert gram.matrix == pytest.approx(solver.columns.T @ np.linalg.solve(whole, solver.columns), rel=1e-5)


@pytest.mark.slow
def test_blocks_give_nearly_what_all_the_polygons_do(monkeypatch):
    seeds = np.random.default_rng(1).random((48, 2))
    whole = ear.downscale(districts(seeds), FIELD(seeds), targets=TRACTS, pixel_size=0.05, settings=FIXED)
    for name, value in (("_ONE_BLOCK", 20), ("_BLOCK", 12)):
        monkeypatch.setattr(f"ear_spatial.ear_plugin.domains.aggregates.solver.{name}", value)
    blocked = ear.downscale(districts(seeds), FIELD(seeds), targets=TRACTS, pixel_size=0.05, settings=FIXED)
    for first, second in ((whole.surface, blocked.surface), (whole.targets, blocked.targets)):
        assert rms((first.mean - second.mean) / first.sd) < 0.15 and rms(second.sd / first.sd - 1) < 0.15


def people(points):
    return np.where(
        points[:, 0] + points[:, 1] > 0.8, np.exp(3 * np.sin(11 * points[:, 0]) * points[:, 1]), np.nan
    )


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, people])
@pytest.mark.parametrize("transform", ["auto", "none", "sqrt"])
def test_totals_add_up_and_are_never_negative(weight, transform):
    totals = np.append([0, 0, 1e4], np.exp(3 + 2 * FIELD(SEEDS[3:])))
    pieces = [
        (row, one.intersection(tract))
        for row, one in enumerate(SOURCES)
        for tract in TRACTS
        if one.intersection(tract).area
    ]
    owners, priors = np.array([row for row, _ in pieces]), ear.Settings(priors="nu = 1; range = 0.5")
    targets = [piece for _, piece in pieces]
    found = ear.downscale(
        SOURCES,
        totals,
        quantity="total",
        targets=targets,
        weight_raster=weight,
        pixel_size=0.02,
        transform=transform,
        settings=priors,
    )
    assert np.bincount(owners, found.targets.mean) == pytest.approx(totals, rel=1e-6)
    assert np.bincount(cKDTree(SEEDS).query(centres(50))[1], found.surface.mean.ravel()) == pytest.approx(
        totals, rel=1e-6
    )
    assert min(found.surface.quantile(0.001).min(), found.targets.quantile(0.001).min()) >= 0
    assert np.all(found.targets.quantile(0.999) <= totals[owners] * (1 + 1e-6))


def test_a_total_goes_where_its_weight_is_and_a_mean_is_over_it():
    cells, labels = centres(40), (centres(40) * 4).astype(int) @ [4, 1]
    weights = np.nan_to_num(people(np.round(cells * 40 - 0.5) / 40))

    def raster(points):
        return people(np.floor(points * 40) / 40)

    totals = np.bincount(labels, weights * np.exp(0.01 * FIELD(cells)))
    found = ear.downscale(
        SQUARES,
        totals,
        quantity="total",
        weight_raster=raster,
        pixel_size=1 / 40,
        settings=ear.Settings(priors="nu = 1; range = 0.5"),
    )
    assert rms(found.surface.mean.ravel()[weights > 0] / weights[weights > 0] - 1) < 0.02
    assert not found.surface.mean.ravel()[weights == 0].any()
    means = ear.downscale(
        SQUARES,
        FIELD(SEEDS[[*range(12), 0, 1, 2, 3]]),
        weight_raster=raster,
        pixel_size=1 / 40,
        settings=FIXED,
    )
    assert np.bincount(labels, weights * means.surface.mean.ravel())[15] / np.bincount(labels, weights)[
        15
    ] == pytest.approx(FIELD(SEEDS[[3]])[0])
    assert "no weight, and went by area instead: index 0" in " ".join(means.fit.warnings)


def test_a_source_as_its_own_target_is_certain_and_small_ones_keep_their_totals():
    speck = box(2, 2, 2.001, 2.001)
    targets = [SOURCES[4], box(5, 5, 6, 6), box(0.9, 0.9, 1.5, 1.5)]
    found = ear.downscale(
        [*SOURCES, speck],
        np.arange(13.0) + 1,
        quantity="total",
        targets=targets,
        pixel_size=0.1,
        settings=FIXED,
    )
    assert (
        found.targets.mean[0] == pytest.approx(5)
        and found.targets.sd[0] < 1e-6
        and np.isnan(found.targets.mean[1])
    )
    assert np.nansum(found.surface.mean) == pytest.approx(91)
    assert all(
        words in " ".join(found.fit.warnings)
        for words in ("no cell of their own", "1 target(s) lie outside", "1 target(s) reach beyond")
    )


@pytest.mark.parametrize("copies", [1, 3])
def test_a_part_never_gets_more_than_its_whole(copies):
    """However rough the densities, and whether or not the targets overlap."""
    totals, priors = (
        np.exp(np.random.default_rng(0).normal(5, 3, 16)),
        ear.Settings(priors="nu = 0.3; range = 0.2; spatial_sd = 4"),
    )
    targets = [one.buffer(-width) for width in (0.005, 0.12, 0.05)[:copies] for one in SQUARES]
    found = ear.downscale(
        SQUARES, totals, quantity="total", targets=targets, pixel_size=0.1, settings=priors
    ).targets
    assert np.all(found.quantile(0.999) <= np.tile(totals, copies) * (1 + 1e-9))
    assert np.median(found.mean[:16] / totals) > 0.75


def test_hamlets_far_smaller_than_a_pixel_keep_their_people():
    built = np.zeros((1000, 1000))
    built[tuple(np.random.default_rng(0).integers(0, 1000, (2, 150)))] = 1
    inhabited = built.reshape(8, 125, 8, 125).sum(axis=(1, 3))
    totals = inhabited.reshape(4, 2, 4, 2).sum(axis=(1, 3))[::-1].T.ravel() * np.linspace(9, 11, 16)
    priors = ear.Settings(priors="nu = 1; range = 1; spatial_sd = 0.1")
    found = ear.downscale(
        SQUARES,
        totals,
        quantity="total",
        weight_raster=(built, (0, 0, 1, 1)),
        pixel_size=1 / 8,
        settings=priors,
    )
    assert found.surface.mean == pytest.approx(10 * inhabited, rel=0.3)


def test_percentages_that_pass_100_get_a_warning():
    found = ear.downscale(
        SOURCES,
        99.5 - 5 * np.abs(FIELD(SEEDS)),
        pixel_size=0.1,
        settings=ear.Settings(priors="nu = 1; range = 0.3; spatial_sd = 5"),
    )
    assert "No value is above 100" in " ".join(found.fit.warnings)


@pytest.mark.slow
def test_classes_that_differ_tenfold_are_learned_from_totals():
    """Their effect on the log of a total is far from linear in their share."""
    rng, seeds = np.random.default_rng(2), np.random.default_rng(3).random((40, 2))
    cover, cells = waves(rng, 0.15, 2.0), centres(100)
    totals = np.bincount(
        cKDTree(seeds).query(cells)[1], np.where(cover(cells) > 0.5, 10, 1) * np.exp(0.2 * FIELD(cells))
    )
    table = (cover(cells) > 0.5).reshape(100, 100)
    towns = {
        "land": lambda points: (
            1.0
            + table[
                (100 - 100 * points[:, 1]).astype(int).clip(0, 99),
                (100 * points[:, 0]).astype(int).clip(0, 99),
            ]
        )
    }
    found = ear.downscale(
        districts(seeds),
        totals,
        quantity="total",
        class_rasters=towns,
        pixel_size=0.01,
        settings=ear.Settings("quick", priors="nu = 1.5; range = 0.5"),
    )
    assert found.surface.mean[table].mean() / found.surface.mean[~table].mean() == pytest.approx(10, rel=0.25)


@pytest.mark.slow
def test_a_smooth_field_beats_area_weighting_with_honest_intervals():
    """Fifty values pin down the size of the errors to some 20%. The benchmark pools many fields.

    They cannot rule out local variation, which this field lacks, so the intervals are on the wide side.
    """
    rng = np.random.default_rng(5)
    sources, values, targets, truth, weighted = two_tiers(rng, waves(rng, 0.4, 2.0, count=200), side=200)
    found = ear.downscale(sources, values, targets=targets, pixel_size=0.05, settings=ear.Settings("quick"))
    assert rms(found.targets.mean - truth) < 0.7 * rms(weighted - truth)
    assert 0.6 < rms((found.targets.mean - truth) / found.targets.sd) < 1.4


def test_totals_on_the_globe_go_by_true_area():
    zones = [box(x, y, x + 90, y + 90) for x in range(-180, 180, 90) for y in (-90, 0)]
    priors = ear.Settings(priors="nu = 1; range = 1e7; spatial_sd = 0.001")
    found = ear.downscale(
        zones,
        100 + np.arange(8) / 100,
        quantity="total",
        targets=[box(-180, 0, -90, 30)],
        pixel_size=10,
        geographic=True,
        settings=priors,
    )
    assert found.targets.mean[0] == pytest.approx(50, rel=0.01)
    assert found.surface.mean[0, 0] / found.surface.mean[8, 0] == pytest.approx(
        np.tan(np.radians(5)), rel=0.01
    )


@pytest.mark.parametrize(
    "options, words",
    [
        ({"quantity": "total"}, "cannot be negative"),
        ({"weight_raster": lambda points: points[:, 0] - 0.5}, "negative values"),
        ({"weight_raster": lambda points: 0 * points[:, 0]}, "zero or NoData in every polygon"),
        ({"weight_raster": np.ones((3, 3))}, "as a function"),
        ({"targets": [box(5, 5, 6, 6)]}, "No target overlaps"),
        ({"targets": [Point(0, 0)]}, "list of polygons"),
        ({"pixel_size": 1e-5}, "larger pixels"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ear.InputError, match=words):
        ear.downscale(SOURCES, np.arange(12.0) - 3, **options)


def plots_and_blocks(side=24, block=4):
    """Unit squares, the blocks that they make up, and the block of each square."""
    corners = np.indices((side, side)).reshape(2, -1).T
    blocks = [box(x, y, x + block, y + block) for x in range(0, side, block) for y in range(0, side, block)]
    owners = corners[:, 0] // block * (side // block) + corners[:, 1] // block
    return [box(x, y, x + 1, y + 1) for x, y in corners], blocks, owners


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["mean", "total"])
def test_intervals_allow_for_variation_within_a_polygon(quantity):
    """The variation within the blocks is as large as that between them, and leaves little trace there."""
    rng = np.random.default_rng(2)
    plots, blocks, owners = plots_and_blocks()
    centres = np.array([plot.centroid.coords[0] for plot in plots])
    truth = 0.5 * (waves(rng, 12, 1.5)(centres) + rng.standard_normal(len(plots)))
    truth = np.exp(truth) if quantity == "total" else truth
    values = np.bincount(owners, truth) / (1 if quantity == "total" else 16)
    found = ear.downscale(blocks, values, quantity=quantity, targets=plots, pixel_size=1)
    lower, upper = found.targets.interval()
    assert 0.85 < np.mean((lower < truth) & (truth < upper)) < 0.995
    np.testing.assert_allclose(np.bincount(owners, found.targets.mean), np.bincount(owners, truth))
    # A cell and a target of the same ground tell the same story.
    cell_means, cell_sds = (np.rot90(one, -1).ravel() for one in (found.surface.mean, found.surface.sd))
    assert rms((cell_means - found.targets.mean) / found.targets.sd) < 0.1
    assert np.median(cell_sds / found.targets.sd) == pytest.approx(1, abs=0.2)


def test_the_local_variation_follows_the_variance_law():
    """With no field, a quarter of a polygon has the variance (4^b − 1) σ². Its mean is (3 / ln 4 − 1) σ²."""
    plots, blocks, owners = plots_and_blocks(6, 2)
    priors = ear.Settings(priors="nu = 1; range = 3; spatial_sd = 1e-4; noise_sd = 0.5")
    found = ear.downscale(blocks, np.arange(9.0) - 4, targets=plots, pixel_size=1, settings=priors)
    np.testing.assert_allclose(found.targets.mean, owners - 4, atol=1e-3)
    np.testing.assert_allclose(found.targets.sd, 0.5 * np.sqrt(3 / np.log(4) - 1), rtol=0.1)


def test_the_local_variation_of_totals_is_white_noise():
    plots, blocks, _ = plots_and_blocks(6, 2)
    priors = ear.Settings(priors="nu = 1; range = 3; spatial_sd = 1e-4; noise_sd = 0.05")
    totals = 400.0 + np.arange(9)
    found = ear.downscale(blocks, totals, quantity="total", transform="log", targets=plots, settings=priors)
    np.testing.assert_allclose(found.targets.sd / found.targets.mean, 0.05 * np.sqrt(3), rtol=0.1)


@pytest.mark.slow
def test_totals_are_scored_as_totals_and_an_empty_polygon_is_named():
    _, blocks, _ = plots_and_blocks(20, 4)
    totals = 1000 * np.exp(0.3 * np.random.default_rng(0).standard_normal(25))
    totals[[3, 4, 9, 14]] = np.nan
    found = ear.downscale(blocks, totals, quantity="total", pixel_size=1, settings=ear.Settings("quick"))
    np.testing.assert_allclose(found.fit.validation.observed, totals[~np.isnan(totals)])
    assert found.added_total == pytest.approx(found.surface.mean.sum() - np.nansum(totals))
    assert f"index 3, index 4, index 9, index 14. That adds {found.added_total:,.0f}" in found.fit.warnings[0]
    assert not found.fit.checks_passed and "predicted for polygons with no value" in found.fit.warnings[-1]
