"""Which bands of a raster a run uses, what it calls them, and which of their values mean "missing"."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...ear_plugin.findings import listing
from ..framework.job import Job
from ..layers.reading.bands import Band
from ..layers.reading.raster import RasterSource


def first_bands(job: Job, rasters: Sequence[RasterSource]) -> list[Band]:
    """The first band of each raster, with a warning about any raster that has more."""
    multiband_names = [raster.whole_name for raster in rasters if len(raster.bands) > 1]
    if multiband_names:
        job.warn(f"Only the first band of {listing(multiband_names)} was used.")
    return [Band(raster, raster.bands[0]) for raster in rasters]


def covariate_bands(job: Job, raster: RasterSource, raster_name: str) -> dict[str, Band]:
    """The bands of a raster as covariates, by name. Of several, those that add nothing are left out."""
    from ...ear_plugin.domains.rasters.bands import band_names, informative_bands

    descriptions = [raster.description(number) for number in raster.bands]
    names = band_names(raster_name, raster.bands, descriptions)
    bands = [with_missing_codes(job, Band(raster, number), name) for number, name in zip(raster.bands, names)]
    if len(bands) == 1:
        return {raster_name: bands[0]}

    kept = informative_bands([band.probed_cells() for band in bands])
    kept_names = [names[position] for position in kept]
    job.say(f"The bands of {raster_name} are covariates: {listing(kept_names)}.")
    dropped_names = [name for position, name in enumerate(names) if position not in kept]
    if dropped_names:
        job.warn(
            "These bands are empty, constant or made of the bands before them, and were left out: "
            f"{listing(dropped_names)}."
        )
    return {names[position]: bands[position] for position in kept}


def with_missing_codes(job: Job, band: Band, name: str) -> Band:
    """The band, set to read any undeclared code for "missing", such as −9999, as NoData.

    Codes are looked for only if outliers are handled automatically. The warning calls the band ``name``.
    """
    from ...ear_plugin.domains.rasters.bands import codes_warning, undeclared_codes

    codes = undeclared_codes(band.probed_cells()) if job.choice("OUTLIERS") == "auto" else ()
    if codes:
        job.warn(codes_warning(codes, f"Some cells of {name}"))
    return replace(band, codes=codes)


def refuse_classes(job: Job, band: Band) -> None:
    """Check that a band with a colour table or category names holds quantities, and not class codes."""
    from ...ear_plugin.domains.rasters.screening import check_not_classes

    if band.has_classes:
        for warning in check_not_classes(band.probes()):
            job.warn(warning)
