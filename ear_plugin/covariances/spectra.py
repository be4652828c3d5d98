"""EAR and its CAR relatives, as a variance for each eigenvalue ξ of the Laplacian.

EAR has precision ((1 − ψ) I + ψ L)^θ / σ² (Yuan 2011, definition 5.1). θ = 1 is the CAR of Leroux and of
Czado, and Pettitt's with φ = ψ / (1 − ψ). ψ = 1 is the intrinsic model.

A *frequency* is an eigenvector of L. Each connected component of the graph has one with ξ = 0, which is
constant over the component and gives it its *level*.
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

_LARGEST_ISLAND = 50
"""Within a patch of a map, a component of more sites than this counts as the patch itself."""


@dataclass(frozen=True)
class LatticeModel:
    """One member of the EAR family, for a graph or a grid."""

    intrinsic: bool
    """Whether ψ is 1."""
    theta: float | None = None
    """θ, or None if it is estimated."""
    normalised: bool = False
    """Whether L is the normalised Laplacian, as for the proper CAR and SAR."""
    unstructured: bool = True
    """Whether each site also gets an independent effect, in a family with no dispersion of its own."""

    @property
    def is_bym2(self) -> bool:
        return self.intrinsic and self.theta == 1

    def declare(self, space: ParameterSpace, step: float, extent: float, prefix: str = "") -> None:
        """Declare θ, ψ and the range, under names that begin with ``prefix``.

        ``step`` is the length of a link between neighbours, and ``extent`` is that of the map. EAR has its
        prior on the range and derives ψ. The models with a fixed θ do the reverse. Either gives way to a
        user's prior on the other.
        """
        theta = prefix + "theta"
        psi = prefix + "psi"
        range_name = prefix + "range"
        kappa2 = prefix + "kappa2"
        if self.theta is None:
            # An intrinsic spectrum fits less steeply. The 95% intervals are 0.6 to 2.8, and 0.8 to 3.9.
            median = 1.3 if self.intrinsic else 1.8
            space.add(theta, priors.lognormal(np.log(median), 0.4), bounds=(0, 20))
        else:
            space.add_constant(theta, self.theta)

        if self.intrinsic:
            space.add_constant(psi, 1.0)
        elif space.mentions(psi) or (self.theta is not None and not space.mentions(range_name)):
            space.add(psi, priors.uniform(0, 1), bounds=(0, 1))
            if not self.normalised and space.fixed.get(psi) != 1:
                space.derive(range_name, partial(_range_from_psi, step), theta, psi)
        else:
            # With a range under a step or so, the field would be a second noise that could pass for signal.
            space.add(range_name, range_prior(step, extent).shifted(step))
            space.derive(kappa2, partial(_kappa_squared, step), theta, range_name, internal=True)
            space.derive(psi, _psi_from_kappa_squared, kappa2)

        if not prefix and space.mentions("sigma"):
            # The user's prior takes the place of this default.
            space.add("sigma", priors.fixed(1.0))

    def spectrum(self, space: ParameterSpace) -> Spectrum:
        """The model as declared in ``space``, where it is also intrinsic if the user has fixed ψ at 1."""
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
    """A lattice model whose parameters have been declared, which gives the variance of each frequency.

    The parameters may be arrays of draws. The frequencies then run along a new last axis.
    """

    model: LatticeModel
    prefix: str
    """Begins the names of this field's parameters."""
    intrinsic: bool
    whole: Frequencies | None = None
    """The frequencies of the whole map, where those that are passed in belong to one patch of it."""
    patch_variance: float = 0.0
    """The variance of a patch's level. It is constant, as a level says nothing of the field in the patch."""

    def _parameter(self, values: Values, name: str) -> Array:
        """This field's parameter, with a last axis of length one."""
        return np.asarray(values[self.prefix + name])[..., None]

    def _has_sigma(self, values: Values) -> bool:
        """Whether the field's size is given by σ, and not by ``spatial_sd``."""
        return self.prefix + "sigma" in values

    def shape(self, values: Values, eigenvalues: Array) -> Array:
        """The variances (1 − ψ + ψ ξ)^−θ at σ = 1. An intrinsic field sums to zero, so it has 0 at ξ = 0."""
        theta = self._parameter(values, "theta") if self.model.theta is None else self.model.theta
        if self.intrinsic:
            return np.where(eigenvalues > 0, eigenvalues, np.inf) ** -theta
        psi = self._parameter(values, "psi")
        return (1 - psi + 1e-16 + psi * eigenvalues) ** -theta

    def sigma2(self, values: Values, frequencies: Frequencies, shape: Array | None = None) -> Array:
        """Yuan's σ²: as the user gave it, or such that the field varies by ``spatial_sd`` over the map.

        An intrinsic field is scaled in each connected component separately, so σ² may differ between
        frequencies. ``shape`` saves computing that again.
        """
        if self._has_sigma(values):
            return self._parameter(values, "sigma") ** 2
        if shape is None:
            shape = self.shape(values, frequencies.eigenvalues)
        if self.intrinsic:
            mean_variances = frequencies.component_means(shape)
        else:
            mean_variances = (shape @ frequencies.shares)[..., None]
        # A lone site has no variance to scale.
        divisors = np.where(mean_variances > 0, mean_variances, 1)
        return self._parameter(values, "spatial_sd") ** 2 * frequencies.gains / divisors

    def variances(self, values: Values, frequencies: Frequencies) -> Array:
        """The prior variance of each frequency, including the levels of the connected components."""
        shape = self.shape(values, frequencies.eigenvalues)
        if self.whole is None:
            variances = shape * self.sigma2(values, frequencies, shape)
        else:
            variances = shape * self.sigma2(values, self.whole)

        is_connected = frequencies.null.sum() < 2
        if self.intrinsic:
            if is_connected and self.whole is None:
                return variances
            return self._with_levels(variances, values, frequencies)
        is_published_form = self.model.theta is not None or self._has_sigma(values)
        if is_connected or is_published_form:
            return variances
        return _with_limited_levels(variances, frequencies, self._parameter(values, "spatial_sd"))

    def _with_levels(self, variances: Array, values: Values, frequencies: Frequencies) -> Array:
        """Give each component of an intrinsic field a level, whose SD is the field's.

        Otherwise two islands far apart in value would be forced together. BYM2 keeps its published form, in
        which only lone sites have one.
        """
        # A level of variance v over n sites is a variance of n v at their zero frequency.
        sites_in_level = frequencies.null * frequencies.sizes
        if self.patch_variance:
            is_patch = frequencies.sizes > _LARGEST_ISLAND
            variances = variances + sites_in_level * is_patch * self.patch_variance
            sites_in_level = sites_in_level * ~is_patch
        if self.model.is_bym2 and self.whole is None:
            sites_in_level = sites_in_level * (frequencies.sizes == 1)
        level_sd = self._parameter(values, "sigma" if self._has_sigma(values) else "spatial_sd")
        return variances + sites_in_level * level_sd**2


def _with_limited_levels(variances: Array, frequencies: Frequencies, spatial_sd: Array) -> Array:
    """Limit the SD of each component's level to ``spatial_sd``, which is its SD in an intrinsic model.

    EAR gives the sum of every component the same variance, σ² (1 − ψ)^−θ. Under a long range,
    an island would then vary hundreds of times as much as the mainland, and explode under a log link.
    """
    limits = np.where(frequencies.null, frequencies.sizes * spatial_sd**2, np.inf)
    return np.minimum(variances, limits)


def _range_from_psi(step: float, theta: float, psi: Array) -> Array:
    """The range in map units, √(8ν) / κ steps with κ² = (1 − ψ) / ψ."""
    return step * range_factor(theta) * np.sqrt(psi / (1 - psi + 1e-16))


def _kappa_squared(step: float, theta: float, range_on_map: Array) -> Array:
    return (step * range_factor(theta) / range_on_map) ** 2


def _psi_from_kappa_squared(kappa2: Array) -> Array:
    return 1 / (1 + kappa2)
