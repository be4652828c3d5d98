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
"""The probability that the excess at a point is real. ``EvenMixture`` assumes the same even odds."""
_PATCH_SIZE = 10000
"""The most targets in one patch. Its table of quantiles then takes 64 MB."""
_LEAST_RADIUS = 0.01
"""In lattice cells, as the places are. It allows for rounding when a sample's place is reprojected."""


def prediction_of_kept_values(
    values: Array, predicted: Array, link: Link, noise: Numbers
) -> NormalPrediction:
    """The distribution of measurements that keep their own ``values``.

    The excess is taken as real, so only the ordinary noise is in doubt. That has the variance ``noise`` on
    the latent scale, and the size that it would have at the ``predicted`` values.
    """
    lowest, highest = link.data_limits()
    levels = np.where(np.isfinite(predicted), predicted, values)
    with np.errstate(invalid="ignore"):
        latent_sds = np.sqrt(noise) * np.ones(len(values))
        _, sds = link.moments(link.to_latent(levels), latent_sds)
    return within_scale(values, np.nan_to_num(sds), lowest, highest)


def within_scale(values: Array, sds: Array, lowest: Numbers, highest: Numbers) -> NormalPrediction:
    """Normal distributions about the ``values``, kept at least three SDs from the ends of their scale.

    An SD is reduced where that is needed. A value that is already off the scale keeps its SD.
    """
    room = np.minimum(values - lowest, highest - values)
    return NormalPrediction(values, np.where(room >= 0, np.minimum(sds, room / 3), sds))


class NearbyTargets(NamedTuple):
    """The targets that are within reach of a flagged sample. The three arrays have an entry for each.

    ``targets`` are indices among all the targets, and ``samples`` among the flagged values. ``shares`` say
    how far each target is drawn towards its sample's value, from 0 to 1.
    """

    targets: Array
    samples: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class ExcessDraws:
    """The local excess in joint draws. At each of the ``targets``, the field Y becomes Y + s (v − Y).

    v is the flagged value in the column ``values``. s is the entry in ``shares``, which is target × draw and
    is 0 in the draws where the excess is not real.
    """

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
    """The local excess of flagged ``values`` at some ``places`` over what their neighbours ``predicted``.

    Each excess fades on the latent scale of the ``link``, and reaches zero at its entry in ``radii``.
    """

    places: Array
    radii: Array
    values: Array
    predicted: Array
    link: Link

    @classmethod
    def among(cls, sampled: Array, places: Array, values: Array, predicted: Array, link: Link) -> PointExcess:
        """The excess at flagged ``places``, which are among all the ``sampled`` ones.

        Each reaches half of the way to the nearest other sample, so that no two overlap. One that shares its
        place with another sample reaches no further than that place.
        """
        radii = np.zeros(len(places))
        if len(places):
            distances, _ = cKDTree(sampled, balanced_tree=False).query(places, 2)
            # The nearest sample to each place is itself.
            radii = distances[:, 1] / 2
        return cls(places, radii, values, predicted, link)

    def near(self, targets: Array) -> NearbyTargets:
        """Find the ``targets`` within reach. The weight at distance d is (1 − d² / r²)², for a radius r."""
        if not len(self.places) or not len(targets):
            return NearbyTargets(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
        radii = np.maximum(self.radii, _LEAST_RADIUS)
        distances, nearest = cKDTree(self.places).query(targets, distance_upper_bound=radii.max())
        # A target with no place in range gets the index after the last, and so a radius of 0.
        rows = np.flatnonzero(distances < np.append(radii, 0)[nearest])
        samples = nearest[rows]
        weights = (1 - (distances[rows] / radii[samples]) ** 2) ** 2
        return NearbyTargets(rows, samples, self._shares(samples, weights))

    def _shares(self, samples: Array, weights: Array) -> Array:
        """Convert ``weights`` of the excess on the latent scale to shares of it on the data's scale."""
        values = self.values[samples]
        predicted = self.predicted[samples]
        lowest, highest = self.link.data_limits()
        with np.errstate(all="ignore"):
            latent_predicted = self.link.to_latent(predicted)
            latent_excess = self.link.to_latent(values) - latent_predicted
            blended = self.link.to_data(latent_predicted + weights * latent_excess)
            shares = (blended - predicted) / (values - predicted)
        # A value that the transform cannot take, such as a negative one under the log, fades linearly.
        is_on_scale = (lowest < values) & (values < highest) & np.isfinite(shares) & (weights < 1)
        return np.clip(np.where(is_on_scale, shares, weights), 0, 1)

    def patches(self, nearby: NearbyTargets, field_at: Callable[[Array], Prediction]) -> Iterator[Patch]:
        """The predictions at the ``nearby`` targets, given a way to predict the field alone there."""
        for batch in slices(len(nearby.targets), _PATCH_SIZE):
            targets = nearby.targets[batch]
            values = self.values[nearby.samples[batch]]
            yield Patch(targets, EvenMixture(field_at(targets), values, nearby.shares[batch]))

    def drawn(self, nearby: NearbyTargets, count: int, rng: np.random.Generator) -> ExcessDraws:
        """Make ``count`` joint draws. In each, an excess is real at all its ``nearby`` targets or at none."""
        is_real = rng.random((len(self.values), count)) < CHANCE_REAL
        shares = nearby.shares[:, None] * is_real[nearby.samples]
        return ExcessDraws(nearby.targets, self.values[nearby.samples, None], shares)
