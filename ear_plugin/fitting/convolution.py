"""Gives a domain of points the ellipses of a kernel convolution, before its parameters are inferred."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from ..domains.points import Points
from ..errors import InputError
from ..likelihoods.censored import Censored
from ..model.candidate import Candidate
from ..model.domain import AnySurface, Domain, LinearPredictor
from ..model.problem import Problem
from ..model.settings import Settings
from ..solvers.algebra import Draw, Moments
from ..solvers.local_shapes import LocalShapes
from .propagation import Propagation


def _at_mode(candidate: Candidate, settings: Settings) -> tuple[Problem, Draw]:
    if candidate.data is None or candidate.censored is not None:
        found = Propagation.settle(candidate, settings.monitor)
        return found.problem, found.problem.condition(found.mode.position)
    problem = candidate.problem()
    return problem, problem.condition(problem.find_mode(settings.monitor).position)


def with_ellipses(
    domain: Domain[AnySurface],
    eta: LinearPredictor,
    data: Moments | None,
    censored: Censored | None,
    settings: Settings,
) -> Domain[AnySurface]:
    """Unchanged if the ellipse does not vary.

    A stationary fit takes a turning field for a rougher one. So the ellipses are learned twice, the second
    time about the parameters that the first led to.
    """
    if not isinstance(domain, Points) or eta.field.covariance != "convolution":
        return domain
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
    for phase in settings.monitor.split(2):
        problem, draw = _at_mode(
            Candidate.declare(current, eta, data, settings, censored),
            replace(settings, monitor=phase.span(0, 0.4)),
        )
        columns = problem.design.stack(problem.data.mean, eta.matrix[eta.observed])
        shapes = LocalShapes.tabulate(
            stationary,
            points.arrangement,
            columns,
            problem.data.variance,
            draw,
            domain.surrounded is not None,
            phase.span(0.4, 0.9),
        )
        ellipses = shapes.ellipses(phase.span(0.9, 1))
        if ellipses is None:
            return cast("Domain[AnySurface]", domain)
        current = replace(domain, geometry=ellipses)
    return cast("Domain[AnySurface]", current)
