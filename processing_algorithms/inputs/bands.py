"""Which bands of a raster a run uses, what it calls them, and which of their values mean "missing"."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...ear_plugin.findings import listing
from ..framework.job import Job
from ..layers.reading.bands import Band
from ..layers.reading.raster import RasterSource


def first_bands(job: Job, sources: Sequence[RasterSource]) -> list[Band]:
    """For rasters that each stand for one thing."""
    layered = [source.whole_name for source in sources if len(source.bands) > 1]
    if layered:
        job.warn(f"Only the first band of {listing(layered)} was used.")
    return [Band(source, source.bands[0]) for source in sources]


def covariate_bands(job: Job, source: RasterSource, name: str) -> dict[str, Band]:
    """Each band that adds something is a covariate of its own."""
    from ...ear_plugin.domains.rasters.bands import band_names, informative_bands

    names = band_names(name, source.bands, [source.description(number) for number in source.bands])
    bands = [screened(job, Band(source, number), own) for number, own in zip(source.bands, names)]
    if len(bands) == 1:
        return {name: bands[0]}
    kept = informative_bands([band.probed_cells() for band in bands])
    job.say(f"The bands of {name} are covariates: {listing([names[position] for position in kept])}.")
    if len(kept) < len(bands):
        job.warn(
            "These bands are empty, constant or made of the bands before them, and were left out: "
            f"{listing([own for position, own in enumerate(names) if position not in kept])}."
        )
    return {names[position]: bands[position] for position in kept}


def screened(job: Job, band: Band, name: str) -> Band:
    """The band with any code for "missing" as NoData, unless every value is to be trusted."""
    from ...ear_plugin.domains.rasters.bands import codes_warning, undeclared_codes

    codes = undeclared_codes(band.probed_cells()) if job.choice("OUTLIERS") == "auto" else ()
    if codes:
        job.warn(codes_warning(codes, f"Some cells of {name}"))
    return replace(band, codes=codes)


def refuse_classes(job: Job, band: Band) -> None:
    from ...ear_plugin.domains.rasters.screening import check_not_classes

    if band.has_classes:
        for warning in check_not_classes(band.probes()):
            job.warn(warning)
