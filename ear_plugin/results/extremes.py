"""Values that are far from what their neighbours predict, and what is said of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable, NamedTuple

from ..arrays import Array
from ..findings import Section, figure, listing

_NAMED_IN_WARNING, _NAMED_IN_REPORT = 10, 500
Naming = Callable[[int], str]
"""How a message refers to the value at an index."""


class _Wording(NamedTuple):
    treatment: str
    finding: str
    remedy: str


_KINDS = {
    "outlier": _Wording(
        "Set aside",
        "outlier(s) were set aside, and the map is made without them",
        "Correct them or, if they are real, set Outliers to Trust every value.",
    ),
    "isolated": _Wording(
        "Shown in its own place only",
        "outlier(s) were set aside, so that each is shown in its own place but informs no other",
        "Correct them or, to let them inform their neighbours, set Outliers to Trust every value.",
    ),
    "hot spot": _Wording(
        "Kept: a neighbour supports it",
        "extreme value(s) have a neighbour's support, and were kept as a hot or cold spot",
        "If they are errors, correct them.",
    ),
    "exposure": _Wording(
        "Kept: its exposure is unusual",
        "value(s) give an extreme rate because of an unusual exposure, and were kept",
        "Check that the exposure there is right.",
    ),
}


def by_index(index: int) -> str:
    return f"index {index}"


@dataclass(frozen=True)
class Extreme:
    """``index`` counts along the flattened values.

    ``kind`` is "outlier" or "isolated", which were set aside; or, for one that was kept, "hot spot" or
    "exposure".
    """

    index: int
    value: float
    predicted: float
    kind: str = "outlier"

    @property
    def is_outlier(self) -> bool:
        return self.kind in ("outlier", "isolated")


@dataclass(frozen=True)
class Mention:
    """A warning about the values at some ``indices``, whose names take the place of {} in its ``text``."""

    text: str
    indices: tuple[int, ...]

    def told(self, name: Naming) -> str:
        return self.text.format(listing(list(dict.fromkeys(map(name, self.indices)))))


@dataclass(frozen=True, eq=False)
class ValueChecks:
    """Each value's prediction from all the others, its z-score, and whether it was set aside."""

    predicted: Array
    z: Array
    is_outlier: Array


def _listed(extremes: Sequence[Extreme], name: Naming) -> str:
    each = [
        f"{name(one.index)} is {one.value:.10g}, where its neighbours predict {figure(one.predicted)}"
        for one in extremes[:_NAMED_IN_WARNING]
    ]
    rest = len(extremes) - len(each)
    return "; ".join(each) + (f"; and {rest:,} more, for which see the report" if rest else "")


def warnings_for(extremes: Sequence[Extreme], name: Naming) -> list[str]:
    groups = {kind: [one for one in extremes if one.kind == kind] for kind in _KINDS}
    return [
        f"{len(group):,} {_KINDS[kind].finding}: {_listed(group, name)}. {_KINDS[kind].remedy}"
        for kind, group in groups.items()
        if group
    ]


def section_for(extremes: Sequence[Extreme], name: Naming) -> Section:
    text = ["These values are far from what their neighbours predict. One that stands alone is an outlier."]
    if len(extremes) > _NAMED_IN_REPORT:
        text.append(f"The first {_NAMED_IN_REPORT} of {len(extremes):,} are listed.")
    rows = [
        (name(one.index), f"{one.value:.10g}", one.predicted, _KINDS[one.kind].treatment)
        for one in extremes[:_NAMED_IN_REPORT]
    ]
    return Section("Extreme values", text, [("Where", "Value", "Neighbours predict", "Treatment"), *rows])
