"""GAL and GWT neighbour files, as GeoDa, spdep and libpysal use them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

from ..arrays import Array
from ..errors import InputError
from .graph import Graph

Link = tuple[str, str, float]


def read_weights(
    path: str | Path, ids: Sequence[object] | None = None, *, centres: Array | None = None
) -> Graph:
    """Read a GAL or GWT file, making every link mutual.

    ``ids`` gives the file's id of each site. Without it the file numbers the sites from 0 or from 1.
    """
    lines = _lines(path)
    size = _header(lines, path)[0]
    named, links = _parse_gwt(lines, path) if _is_gwt(path) else _parse_gal(lines, size, path)
    if ids is None:
        if centres is not None and len(centres) != size:
            raise InputError(
                f"{Path(path).name} describes {size} sites but the layer has {len(centres)} features. "
                "Build the file from this layer, or name an id field in its header."
            )
        start = 0 if "0" in named else 1
        ids = range(start, start + size)
    rows = {_key(name): row for row, name in enumerate(ids)}
    if len(rows) < len(ids):
        raise InputError(f"The ids for {Path(path).name} repeat. Use a field with a unique id per feature.")
    unknown = sorted(named - set(rows))
    # A selection of the file's sites is fine; ids that match nothing are not.
    if unknown and (len(ids) >= size or len(unknown) > size - len(ids)):
        raise InputError(
            f"{Path(path).name} names {len(unknown)} ids that match no feature, such as {unknown[0]!r}. "
            "Check the id field in its header."
        )
    kept = [(rows[a], rows[b], weight) for a, b, weight in links if a in rows and b in rows]
    first, second, weights = zip(*kept) if kept else ((), (), ())
    return Graph.from_links(len(ids), first, second, weights, centres=centres)


def weights_id_field(path: str | Path) -> str | None:
    """The id field that the file's header names, if any."""
    return _header(_lines(path), path)[1]


def write_weights(
    graph: Graph, path: str | Path, ids: Sequence[object] | None = None, *, id_field: str = "ROW"
) -> None:
    """Write GAL (links) or GWT (links and weights), by the extension. Ids default to 1, 2, ..."""
    names = [_key(name) for name in (range(1, graph.size + 1) if ids is None else ids)]
    if len(set(names)) != graph.size or not all(names):
        raise InputError("A weights file needs a unique id for every site. Choose another id field.")
    lines = [f"0 {graph.size} layer {_key(id_field)}"]
    matrix, weighted = graph.weights, _is_gwt(path)
    for site, name in enumerate(names):
        row = slice(matrix.indptr[site], matrix.indptr[site + 1])
        others = [names[other] for other in matrix.indices[row]]
        if not weighted:
            lines += [f"{name} {len(others)}", " ".join(others)]
        elif others:
            lines += [
                f"{name} {other} {weight!r}" for other, weight in zip(others, matrix.data[row].tolist())
            ]
        else:
            # GWT has no other way to say that an island exists.
            lines.append(f"{name} {name} 0")
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _is_gwt(path: str | Path) -> bool:
    suffix = Path(path).suffix.lower()
    if suffix not in (".gal", ".gwt"):
        raise InputError(f"{Path(path).name} is not a weights file. Its name must end in .gal or .gwt.")
    return suffix == ".gwt"


def _key(name: object) -> str:
    return "_".join(str(name).split()).removesuffix(".0")


def _lines(path: str | Path) -> list[list[str]]:
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return [line.split() for line in raw.decode(encoding, errors="replace").splitlines()]


def _malformed(path: str | Path, line: int, expected: str) -> InputError:
    return InputError(
        f"{Path(path).name}, line {line}: expected {expected}. Correct or export the file again."
    )


def _is_count(word: str) -> bool:
    return word.isdecimal() and len(word) < 8


def _header(lines: list[list[str]], path: str | Path) -> tuple[int, str | None]:
    words = lines[0] if lines else []
    size = words[min(1, len(words) - 1)] if words else ""
    if not _is_count(size) or int(size) == 0:
        raise _malformed(path, 1, "a header with the number of sites")
    return int(size), words[-1] if len(words) >= 4 else None


def _parse_gal(lines: list[list[str]], size: int, path: str | Path) -> tuple[set[str], list[Link]]:
    filled = ((number, words) for number, words in enumerate(lines[1:], 2) if words)
    named: set[str] = set()
    links: list[Link] = []
    for number, words in filled:
        if len(words) != 2 or not _is_count(words[1]):
            raise _malformed(path, number, "an id and its number of neighbours")
        named.add(_key(words[0]))
        if int(words[1]):
            number, others = next(filled, (number + 1, []))
            if len(others) != int(words[1]):
                raise _malformed(path, number, f"{words[1]} neighbour ids")
            links += [(_key(words[0]), _key(other), 1.0) for other in others]
    if len(named) != size:
        raise _malformed(path, len(lines), f"{size} sites in all, not {len(named)}")
    return named | {other for _, other, _ in links}, links


def _parse_gwt(lines: list[list[str]], path: str | Path) -> tuple[set[str], list[Link]]:
    links: list[Link] = []
    for number, words in enumerate(lines[1:], 2):
        if not words:
            continue
        try:
            first, second, text = words
            weight = float(text)
        except ValueError:
            weight = math.nan
        if not 0 <= weight < math.inf:
            raise _malformed(path, number, "two ids and a weight that is not negative")
        links.append((_key(first), _key(second), weight))
    return {name for link in links for name in link[:2]}, links
