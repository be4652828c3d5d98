"""Simulation-based calibration at full size. A p-value near zero would show a fault in a sampler."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import calibration
import numpy as np
from harness import main
from simulation import uniformity

FITS = int(os.environ.get("EAR_FITS", 60))


def _report(name, experiment):
    with ProcessPoolExecutor() as pool:
        ranks = np.array(list(pool.map(experiment, range(FITS))))
    return (
        f"{name}: {FITS} fits, p = {uniformity(ranks):.2f}, 90% intervals cover "
        f"{np.mean(np.abs(ranks - 0.5) < 0.45):.1%}"
    )


def gaussian():
    yield _report("areas", calibration.gaussian_areas)
    yield _report("points", calibration.gaussian_points)


def families():
    for name in calibration.FAMILIES:
        yield _report(name, partial(calibration.family_areas, name))


def censoring():
    yield _report("measurements", calibration.censored_measurements)
    yield _report("counts", calibration.hidden_counts)


def terms():
    for family in ("gaussian", "poisson"):
        yield _report(family, partial(calibration.groups_and_curves, family))


def space_time():
    yield _report("varying trend", partial(calibration.space_time, "varying", 0))
    yield _report("separable, with gaps", partial(calibration.space_time, "separable", 6))


def autologistic():
    yield _report("Wald intervals", calibration.autologistic)


if __name__ == "__main__":
    main(gaussian, families, censoring, terms, space_time, autologistic)
