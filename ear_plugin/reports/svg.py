"""The text of an SVG drawing and the room that it takes, for both charts and maps.

Positions are in the units of the drawing, from its top left corner, with y increasing downwards.
"""

from __future__ import annotations

from html import escape

CHARACTER_WIDTH = 6.2
"""The mean width of a character at the usual font size of 11."""
LINE_HEIGHT = 15
CENTRED = ' text-anchor="middle"'
RIGHT_ALIGNED = ' text-anchor="end"'


def svg_text(x: float, y: float, words: str, attributes: str = "") -> str:
    """A text element whose baseline is at ``y``. Any ``attributes`` must begin with a space."""
    return f'<text x="{x:.1f}" y="{y:.1f}"{attributes}>{escape(words)}</text>'
