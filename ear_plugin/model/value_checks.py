"""Checks and warnings about the values to be fitted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, ArrayLike, as_floats, spread_evenly
from ..errors import InputError
from ..text.readings import Readings, read_values

_LARGEST_SMALL_COUNT = 20
"""The median above which counts are close enough to normal for a Gaussian model."""
FEWEST_VALUES = 5
"""The fewest values that can be fitted."""
_MANY_ZEROS = 0.1
"""No continuous distribution puts this share of its values at one point."""
_USUAL_CODES = (-99, -999, -9999, -99999, -999.9, -9999.9, -32767, -32768, 999, 9999, 99999, 65535)
"""Numbers that often stand for "missing"."""
_MOST_COMPARED = 100000
"""The least and the greatest value are compared with a sample of at most this many."""


def per_place(values: object, size: int, what: str) -> Array:
    """The ``values`` as floats, if there is one for each of ``size`` places. An error calls them ``what``."""
    array = as_floats(values)
    if array.shape != (size,):
        raise InputError(
            f"There are {array.size} {what} for {size} places. Give one for each, NaN if missing."
        )
    return array


def readings_at(
    size: int,
    values: ArrayLike | Readings,
    qualifiers: ArrayLike | None,
    hidden_range: str,
    negative_limits: bool,
) -> Readings:
    """Read a value that may be censored for each of ``size`` places, under a public function's options.

    ``qualifiers`` are laboratory flags, and ``hidden_range`` is the range that a mark such as * stands for.
    With ``negative_limits``, −5 is read as <5.
    """
    readings = read_values(values, qualifiers, hidden_range)
    per_place(readings.lower, size, "values")
    return readings.with_negatives(negative_limits)


def check_values(values: Array) -> None:
    """Refuse the values that are to enter a fit if they are too few, or all the same."""
    if values.size < FEWEST_VALUES:
        raise InputError(
            f"Too few values: {values.size} can be used and at least {FEWEST_VALUES} are needed. "
            "Check the selection, any filter, and missing values in the field and the covariates."
        )
    if values.min() == values.max():
        raise InputError(
            f"The values are constant (all {values.flat[0]:g}), so there is nothing to map. "
            "Choose other data."
        )


class _PossibleCode(NamedTuple):
    """The least or the greatest value, which may stand for "missing", and how many times it occurs."""

    value: float
    occurrences: int
    is_certain: bool


def _is_usual_code(value: float) -> bool:
    """Whether this number is a usual code for "missing", whatever the other values are."""
    magnitude = abs(value)
    # A raster's NoData is often near the limit of a float.
    is_huge = magnitude > 1e30
    # A census uses runs of one digit, such as −666666666.
    is_repeated_digit = magnitude > 1e4 and value % 1 == 0 and len(set(f"{magnitude:.0f}")) == 1
    return bool(is_huge or is_repeated_digit or np.isclose(value, _USUAL_CODES, rtol=1e-6).any())


def _without_similar_codes(values: Array, code: float) -> Array:
    """Drop the usual codes that are at least a tenth as large as ``code``, as they would hide it.

    Only the 50 lowest distinct values of that size are examined.
    """
    candidates = np.unique(values[np.abs(values) >= abs(code) / 10])[:50]
    similar_codes = [value for value in candidates if _is_usual_code(value)]
    return values[~np.isin(values, similar_codes)]


def _judge_end(end: float, occurrences: int, sample: Array) -> _PossibleCode | None:
    """Compare the least or the greatest value with a ``sample`` of the data. None if it looks ordinary."""
    if end == 0 and not np.any(sample % 1):
        # Among whole numbers, zero is an ordinary count.
        return None
    is_usual_code = _is_usual_code(end)
    others = sample[sample != end]
    if is_usual_code:
        others = _without_similar_codes(others, end)
    if not others.size or others.min() == others.max():
        return None

    # The gap is in units of the other values' range. A usual code, or a repeated value, needs less of one.
    gap = max(others.min() - end, end - others.max()) / np.ptp(others)
    is_repeated = occurrences > 1
    if is_usual_code and is_repeated:
        least_gap = 0.1
    elif is_usual_code:
        least_gap = 1
    elif is_repeated:
        least_gap = 3
    else:
        return None
    if not gap > least_gap:
        return None

    is_only_negative = end < 0 <= others.min()
    # A single positive code, such as one 999, may be a real value however far out it is.
    is_clearly_apart = gap > 1 and (end < 0 or is_repeated)
    is_certain = is_usual_code and (is_only_negative or is_clearly_apart)
    return _PossibleCode(float(end), occurrences, bool(is_certain))


def _possible_codes(values: Array) -> list[_PossibleCode]:
    """The least and the greatest of the values, if they look like codes for "missing"."""
    if not values.size:
        return []
    sample = values[spread_evenly(values.size, _MOST_COMPARED)]
    codes = []
    for end in (values.min(), values.max()):
        code = _judge_end(end, int(np.count_nonzero(values == end)), sample)
        if code is not None:
            codes.append(code)
    return codes


def missing_codes(values: Array) -> list[float]:
    """The values that certainly stand for "missing", from the outermost inwards."""
    codes = [code.value for code in _possible_codes(values) if code.is_certain]
    if not codes:
        return []
    return codes + missing_codes(values[~np.isin(values, codes)])


def repeated_floor(values: Array) -> list[float]:
    """A list of the least value, if it recurs far below the rest, as a 0 that stands for "missing" would."""
    return [
        code.value for code in _possible_codes(values) if code.occurrences > 1 and code.value == values.min()
    ]


def value_warnings(values: Array, where: str = "") -> list[str]:
    """Warn of any extreme that looks like a code for "missing". ``where`` is a phrase to say where it is."""
    return [
        f"The value {code.value:.10g} occurs {code.occurrences} time(s){where}, far from all others. It was "
        "fitted as a real value. If it means 'missing', set it to NULL or NoData and run again."
        for code in _possible_codes(values)
    ]


def share_scale(values: Array) -> float | None:
    """1 for proportions or 100 for percentages, if the values press on both limits. Otherwise None."""
    lowest = values.min()
    highest = values.max()
    top = 1.0 if highest <= 1 else 100.0
    is_within_limits = lowest >= 0 and highest <= top
    # If two SDs from the mean come near both limits, a normal model puts values beyond them.
    mean = values.mean()
    two_sds = 2 * values.std()
    fills_the_scale = mean - two_sds < 0.1 * top and mean + two_sds > 0.9 * top
    touches_a_limit = min(lowest, top - highest) < 0.02 * top
    nears_the_top = highest > 0.9 * top
    if is_within_limits and fills_the_scale and touches_a_limit and nears_the_top:
        return top
    return None


def has_many_zeros(values: Array) -> bool:
    """Whether too many of the values are exactly zero for a continuous distribution."""
    return bool(np.count_nonzero(values == 0) >= max(_MANY_ZEROS * len(values), FEWEST_VALUES))


def family_hint(values: Array, transform: str) -> list[str]:
    """At most one warning, which names a family that may suit the values better than the Gaussian.

    The first kind that fits is named: small counts, amounts with many zeros, and then shares. ``transform``
    is the user's option, whose default in scripts is "none". Under any other but "auto", only Hurdle gamma is
    suggested.
    """
    if values.min() < 0:
        return []
    highest = values.max()
    are_whole = not np.any(values % 1)
    has_no_chosen_transform = transform in ("none", "auto")
    are_small_counts = are_whole and np.median(values) <= _LARGEST_SMALL_COUNT
    # Whole numbers up to 100 are more likely to be counts or percentages.
    may_be_amounts = not are_whole or highest > 100
    top = share_scale(values)
    if has_no_chosen_transform and are_small_counts:
        kind = "counts"
        family = "Binary" if highest == 1 else "Poisson (with the population as the exposure)"
    elif may_be_amounts and has_many_zeros(values):
        kind = "amounts that are often zero"
        family = "Hurdle gamma"
    elif has_no_chosen_transform and top is not None:
        kind = "proportions" if top == 1 else "percentages"
        family = "Beta"
    else:
        return []
    return [
        f"The values look like {kind}, but were fitted as Gaussian. If so, the {family} family suits "
        "them better."
    ]
