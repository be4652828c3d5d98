"""Features that are in a layer more than once: as copies, or as parts that each repeat the whole's value."""

from __future__ import annotations

import re

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import counted, figure, listing
from ...ear_plugin.repeats import are_copies, label_equal_rows, originals_of
from ...ear_plugin.text.readings import read_values
from ..framework.job import Job
from ..layers.reading.keys import exact_key
from ..layers.reading.vector import Features

_COUNT_FAMILIES = ("poisson", "binomial", "negative_binomial", "hurdle_poisson")
_ID_NAME = re.compile(r"id\d*$|^id|code|fips|key$|(?<![a-z])(nr|no|num)$|nummer", re.IGNORECASE)
"""The names of numeric fields that hold ids."""
_SAME_PLACE = 1e-9
"""A share of the map's width. A polygon's centroid can move so far if its vertices are in another order."""


def without_copies(job: Job, features: Features, *, are_totals: bool = False) -> Features:
    """The features with each copy left out of the fit. A copy is later given its original's results.

    A copy has the place, the value and the exposure of another feature. This also warns of polygons that
    repeat each other in ways that only the user can mend. Counts are taken to be totals in any case.
    """
    columns = _value_and_exposure(job, features)
    if not columns:
        return features
    places = _place_labels(features)
    originals = originals_of(places, *columns)
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    if len(copies):
        job.warn(
            f"{_features_repeat(features, len(copies))} the place and the value of another: "
            f"{_list_pairs(features, copies, originals)}. Each was counted once."
        )
        features = features.without(copies, originals[copies])
        places = np.delete(places, copies)
        columns = [np.delete(column, copies) for column in columns]
    if features.has_polygons:
        _warn_of_stacked_polygons(job, features, places)
        _warn_of_split_areas(job, features, columns, are_totals or job.family in _COUNT_FAMILIES)
    return features


def _value_and_exposure(job: Job, features: Features) -> list[Array]:
    """The value and any exposure of each located feature, with NaN where a value is censored.

    The list is empty if they cannot be read. The step that reads them for the fit reports why.
    """
    fields = [field for field in (job.text("FIELD"), job.text("EXPOSURE")) if field]
    try:
        columns = [np.array(features.column(field), dtype=object) for field in fields]
        # Any range will do for marks such as ND, because censored values are not compared.
        return [read_values(column, hidden_range="<1").measured[features.located] for column in columns]
    except InputError:
        return []


def _place_labels(features: Features) -> Array:
    """A number for each located feature. Equal points share one, as do polygons of equal centre and area."""
    if not features.has_polygons:
        return label_equal_rows(*features.points.T)
    map_width = np.ptp(features.points, axis=0).max() or 1.0
    tolerance = _SAME_PLACE * map_width
    centroid_labels = label_equal_rows(*np.round(features.points / tolerance).T)
    # A ring has the same centroid as the polygon in its hole, so areas are compared too, to six figures.
    shares_centroid = np.bincount(centroid_labels)[centroid_labels] > 1
    areas = np.zeros(len(centroid_labels))
    for index in np.flatnonzero(shares_centroid):
        area = features.geometries[features.located[index]].area()
        areas[index] = float(f"{area:.6g}")
    return label_equal_rows(centroid_labels, areas)


def _features_repeat(features: Features, count: int) -> str:
    """The start of a warning, as in "3 features of districts repeat"."""
    verb = "repeats" if count == 1 else "repeat"
    return f"{counted(count, 'feature')} of {features.name} {verb}"


def _list_pairs(features: Features, repeats: Array, originals: Array) -> str:
    """Name the ``repeats`` and what each repeats. ``originals`` has an index for every located feature."""
    ids = features.located_ids
    return listing([f"feature {ids[row]} repeats feature {ids[originals[row]]}" for row in repeats])


def _warn_of_stacked_polygons(job: Job, features: Features, places: Array) -> None:
    """Warn of polygons that coincide without being copies, as when a layer holds several years."""
    _, first_at_place, place_indices = np.unique(places, return_index=True, return_inverse=True)
    repeats = np.delete(np.arange(len(places)), first_at_place)
    if len(repeats):
        pairs = _list_pairs(features, repeats, first_at_place[place_indices])
        job.warn(
            f"{_features_repeat(features, len(repeats))} the polygon of another: {pairs}. All were used. If "
            "they are different years or groups, filter the layer to one of them, or combine them first."
        )


def _warn_of_split_areas(job: Job, features: Features, columns: list[Array], are_totals: bool) -> None:
    """Warn of polygons that share both an id and a value, and so look like parts of one area.

    An island is often a row of its own, with the id and the total of its whole district. The ``columns`` are
    the value and any exposure. The warning names only the first field that shows such parts.
    """
    values, *exposure = columns
    if len(np.unique(values)) == len(values):
        return
    for field in _possible_id_fields(job, features):
        keys = np.array([exact_key(value) for value in features.column(field)])[features.located]
        _, key_labels = np.unique(keys, return_inverse=True)
        # A price or a rate may well be known only for a few large regions.
        has_few_keys = key_labels.max() < len(key_labels) / 2
        if has_few_keys and not are_totals:
            continue
        # A NaN keeps the features with no id from matching each other.
        keyed_values = np.where(keys == "", np.nan, values)
        parts = np.flatnonzero(are_copies(key_labels, keyed_values, *exposure))
        if len(parts):
            repeated_keys = list(dict.fromkeys(keys[parts].tolist()))
            job.warn(
                f"{_features_repeat(features, len(parts))} both the {field} and the value of another: "
                f"{listing(repeated_keys)}. {_harm_of_parts(values, parts, are_totals)} If they are parts "
                f"of one area, dissolve the layer by {field} first."
            )
            return


def _possible_id_fields(job: Job, features: Features) -> list[str]:
    """The fields that are not numeric or are named like ids, other than the value and the exposure."""
    analysed_fields = (job.text("FIELD"), job.text("EXPOSURE"))
    names = [
        field.name() for field in features.fields if not field.isNumeric() or _ID_NAME.search(field.name())
    ]
    return [name for name in names if name not in analysed_fields]


def _harm_of_parts(values: Array, parts: Array, are_totals: bool) -> str:
    """A sentence on what goes wrong when the rows in ``parts`` repeat the values of other rows."""
    if not are_totals:
        return "They were taken as separate evidence, which makes the map too confident."
    wrong_total = np.nansum(values)
    right_total = wrong_total - values[parts].sum()
    return (
        f"Each was counted again, which makes the total {figure(wrong_total, 10)} and not "
        f"{figure(right_total, 10)}."
    )
