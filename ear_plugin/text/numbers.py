"""Reads numbers that are held as text, however a spreadsheet or a locale spelled them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError

_MISSING_WORDS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", ".", "inf", "-inf"}
_ID_FIELD_NAME = re.compile(r"(ogc_|src_|poly_?|object_?|[fgo])?f?id_?\d*|cat|row(_?num\w*)?", re.IGNORECASE)
"""The names that GIS software gives to row numbers, such as fid, OBJECTID and cat."""
_GROUPED_BY_SPACES = re.compile(r"[-+]?\d{1,3}([\s'’]\d{3})+([.,]\d*)?")
"""A number with spaces or apostrophes between its thousands, such as 1 234,5 or 1'234.5."""
_ESTIMATE_FLAG = re.compile(r"(?<=\d)\s*\(?(?:J[-+B]?|[NB]J)\)?$")
"""A laboratory's flag on a value that was detected but is only an estimate, as in 5.2 J."""
_ROWS_INSPECTED = 5000
_LEAST_NUMERIC_SHARE = 0.8
"""A column is numeric if this share of the values in its first ``_ROWS_INSPECTED`` rows are numbers."""
LARGE_WHOLE_NUMBER = 500
"""A point is suspected of marking thousands only in a column whose whole numbers reach this size."""


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """The pattern of a number with these separators. Its sign, grouping and exponent are optional."""
    whole = rf"\d+|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+"
    return re.compile(rf"[-+]?(({whole})(\{decimal}\d*)?|\{decimal}\d+)([eE][-+]?\d+)?", re.ASCII)


_WITH_DECIMAL_POINT = _number_pattern(decimal=".", thousands=",")
_WITH_DECIMAL_COMMA = _number_pattern(decimal=",", thousands=".")


def is_missing(value: object) -> bool:
    """Whether a cell holds None, NaN or a word for a missing value, such as NA."""
    if value is None or value != value:
        return True
    return isinstance(value, str) and value.strip().lower() in _MISSING_WORDS


def is_missing_category(value: object) -> bool:
    """Whether a cell is missing in a column of categories, where "none" and "-" may be real categories."""
    if value is None:
        return True
    return is_missing(value) and str(value).strip().lower() not in ("none", "-")


def _parse_both_ways(text: str) -> tuple[float | None, float | None]:
    """Read a number as if it had a decimal point, and as if it had a decimal comma.

    Either result is None if the text cannot be read that way. A percent sign or an estimate flag is ignored.
    """
    text = text.strip().replace("−", "-")
    if "J" in text:
        text = _ESTIMATE_FLAG.sub("", text)
    text = text.removesuffix("%").rstrip()

    if _GROUPED_BY_SPACES.fullmatch(text):
        # The thousands are marked already, so a point or a comma can only be the decimal separator.
        text = re.sub(r"[\s'’]", "", text)
        if "." in text:
            return float(text), None
        if "," in text:
            return None, float(text.replace(",", "."))

    with_point = with_comma = None
    if _WITH_DECIMAL_POINT.fullmatch(text):
        with_point = float(text.replace(",", ""))
    if _WITH_DECIMAL_COMMA.fullmatch(text):
        with_comma = float(text.replace(".", "").replace(",", "."))
    return with_point, with_comma


def is_number(text: str) -> bool:
    """Whether the text is a number, with either a decimal point or a decimal comma."""
    return _parse_both_ways(text) != (None, None)


def looks_numeric(values: Sequence[object]) -> bool:
    """Whether most entries are numbers, so that the rest are typing errors and not categories."""
    present = [value for value in values[:_ROWS_INSPECTED] if not is_missing(value)]
    numeric_count = sum(not isinstance(value, str) or is_number(value) for value in present)
    return numeric_count >= _LEAST_NUMERIC_SHARE * len(present)


def parse_numbers(values: Sequence[object]) -> Array:
    """Convert a column to floats, with NaN for missing and infinite values.

    A value such as 1,234 could have a decimal comma or a thousands separator. It follows the values in the
    column that can be read in only one way. If there are none, a point is decimal and a comma is refused.
    Every ``InputError`` carries the row at fault.
    """
    numbers = np.full(len(values), np.nan)
    ambiguous: dict[int, tuple[float, float]] = {}
    has_decimal_point = False
    has_decimal_comma = False
    for row, value in enumerate(values):
        if isinstance(value, (int, float)):
            numbers[row] = value
            continue
        if is_missing(value):
            continue
        with_point, with_comma = _parse_both_ways(str(value))
        if with_point is None and with_comma is None:
            raise _not_a_number_error(str(value), row)
        if with_point is None:
            numbers[row] = with_comma
            has_decimal_comma = True
        elif with_comma is None:
            numbers[row] = with_point
            has_decimal_point = True
        elif with_point == with_comma:
            numbers[row] = with_point
        else:
            ambiguous[row] = (with_point, with_comma)

    has_both = has_decimal_point and has_decimal_comma
    has_neither = not has_decimal_point and not has_decimal_comma
    for row, (with_point, with_comma) in ambiguous.items():
        if has_both or (has_neither and "," in str(values[row])):
            raise InputError(
                f"{values[row]!r} is ambiguous: it could be {with_point:g} or {with_comma:g}. Write the "
                "numbers with a decimal point and no thousands separator.",
                row,
            )
        numbers[row] = with_comma if has_decimal_comma else with_point

    numbers[np.isinf(numbers)] = np.nan
    _refuse_percentages_mixed_with_proportions(values, numbers)
    return numbers


