"""Smoothing of rasters that fit in memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..catalogue import UNCERTAINTIES
from ..solvers.algebra import Moments
from .design import Covariates
from .grids import fit_grids, prior_mean
from .predictions import NormalPrediction
from .results import DEFAULTS, Result, Settings


def smooth_raster(
    values: Any,
    *,
    covariates: Covariates | None = None,
    model: str = "intrinsic_ear",
    boundary: str = "free",
    cell: tuple[float, float] = (1.0, 1.0),
    transform: str = "none",
    uncertainty: str = "surface",
    settings: Settings = DEFAULTS,
) -> Result:
    data, covariates = np.asarray(values, dtype=float), covariates or {}
    fitted, waves = fit_grids(
        data[None],
        covariates,
        cell=cell,
        model=model,
        boundary=boundary,
        transform=transform,
        settings=settings.span(0, 0.5),
    )
    draws = 32 if data.size <= 2**16 else 8 if data.size <= 2**20 else 1
    surface = fitted.surface(fitted.basis, waves, draws, settings.monitor.span(0.5, 1))
    design = fitted.problem.design
    surface.mean[:] += prior_mean(design, design.encoder.columns(covariates))
    fitted = fitted.validated(data.ravel(), surface)
    surface = Moments(surface.mean.reshape(data.shape), surface.variance.reshape(data.shape))
    return Result(
        fitted.fit,
        NormalPrediction.of_surface(surface, fitted.link, fitted.noise, UNCERTAINTIES.check(uncertainty)),
    )
