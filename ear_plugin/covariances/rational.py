"""A Markov approximation to the spectrum x^−θ of an EAR field whose θ is not whole.

With x the eigenvalues of a sparse matrix M, a spectrum of the form

    g(x) = scale · Π (x + zero) / Π (x + pole) + white

is that of a field P(M) z plus white noise, where z has the sparse precision P(M) Q(M) / scale. It is fitted
by the Kullback–Leibler divergence between the two models of the noisy data (Rue and Tjelmeland 2002), which
spends its few terms on the frequencies that the data can see, and leaves the estimate of θ consistent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..arrays import Array

MOST_POLES = 6
"""A precision of higher order is too ill-conditioned to factor."""
_PULL = 0.2
"""The weight that pulls the roots and the white variance towards their starting values, on the log scale.

Near a whole θ some roots do nothing. Unless they are held, the fit and the likelihood are not smooth in θ.
"""
_VARIANCE_WEIGHT = 50.0
"""The weight on the log of the mean posterior variance. An error of 2% costs half a unit of log likelihood.

The data cannot tell the white part from noise, so without this it could widen a smooth field's intervals.
"""


@dataclass(frozen=True, eq=False)
class RationalSpectrum:
    """The spectrum g(x) = scale · Π (x + zero) / Π (x + pole) + white."""

    scale: float
    poles: Array
    zeros: Array
    white: float

    def precision(self, x: Array) -> Array:
        """The spectrum of the precision of z: Π (x + pole) Π (x + zero) / scale."""
        return (x[:, None] + np.append(self.poles, self.zeros)).prod(axis=1) / self.scale

    def smooth_part(self, x: Array) -> Array:
        """g(x) without the white noise."""
        return self.scale * (x[:, None] + self.zeros).prod(axis=1) / (x[:, None] + self.poles).prod(axis=1)

    @classmethod
    def fit(
        cls, theta: float, x: Array, counts: Array, noise: float, zeros: int, order: int = MOST_POLES
    ) -> RationalSpectrum:
        """Find the g for which g + ``noise`` is nearest to x^−θ + ``noise``.

        Each eigenvalue in ``x`` stands for ``counts`` frequencies. The whole part of θ takes that many poles
        at 0. Its fraction takes one pole, and one more with each of the ``zeros``. A θ above ``order`` is
        followed as nearly as that many poles can.
        """
        if theta <= order:
            whole, fraction = divmod(theta, 1)
        else:
            whole = order - 1
            fraction = 0.99
        poles_at_zero = np.zeros(int(whole))
        if not fraction:
            return cls(scale=1.0, poles=poles_at_zero, zeros=np.zeros(0), white=0.0)

        objective = _Divergence(theta, whole, fraction, x, counts, noise, zeros)
        with np.errstate(all="ignore"):
            # With the full output, a search that stops short raises no warning.
            logs, *_ = optimize.leastsq(
                objective.residuals,
                objective.start,
                Dfun=objective.jacobian,
                ftol=1e-14,
                xtol=1e-10,
                full_output=True,
            )
        fitted_poles, fitted_zeros = np.split(np.exp(logs[2:]), [zeros + 1])
        return cls(np.exp(logs[0]), np.append(poles_at_zero, fitted_poles), fitted_zeros, np.exp(logs[1]))


class _Divergence:
    """The fit of a rational spectrum, as a problem of nonlinear least squares.

    The unknowns, ``logs``, are the logs of the scale, the white variance, the free poles and the zeros. The
    spectrum also has ``whole`` poles at 0.
    """

    def __init__(
        self,
        theta: float,
        whole: float,
        fraction: float,
        x: Array,
        counts: Array,
        noise: float,
        zero_count: int,
    ) -> None:
        self._whole = whole
        self._x = x
        self._counts = counts
        self._noise = noise
        self._weights = np.sqrt(counts / 2)
        self._powers = np.repeat([-1.0, 1.0], [zero_count + 1, zero_count])
        """The power of each factor x + root: −1 for a pole, and 1 for a zero."""
        signal = x**-theta
        self._true_spectrum = signal + noise
        signal_shares = signal / self._true_spectrum
        self._true_freedom = counts @ signal_shares
        """The effective degrees of freedom, to which the mean posterior variance is proportional."""

        # A frequency's information about its variance goes with the square of the signal's share in it.
        middle = np.average(np.log(x), weights=counts * signal_shares**2)
        self.start = _starting_values(whole, fraction, middle, zero_count)
        # If θ is beyond the order, the scale and the white variance make up the rest of it at the middle.
        self.start[:2] -= (theta - whole - fraction) * middle
        self._pulls = _PULL * np.eye(len(self.start))[1:]

    def _smooth_part(self, logs: Array) -> Array:
        log_factors = np.log(self._x[:, None] + np.exp(logs[2:]))
        return np.exp(logs[0] - self._whole * np.log(self._x) + log_factors @ self._powers)

    def residuals(self, logs: Array) -> Array:
        """One residual for each eigenvalue, one for the posterior variance, and those of the pulls.

        With r the true spectrum of the data over the fitted one, twice the divergence at a frequency is
        r − 1 − log r. To third order in the misfit, that is the square of 3 (∛r − 1) / √2.
        """
        fitted = self._smooth_part(logs) + np.exp(logs[1])
        divergences = 3 * self._weights * (np.cbrt(self._true_spectrum / (fitted + self._noise)) - 1)
        freedom = self._counts @ (fitted / (fitted + self._noise))
        variance_error = _VARIANCE_WEIGHT * np.log(freedom / self._true_freedom)
        return np.concatenate([divergences, [variance_error], self._pulls @ (logs - self.start)])

    def jacobian(self, logs: Array) -> Array:
        """The derivatives of the ``residuals``, as residual × unknown."""
        smooth = self._smooth_part(logs)
        white = np.exp(logs[1])
        roots = np.exp(logs[2:])
        root_slopes = smooth[:, None] * self._powers * roots / (self._x[:, None] + roots)
        spectrum_slopes = np.column_stack([smooth, np.full(len(self._x), white), root_slopes])

        total = smooth + white + self._noise
        divergence_slopes = -(self._weights * np.cbrt(self._true_spectrum / total) / total)
        freedom = self._counts @ ((smooth + white) / total)
        variance_row = _VARIANCE_WEIGHT * (self._counts * self._noise / total**2) @ spectrum_slopes / freedom
        return np.vstack([divergence_slopes[:, None] * spectrum_slopes, variance_row, self._pulls])


def _starting_values(whole: float, fraction: float, middle: float, zero_count: int) -> Array:
    """Guess the logs of the scale, the white variance, the poles and the zeros.

    Poles and zeros alternate about the ``middle`` of the informative log eigenvalues, so that the slope on
    log scales is −1 for this ``fraction`` of the band and flat for the rest (Oustaloup et al. 2000). The
    white noise takes the place of a last zero. The guess becomes exact as θ nears a whole number.
    """
    # Each pair of a pole and a zero can follow a power over about a decade.
    step = np.log(10)
    centres = middle + step * (np.arange(zero_count + 1) - zero_count / 2)
    log_poles = centres - step * fraction / 2
    log_zeros = centres + step * fraction / 2
    # The first pole goes to 0 as the fraction nears 1, and the last to infinity as it nears 0.
    log_poles[0] += np.log1p(-fraction)
    log_poles[-1] -= np.log(fraction)
    # The scale makes the smooth part equal the power at the middle.
    log_denominator = np.logaddexp(middle, log_poles).sum()
    log_numerator = np.logaddexp(middle, log_zeros[:-1]).sum()
    log_scale = log_denominator - log_numerator - fraction * middle
    log_white = np.log(fraction * (1 - fraction)) - (whole + fraction) * log_zeros[-1]
    return np.concatenate([[log_scale, log_white], log_poles, log_zeros[:-1]])
