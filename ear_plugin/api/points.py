"""Kriging of scattered points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import limits
from ..arrays import Array, ArrayLike
from ..catalogue import KERNELS, POINT_MODELS, SAMPLERS
from ..covariances.stationary import StationaryModel
from ..domains.barred_points import clear_of_barriers, stranded
from ..domains.gibbs import GibbsLattice
from ..domains.mesh_points import Meshing, MeshPoints
from ..domains.points import Points
from ..domains.scattered import Scattered
from ..errors import InputError
from ..fitting.pipeline import fit_model
from ..lattices.coordinates import as_coordinates, diagonal, projection_for
from ..lattices.placement import Extent
from ..lattices.segments import densified
from ..meshes.barriers import NO_BARRIER_NEAR, Barriers
from ..meshes.chart import Chart, outline
from ..model.domain import Model
from ..model.encoder import Covariates, complete_rows
from ..model.latent_lattice import LatentLattice
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import Field, covariate_terms, group_terms, with_classes
from ..model.value_checks import readings_at
from ..portable import Shape
from ..results.extremes import Mention
from ..text.readings import Readings
from .kriging import Kriging


def krige_points(
    coordinates: ArrayLike,
    values: ArrayLike | Readings,
    *,
    covariates: Covariates | None = None,
    trend: str = "constant",
    model: str = "ear",
    anisotropy: bool = True,
    scales: str = "auto",
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    rate_per: float = 1.0,
    link: str = "logit",
    transform: str = "none",
    sampler: str = "collapsed",
    group_field: ArrayLike | None = None,
    curved_effects: bool = False,
    qualifier_field: ArrayLike | None = None,
    hidden_range: str = "",
    outliers: str = "auto",
    output_checks: bool = False,
    class_rasters: Covariates | None = None,
    geographic: bool = False,
    barriers: Sequence[Shape] = (),
    mesh_size: float | None = None,
    extent: Extent | None = None,
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Kriging:
    """Fit n ``values`` at ``coordinates`` (n × 2). NaN is left out; repeated places are replicates.

    ``trend``: "constant", "linear" or "quadratic". ``scales``: "auto", "one" or "two".
    ``model``: "ear", "intrinsic_ear", "matern", "exponential", "spherical", "gaussian" or "spde".
    ``barriers``: Shapely polygons or lines that dependence must go round, which imply "spde". Its mesh has
    triangles ``mesh_size`` across among the data, and covers the ``extent``: west, south, east and north.
    ``sampler``: "collapsed", or "gibbs" for that of Yuan (2011).
    ``geographic``: the coordinates are longitude and latitude, and distances are in metres on the ground.
    ``class_rasters``: covariates whose numbers are codes of categories. The rest are as in ``smooth_areas``.

    >>> xy = np.random.default_rng(0).random((30, 2))
    >>> krige_points(xy, 10 * xy[:, 0], anisotropy=False).predict([[0.5, 0.5]]).mean.round().item()
    5.0
    """
    settings = settings.using(inference)
    points, notes = as_coordinates(coordinates), []
    limits.POINTS.check(len(points))
    data, covariates = (
        readings_at(len(points), values, qualifier_field, hidden_range),
        with_classes(covariates, class_rasters),
    )
    if family == "gaussian":
        copies = _copied_rows(points, np.where(complete_rows(covariates, len(points)), data.measured, np.nan))
        data = data.blanked(copies)
        if copies.any():
            notes.append(
                f"{copies.sum()} row(s) are exact copies of others, in place and value. Each was "
                "counted once."
            )
    elif sampler == "gibbs":
        raise InputError("The Gibbs sampler is only for Gaussian data. Use the collapsed sampler.")
    observations = Observations.read(
        data,
        covariates,
        family=family,
        exposure=exposure,
        rate_per=rate_per,
        link=link,
        transform=transform,
        outliers=outliers,
    )
    used, projection = points[observations.observed], projection_for(points, geographic)
    # The Gibbs sampler's torus is flat.
    projection = projection.flat if SAMPLERS.check(sampler) == "gibbs" else projection
    lattice = settings.monitor.span(0, 0.01).wait_for(lambda: LatentLattice.around(used, projection, trend))
    domain: Scattered = Points(lattice.cells(points), lattice.layout, settings.monitor, None)
    mentions: tuple[Mention, ...] = ()
    if POINT_MODELS.check(model) == "spde" or len(barriers):
        if sampler == "gibbs":
            raise InputError("The Gibbs sampler takes no mesh or barriers. Use the collapsed sampler.")
        if model not in ("ear", "spde"):
            notes.append(
                f"Barriers need the SPDE model, which took the place of the {POINT_MODELS.label(model)}."
            )
        limits.MESH_POINTS.check(len(used))
        chart, monitor = Chart.around(lattice, used, _around(extent)), settings.monitor.silent()
        meshing = Meshing(Barriers.read(barriers, chart, monitor), mesh_size, monitor)
        placed = meshing.barriers.place(points)
        observations, mentions = clear_of_barriers(observations, placed)
        domain = MeshPoints(placed.cells, lattice.layout, settings.monitor, None, meshing)
        mentions += stranded(domain.mesh(observations.observed), placed, observations.observed)
        notes += [NO_BARRIER_NEAR] * bool(len(barriers) and not meshing.barriers.is_given)
    elif mesh_size is not None:
        notes.append("The mesh size was not used, as only barriers and the SPDE model have a mesh.")
    if sampler == "gibbs":
        if group_field is not None or curved_effects or observations.bounds is not None:
            raise InputError(
                "The Gibbs sampler takes no groups, curves or limits. Use the collapsed sampler."
            )
        torus = _torus(
            projection.project(used), StationaryModel(KERNELS.load(model), lattice.layout), scales, settings
        )
        lattice, scales = replace(lattice, layout=torus.model.layout), "one"
        domain = Points(np.round(lattice.cells(points)), lattice.layout, settings.monitor, None, gibbs=torus)
    terms = [
        *covariate_terms(covariates, classes=class_rasters or {}, curved=curved_effects),
        *covariate_terms(lattice.trend_covariates(points)),
        *group_terms(group_field, len(points), covariates),
        Field(model, anisotropy, scales),
    ]
    fitted = fit_model(Model(observations, terms, domain), settings.span(0.01, 1), checks=output_checks)
    mesh = domain.mesh(fitted.observations.observed) if isinstance(domain, MeshPoints) else None
    return Kriging(replace(fitted.fit.noting(notes), mentions=mentions), lattice, fitted, mesh)


def _torus(points: Array, model: StationaryModel, scales: str, settings: Settings) -> GibbsLattice:
    if settings.inference not in ("auto", "mcmc"):
        raise InputError(
            "The Gibbs sampler is MCMC. Choose that method of inference, or the collapsed sampler."
        )
    return GibbsLattice.around(points, model, scales)


def _around(extent: Extent | None) -> Array:
    """Points along its edge, which need not be straight on the ground."""
    if extent is None:
        return np.zeros((0, 2))
    corners = as_coordinates(np.reshape(extent, (2, 2)))
    return densified(outline(corners), diagonal(corners) / 8 + 1e-300)


def _copied_rows(points: Array, values: Array) -> Array:
    """Rows that repeat a place and its value, if nearly all repeats do: they would hide the noise."""
    order = np.lexsort((values, *points.T))
    order = order[~np.isnan(values[order])]
    again = (np.diff(points[order], axis=0) == 0).all(axis=1)
    same, copies = again & (np.diff(values[order]) == 0), np.zeros(len(values), dtype=bool)
    copies[order[1:][same]] = same.sum() >= 0.8 * again.sum()
    return copies
