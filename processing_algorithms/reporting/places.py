"""The maps and the findings of a result in areas or at points, which the report calls by their names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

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
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.vector import Features
from ..layers.writing.tables import Column
from .frames import feature_frame
from .rasters import SURE_PROBABILITY

_MOST_TABLE_ROWS = 20
"""Half a page."""
_MOST_LISTED_NAMES = 12
"""Two lines of text."""
_NAMELIKE = re.compile(
    r"name|(?<![a-z])(nom|nombre|naam|town|city|county|district|municipality|region|ward)(?![a-z])"
)
"""What a field of place names tends to be called."""
_LEAST_DISTINCT = 0.1
"""A share of the features. A field with fewer distinct words holds categories, or names of larger areas."""
_MOSTLY_DISTINCT = 0.8
"""A field of words that is more distinct than this is preferred, whatever it is called."""
_ROUNDING_ERROR = 1e-9
"""An SD below this share of the highest estimate is only rounding error."""


def name_field_parameter() -> Any:
    """Declare NAME_FIELD."""
    return parameters.field(
        "NAME_FIELD",
        "Names of the areas",
        "What the report calls each area. By default, a text field that looks like a name.",
        optional=True,
    )


@dataclass(frozen=True, eq=False)
class NamedPlaces:
    """The located features of a layer, as a report names, lists, tabulates and maps them.

    The names come from the ``name_field``, or else from a field that looks like names, or else from the
    ``id_field``. An ``index`` counts along the located features, as every array of results does.
    """

    job: Job
    features: Features
    name_field: str = ""
    id_field: str = ""

    def __post_init__(self) -> None:
        # Reading the field refuses one that does not exist, before any time is spent on the fit.
        if self.name_field:
            self.features.column(self.name_field)

    @property
    def noun(self) -> str:
        """What one of the places is called in a sentence."""
        return "area" if self.features.has_polygons else "point"

    @cached_property
    def _source_field(self) -> str:
        """The field that the names come from, or "" if there is none."""
        if self.name_field:
            return self.name_field
        analysed_fields = [self.job.text(key) for key in ("FIELD", "EXPOSURE", "QUALIFIER_FIELD")]
        analysed_fields += self.job.field_names("COVARIATES")
        return _guess_name_field(self.features, analysed_fields, self.id_field)

    @cached_property
    def _names(self) -> list[str]:
        """The name of every feature, located or not, with "" for none. The number 7 gives "area 7"."""
        if not self._source_field:
            return [""] * len(self.features)
        return [
            f"{self.noun} {value:.15g}" if isinstance(value, (int, float)) else str(value or "").strip()
            for value in self.features.column(self._source_field)
        ]

    @cached_property
    def _name_counts(self) -> Counter[str]:
        return Counter(self._names)

    @property
    def source_note(self) -> str:
        """A sentence on which field the names come from. It is "" unless that field was a guess."""
        obvious_fields = ("", "name", self.name_field.lower(), self.id_field.lower())
        if self._source_field.lower() in obvious_fields:
            return ""
        return f"Names are from the field {self._source_field}."

    def name(self, index: int, *, with_id: bool = False) -> str:
        """The name of one place. Its feature id is added if the name is shared, and replaces an empty one."""
        row = self.features.located[index]
        name = self._names[row]
        feature = f"feature {self.features.ids[row]}"
        if not name:
            return feature
        if with_id or self._name_counts[name] > 1:
            return f"{name} ({feature})"
        return name

    def list_names(self, indices: Array) -> str:
        """The names of some places. A name that several features share is given once, with its count."""
        names = [self._names[self.features.located[index]] or self.name(index) for index in indices.tolist()]
        entries = []
        for name, count in Counter(names).items():
            is_shared = self._name_counts[name] > 1
            entries.append(f"{name} ({counted(count, self.noun)})" if is_shared else name)
        return listing(entries, _MOST_LISTED_NAMES)

    @cached_property
    def _frame(self) -> MapFrame:
        return feature_frame(self.features)

    def maps(self, columns: Sequence[Column]) -> list[Map]:
        """A map of each column that has a style and something to show."""
        maps = []
        for column in columns:
            style = column.style
            if style is None:
                continue
            values = np.asarray(column.values)
            if style.kind == "clusters" or np.isfinite(values).any():
                maps.append(Map(style.shown.heading, style.kind, values, self._frame))
        return maps

    def range_finding(self, quantity: Quantity, means: Array, sds: Array) -> str:
        """Sentences on the places with the lowest and the highest estimate, and on the size of the SDs."""
        lowest = int(np.nanargmin(means))
        highest = int(np.nanargmax(means))
        if np.isfinite(means).sum() == 1:
            return (
                f"The estimate of {quantity.name} in {self.name(lowest)} is "
                f"{quantity.amount(means[lowest])}, with an SD of {figure(sds[lowest])}."
            )
        digits = digits_between(means[lowest], means[highest])
        low_end = f"{figure(means[lowest], digits)} in {self.name(lowest)}"
        high_end = f"{quantity.amount(figure(means[highest], digits))} in {self.name(highest)}"
        uncertainty = _describe_sds(sds, means[highest])
        text = (
            f"The estimate of {quantity.name} runs from {low_end} to {high_end}. "
            f"{uncertainty} {self.source_note}"
        )
        return text.strip()

    def sure_finding(self, indices: Array, probabilities: Array, claim: str) -> str:
        """A sentence that names the places of which a ``claim``, such as "rising", is sure.

        They are counted against all the places that have one of the ``probabilities``.
        """
        count = len(indices)
        total = int(np.isfinite(probabilities).sum())
        if not count:
            return f"No {self.noun} is surely {claim}."
        if total == 1:
            return f"The {self.noun} is surely {claim}."
        if count == total:
            subject = f"All {counted(total, self.noun)}"
        else:
            subject = f"Of the {counted(total, self.noun)}, {count:,}"
        verb = "is" if count == 1 else "are"
        return f"{subject} {verb} surely {claim}: {self.list_names(indices)}."

    def table(self, title: str, indices: Array, columns: dict[str, Any]) -> list[Section]:
        """A section with a table of the first of these places, or no section if there are none.

        ``columns`` has an array under each heading, or a pair of arrays for an interval.
        """
        if not len(indices):
            return []
        rows = []
        for index in indices[:_MOST_TABLE_ROWS].tolist():
            cells = [_table_cell(heading, values, index) for heading, values in columns.items()]
            rows.append((self.name(index), *cells))
        text = []
        if len(rows) < len(indices):
            text.append(f"These are the first {len(rows)} of {len(indices):,}. The layer has them all.")
        header = (capitalised(self.noun), *columns)
        return [Section(title, text, [header, *rows])]


def surely_above_and_below(probabilities: Array, estimates: Array) -> tuple[Array, Array]:
    """The indices of the places that are surely above some level, and of those that are surely below it.

    ``probabilities`` are those of being above. Each list starts with the most extreme of its ``estimates``.
    """
    highest_first = np.argsort(-estimates, kind="stable")
    above = highest_first[probabilities[highest_first] >= SURE_PROBABILITY]
    below = highest_first[probabilities[highest_first] <= 1 - SURE_PROBABILITY]
    return above, below[::-1]


def _describe_sds(sds: Array, highest_estimate: float) -> str:
    """A sentence on the median and the largest of the posterior SDs."""
    median_sd = float(np.nanmedian(sds))
    largest_sd = float(np.nanmax(sds))
    # Downscaled targets that are made of whole source polygons have no SD but that of rounding.
    negligible_sd = _ROUNDING_ERROR * abs(highest_estimate)
    if median_sd < negligible_sd:
        return "Most are known exactly." if largest_sd > negligible_sd else "All are known exactly."
    return f"Its SD is typically {figure(median_sd)}, and at most {figure(largest_sd)}."


def _table_cell(heading: str, values: Any, index: int) -> str:
    """One entry of a column, written as an interval, a percentage or a number."""
    if isinstance(values, tuple):
        lower, upper = values
        return between(lower[index], upper[index])
    if heading == "Probability":
        # A posterior probability is shown as "over 99%", and never as certain.
        return percent(min(values[index], 0.999))
    return figure(values[index])


class _NameRank(NamedTuple):
    """How well a field would name the features. Ranks are compared item by item, in this order."""

    has_distinct_words: bool
    is_called_a_name: bool
    is_id_field: bool
    has_words: bool
    distinct_share: float


def _guess_name_field(features: Features, excluded_fields: Sequence[str], id_field: str) -> str:
    """The text field that best names the features, or the ``id_field`` if there is no candidate.

    A candidate has a different value for every feature, or is called a name and has enough different values.
    """
    ranks: dict[str, _NameRank] = {}
    for field in features.fields:
        name = field.name()
        if field.isNumeric() or name in excluded_fields:
            continue
        texts = {value for value in features.column(name) if isinstance(value, str) and value.strip()}
        distinct_share = len(texts) / len(features)
        is_called_a_name = bool(_NAMELIKE.search(name.lower()))
        is_candidate = distinct_share > _LEAST_DISTINCT if is_called_a_name else distinct_share == 1
        if not is_candidate:
            continue
        # Codes that are mostly digits serve as names only if nothing else tells the features apart.
        characters = "".join(texts)
        has_words = sum(map(str.isalpha, characters)) > sum(map(str.isdigit, characters))
        has_distinct_words = has_words and distinct_share > _MOSTLY_DISTINCT
        ranks[name] = _NameRank(
            has_distinct_words, is_called_a_name, name == id_field, has_words, distinct_share
        )
    return max(ranks, key=lambda name: ranks[name], default=id_field)
