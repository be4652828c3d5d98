"""Checks and warnings about the values to be fitted."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, ArrayLike, as_floats, spread_evenly
from ..errors import InputError
from ..text.readings import Readings, read_values

FEWEST = 5
_MANY_ZEROS = 0.1
"""No continuous distribution puts this share of its values at one point."""
_SENTINELS = (-99, -999, -9999, -99999, -999.9, -9999.9, -32767, -32768, 999, 9999, 99999, 65535)


def per_place(values: object, size: int, what: str) -> Array:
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
    readings = read_values(values, qualifiers, hidden_range)
    per_place(readings.lower, size, "values")
    return readings.with_negatives(negative_limits)


def check_values(values: Array) -> None:
    """``values`` are those that enter the fit."""
    if values.size < FEWEST:
        raise InputError(
            f"Too few values: {values.size} can be used and at least {FEWEST} are needed. "
            "Check the selection, any filter, and missing values in the field and the covariates."
        )
    if values.min() == values.max():
        raise InputError(
            f"The values are constant (all {values.flat[0]:g}), so there is nothing to map. "
            "Choose other data."
        )


def _is_code(value: float) -> bool:
    """Whether this is a usual code for "missing". A census has runs of one digit, such as −666666666."""
    is_run = abs(value) > 1e4 and value % 1 == 0 and len(set(f"{abs(value):.0f}")) == 1
    return bool(abs(value) > 1e30 or is_run or np.isclose(value, _SENTINELS, rtol=1e-6).any())


def _far_ends(values: Array) -> list[tuple[float, int, bool]]:
    """Each end of the values that looks like a code for "missing", its count, and whether it surely is."""
    sample, found = values[spread_evenly(values.size, 100000)], []
    for end in (values.min(), values.max()) if values.size else ():
        others, count = sample[sample != end], int(np.count_nonzero(values == end))
        if end == 0 and not np.any(sample % 1):
            continue
        if _is_code(end):
            others = others[
                ~np.isin(
                    others,
                    [x for x in np.unique(others[np.abs(others) >= abs(end) / 10])[:50] if _is_code(x)],
                )
            ]
        if not others.size or others.min() == others.max():
            continue
        gap = max(others.min() - end, end - others.max()) / np.ptp(others)
        # The gap is in units of the other values' range. A known code, or a repeat, needs less of one.
        if (_is_code(end) and gap > (0.1 if count > 1 else 1)) or (count > 1 and gap > 3):
            is_sure = _is_code(end) and (end < 0 <= others.min() or (gap > 1 and (end < 0 or count > 1)))
            found.append((float(end), count, bool(is_sure)))
    return found


def missing_codes(values: Array) -> list[float]:
    """The values that surely stand for "missing". One 999 may be real."""
    codes = [end for end, _, is_sure in _far_ends(values) if is_sure]
    return codes + missing_codes(values[~np.isin(values, codes)]) if codes else []


def repeated_floor(values: Array) -> list[float]:
    """The least value, if it recurs far below the rest, as a 0 that stands for "missing" would."""
    return [end for end, count, _ in _far_ends(values) if count > 1 and end == values.min()]


def value_warnings(values: Array, where: str = "") -> list[str]:
    """Name any extreme that looks like a code for "missing", among measurements, counts or exposures."""
    return [
        f"The value {end:.10g} occurs {count} time(s){where}, far from all others. It was fitted as a real "
        "value. If "
        "it means 'missing', set it to NULL or NoData and run again."
        for end, count, _ in _far_ends(values)
    ]


def share_scale(values: Array) -> float | None:
    """1 or 100, if the values look like proportions or percentages that press on both limits."""
    low, high = values.min(), values.max()
    # Within two SDs of both limits, a normal model puts values beyond them.
    top, reach = 1.0 if high <= 1 else 100.0, 2 * values.std()
    is_squeezed = values.mean() - reach < 0.1 * top and values.mean() + reach > 0.9 * top
    is_near = min(low, top - high) < 0.02 * top and high > 0.9 * top
    return top if low >= 0 and high <= top and is_squeezed and is_near else None


def has_many_zeros(values: Array) -> bool:
    return bool(np.count_nonzero(values == 0) >= max(_MANY_ZEROS * len(values), FEWEST))


def family_hint(values: Array, transform: str) -> list[str]:
    """Name the family that suits values which were fitted as Gaussian, if another plainly does."""
    high, is_whole, top = values.max(), not np.any(values % 1), share_scale(values)
    if values.min() < 0:
        return []
    if transform in ("none", "auto") and is_whole and np.median(values) <= 20:
        kind, family = "counts", "Binary" if high == 1 else "Poisson (with the population as the exposure)"
    elif (not is_whole or high > 100) and has_many_zeros(values):
        kind, family = "amounts that are often zero", "Hurdle gamma"
    elif transform in ("none", "auto") and top:
        kind, family = "proportions" if top == 1 else "percentages", "Beta"
    else:
        return []
    return [
        f"The values look like {kind}, but were fitted as Gaussian. If so, the {family} family suits "
        "them better."
    ]
