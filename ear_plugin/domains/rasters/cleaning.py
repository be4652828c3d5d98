"""One pass over a raster for its wild cells, and the raster as a model is to see it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array, Window, some_of, tiles
from ...checks.outliers.spikes import SpikeRule, leaps, middle_of
from ...checks.predictive import with_predictive_verdicts
from ...geometry.placement import Placement
from ...graphs.rings import grid_rings
from ...likelihoods.links import Link
from ...likelihoods.transforms import check_transform
from ...model.value_checks import missing_codes
from ...progress import Monitor
from ...results.excess import own_measurements
from ...results.extremes import FlaggedValue
from ...results.fit import Fit
from ...results.patches import Patch, patched
from .bands import codes_warning, undeclared_codes
from .plan import Tile, TilePlan
from .screening import probe_windows
from .source import Block, Source, grown, placement_of


def _values(block: Block, codes: tuple[float, ...] = ()) -> Array:
    is_used = block.observed & ~np.isin(block.values, codes) if codes else block.observed
    return block.values if is_used.all() else np.where(is_used, block.values, np.nan)


def _around(values: Array, cells: Array) -> Array:
    """The eight neighbours of some cells, NaN where there is none."""
    members = np.hstack(grid_rings((values.shape[0], values.shape[1]), cells)[:2])
    return np.where(members >= 0, values.ravel()[members], np.nan)


def _by_row_and_column(width: int, index: int) -> str:
    return f"the cell in row {index // width}, column {index % width}"


@dataclass(frozen=True, eq=False)
class Cleaning:
    """For the model, each of the ``spikes`` becomes its neighbours' median, and each of the ``codes`` a gap.

    ``ends`` are the least and the greatest of the ``count`` values that remain. In a raster that is to be
    filled, a lone code is a gap too. In one that is to be smoothed it is a spike, and leaves no hole.
    """

    spikes: tuple[FlaggedValue, ...]
    codes: tuple[float, ...]
    coded: int
    ends: tuple[float, ...]
    count: int
    is_complete: bool
    fills: bool

    @classmethod
    def scan(cls, source: Source, transform: str, trust: bool, fills: bool, monitor: Monitor) -> Cleaning:
        """It also refuses any value that the ``transform`` cannot take."""
        rule, codes = SpikeRule(np.inf, None, np.inf), tuple[float, ...]()
        sample = np.zeros(0)
        if not trust:
            probes = list(map(source.read, probe_windows(source.shape)))
            sample = np.concatenate([block.values[block.observed] for block in probes])
            codes = undeclared_codes(sample)
            grids = [_values(block, codes) for block in probes]
            rule = SpikeRule.learn(np.vstack([_around(grid, some_of(grid.size, 400)) for grid in grids]))
        spikes, ends, coded, is_complete = list[FlaggedValue](), [], 0, True
        count = 0
        for window in monitor.each(tiles(source.shape, 2048)):
            outer, inner = grown(window, 1, source.shape)
            block = source.read(outer)
            values, is_own = _values(block, codes), np.zeros(block.values.shape, dtype=bool)
            is_own[inner] = True
            cells = np.zeros(0, dtype=int) if rule.typical == np.inf else leaps(values, rule.least_jump)
            cells = cells[is_own.flat[cells]]
            cells = cells[rule.is_wild(values.flat[cells], _around(values, cells))]
            predicted, (rows, columns) = middle_of(_around(values, cells)), np.divmod(cells, values.shape[1])
            indices = (rows + outer[0].start) * source.shape[1] + columns + outer[1].start
            spikes += map(FlaggedValue, indices.tolist(), values.flat[cells].tolist(), predicted.tolist())
            if len(cells):
                values = values.copy()
                values.flat[cells] = predicted
            own = values[inner]
            check_transform(transform, own)
            coded += int(np.count_nonzero(block.observed[inner] & np.isnan(own))) if codes else 0
            known = own.size - int(np.count_nonzero(np.isnan(own)))
            count += known
            is_complete &= known == own.size
            ends += [np.fmin.reduce(own, axis=None), np.fmax.reduce(own, axis=None)]
        finite = [float(end) for end in ends if end == end] or [0.0]
        lone_codes = (
            missing_codes(np.unique(np.append(sample, [one.value for one in spikes]))) if spikes else []
        )
        spikes = [replace(one, kind="code") if one.value in lone_codes else one for one in spikes]
        spikes.sort(key=lambda one: one.index)
        return cls(tuple(spikes), codes, coded, (min(finite), max(finite)), count, is_complete, fills)

    @property
    def is_needed(self) -> bool:
        return bool(self.spikes or self.codes)

    def in_window(self, window: Window, width: int) -> tuple[tuple[Array, Array], list[FlaggedValue]]:
        """The spikes' rows and columns there, and those spikes."""
        rows, columns = np.divmod(np.array([one.index for one in self.spikes], dtype=int), width)
        rows, columns = rows - window[0].start, columns - window[1].start
        (height, length) = (run.stop - run.start for run in window)
        here = np.flatnonzero((rows >= 0) & (rows < height) & (columns >= 0) & (columns < length))
        return (rows[here], columns[here]), [self.spikes[number] for number in here]

    def told(self, fit: Fit, width: int) -> Fit:
        """The fit to a sample of the clean cells, with what is known of the whole raster."""
        note = codes_warning(self.codes, f"{self.coded:,} cells")
        fit = replace(fit, extremes=self.spikes, naming=partial(_by_row_and_column, width))
        has_outliers = any(one.is_flagged for one in self.spikes)
        if fit.data is not None:
            data = replace(fit.data, lowest=self.ends[0], highest=self.ends[1], omits_outliers=has_outliers)
            fit = replace(fit, data=data)
        if fit.validation is not None and has_outliers:
            validation = replace(fit.validation, population=self.count).with_outliers(self.spikes)
            fit = with_predictive_verdicts(replace(fit, validation=validation))
        return fit.noting([note] if self.coded else [])


