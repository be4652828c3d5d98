"""The times of a record, and the shapes that a series can take over them: a line, waves and a random walk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, spread_evenly

_MOST_KNOTS = 120
"""A walk is straight between at most this many knots. Faster changes are left to the departures."""


@dataclass(frozen=True)
class Cycle:
    """A seasonal cycle, as a Fourier series with a number of ``harmonics``.

    ``name`` is "yearly", "weekly", "daily", or "given" if the user chose the ``period``, which is in the unit
    of the times. ``size`` is the cycle's spread relative to that of the strongest cycle.
    """

    name: str
    period: float
    harmonics: int
    size: float = 1.0

    def waves(self, times: Array) -> Array:
        """The cosine and the sine of 2π h t / period for each harmonic h in turn, as time × wave."""
        phases = times / self.period % 1
        angles = 2 * np.pi * np.outer(phases, np.arange(1, self.harmonics + 1))
        return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), 2 * self.harmonics)


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """The times of a record, with the functions of time that the model is made of.

    ``times``, like those that the methods take, are measured from the ``middle`` of the record. ``step`` is
    the median interval between them. ``walk`` is the order of the random walk that all places share, or 0
    for none.
    """

    times: Array
    step: float
    middle: float = 0.0
    cycles: tuple[Cycle, ...] = ()
    walk: int = 0

    def ar_correlation(self, autocorrelation: float, other_times: Array) -> Array:
        """The AR(1) correlation, autocorrelation^(|Δt| / step), as other time × time of the record."""
        return autocorrelation ** (np.abs(other_times[:, None] - self.times) / self.step)

    def regressors_at(self, times: Array) -> Array:
        """The functions of which each place has its own multiple, as time × regressor.

        They are a constant for the level, the time for the slope, and then the waves of every cycle.
        """
        waves = [cycle.waves(times + self.middle) for cycle in self.cycles]
        return np.column_stack([np.ones(len(times)), times, *waves])

    @cached_property
    def regressors(self) -> Array:
        """The regressors at the times of the record."""
        return self.regressors_at(self.times)

    def wave_scales(self, decay: float) -> Array:
        """The SD of each wave relative to the first: its cycle's size times h^−decay, for harmonic h."""
        scales = [
            cycle.size * np.arange(1.0, cycle.harmonics + 1).repeat(2) ** -decay for cycle in self.cycles
        ]
        return np.concatenate([np.zeros(0), *scales])

    @cached_property
    def _knots(self) -> Array:
        return self.times[spread_evenly(len(self.times), _MOST_KNOTS)]

    def _raw_walk_loadings(self, times: Array) -> Array:
        """The effect of each standard normal step on a walk that starts from zero, as time × step.

        A walk of the first order is a Wiener process, and each step is a rise between two knots. One of the
        second order is its integral, and each step is a change of slope at a knot (Yuan 2011, chapter 4).
        """
        knots = self._knots
        intervals = np.diff(knots)
        if self.walk == 1:
            return np.clip((times[:, None] - knots[:-1]) / intervals, 0, 1) * np.sqrt(intervals)
        return np.maximum(times[:, None] - knots[1:-1], 0) * np.sqrt((intervals[1:] + intervals[:-1]) / 2)

    @cached_property
    def _walk_polynomial(self) -> Array:
        """The least-squares fit to each raw step of a constant and, at second order, a slope.

        That part of the walk is left to the model's intercept and trend.
        """
        polynomials = self.regressors[:, : self.walk]
        return np.linalg.lstsq(polynomials, self._raw_walk_loadings(self.times), rcond=None)[0]

    def _centred_walk_loadings(self, times: Array) -> Array:
        polynomials = self.regressors_at(times)[:, : self.walk]
        return self._raw_walk_loadings(times) - polynomials @ self._walk_polynomial

    @cached_property
    def _walk_sd(self) -> float:
        """The root mean square of the centred walk over the record."""
        variances = (self._centred_walk_loadings(self.times) ** 2).sum(axis=1)
        return float(np.sqrt(variances.mean()))

    def walk_loadings(self, times: Array) -> Array:
        """The loadings of the walk on independent standard normal steps, as time × step.

        Over the record, the walk is centred and has a mean variance of 1. With no walk there are no steps.
        """
        if not self.walk:
            return np.zeros((len(times), 0))
        return self._centred_walk_loadings(times) / self._walk_sd

    def path_to_come(self, forecast_times: Array) -> Array:
        """The variance that steps after the end of the record add to the walk of ``walk_loadings``.

        At a lead time h, a Wiener process gains the variance h, and its integral h³ / 3. The integral also
        gains h² d / 2 from the change of slope at the last knot, where d is the last interval between knots.
        """
        if not self.walk:
            return np.zeros(len(forecast_times))
        lead_times = forecast_times - self.times[-1]
        if self.walk == 1:
            return lead_times / self._walk_sd**2
        last_interval = self._knots[-1] - self._knots[-2]
        return (lead_times**3 / 3 + lead_times**2 * last_interval / 2) / self._walk_sd**2
