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

    ``scale`` is the spread that the covariates leave unexplained. Sampling the two parts directly mixes
    better, so the total and share are used when a model or the user's priors are stated in them.
    """
    if noise and (
        space.mentions("sd", "share") or as_share and not space.mentions("spatial_sd", "noise_sd", "sigma")
    ):
        space.add("sd", priors.halfnormal(scale))
        space.add("share", priors.uniform(0, 1), bounds=(0, 1))
        space.derive("spatial_sd", _spatial_sd, "sd", "share")
        space.derive("noise_sd", _noise_sd, "sd", "share")
        return
    if not space.mentions("sigma"):
        space.add("spatial_sd", priors.exponential(scale), start=0.2)
    if noise:
        space.add("noise_sd", noise_prior(scale), start=-0.3)


def _spatial_sd(sd: Array, share: Array) -> Array:
    return sd * np.sqrt(share)


def _noise_sd(sd: Array, share: Array) -> Array:
    return sd * np.sqrt(1 - share)


def noise_prior(scale: float) -> priors.Prior:
    """Half-normal, so that the noise is expected to explain half of the variance ``scale``²."""
    return priors.halfnormal(0.7 * scale)


def noise_variance(values: Values) -> float:
    return values.get("noise_sd", 0.0) ** 2


def range_prior(spacing: float, extent: float) -> priors.Prior:
    """Log-normal, with most of its mass between a few spacings and the width of the data.

    The median is a geometric mean of the two, near the extent: a seventh of it for 3,000 spacings.
    """
    return priors.lognormal(np.log(0.7 * extent**0.8 * spacing**0.2), 1.0)


def range_factor(theta: float) -> float:
    """κ × range: √(8ν) as for a Matérn field with ν = θ − 1, and 1 where θ is too low for that."""
    return np.sqrt(np.maximum(8 * (theta - 1), 1.0))


def floored_noise(values: Values, variances: Array, least: float = 1e-10) -> float:
    """The noise variance, kept above zero for the frequencies that an intrinsic field leaves out."""
    return max(noise_variance(values), least * float(np.median(variances[:: 1 + len(variances) // 64])))
