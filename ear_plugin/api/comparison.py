"""Cross-validation of several models against a baseline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array, ArrayLike, as_floats
from ..blas import one_blas_thread
from ..catalogue import AREA_MODELS, COMPARED_MODELS, POINT_MODELS
from ..classical.baselines import inverse_distance_weighting, least_squares
from ..classical.cases import CompleteCases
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
from ..results.scores import Scores, calibration_chart
from .areas import smooth_areas
from .points import krige_points

_BLOCKS_PER_FOLD = 3
"""The number of compact groups of values that a fold holds out, if it is made of spatial blocks."""
_LEAST_GAIN = 0.01
"""A model is clearly better only if it lowers the CRPS by more than this share, however sure that is."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """The cross-validation scores of several models, on the same held-out values."""

    scores: dict[str, Scores]
    """Under the label of each model, with the baseline last."""
    fits: list[Fit]
    """The fit to every fold, model by model."""
    sections: list[Section]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _CrossValidation:
    """The data and the options that all the models share. A fold is a mask over the complete ``cases``."""

    points: Array
    projected_points: Array
    values: Array
    rates: Array
    """What is scored at each site: the value itself, or its rate if there is an exposure."""
    observations: Observations
    cases: CompleteCases
    covariates: Covariates | None
    options: dict[str, Any]
    """The further keywords that ``smooth_areas`` and ``krige_points`` both take."""
    graph: Graph | None
    are_areas: bool
    barriers: Sequence[Shape]
    taper: float | None
    geographic: bool

    def score_model(self, model: str, folds: list[Array], settings: Settings) -> tuple[Scores, list[Fit]]:
        """Fit a model without each fold in turn, and score its predictions of the held-out values."""
        label = COMPARED_MODELS.label(model)
        monitor = settings.monitor.stage(f"Cross-validating the model {label}")
        # EAR exists both for areas and for points, so the kind of data decides.
        is_for_areas = model in AREA_MODELS.entries and (self.are_areas or model not in POINT_MODELS.entries)
        score_fold = self._score_areas if is_for_areas else self._score_points
        case_sites = np.flatnonzero(self.cases.used)
        scores = []
        fits = []
        for fold, fold_monitor in zip(folds, monitor.split(len(folds))):
            try:
                fold_scores, fit = score_fold(
                    model, case_sites[fold], replace(settings, monitor=fold_monitor)
                )
            except InputError as error:
                raise InputError(f"With the model {label}: {error}", error.row) from None
            scores.append(fold_scores)
            fits.append(fit)
        return Scores.join(scores), fits

    def score_baseline(self, folds: list[Array]) -> Scores:
        """Cross-validate least squares on the covariates for areas, or inverse distance for points."""
        values = self.cases.values
        matrix = self.cases.matrix
        points = self.projected_points[self.cases.used]
        scores = []
        for fold in folds:
            if self.are_areas:
                prediction = least_squares(matrix[~fold], values[~fold], matrix[fold])
            else:
                prediction = inverse_distance_weighting(points[~fold], values[~fold], points[fold])
            scores.append(Scores.of(prediction, values[fold]))
        return Scores.join(scores)

    @property
    def is_non_gaussian(self) -> bool:
        return self.observations.family is not None

    def _values_without(self, held_out: Array) -> Array:
        values = self.values.copy()
        values[held_out] = np.nan
        return values

    def _score_areas(self, model: str, held_out: Array, settings: Settings) -> tuple[Scores, Fit]:
        """Smooth the areas without the ``held_out`` sites, and score the predictions there."""
        smoothed = smooth_areas(
            self._values_without(held_out),
            self.graph or nearest_graph(self.projected_points),
            model=model,
            covariates=self.covariates,
            uncertainty="observation",
            settings=settings,
            **self.options,
        )
        # The prediction covers every area, so all are scored and the held-out ones are then picked out.
        scores = Scores.of(smoothed.prediction, np.nan_to_num(self.rates), discrete=self.is_non_gaussian)
        return scores[held_out], smoothed.fit

    def _score_points(self, model: str, held_out: Array, settings: Settings) -> tuple[Scores, Fit]:
        """Krige the points without the ``held_out`` sites, and score the predictions there."""
        kriging = krige_points(
            self.points,
            self._values_without(held_out),
            model="ear" if model == "tapered" else model,
            covariates=self.covariates,
            barriers=self.barriers if model == "spde" else (),
            taper=self.taper if model == "tapered" else None,
            geographic=self.geographic,
            settings=settings,
            **self.options,
        )
        covariates = {
            name: np.asanyarray(column)[held_out] for name, column in (self.covariates or {}).items()
        }
        exposure = None if self.observations.exposure is None else self.observations.exposure[held_out]
        prediction = kriging.predict(self.points[held_out], covariates=covariates, exposure=exposure)
        return Scores.of(prediction, self.rates[held_out], discrete=self.is_non_gaussian), kriging.fit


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
    areas. Those of areas use ``graph``, or the six nearest neighbours. Only "spde" goes round the
    ``barriers``, and "tapered" is EAR with the ``taper``. Giving either option adds its model to the default.

    With ``spatial_blocks``, each fold holds out compact groups of values. For a non-Gaussian ``family``, the
    scores are of the rates.

    >>> xy = np.random.default_rng(0).random((30, 2))
    >>> list(compare_models(xy, np.sin(4 * xy[:, 0]), models=["exponential"], folds=2).scores)
    ['Exponential', 'Inverse distance weighting']
    """
    settings = settings.using(inference)
    points = as_coordinates(coordinates)
    projected_points = projection_for(points, geographic).project(points)
    values = as_floats(values)
    observations = Observations.read(
        per_place(values, len(points), "values"),
        covariates,
        family=family,
        exposure=exposure,
        rate_per=rate_per,
        link=link,
        transform=transform,
    )
    rates = values
    if observations.exposure is not None:
        rates = np.where(observations.observed, rate_per * values / observations.exposure, np.nan)
    cases = CompleteCases.read(rates, covariates, len(points))
    block_of_case, fold_masks = _make_folds(
        projected_points[cases.used], folds, spatial_blocks, settings.seed
    )
    has_barriers = len(barriers) > 0
    has_taper = taper is not None
    models = _models_to_compare(models, are_areas, has_barriers, has_taper)
    validation = _CrossValidation(
        points=points,
        projected_points=projected_points,
        values=values,
        rates=rates,
        observations=observations,
        cases=cases,
        covariates=covariates,
        options={
            "family": family,
            "exposure": exposure,
            "rate_per": rate_per,
            "link": link,
            "transform": transform,
            "outliers": outliers,
        },
        graph=graph,
        are_areas=are_areas,
        barriers=barriers,
        taper=taper,
        geographic=geographic,
    )

    scores = {}
    fits: list[Fit] = []
    notes = [*observations.notes, *cases.warnings, *_unused_options(models, has_barriers, has_taper)]
    for model, monitor in zip(models, settings.monitor.split(len(models))):
        label = COMPARED_MODELS.label(model)
        if model == "spde" and has_barriers:
            label += " with barriers"
        scores[label], model_fits = validation.score_model(
            model, fold_masks, replace(settings, monitor=monitor)
        )
        fits += model_fits
        notes += model_fits[-1].notes
    baseline_label = "Non-spatial model" if are_areas else "Inverse distance weighting"
    scores[baseline_label] = validation.score_baseline(fold_masks)

    # A category that only one fold holds cannot be predicted, so its rows are dropped for every model alike.
    is_scored = np.all([np.isfinite(model_scores.crps_each) for model_scores in scores.values()], axis=0)
    scores = {label: model_scores[is_scored] for label, model_scores in scores.items()}
    # The scores run fold by fold, and not in the order of the cases.
    block_of_score = np.concatenate([block_of_case[fold] for fold in fold_masks])[is_scored]
    text = [
        _verdict(scores, block_of_score),
        _describe_design(folds, spatial_blocks, len(block_of_score), validation.is_non_gaussian),
    ]
    section = Section("Which model predicts best?", text, _score_table(scores), [calibration_chart(scores)])
    distinct_notes = list(dict.fromkeys(notes))
    return Comparison(scores, fits, [section], distinct_notes + _fit_warnings(fits))


