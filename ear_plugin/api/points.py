"""Kriging of scattered points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import limits, stages
from ..arrays import Array, ArrayLike, some_of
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
from ..repeats import are_copies, labels_of
from ..results.fit import Fit
from ..text.readings import Readings
from .kriging import Kriging
from .point_fields import FieldOptions

_PROBES = 300
"""Places at which a fit's map is checked. Three of them lie in any hundredth of it."""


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
    """Fit n ``values`` at ``coordinates`` (n × 2). NaN is left out; repeated places are replicates.

    ``trend``: "constant", "linear" or "quadratic". ``scales``: "auto", "one" or "two".
    ``model``: "ear", "intrinsic_ear", "matern", "exponential", "spherical", "gaussian", "spde" or
    "convolution". ``taper``: a distance past which the covariance is zero; its shape is "auto", "spherical",
    "wendland1" or "wendland2". ``barriers``: Shapely polygons or lines that dependence must go round, which
    imply "spde". Its mesh has triangles ``mesh_size`` across among the data, and covers the ``extent``: west,
    south, east and north. ``sampler``: "collapsed", or "gibbs" for that of Yuan (2011). ``geographic``: the
    coordinates are longitude and latitude, and distances are in metres on the ground. ``class_rasters``:
    covariates whose numbers are codes of categories. The rest are as in ``smooth_areas``.

    >>> xy = np.random.default_rng(0).random((30, 2))
    >>> krige_points(xy, 10 * xy[:, 0], anisotropy=False).predict([[0.5, 0.5]]).mean.round().item()
    5.0
    """
    settings = settings.using(inference)
    points, notes = as_coordinates(coordinates), []
    limits.POINTS.check(len(points))
    data, covariates = (
        readings_at(len(points), values, qualifier_field, hidden_range, negative_limits),
        with_classes(covariates, class_rasters),
    )
    compared = [np.where(complete_rows(covariates, len(points)), data.measured, np.nan)]
    if exposure is not None:
        compared.append(per_place(exposure, len(points), "exposures"))
    # Copies would hide the noise.
    copies = are_copies(labels_of(*points.T), *compared)
    if copies.any():
        data = data.blanked(copies)
        notes.append(
            f"{copies.sum()} row(s) are exact copies of others, in place and value. Each was counted once."
        )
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
    field = FieldOptions(
        model, scales, SAMPLERS.check(sampler), barriers, mesh_size, extent, taper, taper_shape
    )
    lattice, domain, observations, remarks, mentions = field.lay_out(
        points, observations, geographic, trend, settings
    )
    terms = [
        *covariate_terms(covariates, classes=class_rasters or {}, curved=curved_effects),
        *(Covariate(name, column, "trend") for name, column in lattice.trend_covariates(points).items()),
        *group_terms(group_field, len(points), covariates),
        Field(model, anisotropy, "one" if sampler == "gibbs" else scales),
    ]
    fitted = fit_model(
        Model(observations, terms, domain), settings.during(stages.FIT_MODEL), checks=output_checks
    )
    mesh = barriers_read = None
    if isinstance(domain, MeshDomain):
        mesh = domain.mesh(fitted.observations.observed)
        barriers_read = domain.meshing.barriers
    is_sampled = fitted.observations.observed.copy()
    is_sampled[fitted.flagged.sites] = True
    excess = fitted.excess_at(fitted.flagged, domain.cells[fitted.flagged.sites], domain.cells[is_sampled])
    fit = replace(fitted.fit.noting(notes + remarks), mentions=mentions)
    kriging = Kriging(fit, lattice, fitted, mesh, excess, barriers_read)
    return replace(
        kriging, fit=_checked_at_probes(kriging, domain.cells[is_sampled], bool(covariates), settings)
    )


def _checked_at_probes(kriging: Kriging, cells: Array, has_covariates: bool, settings: Settings) -> Fit:
    """The fit with the verdicts on a coarse map within the hull of the data, which stands for the user's.

    Covariates are known only at the data, so with any there is no such map.
    """
    if has_covariates:
        return kriging.fit
    probes = Footprint.of(cells).probes
    targets = kriging._lattice.coordinates(probes[some_of(len(probes), _PROBES)])
    prediction = kriging.predict(targets, uncertainty="surface", monitor=settings.monitor.silent())
    return checked_against(kriging.fit, prediction)
