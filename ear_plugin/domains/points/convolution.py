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
from .local_shapes import LocalShapes

if TYPE_CHECKING:
    from .domain import PointDomain


def _at_mode(candidate: CandidateModel, settings: Settings) -> tuple[GaussianProblem, ParameterDraw]:
    if candidate.data is None or candidate.censored is not None:
        found = ExpectationPropagation.settle(candidate, settings.monitor)
        return found.problem, found.problem.condition(found.mode.position)
    problem = candidate.problem()
    return problem, problem.condition(problem.find_mode(settings.monitor).position)


def with_ellipses(
    domain: PointDomain,
    eta: LinearPredictor,
    data: Moments | None,
    censored: CensoredData | None,
    settings: Settings,
) -> PointDomain:
    """Unchanged if the ellipse does not vary.

    A stationary fit takes a turning field for a rougher one. So the ellipses are learned twice, the second
    time about the parameters that the first led to.
    """
    if "anisotropy" in settings.priors or "stretch" in settings.priors:
        raise InputError(
            "Kernel convolution learns a direction for each place, and takes no prior on anisotropy. "
            "Remove it."
        )
    eta, points = (
        replace(eta, field=replace(eta.field, scales="two" if "fine_" in settings.priors else "one")),
        domain.point_set(eta.observed),
    )
    current, stationary = domain, domain.stationary(eta.field)
    for _ in range(2):
        problem, draw = _at_mode(
            CandidateModel.declare(current, eta, data, settings, censored),
            settings,
        )
        columns = problem.design.stack(problem.data.mean, eta.matrix[eta.observed])
        shapes = LocalShapes.tabulate(
            stationary,
            points.arrangement,
            columns,
            problem.data.variance,
            draw,
            domain.surrounded is not None,
            settings.monitor,
        )
        ellipses = shapes.ellipses(settings.monitor)
        if ellipses is None:
            return domain
        current = replace(domain, geometry=ellipses)
    return current
