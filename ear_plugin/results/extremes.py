"""Values that are far from what their neighbours predict, and what is said of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable, NamedTuple

from ..arrays import Array
from ..findings import Section, counted, figure, listing

_NAMED_IN_WARNING, _NAMED_IN_REPORT = 10, 500
Naming = Callable[[int], str]
"""How a message refers to the value at an index."""


class _Wording(NamedTuple):
    """``finding`` follows a count of the ``noun``."""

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
        return self.text.format(listing(list(dict.fromkeys(map(name, self.indices)))))


@dataclass(frozen=True, eq=False)
class ValueChecks:
    """Each value's prediction from all the others, its z-score, and whether it was left out of the fit."""

    predicted: Array
    z: Array
    is_outlier: Array


def _listed(extremes: Sequence[FlaggedValue], name: Naming) -> str:
    each = [
        f"{name(one.index)} is {one.value:.10g}, where its neighbours predict {figure(one.predicted)}"
        for one in extremes[:_NAMED_IN_WARNING]
    ]
    rest = len(extremes) - len(each)
    return "; ".join(each) + (f"; and {rest:,} more, for which see the report" if rest else "")


def warnings_for(extremes: Sequence[FlaggedValue], name: Naming) -> list[str]:
    warnings = []
    for kind, wording in _KINDS.items():
        group = [one for one in extremes if one.kind == kind]
        if group:
            subject = f"{counted(len(group), wording.noun)} {'was' if len(group) == 1 else 'were'}"
            warnings.append(f"{subject} {wording.finding}: {_listed(group, name)}. {wording.remedy}")
    return warnings


def section_for(extremes: Sequence[FlaggedValue], name: Naming) -> Section:
    text = ["These values are far from what their neighbours predict."]
    if len(extremes) > _NAMED_IN_REPORT:
        text.append(f"The first {_NAMED_IN_REPORT} of {len(extremes):,} are listed.")
    rows = [
        (name(one.index), f"{one.value:.10g}", one.predicted, _KINDS[one.kind].treatment)
        for one in extremes[:_NAMED_IN_REPORT]
    ]
    return Section("Extreme values", text, [("Where", "Value", "Neighbours predict", "Treatment"), *rows])
