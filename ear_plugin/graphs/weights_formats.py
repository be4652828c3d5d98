"""The syntax of neighbour files: GAL, GWT and KWT (GeoDa, spdep, libpysal), SWM (ArcGIS), GeoBUGS, INLA."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .graph import Graph

# A header is "0 <sites> <layer> <id field>". These two layer names mark the files that this package writes.
_OUR_LAYER_BY_FIELD = "layer"
_OUR_LAYER_BY_ROW = "row_numbers"
_GEODA_ROW_FIELD = "ogc_fid"
"""GeoDa's name for "the ids are row numbers". libpysal needs all four words in a GWT header."""
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


class FileLink(NamedTuple):
    """A link in a file, from the id ``first`` to the id ``second``, with its weight or its length."""

    first: str
    second: str
    value: float = 1.0


@dataclass(frozen=True, eq=False)
class WeightsFile:
    """The contents of a neighbour file as written, before its ids are matched to any sites."""

    name: str
    size: int
    """The number of sites that it declares."""
    ids: set[str]
    """All the ids that it names. A GWT file may leave out its islands."""
    links: list[FileLink]
    id_field: str | None = None
    """The layer's field that holds the ids, if the header names one."""
    is_own: bool = False
    """Whether its header is as this package writes it."""
    may_hold_distances: bool = False
    """GeoDa's GWT files give each link's length where other programs give its weight."""


class _Line(NamedTuple):
    """A line of text, numbered from 1 and split into words."""

    number: int
    words: list[str]


def site_key(name: object) -> str:
    """An id as one word: spaces become underscores, and a whole number loses any ".0"."""
    return "_".join(str(name).split()).removesuffix(".0")


def parse_weights_file(path: str | Path) -> WeightsFile:
    """Read a neighbour file in any of the formats.

    GWT, KWT and SWM are known by their extensions. The others have no fixed one, and are known by their text.
    """
    try:
        contents = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    name = Path(path).name
    suffix = Path(path).suffix.lower()
    if suffix == ".swm":
        return _parse_swm(contents, name)
    text = _decoded(contents)
    if re.search(r"\badj\s*=", text):
        return _parse_geobugs(text, name)
    return _parse_lines(text, name, suffix)


def render(graph: Graph, suffix: str, ids: Sequence[str], id_field: str | None) -> str:
    """The text of a GAL or GWT file. Without ``id_field`` the ids are row numbers."""
    if id_field is not None:
        header = f"0 {graph.size} {_OUR_LAYER_BY_FIELD} {site_key(id_field)}"
    elif suffix == ".gal":
        header = str(graph.size)
    else:
        header = f"0 {graph.size} {_OUR_LAYER_BY_ROW} {_GEODA_ROW_FIELD}"

    lines = [header]
    matrix = graph.weights
    for site, site_id in enumerate(ids):
        row = slice(matrix.indptr[site], matrix.indptr[site + 1])
        neighbours = [ids[neighbour] for neighbour in matrix.indices[row]]
        if suffix == ".gal":
            lines += [f"{site_id} {len(neighbours)}", " ".join(neighbours)]
        elif neighbours:
            weights = matrix.data[row].tolist()
            lines += [f"{site_id} {neighbour} {weight!r}" for neighbour, weight in zip(neighbours, weights)]
        else:
            # GWT has no other way to say that an island exists. GeoDa skips the link, and libpysal's
            # Graph holds its own islands in just this way.
            lines.append(f"{site_id} {site_id} 0")
    return "\n".join(lines) + "\n"


def _decoded(contents: bytes) -> str:
    """The text of a file in UTF-16 with a byte order mark, in UTF-8, or failing those in Windows-1252."""
    encoding = "utf-16" if contents[:2] in _UTF16_MARKS else "utf-8-sig"
    try:
        return contents.decode(encoding)
    except UnicodeDecodeError:
        return contents.decode("cp1252", errors="replace")


def _malformed(place: str, expected: str) -> InputError:
    return InputError(f"{place}: expected {expected}. Correct or export the file again.")


def _is_count(word: str) -> bool:
    """Whether a word is a whole number below ten million, as any number of sites is."""
    return word.isdecimal() and len(word) < 8


def _parse_lines(text: str, name: str, suffix: str) -> WeightsFile:
    """Read a GAL, GWT, KWT or INLA file, whose header is "<sites>" or "0 <sites> <layer> <id field>"."""
    # In the other formats an id may begin with "#".
    may_have_comments = suffix not in (".gal", ".gwt", ".kwt")
    lines = [
        _Line(number, line.split())
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not (may_have_comments and line.startswith("#"))
    ]
    header = lines[0].words if lines else [""]
    size_word = header[0] if len(header) == 1 else header[1]
    if not _is_count(size_word) or int(size_word) == 0:
        raise InputError(
            f"{name}, line 1: expected a header with the number of sites. Give a GAL, GWT, KWT, SWM, GeoBUGS "
            "or INLA graph file."
        )
    size = int(size_word)
    if suffix in (".gwt", ".kwt"):
        ids, links = _parse_pairs(lines, name)
    else:
        ids, links = _parse_lists(lines, size, name)

    id_field = None
    is_own = False
    if len(header) >= 4:
        layer = header[2]
        is_own = layer in (_OUR_LAYER_BY_FIELD, _OUR_LAYER_BY_ROW)
        if layer != _OUR_LAYER_BY_ROW:
            id_field = header[-1]
    return WeightsFile(name, size, ids, links, id_field, is_own, may_hold_distances=suffix == ".gwt")


