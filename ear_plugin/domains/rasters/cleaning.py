"""Finds the outliers and the codes for "missing" in a raster, and hides them from the model.

A spike is a cell far outside the range of its eight neighbours, as judged by a ``SpikeRule`` and no model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array, Window, sample_indices, tiles
from ...checks.outliers.spikes import SpikeRule, leaps, row_medians
from ...checks.predictive import with_predictive_verdicts
from ...geometry.placement import RasterPlacement
from ...graphs.rings import grid_rings
from ...likelihoods.links import Link
from ...likelihoods.transforms import check_transform
from ...model.value_checks import missing_codes
from ...progress import Monitor
from ...results.excess import prediction_of_kept_values
from ...results.extremes import FlaggedValue
from ...results.fit import Fit
from ...results.patches import Patch, patched
from .bands import codes_warning, undeclared_codes
from .plan import Tile, TilePlan
from .screening import probe_windows
from .source import Block, Source, placement_of, with_halo

_TILE_SIDE = 2048
_CELLS_PER_PROBE = 400
"""The rule for spikes is learned from the neighbours of this many cells in each probed window."""
_NO_SPIKES = SpikeRule(np.inf, None, np.inf)


@dataclass(frozen=True, eq=False)
class OutlierScan:
    """The spikes and codes that one pass over a raster has found, and a summary of the other values."""

    spikes: tuple[FlaggedValue, ...]
    """In row order. The model sees the median of each one's neighbours."""
    codes: tuple[float, ...]
    """The undeclared codes for "missing" that recur. The model sees them as gaps."""
    coded: int
    """The number of cells that hold one of those."""
    ends: tuple[float, ...]
    """The least and the greatest of the values that the model sees."""
    count: int
    """The number of those values."""
    is_complete: bool
    """Whether every cell has one."""
    fills: bool
    """Whether the raster is to be filled. A spike that is a lone code is then a gap too. In a raster that is
    to be smoothed it is replaced like any other spike, and leaves no hole."""

    @classmethod
    def scan(cls, source: Source, transform: str, trust: bool, fills: bool, monitor: Monitor) -> OutlierScan:
        """Read the whole raster, and refuse it if it has a value that the ``transform`` cannot take.

        With ``trust``, no value is taken for a spike or for a code.
        """
        sample = np.zeros(0)
        codes: tuple[float, ...] = ()
        rule = _NO_SPIKES
        if not trust:
            probes = [source.read(window) for window in probe_windows(source.shape)]
            sample = np.concatenate([block.values[block.observed] for block in probes])
            codes = undeclared_codes(sample)
            rule = _learn_rule([_usable_values(block, codes) for block in probes])

        spikes: list[FlaggedValue] = []
        tile_ends = []
        coded_count = 0
        value_count = 0
        for window in monitor.each(tiles(source.shape, _TILE_SIDE)):
            outer, inner = with_halo(window, 1, source.shape)
            block = source.read(outer)
            values = _usable_values(block, codes)

            cells = _find_spikes(values, inner, rule)
            if len(cells):
                medians = row_medians(_neighbour_values(values, cells))
                rows, columns = np.divmod(cells, values.shape[1])
                indices = (rows + outer[0].start) * source.shape[1] + columns + outer[1].start
                spikes += map(FlaggedValue, indices.tolist(), values.flat[cells].tolist(), medians.tolist())
                values = values.copy()
                values.flat[cells] = medians

            cleaned = values[inner]
            check_transform(transform, cleaned)
            if codes:
                coded_count += int(np.count_nonzero(block.observed[inner] & np.isnan(cleaned)))
            value_count += cleaned.size - int(np.count_nonzero(np.isnan(cleaned)))
            tile_ends += [np.fmin.reduce(cleaned, axis=None), np.fmax.reduce(cleaned, axis=None)]

        known_ends = [float(end) for end in tile_ends if not np.isnan(end)]
        return cls(
            spikes=tuple(sorted(_with_lone_codes(spikes, sample), key=lambda spike: spike.index)),
            codes=codes,
            coded=coded_count,
            ends=(min(known_ends, default=0.0), max(known_ends, default=0.0)),
            count=value_count,
            is_complete=bool(value_count == source.shape[0] * source.shape[1]),
            fills=fills,
        )

    @property
    def is_needed(self) -> bool:
        """Whether the model is to see anything other than the raster itself."""
        return bool(self.spikes or self.codes)

    def in_window(self, window: Window, width: int) -> tuple[tuple[Array, Array], list[FlaggedValue]]:
        """Find the spikes in a window of a raster of this ``width``.

        Returns their rows and columns within the window, and the spikes themselves.
        """
        window_rows, window_columns = window
        rows, columns = np.divmod(np.array([spike.index for spike in self.spikes], dtype=int), width)
        is_in_rows = (rows >= window_rows.start) & (rows < window_rows.stop)
        is_in_columns = (columns >= window_columns.start) & (columns < window_columns.stop)
        inside = np.flatnonzero(is_in_rows & is_in_columns)
        cells = (rows[inside] - window_rows.start, columns[inside] - window_columns.start)
        return cells, [self.spikes[position] for position in inside]

    def told(self, fit: Fit, width: int) -> Fit:
        """Add the whole raster's outliers, range of values and codes to a fit, which saw only clean cells.

        The raster's ``width`` serves to name a cell by its row and column.
        """
        fit = replace(fit, extremes=self.spikes, naming=partial(_name_cell, width))
        has_outliers = any(spike.is_flagged for spike in self.spikes)
        if fit.data is not None:
            data = replace(fit.data, lowest=self.ends[0], highest=self.ends[1], omits_outliers=has_outliers)
            fit = replace(fit, data=data)
        if fit.validation is not None and has_outliers:
            validation = replace(fit.validation, population=self.count).with_outliers(self.spikes)
            fit = with_predictive_verdicts(replace(fit, validation=validation))
        notes = [codes_warning(self.codes, f"{self.coded:,} cells")] if self.coded else []
        return fit.noting(notes)


