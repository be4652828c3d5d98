"""What a fit over time gives for each place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, slices
from ...results.fit import Fit
from ...results.predictions import Prediction
from .time_steps import Cycle

_PHASES = 96
"""Sixteen to the shortest wave. A parabola through the highest three then places the peak."""


@dataclass(frozen=True, eq=False)
class Trends:
    """``series`` is time × place, at ``times``. ``level`` is at the middle of the record.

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


def size_and_timing(cycle: Cycle, waves: Array) -> tuple[Array, Array]:
    """From the amount of each wave at each place."""
    shapes, flat = cycle.waves(np.arange(_PHASES) / _PHASES * cycle.period), waves.reshape(len(waves), -1)
    amplitude, peak = np.empty((2, flat.shape[1]))
    for run in slices(flat.shape[1], 2**15):
        curves = shapes @ flat[: shapes.shape[1], run]
        top = curves.argmax(axis=0)
        before, at, after = (curves[(top + step) % _PHASES, np.arange(len(top))] for step in (-1, 0, 1))
        amplitude[run] = np.ptp(curves, axis=0) / 2
        peak[run] = (top + (after - before) / (2 * (2 * at - before - after) + 1e-300)) % _PHASES / _PHASES
    return amplitude.reshape(waves.shape[1:]), cycle.period * peak.reshape(waves.shape[1:])
