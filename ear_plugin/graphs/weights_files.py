"""From a neighbour file to a graph: which site each id means, what the numbers mean, and whether it fits."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Array, spread_evenly
from ..errors import InputError
from ..progress import QUIET, Monitor
from .graph import Graph
from .weights_formats import WeightsFile, parse, render, site_key


@dataclass(frozen=True, eq=False)
class Reading:
    """A file's graph, with ``notes`` on how it was understood and ``warnings`` that it may not fit."""

    graph: Graph
    notes: list[str]
    warnings: list[str]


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
    reading = interpret(parse(path), ids, centres)
    for message in reading.notes + reading.warnings:
        monitor.say(message)
    return reading.graph


def write_weights(
    graph: Graph, path: str | Path, ids: Sequence[object] | None = None, *, id_field: str = "ROW"
) -> None:
    """Write GAL (links) or GWT (links and weights), by the extension.

    ``ids`` are the values of the layer's field ``id_field``. Without them the sites are numbered from 1.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".gal", ".gwt"):
        raise InputError(f"{Path(path).name} is not a weights file. Its name must end in .gal or .gwt.")
    names = [site_key(name) for name in (range(1, graph.size + 1) if ids is None else ids)]
    if len(set(names)) != graph.size or not all(names):
        raise InputError("A weights file needs a unique id for every site. Choose another id field.")
    field = None if ids is None and id_field == "ROW" else id_field
    Path(path).write_text(render(graph, suffix, names, field), encoding="utf-8")


def interpret(file: WeightsFile, ids: Sequence[object] | None, centres: Array | None) -> Reading:
    """A row of ``centres`` is NaN for a site with no place."""
    size = file.size if ids is None else len(ids)
    rows = _rows_by_number(file, centres) if ids is None else rows_by_id(file, ids)
    first, second, values = _links(file, rows)
    notes, warnings = [], []
    if file.may_hold_distances and _are_distances(first, second, values, centres):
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
            values = np.ones(len(values))
    first, second, values = (column[values > 0] for column in (first, second, values))
    directed = sparse.csr_matrix((values, (first, second)), (size, size))
    if _is_uneven(directed) and _is_row_standardised(file):
        notes.append(f"The weights in {file.name} only average each site's neighbours: read as plain links.")
        values, directed = np.ones(len(values)), directed.sign()
    one_way = (directed.sign() != directed.sign().T).nnz // 2
    if one_way:
        notes.append(f"{one_way:,} link(s) of {file.name} go one way only. They were made mutual.")
    if _is_uneven(directed.multiply(directed.sign().T)):
        notes.append(
            f"Some links of {file.name} have another weight each way. They were made mutual, with the larger."
        )
    graph = Graph.from_links(size, first, second, values, centres=centres)
    # Real maps of polygons that touch have about one such link in a hundred. Shuffled, they have over half.
    if centres is not None and _share_far_apart(graph) > 0.25:
        warnings.append(
            f"Many links of {file.name} join features that lie far apart. Unless that is meant, the file is "
            "for another layer or another row order, and the result is wrong. Choose the field that holds "
            "its ids, or build the neighbours from the layer."
        )
    return Reading(graph, notes, warnings)


def rows_by_id(file: WeightsFile, ids: Sequence[object]) -> dict[str, int]:
    """The row of each of the file's ids. Leading zeros are ignored where that leaves no doubt."""
    keys = [site_key(name) for name in ids]
    if len(set(keys)) < len(keys):
        raise InputError(f"The ids for {file.name} repeat. Use a field with a unique id per feature.")
    exact, bare = ({form(key): row for row, key in enumerate(keys)} for form in (str, _without_zeros))
    if len(bare) == len(keys) and len(set(map(_without_zeros, file.ids))) == len(file.ids):
        rows = {name: bare[_without_zeros(name)] for name in file.ids if _without_zeros(name) in bare}
    else:
        rows = {name: exact[name] for name in file.ids if name in exact}
    # A selection of the file's sites is fine; ids that match nothing are not.
    unknown = sorted(file.ids - set(rows))
    if len(unknown) > max(file.size - len(keys), 0) or (unknown and not rows):
        raise InputError(
            f"{file.name} names {len(unknown)} ids that match no feature, such as {unknown[0]!r}. Choose the "
            "field that holds its ids."
        )
    return rows


def _without_zeros(key: str) -> str:
    return re.sub(r"^0+(?=\d+$)", "", key)


def possible_starts(file: WeightsFile) -> list[int]:
    """Of 0 and 1, those from which the file's ids could be row numbers."""
    if not all(name.isdecimal() and len(name) < 10 for name in file.ids):
        return []
    numbers = list(map(int, file.ids))
    return [start for start in (1, 0) if all(start <= number < start + file.size for number in numbers)]


