"""Signs that QGIS has misread a CSV file or a spreadsheet: its encoding, delimiter, header or rows."""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from qgis.core import QgsFeatureRequest, QgsVectorLayer

from ....ear_plugin.text.numbers import is_missing, looks_numeric
from ... import compat
from .origins import UTF16_ADVICE, Origin

_UNNAMED = re.compile(r"field_?\d+", re.IGNORECASE)


def is_garbled(text: str) -> bool:
    """Whether it is a Windows code page read as UTF-8 (Z�rich), or the reverse (ZÃ¼rich)."""
    for encoding in ("cp1252", "latin-1"):
        try:
            return text.encode(encoding).decode("utf-8") != text
        except UnicodeError:
            continue
    return "\ufffd" in text


def encoding_advice(garbled: str) -> str:
    likely = "windows-1252" if "\ufffd" in garbled else "UTF-8"
    return (
        f"{garbled!r} shows that a file was read in the wrong encoding. Add the layer again with the right "
        f"one, which may be {likely}."
    )


def header_advice(source: Any) -> list[str]:
    """What seems wrong with a layer's field names, if anything."""
    names, layer = source.fields().names(), source.sourceName()
    if any("\0" in name for name in names):
        return [f"The fields of {layer} are garbled. {UTF16_ADVICE}"]
    if any(map(is_garbled, names)):
        return [encoding_advice(next(filter(is_garbled, names)))]
    delimiter = re.search(r"[;,\t]", names[0]) if len(names) == 1 else None
    if delimiter:
        return [f"{layer} has a single field. Add it again with {delimiter[0]!r} as the delimiter."]
    if len(names) > 1 and all(map(_UNNAMED.fullmatch, names[1:])):
        first = source.getFeatures(QgsFeatureRequest().setLimit(20), compat.KEEP_INVALID)
        for cells in ([compat.plain(value) for value in feature.attributes()] for feature in first):
            if not any(is_missing(cell) or looks_numeric([cell]) for cell in cells):
                return [
                    f"The field names of {layer} ({', '.join(cells[:4])}) seem to be among its data, as "
                    "happens below a title row. Delete the rows above them or, for a CSV file, discard those "
                    "lines when you add it."
                ]
    return []


def dropped_rows(origin: Origin, count: int) -> list[str]:
    """A warning if a delimited text file has rows that its layer lacks. ``count`` features were read.

    QGIS drops a row whose coordinates or quotes it cannot read, and tells only its message log.
    """
    if origin.provider != "delimitedtext" or origin.path is None:
        return []
    base, _, query = origin.address.partition("?")
    entries = [entry for entry in query.split("&") if not entry.lower().startswith("subset=")]
    options = {key.lower(): unquote(value) for key, _, value in (entry.partition("=") for entry in entries)}
    rows, line_ends = _count_rows(origin.path, options)
    if rows > count:
        # A selection, a filter or an edit may account for the rest.
        count = QgsVectorLayer(f"{base}?{'&'.join(entries)}", "", origin.provider).featureCount()
    if not 0 <= count < rows:
        return []
    cause = (
        "The file mixes kinds of line end. Save it again from a text editor or a spreadsheet."
        if line_ends > 1
        else "Look for coordinates that are not numbers, and for stray quotes. The Log Messages panel names "
        "the lines."
    )
    return [
        f"QGIS dropped {rows - count:,} of the {rows:,} rows of {origin.path.name}, leaving {count:,}. "
        + cause
    ]


def _count_rows(path: Path, options: dict[str, str]) -> tuple[int, int]:
    """The number of rows that hold something, below the header, and of the kinds of line end."""
    try:
        encoding = codecs.lookup(options.get("encoding", "utf-8")).name
    except LookupError:
        encoding = "latin-1"
    delimiters = options.get("delimiter", ",").replace("\\t", "\t") or ","
    as_first = str.maketrans(dict.fromkeys(delimiters, delimiters[0]))
    skipped = int(options["skiplines"]) if options.get("skiplines", "").isdecimal() else 0
    header = options.get("useheader", "yes").lower() not in ("no", "n", "false", "0")
    is_quoted = options.get("type", "csv") == "csv" and options.get("quote", '"') == '"'
    with path.open(encoding=encoding, errors="replace") as file:
        try:
            for _ in range(skipped):
                file.readline()
            start = file.tell()
        except UnicodeError:
            return 0, 0
        try:
            records = csv.reader(
                (line.translate(as_first) for line in file) if len(delimiters) > 1 else file,
                delimiter=delimiters[0],
                skipinitialspace=delimiters[0] != " ",
                quoting=csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE,
                strict=True,
            )
            rows = sum(any(map(str.strip, record)) for record in records)
        except (csv.Error, UnicodeError):
            # A quote is never closed, or a field is huge, so each line is taken for a row.
            file.seek(start)
            rows = sum(bool(line.strip(delimiters + " \n\0")) for line in file)
        return rows - header, len(file.newlines) if isinstance(file.newlines, tuple) else 1
