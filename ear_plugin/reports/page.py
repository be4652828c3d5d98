"""One self-contained HTML page from sections. All text is escaped."""

from __future__ import annotations

import re
from collections.abc import Sequence
from html import escape
from typing import Callable, TypeVar

from ..findings import Chart, Map, Section, counted, figure
from ..progress import QUIET, Monitor
from .maps import draw_map
from .plots import draw

UNDRAWN = "A plot could not be drawn"
Figure = TypeVar("Figure", Chart, Map)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2730; background: white; max-width: 960px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.6em; line-height: 1.25 } h3 { font-size: 1em; margin: 1.6em 0 0.3em }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #d5dde2 }
h1, h2, h3, figcaption { break-after: avoid } figure, svg, tr, pre, .warning { break-inside: avoid }
figure { margin: 0; display: flex; flex-direction: column; justify-content: space-between }
figcaption { font-weight: 600; margin-bottom: 0.3em }
a { color: #1f6f8b }
.figures { display: grid; gap: 1em 2em; margin: 1em 0;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 310px), 1fr)) }
.figures.small { grid-template-columns: repeat(auto-fill, minmax(min(100%, 210px), 1fr)); gap: 1em }
@media screen and (min-width: 900px) {
  .figures { grid-template-columns: 1fr 1fr } .figures.small { grid-template-columns: 1fr 1fr 1fr } }
svg { width: 100%; display: block } svg text { fill: #1d2730 } img { max-width: 100% }
.table { overflow-x: auto; margin: 0.8em 0 } table { border-collapse: collapse }
th, td { padding: 0.2em 1.2em 0.2em 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e8edf0 }
td.number { font-variant-numeric: tabular-nums; white-space: nowrap }
td.words { min-width: 13em } .facts td.words { min-width: 0; overflow-wrap: anywhere }
pre { background: #f3f6f8; padding: 0.8em; font-size: 0.85em; white-space: pre-wrap; overflow-wrap: anywhere }
.warning { background: #fff3d6; border-left: 4px solid #d9930d; padding: 0.5em 0.9em }
@media print { body { font-size: 10pt; margin: 0 } table { font-size: 9pt } .table { overflow: visible }
  th, td { padding-right: 0.8em } td.words { min-width: 0 } }
"""
_NUMBERS = re.compile(r"(?:[-+≤≥∞–%.,\d\s]|e[-+]|to|over|under)+")


def html_page(title: str, body: Sequence[str]) -> str:
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>"
    )
    return "\n".join([head, *body, "</body></html>\n"])


def render_page(title: str, sections: Sequence[Section], monitor: Monitor = QUIET) -> str:
    parts, count = [f"<h1>{escape(title)}</h1>"], sum(len(section.warnings) for section in sections)
    if count:
        link = f'<a href="#warnings">{counted(count, "warning")}</a>'
        parts.append(f'<p class="warning">Read the {link} before you use these results.</p>')
    for section in monitor.each(sections):
        parts += _section(section, 2)
    return html_page(title, parts)


def _section(section: Section, depth: int) -> list[str]:
    anchor = ' id="warnings"' * bool(section.warnings)
    parts = [f"<h{depth}{anchor}>{escape(section.title)}</h{depth}>"] * bool(section.title)
    parts += _figures(draw_map, section.maps)
    parts += [f"<p>{escape(paragraph)}</p>" for paragraph in section.text]
    parts += [f'<p class="warning">{escape(warning)}</p>' for warning in section.warnings]
    parts += [_table(section.rows)] if section.rows else []
    parts += _figures(draw, section.charts)
    parts += [f"<pre>{escape(section.code, quote=False)}</pre>"] * bool(section.code)
    return parts + [line for part in section.parts for line in _section(part, depth + 1)]


def _table(rows: Sequence[Sequence[object]]) -> str:
    """A table with a blank header is a list of facts, which must fit the page. Any other may scroll."""

    def cell(value: object) -> str:
        text = (
            figure(value, 4)
            if isinstance(value, float)
            else f"{value:,}"
            if type(value) is int
            else str(value)
        )
        kind = ' class="number"' if _NUMBERS.fullmatch(text) else ' class="words"' * (len(text) > 30)
        return f"<td{kind}>{escape(text)}</td>"

    header = "".join(f"<th>{escape(str(name))}</th>" for name in rows[0])
    body = "\n".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows[1:])
    if not any(rows[0]):
        return f'<div class="table facts"><table>{body}</table></div>'
    return f'<div class="table"><table><thead><tr>{header}</tr></thead>\n{body}</table></div>'


def _figures(drawing: Callable[..., str], figures: Sequence[Figure]) -> list[str]:
    """In rows of two or, where those would not come out even, of three."""
    is_small = len(figures) not in (1, 2, 4)

    def drawn(one: Figure) -> str:
        try:
            return drawing(one, small=is_small)
        except Exception as error:  # Whatever is wrong with a figure, the rest of the report still holds.
            return f"<p><em>{UNDRAWN} ({escape(repr(error))}).</em></p>"

    return [f'<div class="figures{" small" * is_small}">{"".join(map(drawn, figures))}</div>'] * bool(figures)
