"""The times of a record, and the shapes that a series can take over them: lines, waves and a walk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, spread_evenly

_MOST_KNOTS = 120
"""A longer walk is straight between so many. What happens faster is left to the departures."""


@dataclass(frozen=True)
class Cycle:
    """``size`` is its spread over that of the strongest cycle."""

    name: str
    period: float
    harmonics: int
    size: float = 1.0

    def waves(self, times: Array) -> Array:
        """The cosine and the sine of each harmonic in turn, as time × wave."""
        angles = 2 * np.pi * np.outer(times / self.period % 1, np.arange(1, self.harmonics + 1))
        return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), 2 * self.harmonics)


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """``times`` are measured from the ``middle`` of the record, and ``step`` is the usual gap between them.

    ``walk`` is the order of the random walk that all places share, or 0 for none.
    """

    times: Array
    step: float
    middle: float = 0.0
    cycles: tuple[Cycle, ...] = ()
    walk: int = 0

    def correlation(self, autocorrelation: float, others: Array) -> Array:
        return autocorrelation ** (np.abs(others[:, None] - self.times) / self.step)

    def lines_at(self, times: Array) -> Array:
        """What each place has its own amount of: a level, a slope, and the waves."""
        return np.column_stack(
            [np.ones(len(times)), times, *(one.waves(times + self.middle) for one in self.cycles)]
        )

    @cached_property
    def lines(self) -> Array:
        return self.lines_at(self.times)

    def wave_sizes(self, decay: float) -> Array:
        """Relative to the first. Harmonic h has h^−decay of its cycle's size."""
        sizes = [one.size * np.arange(1.0, one.harmonics + 1).repeat(2) ** -decay for one in self.cycles]
        return np.concatenate([np.zeros(0), *sizes])

    @cached_property
    def _knots(self) -> Array:
        return self.times[spread_evenly(len(self.times), _MOST_KNOTS)]

    def _increments(self, times: Array) -> Array:
        """Of each independent step of a Wiener process, or of its integral (Yuan 2011, chapter 4)."""
        knots, gaps = self._knots, np.diff(self._knots)
        if self.walk == 1:
            return np.clip((times[:, None] - knots[:-1]) / gaps, 0, 1) * np.sqrt(gaps)
        return np.maximum(times[:, None] - knots[1:-1], 0) * np.sqrt((gaps[1:] + gaps[:-1]) / 2)

    @cached_property
    def _anchoring(self) -> tuple[Array, float]:
        """What the walk leaves to the intercept and, at second order, the trend; and its SD then."""
        lines, increments = self.lines[:, : self.walk], self._increments(self.times)
        absorbed = np.linalg.lstsq(lines, increments, rcond=None)[0]
        return absorbed, float(np.sqrt(((increments - lines @ absorbed) ** 2).sum(axis=1).mean()))

    def path(self, times: Array) -> Array:
        """The loadings of the walk on standard normal steps. Over the record its variance is 1 on average."""
        if not self.walk:
            return np.zeros((len(times), 0))
        absorbed, sd = self._anchoring
        return (self._increments(times) - self.lines_at(times)[:, : self.walk] @ absorbed) / sd

    def path_to_come(self, later: Array) -> Array:
        """The variance that the steps after the record add, on the same scale."""
        ahead = later - self.times[-1]
        if not self.walk:
            return np.zeros(len(later))
        last = self._knots[-1] - self._knots[-2]
        return (ahead if self.walk == 1 else ahead**3 / 3 + ahead**2 * last / 2) / self._anchoring[1] ** 2
