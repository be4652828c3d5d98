"""Everyday jobs through QGIS, each in a new process and with its report, beside the first release."""

import tempfile
from pathlib import Path

import numpy as np
from harness import RELEASE, both_versions, busy_core, main, this_version
from landscapes import waves
from toolbox import data


def _beside_release(algorithm, **parameters):
    now, then = both_versions("everyday_job", algorithm=algorithm, **parameters)
    yield f"{now['seconds']:.1f} s, and {RELEASE} {then['seconds'] / now['seconds']:.2f} times as long"
    with busy_core():
        busy = this_version("everyday_job", algorithm=algorithm, **parameters)
    yield f"with one core busy, {busy['seconds'] / now['seconds']:.2f} times as long"


def _kriged(rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "points.csv"
        np.savetxt(path, rows, delimiter=",", header="x,y,v", comments="")
        layer = f"delimitedtext://file://{path}?xField=x&yField=y&crs=EPSG:21781"
        yield from _beside_release("krigepoints", INPUT=layer, FIELD="v")


def meuse():
    yield from _beside_release("krigepoints", INPUT=data("meuse.gpkg"), FIELD="zinc", TRANSFORM=1)


def boston():
    yield from _beside_release("smoothareas", INPUT=data("boston.gpkg"), FIELD="LOGVALUE")


def swiss_rain():
    """All 467 gauges of SIC97."""
    parts = (
        np.genfromtxt(data(f"sic97_{x}.csv"), delimiter=",", names=True, deletechars='"')
        for x in ("train", "test")
    )
    yield from _kriged(
        np.vstack([np.column_stack([one[key] for key in ("x", "y", "rainfall")]) for one in parts])
    )


def many_gauges():
    """1,320, simulated."""
    rng = np.random.default_rng(1)
    points = rng.random((1320, 2))
    values = waves(rng, 0.3, 1.0)(points) + 0.2 * rng.standard_normal(1320)
    yield from _kriged(np.column_stack([1e5 * points, values]))


def gap_tutorial():
    yield from _beside_release("fillgaps", INPUT=data("meuse_gaps.tif"), MASK=data("meuse_area.gpkg"))


if __name__ == "__main__":
    main(meuse, boston, swiss_rain, many_gauges, gap_tutorial)
