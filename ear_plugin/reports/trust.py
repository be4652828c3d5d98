"""The section on how far a result can be trusted, and the diagnostics of its cross-validation."""

from __future__ import annotations

from collections.abc import Sequence

from ..arrays import spread_evenly
from ..checks.predictive import SKILL
from ..findings import Chart, ChartSeries, Quantity, Section, counted, figure, percent
from ..results.extremes import section_for
from ..results.fit import Fit
from ..results.scores import calibration_chart
from ..results.validation import Validation
from ..results.verdicts import Verdict

TITLE = "How far can it be trusted?"
_MOST_PLOTTED = 3000


def trust_section(
    verdicts: Sequence[Verdict],
    warnings: Sequence[str],
    text: Sequence[str] = (),
    parts: Sequence[Section] = (),
) -> Section:
    """The section opens with the warnings of the ``verdicts`` that failed, then other ``warnings``."""
    failed = [verdict.warning for verdict in verdicts if not verdict.passed]
    summary = f"The result passed all {len(verdicts)} of its checks."
    if len(verdicts) == 1:
        summary = "The result passed its one check."
    if failed:
        summary = f"The result failed {len(failed)} of its {counted(len(verdicts), 'check')}."
    rows = [(one.name, "Passed" if one.passed else "Failed", one.finding) for one in verdicts]
    checks = Section("", [*text, summary], [("Check", "Outcome", "Finding"), *rows])
    return Section(TITLE, warnings=list(dict.fromkeys([*failed, *warnings])), parts=[checks, *parts])


def fit_trust(fit: Fit, measured: Quantity) -> Section:
    """``measured`` has the unit of the values themselves, which for counts is not that of the rates."""
    text = "The map was not cross-validated, so its intervals rest on the model alone."
    if fit.validation is not None:
        text = _errors(fit.validation, measured, fit.verdicts)
    parts = [section_for(fit.extremes, fit.naming)] if fit.extremes else []
    return trust_section(fit.all_verdicts, fit.warnings, [text], parts)


def _errors(validation: Validation, measured: Quantity, verdicts: Sequence[Verdict]) -> str:
    sentences = [
        f"In {validation.method}, the root mean square error (RMSE) of {measured.name} was "
        f"{measured.amount(validation.rmse)}."
    ]
    scope = ""
    if validation.outlier_count:
        outliers = (
            "the outlier" if validation.outlier_count == 1 else f"the {validation.outlier_count:,} outliers"
        )
        sentences.append(f"Without {outliers} it was {measured.amount(validation.ordinary.rmse)}.")
        scope = f", also without {outliers}"
    sentences.append(
        f"Predicting each value by {validation.baseline.name} gives "
        f"{measured.amount(validation.baseline_rmse)}{scope}."
    )
    sentences += [verdict.finding for verdict in verdicts if verdict.name == SKILL and verdict.passed]
    sentences.append(f"The 95% intervals covered {percent(validation.coverage)} of the held-out values.")
    return " ".join(sentences)


def validation_section(validation: Validation, note: str) -> Section:
    text = [
        f"The figures are from {validation.method} of {len(validation.observed):,} values, with the "
        f"parameters that were fitted to all the data. The RMSE is {figure(validation.rmse)}, the mean "
        f"absolute error {figure(validation.mae)} and the CRPS {figure(validation.crps)}. The 95% intervals "
        f"covered {validation.coverage:.1%} of the values."
    ]
    scores = validation.ordinary
    if validation.outlier_count:
        text.append(
            f"Those figures include {counted(validation.outlier_count, 'outlier')}, which the plots leave "
            f"out. For the other values, the RMSE is {figure(scores.rmse)}, the mean absolute error "
            f"{figure(scores.mae)} and the CRPS {figure(scores.crps)}."
        )
    if note:
        text.append(note)
    shown = spread_evenly(len(scores.observed), _MOST_PLOTTED)
    ends = [scores.predicted.min(), scores.predicted.max()]
    cloud = [
        ChartSeries("points", scores.predicted[shown], scores.observed[shown]),
        ChartSeries("guide", ends, ends),
    ]
    charts = [Chart("Held-out values", "Predicted", "Observed", cloud), calibration_chart({"": scores})]
    return Section("How well does it predict?", text, charts=charts)
