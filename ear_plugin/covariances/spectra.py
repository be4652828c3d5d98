"""EAR and its CAR relatives, as a variance for each eigenvalue ξ of the Laplacian.

EAR has precision ((1 − ψ) I + ψ L)^θ / σ² (Yuan 2011, definition 5.1). θ = 1 is the CAR of Leroux and of
Czado, and Pettitt's with φ = ψ / (1 − ψ). ψ = 1 is the intrinsic model.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, Values
from ..graphs.frequencies import Frequencies
from ..inference import priors
from ..inference.parameters import ParameterSpace
from .variances import range_factor, range_prior


@dataclass(frozen=True)
class LatticeModel:
    """``theta`` is None where it is estimated. ``unstructured``: counts also get an independent effect."""

    intrinsic: bool
    theta: float | None = None
    normalised: bool = False
    unstructured: bool = True

    @property
    def is_bym2(self) -> bool:
        return self.intrinsic and self.theta == 1

    def declare(self, space: ParameterSpace, step: float, extent: float, prefix: str = "") -> None:
        """Declare the shape parameters. ``step`` and ``extent`` are a link's and the map's length."""
        theta, psi, reach, kappa2 = (prefix + name for name in ("theta", "psi", "range", "kappa2"))
        if self.theta is None:
            # With 95% from 0.6 to 2.8, or 0.8 to 3.9. An intrinsic spectrum fits less steeply.
            space.add(theta, priors.lognormal(np.log(1.3 if self.intrinsic else 1.8), 0.4), bounds=(0, 20))
        else:
            space.add_constant(theta, self.theta or 1.0)
        if self.intrinsic:
            space.add_constant(psi, 1.0)
        elif space.mentions(psi) or (self.theta is not None and not space.mentions(reach)):
            space.add(psi, priors.uniform(0, 1), bounds=(0, 1))
            if not self.normalised and space.fixed.get(psi) != 1:
                space.derive(reach, partial(_range_from_psi, step), theta, psi)
        else:
            # With a range under a step or so the field would be a second noise, and could be mistaken for
            # signal.
            space.add(reach, range_prior(step, extent).shifted(step))
            space.derive(kappa2, partial(_kappa_squared, step), theta, reach, internal=True)
            space.derive(psi, _psi_from_kappa_squared, kappa2)
        if not prefix and space.mentions("sigma"):
            space.add("sigma", priors.fixed(1.0))

    def spectrum(self, space: ParameterSpace) -> Spectrum:
        return Spectrum(self, "", self.intrinsic or space.fixed.get("psi") == 1)


INTRINSIC_EAR = LatticeModel(intrinsic=True)
EAR = LatticeModel(intrinsic=False)
LEROUX = LatticeModel(intrinsic=False, theta=1.0, unstructured=False)
BYM2 = LatticeModel(intrinsic=True, theta=1.0)
# With degrees D and weights W, ψ is the usual ρ: the precisions are D − ρW and (D − ρW) D⁻¹ (D − ρW).
PROPER_CAR = LatticeModel(intrinsic=False, theta=1.0, normalised=True, unstructured=False)
SAR = LatticeModel(intrinsic=False, theta=2.0, normalised=True, unstructured=False)


@dataclass(frozen=True)
class Spectrum:
    """A declared model. Parameters may be arrays of draws; frequencies then run along a new last axis."""

    model: LatticeModel
    prefix: str
    intrinsic: bool
    whole: Frequencies | None = None
    """The frequencies of the whole map, where those that are passed in belong to one patch of it."""
    patch_variance: float = 0.0
    """Of a patch's level. It is a constant, as a level says nothing about the field within the patch."""

    def _get(self, values: Values, name: str) -> Array:
        return np.asarray(values[self.prefix + name])[..., None]

    def shape(self, values: Values, eigenvalues: Array) -> Array:
        """The variances at σ = 1; zero where an intrinsic field sums to zero."""
        power = -(self.model.theta or self._get(values, "theta"))
        if self.intrinsic:
            return np.where(eigenvalues > 0, eigenvalues, np.inf) ** power
        psi = self._get(values, "psi")
        return (1 - psi + 1e-16 + psi * eigenvalues) ** power

    def sigma2(self, values: Values, frequencies: Frequencies, shape: Array | None = None) -> Array:
        """The dissertation's σ²: as given, or such that the field varies by ``spatial_sd`` over the map."""
        if self.prefix + "sigma" in values:
            return self._get(values, "sigma") ** 2
        shape = self.shape(values, frequencies.eigenvalues) if shape is None else shape
        means = (
            frequencies.component_means(shape) if self.intrinsic else (shape @ frequencies.shares)[..., None]
        )
        return self._get(values, "spatial_sd") ** 2 * frequencies.gains / np.where(means > 0, means, 1)

    def variances(self, values: Values, frequencies: Frequencies) -> Array:
        shape = self.shape(values, frequencies.eigenvalues)
        variances = shape * (
            self.sigma2(values, frequencies, shape) if self.whole is None else self.sigma2(values, self.whole)
        )
        is_connected = frequencies.null.sum() < 2
        if not self.intrinsic:
            is_published_form = self.model.theta is not None or self.prefix + "sigma" in values
            if is_connected or is_published_form:
                return variances
            return _with_limited_levels(variances, frequencies, self._get(values, "spatial_sd"))
        if is_connected and self.whole is None:
            return variances
        # Each component has a level of its own, or two islands far apart in value would be forced
        # together. BYM2 keeps its published form, in which only lone sites have one.
        levels = frequencies.null * frequencies.sizes
        if self.patch_variance:
            is_patch = frequencies.sizes > 50
            variances, levels = variances + levels * is_patch * self.patch_variance, levels * ~is_patch
        if self.model.is_bym2 and self.whole is None:
            levels = levels * (frequencies.sizes == 1)
        return (
            variances
            + levels * self._get(values, "sigma" if self.prefix + "sigma" in values else "spatial_sd") ** 2
        )


def _with_limited_levels(variances: Array, frequencies: Frequencies, spatial_sd: Array) -> Array:
    """Limit the SD of each component's level to ``spatial_sd``, which is its SD in an intrinsic model.

    EAR gives the sum of every component the same variance, σ² (1 − ψ)^−θ. Under a long range,
    an island would then vary hundreds of times as much as the mainland, and explode under a log link.
    """
    limits = np.where(frequencies.null, frequencies.sizes * spatial_sd**2, np.inf)
    return np.minimum(variances, limits)


def _range_from_psi(step: float, theta: float, psi: Array) -> Array:
    return step * range_factor(theta) * np.sqrt(psi / (1 - psi + 1e-16))


def _kappa_squared(step: float, theta: float, reach: Array) -> Array:
    return (step * range_factor(theta) / reach) ** 2


def _psi_from_kappa_squared(kappa2: Array) -> Array:
    return 1 / (1 + kappa2)
