"""Cross-validation of several models against a baseline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from ..arrays import Array, ArrayLike, as_floats
from ..blas import one_blas_thread
from ..catalogue import AREA_MODELS, COMPARED_MODELS, POINT_MODELS
from ..classical.cases import Cases
from ..errors import InputError
from ..findings import Section, counted, figure, listing
from ..geometry.coordinates import as_coordinates, projection_for
from ..graphs.graph import Graph
from ..graphs.partition import equal_blocks
from ..graphs.proximity import nearest_graph
from ..model.encoder import Covariates
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.value_checks import per_place
from ..portable import Shape
from ..results.fit import Fit
from ..results.predictions import NormalPrediction, Prediction
from ..results.scores import Scores, calibration_chart
from .areas import smooth_areas
from .points import krige_points


@dataclass(frozen=True, eq=False)
class Comparison:
    """``scores`` is by label, with the baseline last."""

    scores: dict[str, Scores]
    fits: list[Fit]
    sections: list[Section]
    warnings: list[str]


def _inverse_distance(points: Array, values: Array, targets: Array) -> Prediction:
    """Power 2 on the nearest 12, with the spread of its own leave-one-out errors."""
    tree, count = cKDTree(points), min(12, len(points) - 1)

    def weigh(places: Array, skip: int) -> Array:
        distances, found = tree.query(places, list(range(1 + skip, count + skip + 1)))
        return np.average(values[found], axis=1, weights=np.maximum(distances / distances.max(), 1e-9) ** -2)

    return NormalPrediction(
        weigh(targets, 0), np.full(len(targets), np.sqrt(np.mean((weigh(points, 1) - values) ** 2)))
    )


def _least_squares(matrix: Array, values: Array, targets: Array) -> Prediction:
    inverse = np.linalg.pinv(matrix)
    coefficients = inverse @ (values - values.mean())
    variance = np.sum((values - values.mean() - matrix @ coefficients) ** 2) / max(
        len(values) - matrix.shape[1], 1
    )
    leverage = np.einsum("ij,jk,ik->i", targets, inverse @ inverse.T, targets)
    return NormalPrediction(values.mean() + targets @ coefficients, np.sqrt(variance * (1 + leverage)))


@one_blas_thread()
def compare_models(
    coordinates: ArrayLike,
    values: ArrayLike,
    *,
    graph: Graph | None = None,
    are_areas: bool = False,
    models: Sequence[str] = (),
    covariates: Covariates | None = None,
    folds: int = 5,
    spatial_blocks: bool = False,
    transform: str = "none",
    outliers: str = "auto",
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    rate_per: float = 1.0,
    link: str = "logit",
    barriers: Sequence[Shape] = (),
    taper: float | None = None,
    geographic: bool = False,
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Comparison:
    """Cross-validate ``models`` of n ``values`` at ``coordinates`` (n × 2), fitting each afresh to each fold.

    The models are those of ``krige_points`` and ``smooth_areas``; by default, three that suit points or
    areas. Those of areas use ``graph``, or the six nearest neighbours. ``spatial_blocks`` hides compact
    groups. "spde" alone goes round the ``barriers``, and "tapered" is EAR with the ``taper``; giving either
    adds its model to the default. For a non-Gaussian ``family`` the scores are of the rates.

    >>> xy = np.random.default_rng(0).random((30, 2))
    >>> list(compare_models(xy, np.sin(4 * xy[:, 0]), models=["exponential"], folds=2).scores)
    ['Exponential', 'Inverse distance weighting']
    """
    settings = settings.using(inference)
    points = as_coordinates(coordinates)
    ground = projection_for(points, geographic).project(points)
    kind: dict[str, Any] = {"family": family, "rate_per": rate_per, "link": link, "transform": transform}
    data = as_floats(values)
    whole = Observations.read(per_place(data, len(points), "values"), covariates, exposure=exposure, **kind)
    rates = (
        data if whole.exposure is None else np.where(whole.observed, rate_per * data / whole.exposure, np.nan)
    )
    cases = Cases.read(rates, covariates, len(points))
    is_discrete = whole.family is not None
    rows, rng = np.flatnonzero(cases.used), np.random.default_rng(settings.seed)
    if not 2 <= folds <= len(rows):
        raise InputError(f"The number of folds must be from 2 to the {len(rows)} values, not {folds}.")
    units = np.arange(len(rows))
    if spatial_blocks:
        for label, block in enumerate(equal_blocks(ground[rows], min(3 * folds, len(rows)))):
            units[block] = label
    fold_of = rng.permutation(units.max() + 1)[units] % folds
    models, unused = _models_to_compare(models, are_areas, len(barriers) > 0, taper is not None)
    fits, options = (
        list[Fit](),
        {**kind, "covariates": covariates, "exposure": exposure, "outliers": outliers},
    )

    def predict(model: str, hidden: Array, own: Settings) -> Scores:
        given, held = data.copy(), rows[hidden]
        given[held] = np.nan
        if model in AREA_MODELS.entries and (are_areas or model not in POINT_MODELS.entries):
            result = smooth_areas(
                given,
                graph or nearest_graph(ground),
                model=model,
                uncertainty="observation",
                settings=own,
                **options,
            )
            fits.append(result.fit)
            return Scores.of(result.prediction, np.nan_to_num(rates), discrete=is_discrete)[held]
        kriging = krige_points(
            points,
            given,
            model="ear" if model == "tapered" else model,
            barriers=barriers if model == "spde" else (),
            taper=taper if model == "tapered" else None,
            geographic=geographic,
            settings=own,
            **options,
        )
        fits.append(kriging.fit)
        there = {name: np.asanyarray(column)[held] for name, column in (covariates or {}).items()}
        found = kriging.predict(
            points[held], covariates=there, exposure=None if whole.exposure is None else whole.exposure[held]
        )
        return Scores.of(found, rates[held], discrete=is_discrete)

    def baseline(hidden: Array) -> Scores:
        method, inputs = (_least_squares, cases.matrix) if are_areas else (_inverse_distance, ground[rows])
        return Scores.of(method(inputs[~hidden], cases.values[~hidden], inputs[hidden]), cases.values[hidden])

    scores, remarks = {}, list[str]()
    for model, phase in zip(models, settings.monitor.split(len(models))):
        phase = phase.stage(f"Cross-validating the model {COMPARED_MODELS.label(model)}")
        shares = [replace(settings, monitor=share) for share in phase.split(folds)]
        try:
            by_fold = [predict(model, fold_of == fold, own) for fold, own in enumerate(shares)]
        except InputError as error:
            raise InputError(f"With the model {COMPARED_MODELS.label(model)}: {error}", error.row) from None
        remarks += fits[-1].notes
        scores[COMPARED_MODELS.label(model) + " with barriers" * bool(model == "spde" and len(barriers))] = (
            Scores.join(by_fold)
        )
    scores["Non-spatial model" if are_areas else "Inverse distance weighting"] = Scores.join(
        [baseline(fold_of == fold) for fold in range(folds)]
    )
    # A category that only one fold holds cannot be predicted, so its rows are dropped for every model alike.
    known = np.all([np.isfinite(one.crps_each) for one in scores.values()], axis=0)
    scores = {label: one[known] for label, one in scores.items()}
    design = (
        f"{folds}-fold cross-validation{' in spatial blocks' if spatial_blocks else ''} of "
        f"{known.sum():,} values. "
        "Lower errors are better; CRPS also judges the intervals."
    ) + (" The scores are of the rates, which the baseline takes for measurements." * is_discrete)
    table = [
        ("Model", "RMSE", "MAE", "CRPS", "95% coverage"),
        *((label, s.rmse, s.mae, s.crps, f"{s.coverage:.1%}") for label, s in scores.items()),
    ]
    verdict = _verdict(scores, units[np.argsort(fold_of, kind="stable")][known])
    unsettled = sum(not fit.converged for fit in fits)
    warnings = list(dict.fromkeys([*whole.notes, *cases.warnings, *unused, *remarks]))
    outliers_found = {one.index: one for fit in fits for one in fit.extremes if one.is_outlier}
    if outliers_found:
        found = listing([f"{one.value:.10g}" for one in outliers_found.values()])
        warnings.append(
            f"The fits found {counted(len(outliers_found), 'outlier')}: {found}. Outliers still count in the "
            "scores, which they may dominate. If they are errors, correct them or set them to NULL."
        )
    if unsettled:
        warnings.append(f"{unsettled} of the {len(fits)} fits did not converge. Raise the effort.")
    section = Section("Which model predicts best?", [verdict, design], table, [calibration_chart(scores)])
    return Comparison(scores, fits, [section], warnings)


def _models_to_compare(
    models: Sequence[str], are_areas: bool, has_barriers: bool, has_taper: bool
) -> tuple[Sequence[str], list[str]]:
    """With a warning for an option that none of them uses."""
    usual = ["intrinsic_ear", "leroux", "bym2"] if are_areas else ["ear", "exponential", "spherical"]
    chosen = [COMPARED_MODELS.check(model) for model in models] or usual + ["spde"] * has_barriers + [
        "tapered"
    ] * has_taper
    if "tapered" in chosen and not has_taper:
        raise InputError("The tapered model needs a taper distance. Give one, or leave that model out.")
    options = (("The barriers were", "spde", has_barriers), ("The taper was", "tapered", has_taper))
    return chosen, [
        f"{what} not used. Add the model {COMPARED_MODELS.label(model)}."
        for what, model, is_given in options
        if is_given and model not in chosen
    ]


def _verdict(scores: dict[str, Scores], units: Array) -> str:
    """A paired test of the CRPS, over the units that were left out together."""
    best, *others = sorted(scores, key=lambda label: scores[label].crps)
    clear, unclear = list[str](), list[str]()
    for label in others:
        gaps = np.bincount(
            np.unique(units, return_inverse=True)[1], scores[label].crps_each - scores[best].crps_each
        )
        gain = 1 - scores[best].crps / scores[label].crps
        error = gaps.std(ddof=1) / np.sqrt(len(gaps))
        is_clear = gaps.mean() > special.stdtrit(len(gaps) - 1, 0.975) * error and gain > 0.01
        (clear if is_clear else unclear).append(f"{label} (by {gain:.0%})" if is_clear else label)
    text = f"{best} has the lowest CRPS, {figure(scores[best].crps)}."
    if clear:
        text += f" It is clearly better than {', '.join(clear)}."
    if unclear:
        text += f" The difference from {', '.join(unclear)} is too small or too uncertain to matter."
    return text
