"""The fast path for Gaussian data: against the Gibbs sampler, the DCT, and the clock."""

import tempfile
from pathlib import Path

import headless
import numpy as np
from ear_spatial import ear_plugin as ear
from harness import alone, main, score, timed
from scipy import fft
from simulation import ear_grid, ear_variances, matern_points, rms
from toolbox import Run, csv_layer, data, make_raster

SHAPE = (4096, 4096)


def gibbs():
    """The example of Yuan (2011, chapter 6): 238 points, and an intrinsic EAR on 60 × 60 cells."""
    rng = np.random.default_rng(1)
    points, field = matern_points(rng, 238, 3 * 2 / 29, 2)
    values, rates = field + 0.5 * rng.standard_normal(238), []
    for sampler in ("collapsed", "gibbs"):
        kriging, seconds = timed(
            ear.krige_points,
            1 + 29 * points,
            values,
            model="intrinsic_ear",
            anisotropy=False,
            scales="one",
            sampler=sampler,
        )
        rates.append(kriging.fit.ess / seconds)
        yield f"{sampler}: ESS {kriging.fit.ess:.0f} in {seconds:.1f} s"
    yield f"ratio {rates[0] / rates[1]:.0f}"


def _smooth_array(folder):
    values = np.load(folder / "noisy.npy")
    ear.smooth_raster(values[:20, :20])
    prediction, seconds = timed(lambda: ear.smooth_raster(values).prediction)
    np.save(folder / "mean.npy", prediction.mean)
    return seconds + timed(lambda: prediction.sd)[1]


def _smooth_file(folder):
    headless.start()
    return timed(
        Run,
        "smoothraster",
        INPUT=str(folder / "noisy.tif"),
        EFFORT=1,
        OUTPUT=str(folder / "mean.tif"),
        OUTPUT_REPORT="TEMPORARY_OUTPUT",
    )[1]


def raster():
    rng = np.random.default_rng(1)
    truth = ear_grid(rng, SHAPE, 40)
    noisy, variances = truth + 0.5 * rng.standard_normal(SHAPE), ear_variances(SHAPE, 40, 2)
    best = fft.idctn(variances / (variances + 0.25) * fft.dctn(noisy))
    bases = {
        workers: min(
            timed(lambda w=workers: fft.idctn(fft.dctn(noisy, workers=w), workers=w))[1] for _ in range(3)
        )
        for workers in (1, -1)
    }
    yield f"DCT and inverse: {bases[1]:.2f} s on one thread, {bases[-1]:.2f} s on all"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "noisy.npy", noisy)
        make_raster(folder / "noisy.tif", noisy)
        for label, task in (("arrays", _smooth_array), ("files and report", _smooth_file)):
            seconds, memory = alone(task, folder)
            yield (
                f"{label}: {seconds:.1f} s, {seconds / bases[1]:.1f} and {seconds / bases[-1]:.1f} times "
                f"those, {memory:.2f} GB"
            )
        yield (
            "error over that of the true filter: "
            f"{rms(np.load(folder / 'mean.npy') - truth) / rms(best - truth):.4f}"
        )


def held_out():
    headless.start()
    for name, field in [("sic97", "rainfall"), *(("jura", metal) for metal in ("Cd", "Co", "Ni", "Zn"))]:
        train, test = (
            csv_layer(data(f"{name}_{part}.csv"), "xField=x&yField=y") for part in ("train", "test")
        )
        run = Run("krigepoints", INPUT=train, FIELD=field, TARGETS=test, EFFORT=1)
        yield (
            f"{name} {field}: "
            f"{score(*(run.column(key, 'OUTPUT_TARGETS') for key in ('ear_mean', 'ear_sd', field)))}"
        )


if __name__ == "__main__":
    main(held_out, raster, gibbs)
