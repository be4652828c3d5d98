"""Measurements as they come: outliers, limits, zeros, groups, imagery and tracks."""

from functools import partial

import numpy as np
from calibration import intrinsic_field
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.results.scores import Scores
from harness import main, restricted
from osgeo import gdal, ogr
from scipy import ndimage
from simulation import matern_points, rms, triangulation
from toolbox import data

QUICK, REPEATS = ear.Settings("quick"), 20
krige = partial(ear.krige_points, transform="auto")


def _table(path, field):
    rows = np.genfromtxt(path, delimiter=",", names=True, deletechars='"')
    return np.column_stack([rows["x"], rows["y"]]), rows[field]


def _raster(name):
    dataset = gdal.Open(restricted(name))
    values = dataset.ReadAsArray().astype(float)
    return np.where(values == dataset.GetRasterBand(1).GetNoDataValue(), np.nan, values)


def _triple(scores):
    return f"RMSE {scores.rmse:.4g}, CRPS {scores.crps:.4g}, coverage {scores.coverage:.1%}"


def _cost(name, score):
    """``score`` takes the options to the scores on hidden data, and the fits."""
    (plain, _), (automatic, fits) = score(transform="none", outliers="trust"), score(transform="auto")
    chosen = ", ".join(sorted({fit.facts["Transform"].split(",")[0].split(".")[0] for fit in fits}))
    named = sum(len(fit.extremes) for fit in fits)
    return f"{name}: CRPS {automatic.crps / plain.crps:.3f} of the plain fit's; {chosen}; {named} named"


def clean():
    def held_out(splits, **options):
        krigings = [ear.krige_points(*train, **options) for train, _ in splits]
        parts = [Scores.of(one.predict(test[0]), test[1]) for one, (_, test) in zip(krigings, splits)]
        return Scores.join(parts), [one.fit for one in krigings]

    for name, field in [("sic97", "rainfall"), *(("jura", metal) for metal in ("Cd", "Co", "Ni", "Zn"))]:
        split = [_table(data(f"{name}_{part}.csv"), field) for part in ("train", "test")]
        yield _cost(f"{name} {field}", partial(held_out, [split]))
    source = ogr.Open(data("meuse.gpkg"))
    rows = np.array([(*one.GetGeometryRef().GetPoint_2D(), one["zinc"]) for one in source.GetLayer()])
    folds = [np.arange(len(rows)) % 5 == fold for fold in range(5)]
    splits = [[(rows[part, :2], rows[part, 2]) for part in (~fold, fold)] for fold in folds]
    yield _cost("meuse zinc, five folds", partial(held_out, splits))


def _filled(name, **options):
    given, truth = _raster(f"{name}_train.tif"), _raster(f"{name}_truth.tif")
    found, gaps = ear.fill_gaps(given, **options), np.isnan(given) & ~np.isnan(truth)
    return Scores.of(found.prediction, np.nan_to_num(truth))[gaps], [found.fit]


def modis():
    yield _cost("MODIS", partial(_filled, "modis"))


def rain():
    scores, _ = _filled("rain", transform="auto")
    yield (
        f"{_triple(scores)}; least fill {scores.predicted.min():.2g}; wet cells "
        f"{scores[scores.observed > 0].coverage:.1%}"
    )


def landsat():
    truth = _raster("landsat_truth.tif")
    added = (truth + sd * np.random.default_rng(sd).standard_normal(truth.shape) for sd in (10, 20))
    for noisy in (_raster("landsat_noisy.tif"), *added):
        found = ear.smooth_raster(noisy, transform="auto")
        best = min(rms(ndimage.gaussian_filter(noisy, width) - truth) for width in np.geomspace(0.3, 3, 40))
        scores, noise = Scores.of(found.prediction, truth), found.fit.parameters()["noise_sd"].mean
        yield (
            f"noise {rms(noisy - truth):.3g}, found {noise:.3g}; RMSE {scores.rmse / best:.3f} of the tuned "
            f"filter's; coverage {scores.coverage:.1%}"
        )


def cod():
    train, (targets, truth) = (_table(restricted(f"pcod_{part}.csv"), "v") for part in ("train", "test"))
    for family in ("gaussian", "hurdle_gamma"):
        yield f"{family}: {_triple(Scores.of(krige(*train, family=family).predict(targets), truth))}"


def corn():
    train, (targets, truth) = (_table(restricted(f"corn_{part}.csv"), "v") for part in ("train", "test"))
    kriging = krige(*train)
    yield (
        f"hidden passes: {_triple(Scores.of(kriging.predict(targets), truth))}; report: "
        f"{_triple(kriging.fit.validation)}"
    )


def _surveys(count, repeats=REPEATS):
    """Fields of all ranges and smoothnesses, at ``count`` samples and then at 200 targets."""
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        points, field = matern_points(rng, count + 200, rng.uniform(0.2, 0.7), rng.choice([0.5, 1, 2.5]))
        yield (
            rng,
            points[:count],
            points[count:],
            field,
            field + rng.uniform(0.1, 0.4) * rng.standard_normal(len(field)),
        )


