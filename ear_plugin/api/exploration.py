"""First looks at the data: spatial autocorrelation, and the variogram."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, ArrayLike
from ..blas import one_blas_thread
from ..catalogue import VARIOGRAMS
from ..classical.autocorrelation import AutocorrelationTests, moran_and_geary
from ..classical.cases import CompleteCases
from ..classical.variogram import EmpiricalVariogram, VariogramCurve, bin_pairs, fit_curve
from ..domains.points.domain import PointDomain
from ..domains.points.latent_lattice import LatentLattice
from ..errors import InputError
from ..findings import Chart, ChartSeries, Section, figure
from ..fitting.domain import Model
from ..fitting.transform_choice import choose_transform
from ..geometry.coordinates import as_coordinates, projection_for
from ..geometry.globe import Projection
from ..graphs.graph import Graph
from ..likelihoods.transforms import NAMED_TRANSFORMS, Transform, check_transform
from ..model.encoder import Covariates
from ..model.observations import Observations
from ..model.settings import Settings
from ..model.terms import Field
from ..progress import QUIET, Monitor

_MATERN_PENALTY = 1.15
"""The Matérn fits both a range and a shape. Its misfit is multiplied by this, to charge for the second."""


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
) -> AutocorrelationTests:
    """Test one value per site, or their residuals on ``covariates``, by Moran's I and Geary's C.

    NaN is left out. Each test has an analytic p-value, and one from so many random ``permutations``.

    >>> chequers = np.indices((4, 4)).sum(axis=0).ravel() % 2
    >>> round(measure_autocorrelation(chequers, Graph.from_grid((4, 4))).moran.value)
    -1
    """
    monitor = monitor.of_run()
    if permutations < 0:
        raise InputError(
            f"The number of permutations cannot be negative; it is {permutations}. Use 0 for none."
        )
    cases = CompleteCases.read(values, covariates, graph.size)
    graph = graph.subgraph(np.flatnonzero(cases.used))
    tests = moran_and_geary(cases.values, cases.matrix, graph, row_standardise, permutations, seed, monitor)
    return replace(tests, warnings=cases.warnings)


@dataclass(frozen=True, eq=False)
class VariogramFit:
    """An empirical semivariogram, and the ``curve`` that was fitted to its omnidirectional ``lags``."""

    lags: EmpiricalVariogram
    curve: VariogramCurve
    sections: list[Section]
    warnings: list[str]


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
) -> VariogramFit:
    """Estimate the semivariogram of n ``values`` at ``coordinates`` (n × 2), and fit a curve to it.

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
    cases = CompleteCases.read(values, None, len(points))
    projection = projection_for(points, geographic)
    points = points[cases.used]
    chosen_transform = _resolve_transform(transform, points, projection, cases, monitor.silent())
    transformed = chosen_transform.link.to_latent(cases.values)
    lags = bin_pairs(
        projection.project(points), transformed, lag_width, max_distance, directions, monitor=monitor
    )

    omnidirectional = lags.towards(np.nan)
    curves = {name: fit_curve(omnidirectional, name) for name in VARIOGRAMS.entries if name != "best"}
    if VARIOGRAMS.check(model) == "best":
        curve = min(curves.values(), key=_penalised_misfit)
    else:
        curve = curves[model]

    text = _describe_curve(curve, omnidirectional, chosen_transform, len(cases.values))
    charts = [_curve_chart(curve, omnidirectional)]
    if directions > 1:
        charts.append(_direction_chart(lags))
    sections = [
        Section("How does the difference grow with distance?", text, charts=charts),
        _section_of_all_curves(curves),
    ]
    return VariogramFit(lags, curve, sections, cases.warnings)


def _resolve_transform(
    name: str, points: Array, projection: Projection, cases: CompleteCases, monitor: Monitor
) -> Transform:
    """Look up a fixed transform, or choose an automatic or Box-Cox one just as kriging would."""
    check_transform(name, cases.at_all_sites(cases.values))
    if name in NAMED_TRANSFORMS:
        return NAMED_TRANSFORMS[name]
    lattice = LatentLattice.around(points, projection)
    domain = PointDomain(lattice.cells(points), lattice.layout, monitor, None)
    model = Model(Observations.gaussian(cases.values, name), [Field()], domain)
    return choose_transform(model, model.linear_predictor(None), Settings(monitor=monitor))


def _penalised_misfit(curve: VariogramCurve) -> float:
    return curve.misfit * _MATERN_PENALTY if curve.model == "matern" else curve.misfit


def _describe_curve(
    curve: VariogramCurve, lags: EmpiricalVariogram, transform: Transform, value_count: int
) -> list[str]:
    """Give the fitted curve's parameters in words, with any reasons to be careful with them."""
    text = [
        f"The {VARIOGRAMS.label(curve.model)} model has a nugget of {figure(curve.nugget)}, a sill of "
        f"{figure(curve.sill)} and a range of {figure(curve.range)}."
    ]
    if not transform.is_linear:
        text.append(f"These figures are on the scale of the transform: {transform.label}.")
    if curve.range >= lags.distance.max():
        text.append(
            "The curve is still rising at the last lag, so the sill and the range are not pinned down. "
            "There may be a trend."
        )
    if lags.points < value_count:
        text.append(
            f"There were too many pairs to count, so a random {lags.points:,} of the {value_count:,} "
            "points were used."
        )
    return text


def _curve_chart(curve: VariogramCurve, lags: EmpiricalVariogram) -> Chart:
    """Plot the fitted curve through the empirical semivariances."""
    distances = np.linspace(0, lags.distance.max(), 100)
    series = [
        ChartSeries("points", lags.distance, lags.gamma),
        ChartSeries("line", distances, curve(distances)),
    ]
    return Chart("Semivariogram", "Distance", "Semivariance", series)


def _direction_chart(lags: EmpiricalVariogram) -> Chart:
    """Plot a line of semivariances for each direction, to show any anisotropy."""
    lines = []
    for angle in np.unique(lags.direction[~np.isnan(lags.direction)]):
        sector = lags.towards(angle)
        lines.append(ChartSeries("line", sector.distance, sector.gamma, f"{angle:g}°"))
    return Chart("By direction, clockwise from north", "Distance", "", lines)


def _section_of_all_curves(curves: dict[str, VariogramCurve]) -> Section:
    """Tabulate the parameters and the misfit of every model."""
    note = (
        "Linear and power models have no sill: the table gives their rise at the last lag. The misfit is "
        "relative to the highest semivariance."
    )
    header = ("Model", "Nugget", "Partial sill", "Range", "Exponent or ν", "Misfit")
    rows = [
        (VARIOGRAMS.label(name), curve.nugget, curve.partial_sill, curve.range, curve.shape, curve.misfit)
        for name, curve in curves.items()
    ]
    return Section("All the models", [note], [header, *rows])
