"""Turns sections into one self-contained HTML page. All text is escaped."""

from __future__ import annotations

import re
from collections.abc import Sequence
from html import escape
from typing import Callable

from ..findings import Chart, Map, Section, counted, figure
from ..progress import QUIET, Monitor
from .maps import draw_map
from .plots import draw_chart

PLOT_FAILURE_TEXT = "A plot could not be drawn"
"""The words that take the place of a figure that failed. A caller can search the page for them."""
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
_NUMERIC_TEXT = re.compile(r"(?:[-+≤≥∞–%.,\d\s]|e[-+]|to|over|under)+")
"""A number, an interval or a bound, which a table keeps on one line."""
_LONGEST_SHORT_TEXT = 30
"""A cell with more characters than this is prose, and its column is given a minimum width."""


def html_page(title: str, body: Sequence[str]) -> str:
    """Wrap lines of HTML, which must be escaped already, in a page with the report's style sheet."""
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>"
    )
    return "\n".join([head, *body, "</body></html>\n"])


def render_page(title: str, sections: Sequence[Section], monitor: Monitor = QUIET) -> str:
    """Write the sections as an HTML page. If any has warnings, the page opens with a link to them."""
    lines = [f"<h1>{escape(title)}</h1>"]
    warning_count = sum(len(section.warnings) for section in sections)
    if warning_count:
        link = f'<a href="#warnings">{counted(warning_count, "warning")}</a>'
        lines.append(f'<p class="warning">Read the {link} before you use these results.</p>')
    for section in monitor.each(sections):
        lines += _section_lines(section, heading_level=2)
    return html_page(title, lines)


def _section_lines(section: Section, heading_level: int) -> list[str]:
    """The HTML of a section and of its subsections."""
    lines = []
    if section.title:
        anchor = ' id="warnings"' if section.warnings else ""
        lines.append(f"<h{heading_level}{anchor}>{escape(section.title)}</h{heading_level}>")
    if section.maps:
        lines.append(_figure_grid(draw_map, section.maps))
    lines += [f"<p>{escape(paragraph)}</p>" for paragraph in section.text]
    lines += [f'<p class="warning">{escape(warning)}</p>' for warning in section.warnings]
    if section.rows:
        lines.append(_table(section.rows))
    if section.charts:
        lines.append(_figure_grid(draw_chart, section.charts))
    if section.code:
        lines.append(f"<pre>{escape(section.code, quote=False)}</pre>")
    for subsection in section.parts:
        lines += _section_lines(subsection, heading_level + 1)
    return lines


def _table(rows: Sequence[Sequence[object]]) -> str:
    """The HTML of a table whose first row is its header.

    If the header is blank, the table is a list of facts, which must fit the page. Any other may scroll.
    """
    header, *body_rows = rows
    body = "\n".join(f"<tr>{''.join(map(_table_cell, row))}</tr>" for row in body_rows)
    if not any(header):
        return f'<div class="table facts"><table>{body}</table></div>'
    headings = "".join(f"<th>{escape(str(heading))}</th>" for heading in header)
    return f'<div class="table"><table><thead><tr>{headings}</tr></thead>\n{body}</table></div>'


def _table_cell(value: object) -> str:
    """The HTML of one cell. A float is written to four significant figures."""
    if isinstance(value, float):
        text = figure(value, 4)
    elif type(value) is int:
        text = f"{value:,}"
    else:
        text = str(value)

    if _NUMERIC_TEXT.fullmatch(text):
        attribute = ' class="number"'
    elif len(text) > _LONGEST_SHORT_TEXT:
        attribute = ' class="words"'
    else:
        attribute = ""
    return f"<td{attribute}>{escape(text)}</td>"


def _figure_grid(draw_figure: Callable[..., str], figures: Sequence[Chart | Map]) -> str:
    """Draw charts or maps in a grid. One, two or four go two to a row, and any other number three."""
    is_small = len(figures) not in (1, 2, 4)
    drawings = []
    for chart_or_map in figures:
        try:
            drawings.append(draw_figure(chart_or_map, small=is_small))
        except Exception as error:  # Whatever is wrong with a figure, the rest of the report still holds.
            drawings.append(f"<p><em>{PLOT_FAILURE_TEXT} ({escape(repr(error))}).</em></p>")
    classes = "figures small" if is_small else "figures"
    return f'<div class="{classes}">{"".join(drawings)}</div>'
