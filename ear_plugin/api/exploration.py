"""First looks at the data: spatial autocorrelation, and the variogram."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, ArrayLike
from ..blas import one_blas_thread
from ..catalogue import VARIOGRAMS
from ..classical.autocorrelation import Autocorrelation, measure
from ..classical.cases import Cases
from ..classical.variogram import Curve, Lags, bin_pairs, fit_curve
from ..domains.points.domain import PointDomain
from ..domains.points.latent_lattice import LatentLattice
from ..errors import InputError
from ..findings import Chart, ChartSeries, Section, figure
from ..fitting.domain import Model
from ..fitting.transform_choice import choose_transform
from ..geometry.coordinates import as_coordinates, projection_for
from ..geometry.globe import Projection
from ..graphs.graph import Graph
from ..likelihoods.transforms import NAMED, Transform, check_transform
from ..model.encoder import Covariates
from ..model.observations import Observations
from ..model.settings import Settings
from ..model.terms import Field
from ..progress import QUIET, Monitor


@one_blas_thread()
def measure_autocorrelation(
    values: ArrayLike,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    row_standardise: bool = True,
    permutations: int = 999,
    seed: int = 1,
    monitor: Monitor = QUIET,
) -> Autocorrelation:
    """Moran's I and Geary's C of one value per site, or of their residuals on ``covariates``.

    >>> chequers = np.indices((4, 4)).sum(axis=0).ravel() % 2
    >>> round(measure_autocorrelation(chequers, Graph.from_grid((4, 4))).moran.value)
    -1
    """
    monitor = monitor.of_run()
    if permutations < 0:
        raise InputError(
            f"The number of permutations cannot be negative; it is {permutations}. Use 0 for none."
        )
    cases = Cases.read(values, covariates, graph.size)
    graph = graph.subgraph(np.flatnonzero(cases.used))
    found = measure(cases.values, cases.matrix, graph, row_standardise, permutations, seed, monitor)
    return replace(found, warnings=cases.warnings)


@dataclass(frozen=True, eq=False)
class Variogram:
    lags: Lags
    curve: Curve
    sections: list[Section]
    warnings: list[str]


def _chosen(
    transform: str, points: Array, projection: Projection, cases: Cases, monitor: Monitor
) -> Transform:
    check_transform(transform, cases.placed(cases.values))
    if transform in NAMED:
        return NAMED[transform]
    lattice = LatentLattice.around(points, projection)
    domain = PointDomain(lattice.cells(points), lattice.layout, monitor, None)
    model = Model(Observations.gaussian(cases.values, transform), [Field()], domain)
    return choose_transform(model, model.linear_predictor(None), Settings(monitor=monitor))


@one_blas_thread()
def fit_variogram(
    coordinates: ArrayLike,
    values: ArrayLike,
    *,
    model: str = "best",
    directions: int = 1,
    lag_width: float | None = None,
    max_distance: float | None = None,
    transform: str = "none",
    geographic: bool = False,
    monitor: Monitor = QUIET,
) -> Variogram:
    """The sample semivariogram of n ``values`` at ``coordinates`` (n × 2), with a fitted curve.

    ``model``: "best", "linear", "power", "exponential", "spherical", "gaussian" or "matern".
    ``geographic`` says that the coordinates are longitude and latitude; distances are then in metres.
    ``transform`` is as in ``krige_points``, and makes the same choice. The semivariances are on its scale.

    >>> rng = np.random.default_rng(0)
    >>> points, noise = rng.random((300, 2)), rng.normal(0, 2, 300)
    >>> round(fit_variogram(points, noise, model="spherical").curve.sill)
    4
    """
    monitor = monitor.of_run()
    if directions < 1:
        raise InputError(f"The number of directions must be at least 1, not {directions}.")
    points = as_coordinates(coordinates)
    cases = Cases.read(values, None, len(points))
    projection, used = projection_for(points, geographic), points[cases.used]
    chosen = _chosen(transform, used, projection, cases, monitor.silent())
    lags = bin_pairs(
        projection.project(used),
        chosen.link.to_latent(cases.values),
        lag_width,
        max_distance,
        directions,
        monitor=monitor,
    )
    overall = lags.towards(np.nan)
    curves = {name: fit_curve(overall, name) for name in VARIOGRAMS.entries if name != "best"}
    # A further parameter must earn its place.
    best = min(curves.values(), key=lambda curve: curve.misfit * (1.15 if curve.model == "matern" else 1))
    curve = best if VARIOGRAMS.check(model) == "best" else curves[model]
    grid = np.linspace(0, overall.distance.max(), 100)
    text = [
        f"The {VARIOGRAMS.label(curve.model)} model has a nugget of {figure(curve.nugget)}, a sill of "
        f"{figure(curve.sill)} and a range of {figure(curve.range)}."
    ]
    if not chosen.is_linear:
        text.append(f"These figures are on the scale of the transform: {chosen.label}.")
    if curve.range >= grid[-1]:
        text.append(
            "The curve is still rising at the last lag, so the sill and the range are not pinned down. "
            "There may be a trend."
        )
    if lags.points < len(cases.values):
        text.append(
            f"There were too many pairs to count, so a random {lags.points:,} of the {len(cases.values):,} "
            "points were used."
        )
    drawn = [ChartSeries("points", overall.distance, overall.gamma), ChartSeries("line", grid, curve(grid))]
    charts = [Chart("Semivariogram", "Distance", "Semivariance", drawn)]
    if directions > 1:
        parts = [lags.towards(angle) for angle in np.unique(lags.direction[~np.isnan(lags.direction)])]
        lines = [ChartSeries("line", part.distance, part.gamma, f"{part.direction[0]:g}°") for part in parts]
        charts.append(Chart("By direction, clockwise from north", "Distance", "", lines))
    rows = [
        (VARIOGRAMS.label(name), c.nugget, c.partial_sill, c.range, c.shape, c.misfit)
        for name, c in curves.items()
    ]
    note = (
        "Linear and power models have no sill: the table gives their rise at the last lag. The misfit is "
        "relative to the highest semivariance."
    )
    header = ("Model", "Nugget", "Partial sill", "Range", "Exponent or ν", "Misfit")
    sections = [
        Section("How does the difference grow with distance?", text, charts=charts),
        Section("All the models", [note], [header, *rows]),
    ]
    return Variogram(lags, curve, sections, cases.warnings)
