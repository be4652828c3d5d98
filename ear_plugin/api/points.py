"""Kriging of scattered points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import limits, stages
from ..arrays import Array, ArrayLike, sample_indices
from ..blas import one_blas_thread
from ..catalogue import SAMPLERS
from ..checks.estimates import checked_against
from ..domains.mesh.domain import MeshDomain
from ..fitting.domain import Model
from ..geometry.coordinates import as_coordinates
from ..geometry.footprint import Footprint
from ..geometry.placement import Extent
from ..model.encoder import Covariates, complete_rows
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import Covariate, Field, covariate_terms, group_terms, with_classes
from ..model.value_checks import per_place, readings_at
from ..pipeline.fit_model import fit_model
from ..portable import Shape
from ..repeats import are_copies, label_equal_rows
from ..results.fit import Fit
from ..text.readings import Readings
from .kriging import Kriging
from .point_fields import FieldOptions

_PROBES = 300
"""The number of places at which a fit's map is checked. About three lie in any hundredth of the map."""


@one_blas_thread()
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
    negative_limits: bool = False,
    outliers: str = "auto",
    output_checks: bool = False,
    class_rasters: Covariates | None = None,
    geographic: bool = False,
    barriers: Sequence[Shape] = (),
    mesh_size: float | None = None,
    extent: Extent | None = None,
    taper: float | None = None,
    taper_shape: str = "auto",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Kriging:
    """Fit a kriging model to n ``values`` at ``coordinates`` (n × 2), from which to predict anywhere.

    NaN is left out, and values at the same place are replicates.

    - ``trend``: "constant", "linear" or "quadratic".
    - ``model``: "ear", "intrinsic_ear", "matern", "exponential", "spherical", "gaussian", "spde" or
      "convolution".
    - ``scales``: "auto", "one" or "two". A second scale is a second, finer field.
    - ``taper``: a distance past which the covariance is zero. ``taper_shape`` is "auto", "spherical",
      "wendland1" or "wendland2".
    - ``barriers``: Shapely polygons or lines that the dependence must go round. They imply "spde".
    - ``mesh_size`` and ``extent``: for "spde", the width of the triangles among the data, and the west,
      south, east and north edges of the region that the mesh must cover.
    - ``sampler``: "collapsed", or "gibbs" for that of Yuan (2011).
    - ``geographic``: whether the coordinates are longitude and latitude. Distances are then in metres on the
      ground.
    - ``class_rasters``: covariates whose numbers are codes of categories.

    The other options are those of ``smooth_areas``.

    >>> xy = np.random.default_rng(0).random((30, 2))
    >>> krige_points(xy, 10 * xy[:, 0], anisotropy=False).predict([[0.5, 0.5]]).mean.round().item()
    5.0
    """
    settings = settings.using(inference)
    points = as_coordinates(coordinates)
    limits.POINTS.check(len(points))
    readings = readings_at(len(points), values, qualifier_field, hidden_range, negative_limits)
    covariates = with_classes(covariates, class_rasters)
    readings, copy_notes = _without_copies(readings, points, covariates, exposure)
    observations = Observations.read(
        readings,
        covariates,
        family=family,
        exposure=exposure,
        rate_per=rate_per,
        link=link,
        transform=transform,
        outliers=outliers,
    )
    options = FieldOptions(
        model, scales, SAMPLERS.check(sampler), barriers, mesh_size, extent, taper, taper_shape
    )
    setup = options.lay_out(points, observations, geographic, trend, settings)
    domain = setup.domain

    trend_columns = setup.lattice.trend_covariates(points)
    terms = [
        *covariate_terms(covariates, classes=class_rasters or {}, curved=curved_effects),
        *(Covariate(name, column, "trend") for name, column in trend_columns.items()),
        *group_terms(group_field, len(points), covariates),
        Field(model, anisotropy, "one" if sampler == "gibbs" else scales),
    ]
    fitted = fit_model(
        Model(setup.observations, terms, domain), settings.during(stages.FIT_MODEL), checks=output_checks
    )

    mesh = mesh_barriers = None
    if isinstance(domain, MeshDomain):
        mesh = domain.mesh(fitted.observations.observed)
        mesh_barriers = domain.meshing.barriers
    # Outliers were left out of the fit, but their places were still sampled.
    is_sampled = fitted.observations.observed.copy()
    is_sampled[fitted.flagged.sites] = True
    sampled_cells = domain.cells[is_sampled]
    excess = fitted.excess_at(fitted.flagged, domain.cells[fitted.flagged.sites], sampled_cells)
    fit = replace(fitted.fit.noting(copy_notes + setup.notes), mentions=setup.site_warnings)
    kriging = Kriging(fit, setup.lattice, fitted, mesh, excess, mesh_barriers)
    if covariates:
        # Covariates are known only at the data, so no map can be made to check.
        return kriging
    return replace(kriging, fit=_checked_at_probes(kriging, sampled_cells, settings))


def _without_copies(
    readings: Readings, points: Array, covariates: Covariates, exposure: ArrayLike | None
) -> tuple[Readings, list[str]]:
    """Blank the rows that are copies of others, with a note. As replicates, they would hide the noise."""
    compared_columns = [np.where(complete_rows(covariates, len(points)), readings.measured, np.nan)]
    if exposure is not None:
        compared_columns.append(per_place(exposure, len(points), "exposures"))
    is_copy = are_copies(label_equal_rows(*points.T), *compared_columns)
    if not is_copy.any():
        return readings, []
    note = f"{is_copy.sum()} row(s) are exact copies of others, in place and value. Each was counted once."
    return readings.blanked(is_copy), [note]


def _checked_at_probes(kriging: Kriging, sampled_cells: Array, settings: Settings) -> Fit:
    """Check a coarse map within the convex hull of the data, and return the fit with the verdicts on it.

    That map takes the place of the user's own, whose targets are not yet known.
    """
    probes = Footprint.of(sampled_cells).probes
    targets = kriging._lattice.coordinates(probes[sample_indices(len(probes), _PROBES)])
    prediction = kriging.predict(targets, uncertainty="surface", monitor=settings.monitor.silent())
    return checked_against(kriging.fit, prediction)
