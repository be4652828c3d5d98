"""Learns how a covariance's ellipse varies over the map, by local likelihood.

Each value's density given its earlier neighbours is tabulated under a set of stationary ellipses. Those terms
are all but independent. At any place, a weighted sum of the nearest gives a posterior over the set. How many
to sum, and how far to let the ellipse stray, is settled by how well each term is foreseen from the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import ndimage, sparse, special
from scipy.spatial import cKDTree

from ...arrays import Array, slices, some_of
from ...covariances.convolution import Ellipses
from ...covariances.stationary import StationaryModel
from ...geometry.coordinates import without_strays
from ...geometry.ordering import earlier_neighbours
from ...model.solver import ParameterDraw
from ...portable import ALL_CORES
from ...progress import Monitor
from .replicates import Replicates
from .vecchia import Arrangement, Conditionals

_MOST_ROWS, _NEIGHBOURS = 12000, 14
"""The coarsest so many places are used. A table then takes some seconds."""
_CELLS_PER_ROW, _FEWEST_CELLS = 12, 2500
_STRETCH_STEP, _RINGS = 0.55, 4
"""In the log of the axis ratio, which so reaches 9."""
_SIZES = np.array([-0.9, -0.45, 0, 0.45, 0.9])
_COUNTS = (20, 40, 80, 160, 320, 640)
_STRETCH_SDS, _SIZE_SDS = (0.2, 0.5, 1.2), (0.1, 0.3, 0.7)
_PROBES, _MOST_NODES = 3000, 40000
LEAST_GAIN = 4.0
"""Of the log score over one ellipse everywhere.

Choosing among some fifty rules gains less than this by chance.
"""


def _candidates(anisotropic: bool, sizes: Array) -> Array:
    """Rows of the two stretches and the log size."""
    stretches = [0j]
    for ring in range(1, 1 + _RINGS * anisotropic):
        stretches += (ring * _STRETCH_STEP * np.exp(2j * np.pi * np.arange(6 * ring) / (6 * ring))).tolist()
    return np.array([(one.real, one.imag, size) for one in stretches for size in sizes])


@dataclass(frozen=True, eq=False)
class LocalShapes:
    """``table`` has the log density of each of the ``points`` under each of the ``candidates``.

    ``squares`` has its squared standardised error.
    """

    unit: Array
    points: Array
    candidates: Array
    table: Array
    squares: Array

    @classmethod
    def tabulate(
        cls,
        model: StationaryModel,
        arrangement: Arrangement,
        columns: Array,
        errors: Array,
        draw: ParameterDraw,
        is_raster: bool,
        monitor: Monitor,
    ) -> LocalShapes:
        """About the stationary ``model`` at this ``draw``, whose own ellipse is the first candidate."""
        points, fitted = (
            arrangement.sites.points,
            [draw.values.get("stretch_x", 0.0), draw.values.get("stretch_xy", 0.0), 0.0],
        )
        # A gap is filled across several cells, and the size of its errors already follows the roughness.
        points = points[
            : np.clip(len(points) // _CELLS_PER_ROW, _FEWEST_CELLS, _MOST_ROWS) if is_raster else _MOST_ROWS
        ]
        candidates = np.vstack([fitted, _candidates(model.anisotropic, _SIZES[2:3] if is_raster else _SIZES)])
        means = Replicates(arrangement.places, columns, errors).means(model.at(draw.values))
        rows, residuals = np.arange(len(points)), draw.regression.residuals(means.columns)[:, None]
        conditionals, table = Conditionals(points, rows, earlier_neighbours(points, rows, _NEIGHBOURS)), []
        for along, diagonal, size in monitor.each(candidates.tolist()):
            values = {
                **draw.values,
                "stretch_x": along,
                "stretch_xy": diagonal,
                "range": draw.values["range"] * np.exp(size),
            }
            found = conditionals.innovations(model.at(values), residuals, means.errors)
            table.append([np.log(found.variance), found.white[:, 0] ** 2])
        unit = model.layout.frame / model.layout.cell
        logs, squares = np.transpose(table, (1, 2, 0))
        return cls(unit, points @ unit.T, candidates, -(logs + squares) / 2, squares)

    def _sums(self, tree: cKDTree, places: Array, count: int, skip: int) -> Array:
        distances, found = tree.query(places, list(range(1 + skip, count + skip + 1)), **ALL_CORES)
        weights = 1.001 - (distances / distances[:, -1:]) ** 2
        matrix = (weights.ravel(), found.ravel(), count * np.arange(len(places) + 1))
        return sparse.csr_matrix(matrix, (len(places), tree.n)) @ self.table

    def _prior(self, middle: Array, stretch_sd: float, size_sd: float) -> Array:
        return -(((self.candidates - middle) / [stretch_sd, stretch_sd, size_sd]) ** 2).sum(axis=1) / 2

    def ellipses(self, monitor: Monitor) -> Ellipses | None:
        """None if one ellipse does as well."""
        tree, probes, total = cKDTree(self.points), some_of(len(self.points), _PROBES), self.table.sum(axis=0)
        own, middle = self.table[probes], special.softmax(total) @ self.candidates

        def score(logs: Array) -> float:
            return float((special.logsumexp(logs + own, axis=1) - special.logsumexp(logs, axis=1)).sum())

        # A blend of ellipses may score well merely by its heavier tails, so that is the rival too.
        blends = (score(self._prior(middle, *sds) + 0 * own) for sds in product(_STRETCH_SDS, _SIZE_SDS))
        baseline, scores = max(own[:, 0].sum(), score(total - own), *blends), {}
        for count in monitor.each([count for count in _COUNTS if count < 0.7 * tree.n]):
            sums = self._sums(tree, self.points[probes], count, 1)
            scores.update(
                {
                    (count, *sds): score(sums + self._prior(middle, *sds))
                    for sds in product(_STRETCH_SDS, _SIZE_SDS)
                }
            )
        gain = max(scores.values(), default=baseline) - baseline
        if gain < LEAST_GAIN:
            return None
        count, stretch_sd, size_sd = max(scores, key=scores.__getitem__)
        prior = self._prior(middle, stretch_sd, size_sd)
        without = self._sums(tree, self.points[probes], count, 1) + prior
        unseen, seen = (
            np.sum(special.softmax(logs, axis=1) * self.squares[probes]) for logs in (without, without + own)
        )
        return replace(self._on_grid(tree, count, prior, monitor), optimism=max(float(unseen / seen), 1.0))

    def _on_grid(self, tree: cKDTree, count: int, prior: Array, monitor: Monitor) -> Ellipses:
        covered = without_strays(self.points)
        low, extent = covered.min(axis=0), np.ptp(covered, axis=0)
        reach = np.median(tree.query(self.points[some_of(tree.n, 200)], [count])[0])
        step = float(max(reach / 4, np.sqrt(extent.prod() / _MOST_NODES), extent.max() / 2000))
        shape = (np.ceil(extent / step) + 1).astype(int)
        nodes = low + step * np.indices(shape).reshape(2, -1).T
        runs = monitor.each(list(slices(len(nodes), 2000)))
        means = np.vstack(
            [
                special.softmax(self._sums(tree, nodes[run], count, 0) + prior, axis=1) @ self.candidates
                for run in runs
            ]
        )
        return Ellipses(
            self.unit,
            low,
            step,
            ndimage.gaussian_filter(means.T.reshape(3, *shape), (0, 1, 1), mode="nearest"),
        )
