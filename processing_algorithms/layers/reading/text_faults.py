"""Signs that QGIS has misread a CSV file or a spreadsheet: its encoding, delimiter, header or rows."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from qgis.core import QgsFeatureRequest, QgsVectorLayer

from ....ear_plugin.text.numbers import is_missing, looks_numeric
from ... import compat
from .origins import UTF16_ADVICE, Origin

_PLACEHOLDER_FIELD_NAME = re.compile(r"field_?\d+", re.IGNORECASE)
"""The name that QGIS gives to a column with no heading."""
_REPLACEMENT_CHARACTER = "\ufffd"
"""What a decoder puts in place of bytes that are not valid UTF-8."""
_ROWS_SEARCHED_FOR_HEADER = 20


def is_garbled(text: str) -> bool:
    """Whether the text is a Windows code page read as UTF-8 (Z�rich), or the reverse (ZÃ¼rich)."""
    for encoding in ("cp1252", "latin-1"):
        try:
            return text.encode(encoding).decode("utf-8") != text
        except UnicodeError:
            continue
    return _REPLACEMENT_CHARACTER in text


def encoding_advice(garbled: str) -> str:
    """Tell the user which encoding a file probably has, judging by a ``garbled`` word from it."""
    likely_encoding = "windows-1252" if _REPLACEMENT_CHARACTER in garbled else "UTF-8"
    return (
        f"{garbled!r} shows that a file was read in the wrong encoding. Add the layer again with the right "
        f"one, which may be {likely_encoding}."
    )


def header_advice(source: Any) -> list[str]:
    """Say what seems wrong with a layer's field names. The list has one message, or none."""
    field_names = source.fields().names()
    layer_name = source.sourceName()
    if any("\0" in name for name in field_names):
        return [f"The fields of {layer_name} are garbled. {UTF16_ADVICE}"]

    garbled_name = next(filter(is_garbled, field_names), None)
    if garbled_name is not None:
        return [encoding_advice(garbled_name)]

    if len(field_names) == 1:
        delimiter = re.search(r"[;,\t]", field_names[0])
        if delimiter:
            return [f"{layer_name} has a single field. Add it again with {delimiter[0]!r} as the delimiter."]

    # A title in the first row names the first field, and leaves all the others unnamed.
    if len(field_names) > 1 and all(map(_PLACEHOLDER_FIELD_NAME.fullmatch, field_names[1:])):
        header = _first_row_of_words(source)
        if header:
            return [
                f"The field names of {layer_name} ({', '.join(header[:4])}) seem to be among its data, as "
                "happens below a title row. Delete the rows above them or, for a CSV file, discard those "
                "lines when you add it."
            ]
    return []


def _first_row_of_words(source: Any) -> list[str]:
    """Find a row near the top with no numbers or gaps, which may be the header. It is empty if none is."""
    request = QgsFeatureRequest().setLimit(_ROWS_SEARCHED_FOR_HEADER)
    for feature in source.getFeatures(request, compat.KEEP_INVALID):
        cells = [compat.plain(value) for value in feature.attributes()]
        if not any(is_missing(cell) or looks_numeric([cell]) for cell in cells):
            return cells
    return []


def dropped_rows(origin: Origin, feature_count: int) -> list[str]:
    """Warn if a delimited text file has rows that its layer lacks. The list has one message, or none.

    QGIS drops a row whose coordinates or quotes it cannot read, and says so only in its message log.
    ``feature_count`` is the number of features that were read.
    """
    if origin.provider != "delimitedtext" or origin.path is None:
        return []
    url, _, query = origin.address.partition("?")
    unfiltered_query = [entry for entry in query.split("&") if not entry.lower().startswith("subset=")]
    options = {}
    for entry in unfiltered_query:
        key, _, value = entry.partition("=")
        options[key.lower()] = unquote(value)

    row_count, has_mixed_line_ends = _survey_file(origin.path, options)
    if row_count > feature_count:
        # A selection, a filter or an edit may account for the difference, so count without them.
        unfiltered_address = f"{url}?{'&'.join(unfiltered_query)}"
        feature_count = QgsVectorLayer(unfiltered_address, "", origin.provider).featureCount()
    if not 0 <= feature_count < row_count:
        return []

    if has_mixed_line_ends:
        advice = "The file mixes kinds of line end. Save it again from a text editor or a spreadsheet."
    else:
        advice = (
            "Look for coordinates that are not numbers, and for stray quotes. The Log Messages panel names "
            "the lines."
        )
    return [
        f"QGIS dropped {row_count - feature_count:,} of the {row_count:,} rows of {origin.path.name}, "
        f"leaving {feature_count:,}. {advice}"
    ]


class _FileSurvey(NamedTuple):
    """What a delimited text file holds. ``row_count`` leaves out the header and any blank rows."""

    row_count: int
    has_mixed_line_ends: bool


def _survey_file(path: Path, options: dict[str, str]) -> _FileSurvey:
    """Count the rows of a delimited text file, following the ``options`` in its layer's address."""
    try:
        encoding = codecs.lookup(options.get("encoding", "utf-8")).name
    except LookupError:
        encoding = "latin-1"
    delimiters = options.get("delimiter", ",").replace("\\t", "\t") or ","
    skipped_lines = int(options["skiplines"]) if options.get("skiplines", "").isdecimal() else 0
    has_header = options.get("useheader", "yes").lower() not in ("no", "n", "false", "0")
    is_quoted = options.get("type", "csv") == "csv" and options.get("quote", '"') == '"'

    with path.open(encoding=encoding, errors="replace") as file:
        try:
            for _ in range(skipped_lines):
                file.readline()
            start = file.tell()
        except UnicodeError:
            return _FileSurvey(row_count=0, has_mixed_line_ends=False)
        try:
            row_count = _count_records(file, delimiters, is_quoted)
        except (csv.Error, UnicodeError):
            # A quote is never closed, or a field is huge, so each line is taken for a row.
            file.seek(start)
            row_count = sum(bool(line.strip(delimiters + " \n\0")) for line in file)
        if has_header:
            row_count -= 1
        # Python lists the line ends in a tuple once it has met more than one kind.
        return _FileSurvey(row_count, has_mixed_line_ends=isinstance(file.newlines, tuple))


def _count_records(lines: Iterable[str], delimiters: str, is_quoted: bool) -> int:
    """Count the CSV records that are not blank. Any character of ``delimiters`` separates two fields."""
    delimiter = delimiters[0]
    if len(delimiters) > 1:
        # The csv module takes only one delimiter, so the others are turned into it.
        translation = str.maketrans(dict.fromkeys(delimiters, delimiter))
        lines = (line.translate(translation) for line in lines)
    records = csv.reader(
        lines,
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        quoting=csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE,
        strict=True,
    )
    return sum(any(map(str.strip, record)) for record in records)
