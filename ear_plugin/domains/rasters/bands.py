"""What every reader of rasters does alike: naming bands, choosing among them and finding NoData codes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...model.value_checks import missing_codes

_EXPLAINED = 1e-8
"""A band with under this share of its variance left by the earlier ones is made of them, up to rounding."""


def band_names(raster: str, numbers: Sequence[int], descriptions: Sequence[str]) -> list[str]:
    """The first band goes by the name of the ``raster``, by which priors and scripts know it."""
    if not all(descriptions) or len(set(descriptions)) < len(descriptions):
        descriptions = [f"band {number}" for number in numbers]
    return [raster, *(f"{raster} {description}" for description in descriptions[1:])]


def informative_bands(samples: Sequence[Array]) -> list[int]:
    """The positions of the first band, and of each other that adds something, from samples of their cells.

    One that is empty, constant, or a linear mix of earlier ones could not be a covariate beside them.
    """
    kept = [0]
    for position, sample in enumerate(samples[1:], 1):
        columns = np.column_stack([sample, *(samples[one] for one in kept)])
        columns = columns[~np.isnan(columns).any(axis=1)]
        if len(columns) < 2:
            continue
        centred = columns - columns.mean(axis=0)
        band, earlier = centred[:, 0], centred[:, 1:]
        left = band - earlier @ np.linalg.lstsq(earlier, band, rcond=None)[0]
        if np.ptp(columns[:, 0]) > 0 and left @ left > _EXPLAINED * (band @ band):
            kept.append(position)
    return kept


def undeclared_codes(sample: Array) -> tuple[float, ...]:
    """The codes for "missing", such as −9999, that recur in a ``sample`` of a raster's cells."""
    values = sample[~np.isnan(sample)]
    return tuple(code for code in missing_codes(values) if np.count_nonzero(values == code) > 1)


def without_codes(values: Array, codes: Sequence[float]) -> Array:
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def codes_warning(codes: Sequence[float], cells: str) -> str:
    """``cells`` says which hold them, as in "24 cells"."""
    named = " or ".join(f"{code:.10g}" for code in codes)
    return (
        f"{cells} hold {named}, a code for 'missing', and were taken as NoData. If they are real, set "
        "Outliers to Trust every value."
    )
