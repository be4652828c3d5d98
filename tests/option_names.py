"""The words by which a message names an option. Every run of the tests is held to them."""

import re

from qgis import core

NAMES = {
    "TRANSFORM": r"\btransform\b|square root",
    "FAMILY": r"\bfamily\b|\b(Poisson|Binomial|Binary|Gamma|Hurdle|Beta)\b",
    "MODEL MODELS": r"another model|\b(EAR|Autologistic|Matérn) model",
    "PRIORS": r"\bpriors?\b|fix a parameter",
    "COVARIATES COVARIATE_RASTERS": r"\bcovariates\b",
    "EXPOSURE": r"\bexposure\b",
    "PIXEL_SIZE": r"pixel size|larger pixels",
    "EXTENT": r"\b(an|another|smaller|larger) extent",
    "MASK": r"\ba study area",
    "MESH_SIZE": r"mesh size",
    "TILE_SIZE": r"tile size",
    "EFFORT": r"raise the effort",
    "INFERENCE": r"\binference\b|\bMCMC\b|Nested Laplace",
    "OUTLIERS": r"Trust every value",
    "STRUCTURE": r"\bstructure\b",
    "SEASON": r"(its|the) season",
    "DATE_ORDER": r"Order of dates",
    "CLASS_RASTERS": r"Class rasters",
    "NEIGHBOURS": r"k nearest|set Neighbours",
    "SNAP": r"\bsnap\b",
    "TAPER": r"\ba taper\b",
    "TREND": r"set the trend",
    "SAMPLER": r"collapsed sampler",
    "HIDDEN_RANGE": r"hidden range",
}
_ADVISES = re.compile(r"\b(try|use|set|choose|give|fix|raise|add|tick|clear|change)\b", re.IGNORECASE)


def absent_options(tool, messages):
    """The keys of the options that some advice names but the tool lacks, each with its sentence."""
    registry = core.QgsApplication.processingRegistry()
    keys = {one.name() for one in registry.algorithmById(f"ear:{tool}").parameterDefinitions()}
    titles = [one.displayName() for one in registry.providerById("ear").algorithms()]
    absent = []
    for sentence in (one for message in messages for one in re.split(r"(?<=[.:])\s+", message)):
        advice = _ADVISES.search(sentence)
        # Advice to use another tool may name the options of that one.
        if advice is None or any(title in sentence for title in titles):
            continue
        words = sentence[advice.start() :]
        named = [any_of for any_of, pattern in NAMES.items() if re.search(pattern, words, re.IGNORECASE)]
        named += re.findall(r"\(([A-Z]+(?:_[A-Z]+)+)\)", words)
        absent += [(any_of, sentence) for any_of in named if not keys & set(any_of.split())]
    return absent
