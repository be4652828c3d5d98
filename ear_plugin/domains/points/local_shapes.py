"""Learns how a covariance's ellipse varies over the map, by local likelihood.

Each value's density given its earlier neighbours is tabulated under a set of stationary candidate ellipses.
Those terms are all but independent. At any place, a weighted sum of the nearest log densities gives a
posterior over the candidates. How many to sum, and how far to let the ellipse depart from the overall one, is
chosen by cross-validation: by how well each term is predicted from the others.

An ellipse is three numbers: the two stretches of ``covariances/anisotropy.py``, and the log of its size.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special
from scipy.spatial import cKDTree

from ...arrays import Array, sample_indices, slices
from ...covariances.convolution import Ellipses
from ...covariances.stationary import StationaryModel
from ...geometry.coordinates import without_strays
from ...geometry.ordering import earlier_neighbours
from ...model.solver import ParameterDraw
from ...portable import ALL_CORES
from ...progress import Monitor
from .replicates import Replicates
from .vecchia import OrderedPlaces, VecchiaConditionals

_MOST_PLACES = 12000
"""Only so many of the coarsest places are used. A table then takes some seconds."""
_NEIGHBOURS = 14
"""Each value is conditioned on so many earlier ones."""
_RASTER_THINNING = 12
"""A gap is filled across several cells, so of a raster only the coarsest one cell in so many is used."""
_FEWEST_RASTER_CELLS = 2500

_STRETCH_RINGS = 4
_STRETCH_STEP = 0.55
"""The step between rings of candidates, in the log of the ratio of the axes. That ratio so reaches 9."""
_CANDIDATES_IN_FIRST_RING = 6
_LOG_SIZES = (-0.9, -0.45, 0.0, 0.45, 0.9)

# The choices among which cross-validation picks a ``_Smoothing``.
_TERM_COUNTS = (20, 40, 80, 160, 320, 640)
_STRETCH_SDS = (0.2, 0.5, 1.2)
_SIZE_SDS = (0.1, 0.3, 0.7)
_MOST_TERM_SHARE = 0.7
"""A sum over this share of all the terms, or more, is not tried."""
_SCORED_TERMS = 3000
_LEAST_GAIN = 4.0
"""The log score must gain this much over one ellipse everywhere.

