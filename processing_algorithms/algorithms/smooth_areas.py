"""``ear:smoothareas``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import covariate_fields, read_input
from ..inputs.graphs import build_graph, neighbour_parameters
from ..inputs.measurements import (
    checks_output,
    measurement_options,
    measurement_parameters,
    read_readings,
    write_checks,
)
from ..outputs import fits
from ..outputs.flags import Sites, flag_columns, place_in
from ..outputs.rates import family_options, family_parameters, outcome_columns
from ..reporting.answers import of_areas
from ..reporting.places import Places, name_field


class SmoothAreas(Algorithm):
    key = "smoothareas"
    title = "Smooth areas and rates"
    keywords = "smooth,polygons,small area,disease mapping,rates,relative risk,car,bym2,leroux,bayesian"
    page = "disease-mapping"
    method = "smoothed over neighbouring areas"
    guide = (
        "Steadies noisy values in polygons by borrowing from their neighbours.\n"
        "Use it for one value per area, such as prices or survey means. Areas with no value are predicted.\n"
        "For disease mapping, choose Poisson, with the cases as the value and the population as the "
        "exposure. You also get the "
        "raw rate (ear_raw), the relative risk (ear_rr) and the probability of being above the overall "
        "rate (ear_exceed).\n"
        "The result keeps every field and adds ear_mean, ear_sd, ear_lower, ear_upper and ear_resid. "
        "Right-click the layer and open Styles to see the uncertainty or the residuals."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer(
            "INPUT", "Areas", "Polygons, or points that stand for them.", compat.POLYGONS, compat.POINTS
        )
        yield p.field(
            "FIELD", "Value", "The field to smooth. Empty values are predicted. Limits and ranges are fine."
        )
        yield from family_parameters(for_rates=True)
        yield covariate_fields()
        yield fit_options.threshold()
        yield from p.advanced(
            name_field(),
            p.choice(
                "MODEL",
                "Model",
                "Intrinsic EAR learns how smooth the map is, and suits most data.",
                catalogue.AREA_MODELS,
            ),
            p.field(
                "STANDARD_ERROR",
                "Standard error",
                "Each value's known sampling error, as from a survey. Precise values are smoothed less.",
                optional=True,
            ),
            fit_options.transform(),
            *measurement_parameters(),
            *neighbour_parameters(),
        )
        yield from fit_options.fit_parameters("surface")
        yield p.vector_output("OUTPUT", "Smoothed areas", "The input with the estimates added.")
        yield checks_output()
        yield from fits.fit_outputs()
        yield from fits.criteria_results()

    def execute(self, job: Job) -> None:
        features = read_input(job, limits.AREAS)
        values, places = read_readings(job, features), Places(job, features, job.text("NAME_FIELD"))
        covariates = features.covariates(job.fields("COVARIATES"), features.located)
        exposure = features.values(job.text("EXPOSURE"))
        result = ear_plugin.smooth_areas(
            values,
            build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS)),
            covariates=covariates,
            model=job.choice("MODEL"),
            standard_errors=features.values(job.text("STANDARD_ERROR")),
            uncertainty=job.choice("UNCERTAINTY"),
            settings=job.settings(stages.ANALYSE),
            **family_options(job, exposure),
            **measurement_options(job, features),
        )
        columns = outcome_columns(job, result.prediction, values.measured, exposure)
        shown = "smoothed" if exposure is None or job.choice("FAMILY") == "gaussian" else "relative risk"
        job.outputs.features(
            "OUTPUT",
            features,
            [*columns, *flag_columns(result.fit, values.typical.shape)],
            f"{job.quantity.name} {shown}",
            job.monitor.during(stages.WRITE_LAYERS),
        )
        write_checks(job, features, result.fit)
        trusted = np.delete(values.typical, [one.index for one in result.fit.extremes if one.kind == "code"])
        answer = partial(of_areas, places, result.prediction, columns, float(np.nanmean(trusted)))
        fits.write_fit(job, result.fit, answer, Sites(partial(places.name, with_id=True), place_in(features)))
