"""Bayes factors for cycles in a few series.

Each series is modelled as a line with a flat prior, plus waves, plus AR(1) and white noise. A series is
scaled to an SD of 1 about its line, and a wave of harmonic h has a normal coefficient with the SD 1 / h. The
coefficients are integrated out exactly, and the three parameters of the noise over a grid.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Array
from .layout import DEPARTURE_FIELD
from .place_covariance import PlaceCovariance
from .time_steps import Cycle, TimeSteps

_AUTOCORRELATIONS = (1e-6, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99)
_WHITE_SHARES = np.array([0.02, 0.3, 0.7])
"""The share of the noise's variance that is white. With an autocorrelation, it makes one *noise shape*."""
_NOISE_SDS = np.geomspace(1e-4, 3, 40)
"""The SD of the noise, relative to that of the series."""


class CycleEvidence:
    """Compares choices of cycles for some ``series``, which are time × series.

    The ``candidates`` have the most harmonics that may be chosen. For each noise shape, with correlation
    matrix C, it keeps the products under C⁻¹ of the series and the waves, once the line is integrated out.
    """

    def __init__(self, series: Array, times: Array, candidates: list[Cycle]) -> None:
        steps = TimeSteps(times - times.mean(), float(np.median(np.diff(times))))
        line = np.linalg.qr(steps.regressors)[0]
        residuals = series - line @ (line.T @ series)
        varies = residuals.std(axis=0) > 1e-9 * (np.abs(residuals).max() + 1e-300)
        residuals = residuals[:, varies]
        self._series_count = residuals.shape[1]
        self._degrees_of_freedom = len(times) - 2

        # The rows and columns of the products are the series, and then each candidate's waves.
        self._first_waves: dict[str, int] = {}
        first_wave = self._series_count
        waves = []
        for cycle in candidates:
            self._first_waves[cycle.name] = first_wave
            first_wave += 2 * cycle.harmonics
            waves.append(cycle.waves(times) / np.arange(1, cycle.harmonics + 1).repeat(2))
        columns = np.hstack([line, residuals / residuals.std(axis=0), *waves])

        products = []
        log_dets = []
        for autocorrelation in _AUTOCORRELATIONS:
            for white_share in _WHITE_SHARES:
                noise = _noise_correlation(steps, autocorrelation, white_share)
                gram = columns.T @ noise.solve(columns[..., None])[..., 0]
                of_line = gram[:2, :2]
                products.append(gram[2:, 2:] - gram[2:, :2] @ np.linalg.solve(of_line, gram[:2, 2:]))
                log_dets.append(noise.log_det + np.linalg.slogdet(of_line)[1])
        self._products = np.array(products)
        self._log_dets = np.array(log_dets)

    def _log_evidence(self, cycles: list[Cycle]) -> Array:
        """The log marginal likelihood of each series with these cycles, up to a constant.

        With noise of variance σ², the deviance without waves is (T − 2) log σ² + log det + y′y / σ². Let the
        waves' products have the eigenvalues λ, and let u be the products of y with their eigenvectors. The
        waves then add Σ log (1 + λ / σ²) − Σ u² / (λ + σ²) / σ².
        """
        series = np.arange(self._series_count)
        variances = _NOISE_SDS[:, None, None] ** 2
        # As noise SD × noise shape × series.
        deviance = (
            self._degrees_of_freedom * np.log(variances)
            + self._log_dets[:, None]
            + self._products[:, series, series] / variances
        )
        if cycles:
            waves = np.concatenate(
                [self._first_waves[cycle.name] + np.arange(2 * cycle.harmonics) for cycle in cycles]
            )
            eigenvalues, eigenvectors = np.linalg.eigh(self._products[:, waves[:, None], waves])
            projections = self._products[:, : self._series_count, waves] @ eigenvectors
            totals = np.maximum(eigenvalues, 0) + variances
            explained = np.einsum("skw,kew->ske", 1 / totals, projections**2)
            deviance += np.log(totals / variances).sum(axis=2, keepdims=True) - explained / variances
        return special.logsumexp(-deviance / 2, axis=(0, 1))

    def log_bayes_factor(self, cycle: Cycle, chosen: list[Cycle]) -> float:
        """The evidence for adding a ``cycle`` to those already ``chosen``.

        Each series has it or lacks it with even odds, so a series with the factor B contributes (1 + B) / 2.
        """
        log_factors = self._log_evidence([*chosen, cycle]) - self._log_evidence(chosen)
        return float(np.sum(np.logaddexp(log_factors, 0) - np.log(2)))


def _noise_correlation(steps: TimeSteps, autocorrelation: float, white_share: float) -> PlaceCovariance:
    """AR(1) plus white noise with a total variance of 1, as the covariance of a single frequency."""
    variances = np.zeros((4, 1))
    variances[DEPARTURE_FIELD] = 1 - white_share
    return PlaceCovariance(
        steps, variances, wave_scales=np.zeros(0), autocorrelation=autocorrelation, noise_variance=white_share
    )
