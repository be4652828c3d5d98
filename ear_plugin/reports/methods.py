"""How a fit was made, as a paragraph for a paper."""

from __future__ import annotations

from collections.abc import Sequence

from ..findings import Quantity, capitalised, counted, listing
from ..results.fit import Fit

_YUAN = (
    "Yuan, C. (2011). Models and methods for computationally efficient analysis of large spatial and "
    "spatio-temporal data. Doctoral dissertation, University of New Hampshire."
)


def _observations(fit: Fit, exposure: str) -> list[str]:
    facts, text = fit.facts, [f"The data were {fit.facts['Data']}."]
    text += [f"They ran from {facts['Time']}."] if "Time" in facts else []
    if "Family" in facts:
        text.append(
            f"The likelihood was {facts['Family']}{f', with {exposure} as the exposure' * bool(exposure)}."
        )
    transform, is_automatic, _ = facts.get("Transform", "none").partition(". Chosen automatically")
    if not transform.startswith("none"):
        chosen = ", chosen by cross-validation" * bool(is_automatic)
        text.append(
            f"They were transformed ({transform}{chosen}), and the estimates are on their original scale."
        )
    if "Censored" in facts:
        text.append(f"Censoring applied to {facts['Censored']}.")
    outliers = sum(one.kind == "outlier" for one in fit.extremes)
    if outliers:
        text.append(
            f"Screening against the neighbours found {counted(outliers, 'outlier')}. Outliers were left out "
            "of the fit, and added back as local effects at their own places."
        )
    codes = sum(one.kind == "code" for one in fit.extremes)
    if codes:
        text.append(f"We treated {counted(codes, 'value')} as a code for missing data.")
    if "Bias correction" in facts:
        text.append(f"{facts['Bias correction']}.")
    return text


def _model(fit: Fit) -> list[str]:
    facts, sources = fit.facts, list(dict.fromkeys(one.source for one in fit.effects))
    text = [f"The model ({facts['Model']}) was fitted by {fit.posterior.method}."]
    text += ["EAR is the extended autoregressive model of Yuan (2011)."] * ("EAR" in facts["Model"])
    text += [f"The {'covariates were' if sources[1:] else 'covariate was'} {listing(sources)}."] * bool(
        sources
    )
    if facts.get("Season", "none") != "none":
        text.append(f"It included {facts['Season']}.")
    if "Neighbours" in facts:
        text.append(f"The graph of neighbours had {facts['Neighbours']}.")
    solver = f" (solver: {facts['Solver']})" if "Solver" in facts else ""
    text.append(f"The computation{solver} {'converged' if fit.converged else 'did not converge'}.")
    failed = [verdict.name.lower() for verdict in fit.verdicts if not verdict.passed]
    if failed:
        text.append(
            f"The result failed {'this check' if len(failed) == 1 else 'these checks'}: {listing(failed)}."
        )
    return text


def methods_text(
    fit: Fit, level: float, quantity: Quantity, lead: Sequence[str] = (), exposure: str = ""
) -> list[str]:
    """The paragraph, which starts with the ``lead``; then the priors, and any reference."""
    is_bayesian, scores = not fit.posterior.estimates, fit.validation
    text = [*lead, *_observations(fit, exposure), *_model(fit)]
    text.append(
        f"Estimates are posterior means, with central {level:g}% credible intervals."
        if is_bayesian
        else f"The {level:g}% intervals take the covariance as known."
    )
    if scores is not None:
        measured = quantity.as_measured
        error = measured.amount(scores.rmse)
        if scores.outlier_count:
            error += f" ({measured.amount(scores.ordinary.rmse)} without outliers)"
        text.append(
            f"{capitalised(scores.method)} of {len(scores.observed):,} values gave a root mean square error "
            f"of {error}, and {scores.coverage:.1%} lay within their 95% intervals."
        )
    priors = [f"{name} ~ {prior}" for name, prior in fit.space.free.items() if name in fit.draws]
    return [
        " ".join(text),
        *[f"The priors included {'; '.join(priors)}."] * bool(priors and is_bayesian),
        *[_YUAN] * ("EAR" in fit.facts["Model"]),
    ]
