"""Gives a domain of points the ellipses of a kernel convolution, before its parameters are inferred."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from ...errors import InputError
from ...fitting.candidate import CandidateModel
from ...fitting.domain import LinearPredictor
from ...fitting.propagation import ExpectationPropagation
from ...likelihoods.censored import CensoredData
from ...linalg.moments import Moments
from ...model.problem import GaussianProblem
from ...model.settings import Settings
from ...model.solver import ParameterDraw
from ...progress import Monitor
from .local_shapes import EllipseLikelihoods

if TYPE_CHECKING:
    from .domain import PointDomain

_ROUNDS = 2
"""A stationary fit mistakes a field whose direction turns for a rougher one.

So the ellipses are learned twice, the second time about the parameters that the first led to.
"""


def with_ellipses(
    domain: PointDomain,
    eta: LinearPredictor,
    data: Moments | None,
    censored: CensoredData | None,
    settings: Settings,
) -> PointDomain:
    """The ``domain`` with ellipses that vary over the map, or unchanged if one ellipse fits as well."""
    if "anisotropy" in settings.priors or "stretch" in settings.priors:
        raise InputError(
            "Kernel convolution learns a direction for each place, and takes no prior on anisotropy. "
            "Remove it."
        )
    scales = "two" if "fine_" in settings.priors else "one"
    eta = replace(eta, field=replace(eta.field, scales=scales))
    points = domain.point_set(eta.observed)
    stationary = domain.stationary_model(eta.field)

    adapted = domain
    for _ in range(_ROUNDS):
        candidate = CandidateModel.declare(adapted, eta, data, settings, censored)
        problem, mode = _fit_at_mode(candidate, settings.monitor)
        likelihoods = EllipseLikelihoods.tabulate(
            stationary,
            points.arrangement,
            columns=problem.design.stack(problem.data.mean, eta.matrix[eta.observed]),
            errors=problem.data.variance,
            draw=mode,
            is_raster=domain.is_raster,
            monitor=settings.monitor,
        )
        ellipses = likelihoods.learn_ellipses(settings.monitor)
        if ellipses is None:
            return domain
        adapted = replace(domain, geometry=ellipses)
    return adapted


def _fit_at_mode(candidate: CandidateModel, monitor: Monitor) -> tuple[GaussianProblem, ParameterDraw]:
    """The Gaussian problem, with pseudo-observations if the data need them, and its posterior mode."""
    if candidate.data is None or candidate.censored is not None:
        propagation = ExpectationPropagation.settle(candidate, monitor)
        problem = propagation.problem
        mode = propagation.mode
    else:
        problem = candidate.problem()
        mode = problem.find_mode(monitor)
    return problem, problem.condition(mode.position)
