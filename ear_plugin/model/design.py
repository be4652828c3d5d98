"""The prior on the coefficients. It is given for the fixed effects, and learned for the random effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Numbers, Values
from ..errors import InputError
from ..inference import priors
from ..inference.parameters import ParameterSpace
from ..linalg.regression import CoefficientPosterior, Gram
from .effects import LinearEffect
from .encoder import Encoder

_LEAST_SD = 1e-30
"""Replaces an SD of zero, whose precision would be infinite."""
_PINNING_FACTOR = 1e-9
"""A coefficient that the user fixes has a normal prior with this share of its default SD."""


@dataclass(frozen=True, eq=False)
class Design:
    """An encoder of the design matrix, with a normal prior on the coefficients of its standardised columns.

    The SD of a random effect is a parameter of the model. So ``precision`` and ``log_det``, its log
    determinant, are those of the coefficients after each is divided by its entry in ``scales``.
    """

    encoder: Encoder
    names: list[str]
    """The name under which each coefficient is reported."""
    prior_mean: Array
    precision: Array
    log_det: float
    free_count: int
    """The number of fixed effects, with the intercept, whose values the user has not set."""
    slopes: Array | None = None
    """The coefficients' posterior means in their own units, once the model has been fitted."""

    @classmethod
    def declare(
        cls,
        encoder: Encoder,
        space: ParameterSpace,
        centre: float,
        widths: tuple[float, float],
        spread: float,
    ) -> Design:
        """Build the prior, with any that the user gave, and add each random effect's SD to the ``space``.

        ``centre`` is the prior mean of the intercept. ``widths`` are the prior SDs of the intercept and of
        any other fixed effect. ``spread`` is the SD that the fixed effects leave unexplained. A random effect
        is expected to have half of that, and shrinks to nothing if the data do not need it.

        Call this after every other parameter is declared, so that those keep their names if a covariate has
        the same one.
        """
        for effect in encoder.effects:
            if effect.sd_name is not None:
                space.add(effect.sd_name, priors.exponential(spread / 2))
        names = _distinct_names(encoder, space)
        fixed_count = encoder.fixed_count
        random_count = len(names) - fixed_count

        # Each row of ``combinations`` is a linear combination of the standardised coefficients. They have
        # independent normal priors with these ``means`` and ``sds``.
        combinations = np.eye(len(names))
        means = np.append(centre, np.zeros(len(names) - 1))
        intercept_sd, effect_sd = widths
        sds = np.repeat([intercept_sd, effect_sd, 1.0], [1, fixed_count - 1, random_count])
        free_count = fixed_count
        for index, name in enumerate(names[:fixed_count]):
            prior = space.override(name)
            if prior is None:
                continue
            if prior.kind not in ("normal", "fixed"):
                raise InputError(
                    f"{name} is a coefficient. Fix it with '=' or give it a normal(mean, sd) prior."
                )
            # The user's prior is in the covariate's own units.
            combinations[index] = encoder.to_own_units[index]
            means[index] = prior.arguments[0]
            if prior.kind == "normal":
                sds[index] = prior.arguments[1]
            else:
                sds[index] = _PINNING_FACTOR * sds[index] * combinations[index, index]
                free_count -= 1
        space.check_all_used()

        # This square root of the precision is triangular.
        root = combinations / sds[:, None]
        return cls(
            encoder,
            names,
            prior_mean=np.linalg.solve(combinations, means),
            precision=root.T @ root,
            log_det=2 * np.log(root.diagonal()).sum(),
            free_count=free_count,
        )

    @property
    def has_random_effects(self) -> bool:
        return self.encoder.fixed_count < len(self.names)

    def scales(self, values: Values) -> Array:
        """The scale of each coefficient, along a last axis: 1 for a fixed effect, and a random one's SD."""
        sds = [values[effect.sd_name] if effect.sd_name else 1.0 for effect in self.encoder.owners]
        with_intercept = np.stack(np.broadcast_arrays(1.0, *sds), axis=-1)
        return np.maximum(with_intercept, _LEAST_SD)

    def regress(self, gram: Gram, values: Values) -> CoefficientPosterior:
        """The coefficients' posterior and the marginal likelihood, at one set of parameter ``values``."""
        if not self.has_random_effects:
            return CoefficientPosterior.from_gram(gram, self.precision, self.log_det)
        scales = self.scales(values)
        precision = self.precision / np.outer(scales, scales)
        log_det = self.log_det - 2 * np.log(scales).sum()
        return CoefficientPosterior.from_gram(gram, precision, log_det)

    def baseline(self, matrix: Array) -> Array:
        """The prior mean of η at each row of a design matrix."""
        return matrix @ self.prior_mean

    def fitted(self, draws: Mapping[str, Array]) -> Design:
        """This design with its ``slopes``, from the posterior draws of each coefficient."""
        return replace(self, slopes=np.array([draws[name].mean() for name in self.names]))

    def extrapolation_variance(self, matrix: Array) -> Numbers:
        """The variance that covariates outside their sampled ranges add to η, at each row of a design matrix.

        It is 0 until the design has been ``fitted``.
        """
        variance: Numbers = 0.0
        if self.slopes is None:
            return variance
        ranges = self.encoder.limited_ranges
        for column, effect in enumerate(self.encoder.owners, 1):
            if isinstance(effect, LinearEffect) and effect.source in ranges:
                covariate = effect.centre + effect.scale * matrix[..., column]
                variance = variance + ranges[effect.source].added_sd(covariate, self.slopes[column]) ** 2
        return variance

    def stack(self, response: Array, matrix: Array) -> Array:
        """The columns that solvers take: the response less its prior mean, and then the design matrix."""
        return np.column_stack([response - self.baseline(matrix), matrix])

    def reported(self, shifts: Array) -> dict[str, Array]:
        """Draws of each coefficient in its own units, by name.

        The last axis of ``shifts`` has the standardised coefficients less their prior means.
        """
        coefficients = (shifts + self.prior_mean) @ self.encoder.to_own_units.T
        return {name: coefficients[..., index] for index, name in enumerate(self.names)}


def _distinct_names(encoder: Encoder, space: ParameterSpace) -> list[str]:
    """The coefficients' names, with a suffix on any that a parameter of the model already has."""
    taken = set(space.values(space.start)) | {"intercept"}
    return ["intercept", *(f"{name} (covariate)" if name in taken else name for name in encoder.names[1:])]


def unexplained_spread(response: Array, matrix: Array) -> float:
    """The residual SD of a least-squares regression on ``matrix``. The default priors are scaled to it."""
    centred = response - response.mean()
    coefficients = np.linalg.lstsq(matrix, centred, rcond=None)[0]
    residuals = centred - matrix @ coefficients
    degrees_of_freedom = max(len(response) - matrix.shape[1], 1)
    spread = float(np.sqrt(residuals @ residuals / degrees_of_freedom))
    if spread <= 1e-9 * centred.std():
        raise InputError("The covariates or the trend reproduce the values exactly. Remove whichever does.")
    return spread
