"""The maps and the findings of a result in areas or at points, which it names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import (
    Map,
    MapFrame,
    Quantity,
    Section,
    between,
    capitalised,
    counted,
    digits_between,
    figure,
    listing,
    percent,
)
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.vector import Features
from ..layers.writing.tables import Column
from .frames import feature_frame
from .ground import SURELY

_MOST_TABLED, _MOST_LISTED = 20, 12
"""Half a page of rows, and two lines of names."""
_NAMELIKE = re.compile(
    r"name|(?<![a-z])(nom|nombre|naam|town|city|county|district|municipality|region|ward)(?![a-z])"
)
_LEAST_DISTINCT = 0.1
"""Of the features. A field with fewer different words holds categories, or the names of larger areas."""


def name_field() -> Any:
    text = "What the report calls each area. By default, a text field that looks like a name."
    return p.field("NAME_FIELD", "Names of the areas", text, optional=True)


def _likely_names(features: Features, besides: Sequence[str], ids: str) -> str:
    """The best of the fields whose words all differ, those that are called a name, and the ``ids``."""
    ranked = []
    for name in (one.name() for one in features.fields if not one.isNumeric() and one.name() not in besides):
        words = {word for word in features.column(name) if isinstance(word, str) and word.strip()}
        share, is_namelike = len(words) / len(features), bool(_NAMELIKE.search(name.lower()))
        # Codes that are mostly digits are names only if nothing else tells the features apart.
        is_words = sum(map(str.isalpha, "".join(words))) > sum(map(str.isdigit, "".join(words)))
        rank = (is_words and share > 0.8, is_namelike, name == ids, is_words, share)
        ranked += [(rank, name)] * (share > _LEAST_DISTINCT if is_namelike else share == 1)
    return max(ranked, key=lambda one: one[0], default=((), ids))[1]


@dataclass(frozen=True, eq=False)
class Places:
    """The located ``features``. They are named by ``field``, one that looks like names, or their ``ids``."""

    job: Job
    features: Features
    field: str = ""
    ids: str = ""

    def __post_init__(self) -> None:
        """A field that is absent must stop the run before its fit."""
        if self.field:
            self.features.column(self.field)

    @cached_property
    def _source(self) -> str:
        used = [*map(self.job.text, ("FIELD", "EXPOSURE", "QUALIFIER_FIELD")), *self.job.fields("COVARIATES")]
        return self.field or _likely_names(self.features, used, self.ids)

    @cached_property
    def _words(self) -> list[str]:
        column = self.features.column(self._source) if self._source else [None] * len(self.features)
        return [
            f"{self.noun} {one:.15g}" if isinstance(one, (int, float)) else str(one or "").strip()
            for one in column
        ]

    @property
    def key(self) -> str:
        """Says where the names come from, if that was a guess."""
        is_plain = self._source.lower() in ("", "name", self.field.lower(), self.ids.lower())
        return f"Names are from the field {self._source}." * (not is_plain)

    @cached_property
    def _uses(self) -> Counter[str]:
        return Counter(self._words)

    def name(self, index: int, *, with_id: bool = False) -> str:
        row = self.features.located[index]
        word, number = self._words[row], f"feature {self.features.ids[row]}"
        return number if not word else f"{word} ({number})" if with_id or self._uses[word] > 1 else word

    def listed(self, rows: Array) -> str:
        """A name that several share is given once, with their number."""
        uses = Counter(self._words[self.features.located[row]] or self.name(row) for row in rows.tolist())
        return listing(
            [
                f"{word} ({counted(count, self.noun)})" if self._uses[word] > 1 else word
                for word, count in uses.items()
            ],
            _MOST_LISTED,
        )

    @property
    def noun(self) -> str:
        return "area" if self.features.has_polygons else "point"

    @cached_property
    def frame(self) -> MapFrame:
        return feature_frame(self.features)

    def maps(self, columns: Sequence[Column]) -> list[Map]:
        shown = [(one.style, np.asarray(one.values)) for one in columns if one.style]
        return [
            Map(style.shown.heading, style.kind, values, self.frame)
            for style, values in shown
            if style.kind == "clusters" or np.isfinite(values).any()
        ]

    def range_finding(self, quantity: Quantity, means: Array, sds: Array) -> str:
        low, high = int(np.nanargmin(means)), int(np.nanargmax(means))
        if np.isfinite(means).sum() == 1:
            return (
                f"The estimate of {quantity.name} in {self.name(low)} is {quantity.amount(means[low])}, "
                f"with an SD of {figure(sds[low])}."
            )
        digits = digits_between(means[low], means[high])
        typical, most = (float(f(sds)) for f in (np.nanmedian, np.nanmax))
        doubt = f"Its SD is typically {figure(typical)}, and at most {figure(most)}."
        # Targets that are made of whole polygons have no SD but that of rounding.
        if typical < 1e-9 * abs(means[high]):
            doubt = "Most are known exactly." if most > 1e-9 * abs(means[high]) else "All are known exactly."
        return (
            f"The estimate of {quantity.name} runs from {figure(means[low], digits)} in {self.name(low)} to "
            f"{quantity.amount(figure(means[high], digits))} in {self.name(high)}. {doubt} {self.key}"
        ).strip()

    def sure_findings(
        self, chances: Array, sizes: Array, above: str, below: str
    ) -> tuple[list[str], Array, Array]:
        """Which are surely ``above`` and which ``below``, in order of ``sizes``; and the rows of each."""
        order, total = np.argsort(-sizes, kind="stable"), int(np.isfinite(chances).sum())
        high, low = order[chances[order] >= SURELY], order[chances[order] <= 1 - SURELY][::-1]

        def told(rows: Array, words: str) -> str:
            if not len(rows):
                return f"No {self.noun} is surely {words}."
            if total == 1:
                return f"The {self.noun} is surely {words}."
            some = f"Of the {counted(total, self.noun)}, {len(rows):,}"
            some = f"All {counted(total, self.noun)}" if len(rows) == total else some
            return f"{some} {'is' if len(rows) == 1 else 'are'} surely {words}: {self.listed(rows)}."

        return [told(high, above), told(low, below)], high, low

    def table(self, title: str, rows: Array, columns: dict[str, Any]) -> list[Section]:
        """Each column is an array, or a pair of arrays for an interval. None if there are no rows."""

        def cell(heading: str, values: Any, row: int) -> str:
            if isinstance(values, tuple):
                return between(values[0][row], values[1][row])
            return percent(min(values[row], 0.999)) if heading == "Probability" else figure(values[row])

        shown = [
            (self.name(row), *(cell(*column, row) for column in columns.items()))
            for row in rows[:_MOST_TABLED].tolist()
        ]
        text = [f"These are the first {len(shown)} of {len(rows):,}. The layer has them all."] * (
            len(rows) > len(shown)
        )
        return [Section(title, text, [(capitalised(self.noun), *columns), *shown])] * bool(shown)
