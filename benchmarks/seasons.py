"""Series as they come: seasons, coasts, clouds, and surveys of new places."""

import csv
from functools import partial
from pathlib import Path

import numpy as np
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.series.cycles import find_cycles
from harness import alone, main, restricted, score, timed
from osgeo import gdal
from simulation import clouds, ear_grid, rms, seasonal_stack, trend_stack
from toolbox import data


def _colorado():
    """The stations, the times, and as time × station the values and the part that each belongs to."""
    with open(data("colorado.csv")) as file:
        rows = list(csv.DictReader(file))
    places, stations = np.unique(
        [(float(row["x"]), float(row["y"])) for row in rows], axis=0, return_inverse=True
    )
    at = [12 * (int(row["year"]) - 1983) + int(row["month"]) - 1 for row in rows], stations.ravel()
    values, parts = np.full((180, len(places)), np.nan), np.full((180, len(places)), "", dtype=object)
    values[at], parts[at] = [float(row["v"]) for row in rows], [row["part"] for row in rows]
    return places, 1983 + np.arange(180) / 12, values, parts


def colorado():
    places, times, values, parts = _colorado()
    krige, given = (
        partial(ear.trend_points, places, time_unit="year"),
        np.where(parts == "train", values, np.nan),
    )
    kriging, seconds = timed(krige, given[:156], times[:156], forecast=24)
    series = kriging.predict(places).series
    yield f"{kriging.fit.facts['Season']}, in {seconds:.0f} s"
    for part, label in (
        ("forecast", "forecast"),
        ("year", "hidden station-years"),
        ("single", "hidden months"),
    ):
        yield f"{label}: {score(*(x[parts == part] for x in (series.mean, series.sd, values)))}"
    for start in (24, 30):
        trend = krige(values[start : start + 20], times[start : start + 20]).predict(places).trend
        yield (
            f"20 months from {times[start]}: the largest trend is "
            f"{np.abs(trend.mean / trend.sd).max():.2f} SDs"
        )
    anomalies = values - np.tile(np.nanmean(values.reshape(15, 12, -1), axis=0), (15, 1))
    sds = [
        krige(x, times, season=s).predict(places).trend.sd.mean()
        for x, s in ((values, "auto"), (anomalies, "none"))
    ]
    yield f"the 15-year trend's SD is {sds[0]:.4f} a year, {sds[0] / sds[1]:.2f} times that on anomalies"


def _bands(path):
    dataset = gdal.Open(path)
    values, code = dataset.ReadAsArray().astype(float), dataset.GetRasterBand(1).GetNoDataValue()
    return np.where(np.isclose(values, np.nan if code is None else code), np.nan, values)


def ndvi():
    given, truth = (_bands(restricted(f"ndvi_{part}.tif")) for part in ("train", "truth"))
    days = np.array(Path(restricted("ndvi_times.txt")).read_text().strip().split(","), "datetime64[D]")
    found = ear.trend_raster(given[:252], days[:252], forecast=23, uncertainty="observation")
    is_hidden = np.isnan(given[:252]) & ~np.isnan(truth[:252])
    yield found.fit.facts["Season"]
    yield f"hidden dates: {score(*(x[:252][is_hidden] for x in (found.series.mean, found.series.sd, truth)))}"
    yield f"forecast: {score(*(x[252:].ravel() for x in (found.series.mean, found.series.sd, truth)))}"


def _monthly(values):
    return timed(ear.trend_raster, values, 2000 + np.arange(len(values)) / 12, time_unit="year")


def _clouded(values, share):
    rng = np.random.default_rng(2)
    return np.array([np.where(clouds(rng, layer.shape, share), np.nan, layer) for layer in values])


def bcsd():
    """Real temperatures, with almost no noise.

    The complete stack is the inland part, mirrored to the same size.
    """
    coastal = _bands(f"NETCDF:{restricted('bcsd_obs_1999.nc')}:tas")
    inland = coastal[..., : np.isnan(coastal[0]).any(axis=0).argmax()]
    complete = np.pad(inland, ((0, 0), (0, 0), (0, coastal.shape[2] - inland.shape[2])), "symmetric")
    base = _monthly(complete)[1]
    yield f"complete: {base:.1f} s; with the sea: {_monthly(coastal)[1] / base:.2f} times that"
    given, base = _clouded(inland, 0.15), _monthly(inland)[1]
    (found, seconds), gaps = _monthly(given), np.isnan(given)
    filled = score(found.series.mean[gaps], found.series.sd[gaps], inland[gaps])
    yield f"inland: {base:.1f} s; with 15% cloud: {seconds / base:.2f} times that; {filled}"


def _simulated(side, steps, sea, cloud):
    rng = np.random.default_rng(1)
    stack, slope, amplitude, _ = seasonal_stack(rng, (side, side), steps)
    stack = _clouded(stack, cloud) if cloud else stack
    stack[:, clouds(rng, slope.shape, sea, side)] = np.nan
    found, seconds = _monthly(stack)
    z = ((found.trend.mean - slope) / found.trend.sd)[~np.isnan(found.trend.mean)]
    return (
        seconds,
        f"trend's coverage {np.mean(np.abs(z) < 1.96):.1%}, amplitude's error "
        f"{rms(found.amplitude - amplitude):.3f}",
    )


def _beside_complete(side, steps, cases):
    base = None
    for sea, cloud in ((0, 0), *cases):
        (seconds, checks), memory = alone(_simulated, side, steps, sea, cloud)
        base = base or seconds
        yield (
            f"{sea:.0%} sea, {cloud:.0%} cloud: {seconds:.0f} s, {seconds / base:.2f} times, {memory:.2f} "
            f"GB; {checks}"
        )


def gaps():
    return _beside_complete(96, 48, [(0.22, 0), (0, 0.15)])


def large():
    return _beside_complete(256, 120, [(0.25, 0.2)])


def survey():
    rng, steps, count = np.random.default_rng(3), 20, 20000
    level, slope = ear_grid(rng, (200, 200), 60, 2.5), 0.05 + 0.03 * ear_grid(rng, (200, 200), 100, 2.5)
    points, time = rng.uniform(0, 200, (count + 500, 2)), np.arange(count) % steps
    at = tuple(points.astype(int).T)
    values = np.full((steps, count), np.nan)
    values[time, np.arange(count)] = (
        level[at][:count] + (time - 9.5) * slope[at][:count] + rng.normal(0, 0.5, count)
    )
    kriging, seconds = timed(ear.trend_points, points[:count], values, range(steps))
    found = kriging.predict(points[count:])
    new = level[at][count:] + 9.5 * slope[at][count:] + rng.normal(0, 0.5, 500)
    yield f"{seconds:.0f} s; trend: {score(found.trend.mean, found.trend.sd, slope[at][count:])}"
    yield f"new values, whose noise is 0.5: {score(found.series.mean[-1], found.series.sd[-1], new)}"


def false_cycles():
    for unit, step, steps in (
        ("year", 1 / 12, 9),
        ("year", 1 / 12, 24),
        ("year", 1 / 12, 120),
        ("day", 1, 400),
    ):
        stacks = (
            trend_stack(np.random.default_rng(seed), (6, 6), steps)[0].reshape(steps, -1)
            for seed in range(200)
        )
        found = [find_cycles(stack, step * np.arange(steps), "auto", None, unit) for stack in stacks]
        yield f"{steps} steps of {step:.3g} {unit}: {sum(map(bool, found))} of 200 get a cycle"


if __name__ == "__main__":
    main(colorado, ndvi, bcsd, gaps, large, survey, false_cycles)
