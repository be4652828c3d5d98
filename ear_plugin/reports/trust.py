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

_MOST_PLOTTED_VALUES = 3000


def trust_section(
    verdicts: Sequence[Verdict],
    warnings: Sequence[str],
    text: Sequence[str] = (),
    subsections: Sequence[Section] = (),
) -> Section:
    """The section on how far to trust any result, with a table of the outcomes of its checks.

    It opens with the warnings of the ``verdicts`` that failed, and then the other ``warnings``. The
    paragraphs of ``text`` come before the table, and the ``subsections`` after it.
    """
    failures = [verdict.warning for verdict in verdicts if not verdict.passed]
    if failures:
        summary = f"The result failed {len(failures)} of its {counted(len(verdicts), 'check')}."
    elif len(verdicts) == 1:
        summary = "The result passed its one check."
    else:
        summary = f"The result passed all {len(verdicts)} of its checks."
    rows = [(verdict.name, "Passed" if verdict.passed else "Failed", verdict.finding) for verdict in verdicts]
    checks = Section("", [*text, summary], rows=[("Check", "Outcome", "Finding"), *rows])
    distinct_warnings = list(dict.fromkeys([*failures, *warnings]))
    return Section("How far can it be trusted?", warnings=distinct_warnings, parts=[checks, *subsections])


def fit_trust_section(fit: Fit, measured: Quantity) -> Section:
    """The section on how far to trust a fit, with its errors in cross-validation and any flagged values.

    ``measured`` has the unit of the observations. Where counts are mapped as rates, that is not the map's.
    """
    if fit.validation is None:
        paragraph = "The map was not cross-validated, so its intervals rest on the model alone."
    else:
        paragraph = _describe_errors(fit.validation, measured, fit.verdicts)
    subsections = [section_for(fit.extremes, fit.naming)] if fit.extremes else []
    return trust_section(fit.all_verdicts, fit.warnings, [paragraph], subsections)


def _describe_errors(validation: Validation, measured: Quantity, verdicts: Sequence[Verdict]) -> str:
    """A paragraph that compares the RMSE in cross-validation with a baseline's, and gives the coverage."""
    sentences = [
        f"In {validation.method}, the root mean square error (RMSE) of {measured.name} was "
        f"{measured.amount(validation.rmse)}."
    ]
    baseline_scope = ""
    outlier_count = validation.outlier_count
    if outlier_count:
        outliers = "the outlier" if outlier_count == 1 else f"the {outlier_count:,} outliers"
        sentences.append(f"Without {outliers} it was {measured.amount(validation.ordinary.rmse)}.")
        baseline_scope = f", also without {outliers}"
    sentences.append(
        f"Predicting each value by {validation.baseline.name} gives "
        f"{measured.amount(validation.baseline_rmse)}{baseline_scope}."
    )
    sentences += [verdict.finding for verdict in verdicts if verdict.name == SKILL and verdict.passed]
    sentences.append(f"The 95% intervals covered {percent(validation.coverage)} of the held-out values.")
    return " ".join(sentences)


def validation_section(validation: Validation, note: str) -> Section:
    """The scores of cross-validation, any ``note`` on them, and plots of the predictions and calibration."""
    text = [
        f"The figures are from {validation.method} of {len(validation.observed):,} values, with the "
        f"parameters that were fitted to all the data. The RMSE is {figure(validation.rmse)}, the mean "
        f"absolute error {figure(validation.mae)} and the CRPS {figure(validation.crps)}. The 95% intervals "
        f"covered {validation.coverage:.1%} of the values."
    ]
    ordinary = validation.ordinary
    if validation.outlier_count:
        text.append(
            f"Those figures include {counted(validation.outlier_count, 'outlier')}, which the plots leave "
            f"out. For the other values, the RMSE is {figure(ordinary.rmse)}, the mean absolute error "
            f"{figure(ordinary.mae)} and the CRPS {figure(ordinary.crps)}."
        )
    if note:
        text.append(note)

    plotted = spread_evenly(len(ordinary.observed), _MOST_PLOTTED_VALUES)
    points = ChartSeries("points", ordinary.predicted[plotted], ordinary.observed[plotted])
    ends = [ordinary.predicted.min(), ordinary.predicted.max()]
    diagonal = ChartSeries("guide", ends, ends)
    scatter = Chart("Held-out values", "Predicted", "Observed", [points, diagonal])
    return Section("How well does it predict?", text, charts=[scatter, calibration_chart({"": ordinary})])
