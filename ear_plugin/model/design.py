"""The coefficients' prior: given for the fixed effects, and learned for the random ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Numbers, Values
from ..errors import InputError
from ..inference import priors
from ..inference.parameters import ParameterSpace
from ..linalg.regression import CoefficientPosterior, Gram
from .effects import Line
from .encoder import Encoder

_LEAST_SD = 1e-30
"""Stands for an SD of zero, whose precision would be infinite."""


@dataclass(frozen=True, eq=False)
class Design:
    """An encoder with a normal prior on the standardised coefficients.

    ``precision`` and its ``log_det`` are those of the coefficients over their ``scales``.
    """

    encoder: Encoder
    names: list[str]
    prior_mean: Array
    precision: Array
    log_det: float
    free_count: int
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
        """Call this last, so that the model's parameters keep their names beside a covariate's.

        ``widths`` are the prior SDs of the intercept and of a fixed effect. A random effect is expected to be
        half the ``spread`` that the fixed ones leave, and shrinks to nothing if the data do not need it.
        """
        for effect in encoder.effects:
            if effect.sd_name is not None:
                space.add(effect.sd_name, priors.exponential(spread / 2))
        taken, count = set(space.values(space.start)) | {"intercept"}, encoder.fixed_count
        names = ["intercept", *(f"{n} (covariate)" if n in taken else n for n in encoder.names[1:])]
        rows, means = np.eye(len(names)), np.append(centre, np.zeros(len(names) - 1))
        sds = np.repeat([*widths, 1.0], [1, count - 1, len(names) - count])
        fixed = 0
        for index, name in enumerate(names[:count]):
            prior = space.override(name)
            if prior is None:
                continue
            if prior.kind not in ("normal", "fixed"):
                raise InputError(
                    f"{name} is a coefficient. Fix it with '=' or give it a normal(mean, sd) prior."
                )
            fixed += prior.kind == "fixed"
            rows[index], means[index] = encoder.to_own_units[index], prior.arguments[0]
            sds[index] = (
                prior.arguments[1] if prior.kind == "normal" else 1e-9 * sds[index] * rows[index, index]
            )
        space.check_all_used()
        root = rows / sds[:, None]
        log_det = 2 * np.log(root.diagonal()).sum()
        return cls(encoder, names, np.linalg.solve(rows, means), root.T @ root, log_det, count - fixed)

    @property
    def has_random_effects(self) -> bool:
        return self.encoder.fixed_count < len(self.names)

    def scales(self, values: Values) -> Array:
        """Along a last axis: 1 for a fixed coefficient, and the SD for a random one."""
        sds = [1.0, *(values[one.sd_name] if one.sd_name else 1.0 for one in self.encoder.owners)]
        return np.maximum(np.stack(np.broadcast_arrays(*sds), axis=-1), _LEAST_SD)

    def regress(self, gram: Gram, values: Values) -> CoefficientPosterior:
        if not self.has_random_effects:
            return CoefficientPosterior.from_gram(gram, self.precision, self.log_det)
        scales = self.scales(values)
        return CoefficientPosterior.from_gram(
            gram, self.precision / np.outer(scales, scales), self.log_det - 2 * np.log(scales).sum()
        )

    def baseline(self, matrix: Array) -> Array:
        """The prior mean at each row of an encoded matrix."""
        return matrix @ self.prior_mean

    def fitted(self, draws: Mapping[str, Array]) -> Design:
        """With the ``slopes``, from the posterior draws of each coefficient."""
        return replace(self, slopes=np.array([draws[name].mean() for name in self.names]))

    def extrapolation_variance(self, matrix: Array) -> Numbers:
        """The variance of η that covariates outside their sampled ranges add, for each encoded row."""
        variance: Numbers = 0.0
        ranges = {one.source: one for one in self.encoder.ranges if one.reach < np.inf}
        for column, effect in enumerate(self.encoder.owners, 1):
            if self.slopes is not None and isinstance(effect, Line) and effect.source in ranges:
                values = effect.centre + effect.scale * matrix[..., column]
                variance = variance + ranges[effect.source].added_sd(values, self.slopes[column]) ** 2
        return variance

    def stack(self, response: Array, matrix: Array) -> Array:
        """The columns that solvers take."""
        return np.column_stack([response - self.baseline(matrix), matrix])

    def reported(self, shifts: Array) -> dict[str, Array]:
        """Draws of the coefficients in their own units, from standardised shifts along the last axis."""
        own = (shifts + self.prior_mean) @ self.encoder.to_own_units.T
        return {name: own[..., index] for index, name in enumerate(self.names)}


def unexplained_spread(response: Array, matrix: Array) -> float:
    """The SD of least-squares residuals on the fixed effects, to which the default priors are scaled."""
    centred = response - response.mean()
    residuals = centred - matrix @ np.linalg.lstsq(matrix, centred, rcond=None)[0]
    spread = float(np.sqrt(residuals @ residuals / max(len(response) - matrix.shape[1], 1)))
    if spread <= 1e-9 * centred.std():
        raise InputError("The covariates or the trend reproduce the values exactly. Remove whichever does.")
    return spread
