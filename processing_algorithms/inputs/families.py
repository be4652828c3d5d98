"""The parameters that choose the likelihood, for counts, rates, amounts and proportions."""

from __future__ import annotations

from typing import Any, Callable

from ...ear_plugin import catalogue
from ...ear_plugin.arrays import Array
from ..framework import parameters
from ..framework.job import Job


def family_parameters(
    declare_field: Callable[..., Any] = parameters.field, *, optional: bool = False, for_rates: bool = False
) -> tuple[Any, ...]:
    """Declare FAMILY, EXPOSURE, RATE_PER and LINK.

    They are ``optional`` in a tool that was released without them, so that older scripts still run. RATE_PER
    is under Advanced, except in a tool that is mainly ``for_rates``.
    """
    family = parameters.choice(
        "FAMILY",
        "Kind of data",
        "Gaussian for measurements, Poisson for counts of cases, Binomial for cases out of trials, "
        "Hurdle gamma for amounts that are often zero, Beta for proportions.",
        catalogue.FAMILIES,
        optional=optional,
    )
    exposure = declare_field(
        "EXPOSURE",
        "Population or exposure (for counts)",
        "The population at risk, the expected count, the effort, or the number of trials.",
        optional=True,
    )
    rate_per = parameters.number(
        "RATE_PER",
        "Give rates per",
        "For counts: 1000 gives rates per thousand units of exposure.",
        default=1.0,
        minimum=0,
        optional=optional,
    )
    link = parameters.choice(
        "LINK",
        "Link for probabilities",
        "Logit gives odds ratios. The maps are much the same with either.",
        catalogue.LINKS,
        optional=optional,
    )
    if for_rates:
        return family, exposure, rate_per, *parameters.advanced(link)
    return family, exposure, *parameters.advanced(rate_per, link)


def family_options(job: Job, exposure: Array | None) -> dict[str, Any]:
    """The keyword arguments that give a fit its likelihood."""
    return {
        "family": job.choice("FAMILY"),
        "exposure": exposure,
        "rate_per": job.number("RATE_PER"),
        "link": job.choice("LINK"),
    }
