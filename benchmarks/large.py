"""Large data: beside GPBoost and GDAL, and how the cost grows."""

import tempfile
from functools import partial
from pathlib import Path

import headless
import numpy as np
import rasterio
from ear_spatial import ear_plugin as ear
from harness import alone, main, one_core, peer, restricted, score, timed, watched
from osgeo import gdal
from rasterio.fill import fillnodata
from scipy import ndimage, spatial
from shapely.geometry import Polygon
from simulation import clouds, ear_grid, rms
from toolbox import Run


def _gdal_fill(values):
    return fillnodata(values.copy(), ~np.isnan(values), max_search_distance=500)


def modis():
    headless.start()
    files = [rasterio.open(restricted(f"modis_{part}.tif")) for part in ("train", "truth")]
    train, truth = (file.read(1, masked=True).astype(float).filled(np.nan) for file in files)
    hidden, times = np.isnan(train) & ~np.isnan(truth), []
    for seed in (1, 2, 3):
        run, seconds = timed(Run, "fillgaps", INPUT=files[0].name, SEED=seed, EFFORT=1)
        times.append(seconds)
        yield (
            f"seed {seed}: {score(run.raster()[hidden], run.raster('OUTPUT_SD')[hidden], truth[hidden])} "
            f"in {seconds:.0f} s"
        )
    filled, seconds = timed(_gdal_fill, train)
    yield f"GDAL: RMSE {rms((filled - truth)[hidden]):.4g} in {seconds:.1f} s"
    points, targets = (
        np.column_stack(files[0].xy(*np.nonzero(where))) for where in (~np.isnan(train), hidden)
    )
    theirs = peer("gpboost_kriging", points=points, values=train[~np.isnan(train)], targets=targets)
    yield (
        f"GPBoost: {score(theirs['mean'], theirs['sd'], truth[hidden])} in {theirs['seconds']:.0f} s, "
        f"{theirs['seconds'] / np.mean(times):.1f} times ours"
    )


def mirrors():
    """The covariance is learned from a sample of MODIS's cells, and each mirror image draws another."""
    files = [rasterio.open(restricted(f"modis_{part}.tif")) for part in ("train", "truth")]
    for axes in ((0,), (1,), (0, 1)):
        train, truth = (np.flip(x.read(1, masked=True).astype(float).filled(np.nan), axes) for x in files)
        # The cells' width and height in metres.
        found, hidden = ear.fill_gaps(train, cell=(835, 1030)).prediction, np.isnan(train) & ~np.isnan(truth)
        yield f"flipped along {axes}: {score(found.mean[hidden], found.sd[hidden], truth[hidden])}"


def surfaces():
    rng, shape = np.random.default_rng(7), (250, 250)
    relief = np.exp(0.9 * ear_grid(rng, shape, 150, 3))
    kinds = {
        "patchy fields with sharp edges": np.tanh(4 * ear_grid(rng, shape, 30, 2.5))
        + 0.15 * rng.standard_normal(shape),
        "terrain of varying roughness": 3 * ear_grid(rng, shape, 120, 3)
        + relief * ear_grid(rng, shape, 15, 2.2),
    }
    for name, truth in kinds.items():
        gaps = clouds(rng, shape, 0.3)
        given = np.where(gaps, np.nan, truth)
        found = ear.fill_gaps(given).prediction
        yield (
            f"{name}: {score(found.mean[gaps], found.sd[gaps], truth[gaps])}; GDAL RMSE "
            f"{rms((_gdal_fill(given) - truth)[gaps]):.4g}"
        )
    for name, part in (
        ("flattest", relief < np.quantile(relief, 0.25)),
        ("roughest", relief > np.quantile(relief, 0.75)),
    ):
        yield (
            f"its {name} quarter: {score(found.mean[gaps & part], found.sd[gaps & part], truth[gaps & part])}"
        )


def _scattered(count, side):
    rng = np.random.default_rng(5)
    field, points = ear_grid(rng, (2000, 2000), 120), rng.random((count, 2))
    targets = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    values, truth = (
        ndimage.map_coordinates(field, 1999 * rows.T, order=1) + 0.3 * rng.standard_normal(len(rows))
        for rows in (points, targets)
    )
    return points, values, targets, truth


