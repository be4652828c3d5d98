"""Features that are in a layer more than once: as copies, or as parts that each repeat the whole's value."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import counted, figure, listing
from ...ear_plugin.repeats import labels_of, originals_of
from ...ear_plugin.text.readings import read_values
from ..framework.job import Job
from ..layers.reading.keys import exact_key
from ..layers.reading.vector import Features

_COUNTED_FAMILIES = ("poisson", "binomial", "negative_binomial", "hurdle_poisson")
_ID_NAME = re.compile(r"id\d*$|^id|code|fips|key$|(?<![a-z])(nr|no|num)$|nummer", re.IGNORECASE)
_SAME_PLACE = 1e-9
"""Of the map's width. The centroids of one polygon differ by so much if its vertices are in another order."""


def without_copies(job: Job, features: Features, *, are_totals: bool = False) -> Features:
    """The features with each copy left out of the fit. A copy gets the results of its original.

    It also warns of polygons that repeat each other in ways that only the user can mend.
    """
    values = _compared_values(job, features)
    if not values:
        return features
    places = _places(features)
    originals = originals_of(places, *values)
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    if len(copies):
        job.warn(
            f"{counted(len(copies), 'feature')} of {features.name} {_repeat(len(copies))} the place and the "
            f"value of another: {_pairs(features, copies, originals)}. Each was counted once."
        )
        features = features.without(copies, originals[copies])
        places = np.delete(places, copies)
        values = [np.delete(column, copies) for column in values]
    if features.has_polygons:
        _warn_of_stacked(job, features, places)
        _warn_of_parts(job, features, values, are_totals or job.family in _COUNTED_FAMILIES)
    return features


def _compared_values(job: Job, features: Features) -> list[Array]:
    """The value and any exposure of each located feature. A fault in them is reported by their reader."""
    names = filter(None, (job.text("FIELD"), job.text("EXPOSURE")))
    with suppress(InputError):
        columns = [np.array(features.column(name), dtype=object) for name in names]
        # Any range will do for the marks, which are not compared.
        return [read_values(column, hidden_range="<1").measured[features.located] for column in columns]
    return []


def _places(features: Features) -> Array:
    """A label for each located feature, which those with the same geometry share."""
    if not features.has_polygons:
        return labels_of(*features.points.T)
    step = _SAME_PLACE * (np.ptp(features.points, axis=0).max() or 1.0)
    centres = labels_of(*np.round(features.points / step).T)
    # A ring has the same centroid as the polygon in its hole.
    areas = np.zeros(len(centres))
    for index in np.flatnonzero(np.bincount(centres)[centres] > 1):
        areas[index] = float(f"{features.geometries[features.located[index]].area():.6g}")
    return labels_of(centres, areas)


def _repeat(count: int) -> str:
    return "repeats" if count == 1 else "repeat"


def _pairs(features: Features, repeats: Array, originals: Array) -> str:
    ids = features.located_ids
    return listing([f"feature {ids[row]} repeats feature {ids[originals[row]]}" for row in repeats])


def _warn_of_stacked(job: Job, features: Features, places: Array) -> None:
    _, firsts, labels = np.unique(places, return_index=True, return_inverse=True)
    repeats = np.delete(np.arange(len(places)), firsts)
    if len(repeats):
        job.warn(
            f"{counted(len(repeats), 'feature')} of {features.name} {_repeat(len(repeats))} the polygon of "
            f"another: {_pairs(features, repeats, firsts[labels])}. All were used. If they are different "
            "years or groups, filter the layer to one of them, or combine them first."
        )


def _warn_of_parts(job: Job, features: Features, values: list[Array], are_amounts: bool) -> None:
    """An island is often a row of its own, with the id and the total of its whole district."""
    if len(np.unique(values[0])) == len(values[0]):
        return
    for field in features.fields:
        name = field.name()
        if name in (job.text("FIELD"), job.text("EXPOSURE")):
            continue
        if field.isNumeric() and not _ID_NAME.search(name):
            continue
        keys = np.array([exact_key(value) for value in features.column(name)])[features.located]
        labels = np.unique(keys, return_inverse=True)[1]
        # A price or a rate may well be known only for a few large regions.
        if not are_amounts and labels.max() < len(labels) / 2:
            continue
        originals = originals_of(labels, np.where(keys == "", np.nan, values[0]), *values[1:])
        parts = np.flatnonzero(originals != np.arange(len(originals)))
        if len(parts):
            excess = values[0][parts].sum()
            harm = "They were taken as separate evidence, which makes the map too confident."
            if are_amounts:
                total = np.nansum(values[0])
                wrong, right = figure(total, 10), figure(total - excess, 10)
                harm = f"Each was counted again, which makes the total {wrong} and not {right}."
            job.warn(
                f"{counted(len(parts), 'feature')} of {features.name} {_repeat(len(parts))} both the {name} "
                f"and the value of another: {listing(list(dict.fromkeys(keys[parts].tolist())))}. {harm} If "
                f"they are parts of one area, dissolve the layer by {name} first."
            )
            return
