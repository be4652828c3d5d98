"""A model, and what its domain must provide for it to be fitted.

A *domain* is a set of areas, points, cells or places at times, and a *site* is one of its members, known by
its index. η is the linear predictor, which the observations see through their likelihood.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Callable, Generic, NamedTuple, TypeVar, Union

import numpy as np

from ..abilities import Abilities
from ..arrays import Array, Numbers, Rows, sample_indices
from ..covariances.variances import noise_variance
from ..inference.mode import Mode
from ..inference.parameters import ParameterSpace
from ..inference.posterior import Posterior
from ..likelihoods.censored import CensoredData
from ..likelihoods.non_gaussian import NonGaussianData
from ..linalg.moments import Moments
from ..model.design import Design, unexplained_spread
from ..model.encoder import Covariates, Encoder, Forms
from ..model.observations import Observations
from ..model.problem import GaussianProblem
from ..model.settings import Settings
from ..model.solver import ConditionalPosterior, Solver, SolverKind
from ..model.terms import Covariate, Field, Term
from ..progress import QUIET, Monitor
from ..results.fit import Fit
from ..results.validation import LEAVE_ONE_OUT, Baseline
from .latent.model import LatentDraws, LatentModel

ApproximatedData = Union[NonGaussianData, CensoredData]
"""Observations that must be replaced by Gaussian pseudo-observations.

Both kinds have ``rows``, which picks them out of all the observations, and ``unit``, a typical variance on
the latent scale.
"""


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The latent values η = Xβ + field, and where and how they are observed."""

    field: Field
    covariates: Covariates
    encoder: Encoder
    """Turns covariates into rows of X."""
    matrix: Array
    """X, in whatever shape the domain's ``encode`` gave it."""
    observed: Array
    """For each site, whether it has an observation."""
    non_gaussian: NonGaussianData | None
    """The observations, unless they are η plus Gaussian noise."""

    def spread(self, response: Array | None) -> float:
        """The unit of the default priors: the SD that the fixed effects leave of Gaussian data, or else 1."""
        if response is None:
            return 1.0
        return unexplained_spread(response, self.matrix[self.observed, : self.encoder.fixed_count])


@dataclass(frozen=True, eq=False)
class InferenceResult:
    """The parameters' posterior, with the way to that of η: a Gaussian ``problem``, or ``latent`` draws."""

    posterior: Posterior
    space: ParameterSpace
    design: Design
    problem: GaussianProblem | None = None
    latent: LatentDraws | None = None
    refined: Callable[[Array], GaussianProblem] | None = None
    """Gives the problem whose pseudo-observations suit some scores, if one set does not serve for all."""
    facts: dict[str, str] = field(default_factory=dict)
    """What the report says of the method of inference."""
    notes: tuple[str, ...] = ()
    """Warnings for the user."""
    at_centre: object = None
    """Expensive work that was done at the posterior's centre, and that the domain's surface can use again."""

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        problem: GaussianProblem,
        refined: Callable[[Array], GaussianProblem] | None = None,
    ) -> InferenceResult:
        """The result for a Gaussian problem, from which it takes the parameters and the design."""
        return cls(posterior, problem.space, problem.design, problem, refined=refined)

    @property
    def gaussian(self) -> GaussianProblem:
        """The ``problem``, for callers that know there to be one."""
        if self.problem is None:
            raise TypeError("η was sampled, so there is no Gaussian problem.")
        return self.problem

    @property
    def noise(self) -> float:
        """The posterior mean of the variance of the noise, or of the independent effect."""
        return float(np.mean(noise_variance(self.space.values(self.posterior.pooled))))

    def conditionals(
        self, count: int, kind: type[SolverKind], monitor: Monitor
    ) -> Iterator[ConditionalPosterior[SolverKind]]:
        """Yield the Gaussian posterior of η at each of up to ``count`` representative parameter draws.

        Predictions average over these. With a ``count`` of 1, the draw is the posterior's centre. ``kind``
        is the class that the caller knows the solver to have.
        """

        def conditional(scores: Array) -> ConditionalPosterior[SolverKind]:
            problem = self.refined(scores) if self.refined else self.gaussian
            return ConditionalPosterior(problem.solver.as_a(kind), problem.condition(scores), problem.data)

        draws = list(self.posterior.representatives(count))
        threads = 1 if self.refined else self.gaussian.solver.threads
        return monitor.map(conditional, draws, threads=threads)

    def central(self, kind: type[SolverKind]) -> ConditionalPosterior[SolverKind]:
        """The Gaussian posterior of η at the centre of the parameters' posterior."""
        return next(self.conditionals(1, kind, QUIET))


