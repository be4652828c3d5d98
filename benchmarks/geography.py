"""Barriers, the globe and downscaling."""

import headless
import numpy as np
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.geometry.globe import near_longitude
from ear_spatial.ear_plugin.geometry.segments import is_inside, segments_of
from ear_spatial.ear_plugin.graphs.partition import equal_blocks
from ear_spatial.ear_plugin.results.scores import Scores
from harness import alone, main, restricted, score, timed
from landscapes import archipelago, districts, global_cells, global_field, two_tiers, waves
from osgeo import ogr
from shapely import wkb
from shapely.ops import unary_union
from simulation import clouds, rms
from toolbox import data


def _table(path, field="v"):
    rows = np.genfromtxt(path, delimiter=",", names=True, deletechars='"')
    return np.column_stack([rows["x"], rows["y"]]), rows[field]


def _layer(path, *fields):
    source = ogr.Open(path)
    features = list(source.GetLayer())
    shapes = [wkb.loads(bytes(one.GetGeometryRef().ExportToWkb())) for one in features]
    return shapes, *(np.array([one[name] for one in features]) for name in fields)


def _scored(kriging, targets, truth, **options):
    found = kriging.predict(targets, **options)
    known = np.isfinite(found.mean)
    return score(found.mean[known], found.sd[known], truth[known])


def horseshoe():
    (shapes, values), land = _layer(data("horseshoe.gpkg"), "v"), _layer(data("horseshoe_land.gpkg"))[0]
    points, truth = [shape.coords[0] for shape in shapes], _table(data("horseshoe_test.csv"))
    for name, barriers in (("with the land", land), ("without", [])):
        kriging, seconds = timed(ear.krige_points, points, values, barriers=barriers)
        yield f"{name}: {_scored(kriging, *truth, uncertainty='surface')}, {seconds:.0f} s"


def _soil_and_rain(name, field):
    return (_table(data(f"{name}_{part}.csv"), field) for part in ("train", "test"))


def mesh():
    """With no barrier, beside the Matérn."""
    for case in [("sic97", "rainfall"), *(("jura", metal) for metal in ("Cd", "Co", "Ni", "Zn"))]:
        train, (targets, truth) = _soil_and_rain(*case)
        (plain, first), (kriging, second) = (
            timed(ear.krige_points, *train, model=x) for x in ("matern", "spde")
        )
        ratio = np.divide(*(Scores.of(one.predict(targets), truth).crps for one in (kriging, plain)))
        yield f"{case[1]}: CRPS ratio {ratio:.3f}, in {second:.0f} s against {first:.0f}"


def halving():
    """The whole fit again, with triangles of half the size."""
    for case in (("jura", "Zn"), ("sic97", "rainfall")):
        train, (targets, _) = _soil_and_rain(*case)
        kriging = ear.krige_points(*train, model="spde")
        finer = ear.krige_points(
            *train, model="spde", mesh_size=kriging._mesh.side * kriging._lattice.layout.cell / 2
        )
        usual, halved = (one.predict(targets, uncertainty="surface") for one in (kriging, finer))
        moves = np.abs(halved.mean - usual.mean) / usual.sd
        yield f"{case[1]}: moves {rms(moves):.3f} SD of the surface, and at most {moves.max():.3f}"


def coast():
    rng = np.random.default_rng(1)
    land, field, points = archipelago(rng, 100_000), waves(rng, 0.3, 1.0), rng.random((60000, 2))
    on_land = np.any(
        [is_inside(segments_of([np.array(one.exterior.coords)]), points) for one in land], axis=0
    )
    (points, cells), times = np.split(points[~on_land], [10000]), []
    values = field(points) + 0.2 * rng.standard_normal(10000)
    for barriers in ([], land):
        kriging, seconds = timed(ear.krige_points, points, values, barriers=barriers)
        scores, more = timed(_scored, kriging, cells, field(cells), uncertainty="surface")
        times.append(seconds + more)
        yield (
            f"{kriging.fit.facts.get('Mesh', 'no barriers')}: {seconds:.1f} s, and {more:.1f} s for "
            f"{len(cells):,} places; {scores}"
        )
    yield f"ratio {times[1] / times[0]:.2f}"


def _countries():
    from qgis.core import QgsApplication

    headless.start()
    source = ogr.Open(QgsApplication.pkgDataPath() + "/resources/data/world_map.gpkg")
    return [bytes(one.GetGeometryRef().ExportToWkb()) for one in source.GetLayerByName("countries")]


def argo():
    (points, values), (targets, truth) = (
        _table(restricted(f"argo_{part}.csv")) for part in ("train", "test")
    )
    kriging, seconds = timed(ear.krige_points, points, values, geographic=True)
    yield f"{_scored(kriging, targets, truth)}, {seconds:.0f} s"
    turned = ear.krige_points(near_longitude(points + [77.7, 0], 0), values, geographic=True)
    yield (
        "turned by 77.7°: moves at most "
        f"{np.abs(turned.predict(targets + [77.7, 0]).mean - kriging.predict(targets).mean).max():.1g}"
    )


