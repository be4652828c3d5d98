"""The manual as web pages, so that Help needs no network. It reads the Markdown that the manual uses."""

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
_SPANS = re.compile(r"`([^`]+)`|(!?)\[([^\]]*)\]\(([^)]+)\)|\*\*(.+?)\*\*|\*(\w.*?)\*", re.DOTALL)
_ITEM = re.compile(r"^(?:-|\d+\.) ", re.MULTILINE)


def _span(match: re.Match[str]) -> str:
    code, is_image, words, target, strong, stressed = match.groups()
    if code:
        return f"<code>{code}</code>"
    if is_image:
        return f'<img alt="{words}" src="{target}">'
    if target:
        return f'<a href="{re.sub(r"[.]md(?=$|#)", ".html", target)}">{_SPANS.sub(_span, words)}</a>'
    return f"<strong>{strong}</strong>" if strong else f"<em>{stressed}</em>"


def _inline(text: str) -> str:
    return _SPANS.sub(_span, escape(text.strip()))


def _table(lines: list[str]) -> str:
    def row(line: str, tag: str) -> str:
        cells = (cell.replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1])
        return f"<tr>{''.join(f'<{tag}>{_inline(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = [row(lines[0], "th"), *(row(line, "td") for line in lines[2:])]
    return f'<div class="table"><table>{"".join(rows)}</table></div>'


def _block(code: str, text: str) -> str:
    if code:
        return f"<pre>{escape(code)}</pre>"
    if text.startswith("#"):
        marks, _, words = text.strip().partition(" ")
        anchor = re.sub(r"[^\w-]", "", words.lower().replace(" ", "-"))
        return f'<h{len(marks)} id="{anchor}">{_inline(words)}</h{len(marks)}>'
    if text.startswith("|"):
        return _table(text.splitlines())
    if _ITEM.match(text):
        tag = "ul" if text.startswith("-") else "ol"
        return f"<{tag}>{''.join(f'<li>{_inline(item)}</li>' for item in _ITEM.split(text)[1:])}</{tag}>"
    return f"<p>{_inline(text)}</p>"


@cache
def _built() -> Path:
    """In Processing's temporary folder, once in a session, since the plugin's own may be read-only."""
    folder = Path(QgsProcessingUtils.tempFolder()) / "ear_spatial_manual"
    shutil.copytree(
        ROOT / "docs" / "images",
        folder / "docs" / "images",
        copy_function=shutil.copyfile,
        dirs_exist_ok=True,
    )
    for source in (
        ROOT / "README.md",
        *(ROOT / "docs").glob("*.md"),
        ROOT / "resources" / "data" / "CREDITS.md",
    ):
        text, target = (
            source.read_text(encoding="utf-8"),
            folder / source.relative_to(ROOT).with_suffix(".html"),
        )
        home = "../" * (len(source.relative_to(ROOT).parts) - 1) + "README.html"
        body = [f'<p><a href="{home}">EAR Spatial manual</a></p>'] * (source.parent != ROOT)
        body += [_block(*parts) for parts in _BLOCKS.findall(text)]
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(html_page(text.partition("\n")[0].lstrip("# "), body), encoding="utf-8")
    return folder


def manual_url(page: str = "") -> str:
    """That of a page, or of the contents. It is empty if the pages cannot be written."""
    try:
        return (_built() / (f"docs/{page}.html" if page else "README.html")).as_uri()
    except OSError:
        return ""
