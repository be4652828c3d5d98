"""The tool Smooth areas and rates, ``ear:smoothareas``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import Section
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.families import family_options, family_parameters
from ..inputs.fields import covariates_parameter, read_input
from ..inputs.graphs import build_graph, neighbour_parameters
from ..inputs.measurements import measurement_options, measurement_parameters, read_readings
from ..outputs import fits
from ..outputs.cross_validation import checks_output, write_checks
from ..outputs.flags import SiteLookup, flag_columns
from ..outputs.rates import outcome_columns
from ..reporting.answers import opening_from, places_section
from ..reporting.places import NamedPlaces, name_field_parameter

if TYPE_CHECKING:
    from ...ear_plugin import Fit


class SmoothAreasAlgorithm(Algorithm):
    """Smooths one value or count for each area, with a Bayesian model on the graph of neighbours."""

    key = "smoothareas"
    title = "Smooth areas and rates"
    keywords = "smooth,polygons,small area,disease mapping,rates,relative risk,car,bym2,leroux,bayesian"
    page = "disease-mapping"
    method = "smoothed over neighbouring areas"
    guide = (
        "Steadies noisy values in polygons by borrowing from their neighbours.\n"
        "Use it for one value per area, such as prices or survey means. Areas with no value are predicted.\n"
        "For disease mapping, choose Poisson, with the cases as the value and the population as the "
        "exposure. You also get the raw rate (ear_raw), the relative risk (ear_rr) and the probability of "
        "being above the overall rate (ear_exceed).\n"
        "The result keeps every field and adds ear_mean, ear_sd, ear_lower, ear_upper and ear_resid. "
        "Right-click the layer and open Styles to see the uncertainty or the residuals."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT", "Areas", "Polygons, or points that stand for them.", compat.POLYGONS, compat.POINTS
        )
        yield parameters.field(
            "FIELD", "Value", "The field to smooth. Empty values are predicted. Limits and ranges are fine."
        )
        yield from family_parameters(for_rates=True)
        yield covariates_parameter()
        yield fit_options.threshold_parameter()
        yield from parameters.advanced(
            name_field_parameter(),
            parameters.choice(
                "MODEL",
                "Model",
                "Intrinsic EAR learns how smooth the map is, and suits most data.",
                catalogue.AREA_MODELS,
            ),
            parameters.field(
                "STANDARD_ERROR",
                "Standard error",
                "Each value's known sampling error, as from a survey. Precise values are smoothed less.",
                optional=True,
            ),
            fit_options.transform_parameter(),
            *measurement_parameters(),
            *neighbour_parameters(),
        )
        yield from fit_options.fit_parameters(default_uncertainty="surface")
        yield parameters.vector_output("OUTPUT", "Smoothed areas", "The input with the estimates added.")
        yield checks_output()
        yield from fits.fit_outputs()
        yield from fits.criteria_results()

    def execute(self, job: Job) -> None:
        features = read_input(job, limits.AREAS)
        readings = read_readings(job, features)
        places = NamedPlaces(job, features, job.text("NAME_FIELD"))
        covariates = features.covariates(job.field_names("COVARIATES"), features.located)
        exposure = features.values(job.text("EXPOSURE"))
        graph = build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS))
        result = ear_plugin.smooth_areas(
            readings,
            graph,
            covariates=covariates,
            model=job.choice("MODEL"),
            standard_errors=features.values(job.text("STANDARD_ERROR")),
            uncertainty=job.choice("UNCERTAINTY"),
            settings=job.fit_settings(stages.ANALYSE),
            **family_options(job, exposure),
            **measurement_options(job, features),
        )

        columns = outcome_columns(job, result.prediction, readings.measured, exposure)
        columns += flag_columns(result.fit, len(features.located))
        if exposure is not None and job.family != "gaussian":
            layer_name = f"{job.quantity.name} relative risk"
        else:
            layer_name = f"{job.quantity.name} smoothed"
        job.outputs.features("OUTPUT", features, columns, layer_name, job.monitor.during(stages.WRITE_LAYERS))
        write_checks(job, features, result.fit)

        data_mean = _mean_without_codes(readings.typical, result.fit)

        def make_opening() -> list[Section]:
            return opening_from(places_section(places, result.prediction, columns, data_mean))

        sites = SiteLookup.of_features(features, partial(places.name, with_id=True))
        fits.write_fit(job, result.fit, make_opening, sites)


def _mean_without_codes(values: Array, fit: Fit) -> float:
    """The mean of the data, without the values that the fit took to be codes for "missing"."""
    code_indices = [extreme.index for extreme in fit.extremes if extreme.kind == "code"]
    return float(np.nanmean(np.delete(values, code_indices)))
