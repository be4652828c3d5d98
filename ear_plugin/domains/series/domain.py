"""Places followed over time, as a domain of the fitting pipeline.

    η(s, t) = Xβ + trend · t + level(s) + slope(s) · t + cycle(s, t) + walk(t) + departure(s, t)

This follows Yuan (2011, chapter 7). The sites run over time and then place.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ... import limits
from ...abilities import SERIES, Abilities
from ...arrays import Array, sample_indices
from ...catalogue import STRUCTURES
from ...checks.outliers.spikes import spikes_in_survey, spikes_in_time
from ...checks.residuals import with_moran
from ...errors import InputError
from ...findings import counted
from ...fitting.domain import ApproximatedData, Domain, InferenceResult, LinearPredictor, MappedSites, Surface
from ...inference.parameters import ParameterSpace
from ...linalg.moments import Moments
from ...model.design import Design
from ...model.encoder import Covariates, Encoder, Forms
from ...model.observations import Observations
from ...model.problem import GaussianProblem
from ...model.settings import Settings
from ...model.solver import SCORED_VALUES
from ...progress import Monitor
from ...results.fit import Fit
from ...results.validation import LEAVE_ONE_OUT, Baseline
from .baseline import seasonal_baseline
from .checks import with_autocorrelation, with_shared_charts
from .default_priors import NON_GAUSSIAN_SCALES, declare_parameters, gaussian_scales
from .laplace import fit_by_scoring
from .posterior_outputs import mixed_outputs, non_gaussian_outputs, representative_smoothers
from .smoothing import Smoother
from .stack import Places, Stack
from .station_validation import predict_held_out_stations
from .stations import Stations
from .surveys import usual_visits
from .time_steps import Cycle, TimeSteps

_WALK_ORDERS = {"walk": 1, "smooth": 2}
"""The structures that have a shared random walk, and its order."""
_TREND_COLUMN = 1
"""The place of time among the columns of X, after the intercept."""
_SHORTEST_SERIES = 3
"""With fewer values at a place, one of them cannot stand out from the others."""
_SMALL_STACK = 20000
"""Up to this many entries, a few gaps are handled exactly within seconds."""


@dataclass(frozen=True, eq=False)
class SeriesSurface(Surface):
    """The posterior of a model over time, at the places of the data."""

    facts: dict[str, str]
    domain: SeriesDomain
    eta: LinearPredictor
    design: Design
    smoothers: list[Smoother]
    """At the central parameters and then, if the stack is small enough, at others."""
    outputs: Moments
    """As output × place: η at each time, observed or forecast, then the level and the slope."""
    smooth_outputs: Moments
    """The same without the independent effects of non-Gaussian data."""
    wave_coefficients: Array
    """Their posterior means, as wave × place."""
    noise: float
    """The variance of the noise, or of the independent effects."""
    data: Moments
    """The Gaussian data or the pseudo-observations that the solver saw, for each observation."""
    _held_out_cache: list[Moments] = field(default_factory=list)

    @property
    def central(self) -> Smoother:
        """The smoother at the centre of the parameters' posterior."""
        return self.smoothers[0]

    def _data_rows(self, sites: Array) -> Array:
        """The rows of ``data`` for some observed sites."""
        return np.cumsum(self.eta.observed)[sites] - 1

    def at_held_out_stations(self, monitor: Monitor) -> Moments | None:
        """η with its noise at every site, from other stations; None unless the places are stations.

        It is NaN at any station that was not held out.
        """
        stations = self.domain.places
        if not isinstance(stations, Stations):
            return None
        if not self._held_out_cache:
            predicted = predict_held_out_stations(
                self.central, stations, self.design, self.eta.matrix, self.domain.forecast_times, monitor
            )
            self._held_out_cache.append(predicted.reshape((-1,)).plus(variance=self.noise))
        return self._held_out_cache[0]

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        held_out = self.at_held_out_stations(monitor)
        if held_out is None:
            return self.central.left_out(monitor)
        sites = np.flatnonzero(self.eta.observed & np.isfinite(held_out.mean))
        sites = sites[sample_indices(len(sites), SCORED_VALUES)]
        return sites, held_out[sites].plus(variance=self.data.variance[self._data_rows(sites)])

    def left_out_latent(self, sites: Array, monitor: Monitor) -> Moments:
        held_out = self.at_held_out_stations(monitor)
        if held_out is not None:
            return held_out[sites]
        is_observed = self.eta.observed[sites]
        observed_sites = sites[is_observed]
        cavities = self.central.cavities(observed_sites, self.data[self._data_rows(observed_sites)])
        return cavities.scattered(is_observed)

    def validation_note(self) -> str:
        if not self.domain.has_stations:
            return ""
        return (
            "Whole stations were held out, a group at a time, so the errors are those of the map between "
            "the stations. A gap in the record of a station is filled more accurately than this."
        )

    def at_sites(self, sites: Array, monitor: Monitor) -> MappedSites:
        if self.eta.non_gaussian is None or self.domain.has_stations:
            return MappedSites(self.smooth_outputs.reshape((-1,))[sites], self.noise)
        return MappedSites(self.outputs.reshape((-1,))[sites], 0.0)

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        """Add the sections on time, and Moran's I of the residuals at the time that has the most values."""
        fit = with_shared_charts(fit, self.central, self.domain.forecast_times)
        fit = with_autocorrelation(fit, self.central, monitor)

        stack = self.central.stack
        observed = self.eta.observed.reshape(stack.observed.shape)
        fullest_time = int(observed.sum(axis=1).argmax())
        places = np.flatnonzero(observed[fullest_time])
        response = stack.columns[fullest_time, 0] + stack.prior_mean[fullest_time]
        errors = response - self.outputs.mean[fullest_time]
        return with_moran(fit, stack.places.neighbour_graph().subgraph(places), errors[places])