@dataclass(frozen=True, eq=False)
class CleanSource:
    source: Source
    cleaning: Cleaning

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def frame(self) -> Array:
        return self.source.frame

    @property
    def placement(self) -> Placement:
        return placement_of(self.source)

    def read(self, window: Window) -> Block:
        block = self.source.read(window)
        cells, spikes = self.cleaning.in_window(window, self.shape[1])
        values = np.where(np.isin(block.values, self.cleaning.codes), np.nan, block.values)
        is_gap = [self.cleaning.fills and one.kind == "code" for one in spikes]
        values[cells] = np.where(is_gap, np.nan, [one.predicted for one in spikes])
        return replace(block, values=values)


@dataclass(frozen=True, eq=False)
class CleanPlan:
    """A ``plan`` that was fitted to the clean raster. Each outlier keeps its value in its own cell."""

    fit: Fit
    plan: TilePlan
    cleaning: Cleaning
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
        tile = self.plan.predict(CleanSource(source, self.cleaning), window, monitor)
        (rows, columns), spikes = self.cleaning.in_window(window, source.shape[1])
        is_flagged = [one.is_flagged for one in spikes]
        if not any(is_flagged):
            return tile
        entries = (rows * (window[1].stop - window[1].start) + columns)[is_flagged]
        values = np.array([one.value for one in spikes])[is_flagged]
        predicted = np.array([one.predicted for one in spikes])[is_flagged]
        # Gap filling takes every value as exact. A new observation has noise of its own beside the value's.
        copies = 0 if self.cleaning.fills else 2 if self.uncertainty == "observation" else 1
        own = own_measurements(values, predicted, self.link, copies * self.noise)
        return replace(tile, prediction=patched(tile.prediction, [Patch(entries, own)]))
