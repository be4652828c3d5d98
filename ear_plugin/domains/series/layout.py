"""The terms and the layout of the arrays that all modules of the model over time share.

- A *stack* is an array of time × place, and an *entry* is one place at one time. A flat index of an entry,
  which the rest of the core calls a site, runs over time and then place.
- Solvers take several stacks at once, as time × column × place. *Rotated* stacks are in the spatial
  eigenbasis, as time × column × frequency.
- V is the covariance of a complete stack, with its noise. *Weights* are V⁻¹ times a stack, rotated. The
  posterior mean of any quantity is its covariance with the stack times those weights.
- The *outputs* are what is predicted at each place: η at each time, observed and then forecast, followed by
  the level and the slope.
"""

from __future__ import annotations

from typing import NamedTuple

from ...arrays import Array
from ...graphs.bases import Basis

# The rows of an array of outputs.
SERIES = slice(None, -2)
LEVEL = -2
SLOPE = -1

# The rows of an array of variances, which is field × frequency. The field of the season is its first wave.
LEVEL_FIELD = 0
SLOPE_FIELD = 1
DEPARTURE_FIELD = 2
SEASON_FIELD = 3

FIELD_PREFIXES = ("level_", "trend_", "")
"""How the names of the parameters begin for the fields of the level, the slope and the departures."""


class TargetPlaces(NamedTuple):
    """Places at which to predict, in terms of the frequencies of the places that have the data."""

    basis: Basis
    """Its ``inverse`` takes a value for each frequency to a value for each target."""
    variances: Array
    """The variances that the targets share with the data, as field × frequency."""
