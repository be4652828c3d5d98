"""Cross-validation of several models against a baseline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Callable

import numpy as np
from scipy import stats
from scipy.spatial import cKDTree

from ..arrays import Array
from ..catalogue import ALL_MODELS, AREA_MODELS, POINT_MODELS
from ..errors import InputError
from ..findings import Section, figure
from ..lattices.graph import Graph
from ..likelihoods.transforms import check_transform
from .areas import smooth_areas
from .design import Covariates
from .exploration import Cases
from .points import krige_points
from .predictions import NormalPrediction, Prediction, Scores, calibration_chart
from .results import Fit, Settings


@dataclass(frozen=True, eq=False)
class Comparison:
    """``scores`` is by label, with the baseline last."""

    scores: dict[str, Scores]
    fits: list[Fit]
    sections: list[Section]
    warnings: list[str]


def _blocks(points: Array, count: int) -> list[Array]:
    """Compact groups of nearly equal size."""
    if count == 1:
        return [np.arange(len(points))]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    halves = np.split(order, [len(points) * (count // 2) // count])
    return [
        half[rows]
        for half, parts in zip(halves, (count // 2, count - count // 2))
        for rows in _blocks(points[half], parts)
    ]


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


def compare_models(
    values: Array,
    points: Array,
    graph: Callable[[], Graph],
    *,
    are_areas: bool,
    models: Sequence[str],
    covariates: Covariates,
    folds: int,
    spatial_blocks: bool,
    transform: str,
    settings: Settings,
) -> Comparison:
    """Every model is fitted afresh to each fold. ``graph`` is called only if a model needs neighbours."""
    cases = Cases.read(values, covariates, len(points))
    check_transform(transform, values)
    rows, rng = np.flatnonzero(cases.used), np.random.default_rng(settings.seed)
    if not 2 <= folds <= len(rows):
        raise InputError(f"The number of folds must be from 2 to the {len(rows)} values, not {folds}.")
    units = np.arange(len(rows))
    if spatial_blocks:
        for label, block in enumerate(_blocks(points[rows], min(3 * folds, len(rows)))):
            units[block] = label
    fold_of = rng.permutation(units.max() + 1)[units] % folds
    models = models or (
        ("intrinsic_ear", "leroux", "bym2") if are_areas else ("ear", "exponential", "spherical")
    )
    fits: list[Fit] = []

    def predict(model: str, hidden: Array, own: Settings) -> Scores:
        given, held, found = values.copy(), rows[hidden], cases.values[hidden]
        given[held] = np.nan
        options: dict[str, Any] = {
            "covariates": covariates,
            "model": model,
            "transform": transform,
            "settings": own,
        }
        if model in AREA_MODELS.entries and (are_areas or model not in POINT_MODELS.entries):
            result = smooth_areas(given, graph(), uncertainty="observation", **options)
            fits.append(result.fit)
            return Scores.of(result.prediction, np.nan_to_num(values))[held]
        kriging = krige_points(points, given, **options)
        fits.append(kriging.fit)
        return Scores.of(
            kriging.predict(
                points[held], covariates={name: column[held] for name, column in covariates.items()}
            ),
            found,
        )

    def baseline(hidden: Array) -> Scores:
        method, inputs = (_least_squares, cases.matrix) if are_areas else (_inverse_distance, points[rows])
        return Scores.of(method(inputs[~hidden], cases.values[~hidden], inputs[hidden]), cases.values[hidden])

    scores, total = {}, len(models) * folds
    for index, model in enumerate(models):
        steps = range(index * folds, (index + 1) * folds)
        scores[ALL_MODELS.label(model)] = Scores.join(
            [
                predict(model, fold_of == step % folds, settings.span(step / total, (step + 1) / total))
                for step in steps
            ]
        )
    scores["Non-spatial model" if are_areas else "Inverse distance weighting"] = Scores.join(
        [baseline(fold_of == fold) for fold in range(folds)]
    )
    # A category that only one fold holds cannot be predicted, so its rows are dropped for every model alike.
    known = np.all([np.isfinite(one.crps_each) for one in scores.values()], axis=0)
    scores = {label: one[known] for label, one in scores.items()}
    design = (
        f"{folds}-fold cross-validation{' in spatial blocks' * spatial_blocks} of {known.sum():,} values. "
        "Lower errors are better; CRPS also judges the intervals."
    )
    table = [
        ("Model", "RMSE", "MAE", "CRPS", "95% coverage"),
        *((label, s.rmse, s.mae, s.crps, f"{s.coverage:.1%}") for label, s in scores.items()),
    ]
    verdict = _verdict(scores, units[np.argsort(fold_of, kind="stable")][known])
    unsettled = sum(not fit.converged for fit in fits)
    warnings = cases.warnings + [
        f"{unsettled} of the {len(fits)} fits did not converge. Raise the effort."
    ] * bool(unsettled)
    return Comparison(
        scores,
        fits,
        [Section("Which model predicts best?", [verdict, design], table, [calibration_chart(scores)])],
        warnings,
    )


def _verdict(scores: dict[str, Scores], units: Array) -> str:
    """A paired test of the CRPS, over the units that were left out together."""
    best, *others = sorted(scores, key=lambda label: scores[label].crps)
    clear, unclear = [], []
    for label in others:
        gaps = np.bincount(
            np.unique(units, return_inverse=True)[1], scores[label].crps_each - scores[best].crps_each
        )
        gain = 1 - scores[best].crps / scores[label].crps
        is_clear = gaps.mean() > stats.t.ppf(0.975, len(gaps) - 1) * stats.sem(gaps) and gain > 0.01
        clear += [f"{label} (by {gain:.0%})"] * bool(is_clear)
        unclear += [label] * (not is_clear)
    text = f"{best} has the lowest CRPS, {figure(scores[best].crps)}."
    text += f" It is clearly better than {', '.join(clear)}." * bool(clear)
    return (
        text
        + f" The difference from {', '.join(unclear)} is too small or too uncertain to matter."
        * bool(unclear)
    )
