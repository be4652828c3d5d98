"""Default priors for the sizes of a field and its noise, and for its range."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Values
from ..inference import priors
from ..inference.parameters import ParameterSpace


def declare_variances(
    space: ParameterSpace, scale: float, *, noise: bool = True, as_share: bool = False
) -> None:
    """Declare ``spatial_sd`` and ``noise_sd``, directly or through their total and the spatial share.

    ``scale`` is the SD that the covariates leave unexplained. Without ``noise``, only the field's SD is
    declared. Sampling the two SDs directly mixes better, so the total ``sd`` and the ``share`` are used only
    if the user's priors are stated in them, or if the model is (``as_share``) and the user's do not object.
    """
    if noise and _uses_total_and_share(space, as_share):
        space.add("sd", priors.halfnormal(scale))
        space.add("share", priors.uniform(0, 1), bounds=(0, 1))
        space.derive("spatial_sd", _spatial_sd, "sd", "share")
        space.derive("noise_sd", _noise_sd, "sd", "share")
        return
    # A prior on a lattice model's σ sets the size of its field instead.
    if not space.mentions("sigma"):
        space.add("spatial_sd", priors.exponential(scale), start=0.2)
    if noise:
        space.add("noise_sd", noise_prior(scale), start=-0.3)


def _uses_total_and_share(space: ParameterSpace, by_default: bool) -> bool:
    if space.mentions("sd", "share"):
        return True
    return by_default and not space.mentions("spatial_sd", "noise_sd", "sigma")


def _spatial_sd(sd: Array, share: Array) -> Array:
    return sd * np.sqrt(share)


def _noise_sd(sd: Array, share: Array) -> Array:
    return sd * np.sqrt(1 - share)


def noise_prior(scale: float) -> priors.Prior:
    """The half-normal prior of the noise's SD, under which it is expected to explain half of ``scale``²."""
    return priors.halfnormal(0.7 * scale)


def noise_variance(values: Values) -> float:
    """The square of ``noise_sd``, or 0 for a model that has none."""
    return values.get("noise_sd", 0.0) ** 2


def range_prior(spacing: float, extent: float) -> priors.Prior:
    """The log-normal prior of a range, with most of its mass between a few spacings and the data's extent.

    The median is a weighted geometric mean of the two. It is a seventh of an extent of 3,000 spacings.
    """
    return priors.lognormal(np.log(0.7 * extent**0.8 * spacing**0.2), 1.0)


def range_factor(theta: float) -> float:
    """The product of κ and EAR's range: √(8ν) as for a Matérn field with ν = θ − 1, but at least 1."""
    return np.sqrt(np.maximum(8 * (theta - 1), 1.0))


def floored_noise(values: Values, variances: Array, least: float = 1e-10) -> float:
    """The noise variance, kept above zero for the frequencies that an intrinsic field leaves out.

    The floor is the share ``least`` of the median of the field's ``variances``, from some 64 of them.
    """
    stride = 1 + len(variances) // 64
    return max(noise_variance(values), least * float(np.median(variances[::stride])))
