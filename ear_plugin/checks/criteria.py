"""WAIC, DIC, a posterior predictive check, and covariate effects as ratios."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Array, slices
from ..findings import Section, figure
from ..inference.posterior import KEPT
from ..likelihoods.non_gaussian import NonGaussianData
from ..progress import Monitor
from ..results.fit import Fit
from ..results.rates import Estimate
from ..results.verdicts import Verdict


def assess(fit: Fit, counts: NonGaussianData, estimate: Estimate, monitor: Monitor) -> Fit:
    """``estimate`` is at the observations. The criteria are those of Gelman, Hwang and Vehtari (2014)."""
    family, rng = counts.family, np.random.default_rng(0)
    # Sums over thousands of observations vary little between draws, and so need fewer.
    size = 1000 if len(counts.y) <= 2500 else 250
    k = estimate.hyperparameter[:: KEPT // size]
    waic = dic = freedom = 0.0
    statistics = np.zeros((2, 3, size))
    for run in monitor.each(list(slices(len(counts.y), 500))):
        some, eta = counts.at(run), estimate.draws(run, size=size)
        y, n = some.y, some.n
        # Shuffled, so that the places are not all high or all low together in a draw from normal moments.
        eta = eta if isinstance(estimate.latent, np.ndarray) else rng.permuted(eta, axis=0)
        logs = some.log_density(eta, k) + some.constant
        central = some.log_density(eta.mean(axis=0), np.median(k)) + some.constant
        freedom += logs.var(axis=0).sum()
        waic -= 2 * (special.logsumexp(logs, axis=0) - np.log(len(logs)) - logs.var(axis=0)).sum()
        dic -= (4 * logs.mean(axis=0) - 2 * central).sum()
        mean, variance = n * family.rate(n, eta), family.variance(n, eta, k) + 1e-300
        seen, new = y + np.zeros(eta.shape), family.draw(rng, n, eta, k)
        # A censored value adds the same to both sides.
        seen[:, some.censored] = new[:, some.censored]
        for totals, data in zip(statistics, (seen, new)):
            totals[0] += ((data - mean) ** 2 / variance).sum(axis=1)
            totals[1] += (data == 0).sum(axis=1)
            totals[2] = np.maximum(totals[2], data.max(axis=1))
    chances = ((1 + np.sign(statistics[1] - statistics[0])) / 2).mean(axis=1)
    names = ("Scatter about the fit (chi-square)", "Number of zeros", "Largest value")
    ranges = [" to ".join(map(figure, np.quantile(new, [0.025, 0.975]))) for new in statistics[1]]
    rows = zip(names, statistics[0].mean(axis=1), ranges, (f"{chance:.3f}" for chance in chances))
    failed = [name.lower() for name, chance in zip(names, chances) if not 0.005 < chance < 0.995]
    text = [
        f"WAIC is {waic:,.1f}, with {freedom:,.1f} effective parameters, and DIC is {dic:,.1f}. Among "
        "models of the same data, lower is better.",
        "The posterior predictive check sets the data beside data simulated from the fit. A p-value near "
        "0 or 1 shows something that the model misses.",
    ]
    section = Section(
        "How well does it fit?", text, [("Feature", "In the data", "Simulated, 95% range", "p-value"), *rows]
    )
    finding = "Data simulated from the fit look like the real data."
    if failed:
        finding = f"The model does not reproduce the data's {' or '.join(failed)}."
    advice = "Look for outliers, and try covariates or another family."
    verdict = Verdict("Posterior predictive check", not failed, finding, advice)
    return replace(fit, criteria={"WAIC": float(waic), "DIC": float(dic)}).with_diagnostic(section, verdict)


def pearson_residuals(counts: NonGaussianData, estimate: Estimate) -> Array:
    eta = estimate.mean
    variance = counts.family.variance(counts.n, eta, np.median(estimate.hyperparameter))
    return (counts.y - counts.n * counts.family.rate(counts.n, eta)) / np.sqrt(variance + 1e-300)


def with_ratios(fit: Fit, coefficients: list[str], effect: str | None) -> Fit:
    """Add exp(coefficient) for each covariate, as a parameter named after the family's kind of ratio."""
    draws, diagnostics = dict(fit.draws), dict(fit.posterior.diagnostics)
    estimates = dict(fit.posterior.estimates)
    for name in coefficients[1:] if effect else []:
        if np.abs(draws[name]).max() < 300:
            ratio = draws[f"{name} ({effect})"] = np.exp(draws[name])
            diagnostics[f"{name} ({effect})"] = replace(
                diagnostics[name], mc_error=float(ratio.std() / np.sqrt(diagnostics[name].ess))
            )
            if name in estimates:
                estimates[f"{name} ({effect})"] = float(np.exp(estimates[name]))
    return replace(
        fit, posterior=replace(fit.posterior, draws=draws, diagnostics=diagnostics, estimates=estimates)
    )
