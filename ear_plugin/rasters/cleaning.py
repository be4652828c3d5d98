"""One pass over a raster for its wild cells, and the raster as a model is to see it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, Window, some_of, tiles
from ..lattices.placement import Placement
from ..lattices.rings import grid_rings
from ..likelihoods.links import Link
from ..likelihoods.transforms import check_transform
from ..model.spikes import SpikeRule, leaps, middle_of
from ..model.value_checks import missing_codes
from ..progress import Monitor
from ..results.extremes import Extreme
from ..results.fit import Fit
from ..results.predictions import NormalPrediction
from .plan import Plan, Tile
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
    """Each of the ``spikes`` becomes its neighbours' median, and each of the ``codes`` a gap.

    ``ends`` are the least and the greatest of the values that remain.
    """

    spikes: tuple[Extreme, ...]
    codes: tuple[float, ...]
    coded: int
    ends: tuple[float, ...]
    is_complete: bool

    @classmethod
    def scan(cls, source: Source, transform: str, trust: bool, monitor: Monitor) -> Cleaning:
        """It also refuses any value that the ``transform`` cannot take."""
        rule, codes = SpikeRule(np.inf, None, np.inf), tuple[float, ...]()
        if not trust:
            probes = list(map(source.read, probe_windows(source.shape)))
            sample = np.concatenate([block.values[block.observed] for block in probes])
            # A lone one is a spike like any other, and leaves no hole.
            codes = tuple(x for x in missing_codes(sample) if np.count_nonzero(sample == x) > 1)
            grids = [_values(block, codes) for block in probes]
            rule = SpikeRule.learn(np.vstack([_around(grid, some_of(grid.size, 400)) for grid in grids]))
        spikes, ends, coded, is_complete = list[Extreme](), [], 0, True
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
            spikes += map(Extreme, indices.tolist(), values.flat[cells].tolist(), predicted.tolist())
            if len(cells):
                values = values.copy()
                values.flat[cells] = predicted
            own = values[inner]
            check_transform(transform, own)
            coded += int(np.count_nonzero(block.observed[inner] & np.isnan(own))) if codes else 0
            is_complete &= not np.isnan(own).any()
            ends += [np.fmin.reduce(own, axis=None), np.fmax.reduce(own, axis=None)]
        known = [float(end) for end in ends if end == end] or [0.0]
        return cls(
            tuple(sorted(spikes, key=lambda one: one.index)),
            codes,
            coded,
            (min(known), max(known)),
            is_complete,
        )

    @property
    def is_needed(self) -> bool:
        return bool(self.spikes or self.codes)

    def in_window(self, window: Window, width: int) -> tuple[tuple[Array, Array], Array]:
        """The spikes' rows and columns there, and their numbers."""
        rows, columns = np.divmod(np.array([one.index for one in self.spikes], dtype=int), width)
        rows, columns = rows - window[0].start, columns - window[1].start
        (height, length) = (run.stop - run.start for run in window)
        here = np.flatnonzero((rows >= 0) & (rows < height) & (columns >= 0) & (columns < length))
        return (rows[here], columns[here]), here

    def told(self, fit: Fit, width: int) -> Fit:
        note = (
            f"{self.coded:,} cells hold {' or '.join(f'{code:.10g}' for code in self.codes)}, a code for "
            "'missing', and were taken as NoData. If they are real, set Outliers to Trust every value."
        )
        fit = replace(fit, extremes=self.spikes, naming=partial(_by_row_and_column, width))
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
        block, (cells, numbers) = self.source.read(window), self.cleaning.in_window(window, self.shape[1])
        values = np.where(np.isin(block.values, self.cleaning.codes), np.nan, block.values)
        values[cells] = [self.cleaning.spikes[number].predicted for number in numbers]
        return replace(block, values=values)


@dataclass(frozen=True, eq=False)
class CleanPlan:
    """A ``plan`` that was fitted to the clean raster. In gap filling, a spike's own cell keeps its value."""

    fit: Fit
    plan: Plan
    cleaning: Cleaning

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
        if isinstance(tile.prediction, NormalPrediction) and tile.prediction.known is not None:
            cells, numbers = self.cleaning.in_window(window, source.shape[1])
            tile.prediction.known[cells] = [self.cleaning.spikes[number].value for number in numbers]
        return tile
