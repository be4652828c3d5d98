"""The latent Gaussian model that the exact samplers work on. All four chains move together, one to a row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Callable, NamedTuple

import numpy as np

from ...arrays import Array, Values
from ...inference.parameters import ParameterSpace
from ...likelihoods.non_gaussian import NonGaussianData
from ...model.design import Design


@dataclass(frozen=True, eq=False)
class LatentModel:
    """eta = baseline + matrix β + scale × F u, with independent u of variance ``field`` plus the noise's.

    ``forward`` and ``inverse`` apply F′ and F to each row. The ``design`` has the prior of β.
    """

    counts: NonGaussianData
    space: ParameterSpace
    field: Callable[[Values], Array]
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    scale: Array | float
    baseline: Array
    matrix: Array
    design: Design

    @cached_property
    def rotated(self) -> Array:
        """The covariates in the basis, one to a row."""
        return self.forward(self.matrix.T / self.scale)

    @cached_property
    def seen(self) -> Array | slice:
        return slice(None) if self.counts.observed.all() else np.flatnonzero(self.counts.observed)

    def noise(self, values: Values) -> Array:
        return np.asarray(values.get("noise_sd", 0.0))[..., None] ** 2

    def variances(self, values: Values) -> Array:
        return self.field(values) + self.noise(values)


@dataclass
class Chains:
    """``eta`` is without the baseline."""

    scores: Array
    shifts: Array
    eta: Array


class LatentDraws(NamedTuple):
    """``KEPT`` draws of eta, as draw × site, and the scores and coefficients that go with them."""

    eta: Array
    scores: Array
    shifts: Array
