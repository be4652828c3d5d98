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
    """Scores in the units of the values, which include the outliers.

    ``ordinary`` leaves the outliers out, and the ``baseline`` is for those same values. They may be a sample
    that stands for a ``population`` of more. Every outlier is scored, so ``weights`` restore the proportions.
    The errors of one station are alike, so ``independent_count`` can be far below the number of values.
    """

    weights: Array
    ordinary: Scores
    baseline: Baseline
    population: int
    independent_count: int
    method: str

    @classmethod
    def of_ordinary(
        cls,
        scores: Scores,
        baseline: Baseline,
        population: int,
        *,
        method: str = LEAVE_ONE_OUT,
        independent_count: int | None = None,
    ) -> Validation:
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
        outliers = [one for one in extremes if one.kind == "outlier" and np.isfinite(one.predicted)]
        values = np.array([one.value for one in outliers])
        predicted = np.array([one.predicted for one in outliers])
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

    def _average(self, each: Array) -> float:
        return float(np.average(each, weights=self.weights))

    @property
    def outlier_count(self) -> int:
        return len(self.observed) - len(self.ordinary.observed)

    @property
    def baseline_errors(self) -> Array:
        return self.ordinary.observed - self.baseline.predicted

    @property
    def baseline_rmse(self) -> float:
        return float(np.sqrt(np.mean(self.baseline_errors**2)))

    @property
    def gain(self) -> float:
        """The share of the baseline's RMSE that the model removes, without the outliers."""
        return 1 - self.ordinary.rmse / self.baseline_rmse if self.baseline_rmse else 0.0
