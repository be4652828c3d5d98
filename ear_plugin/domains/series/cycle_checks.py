"""What the times of a record cannot tell about a cycle."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from .cycles import DAYS_IN, phase_gaps
from .time_steps import Cycle

_UNSEEN = 0.48
"""Of a cycle. Across half of one, even a pure wave's size is unknown."""
_CONFOUNDED = 0.75
"""The share of the times' variance that a yearly wave can mimic. Ten months in a row give so much."""
_LEAK = 0.5
"""The change over the record that such a wave would fake, in its amplitudes. One month gives so much."""


def is_seen_whole(cycle: Cycle, times: Array) -> bool:
    return bool(phase_gaps(times, cycle.period).max() < _UNSEEN)


def _mimics_the_trend(times: Array, year: float) -> bool:
    waves, line = Cycle("yearly", year, 1).waves(times), times - times.mean()
    waves -= waves.mean(axis=0)
    if np.linalg.norm(line @ waves) / (line @ line) * np.ptp(times) < _LEAK:
        return False
    return bool(line @ waves @ np.linalg.lstsq(waves, line, rcond=None)[0] > _CONFOUNDED * (line @ line))


def cycle_warnings(cycles: tuple[Cycle, ...], times: Array, season: str, time_unit: str | None) -> list[str]:
    """``times`` are those with values."""
    found = []
    is_allowed_for = season != "auto" or any(one.name in ("yearly", "given") for one in cycles)
    if time_unit and not is_allowed_for and _mimics_the_trend(times, DAYS_IN["year"] / DAYS_IN[time_unit]):
        found.append(
            "The time of year moves on steadily through the record, so its trend may be part of a yearly "
            "cycle. To allow for that, set the season to Yearly."
        )
    if cycles and not is_seen_whole(cycles[0], times):
        found.append(
            f"No time falls in a stretch of {phase_gaps(times, cycles[0].period).max():.0%} of the cycle. So "
            "its size and peak are not mapped, and the level and any forecast into that stretch are guesses."
        )
    if cycles and cycles[0].name == "given" and cycles[0].period > np.ptp(times):
        found.append(
            f"The cycle's length of {cycles[0].period:g} is more than the record's {np.ptp(times):.3g}. It "
            f"counts in {time_unit or 'unit'}s, not in steps."
        )
    return found
