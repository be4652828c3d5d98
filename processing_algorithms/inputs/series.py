"""The parameters that the three space-time algorithms share."""

from __future__ import annotations

from typing import Any

from ...ear_plugin import catalogue
from ...ear_plugin.stages import Stage
from ...ear_plugin.text.times import TimeAxis
from ..framework import parameters
from ..framework.job import Job
from . import fit_options


def series_parameters(default_uncertainty: str) -> tuple[Any, ...]:
    """Declare the forecast, the seasonal cycle, the structure in time, and the parameters of every fit."""
    return (
        parameters.number(
            "FORECAST",
            "Steps to forecast",
            "How many more time steps to predict, with widening intervals.",
            default=0,
            minimum=0,
            maximum=1000,
        ),
        *parameters.advanced(
            fit_options.threshold_parameter(),
            parameters.choice(
                "SEASON",
                "Season",
                "With dates, Automatic finds any yearly, weekly or daily cycle. The trend is what "
                "the cycle leaves.",
                catalogue.SEASONS,
                optional=True,
            ),
            parameters.number(
                "PERIOD",
                "Or: length of the cycle",
                "Any other length, in the unit that the trend is per.",
                minimum=0,
            ),
            parameters.choice(
                "DATE_ORDER",
                "Order of dates",
                "How to read a date such as 01/02/2020, or a number such as 43862. Automatic takes the order "
                "from all the dates together.",
                catalogue.DATE_ORDERS,
                optional=True,
            ),
            parameters.choice(
                "STRUCTURE",
                "Structure",
                "Separable gives all places one trend. Random walk and Smooth let the trend that they share "
                "bend: abruptly, or gradually.",
                catalogue.STRUCTURES,
            ),
            fit_options.transform_parameter(catalogue.TRANSFORMS.only("none", "log", "sqrt", "auto")),
        ),
        *fit_options.fit_parameters(default_uncertainty),
    )


def series_options(job: Job, axis: TimeAxis, stage: Stage) -> dict[str, Any]:
    """Enter the ``stage`` of a space-time fit, and return the keyword arguments that all such fits take."""
    return {
        "structure": job.choice("STRUCTURE"),
        "season": job.choice("SEASON"),
        "transform": job.choice("TRANSFORM"),
        "outliers": job.choice("OUTLIERS"),
        "uncertainty": job.choice("UNCERTAINTY"),
        "period": job.optional_number("PERIOD") or None,
        "time_unit": axis.unit if axis.unit in catalogue.TIME_UNITS.entries else None,
        "forecast": job.integer("FORECAST"),
        "settings": job.fit_settings(stage),
    }
