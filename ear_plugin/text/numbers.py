"""Reads numbers that are held as text, however a spreadsheet or a locale spelled them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", ".", "inf", "-inf"}
_COUNTER_NAME = re.compile(r"(ogc_|src_|poly_?|object_?|[fgo])?f?id_?\d*|cat|row(_?num\w*)?", re.IGNORECASE)
_SPACED = re.compile(r"[-+]?\d{1,3}([\s'’]\d{3})+([.,]\d*)?")
_ESTIMATED = re.compile(r"(?<=\d)\s*\(?(?:J[-+B]?|[NB]J)\)?$")
"""A laboratory's flag on a value that was detected but is only an estimate, as in 5.2 J."""


def _convention(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+"
    return re.compile(rf"[-+]?(({whole})(\{decimal}\d*)?|\{decimal}\d+)([eE][-+]?\d+)?", re.ASCII)


_POINT, _COMMA = _convention(".", ","), _convention(",", ".")


def is_missing(value: object) -> bool:
    return value is None or value != value or (isinstance(value, str) and value.strip().lower() in _MISSING)


def is_blank(word: object) -> bool:
    """Missing among categories, where "none" and "-" may be real ones."""
    return is_missing(word) and str(word).strip().lower() not in ("none", "-") or word is None


def _readings(text: str) -> tuple[float | None, float | None]:
    """The value with a decimal point, and with a decimal comma; None where that reading is impossible."""
    text = text.strip().replace("−", "-")
    if "J" in text:
        text = _ESTIMATED.sub("", text)
    text = text.removesuffix("%").rstrip()
    if _SPACED.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
        if re.search("[.,]", text):
            only = float(text.replace(",", "."))
            return (only, None) if "." in text else (None, only)
    return (
        float(text.replace(",", "")) if _POINT.fullmatch(text) else None,
        float(text.replace(".", "").replace(",", ".")) if _COMMA.fullmatch(text) else None,
    )


def is_number(text: str) -> bool:
    return _readings(text) != (None, None)


def looks_numeric(values: Sequence[object]) -> bool:
    """Whether most entries are numbers, so that the rest are slips and not categories."""
    present = [value for value in values[:5000] if not is_missing(value)]
    numeric = sum(not isinstance(value, str) or is_number(value) for value in present)
    return numeric >= 0.8 * len(present)


def parse_numbers(values: Sequence[object]) -> Array:
    """Floats with NaN where missing. The column as a whole settles what a comma or a point means."""
    numbers = np.full(len(values), np.nan)
    open_rows: dict[int, tuple[float, float]] = {}
    evidence = set()
    for row, value in enumerate(values):
        if isinstance(value, (int, float)):
            numbers[row] = value
        elif not is_missing(value):
            point, comma = _readings(str(value))
            if point is None and comma is None:
                remedy = "Correct it or set it to NULL."
                if str(value).strip()[0] in "<>≤≥":
                    remedy = (
                        "Limits are taken only as the value, by the tools that krige, smooth areas or "
                        "map trends."
                    )
                raise InputError(f"{str(value)!r} is not a number. {remedy}", row)
            if point is not None and comma is not None and point != comma:
                open_rows[row] = (point, comma)
            else:
                numbers[row] = comma if point is None else point
                evidence.add("comma" if point is None else "point" if comma is None else "either")
    evidence.discard("either")
    for row, (point, comma) in open_rows.items():
        if len(evidence) == 2 or (not evidence and "," in str(values[row])):
            raise InputError(
                f"{values[row]!r} is ambiguous: it could be {point:g} or {comma:g}. Write the numbers with a "
                "decimal point and no thousands separator.",
                row,
            )
        numbers[row] = comma if "comma" in evidence else point
    numbers[np.isinf(numbers)] = np.nan
    _refuse_mixed_shares(values, numbers)
    return numbers


def are_percentages(values: Sequence[object]) -> Array:
    return np.array([isinstance(value, str) and value.rstrip().endswith("%") for value in values], dtype=bool)


def _refuse_mixed_shares(values: Sequence[object], numbers: Array) -> None:
    """A spreadsheet writes one share as 6.8% or as 0.068, by the format of its cell."""
    signed = are_percentages(values)
    bare = np.flatnonzero(~signed & (np.nan_to_num(numbers) != 0))
    if signed.any() and len(bare) and np.abs(numbers[bare]).max() < 1 <= np.median(np.abs(numbers[signed])):
        raise InputError(
            f"{values[bare[0]]!r} has no percent sign, as {values[int(signed.argmax())]!r} has, so it "
            "may be a "
            "proportion. Write them all one way.",
            int(bare[0]),
        )


def thousands_suspects(numbers: Array) -> Array:
    """The rows that look like whole numbers written with a thousands point: 1.116 beside 987.

    Such numbers crowd both sides of 1,000, while none above it has lost a digit. Real decimals that reach
    from near 1 into the high hundreds are seldom whole there, and carry fewer decimals as they grow.
    """
    sizes, none = np.abs(np.nan_to_num(numbers)), np.zeros(0, dtype=int)
    rows = np.flatnonzero(sizes % 1)
    if not len(rows) or not 1 <= sizes[rows].min() < 3 or sizes.max() >= 1000:
        return none
    thousandths, largest_whole = 1000 * sizes[rows], np.delete(sizes, rows).max(initial=0)
    if np.abs(thousandths - thousandths.round()).max() > 1e-6 or largest_whole < 500:
        return none
    # Nine in ten whole numbers end in a digit other than 0.
    has_third, is_large = thousandths.round() % 10 > 0, sizes[rows] >= 10
    keeps_digits = has_third.mean() >= 0.5 and (is_large.sum() < 2 or has_third[is_large].mean() >= 0.5)
    # Eighths and thirds also have three decimals, and are often whole.
    are_fractions = len(np.unique(sizes[rows] % 1)) > 1 and any(
        np.abs(sizes * parts - (sizes * parts).round()).max() < 0.0006 * parts for parts in range(3, 17)
    )
    return rows if keeps_digits and not are_fractions and np.median(sizes[rows]) < largest_whole / 3 else none


def is_row_counter(name: str, numbers: Array) -> bool:
    """Whether these are distinct whole numbers with no gaps or, under a name such as fid, with some."""
    if len(numbers) < 5 or np.any(numbers % 1 != 0) or len(np.unique(numbers)) < len(numbers):
        return False
    return bool(np.ptp(numbers) == len(numbers) - 1 or _COUNTER_NAME.fullmatch(name))