def argo_and_land():
    (points, values), truth = (_table(restricted(f"argo_{part}.csv")) for part in ("train", "test"))
    kriging, seconds = timed(ear.krige_points, points, values, geographic=True, barriers=_countries())
    yield f"{_scored(kriging, *truth)}, {seconds:.0f} s; {kriging.fit.facts['Mesh']}"


def global_raster():
    """One degree, with a fifth under cloud; as a globe, and as a plane."""
    rng = np.random.default_rng(1)
    truth = global_field(rng, 0.5, 1.0)(global_cells(180)).reshape(180, 360)
    noisy, gaps = truth + 0.1 * rng.standard_normal(truth.shape), clouds(rng, truth.shape, 0.2)
    for name, where in (("sphere", {"extent": (-180, -90, 180, 90), "geographic": True}), ("plane", {})):
        found, seconds = timed(ear.fill_gaps, np.where(gaps, np.nan, noisy), **where)
        yield (
            f"filled on the {name}: "
            f"{score(found.prediction.mean[gaps], found.prediction.sd[gaps], noisy[gaps])}, {seconds:.0f} s"
        )
        found, seconds = timed(ear.smooth_raster, noisy, **where)
        yield (
            f"smoothed on the {name}: "
            f"{score(found.prediction.mean.ravel(), found.prediction.sd.ravel(), truth.ravel())}, "
            f"{seconds:.0f} s"
        )


def _beside_area_weighting(runs):
    squares, covered = np.zeros(2), []
    for found, truth, weighted in runs:
        lower, upper = found.targets.interval()
        squares += np.array([rms(found.targets.mean - truth), rms(weighted - truth)]) ** 2
        covered.append(np.mean((lower <= truth) & (truth <= upper)))
    return (
        f"RMSE {np.sqrt(squares[0] / squares[1]):.2f} of area weighting's, covering {np.mean(covered):.1%} "
        f"(from {min(covered):.0%} to {max(covered):.0%})"
    )


def districts_to_tracts():
    def run(seed, nu):
        rng = np.random.default_rng(seed)
        sources, values, targets, truth, weighted = two_tiers(rng, waves(rng, 0.4, nu))
        return ear.downscale(sources, values, targets=targets), truth, weighted

    for nu in (2, 1, 0.5):
        yield f"ν = {nu}, 12 fields: {_beside_area_weighting(run(100 + seed, nu) for seed in range(12))}"


def _regrouped(name, field, size, quantity):
    """From compact groups of about ``size`` back to the areas themselves."""
    shapes, values = _layer(data(name), field)
    shapes, labels = [one.buffer(0) for one in shapes], np.zeros(len(values), dtype=int)
    blocks = equal_blocks(np.array([one.centroid.coords[0] for one in shapes]), len(shapes) // size)
    for label, block in enumerate(blocks):
        labels[block] = label
    areas, groups = (
        np.array([one.area for one in shapes]),
        [unary_union([shapes[i] for i in x]) for x in blocks],
    )
    shares = areas / np.bincount(labels, areas)[labels]
    given = np.bincount(labels, values * (shares if quantity == "mean" else 1))
    found = ear.downscale(groups, given, quantity=quantity, targets=shapes, geographic=True)
    return found, values, given[labels] * (1 if quantity == "mean" else shares)


def real_areas():
    cases = [("boston.gpkg", field, 10, "mean") for field in ("CMEDV", "NOX", "LSTAT", "RM", "CRIM")]
    for case in [*cases, ("nc_sids.gpkg", "BIR74", 4, "total")]:
        yield f"{case[0]} {case[1]}: {_beside_area_weighting([_regrouped(*case)])}"


def _million_cells():
    rng = np.random.default_rng(1)
    seeds = rng.random((3000, 2))
    totals = np.exp(waves(rng, 0.1, 1.0)(seeds))
    found, seconds = timed(ear.downscale, districts(seeds), totals, quantity="total", pixel_size=0.001)
    return seconds, found.surface.mean.size, np.nansum(found.surface.mean) / totals.sum() - 1


def million_cells():
    (seconds, cells, error), peak = alone(_million_cells)
    yield (
        f"3,000 polygons to {cells:,} cells: {seconds:.0f} s, {peak:.2f} GB; the grand total is off by "
        f"{error:.0e}"
    )


if __name__ == "__main__":
    main(
        horseshoe,
        mesh,
        halving,
        coast,
        argo,
        argo_and_land,
        global_raster,
        districts_to_tracts,
        real_areas,
        million_cells,
    )
