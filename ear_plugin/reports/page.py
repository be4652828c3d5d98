"""One self-contained HTML page from sections. All text is escaped."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

from ..findings import Chart, Section, figure
from ..progress import QUIET, Monitor
from .plots import draw

UNDRAWN = "A plot could not be drawn"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2730; background: white; max-width: 960px;
  margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em } h2 { font-size: 1.15em; margin-top: 1.8em; border-bottom: 1px solid #d5dde2 }
table { border-collapse: collapse; margin: 0.8em 0 }
.charts { display: grid; gap: 1em; grid-template-columns: repeat(auto-fill, minmax(min(100%, 380px), 1fr)) }
.charts.small { grid-template-columns: repeat(auto-fill, minmax(min(100%, 260px), 1fr)) }
svg { width: 100%; break-inside: avoid } svg text { fill: #1d2730 }
th, td { padding: 0.2em 1.2em 0.2em 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e8edf0 }
td.number { font-variant-numeric: tabular-nums }
.warning { background: #fff3d6; border-left: 4px solid #d9930d; padding: 0.5em 0.9em }
"""


def render_page(
    title: str, sections: Sequence[Section], warnings: Sequence[str] = (), monitor: Monitor = QUIET
) -> str:
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
        *(f'<p class="warning">{escape(warning)}</p>' for warning in warnings),
    ]
    for section in monitor.each(sections):
        parts.append(f"<h2>{escape(section.title)}</h2>")
        parts += [f"<p>{escape(paragraph)}</p>" for paragraph in section.text]
        if section.rows:
            parts.append(_table(section.rows))
        if section.charts:
            parts.append(_charts(section.charts))
    return "\n".join([*parts, "</body></html>\n"])


def _table(rows: Sequence[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f'<td class="number">{figure(value, 4)}</td>'
        return f"<td>{escape(str(value))}</td>"

    header = "".join(f"<th>{escape(str(name))}</th>" for name in rows[0]) if any(rows[0]) else ""
    body = "\n".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows[1:])
    return f"<table><tr>{header}</tr>\n{body}</table>"


def _charts(charts: Sequence[Chart]) -> str:
    is_small = len(charts) not in (1, 2, 4)

    def drawn(chart: Chart) -> str:
        try:
            return draw(chart, small=is_small)
        except Exception as error:  # Whatever is wrong with a chart, the rest of the report still holds.
            return f"<p><em>{UNDRAWN} ({escape(repr(error))}).</em></p>"

    return f'<div class="charts{" small" * is_small}">{"".join(map(drawn, charts))}</div>'