Choosing among some fifty ways of smoothing gains less than this by chance.
"""

_MOST_GRID_NODES = 40000
_MOST_GRID_SIDE = 2000
_NODES_AT_ONCE = 2000


class _Smoothing(NamedTuple):
    """How many terms are summed at a place, and the prior SDs of its ellipse about the overall one."""

    term_count: int
    stretch_sd: float
    size_sd: float


def _candidate_grid(anisotropic: bool, log_sizes: tuple[float, ...]) -> Array:
    """Ellipses of each of the ``log_sizes``: a circle and, if ``anisotropic``, rings of ever longer ones."""
    # The two stretches are held as one complex number.
    stretches = [0j]
    if anisotropic:
        for ring in range(1, _STRETCH_RINGS + 1):
            count = _CANDIDATES_IN_FIRST_RING * ring
            stretches += (ring * _STRETCH_STEP * np.exp(2j * np.pi * np.arange(count) / count)).tolist()
    return np.array([(stretch.real, stretch.imag, size) for stretch in stretches for size in log_sizes])


@dataclass(frozen=True, eq=False)
class EllipseLikelihoods:
    """The terms of a Vecchia likelihood, one for each point, under each of some candidate ellipses."""

    unit: Array
    """The matrix of unit determinant that takes cells to the ground, where the ellipses are measured."""
    points: Array
    """On that ground."""
    candidates: Array
    """Candidate × 3. The first is the ellipse of the stationary fit."""
    log_densities: Array
    """Point × candidate, up to a constant."""
    squared_errors: Array
    """The squared standardised errors, as point × candidate."""

    @classmethod
    def tabulate(
        cls,
        model: StationaryModel,
        arrangement: OrderedPlaces,
        *,
        columns: Array,
        errors: Array,
        draw: ParameterDraw,
        is_raster: bool,
        monitor: Monitor,
    ) -> EllipseLikelihoods:
        """Vary the ellipse of the stationary ``model``, and hold its other parameters as in ``draw``."""
        points = arrangement.sites.points
        log_sizes: tuple[float, ...] = _LOG_SIZES
        if is_raster:
            points = points[: np.clip(len(points) // _RASTER_THINNING, _FEWEST_RASTER_CELLS, _MOST_PLACES)]
            # The size of a raster's errors already follows its local roughness.
            log_sizes = (0.0,)
        else:
            points = points[:_MOST_PLACES]
        fitted = [draw.values.get("stretch_x", 0.0), draw.values.get("stretch_xy", 0.0), 0.0]
        candidates = np.vstack([fitted, _candidate_grid(model.anisotropic, log_sizes)])

        means = Replicates(arrangement.places, columns, errors).means(model.at(draw.values))
        residuals = draw.regression.residuals(means.columns)[:, None]
        rows = np.arange(len(points))
        conditionals = VecchiaConditionals(points, rows, earlier_neighbours(points, rows, _NEIGHBOURS))
        by_candidate = []
        for stretch_x, stretch_xy, log_size in monitor.each(candidates.tolist()):
            values = {
                **draw.values,
                "stretch_x": stretch_x,
                "stretch_xy": stretch_xy,
                "range": draw.values["range"] * np.exp(log_size),
            }
            innovations = conditionals.innovations(model.at(values), residuals, means.errors)
            by_candidate.append([np.log(innovations.variance), innovations.white[:, 0] ** 2])
        log_variances, squared_errors = np.transpose(by_candidate, (1, 2, 0))

        unit = model.layout.frame / model.layout.cell
        return cls(unit, points @ unit.T, candidates, -(log_variances + squared_errors) / 2, squared_errors)

    def learn_ellipses(self, monitor: Monitor) -> Ellipses | None:
        """The posterior mean of the ellipse over the map, or None if one ellipse does as well."""
        tree = cKDTree(self.points)
        scored = sample_indices(len(self.points), _SCORED_TERMS)
        held_out = self.log_densities[scored]
        total = self.log_densities.sum(axis=0)
        overall = special.softmax(total) @ self.candidates
        log_priors = {sds: self._log_prior(overall, *sds) for sds in product(_STRETCH_SDS, _SIZE_SDS)}

        # The rivals are the stationary fit, and one ellipse learned from all the other terms. A blend of
        # ellipses may score well merely by its heavier tails, so each prior alone is a rival too.
        rival_scores = [held_out[:, 0].sum(), _log_score(total - held_out, held_out)]
        for log_prior in log_priors.values():
            rival_scores.append(_log_score(log_prior + np.zeros_like(held_out), held_out))

        scores: dict[_Smoothing, float] = {}
        term_counts = [count for count in _TERM_COUNTS if count < _MOST_TERM_SHARE * tree.n]
        for count in monitor.each(term_counts):
            local = self._local_log_likelihoods(tree, self.points[scored], count, skip=1)
            for sds, log_prior in log_priors.items():
                scores[_Smoothing(count, *sds)] = _log_score(local + log_prior, held_out)
        if not scores or max(scores.values()) - max(rival_scores) < _LEAST_GAIN:
            return None

        best = max(scores, key=scores.__getitem__)
        log_prior = log_priors[best.stretch_sd, best.size_sd]
        optimism = self._optimism(tree, scored, best.term_count, log_prior)
        return self._on_grid(tree, best.term_count, log_prior, optimism, monitor)

    def _log_prior(self, overall: Array, stretch_sd: float, size_sd: float) -> Array:
        """Each candidate's normal log density about the ``overall`` ellipse, up to a constant."""
        standardised = (self.candidates - overall) / [stretch_sd, stretch_sd, size_sd]
        return -(standardised**2).sum(axis=1) / 2

    def _local_log_likelihoods(self, tree: cKDTree, places: Array, count: int, *, skip: int) -> Array:
        """At each place, the weighted sum of the ``count`` nearest terms, as place × candidate.

        The weights fall quadratically, to nearly zero at the furthest. A ``skip`` of 1 omits the very
        nearest, which at a data point is its own term.
        """
        distances, nearest = tree.query(places, list(range(1 + skip, count + skip + 1)), **ALL_CORES)
        weights = 1.001 - (distances / distances[:, -1:]) ** 2
        row_starts = count * np.arange(len(places) + 1)
        matrix = sparse.csr_matrix((weights.ravel(), nearest.ravel(), row_starts), (len(places), tree.n))
        return matrix @ self.log_densities

    def _optimism(self, tree: cKDTree, scored: Array, count: int, log_prior: Array) -> float:
        """The ratio of a point's squared error when its own term is held out to that when it is used."""
        log_posterior = self._local_log_likelihoods(tree, self.points[scored], count, skip=1) + log_prior
        squared_errors = self.squared_errors[scored]
        when_held_out = np.sum(special.softmax(log_posterior, axis=1) * squared_errors)
        with_own_term = log_posterior + self.log_densities[scored]
        when_used = np.sum(special.softmax(with_own_term, axis=1) * squared_errors)
        return max(float(when_held_out / when_used), 1.0)

    def _on_grid(
        self, tree: cKDTree, count: int, log_prior: Array, optimism: float, monitor: Monitor
    ) -> Ellipses:
        """The posterior mean ellipse at the nodes of a grid over the data, smoothed by about one step."""
        covered = without_strays(self.points)
        corner = covered.min(axis=0)
        extent = np.ptp(covered, axis=0)
        # Four steps span the typical radius of a local sum, unless that would take too many nodes.
        radius = np.median(tree.query(self.points[sample_indices(tree.n, 200)], [count])[0])
        finest_by_area = np.sqrt(extent.prod() / _MOST_GRID_NODES)
        step = float(max(radius / 4, finest_by_area, extent.max() / _MOST_GRID_SIDE))
        shape = (np.ceil(extent / step) + 1).astype(int)
        nodes = corner + step * np.indices(shape).reshape(2, -1).T

        means = []
        for batch in monitor.each(slices(len(nodes), _NODES_AT_ONCE)):
            log_posterior = self._local_log_likelihoods(tree, nodes[batch], count, skip=0) + log_prior
            means.append(special.softmax(log_posterior, axis=1) @ self.candidates)
        grids = np.vstack(means).T.reshape(3, *shape)
        smoothed = ndimage.gaussian_filter(grids, (0, 1, 1), mode="nearest")
        return Ellipses(self.unit, corner, step, smoothed, optimism)


def _log_score(log_weights: Array, held_out: Array) -> float:
    """The total log predictive density of some ``held_out`` terms, each under a mixture of the candidates.

    Both arrays are point × candidate. The weights need not be normalised.
    """
    joint = special.logsumexp(log_weights + held_out, axis=1)
    return float((joint - special.logsumexp(log_weights, axis=1)).sum())