@dataclass(frozen=True, eq=False)
class SeriesDomain(Domain[SeriesSurface]):
    """Some ``places`` at the ``observed_times``, followed by a forecast of some median steps.

    ``seed`` is for simulated variances, and ``structure`` is one of ``catalogue.STRUCTURES``.
    """

    observed_times: Array
    forecast_count: int
    places: Places
    seed: int
    cycles: tuple[Cycle, ...] = ()
    structure: str = "varying"

    @property
    def abilities(self) -> Abilities:
        return SERIES

    @property
    def has_stations(self) -> bool:
        """Whether the places are scattered points, and not areas or cells."""
        return isinstance(self.places, Stations)

    @cached_property
    def steps(self) -> TimeSteps:
        times = self.observed_times
        middle = (times[0] + times[-1]) / 2
        walk_order = _WALK_ORDERS.get(STRUCTURES.check(self.structure), 0)
        return TimeSteps(times - middle, float(np.median(np.diff(times))), middle, self.cycles, walk_order)

    @property
    def forecast_times(self) -> Array:
        """The times to forecast, measured from the middle of the record."""
        return self.steps.times[-1] + self.steps.step * np.arange(1, self.forecast_count + 1)

    @property
    def times(self) -> Array:
        """The observed times and then those of the forecast, on the user's own scale."""
        lead_times = self.forecast_times - self.steps.times[-1]
        return np.append(self.observed_times, lead_times + self.observed_times[-1])

    def by_time(self, site_values: Array) -> Array:
        """Reshape a value for each site to time × place."""
        return site_values.reshape(len(self.observed_times), -1)

    def _with_trend(self, covariates: Covariates, place_count: int) -> Covariates:
        """The covariates with time as the first of them."""
        return {"trend": np.repeat(self.steps.times, place_count), **covariates}

    def encode(self, covariates: Covariates, forms: Forms, observed: Array) -> tuple[Encoder, Array]:
        """The encoder and the ``design_matrix``. If there are no covariates, one place stands for all."""
        if "trend" in covariates:
            raise InputError("The name trend is taken by the model's own trend. Rename that covariate.")
        if covariates:
            place_count = self.by_time(observed).shape[1]
            is_used = observed
        else:
            place_count = 1
            is_used = self.by_time(observed).sum(axis=1) > 0
        encoder = Encoder.learn(self._with_trend(covariates, place_count), is_used, forms, least=0)
        return encoder, self.design_matrix(encoder, covariates, place_count)

    def design_matrix(self, encoder: Encoder, covariates: Covariates, place_count: int) -> Array:
        """X as output × covariate × place, for any places whose ``covariates`` run over time and then place.

        A forecast keeps the last known covariates. The level has their mean, at the middle of the record.
        The slope is the derivative by time.
        """
        time_count = len(self.observed_times)
        encoded = encoder.encode(self._with_trend(covariates, place_count), time_count * place_count)
        past = encoded.reshape(time_count, place_count, -1).transpose(0, 2, 1)
        # The column of the trend is standardised, as time × scale + shift.
        scale = encoder.to_own_units[_TREND_COLUMN, _TREND_COLUMN]
        shift = encoder.to_own_units[0, _TREND_COLUMN]

        last_known = time_count - 1 - np.isfinite(past[::-1]).argmax(axis=0)
        future = np.repeat(np.take_along_axis(past, last_known[None], axis=0), self.forecast_count, axis=0)
        future[:, _TREND_COLUMN] = self.forecast_times[:, None] * scale + shift

        with np.errstate(invalid="ignore"):
            level = np.nansum(past, axis=0) / np.isfinite(past).sum(axis=0)
        level[_TREND_COLUMN] = shift
        slope = np.zeros(past.shape[1:])
        slope[_TREND_COLUMN] = scale
        return np.concatenate([past, future, [level, slope]])

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        """Four rings: the same place one step away, and two; the adjacent places; and those one step away."""
        place_count = len(observed) // len(self.observed_times)
        times, same_places = np.divmod(sites[:, None], place_count)
        adjacent_places = self.places.neighbours_of(same_places[:, 0])

        def ring(places: Array, lags: list[int]) -> Array:
            """The observed sites of these places at these lags, with −1 for any that there is not."""
            members = np.hstack(
                [np.where(places >= 0, (times + lag) * place_count + places, -1) for lag in lags]
            )
            members[(members < 0) | (members >= len(observed))] = -1
            return np.where(observed[members], members, -1)

        return [
            ring(same_places, [-1, 1]),
            ring(same_places, [-2, 2]),
            ring(adjacent_places, [0]),
            ring(adjacent_places, [-1, 1]),
        ]

    @property
    def validation_method(self) -> str:
        return "leave-stations-out cross-validation" if self.has_stations else LEAVE_ONE_OUT

    def independent_count(self, sites: Array) -> int:
        if isinstance(self.places, Stations):
            return len(np.unique(sites % len(self.places.points)))
        return len(sites)

    def baseline(self, observations: Observations, sites: Array) -> Baseline:
        return seasonal_baseline(observations, sites, self.steps, self.has_stations)

    def spikes(self, values: Array, observed: Array) -> tuple[Array, Array]:
        stack = self.by_time(np.where(observed, values, np.nan))
        if isinstance(self.places, Stations) and usual_visits(self.by_time(observed)) < _SHORTEST_SERIES:
            return spikes_in_survey(stack, self.places.points)
        return spikes_in_time(stack, self.places.neighbours_of)

    def prefers_complete(self, observed: Array) -> bool:
        return observed.size > _SMALL_STACK and bool(observed.all())

    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        if response is None:
            scales = NON_GAUSSIAN_SCALES
        else:
            scales = gaussian_scales(response, eta.observed, self.steps)
        declare_parameters(
            space,
            scales,
            self.steps,
            self.places,
            has_slope_field=self.structure != "separable",
            has_noise=eta.non_gaussian is None or eta.non_gaussian.family.has_iid_effect,
        )
        return scales.within_places

    def solver(self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments) -> Stack:
        if not eta.observed.all():
            limits.STACK_WITH_GAPS.check(eta.observed.size)
        matrix = eta.matrix[: len(self.observed_times)]
        prior_mean = design.prior_mean @ matrix
        return Stack.of(self.steps, self.places, matrix, prior_mean, self.by_time(eta.observed), data)

    def own_approximation(
        self, problem: GaussianProblem, approximated: ApproximatedData | None, settings: Settings
    ) -> InferenceResult:
        return fit_by_scoring(problem, approximated, settings)

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> SeriesSurface:
        smoothers = representative_smoothers(inferred, monitor)
        central = smoothers[0]
        smooth = mixed_outputs(
            smoothers, inferred.design, eta.matrix, self.forecast_times, self.seed, monitor
        )
        outputs = smooth
        if eta.non_gaussian is not None:
            outputs = non_gaussian_outputs(smooth, eta.non_gaussian, central, inferred, monitor.silent())
        return SeriesSurface(
            facts=self._facts(eta.observed, central.stack.name),
            domain=self,
            eta=eta,
            design=inferred.design,
            smoothers=smoothers,
            outputs=outputs,
            smooth_outputs=smooth,
            wave_coefficients=central.covariance.wave_coefficients(central.residual_weights),
            noise=inferred.noise,
            data=inferred.gaussian.data,
        )

    def _facts(self, observed: Array, solver_name: str) -> dict[str, str]:
        """What the report says of the model, the data and the solver. Cells outside the map do not count."""
        time_count, place_count = self.by_time(observed).shape
        if self.places.mirror is not None:
            place_count = len(np.unique(self.places.mirror))
            solver_name += ", mirrored at the edge of the map"
        value_count = observed.sum()
        gap_count = time_count * place_count - value_count
        return {
            "Model": STRUCTURES.label(self.structure) + ", with AR(1) departures",
            "Season": "; ".join(map(_describe_cycle, self.cycles)) or "none",
            "Data": (
                f"{value_count:,} values at {place_count:,} places and {time_count:,} times; "
                f"{gap_count:,} gaps"
            ),
            "Solver": solver_name,
        }


def _describe_cycle(cycle: Cycle) -> str:
    name = f"a cycle of length {cycle.period:g}" if cycle.name == "given" else f"a {cycle.name} cycle"
    return f"{name}, with {counted(cycle.harmonics, 'harmonic')}"