class MappedSites(NamedTuple):
    """The posterior of η at some sites, as the map gives it."""

    latent: Array | Moments
    """Draws, as draw × site, or moments."""
    noise: Numbers
    """The variance of the noise that is averaged over when a mean is taken on the scale of the data."""


class Surface(ABC):
    """The posterior of η over a domain, as the checks of a fit need it.

    Each domain's subclass adds its own ways to predict.
    """

    facts: dict[str, str]
    """What the report says of the model, the data and the solver."""

    @abstractmethod
    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        """Cross-validate Gaussian data: choose some sites, and predict the value at each from the others.

        Returns the sites and the predictions, or None if they cannot be computed.
        """

    def left_out_latent(self, sites: Array, monitor: Monitor) -> Moments | None:
        """Cross-validate non-Gaussian data: predict η, with its independent effect, from other sites' data.

        The ``sites`` are in rising order, and any that was not predicted is NaN. None leaves the work to the
        solver, which holds out one value at a time.
        """
        return None

    def validation_note(self) -> str:
        """What the reader of the report should know about how ``left_out`` held values out."""
        return ""

    def at_sites(self, sites: Array, monitor: Monitor) -> MappedSites | None:
        """η at some sites as the map gives it, plus their groups' levels. None if it cannot be computed."""
        return None

    def at_data(self, monitor: Monitor) -> Array | Moments | None:
        """η at the observations, as draws or as moments, by which to judge a fit to non-Gaussian data."""
        return None

    @abstractmethod
    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        """Add a section to the fit on any pattern left in the standardised residuals at some sites."""


AnySurface = TypeVar("AnySurface", bound=Surface, covariant=True)


class Domain(ABC, Generic[AnySurface]):
    """The sites on which a model lives, with the covariances and the solvers that suit them.

    For each linear predictor, a fit calls ``encode``, ``candidates``, ``adapted``, ``declare``, ``solver``
    and ``surface`` in that order. Throughout, ``observed`` has a truth value for every site, and ``sites``
    are indices.
    """

    @property
    @abstractmethod
    def abilities(self) -> Abilities:
        """What this domain can do: one of the declarations in ``abilities.py``."""

    # The steps of a fit.

    def encode(self, covariates: Covariates, forms: Forms, observed: Array) -> tuple[Encoder, Array]:
        """Learn to encode the covariates from the observed sites, and give the matrix X of all the sites."""
        encoder = Encoder.learn(covariates, observed, forms)
        return encoder, encoder.encode(covariates, len(observed))

    def candidates(self, eta: LinearPredictor, priors: str) -> list[Field]:
        """The fields among which the evidence is to choose, the simplest first."""
        return [eta.field]

    def adapted(
        self, eta: LinearPredictor, data: Moments | None, censored: CensoredData | None, settings: Settings
    ) -> Domain[AnySurface]:
        """The domain with anything that it learns from the data before the parameters are inferred."""
        return self

    @abstractmethod
    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        """Add the field's parameters, with priors scaled to any Gaussian ``response``. Returns that scale."""

    @abstractmethod
    def solver(self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments) -> Solver:
        """Build the solver for Gaussian observations or pseudo-observations.

        ``data`` has a value and a known error variance for each observation.
        """

    @abstractmethod
    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> AnySurface:
        """Build the posterior of η, given that of the parameters."""

    # Methods of inference that only some domains have.

    def latent_model(self, eta: LinearPredictor, space: ParameterSpace, design: Design) -> LatentModel | None:
        """The model in an eigenbasis of its field, if η can be sampled in one."""
        return None

    def own_sampler(self) -> Callable[[GaussianProblem, Settings, Mode], Posterior] | None:
        """A sampler that the user asked for in place of the collapsed samplers, if any."""
        return None

    def own_approximation(
        self, problem: GaussianProblem, approximated: ApproximatedData | None, settings: Settings
    ) -> InferenceResult:
        """Fit a problem that the general methods cannot, as its solver lacks a likelihood or cavities.

        Only a domain with such a solver needs this. ``approximated`` are the non-Gaussian or censored data.
        """
        raise NotImplementedError

    # For choosing a transform and finding outliers.

    @abstractmethod
    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        """Find rings of observed sites about each of ``sites``. All but the last ring are next to it.

        Each ring is an array of site × member, padded with −1.
        """

    def typical_sites(self, observed: Array, most: int) -> Array:
        """Choose at most so many observed sites on which to compare simple predictions."""
        if observed.all():
            return sample_indices(len(observed), most)
        return np.flatnonzero(observed)[sample_indices(int(observed.sum()), most)]

    def spikes(self, values: Array, observed: Array) -> tuple[Array, Array]:
        """Find outliers without a model. Returns their sites, and what their neighbours predict there.

        A domain that ``predicts_each_value`` does not need this.
        """
        raise NotImplementedError

    def prefers_complete(self, observed: Array) -> bool:
        """Whether one gap would cost so much that an outlier is better replaced by its prediction."""
        return False

    # For checking a fit.

    def kept_shares(self, sites: Array) -> Array:
        """How many times the excess of each flagged site counts in the total of the estimates at the data."""
        return np.ones(len(sites))

    @property
    def validation_method(self) -> str:
        """How the report describes the cross-validation."""
        return LEAVE_ONE_OUT

    def independent_count(self, sites: Array) -> int:
        """How many independent errors the held-out values at these ``sites`` have."""
        return len(sites)

    def baseline(self, observations: Observations, sites: Array) -> Baseline:
        """The naive prediction of some observed values, which any map of them should beat.

        By default it is the mean of all the other values, or their overall rate times the site's exposure.
        """
        values = observations.values
        exposure = observations.exposure
        totals_of_others = values[observations.rows].sum() - values[sites]
        if exposure is None:
            return Baseline("the overall mean", totals_of_others / (observations.observed.sum() - 1))
        rates = totals_of_others / (exposure[observations.rows].sum() - exposure[sites])
        name = "the overall rate" if np.ptp(exposure) else "the overall mean"
        return Baseline(name, exposure[sites] * rates)


