"""Diagnostics of a non-Gaussian fit: WAIC, DIC, a posterior predictive check, and effects as ratios."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Array, slices
from ..findings import Section, figure
from ..inference.posterior import KEPT_DRAWS
from ..likelihoods.non_gaussian import NonGaussianData
from ..progress import Monitor
from ..results.fit import Fit
from ..results.rates import LatentPosterior
from ..results.verdicts import Verdict

_BATCH_SIZE = 500
"""The number of observations whose draws are held in memory together."""
_STATISTIC_NAMES = ("Scatter about the fit (chi-square)", "Number of zeros", "Largest value")
_LARGEST_LOG_RATIO = 300
"""The variance of the exponential of a much larger coefficient would overflow."""


@dataclass
class _InformationCriteria:
    """WAIC and DIC as Gelman, Hwang and Vehtari (2014) define them, summed over batches of observations.

    Let ℓ be the log likelihood of one observation, and take means and variances over the posterior. Then
    WAIC = −2 Σ (log mean(exp ℓ) − var ℓ), with Σ var ℓ effective parameters. DIC = −2 Σ (2 mean ℓ − ℓ₀),
    where ℓ₀ is at the mean of η and the median of the family's parameter.
    """

    waic: float = 0.0
    dic: float = 0.0
    effective_parameters: float = 0.0

    def add(self, data: NonGaussianData, eta: Array, k: Array) -> None:
        """Add some observations, given draws of their η as draw × observation, and a column of draws of k."""
        log_likelihoods = data.log_density(eta, k) + data.constant
        at_centre = data.log_density(eta.mean(axis=0), np.median(k)) + data.constant
        variances = log_likelihoods.var(axis=0)
        log_mean_likelihoods = special.logsumexp(log_likelihoods, axis=0) - np.log(len(log_likelihoods))
        self.effective_parameters += variances.sum()
        self.waic -= 2 * (log_mean_likelihoods - variances).sum()
        self.dic -= (4 * log_likelihoods.mean(axis=0) - 2 * at_centre).sum()


class _PredictiveCheck:
    """A posterior predictive check (Gelman, Meng and Stern 1996), built up over batches of observations.

    ``observed`` and ``simulated`` are statistic × draw, in the order of ``_STATISTIC_NAMES``.
    """

    def __init__(self, draw_count: int) -> None:
        self.observed = np.zeros((len(_STATISTIC_NAMES), draw_count))
        self.simulated = np.zeros((len(_STATISTIC_NAMES), draw_count))

    def add(self, data: NonGaussianData, eta: Array, k: Array, rng: np.random.Generator) -> None:
        """Simulate some observations once for each draw of η, and add both them and the real ones."""
        mean = data.n * data.family.rate(data.n, eta)
        variance = data.family.variance(data.n, eta, k) + 1e-300
        simulated_y = data.family.draw(rng, data.n, eta, k)
        observed_y = data.y + np.zeros(eta.shape)
        # A censored value adds the same to both sides.
        observed_y[:, data.censored] = simulated_y[:, data.censored]
        for statistics, y in ((self.observed, observed_y), (self.simulated, simulated_y)):
            chi_square, zero_count, largest = statistics
            chi_square += ((y - mean) ** 2 / variance).sum(axis=1)
            zero_count += (y == 0).sum(axis=1)
            np.maximum(largest, y.max(axis=1), out=largest)

    @property
    def p_values(self) -> Array:
        """The probability that each simulated statistic is above the observed one. A tie counts as half."""
        return ((1 + np.sign(self.simulated - self.observed)) / 2).mean(axis=1)

    def table(self) -> list[tuple[object, ...]]:
        """The report's table, with its header."""
        rows: list[tuple[object, ...]] = [("Feature", "In the data", "Simulated, 95% range", "p-value")]
        by_statistic = zip(_STATISTIC_NAMES, self.observed.mean(axis=1), self.simulated, self.p_values)
        for name, observed, simulated, p_value in by_statistic:
            lower, upper = np.quantile(simulated, [0.025, 0.975])
            rows.append((name, observed, f"{figure(lower)} to {figure(upper)}", f"{p_value:.3f}"))
        return rows

    def verdict(self) -> Verdict:
        """The check fails if any statistic does, in a two-sided test at the 1% level."""
        failed = [
            name.lower()
            for name, p_value in zip(_STATISTIC_NAMES, self.p_values)
            if not 0.005 < p_value < 0.995
        ]
        if failed:
            finding = f"The model does not reproduce the data's {' or '.join(failed)}."
        else:
            finding = "Data simulated from the fit look like the real data."
        advice = "Look for outliers, and try covariates or another family."
        return Verdict("Posterior predictive check", not failed, finding, advice)


