"""What a fit over time gives for each place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, slices
from ...results.fit import Fit
from ...results.predictions import Prediction
from .time_steps import Cycle

_PHASES = 96
"""The points at which a cycle is evaluated, which are sixteen to its shortest possible wave."""
_PLACES_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Trends:
    """The smoothed series, the level, the trend and any seasonal cycle of each place.

    ``series`` is time × place, at ``times``, which include any forecast. ``level`` is at the middle of the
    record.

    ``trend`` is per unit of time, on the scale of any transform or link; for a hurdle, of the log rate. Under
    an automatic transform it keeps the units of the data, at the middle of the record.

    If there is a ``cycle``, ``amplitude`` is half of its rise from trough to peak, on the scale of the trend,
    and ``peak`` is the time of the peak, less whole periods. Of several cycles they describe the strongest.
    Both are NaN if half of the cycle was never observed.
    """

    fit: Fit
    times: Array
    series: Prediction
    level: Prediction
    trend: Prediction
    cycle: Cycle | None = None
    amplitude: Array | None = None
    peak: Array | None = None


def amplitude_and_peak(cycle: Cycle, waves: Array) -> tuple[Array, Array]:
    """The seasonal amplitude of a cycle at each place, and the time of its peak within the period.

    ``waves`` has the coefficients as wave × place, and this cycle's come first. The peak is the vertex of a
    parabola through the highest of the evaluated points and its two neighbours.
    """
    wave_values = cycle.waves(np.arange(_PHASES) / _PHASES * cycle.period)
    coefficients = waves.reshape(len(waves), -1)[: 2 * cycle.harmonics]
    place_count = coefficients.shape[1]
    amplitude = np.empty(place_count)
    peak_phase = np.empty(place_count)
    for batch in slices(place_count, _PLACES_AT_ONCE):
        curves = wave_values @ coefficients[:, batch]
        amplitude[batch] = np.ptp(curves, axis=0) / 2
        top = curves.argmax(axis=0)
        columns = np.arange(len(top))
        before, highest, after = (curves[(top + step) % _PHASES, columns] for step in (-1, 0, 1))
        vertex_offset = (after - before) / (2 * (2 * highest - before - after) + 1e-300)
        peak_phase[batch] = (top + vertex_offset) % _PHASES / _PHASES
    return amplitude.reshape(waves.shape[1:]), cycle.period * peak_phase.reshape(waves.shape[1:])
