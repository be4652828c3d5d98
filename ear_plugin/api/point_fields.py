"""Builds the domain that the options of ``krige_points`` ask for: plain, tapered, Gibbs or a mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .. import limits, stages
from ..arrays import Array, sample_indices
from ..catalogue import KERNELS, POINT_MODELS, TAPERS
from ..covariances.stationary import StationaryModel
from ..covariances.tapers import Taper
from ..domains.mesh.barred_points import clear_of_barriers, warn_of_stranded_points
from ..domains.mesh.barriers import NO_BARRIER_NEAR, Barriers
from ..domains.mesh.domain import MeshBuilder, MeshDomain
from ..domains.mesh.plane import MeshChart, outline
from ..domains.points.domain import PointDomain
from ..domains.points.gibbs import GibbsLattice
from ..domains.points.latent_lattice import LatentLattice
from ..domains.points.scattered import ScatteredDomain
from ..domains.points.tapered import neighbours_within
from ..errors import InputError
from ..findings import figure
from ..geometry.coordinates import as_coordinates, diagonal, distinct_places, projection_for
from ..geometry.globe import Projection
from ..geometry.placement import Extent
from ..geometry.segments import densified
from ..inference.prior_syntax import parse_priors
from ..model.observations import Observations
from ..model.settings import Settings
from ..portable import Shape
from ..results.extremes import SiteWarning

_TAPERED_NEIGHBOURS = 16
"""Furrer, Genton and Nychka (2006) ask for 16 to 24 points within the taper."""
_PROBED_PLACES = 500
"""The number of places whose neighbours are measured, to recommend a longer taper."""


class PointSetup(NamedTuple):
    """All that is needed to fit a model to points, with warnings for its report."""

    lattice: LatentLattice
    domain: ScatteredDomain
    observations: Observations
    """The data, without any values that barriers rule out."""
    notes: list[str]
    site_warnings: tuple[SiteWarning, ...] = ()


@dataclass(frozen=True, eq=False)
class FieldOptions:
    """The arguments of ``krige_points`` that decide how the random field is represented."""

    model: str
    scales: str
    sampler: str
    barriers: Sequence[Shape]
    mesh_size: float | None
    extent: Extent | None
    taper: float | None
    taper_shape: str

    def lay_out(
        self, points: Array, observations: Observations, geographic: bool, trend: str, settings: Settings
    ) -> PointSetup:
        """Place the ``points`` on a latent lattice, and build the domain that these options ask for."""
        has_mesh = POINT_MODELS.check(self.model) == "spde" or len(self.barriers) > 0
        self._refuse_combinations(has_mesh)
        observed_points = points[observations.observed]
        projection = projection_for(points, geographic)
        if self.sampler == "gibbs":
            # The Gibbs sampler's torus is flat.
            projection = projection.flat
        lattice = settings.monitor.during(stages.PREPARE_DATA).wait_for(
            lambda: LatentLattice.around(observed_points, projection, trend)
        )
        if has_mesh:
            return self._on_mesh(lattice, points, observations, settings)
        if self.sampler == "gibbs":
            return self._on_torus(lattice, projection, points, observations, settings)
        if self.model == "convolution" and projection.is_sphere:
            raise InputError(
                "Kernel convolution needs data that a plane can hold. Use EAR, or fit region by region."
            )

        domain = PointDomain(lattice.cells(points), lattice.layout, settings.monitor, None)
        notes = self._unused_options()
        if self.taper is not None:
            domain = replace(domain, taper=self._build_taper(self.taper, lattice, settings.priors))
            notes += _short_taper_warnings(domain.cells[observations.observed], self.taper, lattice)
        return PointSetup(lattice, domain, observations, notes)

    def _refuse_combinations(self, has_mesh: bool) -> None:
        """Refuse options that ask for two different representations of the field."""
        is_requested = {
            "the Gibbs sampler": self.sampler == "gibbs",
            "a mesh or barriers": has_mesh,
            "a taper": self.taper is not None,
            "kernel convolution": self.model == "convolution" and not has_mesh,
        }
        requested = [name for name in is_requested if is_requested[name]]
        if len(requested) > 1:
            raise InputError(f"A run cannot have both {requested[0]} and {requested[1]}. Choose one.")

    def _unused_options(self) -> list[str]:
        """Warn of options that have no effect, in a model without a mesh."""
        notes = []
        if self.mesh_size is not None:
            notes.append("The mesh size was not used, as only barriers and the SPDE model have a mesh.")
        if self.taper is None and self.taper_shape != "auto":
            notes.append("The shape of the taper was not used, as no taper distance was given.")
        return notes

    def _build_taper(self, distance: float, lattice: LatentLattice, priors: str) -> Taper:
        """Build the taper that ends at this ``distance`` on the ground.

        An automatic shape follows the field's smoothness ν = θ − 1. That is taken from the ``priors`` if they
        fix it, and otherwise from the kernel.
        """
        if not 0 < distance < np.inf:
            raise InputError(
                f"The taper must be a distance above 0, not {distance:g}. Leave it empty for none."
            )
        fixed = {
            name: prior.arguments[0] for name, prior in parse_priors(priors).items() if prior.kind == "fixed"
        }
        theta = fixed.get("theta", 1 + KERNELS.load(self.model).nu)
        nu = fixed.get("nu", theta - 1)
        return Taper(distance / lattice.layout.cell, TAPERS.check(self.taper_shape)).suited_to(nu)

    def _on_torus(
        self,
        lattice: LatentLattice,
        projection: Projection,
        points: Array,
        observations: Observations,
        settings: Settings,
    ) -> PointSetup:
        """Set up the Gibbs sampler of Yuan (2011), which moves each point to a node of a coarse torus."""
        torus = GibbsLattice.around(
            projection.project(points[observations.observed]),
            StationaryModel(KERNELS.load(self.model), lattice.layout),
            self.scales,
        )
        lattice = replace(lattice, layout=torus.model.layout)
        nodes = np.round(lattice.cells(points))
        domain = PointDomain(nodes, lattice.layout, settings.monitor, None, gibbs=torus)
        return PointSetup(lattice, domain, observations, self._unused_options())

    def _on_mesh(
        self, lattice: LatentLattice, points: Array, observations: Observations, settings: Settings
    ) -> PointSetup:
        """Set up the SPDE model, on a triangulation from which any barriers are cut out."""
        limits.MESH_POINTS.check(int(observations.observed.sum()))
        plane = MeshChart.around(lattice, points[observations.observed], _points_along_edge(self.extent))
        monitor = settings.monitor.silent()
        meshing = MeshBuilder(Barriers.read(self.barriers, plane, monitor), self.mesh_size, monitor)
        placed = meshing.barriers.place(points)
        observations, site_warnings = clear_of_barriers(observations, placed)
        domain = MeshDomain(placed.cells, lattice.layout, settings.monitor, None, meshing)
        site_warnings += warn_of_stranded_points(
            domain.mesh(observations.observed), placed, observations.observed
        )

        notes = []
        if len(self.barriers) and not meshing.barriers.is_given:
            notes.append(NO_BARRIER_NEAR)
        if self.model not in ("ear", "spde"):
            notes.append(
                f"Barriers need the SPDE model, which took the place of the {POINT_MODELS.label(self.model)}."
            )
        return PointSetup(lattice, domain, observations, notes, site_warnings)


def _points_along_edge(extent: Extent | None) -> Array:
    """Points along the edge of an extent, whose sides need not be straight on the ground."""
    if extent is None:
        return np.zeros((0, 2))
    corners = as_coordinates(np.reshape(extent, (2, 2)))
    # The tiny term keeps the spacing positive if the extent has no size.
    spacing = diagonal(corners) / 8 + 1e-300
    return densified(outline(corners), spacing)


def _short_taper_warnings(cells: Array, distance: float, lattice: LatentLattice) -> list[str]:
    """Warn if a taper of this ``distance`` holds too few of the points at ``cells``, and suggest another."""
    places = distinct_places(cells)[0]
    cell_size = lattice.layout.cell
    mean_neighbours = neighbours_within(places, distance / cell_size)
    fewest_neighbours = min(_TAPERED_NEIGHBOURS, len(places) // 2)
    if mean_neighbours >= fewest_neighbours:
        return []
    # The suggestion reaches half as many neighbours again. A place's first neighbour in the tree is itself.
    rank = fewest_neighbours * 3 // 2 + 1
    probes = places[sample_indices(len(places), _PROBED_PLACES)]
    suggested = cell_size * np.median(cKDTree(places).query(probes, [rank])[0])
    unit = " metres" if lattice.projection.is_geographic else ""
    return [
        f"A point has only {mean_neighbours:.1f} others within the taper, so the map falls back to the "
        f"overall level between them. Use a taper of {figure(suggested, 2)}{unit} or more."
    ]
