"""The parameters of every algorithm that fits a Bayesian model."""

from __future__ import annotations

from typing import Any

from ...ear_plugin import catalogue
from ..framework import parameters as p


def seed(*, optional: bool = False) -> Any:
    return p.number(
        "SEED", "Random seed", "The same seed gives the same result.", 1, least=0, optional=optional
    )


def transform(
    options: catalogue.Catalogue = catalogue.TRANSFORMS, default: str = "none", *, optional: bool = False
) -> Any:
    """A dialog starts at Automatic. A released script cannot, as its coefficients would change meaning."""
    text = (
        "For skewed, positive measurements. Automatic takes whichever predicts best, and keeps a map "
        "of values "
        "that are never negative from going below zero. Results are converted back without bias."
    )
    definition = p.choice("TRANSFORM", "Transform", text, options, default, optional=optional)
    definition.setGuiDefaultValueOverride(list(options.entries).index("auto"))
    return definition


def sampling_parameters() -> tuple[Any, ...]:
    return p.advanced(
        p.choice(
            "OUTLIERS",
            "Outliers",
            "Automatic flags any value that its neighbours do not predict. It is shown at its own place, but "
            "does not affect the map elsewhere.",
            catalogue.OUTLIERS,
            optional=True,
        ),
        p.choice(
            "EFFORT",
            "Effort",
            "How precise the sampling must be before it stops.",
            catalogue.EFFORTS,
            "standard",
        ),
        p.choice(
            "INFERENCE",
            "Method of inference",
            "Automatic samples where that takes seconds, and otherwise approximates. Maximum likelihood "
            "uses no priors, and its maps leave out the uncertainty of the covariance.",
            catalogue.INFERENCES,
            optional=True,
        ),
        seed(),
        p.string(
            "PRIORS",
            "Priors",
            "Fix a parameter or change its prior, as in: theta = 2; range ~ lognormal(6, 0.5). The report "
            "lists the names.",
        ),
    )


def threshold() -> Any:
    text = "Also give the probability that the value is above this, such as a legal limit."
    return p.number("THRESHOLD", "Threshold", text)


def summary_parameters() -> tuple[Any, ...]:
    return (
        p.string("UNIT", "Unit", "That of the result, such as ppm, for the legends and the report."),
        p.number(
            "LEVEL",
            "Interval level (%)",
            "How much probability lies between the lower and upper limits.",
            95.0,
            least=2,
            most=99.999,
        ),
    )


def fit_parameters(uncertainty: str) -> tuple[Any, ...]:
    """All but the threshold, which each tool places for itself."""
    return p.advanced(
        *summary_parameters(),
        p.choice(
            "UNCERTAINTY",
            "Uncertainty describes",
            "The underlying surface has no measurement noise. A new observation has, so its "
            "interval is wider.",
            catalogue.UNCERTAINTIES,
            uncertainty,
        ),
        *sampling_parameters(),
    )
