"""Pools the values of a large survey into sites, and scores the fit to the sites on the values themselves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, sample_indices
from ...checks.cross_validation import HeldOutValues, score_gaussian, score_non_gaussian
from ...checks.predictive import with_predictive_verdicts
from ...errors import InputError
from ...fitting.fitted import FittedModel
from ...likelihoods.transforms import NAMED_TRANSFORMS, NO_TRANSFORM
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
class PooledSurvey:
    """A survey's data pooled into sites, together with the original values."""

    survey: Survey
    observations: Observations
    """The pooled values, which run over time and then site, as do the ``covariates``."""
    covariates: Covariates
    encoder: Encoder
    """It turns the user's covariates into numbers that can be averaged."""
    scatter: float
    """The variance of Gaussian values within a site at one time, on the scale of η; otherwise zero."""
    original: Observations
    """The user's values without the ``outliers``, which run over time and then place."""
    row_covariates: dict[str, Array]
    """The covariates as numbers, for each row of the survey."""
    outliers: tuple[FlaggedValue, ...]

    @classmethod
    def of(
        cls,
        points: Array,
        original: Observations,
        covariates: Covariates,
        classes: Covariates,
        family: str,
        link: str,
    ) -> PooledSurvey:
        """Remove the outliers from a survey at some ``points``, and pool the rest.

        Counts and their exposures are summed, and Gaussian values are averaged. Each covariate has one value
        for each point, and those named in ``classes`` are categories.
        """
        if family not in POOLED_AS or original.bounds is not None:
            raise InputError(
                f"These {len(points):,} places have few visits each, and are too many to follow one by one. "
                "They can be pooled only for Gaussian, Poisson, Binomial or Binary values with no limits. "
                "Use one of those, or krige each time by itself."
            )
        survey = Survey.of(points, original.observed.reshape(-1, len(points)))
        survey, original, outliers = _without_outliers(survey, original, points)

        by_row = {name: read_column(column)[survey.place] for name, column in covariates.items()}
        every_row = np.ones(len(survey.place), dtype=bool)
        encoder = Encoder.learn(by_row, every_row, dict.fromkeys(classes, "classes"))
        row_covariates = encoder.as_numbers(by_row)
        site_covariates = {name: survey.pooled_covariate(column) for name, column in row_covariates.items()}

        values = original.values[original.observed]
        if original.exposure is not None:
            scatter = 0.0
            pooled = Observations.read(
                survey.totals(values),
                site_covariates,
                family=POOLED_AS[family],
                exposure=survey.totals(original.exposure[original.observed]),
                rate_per=original.rate_per,
                link=link,
            )
        else:
            transform = NAMED_TRANSFORMS.get(original.transform, NO_TRANSFORM).link
            latent = transform.to_latent(values)
            scatter = survey.within_site_variance(latent, list(row_covariates.values()))
            pooled = Observations.gaussian(transform.to_data(survey.means(latent)), original.transform)
            pooled = replace(pooled, latent_errors=scatter / survey.totals())
        pooled = replace(pooled, notes=original.notes)
        return cls(survey, pooled, site_covariates, encoder, scatter, original, row_covariates, outliers)

    @property
    def centres(self) -> Array:
        """The position of each site."""
        return self.survey.centres

    def validated(self, fitted: FittedModel[SeriesSurface], monitor: Monitor) -> Fit:
        """The fit with its outliers, and cross-validated on the user's values in place of the sites'."""
        predictor = fitted.parts[0]
        domain = predictor.surface.domain
        rows, latent = self._held_out_rows(fitted, monitor)
        entries = np.flatnonzero(self.original.observed)[rows]
        unpooled = replace(fitted, observations=self.original)
        is_non_gaussian = self.original.family is not None
        if is_non_gaussian:
            fit = score_non_gaussian(unpooled, domain, entries, [latent])
        else:
            values = self.original.values[entries]
            z_scores = (predictor.transform.link.to_latent(values) - latent.mean) / np.sqrt(latent.variance)
            fit = score_gaussian(unpooled, domain, HeldOutValues(entries, values, latent, z_scores))
        fit = replace(fit, extremes=self.outliers)
        if fit.validation is None:
            return fit
        sites = np.unique(self.survey.site_of_place[self.survey.place[rows]])
        validation = replace(fit.validation, independent_count=len(sites)).with_outliers(self.outliers)
        return with_predictive_verdicts(replace(fit, validation=validation), is_non_gaussian)

    def _held_out_rows(self, fitted: FittedModel[SeriesSurface], monitor: Monitor) -> tuple[Array, Moments]:
        """Some rows of the survey, and η there with its noise, predicted without their sites."""
        predictor = fitted.parts[0]
        design = predictor.design
        at_sites = predictor.surface.at_held_out_stations(monitor)
        if at_sites is None or design.slopes is None:
            raise TypeError("A survey is fitted as stations.")
        rows = np.flatnonzero(np.isfinite(at_sites.mean[self.survey.entries]))
        rows = rows[sample_indices(len(rows), _SCORED_ROWS)]
        entries = self.survey.entries[rows]
        latent = at_sites[entries].plus(variance=self.scatter)
        # A row differs from its site by its own covariates.
        for name, slope in zip(design.encoder.names, design.slopes):
            if name in self.covariates:
                site_values = np.asarray(self.covariates[name])[entries]
                latent = latent.plus(slope * (self.row_covariates[name][rows] - site_values))
        return rows, latent


def _without_outliers(
    survey: Survey, observations: Observations, points: Array
) -> tuple[Survey, Observations, tuple[FlaggedValue, ...]]:
    """Remove any outliers from a survey and its observations, and list them by their observations."""
    entries = np.flatnonzero(observations.observed)
    flagged = []
    if observations.outliers == "auto":
        exposure = None if observations.exposure is None else observations.exposure[entries]
        flagged = survey.outliers(points, observations.values[entries], exposure)
    rows = np.array([outlier.index for outlier in flagged], dtype=int)
    outliers = tuple(replace(outlier, index=int(entries[outlier.index])) for outlier in flagged)
    return survey.without(rows), observations.without(entries[rows]), outliers
