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

# A header is "0 <sites> <layer> <id field>". These two layer names mark our own files.
_OWN_BY_FIELD, _OWN_BY_ROW = "layer", "row_numbers"
# GeoDa's name for "the ids are row numbers". libpysal needs all four words in a GWT header.
_GEODA_ROWS = "ogc_fid"


class Link(NamedTuple):
    first: str
    second: str
    value: float = 1.0


@dataclass(frozen=True, eq=False)
class WeightsFile:
    """A file as written. ``ids`` are all that it names; a GWT file may leave out its islands."""

    name: str
    size: int
    ids: set[str]
    links: list[Link]
    id_field: str | None = None
    is_own: bool = False
    """Whether its header is as this package writes it."""
    may_hold_distances: bool = False
    """GeoDa's GWT files give each link's length where other programs give its weight."""


def site_key(name: object) -> str:
    """An id as one word."""
    return "_".join(str(name).split()).removesuffix(".0")


def parse(path: str | Path) -> WeightsFile:
    """The extension tells GWT, KWT and SWM. The other formats have no fixed one, and their text tells."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    name, suffix = Path(path).name, Path(path).suffix.lower()
    if suffix == ".swm":
        return _parse_swm(raw, name)
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if re.search(r"\badj\s*=", text):
        return _parse_geobugs(text, name)
    lines = [
        _Line(number, line.split())
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not (line.startswith("#") and suffix not in (".gal", ".gwt", ".kwt"))
    ]
    header = lines[0].words if lines else [""]
    count = header[min(1, len(header) - 1)]
    if not _is_count(count) or int(count) == 0:
        raise InputError(
            f"{name}, line 1: expected a header with the number of sites. Give a GAL, GWT, KWT, SWM, GeoBUGS "
            "or INLA graph file."
        )
    if suffix in (".gwt", ".kwt"):
        ids, links = _parse_pairs(lines[1:], name)
    else:
        ids, links = _parse_lists(lines, int(count), name)
    layer, field = (header[2], header[-1]) if len(header) >= 4 else ("", None)
    is_own = layer in (_OWN_BY_FIELD, _OWN_BY_ROW)
    if layer == _OWN_BY_ROW:
        field = None
    return WeightsFile(name, int(count), ids, links, field, is_own, suffix == ".gwt")


def render(graph: Graph, suffix: str, ids: Sequence[str], id_field: str | None) -> str:
    """The text of a GAL or GWT file. Without ``id_field`` the ids are row numbers."""
    by_row = str(graph.size) if suffix == ".gal" else f"0 {graph.size} {_OWN_BY_ROW} {_GEODA_ROWS}"
    lines = [by_row if id_field is None else f"0 {graph.size} {_OWN_BY_FIELD} {site_key(id_field)}"]
    matrix = graph.weights
    for site, name in enumerate(ids):
        row = slice(matrix.indptr[site], matrix.indptr[site + 1])
        others = [ids[other] for other in matrix.indices[row]]
        if suffix == ".gal":
            lines += [f"{name} {len(others)}", " ".join(others)]
        elif others:
            lines += [
                f"{name} {other} {weight!r}" for other, weight in zip(others, matrix.data[row].tolist())
            ]
        else:
            # GWT has no other way to say that an island exists. GeoDa skips the link, and libpysal's
            # Graph holds its own islands in just this way.
            lines.append(f"{name} {name} 0")
    return "\n".join(lines) + "\n"


class _Line(NamedTuple):
    number: int
    words: list[str]


def _malformed(place: str, expected: str) -> InputError:
    return InputError(f"{place}: expected {expected}. Correct or export the file again.")


def _is_count(word: str) -> bool:
    return word.isdecimal() and len(word) < 8


def _parse_lists(lines: list[_Line], size: int, name: str) -> tuple[set[str], list[Link]]:
    """An id, a count and that many neighbours: on two lines in GAL, and on one for INLA."""
    remaining = iter(lines[1:])
    ids: set[str] = set()
    links: list[Link] = []
    for number, words in remaining:
        if len(words) < 2 or not _is_count(words[1]):
            raise _malformed(f"{name}, line {number}", "an id and its number of neighbours")
        site, count, others = site_key(words[0]), int(words[1]), words[2:]
        if count and not others:
            number, others = next(remaining, _Line(number + 1, []))
        if len(others) != count:
            raise _malformed(f"{name}, line {number}", f"{count} neighbour ids")
        ids.add(site)
        links += [Link(site, site_key(other)) for other in others]
    if len(ids) != size:
        raise _malformed(f"{name}, line {lines[-1].number}", f"{size} sites in all, not {len(ids)}")
    return ids | {link.second for link in links}, links


def _parse_pairs(lines: list[_Line], name: str) -> tuple[set[str], list[Link]]:
    links = []
    for number, words in lines:
        try:
            first, second, text = words
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
            raise _malformed(f"{name}, line {number}", "two ids and a weight that is not negative")
        links.append(Link(site_key(first), site_key(second), value))
    return {site for link in links for site in (link.first, link.second)}, links


def _parse_geobugs(text: str, name: str) -> WeightsFile:
    """An R list: ``num`` counts each site's neighbours, and ``adj`` and any ``weights`` list them."""
    expected = "num = c(…) and adj = c(…), with as many neighbours as num adds up to"
    try:
        vectors = {
            key: [float(word) for word in re.findall(r"[^\s,L]+", body)]
            for key, body in re.findall(r"\b(num|adj|weights)\s*=\s*c\s*\(([^)]*)\)", text)
        }
        counts, others = ([int(number) for number in vectors[key]] for key in ("num", "adj"))
    except (ValueError, OverflowError, KeyError):
        raise _malformed(name, expected) from None
    values = vectors.get("weights", [1.0] * len(others))
    if min(counts, default=-1) < 0 or not sum(counts) == len(others) == len(values):
        raise _malformed(name, expected)
    owners = [site for site, count in enumerate(counts, 1) for _ in range(count)]
    links = [Link(str(site), str(other), value) for site, other, value in zip(owners, others, values)]
    return WeightsFile(name, len(counts), set(map(str, [*range(1, len(counts) + 1), *others])), links)


