"""Fits the space-time model to a stack on any kind of places, and predicts from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, as_floats, spread_evenly
from ..catalogue import STRUCTURES, TIME_FAMILIES, UNCERTAINTIES
from ..errors import InputError
from ..likelihoods.links import IDENTITY, Link
from ..likelihoods.transforms import choose_transform
from ..models.area_field import with_own_effect
from ..models.checks import check_values, count_hint, refuse_exposure, value_warnings
from ..models.design import Design, complete_rows
from ..models.estimates import Estimate
from ..models.families import Outcome, latent_design
from ..models.predictions import JoinedPrediction, NormalPrediction, Prediction, Scores
from ..models.problem import gaussian_design
from ..models.residuals import with_moran
from ..models.results import Fit
from ..progress import Monitor
from ..solvers.algebra import Moments
from .checks import autocorrelation, sample_series
from .cube import Clock
from .learning import Record, learn
from .request import Request
from .smoothing import Smoother
from .stack import Places
from .terms import declare_parameters, encode_terms


@dataclass(frozen=True, eq=False)
class Trends:
    """``series`` is time × place, at ``times``. ``level`` is at the middle of the record.

    ``trend`` is per unit of time, on the scale of any transform or link.
    """

    fit: Fit
    times: Array
    series: Prediction
    level: Prediction
    trend: Prediction


@dataclass(frozen=True, eq=False)
class SpaceTime:
    """A fitted model. ``matrix`` has the covariates of every output, as output × covariate × place."""

    fit: Fit
    request: Request
    times: Array
    data: Array
    record: Record
    design: Design
    matrix: Array
    link: Link
    outcome: Outcome | None

    @classmethod
    def learn(cls, data: Array, times: Array, places: Places, request: Request) -> SpaceTime:
        step = float(np.median(np.diff(times)))
        middle = (times[0] + times[-1]) / 2
        settings = request.settings
        clock, shape = Clock(times - middle, step), data.shape
        times = np.append(times, times[-1] + step * np.arange(1, request.forecast + 1))
        covariates = {
            name: np.broadcast_to(column, shape).ravel()
            for name, column in (request.covariates or {}).items()
        }
        seen = ~np.isnan(data) & complete_rows(covariates, data.size).reshape(shape)
        outcome = None
        link = IDENTITY
        label = "none"
        if TIME_FAMILIES.check(request.family) == "gaussian":
            refuse_exposure(request.exposure)
            check_values(data[seen])
            if request.transform == "boxcox":
                raise InputError(
                    "Box-Cox is not offered over time, where the trend's units must be known. Use Log or "
                    "Square root."
                )
            chosen = choose_transform(request.transform, data, lambda _: (0.0, slice(None)))
            link, label = chosen.link, chosen.label
        else:
            exposure = (
                None
                if request.exposure is None
                else np.broadcast_to(as_floats(request.exposure), shape).ravel()
            )
            outcome = Outcome.read(
                data.ravel(),
                exposure,
                seen.ravel(),
                family=request.family,
                link=request.link,
                transform=request.transform,
                rate_per=request.rate_per,
            )
            seen = outcome.parts[0].observed.reshape(shape)
        if not seen.all():
            limits.STACK_WITH_GAPS.check(data.size)
        encoder, matrix = encode_terms(covariates, seen, times - middle)
        errors = np.broadcast_to(0.0, shape) if seen.all() and outcome is None else np.where(seen, 0, np.inf)
        record = Record(clock, places, link.to_latent(data), errors, matrix[: shape[0]])
        if outcome is not None:
            counts = outcome.parts[0]
            record = replace(
                record, family=counts.family, counts=np.array([data, outcome.exposure.reshape(shape)])
            )
            record = record.given(
                Moments(np.full(len(counts.y), counts.overall), np.full(len(counts.y), 0.5))
            )
        space = declare_parameters(record, request)
        design = (
            gaussian_design(encoder, space, record.response[seen])
            if outcome is None
            else latent_design(encoder, space, outcome.parts[0])
        )
        posterior, record = learn(record, space, design, settings)
        notes = []
        facts = {
            "Model": STRUCTURES.label(request.structure) + ", with AR(1) departures",
            "Data": f"{seen.sum():,} values at {shape[1]:,} places and {shape[0]:,} times; "
            f"{(~seen).sum():,} gaps",
            "Transform": label,
            "Uncertainty": UNCERTAINTIES.label(request.uncertainty),
            "Solver": "frequency by frequency in the spatial eigenbasis",
        }
        if not np.any(np.fmax.reduce(data) > np.fmin.reduce(data)):
            notes.append("No place changes over time. Check that the fields or bands are the right ones.")
        fit = Fit(posterior, space, facts, tuple(notes))
        fit = (
            fit.noting(value_warnings(data[seen]) + count_hint(data[seen], request.transform))
            if outcome is None
            else outcome.joined([fit])
        )
        return cls(fit, request, times, data, record, design, matrix, link, outcome)

    @property
    def later(self) -> Array:
        return self.times[len(self.data) :] - self.times[0] + self.record.clock.times[0]

    @cached_property
    def noise(self) -> float:
        return float(np.mean(self.fit.draws["noise_sd"] ** 2))

    def smoothers(self, monitor: Monitor) -> list[Smoother]:
        """One at the central parameters, then some at representative ones if the stack is small enough."""
        stack, posterior = self.record.stack(self.design), self.fit.posterior
        count = (
            int(min(1e6 / stack.gaps.errors.size / (10 if stack.gaps.count else 1), 16))
            if self.fit.space.free
            else 0
        )
        rows = [posterior.centre, *(posterior.representatives(count) if count > 3 else [])]
        return [
            Smoother.at(
                stack,
                self.design,
                self.fit.space.values(row),
                monitor.span(i / len(rows), (i + 1) / len(rows)),
                exact=i == 0,
            )
            for i, row in enumerate(rows)
        ]

    def at_sites(self, smoothers: list[Smoother], monitor: Monitor) -> tuple[Fit, Moments]:
        """The fit with its checks, and the outputs at the places that have data."""
        centre, steps = smoothers[0], len(self.data)
        added = centre.added(
            centre.cube.basis,
            centre.cube.variances,
            self.later,
            centre.unknowns(self.request.settings.seed, monitor.span(0, 0.5)),
        )

        def at(one: Smoother) -> Moments:
            found = one.outputs(one.cube.basis, one.cube.variances, self.later, self.matrix, monitor.silent())
            found.mean[:] += self.design.prior_mean @ self.matrix
            found.variance[:] += added + 0 * self.matrix.sum(axis=1)
            return found

        outputs, fit = at(centre), self.fit
        left_out = centre.left_out(monitor.silent()) if self.outcome is None else None
        if left_out is not None:
            times, sites, offsets = left_out
            predicted = NormalPrediction.of_surface(
                offsets.plus(self.record.response[times, sites]), self.link, 0.0, "observation"
            )
            fit = replace(fit, validation=Scores.of(predicted, self.data[times, sites]))
        if len(smoothers) > 1:
            outputs = Moments.mix(map(at, monitor.span(0.5, 0.9).each(smoothers[1:])))
        if self.outcome is not None:
            seen = np.isfinite(self.record.errors)
            own = with_own_effect(
                outputs[:steps],
                np.where(seen, self.record.response, np.nan),
                np.where(seen, self.record.errors, 0),
                self.noise,
            )
            outputs.mean[:steps], outputs.variance[:steps] = own.mean, own.variance
            outputs.variance[steps:-2] += self.noise
        section, notes = autocorrelation(centre, monitor.span(0.9, 1))
        fullest = int(np.isfinite(self.record.errors).sum(axis=1).argmax())
        residuals = np.where(
            np.isfinite(self.record.errors[fullest]),
            self.record.response[fullest] - outputs.mean[fullest],
            np.nan,
        )
        fit = replace(fit, checks=(section, self._samples(outputs))).noting(notes)
        return with_moran(fit, self.record.places.neighbours(), residuals), outputs

    def _samples(self, outputs: Moments) -> Any:
        present = np.flatnonzero(np.isfinite(self.record.errors).any(axis=0))
        sites = present[np.argsort(outputs.mean[-1, present])[spread_evenly(len(present), 6)]]
        series, observed = self.trends(self.fit, outputs[:, sites], sites).series, self.data[:, sites]
        if self.outcome is not None:
            observed = (
                self.outcome.rate_per * observed / self.outcome.exposure.reshape(self.data.shape)[:, sites]
            )
        return sample_series(self.times, observed, sites, (series.mean, *series.interval()))

    def trends(self, fit: Fit, outputs: Moments, sites: Any = slice(None)) -> Trends:
        uncertainty, outcome = self.request.uncertainty, self.outcome
        trend = NormalPrediction(outputs.mean[-1], np.sqrt(outputs.variance[-1]))
        if outcome is None:
            series = NormalPrediction.of_surface(outputs[:-2], self.link, self.noise, uncertainty)
            return Trends(
                fit,
                self.times,
                series,
                NormalPrediction.of_surface(outputs[-2], self.link, self.noise, "surface"),
                trend,
            )
        exposure, family = outcome.exposure.reshape(self.data.shape)[:, sites], outcome.parts[0].family
        rows: Any = [
            (
                t,
                outcome.prediction(
                    [Estimate(family, outputs[t])], uncertainty, exposure[min(t, len(exposure) - 1)]
                ),
            )
            for t in range(len(self.times))
        ]
        level = outcome.prediction([Estimate(family, outputs[-2], noise=self.noise)], "surface", exposure[0])
        return Trends(fit, self.times, JoinedPrediction((len(rows), exposure.shape[1]), rows), level, trend)
