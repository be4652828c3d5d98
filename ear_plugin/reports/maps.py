"""Draws a map as a small PNG image within an SVG drawing, which adds the legend and a scale bar."""

from __future__ import annotations

import base64
import struct
import zlib
from html import escape
from typing import NamedTuple

import numpy as np

from ..arrays import Array, round_up
from ..findings import NO_BREAK, Map, MapFrame, figure
from .scales import CLUSTER_COLOURS, FLAG_COLOUR, Scale
from .svg import CENTRED, CHARACTER_WIDTH, LINE_HEIGHT, RIGHT_ALIGNED, svg_text

_RAMP_COLOUR_COUNT = 64
"""The number of colours in which a continuous ramp is drawn."""
_BACKGROUND = "#ffffff"
_NO_VALUE = "#d9d9d9"
_BORDER = "#5f6368"
_SWATCH_HEIGHT = 11
_TALLEST_SHAPE = 1.05
"""The greatest height of a map, as a multiple of the width of the drawing."""
_MANY_DOTS = 500
"""From this many data points, their dots are drawn smaller."""


class _Colouring(NamedTuple):
    """How a map's values are coloured, and the legend that explains it.

    ``colour_indices`` has each value's index in the ``palette``, or −1 if it has no value. ``legend`` is a
    list of SVG elements, which reach down to ``legend_bottom``.
    """

    palette: list[str]
    colour_indices: Array
    legend: list[str]
    legend_bottom: float


def draw_map(shown: Map, *, small: bool = False) -> str:
    """Draw a map as an HTML figure with a caption. A ``small`` one is for a row of three."""
    width = 300 if small else 400
    frame = shown.frame
    row_count, column_count = frame.sites.shape
    pixel_size = min(width / column_count, _TALLEST_SHAPE * width / row_count)
    image_width = pixel_size * column_count
    image_height = pixel_size * row_count
    image_left = (width - image_width) / 2

    footer = _footer(shown, pixel_size, image_height, width)
    legend_top = image_height + 8
    if footer:
        legend_top += LINE_HEIGHT
    if shown.kind == "clusters":
        colouring = _colour_clusters(shown.values.ravel(), legend_top, width)
    else:
        colouring = _colour_numbers(shown, legend_top, width)

    elements = [
        f'<image x="{image_left:.1f}" width="{image_width:.1f}" height="{image_height:.1f}" '
        f'href="data:image/png;base64,{_map_image(frame, colouring)}"/>'
    ]
    if shown.dots is not None:
        elements += _dots(pixel_size * shown.dots + [image_left, 0])
    if shown.rings is not None:
        elements += _rings(pixel_size * shown.rings + [image_left, 0])
    elements += footer
    elements += colouring.legend

    title = escape(shown.title)
    height = colouring.legend_bottom + 2
    return (
        f"<figure><figcaption>{title}</figcaption>"
        f'<svg role="img" aria-label="{title}" viewBox="0 0 {width} {height:.0f}" font-size="11">'
        f"{''.join(elements)}</svg></figure>"
    )


def _colour_clusters(labels: Array, top: float, width: float) -> _Colouring:
    """Colour classes such as High-High. The legend counts those that occur, in two columns from ``top``."""
    colour_indices = np.full(len(labels), -1)
    entries = []
    for index, (name, colour) in enumerate(CLUSTER_COLOURS.items()):
        is_member = labels == name
        colour_indices[is_member] = index
        count = int(np.sum(is_member))
        if count:
            entries.append((colour, f"{name} ({count:,})"))

    legend = []
    for position, (colour, words) in enumerate(entries):
        line, column = divmod(position, 2)
        x = 2 + width / 2 * column
        y = top + LINE_HEIGHT * line
        legend += [_swatch(x, y, 14, colour), svg_text(x + 19, y + 10, words)]
    line_count = (len(entries) + 1) // 2
    return _Colouring(list(CLUSTER_COLOURS.values()), colour_indices, legend, top + LINE_HEIGHT * line_count)


def _colour_numbers(shown: Map, top: float, width: float) -> _Colouring:
    """Colour numbers as their layer is coloured, in classes or on a ramp, with a colour bar at ``top``."""
    values = shown.values.ravel()
    is_known = np.isfinite(values)
    if shown.frame.has_classes:
        scale = Scale.classes(shown.kind, values[is_known])
        palette = scale.colours(len(scale.stops) - 1)
    else:
        scale = Scale.ramp(shown.kind, values[is_known])
        palette = scale.colours(_RAMP_COLOUR_COUNT)
    colour_indices = np.full(len(values), -1)
    colour_indices[is_known] = scale.shades(values[is_known], _RAMP_COLOUR_COUNT)
    legend, legend_bottom = _colour_bar(scale, palette, top, width)
    return _Colouring(palette, colour_indices, legend, legend_bottom)