def _parse_swm(raw: bytes, name: str) -> WeightsFile:
    """A line of text, the number of sites and a flag for row standardising, then a record per site."""
    header, _, body = raw.partition(b"\n")
    parts = header.decode("utf-8", errors="replace").strip().split(";")
    entries = {key: value for key, _, value in (part.partition("@") for part in parts)}
    # ArcGIS ends an island's record after its count, and libpysal adds the sum of no weights.
    for island_padding in (0, 8):
        try:
            size, ids, links = _swm_records(body, entries.get("FIXEDWEIGHTS") == "True", island_padding)
        except struct.error:
            continue
        return WeightsFile(name, size, ids, links, entries.get("UNIQUEID", parts[0]) or None)
    raise _malformed(name, "an ArcGIS spatial weights matrix, with a whole record for each site")


def _swm_records(body: bytes, one_weight: bool, island_padding: int) -> tuple[int, set[str], list[Link]]:
    """A record is an id, a count, the neighbours, their weights, and the sum before standardising."""
    size, is_standardised = struct.unpack_from("<ii", body)
    at, ids, links = 8, set(), []
    for _ in range(size):
        site, count = struct.unpack_from("<ii", body, at)
        ids.add(str(site))
        at += 8
        if not count:
            at += island_padding
            continue
        record = struct.Struct(f"<{count}i{1 if one_weight else count}dd")
        *numbers, total = record.unpack_from(body, at)
        at += record.size
        others, weights = numbers[:count], numbers[count:] * (count if one_weight else 1)
        scale = total if is_standardised else 1.0
        links += [Link(str(site), str(other), scale * weight) for other, weight in zip(others, weights)]
    if size < 1 or at != len(body) or len(ids) != size:
        raise struct.error("The records do not fill the file.")
    return size, ids | {link.second for link in links}, links
