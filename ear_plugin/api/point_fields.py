"""From the options of ``krige_points`` to the domain that they ask for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .. import limits, stages
from ..arrays import Array, some_of
from ..catalogue import KERNELS, POINT_MODELS, TAPERS
from ..covariances.stationary import StationaryModel
from ..covariances.tapers import Taper
from ..domains.mesh.barred_points import clear_of_barriers, stranded
from ..domains.mesh.barriers import NO_BARRIER_NEAR, Barriers
from ..domains.mesh.domain import MeshDomain, Meshing
from ..domains.mesh.plane import MeshPlane, outline
from ..domains.points.domain import PointDomain
from ..domains.points.gibbs import GibbsLattice
from ..domains.points.latent_lattice import LatentLattice
from ..domains.points.scattered import ScatteredDomain
from ..domains.points.tapered import neighbours_within
from ..errors import InputError
from ..findings import figure
from ..geometry.coordinates import as_coordinates, diagonal, distinct_places, projection_for
from ..geometry.placement import Extent
from ..geometry.segments import densified
from ..inference.prior_syntax import parse_priors
from ..model.observations import Observations
from ..model.settings import Settings
from ..portable import Shape
from ..results.extremes import SiteWarning

_TAPERED_NEIGHBOURS = 16
"""Furrer, Genton and Nychka (2006) ask for 16 to 24 points within the taper."""


class PointSetup(NamedTuple):
    """The ``observations`` are less any that barriers rule out."""

    lattice: LatentLattice
    domain: ScatteredDomain
    observations: Observations
    notes: list[str]
    mentions: tuple[SiteWarning, ...] = ()


@dataclass(frozen=True, eq=False)
class FieldOptions:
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
        has_mesh = POINT_MODELS.check(self.model) == "spde" or len(self.barriers) > 0
        asked = {
            "the Gibbs sampler": self.sampler == "gibbs",
            "a mesh or barriers": has_mesh,
            "a taper": self.taper is not None,
            "kernel convolution": self.model == "convolution" and not has_mesh,
        }
        chosen = [name for name, is_asked in asked.items() if is_asked]
        if len(chosen) > 1:
            raise InputError(f"A run cannot have both {chosen[0]} and {chosen[1]}. Choose one.")
        used, projection = points[observations.observed], projection_for(points, geographic)
        # The Gibbs sampler's torus is flat.
        projection = projection.flat if self.sampler == "gibbs" else projection
        lattice = settings.monitor.during(stages.PREPARE_DATA).wait_for(
            lambda: LatentLattice.around(used, projection, trend)
        )
        if has_mesh:
            return self._on_mesh(lattice, points, observations, settings)
        notes = ["The mesh size was not used, as only barriers and the SPDE model have a mesh."] * (
            self.mesh_size is not None
        )
        notes += ["The shape of the taper was not used, as no taper distance was given."] * (
            self.taper is None and self.taper_shape != "auto"
        )
        domain = PointDomain(lattice.cells(points), lattice.layout, settings.monitor, None)
        if self.sampler == "gibbs":
            torus = GibbsLattice.around(
                projection.project(used),
                StationaryModel(KERNELS.load(self.model), lattice.layout),
                self.scales,
            )
            lattice = replace(lattice, layout=torus.model.layout)
            domain = PointDomain(
                np.round(lattice.cells(points)), lattice.layout, settings.monitor, None, gibbs=torus
            )
        elif self.taper is not None:
            domain = replace(domain, taper=self._taper(self.taper, lattice, settings.priors))
            notes += _too_short(domain.cells[observations.observed], self.taper, lattice)
        elif self.model == "convolution" and projection.is_sphere:
            raise InputError(
                "Kernel convolution needs data that a plane can hold. Use EAR, or fit region by region."
            )
        return PointSetup(lattice, domain, observations, notes)

    def _taper(self, distance: float, lattice: LatentLattice, priors: str) -> Taper:
        if not 0 < distance < np.inf:
            raise InputError(
                f"The taper must be a distance above 0, not {distance:g}. Leave it empty for none."
            )
        fixed = {
            name: prior.arguments[0] for name, prior in parse_priors(priors).items() if prior.kind == "fixed"
        }
        nu = fixed.get("nu", fixed.get("theta", 1 + KERNELS.load(self.model).nu) - 1)
        return Taper(distance / lattice.layout.cell, TAPERS.check(self.taper_shape)).suited_to(nu)

    def _on_mesh(
        self, lattice: LatentLattice, points: Array, observations: Observations, settings: Settings
    ) -> PointSetup:
        limits.MESH_POINTS.check(int(observations.observed.sum()))
        chart, monitor = (
            MeshPlane.around(lattice, points[observations.observed], _around(self.extent)),
            settings.monitor.silent(),
        )
        meshing = Meshing(Barriers.read(self.barriers, chart, monitor), self.mesh_size, monitor)
        placed = meshing.barriers.place(points)
        observations, mentions = clear_of_barriers(observations, placed)
        domain = MeshDomain(placed.cells, lattice.layout, settings.monitor, None, meshing)
        notes = [NO_BARRIER_NEAR] * bool(len(self.barriers) and not meshing.barriers.is_given)
        if self.model not in ("ear", "spde"):
            notes.append(
                f"Barriers need the SPDE model, which took the place of the {POINT_MODELS.label(self.model)}."
            )
        return PointSetup(
            lattice,
            domain,
            observations,
            notes,
            mentions + stranded(domain.mesh(observations.observed), placed, observations.observed),
        )


def _around(extent: Extent | None) -> Array:
    """Points along its edge, which need not be straight on the ground."""
    if extent is None:
        return np.zeros((0, 2))
    corners = as_coordinates(np.reshape(extent, (2, 2)))
    return densified(outline(corners), diagonal(corners) / 8 + 1e-300)


def _too_short(cells: Array, distance: float, lattice: LatentLattice) -> list[str]:
    places, cell = distinct_places(cells)[0], lattice.layout.cell
    count, wanted = neighbours_within(places, distance / cell), min(_TAPERED_NEIGHBOURS, len(places) // 2)
    if count >= wanted:
        return []
    enough = cell * np.median(
        cKDTree(places).query(places[some_of(len(places), 500)], [wanted * 3 // 2 + 1])[0]
    )
    return [
        f"A point has only {count:.1f} others within the taper, so the map falls back to the overall "
        "level between "
        f"them. Use a taper of {figure(enough, 2)}{' metres' * lattice.projection.is_geographic} or more."
    ]
