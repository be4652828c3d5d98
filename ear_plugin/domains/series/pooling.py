"""Pools the values of a large survey into sites, and scores the fit to the sites on the values themselves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, some_of
from ...checks.cross_validation import HeldOutValues, score_counts, score_measurements
from ...checks.predictive import with_predictive_verdicts
from ...errors import InputError
from ...fitting.fitted import FittedModel
from ...likelihoods.transforms import NAMED, NO_TRANSFORM
from ...linalg.moments import Moments
from ...model.encoder import Covariates, Encoder, read_column
from ...model.observations import Observations
from ...progress import Monitor
from ...results.extremes import FlaggedValue
from ...results.fit import Fit
from .domain import SeriesSurface
from .surveys import Survey

POOLED_AS = {"gaussian": "gaussian", "poisson": "poisson", "binomial": "binomial", "binary": "binomial"}
"""The families that can be pooled, and the family of the pooled values."""
_SCORED_ROWS = 3000
"""So many give a coverage to 0.4%."""


@dataclass(frozen=True, eq=False)
class Pooling:
    """The ``observations`` and ``covariates`` at the sites of a ``survey``.

    ``rows`` are the user's values without the ``outliers``, and ``row_covariates`` run over those that are
    observed. ``encoder`` turns covariates into numbers that can be averaged. ``scatter`` is the variance
    within a site.
    """

    survey: Survey
    observations: Observations
    covariates: Covariates
    encoder: Encoder
    scatter: float
    rows: Observations
    row_covariates: dict[str, Array]
    outliers: tuple[FlaggedValue, ...]

    @classmethod
    def of(
        cls,
        points: Array,
        rows: Observations,
        covariates: Covariates,
        classes: Covariates,
        family: str,
        link: str,
    ) -> Pooling:
        if family not in POOLED_AS or rows.bounds is not None:
            raise InputError(
                f"These {len(points):,} places have few visits each, and are too many to follow one by one. "
                "They can be pooled only for Gaussian, Poisson, Binomial or Binary values with no limits. "
                "Use one of those, or krige each time by itself."
            )
        survey = Survey.of(points, rows.observed.reshape(-1, len(points)))
        entries = np.flatnonzero(rows.observed)
        extremes = []
        if rows.outliers == "auto":
            exposure = None if rows.exposure is None else rows.exposure[entries]
            extremes = survey.outliers(points, rows.values[entries], exposure)
        left_out = np.array([one.index for one in extremes], dtype=int)
        outliers = tuple(replace(one, index=int(entries[one.index])) for one in extremes)
        survey = survey.only(np.delete(np.arange(len(entries)), left_out))
        rows = rows.without(entries[left_out])

        own = {name: read_column(column)[survey.place] for name, column in covariates.items()}
        everywhere = np.ones(len(survey.place), dtype=bool)
        encoder = Encoder.learn(own, everywhere, dict.fromkeys(classes, "classes"))
        numbers = encoder.as_numbers(own)
        pooled = {name: survey.covariate(column) for name, column in numbers.items()}
        values = rows.values[rows.observed]
        scatter = 0.0
        if rows.exposure is not None:
            observations = Observations.read(
                survey.totals(values),
                pooled,
                family=POOLED_AS[family],
                exposure=survey.totals(rows.exposure[rows.observed]),
                rate_per=rows.rate_per,
                link=link,
            )
        else:
            scale = NAMED.get(rows.transform, NO_TRANSFORM).link
            latent = scale.to_latent(values)
            scatter = survey.scatter(latent, list(numbers.values()))
            observations = Observations.gaussian(scale.to_data(survey.means(latent)), rows.transform)
            observations = replace(observations, latent_errors=scatter / survey.totals())
        observations = replace(observations, notes=rows.notes)
        return cls(survey, observations, pooled, encoder, scatter, rows, numbers, outliers)

    @property
    def centres(self) -> Array:
        return self.survey.centres

    def validated(self, fitted: FittedModel[SeriesSurface], monitor: Monitor) -> Fit:
        """The fit with its outliers, and with the errors of the user's values in place of the sites'."""
        part = fitted.parts[0]
        domain = part.surface.domain
        scored, latent = self._held_out_rows(fitted, monitor)
        entries = np.flatnonzero(self.rows.observed)[scored]
        by_row = replace(fitted, observations=self.rows)
        if self.rows.family is None:
            values = self.rows.values[entries]
            z = (part.transform.link.to_latent(values) - latent.mean) / np.sqrt(latent.variance)
            fit = score_measurements(by_row, domain, HeldOutValues(entries, values, latent, z))
        else:
            fit = score_counts(by_row, domain, entries, [latent])
        fit = replace(fit, extremes=self.outliers)
        if fit.validation is None:
            return fit
        sites = np.unique(self.survey.sites[self.survey.place[scored]])
        validation = replace(fit.validation, independent_count=len(sites)).with_outliers(self.outliers)
        return with_predictive_verdicts(replace(fit, validation=validation), self.rows.family is not None)

    def _held_out_rows(self, fitted: FittedModel[SeriesSurface], monitor: Monitor) -> tuple[Array, Moments]:
        """Some rows of the survey, and η there with its noise, predicted without their sites."""
        part = fitted.parts[0]
        at_sites = part.surface.at_held_out_stations(monitor)
        if at_sites is None or part.design.slopes is None:
            raise TypeError("A survey is fitted as stations.")
        scored = np.flatnonzero(np.isfinite(at_sites.mean[self.survey.entries]))
        scored = scored[some_of(len(scored), _SCORED_ROWS)]
        entries = self.survey.entries[scored]
        latent = at_sites[entries].plus(variance=self.scatter)
        # A row differs from its site by its own covariates.
        for name, slope in zip(part.design.encoder.names, part.design.slopes):
            if name in self.covariates:
                site_values = np.asarray(self.covariates[name])[entries]
                latent = latent.plus(slope * (self.row_covariates[name][scored] - site_values))
        return scored, latent
