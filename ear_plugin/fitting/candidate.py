"""A linear predictor with its priors, ready for any method of inference."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Callable

from ..arrays import Array, Values
from ..inference.parameters import ParameterSpace
from ..likelihoods.censored import CensoredData
from ..linalg.moments import Moments
from ..model.design import Design
from ..model.problem import GaussianProblem
from ..model.settings import Settings
from .domain import ApproximatedData, Domain, LinearPredictor, Surface

_FLAT = 1e3
"""In SDs of Gaussian data: a proper prior on the coefficients, so wide that it acts as a flat one."""
_WEAK_INTERCEPT, _WEAK_EFFECT = 5.0, 2.5
"""On the log or logit scale: enough to keep a fit finite if the data are separated (Gelman et al. 2008)."""


@dataclass(frozen=True, eq=False)
class CandidateModel:
    """``data`` are the Gaussian observations on the latent scale, of which some may be ``censored``.

    They are None for the other families.
    """

    domain: Domain[Surface]
    eta: LinearPredictor
    space: ParameterSpace
    design: Design
    data: Moments | None
    censored: CensoredData | None = None

    @classmethod
    def declare(
        cls,
        domain: Domain[Surface],
        eta: LinearPredictor,
        data: Moments | None,
        settings: Settings,
        censored: CensoredData | None = None,
    ) -> CandidateModel:
        space, profiled = ParameterSpace(settings.priors), settings.inference == "ml"
        spread = domain.declare(space, eta, None if data is None else data.mean)
        if eta.non_gaussian is not None:
            eta.non_gaussian.declare(space)
            widths = (_FLAT / 10, _FLAT / 10) if profiled else (_WEAK_INTERCEPT, _WEAK_EFFECT)
            design = Design.declare(eta.encoder, space, eta.non_gaussian.overall, widths, spread)
        elif data is not None:
            width = _FLAT * float(data.mean.std())
            design = Design.declare(eta.encoder, space, float(data.mean.mean()), (width, width), spread)
        return cls(domain, eta, space, design, data, censored)

    @property
    def inexact(self) -> ApproximatedData:
        found = self.eta.non_gaussian or self.censored
        if found is None:
            raise TypeError("Plain Gaussian data need no stand-ins.")
        return found

    @cached_property
    def baseline(self) -> Array:
        """The prior mean of η at the observations."""
        return self.design.baseline(self.eta.matrix[self.eta.observed])

    def problem(
        self, pseudo_data: Moments | None = None, family_likelihood: Callable[[Values], float] | None = None
    ) -> GaussianProblem:
        """The Gaussian problem of the data, or of stand-ins for them."""
        data = pseudo_data or self.data
        if pseudo_data and self.data and self.censored:
            data = Moments(self.data.mean.copy(), self.data.variance.copy())
            data.mean[self.censored.rows] = pseudo_data.mean
            data.variance[self.censored.rows] += pseudo_data.variance
        if data is None:
            raise TypeError("Counts need Gaussian stand-ins.")
        solver = self.domain.solver(self.eta, self.space, self.design, data)
        return GaussianProblem(self.space, self.design, solver, data, family_likelihood)