def _make_folds(points: Array, fold_count: int, spatial_blocks: bool, seed: int) -> tuple[Array, list[Array]]:
    """Deal blocks of points at random into folds. Return the block of each point, and a mask for each fold.

    Without ``spatial_blocks``, each point is a block of its own.
    """
    if not 2 <= fold_count <= len(points):
        raise InputError(f"The number of folds must be from 2 to the {len(points)} values, not {fold_count}.")
    block_of_point = np.arange(len(points))
    if spatial_blocks:
        block_count = min(_BLOCKS_PER_FOLD * fold_count, len(points))
        for block, members in enumerate(equal_blocks(points, block_count)):
            block_of_point[members] = block
    fold_of_block = np.random.default_rng(seed).permutation(block_of_point.max() + 1) % fold_count
    fold_of_point = fold_of_block[block_of_point]
    return block_of_point, [fold_of_point == fold for fold in range(fold_count)]


def _models_to_compare(
    models: Sequence[str], are_areas: bool, has_barriers: bool, has_taper: bool
) -> list[str]:
    """Check the names of the ``models``, or choose the default ones if there are none."""
    chosen = [COMPARED_MODELS.check(model) for model in models]
    if not chosen:
        chosen = ["intrinsic_ear", "leroux", "bym2"] if are_areas else ["ear", "exponential", "spherical"]
        if has_barriers:
            chosen.append("spde")
        if has_taper:
            chosen.append("tapered")
    if "tapered" in chosen and not has_taper:
        raise InputError("The tapered model needs a taper distance. Give one, or leave that model out.")
    return chosen


