"""Gap filling among barriers: the cells around the gaps are fitted as points on a mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ... import limits, stages
from ...arrays import Array, Window, sample_indices, tiles
from ...errors import InputError
from ...fitting.domain import Model
from ...fitting.fitted import FittedPart
from ...geometry.placement import RasterPlacement
from ...likelihoods.links import Link
from ...model.settings import Settings
from ...model.terms import Field
from ...pipeline.fit_model import fit_model
from ...progress import Monitor
from ...results.fit import Fit
from ..mesh.barriers import NO_BARRIER_NEAR, Barriers
from ..mesh.domain import MeshBuilder, MeshDomain
from ..mesh.plane import MeshChart
from ..mesh.triangulation import Mesh
from ..points.latent_lattice import LatentLattice
from ..points.surface import PointSurface
from .cell_sample import NO_VALUES
from .holes import Holes
from .plan import RasterOptions, Tile
from .source import Source, cell_positions, placement_of, whole_window
from .target_cells import TargetCells

_BAND_WIDTHS = (32, 16, 8, 4, 3)
"""The widths, in cells, that are tried for the band around the gaps in which every cell is used."""
_AFFORDABLE_CELLS = 8000
"""The widest band that gives no more cells than this is taken. Their mesh is solved in a second."""
_LEAST_OPEN_SHARE = 0.02
"""Of the values, outside the barriers. A river may be a small part of an image, but hardly less than this."""
_CELLS_FOR_PLANE = 20000
"""The mesh's plane is laid around at most this many of the cells with a value."""
_TILE_SIDE = 1024


@dataclass(frozen=True, eq=False)
class BarrierRasterPlan:
    """The ``TilePlan`` that fills gaps with an SPDE field, which does not cross the barriers."""

    fit: Fit
    windows: list[Window]
    options: RasterOptions
    placement: RasterPlacement
    part: FittedPart[PointSurface]
    """The fitted model's design, transform and surface."""
    mesh: Mesh
    land: Array
    """Marks the cells of the whole raster that lie inside a barrier."""
    holes: Holes | None
    """None unless only the holes are to be filled."""

    @classmethod
    def learn(cls, source: Source, options: RasterOptions, settings: Settings) -> BarrierRasterPlan:
        """Read the whole raster, and fit the model to the cells that matter for its gaps."""
        monitor = settings.monitor
        placement = placement_of(source)
        windows = tiles(source.shape, _TILE_SIDE)
        whole = whole_window(source.shape)
        block = source.read(whole)
        value_count = int(np.count_nonzero(block.observed))
        if not value_count:
            raise InputError(NO_VALUES)

        lattice = LatentLattice.of_raster(placement)
        plane = MeshChart.around(lattice, placement.centres(_some_cells(block.observed)), placement.probes)
        barriers = Barriers.read(options.barriers, plane, monitor.silent())
        land = np.zeros(source.shape, bool)
        for window in monitor.each(windows):
            every_cell = np.ones_like(land[window])
            land[window][every_cell] = barriers.covers(placement.centres(cell_positions(every_cell, window)))
        is_datum = block.observed & ~land
        _check_enough_open(int(np.count_nonzero(is_datum)), value_count)

        is_gap = block.covered & ~block.observed & ~land
        is_used, is_surrounded = _cells_near_gaps(is_datum, is_gap, placement.wraps)
        limits.MESH_POINTS.check(int(is_used.sum()))
        placed = barriers.place(placement.centres(cell_positions(is_used, whole)))
        # A cell whose centre lies on a barrier line belongs to neither side.
        is_used[is_used.copy()] = ~placed.on_line
        points = placed.cells[~placed.on_line]
        sample = block[is_used]

        surrounded_rows = (
            np.flatnonzero(is_surrounded[is_used]) if is_surrounded.any() else np.arange(len(points))
        )
        meshing = MeshBuilder(barriers, None, monitor.silent())
        domain = MeshDomain(points, lattice.layout, monitor, surrounded_rows, meshing)
        # A single row or column cannot show anisotropy.
        has_anisotropy = min(source.shape) > 1
        terms = [*options.terms(sample.covariates), Field("spde", has_anisotropy, options.scales)]
        model = Model(options.observations(sample.values), terms, domain)
        fitted = fit_model(model, settings.during(stages.FIT_MODEL))

        data_used = (
            f"{len(points):,} of the {value_count:,} cells with a value: all near a gap, and fewer "
            "further off"
        )
        fit = replace(fitted.fit, facts={**fitted.fit.facts, "Data": data_used})
        fit = fit.noting([] if barriers.is_given else [NO_BARRIER_NEAR])
        holes = Holes(source, _TILE_SIDE, monitor.silent()) if options.holes_only else None
        mesh = domain.mesh(fitted.observations.observed)
        return cls(fit, windows, options, placement, fitted.parts[0], mesh, land, holes)

    @property
    def link(self) -> Link:
        return self.part.transform.link

    @property
    def noise(self) -> float:
        return self.part.noise

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        """Predict a tile's gaps on the mesh, except those inside a barrier or cut off from the data."""
        block = source.read(window)
        design = self.part.design
        targets = TargetCells.of(block, window, self.options, design, self.holes)
        targets = targets.without(self.land[window][targets.cells], "they lie inside a barrier")
        points, is_reachable = self.mesh.admit(self.placement.centres(cell_positions(targets.cells, window)))
        targets = targets.without(~is_reachable, "barriers cut them off from every value")
        matrix = design.encoder.encode(block[targets.cells].covariates, int(is_reachable.sum()))
        surface, _ = self.part.surface.predict(points[is_reachable], matrix, monitor)
        return targets.tile(surface, self.link, self.noise)