def _parse_lists(lines: list[_Line], size: int, name: str) -> tuple[set[str], list[FileLink]]:
    """The ids and the links that follow the header of a GAL or INLA file.

    Each site has its id, a count and that many neighbours: on two lines in GAL, and on one for INLA.
    """
    remaining = iter(lines[1:])
    ids: set[str] = set()
    links: list[FileLink] = []
    for number, words in remaining:
        if len(words) < 2 or not _is_count(words[1]):
            raise _malformed(f"{name}, line {number}", "an id and its number of neighbours")
        site_id = site_key(words[0])
        count = int(words[1])
        neighbours = words[2:]
        if count and not neighbours:
            number, neighbours = next(remaining, _Line(number + 1, []))
        if len(neighbours) != count:
            raise _malformed(f"{name}, line {number}", f"{count} neighbour ids")
        ids.add(site_id)
        links += [FileLink(site_id, site_key(neighbour)) for neighbour in neighbours]
    if len(ids) != size:
        raise _malformed(f"{name}, line {lines[-1].number}", f"{size} sites in all, not {len(ids)}")
    return ids | {link.second for link in links}, links


def _parse_pairs(lines: list[_Line], name: str) -> tuple[set[str], list[FileLink]]:
    """The ids and the links that follow the header of a GWT or KWT file: two ids and a value on each line."""
    links = []
    for number, words in lines[1:]:
        try:
            first, second, value_word = words
            value = float(value_word)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
            raise _malformed(f"{name}, line {number}", "two ids and a weight that is not negative")
        links.append(FileLink(site_key(first), site_key(second), value))
    return {site_id for link in links for site_id in (link.first, link.second)}, links


def _parse_geobugs(text: str, name: str) -> WeightsFile:
    """Read a GeoBUGS file, which is an R list that numbers the sites from 1.

    ``num`` counts each site's neighbours, and ``adj`` and any ``weights`` list them.
    """
    expected = "num = c(…) and adj = c(…), with as many neighbours as num adds up to"
    try:
        # R writes an L after an integer.
        vectors = {
            key: [float(word) for word in re.findall(r"[^\s,L]+", body)]
            for key, body in re.findall(r"\b(num|adj|weights)\s*=\s*c\s*\(([^)]*)\)", text)
        }
        counts = [int(number) for number in vectors["num"]]
        neighbours = [int(number) for number in vectors["adj"]]
    except (ValueError, OverflowError, KeyError):
        raise _malformed(name, expected) from None
    weights = vectors.get("weights", [1.0] * len(neighbours))
    lengths_agree = sum(counts) == len(neighbours) == len(weights)
    if not counts or min(counts) < 0 or not lengths_agree:
        raise _malformed(name, expected)

    sites = range(1, len(counts) + 1)
    origins = [site for site, count in zip(sites, counts) for _ in range(count)]
    links = [
        FileLink(str(origin), str(neighbour), weight)
        for origin, neighbour, weight in zip(origins, neighbours, weights)
    ]
    ids = {str(site) for site in (*sites, *neighbours)}
    return WeightsFile(name, len(counts), ids, links)


def _parse_swm(contents: bytes, name: str) -> WeightsFile:
    """Read an ArcGIS spatial weights matrix, which is a line of text and then a binary body.

    The line holds entries of the form KEY@value between semicolons, or else begins with the id field.
    """
    header, _, body = contents.partition(b"\n")
    entries = header.decode("utf-8", errors="replace").strip().split(";")
    settings = {key: value for key, _, value in (entry.partition("@") for entry in entries)}
    has_fixed_weights = settings.get("FIXEDWEIGHTS") == "True"
    id_field = settings.get("UNIQUEID", entries[0]) or None
    # ArcGIS ends an island's record after its count, and libpysal adds the sum of no weights.
    for island_padding in (0, 8):
        try:
            size, ids, links = _swm_records(body, has_fixed_weights, island_padding)
        except struct.error:
            continue
        return WeightsFile(name, size, ids, links, id_field)
    raise _malformed(name, "an ArcGIS spatial weights matrix, with a whole record for each site")


def _swm_records(
    body: bytes, has_fixed_weights: bool, island_padding: int
) -> tuple[int, set[str], list[FileLink]]:
    """The number of sites, the ids and the links in the body of an SWM file, or else a ``struct.error``.

    The body holds the number of sites, a flag for row standardising, and a record for each site. A record is
    an id, a count, the neighbours, their weights, and the weights' sum before standardising. With fixed
    weights, one weight serves all of a site's neighbours. An island has ``island_padding`` bytes after its
    count.
    """
    two_integers = struct.Struct("<ii")
    size, is_standardised = two_integers.unpack_from(body)
    offset = two_integers.size
    ids = set()
    links = []
    for _ in range(size):
        site, count = two_integers.unpack_from(body, offset)
        offset += two_integers.size
        ids.add(str(site))
        if not count:
            offset += island_padding
            continue
        weight_count = 1 if has_fixed_weights else count
        record = struct.Struct(f"<{count}i{weight_count}dd")
        *numbers, total = record.unpack_from(body, offset)
        offset += record.size
        neighbours = numbers[:count]
        weights = numbers[count:]
        if has_fixed_weights:
            weights = weights * count
        scale = total if is_standardised else 1.0
        for neighbour, weight in zip(neighbours, weights):
            links.append(FileLink(str(site), str(neighbour), scale * weight))
    if size < 1 or offset != len(body) or len(ids) != size:
        raise struct.error("The records do not fill the file.")
    return size, ids | {link.second for link in links}, links
