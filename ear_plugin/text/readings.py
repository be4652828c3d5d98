"""Values that may be censored: limits such as <0.5, ranges such as 1-9, laboratory flags and marks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Callable, NamedTuple

import numpy as np

from ..arrays import Array, ArrayLike, Index, as_floats
from ..errors import InputError
from ..findings import listing
from .numbers import are_percentages, is_missing, is_number, parse_numbers
from .qualifiers import SIGNS, look_like_negated_limits, read_flags

_ABSENT = re.compile(r"-+|n/?s|not? (sampled|measured|analy[sz]ed|data|sample|value)|missing", re.IGNORECASE)
_UNUSED = "A hidden range was given, but no value is a mark such as * or ND. Empty values count as missing."
_LIMIT = re.compile(r"(?:n\.?d\.?\s*)?\(?(<=|=<|>=|=>|[<>≤≥])(.+?)\)?", re.IGNORECASE)
_FLAGGED = re.compile(r"(.*\d)\s*\(?(\+|UJ?|ND)\)?")
_MEASURED = re.compile(r"(.*\d)\s+[BDE]")
"""Also found in the blank, diluted, or beyond the calibration. Each is a measurement all the same."""
_RANGE = re.compile(r"(.*?[\d%])\s*(?:-|–|—|\.\.|to)\s*(.+)")


@dataclass(frozen=True, eq=False)
class Readings:
    """Each value lies from ``lower`` to ``upper``, which are equal if it was measured and NaN if missing.

    A strict limit is the nearest float inside it, so that a count of <10 ends at 9.
    """

    lower: Array
    upper: Array
    notes: tuple[str, ...] = ()
    are_percentages: bool = False

    def blanked(self, rows: Array) -> Readings:
        """With those that are marked as missing."""
        return replace(
            self, lower=np.where(rows, np.nan, self.lower), upper=np.where(rows, np.nan, self.upper)
        )

    def with_negatives(self, are_limits: bool) -> Readings:
        """Read −5 as <5 if negative values ``are_limits``. If not, warn where they look like limits."""
        is_negative = (self.lower < 0) & (self.lower == self.upper)
        if not is_negative.any():
            return self
        if are_limits:
            upper = np.where(is_negative, np.nextafter(-self.upper, -np.inf), self.upper)
            return replace(self, lower=np.where(is_negative, -np.inf, self.lower), upper=upper)
        if not look_like_negated_limits(self.measured):
            return self
        example = self.lower[is_negative].max()
        note = (
            f"{is_negative.sum():,} values are negative, such as {example:g}, and were taken as "
            "measurements. "
            f"They look like detection limits, where {example:g} means <{-example:g}. If they are, tick "
            "Negative values are detection limits (NEGATIVE_LIMITS)."
        )
        return replace(self, notes=(*self.notes, note))

    def __getitem__(self, rows: Index) -> Readings:
        return Readings(self.lower[rows], self.upper[rows], self.notes, self.are_percentages)

    @staticmethod
    def join(parts: Sequence[Readings]) -> Readings:
        """That a hidden range went unused is noted only if it did in all."""
        lower, upper = np.concatenate([x.lower for x in parts]), np.concatenate([x.upper for x in parts])
        notes = [
            note for x in parts for note in x.notes if note != _UNUSED or all(note in y.notes for y in parts)
        ]
        return Readings(lower, upper, tuple(dict.fromkeys(notes)), any(x.are_percentages for x in parts))

    def ravel(self) -> Readings:
        return Readings(self.lower.ravel(), self.upper.ravel(), self.notes, self.are_percentages)

    @property
    def censored(self) -> Array:
        return self.lower < self.upper

    @property
    def measured(self) -> Array:
        """NaN where censored."""
        return np.where(self.censored, np.nan, self.lower) if self.censored.any() else self.lower

    @property
    def typical(self) -> Array:
        """A number for every reading, to scale priors by and to start from: the middle of any range."""
        if not self.censored.any():
            return self.lower
        ends, measured = np.append(self.lower, self.upper), np.sort(self.lower[self.lower == self.upper])
        is_open, has_floor = self.lower == -np.inf, ends[np.isfinite(ends)].min(initial=0) >= 0
        lower = np.where(is_open, 0.0 if has_floor else self.upper, self.lower)
        middle = (lower + np.where(self.upper < np.inf, self.upper, lower)) / 2
        # Under a loose limit, the values that were measured there are a better guide.
        below = np.searchsorted(measured, self.upper[is_open])
        middle[is_open] = np.where(
            below > 2, np.fmin(np.append(measured, np.nan)[below // 2], middle[is_open]), middle[is_open]
        )
        return middle


class _Entry(NamedTuple):
    """``sign`` is =, <, ≤, >, ≥, - for a range from ``first`` to ``second``, or * for a mark."""

    sign: str
    first: object = None
    second: object = None


def _split(value: object) -> _Entry:
    if not isinstance(value, str) or is_missing(value) or is_number(value):
        return _Entry("=", value)
    text = value.strip()
    if not re.search(r"\d", text):
        return _Entry("=" if _ABSENT.fullmatch(text) else "*")
    limit, flagged, span = (pattern.fullmatch(text) for pattern in (_LIMIT, _FLAGGED, _RANGE))
    if limit and is_number(limit[2]):
        return _Entry(SIGNS.get(limit[1], limit[1]), limit[2])
    if flagged and is_number(flagged[1]):
        return _Entry("≥" if flagged[2] == "+" else "<", flagged[1])
    if (measured := _MEASURED.fullmatch(text)) and is_number(measured[1]):
        return _Entry("=", measured[1])
    if span and is_number(span[1]) and is_number(span[2]):
        return _Entry("-", span[1] + "%" * (span[2].endswith("%") and "%" not in span[1]), span[2])
    raise InputError(f"{value!r} is not a number, a limit such as <0.5 or a range such as 1-9. Correct it.")


def _ends(signs: Array, first: Array, second: Array) -> tuple[Array, Array]:
    lower = np.select(
        [signs == ">", (signs == "<") | (signs == "≤")], [np.nextafter(first, np.inf), -np.inf], first
    )
    cases = [signs == "<", (signs == ">") | (signs == "≥"), signs == "-"]
    return lower, np.select(cases, [np.nextafter(first, -np.inf), np.inf, second], first)


def _hidden(text: str) -> tuple[float, float]:
    try:
        sign, *numbers = _split(text)
        lower, upper = _ends(np.array(sign), *parse_numbers(numbers))
    except InputError:
        lower = upper = np.zeros(())
    if not lower < upper:
        raise InputError(f"The hidden range {text!r} is not a range. Write it as 1-9, <0.5 or >100.")
    return float(lower), float(upper)


def read_values(
    values: ArrayLike | Readings,
    qualifiers: ArrayLike | None = None,
    hidden_range: str = "",
    parse: Callable[[Sequence[object]], Array] = parse_numbers,
) -> Readings:
    """Marks, which are words or signs with no digit, stand for ``hidden_range``.

    ``parse`` reads the numbers.
    """
    if isinstance(values, Readings):
        return values
    array = np.asanyarray(values)
    is_plain = array.dtype.kind not in "OUS" and qualifiers is None and not hidden_range.strip()
    if is_plain or array.ndim != 1:
        numbers = as_floats(values)
        return Readings(numbers, numbers)
    cells = np.asanyarray(values, dtype=object).tolist()
    entries, notes = [], list[str]()
    for row, cell in enumerate(cells):
        try:
            entries.append(_split(cell))
        except InputError as error:
            raise InputError(str(error), row) from None
    signs, firsts = np.array([entry.sign for entry in entries]), [entry.first for entry in entries]
    first = parse(firsts)
    second = parse([entry.second for entry in entries]) if "-" in signs else first
    if qualifiers is not None:
        given = np.asanyarray(qualifiers, dtype=object).ravel()
        if len(given) != len(cells):
            raise InputError(f"There are {len(given)} qualifiers for {len(cells)} values. Give one for each.")
        flags, notes = read_flags(given, first)
        is_limit = np.isin(flags, list("<≤>≥"))
        signs = np.where(is_limit & (signs == "="), flags, signs)
        # A non-detect is often entered as 0 or left empty, and its limit is then unknown.
        is_bare = np.isnan(first) | ((first == 0) & (signs == "<") & ~np.any(first < 0))
        for row in np.flatnonzero(is_limit & is_bare & (signs != "*")):
            signs[row], cells[row] = "*", given[row]
        others = sorted(set(np.char.upper(flags[~is_limit & ~np.isnan(first)]).tolist()) - {"", "="})
        if others:
            notes.append(
                f"The qualifier(s) {listing(others)} mark no limit, so those values were taken as measured. "
                "If one means 'rejected', filter those rows out."
            )
    lower, upper = _ends(signs, first, second)
    marks, backwards = np.flatnonzero(signs == "*"), np.flatnonzero(lower > upper)
    if len(backwards):
        raise InputError(f"The range {cells[backwards[0]]!r} runs backwards. Correct it.", int(backwards[0]))
    if hidden_range.strip():
        lower[marks], upper[marks] = _hidden(hidden_range)
        kinds = sorted({str(cells[row]).strip().upper() for row in marks})
        mixed = (
            f"The marks {listing(kinds)} were all read as {hidden_range.strip()}. If some mean "
            "something else, "
            "write their own limits in their place, or empty those that were never measured."
        )
        notes += [mixed] if len(kinds) > 1 else [] if kinds else [_UNUSED]
    elif len(marks):
        raise InputError(
            f"{cells[marks[0]]!r} is not a number, and {len(marks)} value(s) are such marks. A mark usually "
            "hides a small value, so leaving it out would bias the map upwards. Give what the marks stand "
            "for as the hidden range (HIDDEN_RANGE), such as 1-9 or <0.5. If it is a slip, correct it.",
            int(marks[0]),
        )
    return Readings(lower, upper, tuple(notes), bool(are_percentages(firsts).any()))