def _some_cells(observed: Array) -> Array:
    """A sample of the ``observed`` cells, as rows of (column, row)."""
    indices = np.flatnonzero(observed)
    rows, columns = np.divmod(indices[sample_indices(len(indices), _CELLS_FOR_PLANE)], observed.shape[1])
    return np.column_stack([columns, rows])


def _check_enough_open(open_count: int, value_count: int) -> None:
    """Refuse barriers that cover nearly all the values, as when the water is given in place of the land."""
    if open_count < _LEAST_OPEN_SHARE * value_count:
        raise InputError(
            "Nearly all the cells with a value lie inside the barriers. Barriers are what the pattern cannot "
            "cross, such as land. If your polygons are the water, give their outlines as lines instead."
        )


def _cells_near_gaps(is_datum: Array, is_gap: Array, wraps: bool) -> tuple[Array, Array]:
    """Mark the cells to fit to, and those of them whose neighbours are all used too.

    Every datum within a band around the gaps is used. Out to twice that distance, those in every second row
    and column are used; out to four times, those in every fourth; and so on.
    """
    distances = ndimage.distance_transform_edt(~is_gap)
    if wraps:
        # Turning the globe half round shows the distances across the seam.
        half = is_gap.shape[1] // 2
        distances = np.minimum(
            distances, np.roll(ndimage.distance_transform_edt(~np.roll(is_gap, half, 1)), -half, 1)
        )
    # A cell's stride is the spacing of the coarsest lattice that it lies on.
    height, width = is_gap.shape
    distances_in_strides = distances / np.minimum.outer(_strides(height), _strides(width))
    for band in _BAND_WIDTHS:
        is_used = is_datum & (distances_in_strides <= band)
        if np.count_nonzero(is_used) <= _AFFORDABLE_CELLS:
            break
    return is_used, is_datum & (distances < band)


def _strides(length: int) -> Array:
    """For each index along an axis, the largest power of two that divides it. Index 0 gets a huge one."""
    indices = np.arange(length)
    return np.where(indices > 0, indices & -indices, 2**30)
