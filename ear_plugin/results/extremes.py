"""Values that are far from what their neighbours predict, and how the warnings and report describe them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable, NamedTuple

from ..arrays import Array
from ..findings import Section, counted, figure, listing

_MOST_IN_WARNING = 10
_MOST_IN_REPORT = 500
Naming = Callable[[int], str]
"""How a message refers to the value at an index."""


class _Wording(NamedTuple):
    """The words for one kind of flagged value.

    A warning reads "3 {noun}s were {finding}: … {remedy}". ``treatment`` is for the report's table.
    """

    noun: str
    finding: str
    treatment: str
    remedy: str


_KINDS = {
    "outlier": _Wording(
        "outlier",
        "flagged",
        "Outlier: it affects only its own place",
        "An outlier is shown at its own place, but does not affect the estimates elsewhere. If it is an "
        "error, correct it. To let it affect its neighbours, set Outliers to Trust every value.",
    ),
    "hot spot": _Wording(
        "extreme value",
        "flagged as part of a hot or cold spot",
        "Hot or cold spot: a neighbour supports it",
        "A neighbour is extreme too, so such a value affects the map like any other. If it is an error, "
        "correct it.",
    ),
    "code": _Wording(
        "missing-value code",
        "left out",
        "Missing-value code: left out",
        "If such a value is real, set Outliers to Trust every value.",
    ),
    "exposure": _Wording(
        "extreme rate",
        "explained by an unusual exposure, and kept",
        "Kept: its exposure is unusual",
        "Check that the exposure there is right.",
    ),
}


def by_index(index: int) -> str:
    """The default name of a value in a message."""
    return f"index {index}"


@dataclass(frozen=True)
class FlaggedValue:
    """A value that its neighbours do not predict. ``index`` counts along the flattened values.

    ``kind`` is one of these:

    - "outlier": left out of the fit, but shown at its own place.
    - "hot spot": a neighbour is extreme too, so it is both fitted and shown at its own place.
    - "code": it stands for "missing", and is dropped.
    - "exposure": an extreme rate that comes from an unusual exposure. It is fitted like any other.
    """

    index: int
    value: float
    predicted: float
    kind: str = "outlier"

    @property
    def is_outlier(self) -> bool:
        """Whether it was left out of the fit."""
        return self.kind in ("outlier", "code")

    @property
    def is_flagged(self) -> bool:
        """Whether the result shows it at its own place, however little the field follows it."""
        return self.kind in ("outlier", "hot spot")


@dataclass(frozen=True)
class SiteWarning:
    """A warning about the values at some ``indices``, whose names take the place of {} in its ``text``."""

    text: str
    indices: tuple[int, ...]

    def told(self, name: Naming) -> str:
        """The text of the warning, with each distinct name listed once."""
        distinct_names = list(dict.fromkeys(name(index) for index in self.indices))
        return self.text.format(listing(distinct_names))


@dataclass(frozen=True, eq=False)
class ValueChecks:
    """Each value's prediction from all the others, its z-score, and whether it was left out of the fit."""

    predicted: Array
    z: Array
    is_outlier: Array


def _describe_values(extremes: Sequence[FlaggedValue], name: Naming) -> str:
    """List the first few values beside their predictions, and count the rest."""
    phrases = [
        f"{name(extreme.index)} is {extreme.value:.10g}, where its neighbours predict "
        f"{figure(extreme.predicted)}"
        for extreme in extremes[:_MOST_IN_WARNING]
    ]
    unlisted_count = len(extremes) - len(phrases)
    if unlisted_count:
        phrases.append(f"and {unlisted_count:,} more, for which see the report")
    return "; ".join(phrases)


def warnings_for(extremes: Sequence[FlaggedValue], name: Naming) -> list[str]:
    """One warning for each kind of flagged value that occurs."""
    warnings = []
    for kind, wording in _KINDS.items():
        of_kind = [extreme for extreme in extremes if extreme.kind == kind]
        if not of_kind:
            continue
        subject = counted(len(of_kind), wording.noun)
        verb = "was" if len(of_kind) == 1 else "were"
        values = _describe_values(of_kind, name)
        warnings.append(f"{subject} {verb} {wording.finding}: {values}. {wording.remedy}")
    return warnings


def section_for(extremes: Sequence[FlaggedValue], name: Naming) -> Section:
    """The report's table of the flagged values."""
    text = ["These values are far from what their neighbours predict."]
    if len(extremes) > _MOST_IN_REPORT:
        text.append(f"The first {_MOST_IN_REPORT} of {len(extremes):,} are listed.")
    header = ("Where", "Value", "Neighbours predict", "Treatment")
    rows = [
        (name(extreme.index), f"{extreme.value:.10g}", extreme.predicted, _KINDS[extreme.kind].treatment)
        for extreme in extremes[:_MOST_IN_REPORT]
    ]
    return Section("Extreme values", text, [header, *rows])
