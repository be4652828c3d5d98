"""The posterior of a model of stations at other places, and its cross-validation by whole stations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...linalg.moments import Moments
from ...model.design import Design
from ...progress import Monitor
from .smoothing import Smoother
from .stations import Stations

_FOLDS, _COSTLY_FOLDS = 10, 5
"""With ten, each fold keeps nearly the full network. Five are for a stack whose gaps make each fit slow."""
_ENOUGH_STATIONS = 100
"""So many held-out stations give the RMSE to within 7%, even if each has only one independent error."""
_ENOUGH_VALUES = 1000
"""A survey has one or two values at each place, so more places are held out to see its rarer errors."""
_SIMULATIONS = 16
"""Of the gaps in each fold. They give what the gaps add to a variance to within a third."""


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Predicts from the ``stations`` to new places, averaging over the ``smoothers``.

    ``from_gaps`` has, for each output, the gaps' covariance over the frequencies and a constant. It is for
    the parameters at the ``centre``.
    """

    stations: Stations
    design: Design
    later: Array
    centre: Smoother
    smoothers: list[Smoother]
    from_gaps: list[Array]

    @classmethod
    def of(
        cls,
        stations: Stations,
        design: Design,
        later: Array,
        smoothers: list[Smoother],
        unknowns: Iterable[Array],
    ) -> Interpolation:
        """The first of the ``smoothers`` is the central one. ``unknowns`` are its weights for the gaps."""
        centre = smoothers[0]
        carried = stations.elsewhere(centre.values, stations.points[:1])[1]
        squares = np.zeros(())
        for weights in unknowns:
            own = centre.covariance.own.explained(weights, carried, later)
            shared = centre.covariance.shared_part(weights, later)
            moved = np.concatenate([own, shared[..., None]], axis=2)
            squares = squares + moved.transpose(0, 2, 1) @ moved
        from_gaps = list(squares) if squares.ndim else []
        return cls(stations, design, later, centre, smoothers[1:] or smoothers, from_gaps)

    def outputs(self, points: Array, matrix: Array, monitor: Monitor) -> Moments:
        """As output × place. ``matrix`` has the covariates there, as output × covariate × place."""
        parts = []
        for one in self.smoothers:
            basis, carried, missed = self.stations.elsewhere(one.values, points)
            found = one.outputs(self.later, matrix, monitor, (basis, carried))
            parts.append(found.plus(variance=one.covariance.own.prior(missed, self.later)))
        added = self.design.extrapolation_variance(matrix.transpose(0, 2, 1))
        if self.from_gaps:
            basis = self.stations.elsewhere(self.centre.values, points)[0]
            loadings = np.column_stack([basis.vectors, np.ones(len(points))])
            added = added + np.array([((loadings @ one) * loadings).sum(axis=1) for one in self.from_gaps])
        return Moments.mix(parts).plus(self.design.prior_mean @ matrix, added)

    def waves(self, points: Array) -> Array:
        """The amount of each wave, as wave × place."""
        basis, carried, _ = self.stations.elsewhere(self.centre.values, points)
        return self.centre.covariance.waves(self.centre.residual_weights, (basis, carried))


def _folds(stations: Stations, count: int, visits: float) -> list[Array]:
    """Random groups of stations, which do not depend on their order. Only enough of them are kept."""
    order = np.lexsort(stations.points.T)
    shuffled = order[np.random.default_rng(0).permutation(len(order))]
    folds = np.array_split(shuffled, min(count, len(order)))
    enough = max(_ENOUGH_STATIONS, _ENOUGH_VALUES / visits)
    return folds[: int(np.ceil(enough / len(folds[-1])))]


def predict_held_out_stations(
    centre: Smoother, stations: Stations, design: Design, matrix: Array, later: Array, monitor: Monitor
) -> Moments:
    """η at each station and time from the other stations, without the noise; NaN where it was not held out.

    The stations are held out a fold at a time, with the parameters of the fit to them all.
    """
    stack = centre.stack
    steps, size = stack.observed.shape
    found = Moments(np.full((steps, size), np.nan), np.full((steps, size), np.nan))
    folds = _folds(
        stations, _FOLDS if stack.has_cheap_likelihood else _COSTLY_FOLDS, stack.observed.sum() / size
    )
    for held in monitor.each(folds):
        kept = np.setdiff1d(np.arange(size), held)
        others = replace(stations, points=stations.points[kept])
        quiet = monitor.silent()
        smoother = Smoother.at(stack.at_places(kept, others), design, centre.values, quiet)
        unknowns = smoother.simulated_unknowns(0, _SIMULATIONS, quiet) if smoother.stack.missing.count else ()
        interpolation = Interpolation.of(others, design, later, [smoother], unknowns)
        # With no covariates, one place stands for them all.
        own_matrix = matrix[..., held] if matrix.shape[-1] > 1 else matrix
        predicted = interpolation.outputs(stations.points[held], own_matrix, quiet)
        found.mean[:, held] = predicted.mean[:steps]
        found.variance[:, held] = predicted.variance[:steps]
    return found
