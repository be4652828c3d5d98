"""Reads values that may be censored, each as an interval.

A cell may hold a number, a limit such as <0.5, a range such as 1-9, or a mark. A mark is a word or a sign
with no digit, such as ND or *. The user says what the marks stand for, which is called the hidden range.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array, ArrayLike, Index, as_floats
from ..errors import InputError
from ..findings import listing
from .numbers import have_percent_signs, is_missing, is_number, parse_numbers
from .qualifiers import INCLUSIVE_SIGNS, look_like_negated_limits, read_flags

_NOT_MEASURED = re.compile(
    r"-+|n/?s|not? (sampled|measured|analy[sz]ed|data|sample|value)|missing", re.IGNORECASE
)
"""Words that mean a missing value, and so are not marks."""
_SIGNED_LIMIT = re.compile(r"(?:n\.?d\.?\s*)?\(?(<=|=<|>=|=>|[<>≤≥])(.+?)\)?", re.IGNORECASE)
"""A limit that follows its sign, such as <0.5 or ND (<0.5)."""
_FLAGGED_LIMIT = re.compile(r"(.*\d)\s*\(?(\+|UJ?|ND)\)?")
"""A limit that is followed by a flag, such as 0.5 U for a non-detect or 100+ for at least 100."""
_FLAGGED_MEASUREMENT = re.compile(r"(.*\d)\s+[BDE]")
"""A measurement with a flag: it was also found in the blank, was diluted, or is beyond the calibration."""
_RANGE = re.compile(r"(.*?[\d%])\s*(?:-|–|—|\.\.|to)\s*(.+)")
_UNUSED_HIDDEN_RANGE = (
    "A hidden range was given, but no value is a mark such as * or ND. Empty values count as missing."
)

# The kinds of cell, besides the limits <, ≤, > and ≥.
_EXACT = "="
_BETWEEN = "-"
_MARK = "*"


@dataclass(frozen=True, eq=False)
class Readings:
    """Values that may be censored, each known to lie from ``lower`` to ``upper``.

    The two ends are equal for a measured value, and NaN for a missing one. A limit leaves one end infinite.
    A strict limit is stored as the nearest float inside it, so that a count of <10 ends at 9. ``notes`` are
    warnings about how the values were read, and ``are_percentages`` says whether any had a percent sign.
    """

    lower: Array
    upper: Array
    notes: tuple[str, ...] = ()
    are_percentages: bool = False

    @staticmethod
    def join(parts: Sequence[Readings]) -> Readings:
        """Concatenate several sets of readings, and keep each of their notes once.

        The note that the hidden range went unused is kept only if that is true of every part.
        """
        lower = np.concatenate([part.lower for part in parts])
        upper = np.concatenate([part.upper for part in parts])
        notes = dict.fromkeys(note for part in parts for note in part.notes)
        if not all(_UNUSED_HIDDEN_RANGE in part.notes for part in parts):
            notes.pop(_UNUSED_HIDDEN_RANGE, None)
        return Readings(lower, upper, tuple(notes), any(part.are_percentages for part in parts))

    def __getitem__(self, rows: Index) -> Readings:
        return Readings(self.lower[rows], self.upper[rows], self.notes, self.are_percentages)

    def ravel(self) -> Readings:
        """The same readings in one dimension."""
        return Readings(self.lower.ravel(), self.upper.ravel(), self.notes, self.are_percentages)

    def blanked(self, rows: Array) -> Readings:
        """A copy in which the values are missing wherever the Boolean mask ``rows`` is true."""
        lower = np.where(rows, np.nan, self.lower)
        upper = np.where(rows, np.nan, self.upper)
        return replace(self, lower=lower, upper=upper)

    def with_negatives(self, are_limits: bool) -> Readings:
        """Read −5 as <5 if negative values ``are_limits``. If not, add a note where they look like limits."""
        is_negative = (self.lower < 0) & (self.lower == self.upper)
        if not is_negative.any():
            return self
        if are_limits:
            lower = np.where(is_negative, -np.inf, self.lower)
            upper = np.where(is_negative, np.nextafter(-self.upper, -np.inf), self.upper)
            return replace(self, lower=lower, upper=upper)
        if not look_like_negated_limits(self.measured):
            return self
        example = self.lower[is_negative].max()
        note = (
            f"{is_negative.sum():,} values are negative, such as {example:g}, and were taken as "
            f"measurements. They look like detection limits, where {example:g} means <{-example:g}. If they "
            "are, tick Negative values are detection limits (NEGATIVE_LIMITS)."
        )
        return replace(self, notes=(*self.notes, note))

    @property
    def censored(self) -> Array:
        """Whether each value is known only to lie in an interval."""
        return self.lower < self.upper

    @property
    def measured(self) -> Array:
        """The values that were measured exactly, with NaN in place of the others."""
        if not self.censored.any():
            return self.lower
        return np.where(self.censored, np.nan, self.lower)

    @property
    def typical(self) -> Array:
        """One representative number for each value, with which to scale the priors and start a fit.

        It is the middle of a range, and the limit of a right-censored value. For a left-censored value it is
        half the limit or, if any value is negative, the limit itself. Where three or more measurements lie
        below that limit, their median is used if it is lower, as it is a better guide under a loose limit.
        """
        if not self.censored.any():
            return self.lower
        ends = np.append(self.lower, self.upper)
        is_non_negative = ends[np.isfinite(ends)].min(initial=0) >= 0
        is_left_censored = self.lower == -np.inf
        finite_lower = np.where(is_left_censored, 0.0 if is_non_negative else self.upper, self.lower)
        middle = (finite_lower + np.where(self.upper < np.inf, self.upper, finite_lower)) / 2

        measurements = np.sort(self.lower[self.lower == self.upper])
        count_below = np.searchsorted(measurements, self.upper[is_left_censored])
        # The NaN keeps the index valid when nothing was measured.
        median_below = np.append(measurements, np.nan)[count_below // 2]
        from_limit = middle[is_left_censored]
        middle[is_left_censored] = np.where(count_below > 2, np.fmin(median_below, from_limit), from_limit)
        return middle


class _Cell(NamedTuple):
    """A cell split into its kind and its numbers, which are not yet parsed.

    ``sign`` is <, ≤, >, ≥, ``_EXACT``, ``_BETWEEN`` or ``_MARK``. Only a range has a ``second`` number.
    """

    sign: str
    first: object = None
    second: object = None


def read_values(
    values: ArrayLike | Readings,
    qualifiers: ArrayLike | None = None,
    hidden_range: str = "",
    parse: Callable[[Sequence[object]], Array] = parse_numbers,
) -> Readings:
    """Read numbers, limits, ranges and marks as intervals.

    ``qualifiers`` has a laboratory's flag for each value. ``hidden_range`` is what the marks stand for, such
    as "1-9" or "<0.5"; without it, a mark is refused. ``parse`` converts a column of numbers to floats. An
    array of more than one dimension is read as plain numbers.
    """
    if isinstance(values, Readings):
        return values
    array = np.asanyarray(values)
    may_hold_text = array.dtype.kind in "OUS"
    may_be_censored = may_hold_text or qualifiers is not None or hidden_range.strip()
    if not may_be_censored or array.ndim != 1:
        numbers = as_floats(values)
        return Readings(numbers, numbers)

    originals = np.asanyarray(values, dtype=object).tolist()
    cells = _split_cells(originals)
    signs = np.array([cell.sign for cell in cells])
    unparsed_first = [cell.first for cell in cells]
    first = parse(unparsed_first)
    second = parse([cell.second for cell in cells]) if _BETWEEN in signs else first
    notes: list[str] = []
    if qualifiers is not None:
        signs, notes = _apply_qualifiers(qualifiers, signs, first, originals)

    lower, upper = _interval_ends(signs, first, second)
    backward_rows = np.flatnonzero(lower > upper)
    if len(backward_rows):
        row = int(backward_rows[0])
        raise InputError(f"The range {originals[row]!r} runs backwards. Correct it.", row)

    mark_rows = np.flatnonzero(signs == _MARK)
    if hidden_range.strip():
        lower[mark_rows], upper[mark_rows] = _read_hidden_range(hidden_range)
        notes += _notes_on_marks([originals[row] for row in mark_rows], hidden_range)
    elif len(mark_rows):
        row = int(mark_rows[0])
        raise InputError(
            f"{originals[row]!r} is not a number, and {len(mark_rows)} value(s) are such marks. A mark "
            "usually hides a small value, so leaving it out would bias the map upwards. Give what the marks "
            "stand for as the hidden range (HIDDEN_RANGE), such as 1-9 or <0.5. If it is a slip, correct it.",
            row,
        )
    return Readings(lower, upper, tuple(notes), bool(have_percent_signs(unparsed_first).any()))


def _split_cells(values: list[object]) -> list[_Cell]:
    """Split every value of a column, and add the row to any error."""
    cells = []
    for row, value in enumerate(values):
        try:
            cells.append(_split_cell(value))
        except InputError as error:
            raise InputError(str(error), row) from None
    return cells


def _split_cell(value: object) -> _Cell:
    """Recognise a value as a number, a limit, a range or a mark. A missing value is an exact one."""
    if not isinstance(value, str) or is_missing(value) or is_number(value):
        return _Cell(_EXACT, value)
    text = value.strip()
    if not re.search(r"\d", text):
        return _Cell(_EXACT if _NOT_MEASURED.fullmatch(text) else _MARK)

    match = _SIGNED_LIMIT.fullmatch(text)
    if match and is_number(match[2]):
        sign, limit = match.groups()
        return _Cell(INCLUSIVE_SIGNS.get(sign, sign), limit)

    match = _FLAGGED_LIMIT.fullmatch(text)
    if match and is_number(match[1]):
        limit, flag = match.groups()
        return _Cell("≥" if flag == "+" else "<", limit)

    match = _FLAGGED_MEASUREMENT.fullmatch(text)
    if match and is_number(match[1]):
        return _Cell(_EXACT, match[1])

    match = _RANGE.fullmatch(text)
    if match and is_number(match[1]) and is_number(match[2]):
        low, high = match.groups()
        if high.endswith("%") and "%" not in low:
            low += "%"
        return _Cell(_BETWEEN, low, high)
    raise InputError(f"{value!r} is not a number, a limit such as <0.5 or a range such as 1-9. Correct it.")


def _apply_qualifiers(
    qualifiers: ArrayLike, signs: Array, numbers: Array, originals: list[object]
) -> tuple[Array, list[str]]:
    """Turn exact values into limits where their qualifiers say so. Returns the new signs and any warnings.

    A flagged value whose limit is unknown becomes a mark. Its entry in ``originals`` is then replaced by its
    qualifier, in place, so that messages can name the mark.
    """
    qualifier_cells = np.asanyarray(qualifiers, dtype=object).ravel()
    if len(qualifier_cells) != len(originals):
        raise InputError(
            f"There are {len(qualifier_cells)} qualifiers for {len(originals)} values. Give one for each."
        )
    flags, notes = read_flags(qualifier_cells, numbers)
    is_limit = np.isin(flags, list("<≤>≥"))
    signs = np.where(is_limit & (signs == _EXACT), flags, signs)

    # A non-detect is often left empty or entered as 0. Among negative values, though, 0 is a real limit.
    is_placeholder_zero = (numbers == 0) & (signs == "<") & ~np.any(numbers < 0)
    has_unknown_limit = is_limit & (np.isnan(numbers) | is_placeholder_zero)
    for row in np.flatnonzero(has_unknown_limit & (signs != _MARK)):
        signs[row] = _MARK
        originals[row] = qualifier_cells[row]

    flags_of_measurements = np.char.upper(flags[~is_limit & ~np.isnan(numbers)]).tolist()
    unknown_flags = sorted(set(flags_of_measurements) - {"", "="})
    if unknown_flags:
        notes.append(
            f"The qualifier(s) {listing(unknown_flags)} mark no limit, so those values were taken as "
            "measured. If one means 'rejected', filter those rows out."
        )
    return signs, notes


def _interval_ends(signs: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The lower and upper end of each cell's interval, from its sign and its parsed numbers."""
    is_left_censored = (signs == "<") | (signs == "≤")
    is_right_censored = (signs == ">") | (signs == "≥")
    lower = np.select([signs == ">", is_left_censored], [np.nextafter(first, np.inf), -np.inf], default=first)
    upper = np.select(
        [signs == "<", is_right_censored, signs == _BETWEEN],
        [np.nextafter(first, -np.inf), np.inf, second],
        default=first,
    )
    return lower, upper


def _read_hidden_range(text: str) -> tuple[float, float]:
    """The two ends of the interval that the marks stand for. It must be a limit or a range."""
    refusal = f"The hidden range {text!r} is not a range. Write it as 1-9, <0.5 or >100."
    try:
        cell = _split_cell(text)
        first, second = parse_numbers([cell.first, cell.second])
    except InputError:
        raise InputError(refusal) from None
    lower, upper = _interval_ends(np.array(cell.sign), first, second)
    if not lower < upper:
        raise InputError(refusal)
    return float(lower), float(upper)


def _notes_on_marks(marks: list[object], hidden_range: str) -> list[str]:
    """Warn if there is no mark for the hidden range to apply to, or if there are several kinds."""
    kinds = sorted({str(mark).strip().upper() for mark in marks})
    if not kinds:
        return [_UNUSED_HIDDEN_RANGE]
    if len(kinds) == 1:
        return []
    return [
        f"The marks {listing(kinds)} were all read as {hidden_range.strip()}. If some mean something else, "
        "write their own limits in their place, or empty those that were never measured."
    ]
