"""Checks of how well a fit predicts held-out values, and of whether the data allow its priors."""

from __future__ import annotations

import numpy as np

from .. import remedies
from ..findings import listing, percent
from ..results.fit import Fit
from ..results.validation import Validation
from ..results.verdicts import Verdict

SKILL = "Skill"
"""The name of the check against the baseline."""
_LEAST_COVERAGE = 0.92
"""Intervals of 95% that cover this much are too narrow by about a tenth, which misleads no one."""
_LEAST_GAIN = 0.02
"""The share of the baseline's error that a model can remove by chance where the values have no pattern."""
_SMALL_GAIN = 1 - 0.75**0.5
"""A model that gains less than this explains under a quarter of the variance that the baseline leaves."""
_CONFLICTING_SCORE = 3.0
"""A prior conflicts with the data if the posterior mean of its normal score is further than this from 0."""


def judge_coverage(validation: Validation) -> Verdict:
    """Whether the 95% intervals cover enough held-out values, allowing two standard errors for chance."""
    # The binomial variance p (1 − p) is about 0.05 at a coverage of 95%.
    standard_error = np.sqrt(0.05 / validation.independent_count)
    passed = validation.coverage >= _LEAST_COVERAGE - 2 * standard_error
    share = percent(validation.coverage) if passed else f"only {percent(validation.coverage)}"
    return Verdict(
        "Coverage",
        bool(passed),
        f"The 95% intervals covered {share} of the held-out values.",
        "The map is too confident. Look for outliers. "
        + remedies.suggest(remedies.TRANSFORM, remedies.COVARIATES),
    )


def judge_skill(validation: Validation, may_tie: bool) -> Verdict:
    """Whether the model beats the baseline, without the outliers, in RMSE or in mean absolute error.

    A model that ``may_tie`` fails only if it is worse, by more than two standard errors. That is for
    non-Gaussian data, whose error is mostly chance, and for a regression, where no effect is a result too.
    """
    scores = validation.ordinary
    name = validation.baseline.name
    baseline_errors = np.abs(validation.baseline_errors)
    gain = validation.gain
    absolute_gain = 1 - scores.mae / baseline_errors.mean() if baseline_errors.any() else 0.0

    # This is a paired comparison of the squared errors.
    extra_losses = (scores.observed - scores.predicted) ** 2 - baseline_errors**2
    two_standard_errors = 2 * extra_losses.std() / np.sqrt(len(extra_losses))
    is_clearly_worse = gain < -_LEAST_GAIN and extra_losses.mean() > two_standard_errors

    passed = True
    if gain >= _LEAST_GAIN:
        comparison = "beats" if gain >= _SMALL_GAIN else "hardly beats"
        finding = f"The model {comparison} {name}: its RMSE is {gain:.0%} lower."
    elif absolute_gain >= _LEAST_GAIN:
        finding = (
            f"The model hardly beats {name}: its mean absolute error is {absolute_gain:.0%} lower, but its "
            "RMSE is not."
        )
    elif may_tie and not is_clearly_worse:
        finding = f"The model predicts about as well as {name}, and no better."
    else:
        passed = False
        finding = f"In cross-validation the model does no better than {name}."
    advice = (
        "Neighbours say little about a value, so do not rely on the pattern of the map. Covariates may help."
    )
    return Verdict(SKILL, passed, finding, advice)


def judge_priors(fit: Fit) -> list[Verdict]:
    """Whether the data agree with the priors that the user wrote. Without any, there is no verdict."""
    space = fit.space
    if not space.given & set(space.free):
        return []
    scores = dict(zip(space.free, fit.posterior.centre))
    conflicts = [
        name for name in space.free if name in space.given and abs(scores[name]) > _CONFLICTING_SCORE
    ]
    if conflicts:
        finding = f"The data conflict with the prior that was given for {listing(conflicts)}."
    else:
        finding = "The data agree with the priors that were given."
    return [Verdict("Priors", not conflicts, finding, "Check its units, or run again without it.")]


def with_predictive_verdicts(fit: Fit, is_non_gaussian: bool = False) -> Fit:
    """Add the verdicts on the fit's cross-validation, or renew them after that has changed.

    ``is_non_gaussian`` is for data of any non-Gaussian family, whose model may tie with the baseline.
    """
    if fit.validation is None:
        return fit
    skill = judge_skill(fit.validation, may_tie=is_non_gaussian)
    return fit.with_verdicts([skill, judge_coverage(fit.validation)])
