"""From a neighbour file to a graph: which site each id means, what the numbers mean, and whether it fits."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Array, spread_evenly
from ..errors import InputError
from ..progress import QUIET, Monitor
from .graph import Graph
from .weights_formats import WeightsFile, parse_weights_file, render, site_key

_MOST_FAR_LINKS = 0.25
"""As a share of the links. On real maps of polygons that touch, about one link in a hundred joins sites that
lie far apart. With the rows shuffled, over half do."""
_MEASURED_LINKS = 1000
"""That share is estimated from this many links."""
_CLEARLY_LONGER = 1.25
"""Of two numberings of the rows, one is rejected if it makes the links this many times as long."""
_DISTANCE_CORRELATION = 0.8
"""Values that correlate this well with the links' lengths are distances, since weights fall with distance.
It is not 1, as GeoDa may measure between mean centres, or in degrees."""


@dataclass(frozen=True, eq=False)
class InterpretedWeights:
    """A file's graph, with ``notes`` on how it was understood and ``warnings`` that it may not fit."""

    graph: Graph
    notes: list[str]
    warnings: list[str]


class _DirectedLinks(NamedTuple):
    """Links from the ``first`` rows to the ``second``, with the file's weight or distance for each."""

    first: Array
    second: Array
    values: Array

    def lengths(self, centres: Array) -> Array:
        return np.linalg.norm(centres[self.first] - centres[self.second], axis=1)

    def with_unit_values(self) -> _DirectedLinks:
        return self._replace(values=np.ones(len(self.values)))

    def without_zeros(self) -> _DirectedLinks:
        is_kept = self.values > 0
        return _DirectedLinks(self.first[is_kept], self.second[is_kept], self.values[is_kept])

    def matrix(self, size: int) -> sparse.csr_matrix:
        return sparse.csr_matrix((self.values, (self.first, self.second)), (size, size))


def read_weights(
    path: str | Path,
    ids: Sequence[object] | None = None,
    *,
    centres: Array | None = None,
    monitor: Monitor = QUIET,
) -> Graph:
    """Read a GAL, GWT, KWT, SWM, GeoBUGS or INLA graph file, making every link mutual.

    ``ids`` gives the file's id of each site. Without it the file numbers the sites from 0 or from 1.
    With ``centres``, as site × 2, the links are checked against the map. ``monitor`` is told of anything
    that was changed or looks wrong, such as a GWT file of distances, which is read as plain links.
    """
    monitor = monitor.of_run()
    reading = interpret_weights(parse_weights_file(path), ids, centres)
    for message in reading.notes + reading.warnings:
        monitor.say(message)
    return reading.graph