def with_goodness_of_fit(fit: Fit, data: NonGaussianData, estimate: LatentPosterior, monitor: Monitor) -> Fit:
    """Add WAIC, DIC and a posterior predictive check. ``estimate`` is the posterior at the observations."""
    rng = np.random.default_rng(0)
    # Sums over thousands of observations vary little between draws, and so need fewer.
    draw_count = 1000 if len(data.y) <= 2500 else 250
    k = estimate.hyperparameter[:: KEPT_DRAWS // draw_count]
    criteria = _InformationCriteria()
    check = _PredictiveCheck(draw_count)
    for rows in monitor.each(slices(len(data.y), _BATCH_SIZE)):
        batch = data.at(rows)
        eta = estimate.draws(rows, size=draw_count)
        if not isinstance(estimate.latent, np.ndarray):
            # Draws from moments are high or low at all the places together, unless each place is shuffled.
            eta = rng.permuted(eta, axis=0)
        criteria.add(batch, eta, k)
        check.add(batch, eta, k, rng)

    text = [
        f"WAIC is {criteria.waic:,.1f}, with {criteria.effective_parameters:,.1f} effective parameters, and "
        f"DIC is {criteria.dic:,.1f}. Among models of the same data, lower is better.",
        "The posterior predictive check sets the data beside data simulated from the fit. A p-value near "
        "0 or 1 shows something that the model misses.",
    ]
    section = Section("How well does it fit?", text, check.table())
    fit = replace(fit, criteria={"WAIC": float(criteria.waic), "DIC": float(criteria.dic)})
    return fit.with_diagnostic(section, check.verdict())


def pearson_residuals(data: NonGaussianData, estimate: LatentPosterior) -> Array:
    """Each observation less its expected value, over its SD. Both are at the posterior mean of η."""
    eta = estimate.mean
    expected = data.n * data.family.rate(data.n, eta)
    variance = data.family.variance(data.n, eta, np.median(estimate.hyperparameter))
    return (data.y - expected) / np.sqrt(variance + 1e-300)


def with_ratios(fit: Fit, coefficients: list[str], ratio_kind: str | None) -> Fit:
    """Add the exponential of each coefficient as a parameter, with a name such as "income (rate ratio)".

    The first of the ``coefficients`` is the intercept, and is skipped. ``ratio_kind`` is the family's
    ``effect``. If it is None, nothing is added.
    """
    if not ratio_kind:
        return fit
    draws = dict(fit.draws)
    diagnostics = dict(fit.posterior.diagnostics)
    estimates = dict(fit.posterior.estimates)
    for name in coefficients[1:]:
        if np.abs(draws[name]).max() < _LARGEST_LOG_RATIO:
            ratio_name = f"{name} ({ratio_kind})"
            ratios = np.exp(draws[name])
            draws[ratio_name] = ratios
            # The coefficient's R-hat and effective sample size serve for its exponential too.
            mc_error = float(ratios.std() / np.sqrt(diagnostics[name].ess))
            diagnostics[ratio_name] = replace(diagnostics[name], mc_error=mc_error)
            if name in estimates:
                estimates[ratio_name] = float(np.exp(estimates[name]))
    posterior = replace(fit.posterior, draws=draws, diagnostics=diagnostics, estimates=estimates)
    return replace(fit, posterior=posterior)
