"""Everyday jobs through QGIS, each in a new process and with its report, beside the first release."""

import tempfile
from pathlib import Path

import numpy as np
import rasterio
from ear_spatial.ear_plugin.results.predictions import NormalPrediction
from ear_spatial.ear_plugin.results.scores import Scores
from harness import RELEASE, both_versions, busy_core, main, this_version
from landscapes import waves
from osgeo import ogr
from simulation import clouds, ear_grid
from toolbox import data, make_raster


def _seconds(algorithm, **parameters):
    return float(this_version("everyday_job", algorithm=algorithm, **parameters)["seconds"])


def _beside_release(algorithm, **parameters):
    now, then = both_versions("everyday_job", algorithm=algorithm, **parameters)
    times = [float(now["seconds"]), *(_seconds(algorithm, SEED=seed, **parameters) for seed in (2, 3))]
    yield (
        f"{np.median(times):.1f} s ({min(times):.1f} to {max(times):.1f} over three seeds), and {RELEASE} "
        f"{then['seconds'] / np.median(times):.2f} times as long"
    )
    yield f"the progress bar is at most {100 * now['drift']:.0f} points from the share of the time"
    with busy_core():
        yield f"with one core busy, {_seconds(algorithm, **parameters) / times[0]:.2f} times as long"


def _kriged(points, values):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "points.csv"
        np.savetxt(path, np.column_stack([points, values]), delimiter=",", header="x,y,v", comments="")
        layer = f"delimitedtext://file://{path}?xField=x&yField=y&crs=EPSG:21781"
        yield from _beside_release("krigepoints", INPUT=layer, FIELD="v")


def _swiss_rain():
    """All 467 gauges of SIC97."""
    files = (data(f"sic97_{part}.csv") for part in ("train", "test"))
    rows = np.concatenate([np.genfromtxt(x, delimiter=",", names=True, deletechars='"') for x in files])
    return np.column_stack([rows["x"], rows["y"]]), rows["rainfall"]


def _many_gauges():
    """Simulated: 1,320, and then 2,000 more."""
    rng = np.random.default_rng(1)
    points = rng.random((3320, 2))
    return 1e5 * points, waves(rng, 0.3, 1.0)(points) + 0.2 * rng.standard_normal(3320)


def meuse():
    yield from _beside_release("krigepoints", INPUT=data("meuse.gpkg"), FIELD="zinc", TRANSFORM=1)


def boston():
    yield from _beside_release("smoothareas", INPUT=data("boston.gpkg"), FIELD="LOGVALUE")


def swiss_rain():
    yield from _kriged(*_swiss_rain())


def many_gauges():
    yield from _kriged(*(x[:1320] for x in _many_gauges()))


def gap_tutorial():
    yield from _beside_release("fillgaps", INPUT=data("meuse_gaps.tif"), MASK=data("meuse_area.gpkg"))


def _moved(name, runs):
    """Each run has what is given, which of the predictions are scored, and their true values."""
    found = [(both_versions("hidden_values", **given), rows) for given, rows, _ in runs]
    now, then = (
        Scores.of(
            NormalPrediction(
                *(np.concatenate([x[version][key][rows] for x, rows in found]) for key in ("mean", "sd"))
            ),
            np.concatenate([truth for _, _, truth in runs]),
        )
        for version in (0, 1)
    )
    return f"{name}: RMSE {now.rmse / then.rmse:.3f} and CRPS {now.crps / then.crps:.3f} of {RELEASE}'s"


def _hiding(points, values, hidden):
    given = {"points": points[~hidden], "values": values[~hidden], "targets": points[hidden]}
    return given, slice(None), values[hidden]


def hidden_data():
    """With no transform in either version."""
    source = ogr.Open(data("meuse.gpkg"))
    rows = np.array([(*one.geometry().GetPoint_2D(), np.log(one["zinc"])) for one in source.GetLayer(0)])
    yield _moved("Meuse", [_hiding(rows[:, :2], rows[:, 2], np.arange(155) % 5 == x) for x in range(5)])
    yield _moved("Swiss rain", [_hiding(*_swiss_rain(), np.arange(467) % 5 == x) for x in range(3)])
    yield _moved("1,320 gauges", [_hiding(*_many_gauges(), np.arange(3320) >= 1320)])
    files = (rasterio.open(data(f"meuse_{name}.tif")) for name in ("gaps", "dist"))
    values, truth = (file.read(1, masked=True).astype(float).filled(np.nan) for file in files)
    gaps = np.isnan(values) & ~np.isnan(truth)
    yield _moved("Gap tutorial", [({"values": values}, gaps, truth[gaps])])


def nodata():
    """Smooth raster, with a coast and clouds over a third of it, beside the same raster complete."""
    for side in (256, 1024, 2048, 4096):
        rng, shape = np.random.default_rng(side), (side, side)
        values = ear_grid(rng, shape, 30) + 0.5 * rng.standard_normal(shape)
        gaps = clouds(rng, shape, 0.15) | clouds(rng, shape, 0.2, side / 2)
        with tempfile.TemporaryDirectory() as folder:
            complete, gappy = (
                _seconds("smoothraster", INPUT=make_raster(Path(folder) / f"{name}.tif", grid))
                for name, grid in (("complete", values), ("gappy", np.where(gaps, np.nan, values)))
            )
        yield f"{side} × {side}: {gappy:.1f} s, {gappy / complete:.1f} times as long as complete"


if __name__ == "__main__":
    main(meuse, boston, swiss_rain, many_gauges, gap_tutorial, hidden_data, nodata)