def false_alarms():
    for label, shape in (("normal", lambda z: 7 + z), ("log-normal", np.exp)):
        fits = [krige(points, shape(z[:80]), settings=QUICK).fit for _, points, _, _, z in _surveys(80, 60)]
        yield f"{label}: {sum(bool(fit.extremes) for fit in fits)} of {len(fits)} name a value"


def typos():
    ratios, named = [], 0
    for _, points, targets, field, z in _surveys(120):
        values = 7 + z[:120] / 2
        fits = [
            krige(points, np.append(first, values[1:]), settings=QUICK) for first in (10 * values[0], np.nan)
        ]
        # Nearer than this, the map allows for the value being real.
        is_away = np.hypot(*(targets - points[0]).T) > np.hypot(*(points[1:] - points[0]).T).min() / 2
        wrong, right = (rms((one.predict(targets).mean - 7 - field[120:] / 2)[is_away]) for one in fits)
        ratios.append(wrong / right)
        named += [one.index for one in fits[0].fit.extremes] == [0]
    yield f"{named} of {REPEATS} named; worst RMSE {max(ratios):.3f} of that without the row"


def plumes():
    kept = []
    for rng, points, _, _, z in _surveys(120):
        distances = np.hypot(*(points - rng.uniform(0.2, 0.8, 2)).T)
        values, rows = 10 + z[:120], np.argsort(distances)[: rng.integers(2, 4)]
        values[rows] += 200 * np.array([1, 0.4, 0.15])[: len(rows)]
        kept.append(krige(points, values, settings=QUICK).predict(points[rows[:1]]).mean[0] / values[rows[0]])
    yield f"the map keeps {np.median(kept):.0%} of the peak as a median, and at least {min(kept):.0%}"


def limits():
    parts = {"censored": [], "half the limit": [], "uncensored": []}
    for _, points, targets, _, z in _surveys(120):
        values, limit = np.exp(z[:120]), float(np.exp(np.quantile(z, 0.4)))
        texts = [f"<{limit!r}" if x < limit else x for x in values.tolist()]
        for part, given in zip(parts.values(), (texts, np.where(values < limit, limit / 2, values), values)):
            kriging = krige(points, given, transform="log", settings=QUICK)
            part.append(Scores.of(kriging.predict(targets), np.exp(z[120:])))
    yield "; ".join(f"{label} {Scores.join(part).coverage:.1%}" for label, part in parts.items())


def hidden_counts():
    ratios = []
    for seed in range(REPEATS):
        rng = np.random.default_rng(seed)
        graph = triangulation(rng, 100)
        rates, people = 2e-4 * np.exp(intrinsic_field(rng, graph, 0.3, 1.5)), rng.lognormal(10.7, 0.8, 100)
        counts = rng.poisson(rates * people)
        smooth = partial(ear.smooth_areas, graph=graph, family="poisson", exposure=people, settings=QUICK)
        versions = (np.where(counts < 10, "<10", counts.astype(str)), np.where(counts < 10, np.nan, counts))
        ratios.append(
            [smooth(x).prediction.mean[counts < 10].mean() / rates[counts < 10].mean() for x in versions]
        )
    for label, found in zip(("censored", "left out"), np.transpose(ratios)):
        yield (
            f"{label}: the hidden areas' rates are {found.mean():.3f} of the truth, with an SD of "
            f"{found.std():.3f}"
        )


def dry_days():
    parts = []
    for _, points, targets, _, z in _surveys(150):
        rain = 4 * np.maximum(z - np.median(z), 0) ** 2
        parts.append(Scores.of(krige(points, rain[:150], settings=QUICK).predict(targets), rain[150:]))
    scores = Scores.join(parts)
    yield (
        f"least estimate {scores.predicted.min():.2g}; wet places {scores[scores.observed > 0].coverage:.1%}"
    )


def terms():
    ratios = []
    for rng, points, targets, field, z in _surveys(120):
        groups, codes = np.arange(120) % 8, rng.choice([11.0, 42, 90], 320)
        levels, effects = rng.standard_normal(8), np.select([codes == 42, codes == 90], [3, 1])
        fit = partial(krige, points, settings=QUICK)
        found = (
            fit(z[:120] + (levels - levels.mean())[groups], group_field=groups).predict(targets).mean,
            fit(z[:120] + effects[:120], class_rasters={"use": codes[:120]})
            .predict(targets, covariates={"use": codes[120:]})
            .mean
            - effects[120:],
        )
        ratios.append(
            [rms(x - field[120:]) / rms(fit(z[:120]).predict(targets).mean - field[120:]) for x in found]
        )
    yield "RMSE over that with no such effect: groups {:.3f}, classes {:.3f}".format(*np.mean(ratios, axis=0))


if __name__ == "__main__":
    main(
        clean,
        modis,
        rain,
        landsat,
        cod,
        corn,
        false_alarms,
        typos,
        plumes,
        limits,
        hidden_counts,
        dry_days,
        terms,
    )
