"""Remedies that only some tools offer. A message suggests them all, and each tool keeps those that it has."""

from __future__ import annotations

import re
from collections.abc import Container

TRANSFORM = "another transform"
NON_NEGATIVE_TRANSFORM = "the Automatic transform"
COVARIATES = "covariates"
MODEL = "another model"
GAMMA = "the Gamma family"
COUNT_FAMILY = "a family for counts"
FIXED_NOISE = "a small fixed noise_sd in the priors"
EXPOSURE = "giving an exposure"
LARGER_PIXELS = "a larger pixel size"
SMALLER_EXTENT = "a smaller extent"
SMALLER_TILES = "a smaller tile size"
COARSER_MESH = "a larger mesh size"
LESS_DATA = "a smaller part of the data"

_NEEDS = {
    TRANSFORM: ("TRANSFORM",),
    NON_NEGATIVE_TRANSFORM: ("TRANSFORM",),
    COVARIATES: ("COVARIATES", "COVARIATE_RASTERS"),
    MODEL: ("MODEL", "MODELS"),
    GAMMA: ("FAMILY",),
    COUNT_FAMILY: ("FAMILY",),
    FIXED_NOISE: ("PRIORS",),
    EXPOSURE: ("EXPOSURE",),
    LARGER_PIXELS: ("PIXEL_SIZE",),
    SMALLER_EXTENT: ("EXTENT",),
    SMALLER_TILES: ("TILE_SIZE",),
    COARSER_MESH: ("MESH_SIZE",),
    LESS_DATA: ("INPUT",),
}
"""The keys of the options that offer each remedy. Any one of them will do."""
_REMEDY = "|".join(map(re.escape, _NEEDS))
_SUGGESTION = re.compile(rf"(?P<space> ?)Try (?P<remedies>(?:{_REMEDY})(?:(?:, | or )(?:{_REMEDY}))*)\.")
"""Matches a sentence that ``suggest`` wrote, with any space before it."""


def suggest(*remedies: str) -> str:
    """Write the sentence "Try this, that or the other." from some of the phrases above."""
    *others, last = remedies
    if not others:
        return f"Try {last}."
    return f"Try {', '.join(others)} or {last}."


def only_offered(message: str, keys: Container[str]) -> str:
    """Remove from a ``message`` the remedies that a tool does not offer. ``keys`` are those of its options.

    A sentence with no remedy left is removed altogether.
    """

    def shortened(sentence: re.Match[str]) -> str:
        remedies = re.split(", | or ", sentence["remedies"])
        offered = [remedy for remedy in remedies if any(key in keys for key in _NEEDS[remedy])]
        if not offered:
            return ""
        return sentence["space"] + suggest(*offered)

    return _SUGGESTION.sub(shortened, message)