def _unused_options(models: Sequence[str], has_barriers: bool, has_taper: bool) -> list[str]:
    """Warn of barriers or a taper that none of the ``models`` uses."""
    warnings = []
    if has_barriers and "spde" not in models:
        warnings.append(f"The barriers were not used. Add the model {COMPARED_MODELS.label('spde')}.")
    if has_taper and "tapered" not in models:
        warnings.append(f"The taper was not used. Add the model {COMPARED_MODELS.label('tapered')}.")
    return warnings


def _fit_warnings(fits: list[Fit]) -> list[str]:
    """Warn of the outliers that any of the fits found, and of fits that did not converge."""
    warnings = []
    outliers = {extreme.index: extreme for fit in fits for extreme in fit.extremes if extreme.is_outlier}
    if outliers:
        listed = listing([f"{outlier.value:.10g}" for outlier in outliers.values()])
        warnings.append(
            f"The fits found {counted(len(outliers), 'outlier')}: {listed}. Outliers still count in the "
            "scores, which they may dominate. If they are errors, correct them or set them to NULL."
        )
    unconverged = [fit for fit in fits if not fit.converged]
    if unconverged:
        warnings.append(f"{len(unconverged)} of the {len(fits)} fits did not converge. Raise the effort.")
    return warnings


def _describe_design(fold_count: int, spatial_blocks: bool, value_count: int, are_rates: bool) -> str:
    """Say how the models were scored, and how to read the scores."""
    method = f"{fold_count}-fold cross-validation"
    if spatial_blocks:
        method += " in spatial blocks"
    text = f"{method} of {value_count:,} values. Lower errors are better; CRPS also judges the intervals."
    if are_rates:
        text += " The scores are of the rates, which the baseline takes for measurements."
    return text


def _score_table(scores: dict[str, Scores]) -> list[Sequence[object]]:
    rows = [(label, row.rmse, row.mae, row.crps, f"{row.coverage:.1%}") for label, row in scores.items()]
    return [("Model", "RMSE", "MAE", "CRPS", "95% coverage"), *rows]


def _verdict(scores: dict[str, Scores], block_of_score: Array) -> str:
    """Name the model with the lowest CRPS, and say which of the others it clearly beats.

    Each comparison is a two-sided paired t test at 5%. Its units are the blocks that were held out together,
    as the errors within a block are not independent.
    """
    best, *others = sorted(scores, key=lambda label: scores[label].crps)
    blocks = np.unique(block_of_score, return_inverse=True)[1]
    clearly_worse = []
    not_clearly_worse = []
    for label in others:
        differences = np.bincount(blocks, scores[label].crps_each - scores[best].crps_each)
        standard_error = differences.std(ddof=1) / np.sqrt(len(differences))
        critical_value = special.stdtrit(len(differences) - 1, 0.975)
        gain = 1 - scores[best].crps / scores[label].crps
        if differences.mean() > critical_value * standard_error and gain > _LEAST_GAIN:
            clearly_worse.append(f"{label} (by {gain:.0%})")
        else:
            not_clearly_worse.append(label)
    text = f"{best} has the lowest CRPS, {figure(scores[best].crps)}."
    if clearly_worse:
        text += f" It is clearly better than {', '.join(clearly_worse)}."
    if not_clearly_worse:
        text += (
            f" The difference from {', '.join(not_clearly_worse)} is too small or too uncertain to matter."
        )
    return text
