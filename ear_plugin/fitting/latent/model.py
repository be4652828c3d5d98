"""The latent Gaussian model that the exact samplers work on. All the chains move together, one to a row.

A *frequency* is one vector of the eigenbasis. The *shifts* are the standardised regression coefficients less
their prior mean, and the *baseline* is what that prior mean adds to η.
"""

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
    """Non-Gaussian observations of η = baseline + matrix β + scale × F u, where β are the shifts.

    F is an orthonormal basis, and the entries of u are independent and normal. The variance of each is the
    field's at that frequency, plus that of any independent effect.
    """

    non_gaussian: NonGaussianData
    """The observations, of any non-Gaussian family."""
    space: ParameterSpace
    field: Callable[[Values], Array]
    """Gives the field's variance at each frequency, along a last axis."""
    forward: Callable[[Array], Array]
    """Applies F′ to each row, which takes it from sites to frequencies."""
    inverse: Callable[[Array], Array]
    """Applies F to each row."""
    scale: Array | float
    """A factor for each site, or one for all."""
    baseline: Array
    matrix: Array
    """The encoded covariates, as site × coefficient."""
    design: Design
    """Has the prior of β."""

    @cached_property
    def rotated_covariates(self) -> Array:
        """The covariates over the scale, in the basis, as coefficient × frequency."""
        return self.forward(self.matrix.T / self.scale)

    @cached_property
    def observed_sites(self) -> Array | slice:
        """Picks the sites that have an observation, without a copy if that is all of them."""
        return slice(None) if self.non_gaussian.observed.all() else np.flatnonzero(self.non_gaussian.observed)

    def noise(self, values: Values) -> Array:
        """The variance of the independent effect, or 0 if there is none, with a last axis of length one."""
        return np.asarray(values.get("noise_sd", 0.0))[..., None] ** 2

    def variances(self, values: Values) -> Array:
        """The variance of u at each frequency, along a last axis."""
        return self.field(values) + self.noise(values)


@dataclass
class Chains:
    """The present state of the Markov chains, with a row of each array for each chain.

    A sampler replaces these arrays and never changes them in place, so they can be kept as draws.
    """

    scores: Array
    shifts: Array
    eta: Array
    """η less its baseline, at every site."""


class LatentDraws(NamedTuple):
    """Joint draws from the posterior. Each array has a row for each of the ``KEPT_DRAWS``."""

    eta: Array
    """η with its baseline, as draw × site."""
    scores: Array
    shifts: Array
