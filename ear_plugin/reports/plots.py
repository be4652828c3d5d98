"""Draws charts with Matplotlib's ``Figure``, which needs no display."""

from __future__ import annotations

import io
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..findings import Chart

_COLOURS = ("#1f6f8b", "#e07b39", "#5b9a4b", "#9b59a6", "#b5443c", "#7a6a53", "#3f4f9f")
# Matplotlib's font cache is shared by all figures, and two fits may end at once.
_LOCK = threading.Lock()


def draw(charts: Sequence[Chart]) -> bytes:
    """One PNG, with up to three charts to a row."""
    from matplotlib.figure import Figure

    across = 2 if len(charts) in (1, 2, 4) else 3
    down = -(-len(charts) // across)
    height = 3.3 if across == 2 else 2.4
    with _LOCK:
        canvas = Figure(figsize=(9.6, height * down), dpi=100)
        canvas.subplots_adjust(0.08, 0.52 / height / down, 0.98, 1 - 0.34 / height / down, 0.3, 0.5)
        for index, chart in enumerate(charts):
            _draw_chart(canvas.add_subplot(down, across, index + 1), chart)
        picture = io.BytesIO()
        canvas.savefig(picture, format="png", metadata={"Software": None})
    return picture.getvalue()


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _draw_chart(axes: Any, chart: Chart) -> None:
    counts: dict[str, int] = {}
    for series in chart.series:
        counts[series.kind] = counts.get(series.kind, -1) + 1
        style = {
            "color": _COLOURS[counts[series.kind] % len(_COLOURS)],
            "label": _plain(series.label) or None,
        }
        if series.kind == "band":
            axes.fill_between(series.x, series.y, series.upper, alpha=0.2, linewidth=0, **style)
        elif series.kind == "points":
            axes.plot(
                series.x, series.y, "o", markersize=4 if np.size(series.x) < 200 else 2, alpha=0.7, **style
            )
        elif series.kind == "bars":
            axes.vlines(series.x, 0, series.y, linewidth=4, **style)
        elif series.kind == "guide":
            axes.plot(series.x, series.y, "--", linewidth=1, **{**style, "color": "#666666"})
        else:
            axes.plot(series.x, series.y, linewidth=0.6 if np.size(series.x) > 220 else 1.5, **style)
    axes.set_title(_plain(chart.title), fontsize=10, loc="left", y=1.06)
    axes.set_xlabel(_plain(chart.x_label), fontsize=8)
    axes.set_ylabel(_plain(chart.y_label), fontsize=8)
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(7)
    for side in ("top", "right"):
        axes.spines[side].set_visible(False)
    if any(series.label for series in chart.series):
        axes.legend(fontsize=7, frameon=False)
