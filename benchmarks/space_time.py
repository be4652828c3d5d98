"""Trends: accuracy against the true model and against simpler methods, and cost."""

import csv
import tempfile
from pathlib import Path

import headless
import numpy as np
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.geometry.globe import Projection
from harness import alone, main, score, timed
from scipy import fft
from simulation import ear_variances, rms, trend_stack
from toolbox import Run, data, make_raster


def _best_slopes(stack):
    """The posterior mean under the parameters that ``trend_stack`` uses."""
    shape, times = stack.shape[1:], np.arange(len(stack)) - (len(stack) - 1) / 2
    level, slope, departure = (
        sd**2 * ear_variances(shape, reach, 2).reshape(-1, 1, 1)
        for sd, reach in ((1, 20), (0.03, 25), (0.4, 8))
    )
    covariance = (
        level
        + slope * np.outer(times, times)
        + departure * 0.5 ** np.abs(times[:, None] - times)
        + 0.36 * np.eye(len(times))
    )
    rotated = fft.dctn(stack, axes=(1, 2), norm="ortho").reshape(len(times), -1).T[..., None]
    return fft.idctn(
        (slope[:, 0] * (times @ np.linalg.solve(covariance, rotated))).reshape(shape), norm="ortho"
    )


def trends():
    errors, covered = [], []
    for seed in range(4):
        stack, slope = trend_stack(np.random.default_rng(seed), (96, 96), 20)
        found = ear.trend_raster(stack, range(20)).trend
        least_squares = np.polyfit(np.arange(20), stack.reshape(20, -1), 1)[0].reshape(slope.shape)
        errors.append(
            [rms(estimate - slope) for estimate in (found.mean, _best_slopes(stack), least_squares)]
        )
        covered.append(np.mean(np.abs(found.mean - slope) < 1.96 * found.sd))
    ours, best, plain = np.mean(errors, axis=0)
    yield (
        f"error over that under the true parameters: ours {ours / best:.3f}, least squares per cell "
        f"{plain / best:.2f}; coverage {np.mean(covered):.1%}"
    )


def _ozone():
    with open(data("ozone_1987.csv")) as file:
        rows = [row for row in csv.DictReader(file) if row["ozone"] not in ("", "NA")]
    places, stations = np.unique(
        [(float(row["lon"]), float(row["lat"])) for row in rows], axis=0, return_inverse=True
    )
    days, steps = np.unique(
        np.array([row["date"] for row in rows], "datetime64[D]").astype(float), return_inverse=True
    )
    values = np.full((len(days), len(places)), np.nan)
    values[steps, stations.ravel()] = [float(row["ozone"]) for row in rows]
    return Projection(tuple(places.mean(axis=0))).project(places), values, days


def _compare(places, values, days, hidden):
    hidden, given = hidden & ~np.isnan(values), np.where(hidden, np.nan, values)
    found, seconds = timed(
        lambda: ear.trend_points(places, given, days, time_unit="day").predict(places).series
    )
    yield f"space-time: {score(found.mean[hidden], found.sd[hidden], values[hidden])} in {seconds:.0f} s"
    daily = [ear.krige_points(places, day, settings=ear.Settings("quick")).predict(places) for day in given]
    means, sds = np.swapaxes([(day.mean, day.sd) for day in daily], 0, 1)
    yield f"day by day: {score(means[hidden], sds[hidden], values[hidden])}"
    if not np.isnan(given).all(axis=0).any():
        lines = np.column_stack(
            [np.interp(days, days[~np.isnan(own)], own[~np.isnan(own)]) for own in given.T]
        )[hidden]
        # Interpolation gives no spread, so it is granted the best constant one.
        yield f"in time: {score(lines, np.full(len(lines), rms(lines - values[hidden])), values[hidden])}"


def ozone_days():
    places, values, days = _ozone()
    return _compare(places, values, days, np.random.default_rng(1).random(values.shape) < 0.1)


def ozone_stations():
    places, values, days = _ozone()
    return _compare(
        places, values, days, np.tile(np.random.default_rng(1).random(len(places)) < 0.1, (len(days), 1))
    )


def _through_qgis(name, path):
    headless.start()
    return timed(Run, name, INPUT=path, EFFORT=1, OUTPUT_REPORT="TEMPORARY_OUTPUT")[1]


def cost():
    with tempfile.TemporaryDirectory() as folder:
        for steps in (20, 40, 80):
            stack = trend_stack(np.random.default_rng(1), (512, 512), steps)[0]
            path = make_raster(Path(folder) / f"{steps}.tif", stack)
            seconds, memory = alone(_through_qgis, "spacetimeraster", path)
            yield f"512 × 512 × {steps}: {seconds:.1f} s, {memory:.2f} GB"
        yield f"smoothing one band: {alone(_through_qgis, 'smoothraster', path)[0]:.1f} s"


if __name__ == "__main__":
    main(trends, cost, ozone_days, ozone_stations)
