"""How a result shows a flagged value: as the field plus a local excess.

No rule can tell a typing error from a capital city, a flood or a gold nugget. So a flagged value is kept
where it was observed, and nowhere else. An area, a cell or a time step is the whole of what was measured, and
keeps its value. A point says less about the ground around it. There the excess is real with probability ½,
and fades out halfway to the nearest other sample.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Callable, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Numbers, slices
from ..likelihoods.links import Link
from .patches import EvenMixture, Patch
from .predictions import NormalPrediction, Prediction

CHANCE_REAL = 0.5
"""That the excess at a point is real. The data cannot tell, and ``EvenMixture`` gives even odds."""
_PATCH_SIZE = 10000
"""Entries. The table of quantiles of one patch then takes 64 MB."""


def _scale_ends(link: Link) -> Array:
    with np.errstate(over="ignore"):
        return link.to_data(np.array([-np.inf, np.inf]))


def own_measurements(values: Array, predicted: Array, link: Link, noise: Numbers) -> NormalPrediction:
    """The distribution of measurements that keep their own ``values``.

    The excess is taken as real, so only the ordinary noise is in doubt. That has the variance ``noise`` on
    the latent scale, and the size that it would have at the ``predicted`` values.
    """
    lowest, highest = _scale_ends(link)
    levels = np.where(np.isfinite(predicted), predicted, values)
    with np.errstate(invalid="ignore"):
        sds = np.nan_to_num(link.moments(link.to_latent(levels), np.sqrt(noise) * np.ones(len(values)))[1])
    return within_scale(values, sds, lowest, highest)


def within_scale(values: Array, sds: Array, lowest: Numbers, highest: Numbers) -> NormalPrediction:
    """Normal distributions whose SDs are cut to keep each value three of them from the ends of its scale."""
    room = np.minimum(values - lowest, highest - values)
    return NormalPrediction(values, np.where(room >= 0, np.minimum(sds, room / 3), sds))


class Nearby(NamedTuple):
    """Each of the ``targets`` is within reach of one of the flagged ``samples``, and takes a share."""

    targets: Array
    samples: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class ExcessDraws:
    """The ``shares`` of flagged ``values`` that some ``targets`` take in joint draws, as target × draw."""

    targets: Array
    values: Array
    shares: Array

    def added_to(self, field: Array) -> Array:
        """Add the excess to draws of the ``field`` at all the targets, in place."""
        field[self.targets] += self.shares * (self.values - field[self.targets])
        return field

    def field_needed(self, threshold: float, shape: tuple[int, ...]) -> Array:
        """The value that the field must pass for the whole to pass the ``threshold``, at all the targets."""
        needed = np.full(shape, float(threshold))
        needed[self.targets] = (threshold - self.shares * self.values) / np.maximum(1 - self.shares, 1e-12)
        return needed


@dataclass(frozen=True, eq=False)
class PointExcess:
    """Flagged ``values`` at some ``places``, beside what their neighbours ``predicted``.

    Each fades out at one of the ``radii``, on the latent scale of the ``link``.
    """

    places: Array
    radii: Array
    values: Array
    predicted: Array
    link: Link

    @classmethod
    def among(cls, sampled: Array, places: Array, values: Array, predicted: Array, link: Link) -> PointExcess:
        """For flagged ``places`` that are among all the ``sampled`` ones.

        Each reaches half of the way to the nearest other sample, so that no two overlap. One that shares its
        place with another sample reaches no further than that place.
        """
        radii = np.zeros(len(places))
        if len(places):
            radii = cKDTree(sampled, balanced_tree=False).query(places, 2)[0][:, 1] / 2
        return cls(places, radii, values, predicted, link)

    def near(self, targets: Array) -> Nearby:
        """The ``targets`` within reach. The weight at distance d is (1 − d² / r²)², for a radius r."""
        if not len(self.places) or not len(targets):
            return Nearby(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
        # Places are in lattice cells. A hundredth of one allows for rounding in a reprojection.
        radii = np.maximum(self.radii, 0.01)
        distances, nearest = cKDTree(self.places).query(targets, distance_upper_bound=radii.max())
        rows = np.flatnonzero(distances < np.append(radii, 0)[nearest])
        samples = nearest[rows]
        weights = (1 - (distances[rows] / radii[samples]) ** 2) ** 2
        return Nearby(rows, samples, self._shares(samples, weights))

    def _shares(self, samples: Array, weights: Array) -> Array:
        """Convert ``weights`` of the excess on the latent scale to shares of it on the data's scale."""
        values = self.values[samples]
        predicted = self.predicted[samples]
        lowest, highest = _scale_ends(self.link)
        with np.errstate(all="ignore"):
            start = self.link.to_latent(predicted)
            end = self.link.to_latent(values)
            shares = (self.link.to_data(start + weights * (end - start)) - predicted) / (values - predicted)
        # A value that the transform cannot take, such as a negative one under the log, fades as it is.
        is_on_scale = (lowest < values) & (values < highest) & np.isfinite(shares) & (weights < 1)
        return np.clip(np.where(is_on_scale, shares, weights), 0, 1)

    def patches(self, nearby: Nearby, field_at: Callable[[Array], Prediction]) -> Iterator[Patch]:
        """The predictions at the ``nearby`` targets, given a way to predict the field alone there."""
        for run in slices(len(nearby.targets), _PATCH_SIZE):
            targets = nearby.targets[run]
            values = self.values[nearby.samples[run]]
            yield Patch(targets, EvenMixture(field_at(targets), values, nearby.shares[run]))

    def drawn(self, nearby: Nearby, count: int, rng: np.random.Generator) -> ExcessDraws:
        """In each of ``count`` draws, an excess is real at all its ``nearby`` targets or at none of them."""
        is_real = rng.random((len(self.values), count)) < CHANCE_REAL
        shares = nearby.shares[:, None] * is_real[nearby.samples]
        return ExcessDraws(nearby.targets, self.values[nearby.samples, None], shares)