def _colour_bar(scale: Scale, palette: list[str], top: float, width: float) -> tuple[list[str], float]:
    """Draw a horizontal bar of colours with a label at each stop. Returns its elements and its lowest y."""
    labels = scale.marks
    if scale.has_classes:
        # The outer classes are open, so the ends have no labels and need no room for them.
        labels = ["", *labels[1:-1], ""]
        margin = 2.0
    else:
        widest_label = CHARACTER_WIDTH * max(map(len, labels))
        margin = max(widest_label / 2, 8) + 2
    length = width - 2 * margin
    interval_count = len(labels) - 1

    # Labels that would touch their neighbours alternate between two lines.
    spacing_needed = max(
        CHARACTER_WIDTH * (len(left) + len(right)) / 2 for left, right in zip(labels, labels[1:])
    )
    line_count = 2 if spacing_needed + 4 > length / interval_count else 1

    # The swatches overlap a little, so that no gap shows between them.
    step = length / len(palette)
    elements = [
        _swatch(margin + index * step, top, step + 0.5, colour) for index, colour in enumerate(palette)
    ]
    for index, label in enumerate(labels):
        if label:
            x = margin + length * index / interval_count
            drop = LINE_HEIGHT * (index % line_count)
            elements.append(f'<path d="M{x:.1f},{top + _SWATCH_HEIGHT:.1f}v{3 + drop}" stroke="{_BORDER}"/>')
            elements.append(svg_text(x, top + 25 + drop, label, CENTRED))
    return elements, top + 14 + LINE_HEIGHT * line_count


def _swatch(x: float, y: float, width: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{_SWATCH_HEIGHT}" fill="{colour}"/>'


def _footer(shown: Map, pixel_size: float, top: float, width: float) -> list[str]:
    """The line below a map, with any scale bar on the left and the key to any rings and dots on the right."""
    elements = []
    if shown.frame.pixel_metres is not None:
        elements += _scale_bar(shown.frame.pixel_metres / pixel_size, top + 2, width)
    symbols = []
    if shown.rings is not None:
        symbols.append("○ flagged")
    if shown.dots is not None:
        symbols.append("• data")
    if symbols:
        key = "   ".join(symbols).replace(" ", NO_BREAK)
        elements.append(svg_text(width - 2, top + 12, key, RIGHT_ALIGNED))
    return elements


def _scale_bar(metres_per_unit: float, top: float, width: float) -> list[str]:
    """A labelled bar of a round distance, at least an eighth as long as the drawing is wide."""
    metres = round_up(metres_per_unit * width / 8)
    length = metres / metres_per_unit
    label = f"{figure(metres / 1000)} km" if metres >= 1000 else f"{figure(metres)} m"
    bar = f'<path d="M2,{top + 4:.1f}v4h{length:.1f}v-4" fill="none" stroke="{_BORDER}"/>'
    return [bar, svg_text(length + 8, top + 10, label)]


def _dots(centres: Array) -> list[str]:
    """Mark each row of (x, y) with a dot, which is a line of no length with round ends."""
    if not len(centres):
        return []
    path = "".join(f"M{x:.1f},{y:.1f}h0" for x, y in centres.tolist())
    diameter = 3.0 if len(centres) < _MANY_DOTS else 1.5
    return [f'<path d="{path}" stroke="#1d2730" stroke-width="{diameter}" stroke-linecap="round"/>']


def _rings(centres: Array) -> list[str]:
    """Mark each row of (x, y) with a red ring on a white one, which shows against any colour of the map."""
    path = "".join(f"M{x - 6:.1f},{y:.1f}a6,6 0 1 0 12,0a6,6 0 1 0 -12,0" for x, y in centres.tolist())
    return [
        f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{thickness}"/>'
        for colour, thickness in ((_BACKGROUND, 3.4), (FLAG_COLOUR, 1.6))
    ]


def _map_image(frame: MapFrame, colouring: _Colouring) -> str:
    """Paint each pixel of the frame in the colour of its site, and return the PNG image in base 64."""
    palette = [*colouring.palette, _BACKGROUND, _NO_VALUE, _BORDER]
    background_index, no_value_index, border_index = len(colouring.palette) + np.arange(3)
    # An area with no value still shows its shape, whereas a raster's cell with no value is left blank.
    missing_index = no_value_index if frame.has_borders else background_index
    index_of_site = np.where(colouring.colour_indices < 0, missing_index, colouring.colour_indices)
    # A pixel outside every site has the site −1, and so takes the entry that is appended here.
    index_of_site = np.append(index_of_site, background_index)
    pixels = index_of_site.astype(np.uint8)[frame.sites]
    if frame.has_borders:
        # A border pixel is one whose site differs from that above it, or from that on its left.
        pixels[1:][frame.sites[1:] != frame.sites[:-1]] = border_index
        pixels[:, 1:][frame.sites[:, 1:] != frame.sites[:, :-1]] = border_index
    return _png_in_base64(pixels, palette)


def _png_in_base64(pixels: Array, palette: list[str]) -> str:
    """Encode an image as PNG. Each of the ``pixels`` is an index into a ``palette`` of #rrggbb colours."""
    height, width = pixels.shape
    # The header declares 8 bits for each pixel and colour type 3, which uses a palette.
    header = struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0)
    # Each line starts with the number of its filter, and 0 is none.
    lines = np.pad(pixels.astype(np.uint8), ((0, 0), (1, 0)))
    chunks = [
        _png_chunk(b"IHDR", header),
        _png_chunk(b"PLTE", b"".join(bytes.fromhex(colour[1:]) for colour in palette)),
        _png_chunk(b"IDAT", zlib.compress(lines.tobytes())),
        _png_chunk(b"IEND", b""),
    ]
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(chunks)).decode()


def _png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
