"""Decides whether the point in a value such as 1.116 is a decimal point or separates the thousands."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Callable

import numpy as np

from ....ear_plugin.arrays import Array
from ....ear_plugin.errors import InputError
from ....ear_plugin.text.numbers import LARGE_WHOLE_NUMBER, thousands_suspects

_GROUPED_BY_A_POINT = re.compile(r"[-+−]?[1-9]\d?\d?\.\d{3}")
_FEWEST_IN_THE_HUNDREDS = 3
"""Fewer distinct whole numbers of 100 or more could just as well be codes for missing data."""


def resolve_thousands(
    field: str, column: Sequence[Any], numbers: Array, feature_ids: Sequence[int], warn: Callable[[str], None]
) -> Array:
    """Return the ``numbers`` of a field, corrected if its points turn out to separate thousands.

    ``column`` has the field's original values, and ``numbers`` those values read with decimal points. A
    column that is only doubtful is left as it is, with a warning. One that clearly has thousands is corrected
    if it is text, and refused if QGIS has already converted it, since 1.000 and 1 are then the same.
    """
    suspect_rows = thousands_suspects(numbers)
    if not len(suspect_rows):
        return numbers
    texts_with_point = [
        value.strip() for value in column if isinstance(value, str) and "." in value.strip(". ")
    ]
    if not all(map(_GROUPED_BY_A_POINT.fullmatch, texts_with_point)):
        return numbers
    has_point = np.array([isinstance(value, str) and "." in value for value in column])
    is_whole = ~has_point & (numbers % 1 == 0)
    whole_sizes = np.unique(np.abs(np.nan_to_num(numbers[is_whole])))
    if whole_sizes.max(initial=0) < LARGE_WHOLE_NUMBER:
        return numbers

    row = suspect_rows[0]
    example = (
        f"The field {field} has {numbers[row]:.3f} (feature {feature_ids[row]}) beside "
        f"{np.nanmax(whole_sizes):g}"
    )
    remedy = "remove the separators, or add the CSV file with 'Decimal separator is comma' ticked"
    has_decimal_comma = any("," in str(column[suspect]) for suspect in suspect_rows[:100])
    if has_decimal_comma or np.count_nonzero(whole_sizes >= 100) < _FEWEST_IN_THE_HUNDREDS:
        warn(f"{example}. It was read as a decimal. If the point marks thousands, {remedy}.")
        return numbers
    if not texts_with_point:
        raise InputError(
            f"{example}, so its point seems to mark thousands. If so, {remedy} and field types not "
            "detected. If they are decimals, use a copy of the field multiplied by ten."
        )
    warn(f"{example}, so its point was read as marking thousands. If not, make it a number field.")
    return np.where(has_point, (1000 * numbers).round(), numbers)