@dataclass(frozen=True, eq=False)
class CleanSource:
    """A ``Source`` as the model is to see it, with its spikes replaced and its codes turned into gaps."""

    source: Source
    cleaning: OutlierScan

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def frame(self) -> Array:
        return self.source.frame

    @property
    def placement(self) -> RasterPlacement:
        return placement_of(self.source)

    def read(self, window: Window) -> Block:
        block = self.source.read(window)
        values = np.where(np.isin(block.values, self.cleaning.codes), np.nan, block.values)
        cells, spikes = self.cleaning.in_window(window, self.shape[1])
        is_gap = [self.cleaning.fills and spike.kind == "code" for spike in spikes]
        values[cells] = np.where(is_gap, np.nan, [spike.predicted for spike in spikes])
        return replace(block, values=values)


@dataclass(frozen=True, eq=False)
class CleanPlan:
    """Wraps a ``TilePlan`` that was fitted to the clean raster, and gives each outlier its own value back."""

    fit: Fit
    plan: TilePlan
    cleaning: OutlierScan
    uncertainty: str

    @property
    def windows(self) -> list[Window]:
        return self.plan.windows

    @property
    def link(self) -> Link:
        return self.plan.link

    @property
    def noise(self) -> float:
        return self.plan.noise

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        """Predict a tile from the cleaned raster, and then give each outlier its own value back."""
        tile = self.plan.predict(CleanSource(source, self.cleaning), window, monitor)
        (rows, columns), spikes = self.cleaning.in_window(window, source.shape[1])
        is_outlier = [spike.is_flagged for spike in spikes]
        if not any(is_outlier):
            return tile
        tile_width = window[1].stop - window[1].start
        entries = (rows * tile_width + columns)[is_outlier]
        values = np.array([spike.value for spike in spikes])[is_outlier]
        predicted = np.array([spike.predicted for spike in spikes])[is_outlier]
        outliers = prediction_of_kept_values(values, predicted, self.link, self._outlier_variance())
        return replace(tile, prediction=patched(tile.prediction, [Patch(entries, outliers)]))

    def _outlier_variance(self) -> float:
        """The variance, on the latent scale, with which an outlier keeps its value."""
        if self.cleaning.fills:
            # Gap filling takes every value as exact.
            return 0.0
        if self.uncertainty == "observation":
            # A new observation has noise of its own, as well as that of the value.
            return 2 * self.noise
        return self.noise


def _usable_values(block: Block, codes: tuple[float, ...]) -> Array:
    """A block's values, with NaN where they are not observed or hold a code. It need not be a copy."""
    is_usable = block.observed
    if codes:
        is_usable = is_usable & ~np.isin(block.values, codes)
    return block.values if is_usable.all() else np.where(is_usable, block.values, np.nan)


def _neighbour_values(grid: Array, cells: Array) -> Array:
    """The values around the ``cells`` with these flat indices, as cell × 8, with NaN for no neighbour."""
    beside, at_corners, _ = grid_rings((grid.shape[0], grid.shape[1]), cells)
    neighbours = np.hstack([beside, at_corners])
    return np.where(neighbours >= 0, grid.ravel()[neighbours], np.nan)


def _learn_rule(grids: list[Array]) -> SpikeRule:
    """Learn how much a cell's neighbours usually differ, from a sample of the cells in some grids."""
    samples = [_neighbour_values(grid, sample_indices(grid.size, _CELLS_PER_PROBE)) for grid in grids]
    return SpikeRule.learn(np.vstack(samples))


def _find_spikes(grid: Array, inner: Window, rule: SpikeRule) -> Array:
    """The flat indices in a grid of the spikes that lie in its ``inner`` window."""
    if rule.typical == np.inf:
        return np.zeros(0, dtype=int)
    is_inner = np.zeros(grid.shape, dtype=bool)
    is_inner[inner] = True
    # A quick test against the rows above and below leaves few cells for the full one.
    suspects = leaps(grid, rule.least_jump)
    suspects = suspects[is_inner.flat[suspects]]
    return suspects[rule.stands_out(grid.flat[suspects], _neighbour_values(grid, suspects))]


def _with_lone_codes(spikes: list[FlaggedValue], sample: Array) -> list[FlaggedValue]:
    """Mark as codes those spikes that look like a code for "missing" beside a ``sample`` of the values."""
    if not spikes:
        return spikes
    codes = missing_codes(np.unique(np.append(sample, [spike.value for spike in spikes])))
    return [replace(spike, kind="code") if spike.value in codes else spike for spike in spikes]


def _name_cell(width: int, index: int) -> str:
    return f"the cell in row {index // width}, column {index % width}"