@dataclass(frozen=True, eq=False)
class Model(Generic[AnySurface]):
    """Observations on a domain, and the terms that add up to η. Exactly one term is a ``Field``."""

    observations: Observations
    terms: Sequence[Term]
    domain: Domain[AnySurface]

    def linear_predictor(self, non_gaussian: NonGaussianData | None) -> LinearPredictor:
        """Encode the terms, for Gaussian observations or else for the ``non_gaussian`` ones.

        The latter may be one part of a hurdle model, and so cover only some of the observed sites.
        """
        (spatial_field,) = (term for term in self.terms if isinstance(term, Field))
        covariates = {term.name: term.values for term in self.terms if isinstance(term, Covariate)}
        forms = {term.name: term.form for term in self.terms if isinstance(term, Covariate)}
        encoder, matrix = self.domain.encode(covariates, forms, self.observations.observed)
        observed = self.observations.observed if non_gaussian is None else non_gaussian.observed
        return LinearPredictor(spatial_field, covariates, encoder, matrix, observed, non_gaussian)

    def with_covariates(self, columns: Covariates) -> Model[AnySurface]:
        """The same model, with new values for some of its covariates."""
        terms = list(self.terms)
        for index, term in enumerate(terms):
            if isinstance(term, Covariate) and term.name in columns:
                terms[index] = replace(term, values=columns[term.name])
        return replace(self, terms=terms)

    def with_field(self, chosen: Field) -> Model[AnySurface]:
        """The same model, with another field."""
        return replace(self, terms=[chosen if isinstance(term, Field) else term for term in self.terms])


def with_iid_effect(surface: Moments, data: Moments, observed: Rows, iid_variance: float) -> Moments:
    """Add each site's independent effect, of variance τ², to the posterior of a smooth ``surface``.

    ``data`` has a value y with an error variance v at each of the ``observed`` sites. With w = τ² / (τ² + v)
    there, and w = 0 elsewhere, a surface of mean m and variance s² gets

        the mean m + w (y − m), and the variance (1 − w)² s² + (1 − w) τ².

    If the surface has third cumulants, they are carried through too.
    """
    total_variance = np.maximum(iid_variance + data.variance, 1e-300)
    weight = np.zeros(surface.mean.shape)
    weight[observed] = iid_variance / total_variance
    residual = np.zeros(surface.mean.shape)
    residual[observed] = data.mean - surface.mean[observed]

    third = None if surface.third is None else (1 - weight) ** 3 * surface.third
    if third is not None and data.third is not None:
        # A site's own value adds its third cumulant times the cube of its weight, which now grows by w.
        through_surface = (1 - weight[observed]) * surface.variance[observed] / total_variance
        third[observed] += ((through_surface + weight[observed]) ** 3 - through_surface**3) * data.third
    mean = surface.mean + weight * residual
    variance = (1 - weight) ** 2 * surface.variance + (1 - weight) * iid_variance
    return Moments(mean, variance, third)