def write_weights(
    graph: Graph, path: str | Path, ids: Sequence[object] | None = None, *, id_field: str = "ROW"
) -> None:
    """Write GAL (links) or GWT (links and weights), by the extension.

    ``ids`` are the values of the layer's field ``id_field``. Without them the sites are numbered from 1.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".gal", ".gwt"):
        raise InputError(f"{path.name} is not a weights file. Its name must end in .gal or .gwt.")
    is_by_row = ids is None and id_field == "ROW"
    if ids is None:
        ids = range(1, graph.size + 1)
    keys = [site_key(site_id) for site_id in ids]
    if len(set(keys)) != graph.size or not all(keys):
        raise InputError("A weights file needs a unique id for every site. Choose another id field.")
    path.write_text(render(graph, suffix, keys, None if is_by_row else id_field), encoding="utf-8")


def interpret_weights(
    file: WeightsFile, ids: Sequence[object] | None, centres: Array | None
) -> InterpretedWeights:
    """Turn a parsed file into a symmetric graph, and say what had to be assumed or changed.

    ``ids`` and ``centres`` are as for ``read_weights``. A row of ``centres`` is NaN for a site with no place.
    """
    if ids is None:
        size = file.size
        rows = _rows_by_number(file, centres)
    else:
        size = len(ids)
        rows = rows_by_id(file, ids)
    links = _links_between_rows(file, rows)
    notes = []
    warnings = []

    if file.may_hold_distances and _are_distances(links, centres):
        if file.is_own:
            warnings.append(
                f"The weights in {file.name} grow with distance, so far neighbours count most. If they are "
                "distances, build the neighbours again."
            )
        else:
            notes.append(
                f"The third column of {file.name} holds distances, as GeoDa writes, so every link was given "
                "the same weight. To favour near neighbours, choose a weighting."
            )
            links = links.with_unit_values()

    links = links.without_zeros()
    directed = links.matrix(size)
    if _is_asymmetric(directed) and _is_row_standardised(file):
        notes.append(f"The weights in {file.name} only average each site's neighbours: read as plain links.")
        links = links.with_unit_values()
        directed = directed.sign()
    notes += _notes_on_asymmetry(directed, file.name)

    graph = Graph.from_links(size, links.first, links.second, links.values, centres=centres)
    if centres is not None and _share_far_apart(graph) > _MOST_FAR_LINKS:
        warnings.append(
            f"Many links of {file.name} join features that lie far apart. Unless that is meant, the file is "
            "for another layer or another row order, and the result is wrong. Choose the field that holds "
            "its ids, or build the neighbours from the layer."
        )
    return InterpretedWeights(graph, notes, warnings)


def rows_by_id(file: WeightsFile, ids: Sequence[object]) -> dict[str, int]:
    """The row in ``ids`` of each of the file's ids. Leading zeros are ignored where that leaves no doubt."""
    keys = [site_key(site_id) for site_id in ids]
    if len(set(keys)) < len(keys):
        raise InputError(f"The ids for {file.name} repeat. Use a field with a unique id per feature.")

    row_of_key = {_without_leading_zeros(key): row for row, key in enumerate(keys)}
    key_of_id = {site_id: _without_leading_zeros(site_id) for site_id in file.ids}
    zeros_matter = len(row_of_key) < len(keys) or len(set(key_of_id.values())) < len(file.ids)
    if zeros_matter:
        row_of_key = {key: row for row, key in enumerate(keys)}
        key_of_id = {site_id: site_id for site_id in file.ids}
    rows = {site_id: row_of_key[key] for site_id, key in key_of_id.items() if key in row_of_key}

    # The layer may be a selection of the file's sites, which explains only so many unmatched ids.
    unknown = sorted(file.ids - set(rows))
    unselected_count = max(file.size - len(keys), 0)
    if len(unknown) > unselected_count or (unknown and not rows):
        raise InputError(
            f"{file.name} names {len(unknown)} ids that match no feature, such as {unknown[0]!r}. Choose the "
            "field that holds its ids."
        )
    return rows


def _without_leading_zeros(key: str) -> str:
    return re.sub(r"^0+(?=\d+$)", "", key)


def possible_starts(file: WeightsFile) -> list[int]:
    """Which of 1 and 0 could be the first row's number, if the file's ids are row numbers."""
    # No layer has a row number of ten digits.
    if not all(site_id.isdecimal() and len(site_id) < 10 for site_id in file.ids):
        return []
    numbers = [int(site_id) for site_id in file.ids]
    return [start for start in (1, 0) if all(start <= number < start + file.size for number in numbers)]


def _rows_by_number(file: WeightsFile, centres: Array | None) -> dict[str, int]:
    """The row of each of the file's ids, where those are row numbers that start from 0 or from 1."""
    if centres is not None and len(centres) != file.size:
        raise InputError(
            f"{file.name} describes {file.size} sites but the layer has {len(centres)} features. Build the "
            "file from this layer, or choose the field that holds its ids."
        )
    numberings = [{site_id: int(site_id) - start for site_id in file.ids} for start in possible_starts(file)]
    if not numberings:
        raise InputError(
            f"The ids in {file.name}, such as {max(file.ids)!r}, are not row numbers. Choose the field that "
            "holds them."
        )
    if len(numberings) == 1 or not file.links:
        return numberings[0]

    # Both fit, because the first or the last row is an island that the file leaves out. The wrong numbering
    # shifts every site by one row, which should lengthen the links.
    if centres is not None:
        total_lengths = [np.nansum(_links_between_rows(file, rows).lengths(centres)) for rows in numberings]
        if max(total_lengths) > _CLEARLY_LONGER * min(total_lengths):
            return numberings[int(np.argmin(total_lengths))]
    raise InputError(
        f"{file.name} names neither 0 nor {file.size}, so its rows may be numbered from 0 or from 1. Add a "
        f"line '0 0 0' if from 0, or '{file.size} {file.size} 0' if from 1, or give the ids."
    )


def _links_between_rows(file: WeightsFile, rows: dict[str, int]) -> _DirectedLinks:
    """The file's links between different sites that both have ``rows``. A repeat replaces the first."""
    value_of_pair = {
        (rows[origin], rows[target]): value
        for origin, target, value in file.links
        if origin != target and origin in rows and target in rows
    }
    first, second = np.array(list(value_of_pair), dtype=int).reshape(-1, 2).T
    values = np.array(list(value_of_pair.values()), dtype=float)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{file.name} has weights that are negative or not numbers. Correct them.")
    return _DirectedLinks(first, second, values)


