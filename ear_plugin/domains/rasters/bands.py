"""What every reader of rasters does alike: naming bands, choosing among them and finding NoData codes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...model.value_checks import missing_codes

_LEAST_UNEXPLAINED = 1e-8
"""If the earlier bands leave a smaller share of a band's variance, it is made of them, up to rounding."""


def band_names(raster: str, numbers: Sequence[int], descriptions: Sequence[str]) -> list[str]:
    """Name the covariates that come from the bands of one raster.

    The first band takes the name of the ``raster``, by which priors and scripts know it. The others add their
    ``descriptions`` to that, or their ``numbers`` if any description is missing or repeated.
    """
    if not all(descriptions) or len(set(descriptions)) < len(descriptions):
        descriptions = [f"band {number}" for number in numbers]
    return [raster, *(f"{raster} {description}" for description in descriptions[1:])]


def informative_bands(samples: Sequence[Array]) -> list[int]:
    """The positions of the first band, and of each other that adds something, from samples of their cells.

    A band that is empty, constant, or a linear mix of earlier ones could not be a covariate beside them.
    """
    kept = [0]
    for position in range(1, len(samples)):
        if _adds_information(samples[position], [samples[earlier] for earlier in kept]):
            kept.append(position)
    return kept


def _adds_information(sample: Array, earlier_samples: list[Array]) -> bool:
    """Whether a band varies in a way that a linear regression on the earlier bands does not explain."""
    columns = np.column_stack([sample, *earlier_samples])
    columns = columns[~np.isnan(columns).any(axis=1)]
    if len(columns) < 2:
        return False
    centred = columns - columns.mean(axis=0)
    band = centred[:, 0]
    earlier = centred[:, 1:]
    residuals = band - earlier @ np.linalg.lstsq(earlier, band, rcond=None)[0]
    varies = np.ptp(columns[:, 0]) > 0
    return bool(varies and residuals @ residuals > _LEAST_UNEXPLAINED * (band @ band))


def undeclared_codes(sample: Array) -> tuple[float, ...]:
    """The codes for "missing", such as −9999, that occur more than once in a ``sample`` of cells."""
    values = sample[~np.isnan(sample)]
    return tuple(code for code in missing_codes(values) if np.count_nonzero(values == code) > 1)


def without_codes(values: Array, codes: Sequence[float]) -> Array:
    """The values with NaN in place of any of the ``codes``. With no codes, the array is not copied."""
    if not codes:
        return values
    return np.where(np.isin(values, codes), np.nan, values)


def codes_warning(codes: Sequence[float], cells: str) -> str:
    """The warning that some ``codes`` were taken as NoData. ``cells`` says where, as in "24 cells"."""
    listed = " or ".join(f"{code:.10g}" for code in codes)
    return (
        f"{cells} hold {listed}, a code for 'missing', and were taken as NoData. If they are real, set "
        "Outliers to Trust every value."
    )
