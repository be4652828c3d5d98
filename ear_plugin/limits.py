"""The sizes past which a run is refused. They need no SciPy, so a layer can be checked before it is read."""

from __future__ import annotations

from dataclasses import dataclass

from . import remedies
from .errors import InputError


@dataclass(frozen=True)
class Limit:
    """The largest number of something that a run accepts."""

    most: int
    what: str
    """What is counted, as the plural noun in "There are 3,000 stations"."""
    remedy: str

    def check(self, size: int) -> None:
        """Raise an ``InputError`` that gives the remedy if ``size`` is over the limit."""
        if size > self.most:
            raise InputError(f"There are {size:,} {self.what}; the limit is {self.most:,}. {self.remedy}")


# What a computer with 16 GB can hold.
POINTS = Limit(2_000_000, "points", "Split the layer by region, or average the points on a grid.")
AREAS = Limit(500_000, "areas", "Split the map by region.")
REGIONS = Limit(10_000, "regions", "Summarise them in batches.")
GROUPS = Limit(500, "groups", "Merge some, or split the layer.")
GROUP_ENTRIES = Limit(50_000_000, "values × groups", "Merge some groups, or thin or split the layer.")
JOINT_PLACES = Limit(1_000_000, "places to draw jointly", "Use larger pixels or fewer regions.")
JOINT_VALUES = Limit(100_000_000, "places × draws", "Use larger pixels, or fewer realisations or regions.")
FACTOR_ENTRIES = Limit(700_000_000, "numbers in the sparse factor", "Use fewer or nearer neighbours.")
MESH_NODES = Limit(600_000, "nodes in the mesh", remedies.suggest(remedies.COARSER_MESH, remedies.LESS_DATA))
MESH_POINTS = Limit(1_000_000, "points for a mesh", POINTS.remedy)
BARRIER_VERTICES = Limit(5_000_000, "vertices in the barriers", "Clip the barriers, or simplify them.")
BARRIER_CELLS = Limit(
    25_000_000, "cells to fill among barriers", "Clip the raster, or resample it to larger cells."
)
DOWNSCALED_CELLS = Limit(
    25_000_000, "cells to downscale to", "Use larger pixels, or split the map by region."
)
DOWNSCALING_TARGETS = Limit(250_000, "target polygons", "Downscale to them in batches.")
PERMUTED_NEIGHBOURS = Limit(100_000_000, "permutations × neighbours of one place", "Use fewer of either.")
_SMALLER_STACK = "Use a smaller region, fewer times or a coarser grid."
STACK = Limit(60_000_000, "places × times", _SMALLER_STACK)
STACK_WITH_GAPS = Limit(15_000_000, "places × times, with gaps", _SMALLER_STACK)
TIMES = Limit(5000, "times", "Average them to weeks, months or years.")

# What finishes within hours. Most need a dense eigenbasis, whose cost is the cube of the count.
CELLS = Limit(10**10, "cells", "Clip the raster, or resample it to larger cells.")
DOWNSCALED_POLYGONS = Limit(50_000, "polygons to downscale", "Split the map by region.")
AREAS_OVER_TIME = Limit(8000, "areas to follow over time", "Split the map by region, or rasterise it.")
SIMULATED_AREAS = Limit(8000, "areas for a lattice model", "Use the Matérn, which works on the centroids.")
GMRF_SITES = Limit(
    3000, "sites for a dense covariance", "Fit on a smaller graph, and reuse the coefficients."
)
_APPROXIMATE = "Use Nested Laplace, or Automatic."
MCMC_AREAS = Limit(8000, "areas for MCMC of this family", _APPROXIMATE)
MCMC_PLACES = Limit(600, "distinct points for MCMC of this family", _APPROXIMATE)
MCMC_POINTS = Limit(1000, "values at points for MCMC of this family", _APPROXIMATE)
GIBBS_POINTS = Limit(2000, "points for the Gibbs sampler", "Use the collapsed sampler.")
STATIONS = Limit(1500, "stations", "Average the points on a grid, and use the raster tool.")
STATION_PAIRS = Limit(400_000_000, "stations² × times", "Use fewer stations, or average the times.")
STATION_ROWS = Limit(
    STATIONS.most * TIMES.most, "measurements", "Average the times, or split the stations by region."
)


def usual_cells(polygons: int) -> float:
    """The default number of cells in a raster that is downscaled from so many ``polygons``.

    That is some hundreds to a polygon, but not so few in all that the map looks coarse.
    """
    return min(max(500 * polygons, 6e4), 2e6)


def check_stack(times: int, places: int) -> None:
    """Refuse a space-time data set with too many times, or too many entries in all."""
    TIMES.check(times)
    STACK.check(times * places)


def check_realisations(places: int, count: int) -> None:
    """Refuse to draw ``count`` joint realisations at so many ``places``, if memory would not hold them."""
    JOINT_PLACES.check(places)
    JOINT_VALUES.check(places * count)
