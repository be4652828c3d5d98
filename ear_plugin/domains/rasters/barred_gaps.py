"""Gap filling among barriers: the cells about the gaps are points on a mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ... import limits, stages
from ...arrays import Array, Window, some_of, tiles
from ...errors import InputError
from ...fitting.domain import Model
from ...fitting.fitted import FittedPart
from ...geometry.placement import Placement
from ...likelihoods.links import Link
from ...model.settings import Settings
from ...model.terms import Field
from ...pipeline.fit_model import fit_model
from ...progress import Monitor
from ...results.fit import Fit
from ..mesh.barriers import NO_BARRIER_NEAR, Barriers
from ..mesh.domain import MeshDomain, Meshing
from ..mesh.plane import MeshPlane
from ..mesh.triangulation import Mesh
from ..points.latent_lattice import LatentLattice
from ..points.surface import PointSurface
from .cell_sample import NO_VALUES
from .holes import Holes
from .plan import RasterOptions, Tile
from .source import Source, placement_of, positions
from .target_cells import TargetCells

_BANDS = (32, 16, 8, 4, 3)
"""In cells. All within a band of the gaps are used, then every second as far again, and so on."""
_AFFORDABLE = 8000
"""The widest band with no more cells than this is taken. Their mesh is solved in a second."""
_LEAST_OPEN = 0.02
"""Of the values. A river may be a small part of an image, but hardly less than this."""
_TILE = 1024


def _informative(observed: Array, gaps: Array, wraps: bool) -> tuple[Array, Array]:
    """The cells to fit to, and those of them whose neighbours are all there too."""
    distances = ndimage.distance_transform_edt(~gaps)
    if wraps:
        half = gaps.shape[1] // 2
        distances = np.minimum(
            distances, np.roll(ndimage.distance_transform_edt(~np.roll(gaps, half, 1)), -half, 1)
        )
    # Each index's largest factor that is a power of two.
    rows, columns = (np.where(x, x & -x, 2**30) for x in map(np.arange, gaps.shape))
    thinned = distances / np.minimum.outer(rows, columns)
    band = next((x for x in _BANDS if np.count_nonzero(observed & (thinned <= x)) <= _AFFORDABLE), _BANDS[-1])
    return observed & (thinned <= band), observed & (distances < band)


@dataclass(frozen=True, eq=False)
class BarredGrid:
    fit: Fit
    windows: list[Window]
    options: RasterOptions
    placement: Placement
    part: FittedPart[PointSurface]
    mesh: Mesh
    land: Array
    holes: Holes | None

    @classmethod
    def learn(cls, source: Source, options: RasterOptions, settings: Settings) -> BarredGrid:
        placement, monitor, windows = placement_of(source), settings.monitor, tiles(source.shape, _TILE)
        whole = (slice(0, source.shape[0]), slice(0, source.shape[1]))
        block = source.read(whole)
        seen = np.flatnonzero(block.observed)
        if not len(seen):
            raise InputError(NO_VALUES)
        some = np.column_stack(np.divmod(seen[some_of(len(seen), 20000)], source.shape[1])[::-1])
        lattice = LatentLattice.of_raster(placement)
        chart = MeshPlane.around(lattice, placement.centres(some), placement.probes)
        barriers, land = (
            Barriers.read(options.barriers, chart, monitor.silent()),
            np.zeros(source.shape, bool),
        )
        for window in monitor.each(windows):
            everywhere = ~land[window]
            land[window][everywhere] = barriers.covers(placement.centres(positions(everywhere, window)))
        if np.count_nonzero(block.observed & ~land) < _LEAST_OPEN * len(seen):
            raise InputError(
                "Nearly all the cells with a value lie inside the barriers. Barriers are what the "
                "pattern cannot "
                "cross, such as land. If your polygons are the water, give their outlines as lines instead."
            )
        used, surrounded = _informative(
            block.observed & ~land, block.covered & ~block.observed & ~land, placement.wraps
        )
        limits.MESH_POINTS.check(int(used.sum()))
        placed = barriers.place(placement.centres(positions(used, whole)))
        # A cell that a line runs through the middle of belongs to neither side.
        used[used.copy()] = ~placed.on_line
        cells, sample = placed.cells[~placed.on_line], block[used]
        rows = np.flatnonzero(surrounded[used]) if surrounded.any() else np.arange(len(cells))
        domain = MeshDomain(cells, lattice.layout, monitor, rows, Meshing(barriers, None, monitor.silent()))
        terms = [*options.terms(sample.covariates), Field("spde", min(source.shape) > 1, options.scales)]
        fitted = fit_model(
            Model(options.observations(sample.values), terms, domain), settings.during(stages.FIT_MODEL)
        )
        fact = (
            f"{len(cells):,} of the {block.observed.sum():,} cells with a value: all near a gap, and "
            "fewer further off"
        )
        fit = replace(fitted.fit, facts={**fitted.fit.facts, "Data": fact}).noting(
            [NO_BARRIER_NEAR] * (not barriers.is_given)
        )
        holes = Holes(source, _TILE, monitor.silent()) if options.holes_only else None
        return cls(
            fit,
            windows,
            options,
            placement,
            fitted.parts[0],
            domain.mesh(fitted.observations.observed),
            land,
            holes,
        )

    @property
    def link(self) -> Link:
        return self.part.transform.link

    @property
    def noise(self) -> float:
        return self.part.noise

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        block, design = source.read(window), self.part.design
        wanted = TargetCells.of(block, window, self.options, design, self.holes)
        wanted = wanted.less(self.land[window][wanted.cells], "they lie inside a barrier")
        cells, is_open = self.mesh.admit(self.placement.centres(positions(wanted.cells, window)))
        wanted = wanted.less(~is_open, "barriers cut them off from every value")
        matrix = design.encoder.encode(block[wanted.cells].covariates, int(is_open.sum()))
        return wanted.tile(
            self.part.surface.predict(cells[is_open], matrix, monitor)[0], self.link, self.noise
        )
