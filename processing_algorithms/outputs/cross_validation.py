"""The output that sets each measured value beside its prediction from the other values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.vector import Features
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column

if TYPE_CHECKING:
    from ...ear_plugin import Fit


def checks_output() -> Any:
    """Declare OUTPUT_CHECKS, under Advanced."""
    definition = parameters.vector_output(
        "OUTPUT_CHECKS",
        "Check of each value",
        "The input with each value's prediction from the others, its z-score, and whether it is an outlier.",
        by_default=False,
    )
    return parameters.advanced(definition)[0]


def write_checks(job: Job, features: Features, fit: Fit) -> None:
    """Write OUTPUT_CHECKS, if the fit was asked to check each value.

    A line has a value at each of its vertices, and gets the figures of the most surprising one.
    """
    checks = fit.value_checks
    if checks is None:
        return
    # Sort by feature, then with the outliers first, then by falling |z|, and take the first of each feature.
    rows = features.located
    surprise = np.nan_to_num(np.abs(checks.z))
    order = np.lexsort((-surprise, ~checks.is_outlier, rows))
    _, first_of_feature = np.unique(rows[order], return_index=True)
    worst = order[first_of_feature]

    predicted_style = Style("mean", "Predicted from the others", unit=job.quantity.unit)
    flags = checks.is_outlier[worst].astype(int).tolist()
    columns = [
        Column("ear_pred", checks.predicted[worst], style=predicted_style),
        Column("ear_z", checks.z[worst], style=Style("surprise", "Surprise (z-score)", first=True)),
        Column("ear_flag", flags, "int", alias="Outlier or missing-value code"),
    ]
    layer_name = f"{job.quantity.name} checks"
    job.outputs.features("OUTPUT_CHECKS", features, columns, layer_name, job.monitor.silent())
