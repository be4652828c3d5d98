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
_ANY = "|".join(map(re.escape, _NEEDS))
_SUGGESTION = re.compile(rf"(?P<space> ?)Try (?P<remedies>(?:{_ANY})(?:(?:, | or )(?:{_ANY}))*)\.")


def suggest(*remedies: str) -> str:
    """The sentence "Try this, that or the other.", from the phrases above."""
    *others, last = remedies
    return f"Try {', '.join(others)} or {last}." if others else f"Try {last}."


def only_offered(message: str, keys: Container[str]) -> str:
    """The ``message`` without the suggestions that a tool whose options have these ``keys`` cannot follow."""

    def shortened(sentence: re.Match[str]) -> str:
        remedies = re.split(", | or ", sentence["remedies"])
        offered = [remedy for remedy in remedies if any(key in keys for key in _NEEDS[remedy])]
        return sentence["space"] + suggest(*offered) if offered else ""

    return _SUGGESTION.sub(shortened, message)
