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
from .source import Block


@dataclass(frozen=True, eq=False)
class TargetCells:
    """``known`` has the values that gap filling keeps."""

    window: Window
    uncertainty: str
    cells: Array
    known: Array | None
    unfilled: dict[str, int]

    @classmethod
    def of(
        cls, block: Block, window: Window, options: RasterOptions, design: Design, holes: Holes | None
    ) -> TargetCells:
        found = cls(window, options.uncertainty, block.observed, None, block.unsmoothed())
        if options.fill:
            inside = np.ones(block.values.shape, dtype=bool) if block.inside is None else block.inside
            gaps = inside & np.isnan(block.values)
            outside = {"they lie outside the study area": int((~inside).sum())}
            found = cls(window, options.uncertainty, gaps, np.where(inside, block.values, np.nan), outside)
            found = found.less(~block.covered[gaps], "a covariate has no value there")
        if options.classes:
            matrix = design.encoder.encode(block[found.cells].covariates, int(found.cells.sum()))
            found = found.less(
                np.isnan(matrix).any(axis=1), "a covariate has a class there that no value has"
            )
        if holes is not None:
            is_open = ~holes.within(window, block)[found.cells]
            found = found.less(is_open, "they reach the edge, and only holes were to be filled")
        return found

    def less(self, dropped: Array, reason: str) -> TargetCells:
        """``dropped`` runs over the wanted cells."""
        cells = self.cells.copy()
        cells[self.cells] = ~dropped
        return replace(self, cells=cells, unfilled={**self.unfilled, reason: int(dropped.sum())})

    def tile(self, surface: Moments, link: Link, noise: Numbers) -> Tile:
        """From η at the wanted cells, and the noise variance there."""
        noises = np.full(self.cells.shape, np.median(noise) if np.size(noise) else 0.0)
        noises[self.cells] = noise
        prediction = NormalPrediction.of_surface(
            surface.scattered(self.cells), link, noises, self.uncertainty
        )
        return Tile(self.window, replace(prediction, known=self.known), self.unfilled)
