"""What each domain can do. The refusals, the choice of method and the manual's table all follow from this.

It imports nothing heavy, so the manual can be written without SciPy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

EVERY_METHOD = ("auto", "mcmc", "laplace", "ml")
ONLY_AUTOMATIC = ("auto",)


@dataclass(frozen=True)
class Abilities:
    """The data, the terms and the methods of inference that a domain takes, and how it treats its values.

    Methods are named as in ``catalogue.INFERENCES``. A kind of data with no method is refused.
    """

    name: str
    """The subject of a sentence, as in "The Gibbs sampler cannot take groups"."""
    gaussian_methods: tuple[str, ...] = EVERY_METHOD
    censored_methods: tuple[str, ...] = ()
    """For Gaussian data of which some are known only to lie in a range."""
    non_gaussian_methods: tuple[str, ...] = ()
    takes_groups: bool = False
    takes_curves: bool = False
    alternative: str = ""
    """Another way to avoid a refusal, besides changing the option that was refused."""

    predicts_each_value: bool = True
    """Whether its solvers can predict any value from all the others, as a ``CavitySolver`` does."""
    censors_zeros: bool = False
    """Whether the Automatic transform may treat a pile of zeros as censored values."""
    maps_between_sites: bool = False
    """Whether its sites are samples of a continuous surface, and not the whole of what is mapped."""
    limits_extrapolation: bool = True
    """Whether the range of the covariates at its sites limits their effects elsewhere."""
    may_be_all_noise: bool = True
    """Whether plain noise could explain the data as well as a rough field does, which makes a second mode."""


AREAS = Abilities(
    "a model of areas",
    censored_methods=EVERY_METHOD,
    non_gaussian_methods=EVERY_METHOD,
    takes_groups=True,
    takes_curves=True,
    censors_zeros=True,
)
POINTS = replace(AREAS, name="kriging", maps_between_sites=True, may_be_all_noise=False)
# The exact sampler for other families needs a dense covariance matrix, which a mesh does not have.
MESH = replace(POINTS, name="kriging on a mesh", non_gaussian_methods=("auto", "laplace", "ml"))
GIBBS = Abilities(
    "the Gibbs sampler",
    gaussian_methods=("auto", "mcmc"),
    alternative="use the collapsed sampler",
    maps_between_sites=True,
    may_be_all_noise=False,
)
AGGREGATES = Abilities("downscaling", limits_extrapolation=False, may_be_all_noise=False)
COMPLETE_RASTER = Abilities("a model of a complete raster", takes_curves=True, predicts_each_value=False)
RASTER_WITH_GAPS = Abilities(
    "a model of a raster with gaps", takes_curves=True, maps_between_sites=True, may_be_all_noise=False
)
# Pseudo-observations give each value its own error variance, and then the likelihood is too costly to
# evaluate.
SERIES = Abilities(
    "a model over time",
    censored_methods=ONLY_AUTOMATIC,
    non_gaussian_methods=ONLY_AUTOMATIC,
    predicts_each_value=False,
)
