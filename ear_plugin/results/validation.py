"""The scores of a fit in cross-validation, with and without its outliers, beside those of a baseline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .extremes import FlaggedValue
from .scores import Scores

LEAVE_ONE_OUT = "leave-one-out cross-validation"


@dataclass(frozen=True, eq=False)
class Baseline:
    """A naive prediction of each held-out value. ``name`` completes "predicting each value by …"."""

    name: str
    predicted: Array


@dataclass(frozen=True, eq=False)
class Validation(Scores):
    """The scores of a fit in cross-validation, in the units of the values, including the outliers."""

    weights: Array
    """How many values each score represents. The ordinary values may be a sample, but not the outliers."""
    ordinary: Scores
    """The scores without the outliers."""
    baseline: Baseline
    """The naive predictions of the ordinary values."""
    population: int
    """The number of ordinary values in the data, whether they were scored or not."""
    independent_count: int
    """The number of independent errors. Those of one station are alike, so it can be far below the count."""
    method: str
    """What the report calls this kind of cross-validation."""

    @classmethod
    def before_outliers(
        cls,
        scores: Scores,
        baseline: Baseline,
        population: int,
        *,
        method: str = LEAVE_ONE_OUT,
        independent_count: int | None = None,
    ) -> Validation:
        """A validation from the ``scores`` of some or all of the ``population`` values that are not outliers.

        ``with_outliers`` adds the outliers afterwards.
        """
        count = len(scores.observed)
        return cls(
            scores.observed,
            scores.predicted,
            scores.crps_each,
            scores.ranks,
            weights=np.full(count, population / count),
            ordinary=scores,
            baseline=baseline,
            population=population,
            independent_count=independent_count or count,
            method=method,
        )

    def with_outliers(self, extremes: Sequence[FlaggedValue]) -> Validation:
        """Add the outliers among the ``extremes``, in place of any that it had.

        An outlier lies five SDs or more from its prediction. So its rank is 0 or 1, and its CRPS is its
        absolute error, to within a tenth.
        """
        outliers = [
            extreme for extreme in extremes if extreme.kind == "outlier" and np.isfinite(extreme.predicted)
        ]
        values = np.array([outlier.value for outlier in outliers])
        predicted = np.array([outlier.predicted for outlier in outliers])
        ordinary = self.ordinary
        count = len(ordinary.observed)
        return replace(
            self,
            observed=np.append(ordinary.observed, values),
            predicted=np.append(ordinary.predicted, predicted),
            crps_each=np.append(ordinary.crps_each, np.abs(values - predicted)),
            ranks=np.append(ordinary.ranks, values > predicted),
            weights=np.append(np.full(count, self.population / count), np.ones(len(outliers))),
        )

    def _average(self, per_value: Array) -> float:
        return float(np.average(per_value, weights=self.weights))

    @property
    def outlier_count(self) -> int:
        return len(self.observed) - len(self.ordinary.observed)

    @property
    def baseline_errors(self) -> Array:
        """The ordinary values less their naive predictions."""
        return self.ordinary.observed - self.baseline.predicted

    @property
    def baseline_rmse(self) -> float:
        """The root mean square error of the naive predictions."""
        return float(np.sqrt(np.mean(self.baseline_errors**2)))

    @property
    def gain(self) -> float:
        """The share of the baseline's RMSE that the model removes, without the outliers."""
        if not self.baseline_rmse:
            return 0.0
        return 1 - self.ordinary.rmse / self.baseline_rmse