def _notes_on_asymmetry(directed: sparse.csr_matrix, file_name: str) -> list[str]:
    """Say what changes when these weights are made symmetric."""
    notes = []
    is_link = directed.sign()
    one_way_count = (is_link != is_link.T).nnz // 2
    if one_way_count:
        notes.append(f"{one_way_count:,} link(s) of {file_name} go one way only. They were made mutual.")
    mutual = directed.multiply(is_link.T)
    if _is_asymmetric(mutual):
        notes.append(
            f"Some links of {file_name} have another weight each way. They were made mutual, with the larger."
        )
    return notes


def _is_asymmetric(directed: sparse.spmatrix) -> bool:
    """Whether weights differ by direction, beyond the six digits that files keep."""
    return bool(directed.nnz and abs(directed - directed.T).max() > 1e-5 * directed.max())


def _is_row_standardised(file: WeightsFile) -> bool:
    """Whether every site with n neighbours gives each of them the weight 1 / n, to three digits."""
    weights_of_site = defaultdict(list)
    for link in file.links:
        if link.value:
            weights_of_site[link.first].append(link.value)
    return all(abs(weight * len(row) - 1) < 1e-3 for row in weights_of_site.values() for weight in row)


def _are_distances(links: _DirectedLinks, centres: Array | None) -> bool:
    """Whether the values rise with the links' lengths, in any unit, or are lengths on some other plane."""
    if len(links.values) < 2 or np.ptp(links.values) == 0:
        return False
    if centres is not None:
        lengths = links.lengths(centres)
        is_placed = np.isfinite(lengths)
        if is_placed.sum() > 1:
            with np.errstate(all="ignore"):
                correlation = np.corrcoef(lengths[is_placed], links.values[is_placed])[0, 1]
            if correlation > _DISTANCE_CORRELATION:
                return True
    return _are_planar_distances(links)


def _are_planar_distances(links: _DirectedLinks) -> bool:
    """Whether the values could be distances on a plane, judged from sets of four mutually linked sites.

    Four points in a plane span no volume, which six weights that are not distances almost never mimic. With
    one of them as the origin, the other three have the Gram matrix (d₀ᵢ² + d₀ⱼ² − dᵢⱼ²) / 2, which is then
    singular. That must hold for over nine in ten of at least eight sets.
    """
    distances: dict[int, dict[int, float]] = defaultdict(dict)
    for first, second, value in zip(links.first.tolist(), links.second.tolist(), links.values.tolist()):
        distances[first][second] = value
        distances[second][first] = value

    is_flat = []
    # A few hundred sites, with six neighbours of each, give enough sets.
    for origin in islice(distances, 300):
        for trio in combinations(islice(distances[origin], 6), 3):
            if all(j in distances[i] for i, j in combinations(trio, 2)):
                squared_radii = np.array([distances[origin][i] for i in trio]) ** 2
                squared_sides = np.array([[distances[i].get(j, 0.0) for j in trio] for i in trio]) ** 2
                least, _, most = np.linalg.eigvalsh(squared_radii[:, None] + squared_radii - squared_sides)
                is_flat.append(abs(least) < 1e-3 * most)
    return len(is_flat) >= 8 and float(np.mean(is_flat)) > 0.9


def _share_far_apart(graph: Graph) -> float:
    """The share of the links that join sites far apart, among the sites with a known centre.

    A site with n neighbours is expected to reach as far as its nth nearest site. A link counts as far if it
    is a third longer than that for both of its ends.
    """
    is_placed = np.isfinite(graph.known_centres()).all(axis=1)
    graph = graph.subgraph(np.flatnonzero(is_placed))
    if not graph.link_count:
        return 0.0
    centres = graph.known_centres()
    neighbour_counts = np.diff(graph.weights.indptr)
    tree = cKDTree(centres)

    def expected_lengths(sites: Array) -> list[float]:
        # The nearest site in the tree is the site itself.
        return [tree.query(centres[site], [neighbour_counts[site] + 1])[0][0] for site in sites]

    measured = spread_evenly(graph.link_count, _MEASURED_LINKS)
    first, second, _ = graph.links
    expected = np.maximum(expected_lengths(first[measured]), expected_lengths(second[measured]))
    return float(np.mean(graph.link_lengths()[measured] > 4 / 3 * expected))
