"""The parameters of the random process that the two simulators draw from."""

from __future__ import annotations

from typing import Any

from ... import ear_plugin
from ...ear_plugin.catalogue import Catalogue
from ..framework import parameters
from ..framework.job import Job
from . import fit_options


def process_parameters(models: Catalogue) -> tuple[Any, ...]:
    """Declare the process, which is one of the ``models``, and how many realisations to draw."""
    return (
        parameters.choice("MODEL", "Model", "The kind of spatial pattern.", models),
        parameters.number(
            "RANGE",
            "Range",
            "How far the pattern reaches, in map units. For EAR and Leroux it replaces ψ.",
            minimum=0,
        ),
        parameters.number(
            "THETA",
            "Smoothness θ",
            "1 is rough and 3 is smooth. For the Matérn, ν = θ − 1.",
            default=2.0,
            minimum=0,
            maximum=20,
        ),
        parameters.number(
            "NOISE", "Noise SD", "Independent noise added to each value.", default=0.0, minimum=0
        ),
        parameters.number(
            "REALISATIONS",
            "Number of realisations",
            "How many independent fields to draw.",
            default=1,
            minimum=1,
            maximum=999,
        ),
        *parameters.advanced(
            parameters.number(
                "PSI",
                "Dependence ψ",
                "From 0, independent, to 1, intrinsic. It is ρ for proper CAR and SAR.",
                default=0.95,
                minimum=0,
                maximum=1,
            ),
            parameters.number(
                "SIGMA",
                "Scale σ",
                "The σ of the precision matrix for EAR and CAR models, and the field's SD for the others.",
                default=1.0,
                minimum=0,
            ),
            fit_options.seed_parameter(),
        ),
    )


def read_process(job: Job) -> ear_plugin.Process:
    """The process that the parameters describe."""
    return ear_plugin.Process(
        job.choice("MODEL"),
        range=job.optional_number("RANGE"),
        psi=job.number("PSI"),
        theta=job.number("THETA"),
        sigma=job.number("SIGMA"),
        noise=job.number("NOISE"),
    )
