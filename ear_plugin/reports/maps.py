"""Draws a map as SVG about a small PNG, with its legend and a scale bar."""

from __future__ import annotations

import base64
import struct
import zlib
from html import escape

import numpy as np

from ..arrays import Array, round_up
from ..findings import NO_BREAK, Map, MapFrame, figure
from .plots import LETTER, LINE, svg_text
from .scales import CLUSTERS, FLAG_COLOUR, Scale

_SHADES = 64
_PAPER, _NO_VALUE, _BORDER = "#ffffff", "#d9d9d9", "#5f6368"
_MIDDLE = ' text-anchor="middle"'


def _png(pixels: Array, palette: list[str]) -> str:
    """In base 64, from each pixel's place in the palette."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    height, width = pixels.shape
    # Each line starts with the number of its filter, and 0 is none.
    lines = np.pad(pixels.astype(np.uint8), ((0, 0), (1, 0)))
    chunks = [
        chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0)),
        chunk(b"PLTE", b"".join(bytes.fromhex(colour[1:]) for colour in palette)),
        chunk(b"IDAT", zlib.compress(lines.tobytes())),
        chunk(b"IEND", b""),
    ]
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(chunks)).decode()


def _picture(frame: MapFrame, shades: Array, palette: list[str]) -> str:
    """``shades`` has a place in the palette for each site, or −1."""
    paper, grey, border = len(palette) + np.arange(3)
    # An area with no value still has a shape, which a cell has not.
    by_site = np.append(np.where(shades < 0, grey if frame.has_borders else paper, shades), paper)
    pixels = by_site.astype(np.uint8)[frame.sites]
    if frame.has_borders:
        pixels[1:][frame.sites[1:] != frame.sites[:-1]] = border
        pixels[:, 1:][frame.sites[:, 1:] != frame.sites[:, :-1]] = border
    return _png(pixels, [*palette, _PAPER, _NO_VALUE, _BORDER])


def _box(x: float, y: float, width: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="11" fill="{colour}"/>'


def _colour_bar(scale: Scale, palette: list[str], top: float, width: float) -> tuple[list[str], float]:
    """And where it ends."""
    marks = ["", *scale.marks[1:-1], ""] if scale.has_classes else scale.marks
    widest = LETTER * max(map(len, marks))
    left = max(widest / 2, 8) * (not scale.has_classes) + 2
    length = width - 2 * left
    needed = max(LETTER * (len(one) + len(other)) / 2 for one, other in zip(marks, marks[1:]))
    lines = 1 + (needed + 4 > length / (len(marks) - 1))
    step = length / len(palette)
    parts = [_box(left + index * step, top, step + 0.5, colour) for index, colour in enumerate(palette)]
    for index, mark in enumerate(marks):
        x, depth = left + length * index / (len(marks) - 1), LINE * (index % lines)
        if mark:
            parts.append(f'<path d="M{x:.1f},{top + 11:.1f}v{3 + depth}" stroke="{_BORDER}"/>')
            parts.append(svg_text(x, top + 25 + depth, mark, _MIDDLE))
    return parts, top + 14 + LINE * lines


def _key(words: Array, top: float, width: float) -> tuple[list[str], float]:
    present = [(name, colour, int(np.sum(words == name))) for name, colour in CLUSTERS.items()]
    parts = []
    for index, (name, colour, count) in enumerate(one for one in present if one[2]):
        x, y = 2 + width / 2 * (index % 2), top + LINE * (index // 2)
        parts += [_box(x, y, 14, colour), svg_text(x + 19, y + 10, f"{name} ({count:,})")]
    return parts, top + LINE * ((len(parts) + 2) // 4)


def _scale_bar(metres_per_unit: float, top: float, width: float) -> list[str]:
    metres = round_up(metres_per_unit * width / 8)
    length = metres / metres_per_unit
    words = f"{figure(metres / 1000)} km" if metres >= 1000 else f"{figure(metres)} m"
    bar = f'<path d="M2,{top + 4:.1f}v4h{length:.1f}v-4" fill="none" stroke="{_BORDER}"/>'
    return [bar, svg_text(length + 8, top + 10, words)]


def _rings(centres: Array) -> list[str]:
    """A red ring on a white one, which shows against any colour of the map."""
    path = "".join(f"M{x - 6:.1f},{y:.1f}a6,6 0 1 0 12,0a6,6 0 1 0 -12,0" for x, y in centres.tolist())
    strokes = ((_PAPER, 3.4), (FLAG_COLOUR, 1.6))
    return [
        f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{size}"/>' for colour, size in strokes
    ]


def draw_map(shown: Map, *, small: bool = False) -> str:
    width = 300 if small else 400
    frame, values = shown.frame, shown.values.ravel()
    rows, columns = frame.sites.shape
    zoom = min(width / columns, 1.05 * width / rows)
    left, bottom = (width - zoom * columns) / 2, zoom * rows
    bar = [] if frame.pixel_metres is None else _scale_bar(frame.pixel_metres / zoom, bottom + 2, width)
    marks = [
        words for words, places in (("○ flagged", shown.rings), ("• data", shown.dots)) if places is not None
    ]
    if marks:
        bar.append(
            svg_text(width - 2, bottom + 12, "   ".join(marks).replace(" ", NO_BREAK), ' text-anchor="end"')
        )
    shades, top = np.full(len(values), -1), bottom + 8 + LINE * bool(bar)
    if shown.kind == "clusters":
        palette, (legend, end) = list(CLUSTERS.values()), _key(values, top, width)
        for index, name in enumerate(CLUSTERS):
            shades[values == name] = index
    else:
        known = np.isfinite(values)
        # Areas are in classes, as their layer is.
        scale = (Scale.classes if frame.has_classes else Scale.ramp)(shown.kind, values[known])
        palette = scale.colours(len(scale.stops) - 1 if scale.has_classes else _SHADES)
        shades[known], (legend, end) = (
            scale.shades(values[known], _SHADES),
            _colour_bar(scale, palette, top, width),
        )
    image = (
        f'<image x="{left:.1f}" width="{zoom * columns:.1f}" height="{bottom:.1f}" '
        f'href="data:image/png;base64,{_picture(frame, shades, palette)}"/>'
    )
    places = [] if shown.dots is None else (zoom * shown.dots + [left, 0]).tolist()
    path = "".join(f"M{x:.1f},{y:.1f}h0" for x, y in places)
    size = 3.0 if len(places) < 500 else 1.5
    dots = f'<path d="{path}" stroke="#1d2730" stroke-width="{size}" stroke-linecap="round"/>' * bool(places)
    rings = [] if shown.rings is None else _rings(zoom * shown.rings + [left, 0])
    title, drawing = escape(shown.title), "".join([image, dots, *rings, *bar, *legend])
    return (
        f"<figure><figcaption>{title}</figcaption>"
        f'<svg role="img" aria-label="{title}" viewBox="0 0 {width} {end + 2:.0f}" font-size="11">'
        f"{drawing}</svg></figure>"
    )
