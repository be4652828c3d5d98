"""The manual as web pages, so that Help needs no network. It reads only the Markdown that the manual uses."""

from __future__ import annotations

import re
import shutil
from functools import cache
from html import escape
from pathlib import Path

from qgis.core import QgsProcessingUtils

from ..ear_plugin.reports.page import html_page
from .resources import ROOT

_BLOCKS = re.compile(r"```\w*\n(.*?)```|((?:[^\n]+\n?)+)", re.DOTALL)
"""Fenced code, or else consecutive lines up to a blank one."""
_SPANS = re.compile(
    r"`(?P<code>[^`]+)`"
    r"|(?P<image_mark>!?)\[(?P<label>[^\]]*)\]\((?P<target>[^)]+)\)"
    r"|\*\*(?P<strong>.+?)\*\*"
    r"|\*(?P<emphasis>\w.*?)\*",
    re.DOTALL,
)
_LIST_MARKER = re.compile(r"^(?:-|\d+\.) ", re.MULTILINE)
_UNESCAPED_BAR = re.compile(r"(?<!\\)\|")
_MARKDOWN_SUFFIX = re.compile(r"[.]md(?=$|#)")


def _span_html(span: re.Match[str]) -> str:
    """The HTML for one match of ``_SPANS``. A link to another page of the manual goes to its web page."""
    if span["code"]:
        return f"<code>{span['code']}</code>"
    if span["image_mark"]:
        return f'<img alt="{span["label"]}" src="{span["target"]}">'
    if span["target"]:
        address = _MARKDOWN_SUFFIX.sub(".html", span["target"])
        label = _SPANS.sub(_span_html, span["label"])
        return f'<a href="{address}">{label}</a>'
    if span["strong"]:
        return f"<strong>{span['strong']}</strong>"
    return f"<em>{span['emphasis']}</em>"


def _inline_html(text: str) -> str:
    return _SPANS.sub(_span_html, escape(text.strip()))


def _row_html(line: str, cell_tag: str) -> str:
    cells = [cell.replace("\\|", "|") for cell in _UNESCAPED_BAR.split(line)[1:-1]]
    content = "".join(f"<{cell_tag}>{_inline_html(cell)}</{cell_tag}>" for cell in cells)
    return f"<tr>{content}</tr>"


def _table_html(lines: list[str]) -> str:
    # The second line is the rule under the headings.
    rows = [_row_html(lines[0], "th"), *(_row_html(line, "td") for line in lines[2:])]
    return f'<div class="table"><table>{"".join(rows)}</table></div>'


def _block_html(code: str, text: str) -> str:
    """The HTML for one match of ``_BLOCKS``: fenced ``code``, or a heading, table, list or paragraph."""
    if code:
        return f"<pre>{escape(code)}</pre>"
    if text.startswith("#"):
        marks, _, title = text.strip().partition(" ")
        level = len(marks)
        anchor = re.sub(r"[^\w-]", "", title.lower().replace(" ", "-"))
        return f'<h{level} id="{anchor}">{_inline_html(title)}</h{level}>'
    if text.startswith("|"):
        return _table_html(text.splitlines())
    if _LIST_MARKER.match(text):
        tag = "ul" if text.startswith("-") else "ol"
        items = "".join(f"<li>{_inline_html(item)}</li>" for item in _LIST_MARKER.split(text)[1:])
        return f"<{tag}>{items}</{tag}>"
    return f"<p>{_inline_html(text)}</p>"


def _page_html(source: Path) -> str:
    """The web page for one of the plugin's Markdown files. All but the README begin with a link to it."""
    text = source.read_text(encoding="utf-8")
    title = text.partition("\n")[0].lstrip("# ")
    depth = len(source.relative_to(ROOT).parts) - 1
    body = []
    if depth:
        home = "../" * depth + "README.html"
        body.append(f'<p><a href="{home}">EAR Spatial manual</a></p>')
    body += [_block_html(code, lines) for code, lines in _BLOCKS.findall(text)]
    return html_page(title, body)


@cache
def _manual_folder() -> Path:
    """Write the web pages, once in a session, and return their folder.

    It is within Processing's temporary folder, since the plugin's own may be read-only.
    """
    folder = Path(QgsProcessingUtils.tempFolder()) / "ear_spatial_manual"
    shutil.copytree(
        ROOT / "docs" / "images",
        folder / "docs" / "images",
        copy_function=shutil.copyfile,
        dirs_exist_ok=True,
    )
    sources = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), ROOT / "resources" / "data" / "CREDITS.md"]
    for source in sources:
        target = folder / source.relative_to(ROOT).with_suffix(".html")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(_page_html(source), encoding="utf-8")
    return folder


def manual_url(page: str = "") -> str:
    """The address of a ``page`` of the manual, or of its contents; empty if the pages cannot be written."""
    file_name = f"docs/{page}.html" if page else "README.html"
    try:
        return (_manual_folder() / file_name).as_uri()
    except OSError:
        return ""
