"""Warnings of what the times of a record cannot tell about a cycle."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from .cycles import DAYS_IN, phase_gaps
from .time_steps import Cycle

_LONGEST_UNSEEN = 0.48
"""The share of a cycle that may lack data. With half of it missing, even a pure wave's size is unknown."""
_CONFOUNDED_SHARE = 0.75
"""The share of the times' variance that a yearly wave can mimic. Ten months in a row give so much."""
_FALSE_CHANGE = 0.5
"""The change over the record that such a wave would fake, in its amplitudes. One month gives so much."""


def is_seen_whole(cycle: Cycle, times: Array) -> bool:
    """Whether the times cover enough of the cycle's phases to give its amplitude and its peak."""
    return bool(phase_gaps(times, cycle.period).max() < _LONGEST_UNSEEN)


def _year_mimics_trend(times: Array, year_length: float) -> bool:
    """Whether a yearly wave, at these times, could pass for a trend of some size."""
    centred_times = times - times.mean()
    sum_of_squares = centred_times @ centred_times
    waves = Cycle("yearly", year_length, 1).waves(times)
    waves -= waves.mean(axis=0)
    # The steepest least-squares slope that a wave of amplitude 1 has, over all its phases.
    false_slope = np.linalg.norm(centred_times @ waves) / sum_of_squares
    if false_slope * np.ptp(times) < _FALSE_CHANGE:
        return False
    explained = centred_times @ waves @ np.linalg.lstsq(waves, centred_times, rcond=None)[0]
    return bool(explained > _CONFOUNDED_SHARE * sum_of_squares)


def cycle_warnings(cycles: tuple[Cycle, ...], times: Array, season: str, time_unit: str | None) -> list[str]:
    """The warnings about the fitted ``cycles``, strongest first, given the ``times`` that have values."""
    warnings = []
    year_is_considered = season != "auto" or any(cycle.name in ("yearly", "given") for cycle in cycles)
    if (
        time_unit
        and not year_is_considered
        and _year_mimics_trend(times, DAYS_IN["year"] / DAYS_IN[time_unit])
    ):
        warnings.append(
            "The time of year moves on steadily through the record, so its trend may be part of a yearly "
            "cycle. To allow for that, set the season to Yearly."
        )
    if not cycles:
        return warnings

    strongest = cycles[0]
    if not is_seen_whole(strongest, times):
        unseen_share = phase_gaps(times, strongest.period).max()
        warnings.append(
            f"No time falls in a stretch of {unseen_share:.0%} of the cycle. So its size and peak are not "
            "mapped, and the level and any forecast into that stretch are guesses."
        )
    if strongest.name == "given" and strongest.period > np.ptp(times):
        warnings.append(
            f"The cycle's length of {strongest.period:g} is more than the record's {np.ptp(times):.3g}. It "
            f"counts in {time_unit or 'unit'}s, not in steps."
        )
    return warnings
