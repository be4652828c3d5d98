"""The parameters that describe a model and its fit, which several algorithms share."""

from __future__ import annotations

from typing import Any

from ...ear_plugin import catalogue
from ..framework import parameters


def seed_parameter(*, optional: bool = False) -> Any:
    """Declare SEED."""
    return parameters.number(
        "SEED", "Random seed", "The same seed gives the same result.", default=1, minimum=0, optional=optional
    )


def transform_parameter(
    options: catalogue.Catalogue = catalogue.TRANSFORMS, default: str = "none", *, optional: bool = False
) -> Any:
    """Declare TRANSFORM.

    The dialog always starts at Automatic. A script gets the ``default``, because the coefficients of an
    existing script would change their meaning under another transform.
    """
    definition = parameters.choice(
        "TRANSFORM",
        "Transform",
        "For skewed, positive measurements. Automatic takes whichever predicts best, and keeps a map "
        "of values that are never negative from going below zero. Results are converted back without bias.",
        options,
        default,
        optional=optional,
    )
    definition.setGuiDefaultValueOverride(list(options.entries).index("auto"))
    return definition


def curved_effects_parameter() -> Any:
    """Declare CURVED_EFFECTS, which lets the covariates act nonlinearly."""
    return parameters.flag(
        "CURVED_EFFECTS",
        "Curved covariate effects",
        "Lets each numeric covariate act through a smooth curve, which the report plots, instead of a line.",
        default=False,
        optional=True,
    )


def scales_parameter() -> Any:
    """Declare SCALES, which chooses between a spatial field with one scale and with two."""
    return parameters.choice(
        "SCALES",
        "Scales",
        "Two adds fine detail to a broad pattern. Automatic does so if the data support it.",
        catalogue.SCALES,
    )


def taper_parameter() -> Any:
    """Declare TAPER, the distance at which a tapered covariance reaches zero."""
    return parameters.number(
        "TAPER",
        "Taper distance",
        "Makes the covariance zero past this distance, which should hold some twenty points or more. "
        "In the layer's units, or metres for longitude and latitude. By default there is none.",
        minimum=0,
    )


def threshold_parameter() -> Any:
    """Declare THRESHOLD, for the probability of exceedance."""
    return parameters.number(
        "THRESHOLD",
        "Threshold",
        "Also give the probability that the value is above this, such as a legal limit.",
    )


def inference_parameters() -> tuple[Any, ...]:
    """Declare how a Bayesian model is fitted: OUTLIERS, EFFORT, INFERENCE, SEED and PRIORS."""
    return parameters.advanced(
        parameters.choice(
            "OUTLIERS",
            "Outliers",
            "Automatic flags any value that its neighbours do not predict. It is shown at its own place, but "
            "does not affect the map elsewhere.",
            catalogue.OUTLIERS,
            optional=True,
        ),
        parameters.choice(
            "EFFORT",
            "Effort",
            "How precise the sampling must be before it stops.",
            catalogue.EFFORTS,
            default="standard",
        ),
        parameters.choice(
            "INFERENCE",
            "Method of inference",
            "Automatic samples where that takes seconds, and otherwise approximates. Maximum likelihood "
            "uses no priors, and its maps leave out the uncertainty of the covariance.",
            catalogue.INFERENCES,
            optional=True,
        ),
        seed_parameter(),
        parameters.string(
            "PRIORS",
            "Priors",
            "Fix a parameter or change its prior, as in: theta = 2; range ~ lognormal(6, 0.5). The report "
            "lists the names.",
        ),
    )


def summary_parameters() -> tuple[Any, ...]:
    """Declare how the results are presented: their UNIT, and the LEVEL of their intervals."""
    return (
        parameters.string("UNIT", "Unit", "That of the result, such as ppm, for the legends and the report."),
        parameters.number(
            "LEVEL",
            "Interval level (%)",
            "How much probability lies between the lower and upper limits.",
            default=95.0,
            minimum=2,
            maximum=99.999,
        ),
    )


def fit_parameters(default_uncertainty: str) -> tuple[Any, ...]:
    """Declare the advanced parameters of a Bayesian fit. Each tool places THRESHOLD for itself.

    The ``default_uncertainty`` is "surface" or "observation".
    """
    return parameters.advanced(
        *summary_parameters(),
        parameters.choice(
            "UNCERTAINTY",
            "Uncertainty describes",
            "The underlying surface has no measurement noise. A new observation has, so its "
            "interval is wider.",
            catalogue.UNCERTAINTIES,
            default=default_uncertainty,
        ),
        *inference_parameters(),
    )
