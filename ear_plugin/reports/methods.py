"""Describes how a fit was made, in a paragraph that could go into a paper."""

from __future__ import annotations

from collections.abc import Sequence

from ..findings import Quantity, capitalised, counted, listing
from ..results.fit import Fit
from ..results.validation import Validation

_EAR_REFERENCE = (
    "Yuan, C. (2011). Models and methods for computationally efficient analysis of large spatial and "
    "spatio-temporal data. Doctoral dissertation, University of New Hampshire."
)


def methods_text(
    fit: Fit, level: float, quantity: Quantity, lead: Sequence[str] = (), exposure: str = ""
) -> list[str]:
    """Write the paragraphs of the Methods section: the description, then any priors and any reference.

    The description opens with the sentences in ``lead``. ``level`` is that of the intervals, in percent, and
    ``exposure`` is the name of the exposure, if there is one.
    """
    is_bayesian = not fit.posterior.estimates
    sentences = [*lead, *_describe_data(fit, exposure), *_describe_model(fit)]
    if is_bayesian:
        sentences.append(f"Estimates are posterior means, with central {level:g}% credible intervals.")
    else:
        sentences.append(f"The {level:g}% intervals take the covariance as known.")
    if fit.validation is not None:
        sentences.append(_describe_validation(fit.validation, quantity.as_measured))

    paragraphs = [" ".join(sentences)]
    priors = [f"{name} ~ {prior}" for name, prior in fit.space.free.items() if name in fit.draws]
    if priors and is_bayesian:
        paragraphs.append(f"The priors included {'; '.join(priors)}.")
    if "EAR" in fit.facts["Model"]:
        paragraphs.append(_EAR_REFERENCE)
    return paragraphs


def _describe_data(fit: Fit, exposure: str) -> list[str]:
    """Sentences on the data, their likelihood, and any transform, censoring or screening."""
    facts = fit.facts
    sentences = [f"The data were {facts['Data']}."]
    if "Time" in facts:
        sentences.append(f"They ran from {facts['Time']}.")
    if "Family" in facts:
        with_exposure = f", with {exposure} as the exposure" if exposure else ""
        sentences.append(f"The likelihood was {facts['Family']}{with_exposure}.")

    transform, automatic_note, _ = facts.get("Transform", "none").partition(". Chosen automatically")
    if not transform.startswith("none"):
        if automatic_note:
            transform += ", chosen by cross-validation"
        sentences.append(
            f"They were transformed ({transform}), and the estimates are on their original scale."
        )
    if "Censored" in facts:
        sentences.append(f"Censoring applied to {facts['Censored']}.")

    outlier_count = sum(flagged.kind == "outlier" for flagged in fit.extremes)
    if outlier_count:
        sentences.append(
            f"Screening against the neighbours found {counted(outlier_count, 'outlier')}. Outliers were left "
            "out of the fit, and added back as local effects at their own places."
        )
    code_count = sum(flagged.kind == "code" for flagged in fit.extremes)
    if code_count:
        sentences.append(f"We treated {counted(code_count, 'value')} as a code for missing data.")
    if "Bias correction" in facts:
        sentences.append(f"{facts['Bias correction']}.")
    return sentences


def _describe_model(fit: Fit) -> list[str]:
    """Sentences on the model, its covariates, the computation, and any checks that failed."""
    facts = fit.facts
    sentences = [f"The model ({facts['Model']}) was fitted by {fit.posterior.method}."]
    if "EAR" in facts["Model"]:
        sentences.append("EAR is the extended autoregressive model of Yuan (2011).")

    covariates = list(dict.fromkeys(effect.source for effect in fit.effects))
    if covariates:
        subject = "covariate was" if len(covariates) == 1 else "covariates were"
        sentences.append(f"The {subject} {listing(covariates)}.")
    if facts.get("Season", "none") != "none":
        sentences.append(f"It included {facts['Season']}.")
    if "Neighbours" in facts:
        sentences.append(f"The graph of neighbours had {facts['Neighbours']}.")

    solver = f" (solver: {facts['Solver']})" if "Solver" in facts else ""
    outcome = "converged" if fit.converged else "did not converge"
    sentences.append(f"The computation{solver} {outcome}.")
    failed = [verdict.name.lower() for verdict in fit.verdicts if not verdict.passed]
    if failed:
        checks = "this check" if len(failed) == 1 else "these checks"
        sentences.append(f"The result failed {checks}: {listing(failed)}.")
    return sentences


def _describe_validation(validation: Validation, measured: Quantity) -> str:
    """A sentence on the error and the coverage in cross-validation, in the unit of ``measured``."""
    error = measured.amount(validation.rmse)
    if validation.outlier_count:
        error += f" ({measured.amount(validation.ordinary.rmse)} without outliers)"
    return (
        f"{capitalised(validation.method)} of {len(validation.observed):,} values gave a root mean square "
        f"error of {error}, and {validation.coverage:.1%} lay within their 95% intervals."
    )