def _krige(points, values, targets, settings):
    return ear.krige_points(points, values, settings=settings).predict(targets, monitor=settings.monitor)


def points():
    *given, truth = _scattered(100000, 1000)
    found, seconds = timed(_krige, *given, ear.Settings())
    yield f"ours: {score(found.mean, found.sd, truth)} in {seconds:.0f} s"
    theirs = peer("gpboost_kriging", **dict(zip(("points", "values", "targets"), given)))
    yield (
        f"GPBoost: {score(theirs['mean'], theirs['sd'], truth)} in {theirs['seconds']:.0f} s, "
        f"{theirs['seconds'] / seconds:.1f} times ours"
    )


def _time_points(count):
    return watched(partial(_krige, *_scattered(count, int(np.sqrt(count)))[:3]))


def _time_cells(count):
    rng, shape = np.random.default_rng(6), (int(np.sqrt(count)),) * 2
    values = np.where(clouds(rng, shape, 0.2), np.nan, ear_grid(rng, shape))
    return watched(lambda settings: ear.fill_gaps(values, settings=settings))


def _time_polygons(count):
    rng = np.random.default_rng(6)
    points = rng.random((count, 2))
    cells = spatial.Voronoi(np.vstack([points, [[-9, -9], [9, -9], [-9, 9], [9, 9]]]))
    polygons = [
        Polygon(cells.vertices[cells.regions[region]].clip(-0.01, 1.01))
        for region in cells.point_region[:count]
    ]
    values = ndimage.map_coordinates(
        ear_grid(rng, (1000, 1000), 3000 / np.sqrt(count / 10)), 999 * points.T, order=1
    ) + 0.5 * rng.standard_normal(count)
    return watched(
        lambda settings: ear.smooth_areas(
            values, ear.build_contiguity(polygons, monitor=settings.monitor), settings=settings
        )
    )


def _growth(task, count):
    ((small, _), little), ((large, wait), much) = alone(task, count), alone(task, 10 * count)
    yield (
        f"{count:,} to {10 * count:,}: {small:.0f} to {large:.0f} s ({large / small:.1f} times), "
        f"{little:.2f} to {much:.2f} GB ({much / little:.1f} times)"
    )
    yield f"longest wait for a cancel: {wait:.1f} s"


def _time_modis():
    headless.start()
    return timed(Run, "fillgaps", INPUT=restricted("modis_train.tif"), EFFORT=1)[1], None


def cores():
    jobs = {
        "MODIS": (_time_modis,),
        "a million points": (_time_points, 10**6),
        "a million cells": (_time_cells, 10**6),
        "200,000 polygons": (_time_polygons, 200000),
    }
    for name, job in jobs.items():
        with one_core():
            slow = alone(*job)[0][0]
        quick = alone(*job)[0][0]
        yield f"{name}: {quick:.0f} s, and {slow / quick:.2f} times as long on one core"


def more_points():
    return _growth(_time_points, 100000)


def more_cells():
    return _growth(_time_cells, 100000)


def more_polygons():
    return _growth(_time_polygons, 20000)


def _smooth_huge(folder):
    headless.start()
    paths = {key: str(folder / f"{key}.tif") for key in ("INPUT", "OUTPUT", "OUTPUT_SD")}
    return timed(Run, "smoothraster", EFFORT=1, **paths)[1]


def huge():
    rng = np.random.default_rng(8)
    # A field with free edges joins its mirror image smoothly.
    field = ear_grid(rng, (2000, 2000), 40)
    with tempfile.TemporaryDirectory() as name:
        file = gdal.GetDriverByName("GTiff").Create(
            f"{name}/INPUT.tif", 20000, 20000, 1, gdal.GDT_Float32, ["TILED=YES"]
        )
        for row, column in np.ndindex(10, 10):
            tile = field[:: (-1) ** row, :: (-1) ** column] + 0.5 * rng.standard_normal(field.shape)
            file.GetRasterBand(1).WriteArray(tile, 2000 * column, 2000 * row)
        file = None
        seconds, memory = alone(_smooth_huge, Path(name))
    yield f"20,000 × 20,000 through QGIS: {seconds:.0f} s, {memory:.2f} GB"


if __name__ == "__main__":
    main(modis, mirrors, surfaces, points, more_points, more_cells, more_polygons, cores, huge)
