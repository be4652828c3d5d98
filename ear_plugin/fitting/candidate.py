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
"""The prior SD of a coefficient, in SDs of Gaussian data. It is proper, but so wide that it acts as flat."""
_FLAT_ON_LINK_SCALE = _FLAT / 10
"""The same for maximum likelihood with non-Gaussian data, on the log or logit scale."""
_WEAK_INTERCEPT = 5.0
_WEAK_EFFECT = 2.5
"""Prior SDs on the log or logit scale, which keep a fit to separated data finite (Gelman et al. 2008)."""


@dataclass(frozen=True, eq=False)
class CandidateModel:
    """A linear predictor on a domain, with its data and the priors of all its parameters and coefficients.

    Several candidates, with different fields, may compete on their evidence.
    """

    domain: Domain[Surface]
    eta: LinearPredictor
    space: ParameterSpace
    design: Design
    data: Moments | None
    """Gaussian observations on the latent scale, with any known error variances. None for other families."""
    censored: CensoredData | None = None
    """Those of the Gaussian observations that are known only to lie in a range."""

    @classmethod
    def declare(
        cls,
        domain: Domain[Surface],
        eta: LinearPredictor,
        data: Moments | None,
        settings: Settings,
        censored: CensoredData | None = None,
    ) -> CandidateModel:
        """Declare the priors of the field, of the family's own parameter and of the coefficients, in turn."""
        space = ParameterSpace(settings.priors)
        spread = domain.declare(space, eta, None if data is None else data.mean)
        if eta.non_gaussian is not None:
            eta.non_gaussian.declare(space)
            prior_intercept = eta.non_gaussian.overall
            if settings.inference == "ml":
                prior_sds = (_FLAT_ON_LINK_SCALE, _FLAT_ON_LINK_SCALE)
            else:
                prior_sds = (_WEAK_INTERCEPT, _WEAK_EFFECT)
        elif data is not None:
            prior_intercept = float(data.mean.mean())
            flat_sd = _FLAT * float(data.mean.std())
            prior_sds = (flat_sd, flat_sd)
        design = Design.declare(eta.encoder, space, prior_intercept, prior_sds, spread)
        return cls(domain, eta, space, design, data, censored)

    @property
    def approximated(self) -> ApproximatedData:
        """The non-Gaussian or censored observations, which pseudo-observations must replace."""
        if self.eta.non_gaussian is not None:
            return self.eta.non_gaussian
        if self.censored is not None:
            return self.censored
        raise TypeError("Plain Gaussian data need no pseudo-observations.")

    @cached_property
    def baseline(self) -> Array:
        """The prior mean of η at the observations."""
        return self.design.baseline(self.eta.matrix[self.eta.observed])

    def problem(
        self, pseudo_data: Moments | None = None, family_likelihood: Callable[[Values], float] | None = None
    ) -> GaussianProblem:
        """Set up the Gaussian problem of the data, with ``pseudo_data`` in place of the approximated ones.

        ``family_likelihood`` is the log likelihood of a non-Gaussian family's own parameter.
        """
        data = self.data if pseudo_data is None else pseudo_data
        if data is None:
            raise TypeError("Non-Gaussian data need pseudo-observations.")
        if pseudo_data is not None and self.data is not None and self.censored is not None:
            # Only the censored rows are replaced, and they keep any known error variance.
            data = Moments(self.data.mean.copy(), self.data.variance.copy())
            data.mean[self.censored.rows] = pseudo_data.mean
            data.variance[self.censored.rows] += pseudo_data.variance
        solver = self.domain.solver(self.eta, self.space, self.design, data)
        return GaussianProblem(self.space, self.design, solver, data, family_likelihood)
