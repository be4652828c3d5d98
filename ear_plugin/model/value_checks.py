"""Checks and warnings about the values to be fitted."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, as_floats, spread_evenly
from ..errors import InputError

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


def value_warnings(values: Array) -> list[str]:
    """Name any extreme that looks like a code for "missing", among measurements, counts or exposures."""
    sample = values[spread_evenly(values.size, 100000)]
    warnings = []
    for extreme in (values.min(), values.max()):
        others, count = sample[sample != extreme], int(np.count_nonzero(values == extreme))
        if extreme == 0 and not np.any(sample % 1):
            continue
        if not others.size or others.min() == others.max():
            continue
        gap = max(others.min() - extreme, extreme - others.max()) / np.ptp(others)
        is_code = abs(extreme) > 1e30 or np.isclose(extreme, _SENTINELS, rtol=1e-6).any()
        # The gap is in units of the other values' range. A known code, or a repeat, needs less of one.
        if (is_code and gap > (0.1 if count > 1 else 1)) or (count > 1 and gap > 3):
            warnings.append(
                f"The value {extreme:g} occurs {count} time(s), far from all others. It was fitted as a real "
                "value. If it means 'missing', set it to NULL or NoData and run again."
            )
    return warnings


def family_hint(values: Array, transform: str) -> list[str]:
    """Name the family that suits values which were fitted as Gaussian, if another plainly does."""
    low, high, zeros, is_whole = values.min(), values.max(), np.mean(values == 0), not np.any(values % 1)
    if low < 0:
        return []
    # Within two SDs of both limits, a normal model puts values beyond them.
    top, reach = 1 if high <= 1 else 100, 2 * values.std()
    is_squeezed = high <= top and values.mean() - reach < 0.1 * top and values.mean() + reach > 0.9 * top
    if transform == "none" and is_whole and np.median(values) <= 20:
        kind, family = "counts", "Binary" if high == 1 else "Poisson (with the population as the exposure)"
    elif not is_whole and zeros >= _MANY_ZEROS and zeros * len(values) >= FEWEST:
        kind, family = "amounts that are often zero", "Hurdle gamma"
    elif transform == "none" and is_squeezed and min(low, top - high) < 0.02 * top and high > 0.9 * top:
        kind, family = "proportions" if top == 1 else "percentages", "Beta"
    else:
        return []
    return [
        f"The values look like {kind}, but were fitted as Gaussian. If so, the {family} family suits "
        "them better."
    ]
