"""Which cells of a tile are predicted, and why the others are not."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Numbers, Window
from ...likelihoods.links import Link
from ...linalg.moments import Moments
from ...model.design import Design
from ...results.predictions import NormalPrediction
from .holes import Holes
from .plan import RasterOptions, Tile
from .source import LACKS_COVARIATE, OUTSIDE_STUDY_AREA, Block


@dataclass(frozen=True, eq=False)
class TargetCells:
    """The cells of one tile to be predicted: its gaps when filling, and its values when smoothing."""

    window: Window
    uncertainty: str
    cells: Array
    """Marks the targets, as row × column."""
    known: Array | None
    """The values that gap filling keeps as they are, with NaN elsewhere. It is None when smoothing."""
    unfilled: dict[str, int]
    """The number of cells that are left as NoData, by reason."""

    @classmethod
    def of(
        cls, block: Block, window: Window, options: RasterOptions, design: Design, holes: Holes | None
    ) -> TargetCells:
        """The targets in the ``block`` read from ``window``. With ``holes``, no other gap is a target."""
        if options.fill:
            inside = np.ones(block.values.shape, dtype=bool) if block.inside is None else block.inside
            gaps = inside & np.isnan(block.values)
            known = np.where(inside, block.values, np.nan)
            targets = cls(
                window, options.uncertainty, gaps, known, {OUTSIDE_STUDY_AREA: int((~inside).sum())}
            )
            targets = targets.without(~block.covered[gaps], LACKS_COVARIATE)
        else:
            targets = cls(window, options.uncertainty, block.observed, None, block.unsmoothed())
        if options.classes:
            matrix = design.encoder.encode(block[targets.cells].covariates, int(targets.cells.sum()))
            has_unseen_class = np.isnan(matrix).any(axis=1)
            targets = targets.without(has_unseen_class, "a covariate has a class there that no value has")
        if holes is not None:
            reaches_edge = ~holes.within(window, block)[targets.cells]
            targets = targets.without(reaches_edge, "they reach the edge, and only holes were to be filled")
        return targets

    def without(self, is_dropped: Array, reason: str) -> TargetCells:
        """Drop some targets, and count them under ``reason``. ``is_dropped`` has an entry for each target."""
        cells = self.cells.copy()
        cells[self.cells] = ~is_dropped
        return replace(self, cells=cells, unfilled={**self.unfilled, reason: int(is_dropped.sum())})

    def tile(self, surface: Moments, link: Link, noise: Numbers) -> Tile:
        """The finished tile, from η at the targets and the variance of the noise there."""
        typical_noise = np.median(noise) if np.size(noise) else 0.0
        noise_grid = np.full(self.cells.shape, typical_noise)
        noise_grid[self.cells] = noise
        prediction = NormalPrediction.of_surface(
            surface.scattered(self.cells), link, noise_grid, self.uncertainty
        )
        return Tile(self.window, replace(prediction, known=self.known), self.unfilled)