def _not_a_number_error(text: str, row: int) -> InputError:
    if text.strip()[0] in "<>≤≥":
        remedy = "Limits are taken only as the value, by the tools that krige, smooth areas or map trends."
    else:
        remedy = "Correct it or set it to NULL."
    return InputError(f"{text!r} is not a number. {remedy}", row)


def have_percent_signs(values: Sequence[object]) -> Array:
    """Whether each value is text that ends with a percent sign."""
    return np.array([isinstance(value, str) and value.rstrip().endswith("%") for value in values], dtype=bool)


def _refuse_percentages_mixed_with_proportions(values: Sequence[object], numbers: Array) -> None:
    """Refuse a column such as 6.8%, 0.071, 5.9%, which a spreadsheet writes if its cells' formats differ."""
    has_sign = have_percent_signs(values)
    bare_rows = np.flatnonzero(~has_sign & (np.nan_to_num(numbers) != 0))
    if not has_sign.any() or not len(bare_rows):
        return
    if np.abs(numbers[bare_rows]).max() < 1 <= np.median(np.abs(numbers[has_sign])):
        bare_row = int(bare_rows[0])
        signed_row = int(has_sign.argmax())
        raise InputError(
            f"{values[bare_row]!r} has no percent sign, as {values[signed_row]!r} has, so it may be a "
            "proportion. Write them all one way.",
            bare_row,
        )


def thousands_suspects(numbers: Array) -> Array:
    """Find the rows that look like whole numbers with a point between the thousands: 1.116 beside 987.

    Read as decimals, such a column has whole numbers that approach 1,000, and numbers from just above 1 that
    all have three decimals. Real decimals that reach from near 1 into the high hundreds are seldom whole
    there, and carry fewer decimals as they grow. The result is either every row with a fraction, or no row.
    """
    no_rows = np.zeros(0, dtype=int)
    sizes = np.abs(np.nan_to_num(numbers))
    fractional_rows = np.flatnonzero(sizes % 1)
    fractional = sizes[fractional_rows]
    if not len(fractional) or not 1 <= fractional.min() < 3 or sizes.max() >= 1000:
        return no_rows

    largest_whole = np.delete(sizes, fractional_rows).max(initial=0)
    if largest_whole < LARGE_WHOLE_NUMBER or not _have_three_decimals(fractional):
        return no_rows
    if _are_simple_fractions(sizes, fractional):
        return no_rows
    # Real decimals would be mixed among the whole numbers, and would not lie far below them.
    return fractional_rows if np.median(fractional) < largest_whole / 3 else no_rows


def _have_three_decimals(sizes: Array) -> bool:
    """Whether no number has over three decimals, and at least half have three, also among those from 10."""
    thousandths = 1000 * sizes
    if np.abs(thousandths - thousandths.round()).max() > 1e-6:
        return False
    # If the point marks thousands, nine in ten numbers end in a digit other than 0.
    has_third_decimal = thousandths.round() % 10 > 0
    is_large = sizes >= 10
    if has_third_decimal.mean() < 0.5:
        return False
    return bool(is_large.sum() < 2 or has_third_decimal[is_large].mean() >= 0.5)


def _are_simple_fractions(sizes: Array, fractional: Array) -> bool:
    """Whether all the ``sizes`` are multiples of one fraction from 1/3 to 1/16, rounded to three decimals.

    Thirds and eighths also have three decimals, and are often whole. ``fractional`` are the sizes that are
    not whole, which must have more than one fractional part between them.
    """
    if len(np.unique(fractional % 1)) < 2:
        return False
    rounding_error = 0.0006  # A little over half of the third decimal.
    for denominator in range(3, 17):
        numerators = sizes * denominator
        if np.abs(numerators - numerators.round()).max() < rounding_error * denominator:
            return True
    return False


def is_row_counter(field_name: str, numbers: Array) -> bool:
    """Whether a field looks like row numbers: five or more whole numbers, all distinct and consecutive.

    They need not be consecutive if the field has a name such as fid.
    """
    if len(numbers) < 5 or np.any(numbers % 1 != 0) or len(np.unique(numbers)) < len(numbers):
        return False
    are_consecutive = np.ptp(numbers) == len(numbers) - 1
    return bool(are_consecutive or _ID_FIELD_NAME.fullmatch(field_name))