def _rows_by_number(file: WeightsFile, centres: Array | None) -> dict[str, int]:
    if centres is not None and len(centres) != file.size:
        raise InputError(
            f"{file.name} describes {file.size} sites but the layer has {len(centres)} features. Build the "
            "file from this layer, or choose the field that holds its ids."
        )
    readings = [{name: int(name) - start for name in file.ids} for start in possible_starts(file)]
    if not readings:
        raise InputError(
            f"The ids in {file.name}, such as {max(file.ids)!r}, are not row numbers. Choose the field that "
            "holds them."
        )
    if len(readings) == 1 or not file.links:
        return readings[0]
    if centres is not None:
        # The first or the last row is an island. Shifted by one, the links would be the longer.
        lengths = [np.nansum(_lengths(*_links(file, rows)[:2], centres)) for rows in readings]
        if max(lengths) > 1.25 * min(lengths):
            return readings[int(np.argmin(lengths))]
    raise InputError(
        f"{file.name} names neither 0 nor {file.size}, so its rows may be numbered from 0 or from 1. Add a "
        f"line '0 0 0' if from 0, or '{file.size} {file.size} 0' if from 1, or give the ids."
    )


def _links(file: WeightsFile, rows: dict[str, int]) -> tuple[Array, Array, Array]:
    """Between different sites that are both present, each way at most once."""
    kept = {(rows[a], rows[b]): value for a, b, value in file.links if a != b and a in rows and b in rows}
    first, second = np.array(list(kept), dtype=int).reshape(-1, 2).T
    values = np.array(list(kept.values()), dtype=float)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{file.name} has weights that are negative or not numbers. Correct them.")
    return first, second, values


def _lengths(first: Array, second: Array, centres: Array) -> Array:
    return np.linalg.norm(centres[first] - centres[second], axis=1)


def _is_uneven(directed: sparse.spmatrix) -> bool:
    """Whether weights differ by direction, beyond the six digits that files keep."""
    return bool(directed.nnz and abs(directed - directed.T).max() > 1e-5 * directed.max())


def _is_row_standardised(file: WeightsFile) -> bool:
    """Whether each site gives one over their number to all its neighbours."""
    weights = defaultdict(list)
    for link in file.links:
        if link.value:
            weights[link.first].append(link.value)
    return all(abs(weight * len(row) - 1) < 1e-3 for row in weights.values() for weight in row)


def _are_distances(first: Array, second: Array, values: Array, centres: Array | None) -> bool:
    """Whether the values rise with the links' lengths, in any unit, or are lengths on some other plane."""
    if len(values) < 2 or np.ptp(values) == 0:
        return False
    if centres is not None:
        lengths = _lengths(first, second, centres)
        placed = np.isfinite(lengths)
        # Not 1, as GeoDa may measure between mean centres, or in degrees. Weights fall with distance.
        with np.errstate(all="ignore"):
            if placed.sum() > 1 and np.corrcoef(lengths[placed], values[placed])[0, 1] > 0.8:
                return True
    return _lie_in_a_plane(first, second, values)


def _lie_in_a_plane(first: Array, second: Array, values: Array) -> bool:
    """Four points in a plane span no volume, which six weights that are not distances almost never mimic."""
    around: dict[int, dict[int, float]] = defaultdict(dict)
    for a, b, value in zip(first.tolist(), second.tolist(), values.tolist()):
        around[a][b] = around[b][a] = value
    flat = []
    for site in islice(around, 300):
        for trio in combinations(islice(around[site], 6), 3):
            if all(b in around[a] for a, b in combinations(trio, 2)):
                radii = np.array([around[site][other] for other in trio]) ** 2
                sides = np.array([[around[a].get(b, 0.0) for b in trio] for a in trio]) ** 2
                least, _, most = np.linalg.eigvalsh(radii[:, None] + radii - sides)
                flat.append(abs(least) < 1e-3 * most)
    return len(flat) >= 8 and float(np.mean(flat)) > 0.9


def _share_far_apart(graph: Graph) -> float:
    """The share of links a third longer than any that either end would have, if linked to its nearest."""
    centres = np.asarray(graph.centres)
    graph = graph.subgraph(np.flatnonzero(np.isfinite(centres).all(axis=1)))
    if not graph.link_count:
        return 0.0
    some = spread_evenly(graph.link_count, 1000)
    centres, counts = np.asarray(graph.centres), np.diff(graph.weights.indptr)
    tree = cKDTree(centres)
    reaches = [
        [tree.query(centres[site], [counts[site] + 1])[0][0] for site in ends[some]]
        for ends in graph.links[:2]
    ]
    return float(np.mean(graph.link_lengths()[some] > 4 / 3 * np.max(reaches, axis=0)))
