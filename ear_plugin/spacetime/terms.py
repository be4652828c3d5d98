"""The covariates and the default priors of the space-time model."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, spread_evenly
from ..errors import InputError
from ..inference import priors
from ..inference.parameters import Space
from ..models.design import Encoder
from .learning import Record
from .request import Request


def encode_terms(covariates: dict[str, Array], seen: Array, times: Array) -> tuple[Encoder, Array]:
    """The rows for the series, the forecasts, the level and the slope. A forecast keeps the last covariates.

    Where a covariate is missing, so is the output. With no covariates one column stands for every place.
    """
    steps, size = (len(seen), seen.shape[1] if covariates else 1)
    if "trend" in covariates:
        raise InputError("The name trend is taken by the model's own trend. Rename that covariate.")
    columns = {"trend": np.repeat(times[:steps], size), **covariates}
    used = seen.ravel() if covariates else seen.any(axis=1)
    encoder = Encoder.learn(columns, used, least=0)
    past = encoder.encode(columns, steps * size).reshape(steps, size, -1).transpose(0, 2, 1)
    scale, shift = encoder.to_own_units[1, 1], encoder.to_own_units[0, 1]
    future = np.repeat(past[-1:], len(times) - steps, axis=0)
    future[:, 1] = times[steps:, None] * scale + shift
    with np.errstate(invalid="ignore"):
        level = np.nansum(past, axis=0) / np.isfinite(past).sum(axis=0)
    level[1], slope = shift, np.zeros(past.shape[1:])
    slope[1] = scale
    return encoder, np.concatenate([past, future, [level, slope]])


def declare_parameters(record: Record, request: Request) -> Space:
    """Priors in units of the spread between the places, and of that within them."""
    between, within = 1.0, 0.4
    if record.family is None:
        seen = np.isfinite(record.errors)
        sites = np.flatnonzero(seen.any(axis=0))
        sample = np.where(seen, record.response, np.nan)[:, sites[spread_evenly(len(sites), 5000)]]
        means = np.nanmean(sample, axis=0)
        total = float(np.nanstd(sample)) or float(record.response[seen].std())
        between, within = max(float(means.std()), 0.05 * total), float(np.nanstd(sample - means)) or total
    space = Space(request.settings.priors)
    prefixes = ["level_", "trend_", ""] if request.structure == "varying" else ["level_", ""]
    scales = {"level_": between, "trend_": within / 2 / float(record.clock.times.std()), "": within}
    for prefix in prefixes:
        space.add(prefix + "spatial_sd", priors.exponential(scales[prefix]), start=-0.4)
    space.add("noise_sd", priors.halfnormal(0.7 * within), start=0.4)
    space.add("autocorrelation", priors.uniform(0, 1), bounds=(0, 1))
    record.places.declare(space, prefixes, within)
    return space
