"""A model, and what its domain must provide for it to be fitted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Callable, Generic, NamedTuple, TypeVar, Union

import numpy as np

from ..abilities import Abilities
from ..arrays import Array, Numbers, Rows, some_of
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
from ..model.solver import ConditionalPosterior, Kind, Solver
from ..model.terms import Covariate, Field, Term
from ..progress import QUIET, Monitor
from ..results.fit import Fit
from ..results.validation import LEAVE_ONE_OUT, Baseline
from .latent.model import LatentDraws, LatentModel


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """η = Xβ + field, seen at the ``observed`` sites: through ``non_gaussian``, or with Gaussian noise.

    ``matrix`` is X, in whatever shape the domain's ``encode`` gave it.
    """

    field: Field
    covariates: Covariates
    encoder: Encoder
    matrix: Array
    observed: Array
    non_gaussian: NonGaussianData | None

    def spread(self, response: Array | None) -> float:
        """The unit of the default priors: what the fixed effects leave of Gaussian data, or else 1."""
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
    """The problem with stand-ins that suit some scores, where they are not the same for all."""
    facts: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    at_centre: object = None
    """Costly work at the posterior's centre that the domain's surface can use again."""

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        problem: GaussianProblem,
        refined: Callable[[Array], GaussianProblem] | None = None,
    ) -> InferenceResult:
        return cls(posterior, problem.space, problem.design, problem, refined=refined)

    @property
    def gaussian(self) -> GaussianProblem:
        if self.problem is None:
            raise TypeError("η was sampled, so there is no Gaussian problem.")
        return self.problem

    @property
    def noise(self) -> float:
        """The mean variance of the independent part."""
        return float(np.mean(noise_variance(self.space.values(self.posterior.pooled))))

    def conditionals(
        self, count: int, kind: type[Kind], monitor: Monitor
    ) -> Iterator[ConditionalPosterior[Kind]]:
        """At ``count`` draws of the parameters that stand for them all. One draw is their centre."""

        def given(scores: Array) -> ConditionalPosterior[Kind]:
            problem = self.refined(scores) if self.refined else self.gaussian
            return ConditionalPosterior(problem.solver.as_a(kind), problem.condition(scores), problem.data)

        draws = list(self.posterior.representatives(count))
        return monitor.map(given, draws, threads=1 if self.refined else self.gaussian.solver.threads)

    def central(self, kind: type[Kind]) -> ConditionalPosterior[Kind]:
        return next(self.conditionals(1, kind, QUIET))


class MappedSites(NamedTuple):
    """η at some sites, as draws or moments, and the variance of the noise that their means average over."""

    latent: Array | Moments
    noise: Numbers


class Surface(ABC):
    """The posterior of η over a domain. Each kind has its own further ways to predict."""

    facts: dict[str, str]
    """What the report says of the model, the data and the solver."""

    @abstractmethod
    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        """Some sites, and their Gaussian data as predicted from all the others; None if out of reach."""

    def left_out_latent(self, sites: Array, monitor: Monitor) -> Moments | None:
        """For a non-Gaussian family: η at some sites, with its independent effect, from other data.

        The sites are in rising order, and any that was not predicted is NaN. None leaves the work to the
        solver, which hides one value at a time.
        """
        return None

    def validation_note(self) -> str:
        """What the reader should know of how ``left_out`` went about it."""
        return ""

    def at_sites(self, sites: Array, monitor: Monitor) -> MappedSites | None:
        """η at some sites as the result gives it, with the levels of their groups; None if out of reach."""
        return None

    def at_data(self, monitor: Monitor) -> Array | Moments | None:
        """η at the observations, as draws or as moments, by which to judge a fit to counts."""
        return None

    @abstractmethod
    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        """With a section on any pattern that is left in the standardised residuals at some sites."""


AnySurface = TypeVar("AnySurface", bound=Surface, covariant=True)


class Domain(ABC, Generic[AnySurface]):
    """Areas, points, a grid or a series. Each call is for one linear predictor, in the order below."""

    @property
    @abstractmethod
    def abilities(self) -> Abilities:
        """What this domain can do: one of the declarations in ``abilities.py``."""

    def encode(self, covariates: Covariates, forms: Forms, observed: Array) -> tuple[Encoder, Array]:
        encoder = Encoder.learn(covariates, observed, forms)
        return encoder, encoder.encode(covariates, len(observed))

    @abstractmethod
    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        """Rings of observed sites about each of ``sites``, as site × member with −1 for none.

        All but the last ring are next to it.
        """

    def typical_sites(self, observed: Array, most: int) -> Array:
        """Some observed sites on which to compare simple predictions."""
        if observed.all():
            return some_of(len(observed), most)
        return np.flatnonzero(observed)[some_of(int(observed.sum()), most)]

    def kept_shares(self, sites: Array) -> Array:
        """The share of the excess at each of some flagged ``sites`` that the estimates at the data keep."""
        return np.ones(len(sites))

    @property
    def validation_method(self) -> str:
        return LEAVE_ONE_OUT

    def independent_count(self, sites: Array) -> int:
        """How many independent errors the held-out values at these ``sites`` have."""
        return len(sites)

    def baseline(self, observations: Observations, sites: Array) -> Baseline:
        """The naive prediction of some observed values, which any map of them should beat."""
        values = observations.values
        total = values[observations.rows].sum()
        if observations.exposure is None:
            return Baseline("the overall mean", (total - values[sites]) / (observations.observed.sum() - 1))
        exposure = observations.exposure
        rates = (total - values[sites]) / (exposure[observations.rows].sum() - exposure[sites])
        name = "the overall rate" if np.ptp(exposure) else "the overall mean"
        return Baseline(name, exposure[sites] * rates)

    def spikes(self, values: Array, observed: Array) -> tuple[Array, Array]:
        """Wild sites and what their neighbours predict, unless the domain ``predicts_each_value``."""
        raise NotImplementedError

    def prefers_complete(self, observed: Array) -> bool:
        """Whether one gap would cost so much that an outlier is better replaced by its prediction."""
        return False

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
        """For Gaussian data, or stand-ins for counts: a value and a known error variance per observation."""

    def latent_model(self, eta: LinearPredictor, space: ParameterSpace, design: Design) -> LatentModel | None:
        """The model in an eigenbasis, if η can be sampled in one."""
        return None

    def own_sampler(self) -> Callable[[GaussianProblem, Settings, Mode], Posterior] | None:
        """One that the user asked for, in place of the collapsed samplers."""
        return None

    def own_approximation(
        self, problem: GaussianProblem, approximated: ApproximatedData | None, settings: Settings
    ) -> InferenceResult:
        """Fit a problem that the general methods cannot, as its solver lacks a likelihood or cavities.

        Only a domain with such a solver needs this. ``approximated`` are the non-Gaussian or censored data.
        """
        raise NotImplementedError

    @abstractmethod
    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> AnySurface: ...


@dataclass(frozen=True, eq=False)
class Model(Generic[AnySurface]):
    """The observations see η, the sum of the terms, through their likelihood. One term is a ``Field``."""

    observations: Observations
    terms: Sequence[Term]
    domain: Domain[AnySurface]

    def linear_predictor(self, counts: NonGaussianData | None) -> LinearPredictor:
        (spatial,) = (term for term in self.terms if isinstance(term, Field))
        covariates = {term.name: term.values for term in self.terms if isinstance(term, Covariate)}
        forms = {term.name: term.form for term in self.terms if isinstance(term, Covariate)}
        encoder, matrix = self.domain.encode(covariates, forms, self.observations.observed)
        observed = self.observations.observed if counts is None else counts.observed
        return LinearPredictor(spatial, covariates, encoder, matrix, observed, counts)

    def with_covariates(self, columns: Covariates) -> Model[AnySurface]:
        """The same model, with new values for some of its covariates."""
        terms = [
            replace(term, values=columns[term.name])
            if isinstance(term, Covariate) and term.name in columns
            else term
            for term in self.terms
        ]
        return replace(self, terms=terms)

    def with_field(self, chosen: Field) -> Model[AnySurface]:
        return replace(self, terms=[chosen if isinstance(term, Field) else term for term in self.terms])


def with_iid_effect(surface: Moments, data: Moments, observed: Rows, own: float) -> Moments:
    """Add each site's independent effect, of variance τ² = ``own``, given a datum y with error variance v.

    With w = τ² / (τ² + v), a surface of mean m and variance s² becomes m + w (y − m) and (1 − w)² s² + (1 −
    w) τ².
    """
    share, gap = np.zeros((2, *surface.mean.shape))
    total = np.maximum(own + data.variance, 1e-300)
    share[observed], gap[observed] = own / total, data.mean - surface.mean[observed]
    third = None if surface.third is None else (1 - share) ** 3 * surface.third
    if third is not None and data.third is not None:
        # The weight of a site's own datum grows by the share.
        before = (1 - share[observed]) * surface.variance[observed] / total
        third[observed] += ((before + share[observed]) ** 3 - before**3) * data.third
    return Moments(surface.mean + share * gap, (1 - share) ** 2 * surface.variance + (1 - share) * own, third)


ApproximatedData = Union[NonGaussianData, CensoredData]
"""Observations that need Gaussian stand-ins: the ``rows`` of the data, whose variances go by ``unit``."""
