"""Places followed over time.

η(s, t) = Xβ + trend · t + level(s) + slope(s) · t + cycle(s, t) + walk(t) + departure(s, t).

The sites run over time, then place (Yuan 2011, chapter 7).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ... import limits
from ...abilities import SERIES as SERIES_ABILITIES
from ...abilities import Abilities
from ...arrays import Array, slices, some_of, spread_evenly
from ...catalogue import STRUCTURES
from ...checks.outliers.spikes import spikes_in_survey, spikes_in_time
from ...checks.residuals import with_moran
from ...errors import InputError
from ...findings import counted
from ...fitting.domain import (
    ApproximatedData,
    Domain,
    InferenceResult,
    LinearPredictor,
    MappedSites,
    Surface,
    with_iid_effect,
)
from ...inference import priors
from ...inference.parameters import ParameterSpace
from ...likelihoods.non_gaussian import NonGaussianData
from ...linalg.moments import Moments
from ...model.design import Design
from ...model.encoder import Covariates, Encoder, Forms
from ...model.observations import Observations
from ...model.problem import GaussianProblem
from ...model.settings import Settings
from ...model.solver import SCORED_VALUES
from ...progress import Monitor
from ...results.fit import Fit
from ...results.rates import like_tilted
from ...results.validation import LEAVE_ONE_OUT, Baseline
from .baseline import seasonal_baseline
from .checks import with_autocorrelation, with_shared_course
from .elsewhere import predict_held_out_stations
from .laplace import fit_by_scoring
from .own import LEVEL
from .smoothing import Smoother
from .stack import SpatialBasis, Stack
from .stations import Stations
from .surveys import usual_visits
from .time_steps import Cycle, TimeSteps

_WALKS = {"walk": 1, "smooth": 2}
_SHORTEST_SERIES = 3
"""Values at a place. With fewer, one of them cannot stand out from the others."""
_SMALL_STACK = 20000
"""Entries. Up to this many, a few gaps are handled exactly within seconds."""


@dataclass(frozen=True, eq=False)
class SeriesSurface(Surface):
    """``outputs`` is output × place: η at each time, observed or forecast, then the level and the slope.

    ``smooth`` is the same without any independent effect, and ``waves`` is wave × place. ``smoothers`` are at
    the central parameters and then, if the stack is small enough, at others.
    """

    facts: dict[str, str]
    domain: SeriesDomain
    eta: LinearPredictor
    design: Design
    smoothers: list[Smoother]
    outputs: Moments
    waves: Array
    smooth: Moments
    noise: float
    data: Moments
    """The Gaussian data or the stand-ins that the solver saw, for each observation."""
    _held_out: list[Moments] = field(default_factory=list)

    def at_held_out_stations(self, monitor: Monitor) -> Moments | None:
        """η with its noise at every site, from other stations; None unless the places are stations."""
        stations = self.domain.places
        if not isinstance(stations, Stations):
            return None
        if not self._held_out:
            found = predict_held_out_stations(
                self.smoothers[0], stations, self.design, self.eta.matrix, self.domain.later, monitor
            )
            self._held_out.append(found.reshape((-1,)).plus(variance=self.noise))
        return self._held_out[0]

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        held_out = self.at_held_out_stations(monitor)
        if held_out is None:
            return self.smoothers[0].left_out(monitor)
        sites = np.flatnonzero(self.eta.observed & np.isfinite(held_out.mean))
        sites = sites[some_of(len(sites), SCORED_VALUES)]
        rows = np.cumsum(self.eta.observed)[sites] - 1
        return sites, held_out[sites].plus(variance=self.data.variance[rows])

    def left_out_latent(self, sites: Array, monitor: Monitor) -> Moments:
        held_out = self.at_held_out_stations(monitor)
        if held_out is not None:
            return held_out[sites]
        is_seen = self.eta.observed[sites]
        rows = np.cumsum(self.eta.observed)[sites[is_seen]] - 1
        return self.smoothers[0].cavities(sites[is_seen], self.data[rows]).scattered(is_seen)

    def validation_note(self) -> str:
        if not isinstance(self.domain.places, Stations):
            return ""
        return (
            "Whole stations were held out, a group at a time, so the errors are those of the map between "
            "the stations. A gap in the record of a station is filled more accurately than this."
        )

    def at_sites(self, sites: Array, monitor: Monitor) -> MappedSites:
        if self.eta.non_gaussian is None or isinstance(self.domain.places, Stations):
            return MappedSites(self.smooth.reshape((-1,))[sites], self.noise)
        return MappedSites(self.outputs.reshape((-1,))[sites], 0.0)

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        stack = self.smoothers[0].stack
        observed = self.eta.observed.reshape(stack.observed.shape)
        fullest = int(observed.sum(axis=1).argmax())
        places = np.flatnonzero(observed[fullest])
        errors = (stack.columns[fullest, 0] + stack.baseline[fullest] - self.outputs.mean[fullest])[places]
        fit = with_autocorrelation(
            with_shared_course(fit, self.smoothers[0], self.domain.later), self.smoothers[0], monitor
        )
        return with_moran(fit, stack.places.neighbours().subgraph(places), errors)


@dataclass(frozen=True, eq=False)
class SeriesDomain(Domain[SeriesSurface]):
    """``forecast`` steps follow the ``observed_times``. ``seed`` is for simulated variances."""

    observed_times: Array
    forecast: int
    places: SpatialBasis
    seed: int
    cycles: tuple[Cycle, ...] = ()
    structure: str = "varying"

    @property
    def abilities(self) -> Abilities:
        return SERIES_ABILITIES

    @cached_property
    def steps(self) -> TimeSteps:
        times = self.observed_times
        middle, order = (times[0] + times[-1]) / 2, _WALKS.get(STRUCTURES.check(self.structure), 0)
        return TimeSteps(times - middle, float(np.median(np.diff(times))), middle, self.cycles, order)

    @property
    def later(self) -> Array:
        """The times to forecast, from the middle of the record."""
        return self.steps.times[-1] + self.steps.step * np.arange(1, self.forecast + 1)

    @property
    def times(self) -> Array:
        return np.append(self.observed_times, self.later - self.steps.times[-1] + self.observed_times[-1])

    def _by_time(self, sites: Array) -> Array:
        return sites.reshape(len(self.observed_times), -1)

    def encode(self, covariates: Covariates, forms: Forms, observed: Array) -> tuple[Encoder, Array]:
        """X as output × covariate × place, with one place for all if there are no covariates.

        A forecast keeps the last known covariates, and the level has their mean.
        """
        if "trend" in covariates:
            raise InputError("The name trend is taken by the model's own trend. Rename that covariate.")
        seen = self._by_time(observed)
        size = seen.shape[1] if covariates else 1
        columns = {"trend": np.repeat(self.steps.times, size), **covariates}
        encoder = Encoder.learn(columns, observed if covariates else seen.sum(axis=1) > 0, forms, least=0)
        return encoder, self.matrix(encoder, covariates, size)

    def matrix(self, encoder: Encoder, covariates: Covariates, size: int) -> Array:
        """The same for any ``size`` places, whose covariates run over time and then place."""
        steps = len(self.observed_times)
        columns = {"trend": np.repeat(self.steps.times, size), **covariates}
        past = encoder.encode(columns, steps * size).reshape(steps, size, -1).transpose(0, 2, 1)
        scale, shift = encoder.to_own_units[1, 1], encoder.to_own_units[0, 1]
        last = steps - 1 - np.isfinite(past[::-1]).argmax(axis=0)
        future = np.repeat(np.take_along_axis(past, last[None], axis=0), self.forecast, axis=0)
        future[:, 1] = self.later[:, None] * scale + shift
        with np.errstate(invalid="ignore"):
            level = np.nansum(past, axis=0) / np.isfinite(past).sum(axis=0)
        level[1], slope = shift, np.zeros(past.shape[1:])
        slope[1] = scale
        return np.concatenate([past, future, [level, slope]])

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        """The same place one step away, and two; the places about it; and those places one step away."""
        size = len(observed) // len(self.observed_times)
        time, place = np.divmod(sites[:, None], size)
        about = self.places.around(place[:, 0])

        def at(lags: list[int], places: Array) -> Array:
            found = np.hstack([np.where(places >= 0, (time + lag) * size + places, -1) for lag in lags])
            found[(found < 0) | (found >= len(observed))] = -1
            return np.where(observed[found], found, -1)

        return [at([-1, 1], place), at([-2, 2], place), at([0], about), at([-1, 1], about)]

    @property
    def validation_method(self) -> str:
        return "leave-stations-out cross-validation" if isinstance(self.places, Stations) else LEAVE_ONE_OUT

    def independent_count(self, sites: Array) -> int:
        if isinstance(self.places, Stations):
            return len(np.unique(sites % len(self.places.points)))
        return len(sites)

    def baseline(self, observations: Observations, sites: Array) -> Baseline:
        return seasonal_baseline(observations, sites, self.steps, isinstance(self.places, Stations))

    def spikes(self, values: Array, observed: Array) -> tuple[Array, Array]:
        values = self._by_time(np.where(observed, values, np.nan))
        if isinstance(self.places, Stations) and usual_visits(self._by_time(observed)) < _SHORTEST_SERIES:
            return spikes_in_survey(values, self.places.points)
        return spikes_in_time(values, self.places.around)

    def prefers_complete(self, observed: Array) -> bool:
        return observed.size > _SMALL_STACK and bool(observed.all())

    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        """Priors in units of the spread between the places, and of that within them."""
        # On a log scale, rates commonly differ by a factor of e between places and by a half over time.
        between, within, swing = 1.0, 0.4, 0.5
        if response is not None:
            values = self._by_time(
                response if eta.observed.all() else Moments.exact(response).scattered(eta.observed).mean
            )
            places = np.flatnonzero(self._by_time(eta.observed).any(axis=0))
            sample = values[:, places[spread_evenly(len(places), 5000)]]
            means, total = np.nanmean(sample, axis=0), float(np.nanstd(sample)) or float(response.std())
            between, within = max(float(means.std()), 0.05 * total), float(np.nanstd(sample - means)) or total
            swing = within
            within = max(self._without_cycles(sample - means), 0.05 * swing) if self.cycles else within
        prefixes = ["level_", ""] if self.structure == "separable" else ["level_", "trend_", ""]
        # The slopes' prior lets them explain half of the spread within places.
        scales = {"level_": between, "trend_": within / 2 / float(self.steps.times.std()), "": within}
        for prefix in prefixes:
            space.add(prefix + "spatial_sd", priors.exponential(scales[prefix]), start=-0.4)
        if eta.non_gaussian is None or eta.non_gaussian.family.has_iid_effect:
            space.add("noise_sd", priors.halfnormal(0.7 * within), start=0.4)
        space.add("autocorrelation", priors.uniform(0, 1), bounds=(0, 1))
        self.places.declare(space, prefixes, within)
        if self.steps.walk:
            space.add("walk_sd", priors.exponential(within / 2))
        if self.cycles:
            # So wide that part of a cycle can mimic the whole of a short record's slope.
            space.add_constant("cycle_sd", 3 * swing)
            space.add("season_spatial_sd", priors.exponential(swing / 3), start=-0.4)
            self.places.declare_season(space, swing / 3)
        if any(cycle.harmonics > 1 for cycle in self.cycles):
            # With 95% from 0.55 to 2.6: from a sharp peak to a nearly pure wave.
            space.add("season_decay", priors.lognormal(np.log(1.2), 0.4))
        if "trend_" in prefixes:
            self.places.declare_own_trend(space, scales["trend_"])
        return within

    def _without_cycles(self, anomalies: Array) -> float:
        """Their SD, once the cycle of their mean is taken out."""
        is_seen = ~np.isnan(anomalies).all(axis=1)
        lines, anomalies = self.steps.lines[is_seen], anomalies[is_seen]
        ridge = np.diag(np.arange(lines.shape[1]) >= 2) + 1e-9 * np.diag((lines**2).sum(axis=0))
        amounts = np.linalg.solve(lines.T @ lines + ridge, lines.T @ np.nanmean(anomalies, axis=1))
        return float(np.nanstd(anomalies - (lines[:, 2:] @ amounts[2:])[:, None]))

    def solver(self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments) -> Stack:
        if not eta.observed.all():
            limits.STACK_WITH_GAPS.check(eta.observed.size)
        matrix = eta.matrix[: len(self.observed_times)]
        return Stack.of(
            self.steps, self.places, matrix, design.prior_mean @ matrix, self._by_time(eta.observed), data
        )

    def own_approximation(
        self, problem: GaussianProblem, approximated: ApproximatedData | None, settings: Settings
    ) -> InferenceResult:
        return fit_by_scoring(problem, approximated, settings)

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> SeriesSurface:
        stack, design, posterior = inferred.gaussian.solver.as_a(Stack), inferred.design, inferred.posterior
        # As many sets of parameters as take a few seconds; a gap costs some ten solves.
        count = int(min(4e6 / stack.observed.size / (10 if stack.missing.count else 1), 16))
        others = (
            posterior.representatives(count)
            if count > 3 and posterior.pooled.std(axis=0).any()
            else np.zeros((0, 0))
        )
        centre = inferred.at_centre
        if not isinstance(centre, Smoother):
            centre = Smoother.at(stack, design, inferred.space.values(posterior.centre), monitor)
        smoothers = [
            centre,
            *(Smoother.at(stack, design, inferred.space.values(row), monitor) for row in others),
        ]
        unknown = centre.added(self.later, eta.matrix, centre.unknowns(self.seed, monitor))

        def at(one: Smoother) -> Moments:
            found = one.outputs(self.later, eta.matrix, monitor.silent())
            found.mean[:] += design.prior_mean @ eta.matrix
            found.variance[:] += np.where(np.isnan(eta.matrix.sum(axis=1)), np.nan, unknown)
            found.variance[:] += design.extrapolation_variance(eta.matrix.transpose(0, 2, 1))
            return found

        outputs = Moments.mix(map(at, monitor.each(smoothers[1:] or [centre])))
        steps, size = stack.observed.shape
        smooth = outputs
        if eta.non_gaussian is not None:
            outputs = self._with_own_effects(smooth, eta.non_gaussian, centre, inferred, monitor.silent())
        size = size if self.places.mirror is None else len(np.unique(self.places.mirror))
        facts = {
            "Model": STRUCTURES.label(self.structure) + ", with AR(1) departures",
            "Season": "; ".join(map(_described, self.cycles)) or "none",
            "Data": (
                f"{eta.observed.sum():,} values at {size:,} places and {steps:,} times; "
                f"{steps * size - eta.observed.sum():,} gaps"
            ),
            "Solver": stack.name
            + (", mirrored at the edge of the map" if self.places.mirror is not None else ""),
        }
        waves = centre.covariance.waves(centre.residual_weights)
        data = inferred.gaussian.data
        return SeriesSurface(
            facts, self, eta, design, smoothers, outputs, waves, smooth, inferred.noise, data
        )

    def _with_own_effects(
        self,
        smooth: Moments,
        counts: NonGaussianData,
        centre: Smoother,
        inferred: InferenceResult,
        monitor: Monitor,
    ) -> Moments:
        """The outputs for a non-Gaussian family, with each entry's independent effect and its skewness.

        After a run of zero counts, the posterior of η is wide below and cut off above. A normal distribution
        in its place would invent cases. So each observed entry takes its skewness and its mean rate from the
        tilted distribution, which is its cavity times its own likelihood.
        """
        steps = len(self.observed_times)
        data = inferred.gaussian.data
        past = with_iid_effect(smooth[:steps], data, self._by_time(counts.observed), inferred.noise)
        mean = np.concatenate([past.mean, smooth.mean[steps:]])
        variance = np.concatenate([past.variance, smooth.variance[steps:]])
        variance[steps:LEVEL] += inferred.noise
        third = np.zeros(mean.shape)

        entries = np.flatnonzero(counts.observed)
        cavities = centre.cavities(entries, data)
        k = counts.hyperparameter(centre.values)
        for run in monitor.each(list(slices(len(entries), 2**15))):
            tilted = like_tilted(counts.at(run), cavities[run], variance.flat[entries[run]], k)
            mean.flat[entries[run]] = tilted.mean
            third.flat[entries[run]] = tilted.third
        return Moments(mean, variance, third)


def _described(cycle: Cycle) -> str:
    name = f"a cycle of length {cycle.period:g}" if cycle.name == "given" else f"a {cycle.name} cycle"
    return f"{name}, with {counted(cycle.harmonics, 'harmonic')}"
