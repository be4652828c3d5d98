"""The parameters that the two simulators share."""

from __future__ import annotations

from typing import Any

from ... import ear_plugin
from ...ear_plugin.catalogue import Catalogue
from ..framework import parameters as p
from ..framework.job import Job
from . import fit_options


def process_parameters(models: Catalogue) -> tuple[Any, ...]:
    return (
        p.choice("MODEL", "Model", "The kind of spatial pattern.", models),
        p.number(
            "RANGE",
            "Range",
            "How far the pattern reaches, in map units. For EAR and Leroux it replaces ψ.",
            least=0,
        ),
        p.number(
            "THETA",
            "Smoothness θ",
            "1 is rough and 3 is smooth. For the Matérn, ν = θ − 1.",
            2.0,
            least=0,
            most=20,
        ),
        p.number("NOISE", "Noise SD", "Independent noise added to each value.", 0.0, least=0),
        p.number(
            "REALISATIONS",
            "Number of realisations",
            "How many independent fields to draw.",
            1,
            least=1,
            most=999,
        ),
        *p.advanced(
            p.number(
                "PSI",
                "Dependence ψ",
                "From 0, independent, to 1, intrinsic. It is ρ for proper CAR and SAR.",
                0.95,
                least=0,
                most=1,
            ),
            p.number(
                "SIGMA",
                "Scale σ",
                "The σ of the precision matrix for EAR and CAR models, and the field's SD for the others.",
                1.0,
                least=0,
            ),
            fit_options.seed(),
        ),
    )


def read_process(job: Job) -> ear_plugin.Process:

    numbers = {key.lower(): job.get("Double", key) for key in ("PSI", "THETA", "SIGMA", "NOISE")}
    return ear_plugin.Process(job.choice("MODEL"), range=job.number("RANGE"), **numbers)
