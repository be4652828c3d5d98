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

_PULL = 0.2
"""Towards the starting roots, on the log scale. Near a whole θ some of them do nothing, and unless they are
held the fit, and so the likelihood, is not smooth in θ."""
_VARIANCE_WEIGHT = 50.0
"""On the log of the mean posterior variance, so that an error of 2% costs half a unit of log likelihood. The
data cannot tell the white part from noise, so without this it could swell the intervals of a smooth field."""
MOST_POLES = 6
"""A precision of higher order is too ill-conditioned to factor."""


@dataclass(frozen=True, eq=False)
class RationalSpectrum:
    scale: float
    poles: Array
    zeros: Array
    white: float

    def precision(self, x: Array) -> Array:
        """The spectrum of the precision of z: Π (x + pole) Π (x + zero) / scale."""
        return (x[:, None] + np.append(self.poles, self.zeros)).prod(axis=1) / self.scale

    def smooth_part(self, x: Array) -> Array:
        return self.scale * (x[:, None] + self.zeros).prod(axis=1) / (x[:, None] + self.poles).prod(axis=1)

    @classmethod
    def fit(
        cls, theta: float, x: Array, counts: Array, noise: float, zeros: int, order: int = MOST_POLES
    ) -> RationalSpectrum:
        """The g for which g + ``noise`` is nearest to x^−θ + ``noise``, over ``counts`` frequencies at x.

        The whole part of θ takes poles at 0. The rest takes one pole, and one more with each of the
        ``zeros``.
        A θ above ``order`` is followed as nearly as that many poles can.
        """
        whole, fraction = divmod(theta, 1) if theta <= order else (order - 1, 0.99)
        if not fraction:
            return cls(1.0, np.zeros(int(whole)), np.zeros(0), 0.0)
        true, weights = x**-theta + noise, np.sqrt(counts / 2)
        middle = np.average(np.log(x), weights=counts * (x**-theta / true) ** 2)
        start, signs = (
            _starting_values(whole, fraction, middle, zeros),
            np.repeat([-1.0, 1.0], [zeros + 1, zeros]),
        )
        start[:2] -= (theta - whole - fraction) * middle
        freedom = counts @ (x**-theta / true)
        pulls = _PULL * np.eye(len(start))[1:]

        def smooth(logs: Array) -> Array:
            return np.exp(logs[0] - whole * np.log(x) + np.log(x[:, None] + np.exp(logs[2:])) @ signs)

        def residuals(logs: Array) -> Array:
            """Their squares are twice the divergence at each frequency, to third order in the misfit."""
            fitted = smooth(logs) + np.exp(logs[1])
            divergences = 3 * weights * (np.cbrt(true / (fitted + noise)) - 1)
            spread = _VARIANCE_WEIGHT * np.log(counts @ (fitted / (fitted + noise)) / freedom)
            return np.concatenate([divergences, [spread], pulls @ (logs - start)])

        def slopes(logs: Array) -> Array:
            part, white, roots = smooth(logs), np.exp(logs[1]), np.exp(logs[2:])
            by_logs = np.column_stack(
                [part, np.full(len(x), white), part[:, None] * signs * roots / (x[:, None] + roots)]
            )
            total = part + white + noise
            spread = (
                _VARIANCE_WEIGHT * (counts * noise / total**2) @ by_logs / (counts @ ((part + white) / total))
            )
            return np.vstack([-(weights * np.cbrt(true / total) / total)[:, None] * by_logs, spread, pulls])

        with np.errstate(all="ignore"):
            best = optimize.leastsq(residuals, start, Dfun=slopes, ftol=1e-14, xtol=1e-10, full_output=True)[
                0
            ]
        scale, white, roots = np.exp(best[0]), np.exp(best[1]), np.exp(best[2:])
        return cls(scale, np.append(np.zeros(int(whole)), roots[signs < 0]), roots[signs > 0], white)


def _starting_values(whole: float, fraction: float, middle: float, zeros: int) -> Array:
    """The logs of the scale, the white variance, the poles and the zeros; exact as θ nears a whole number.

    Poles and zeros alternate about the ``middle`` of the informative log frequencies, so that the slope is −1
    for this ``fraction`` of the band and flat for the rest (Oustaloup et al. 2000).
    """
    # Each pair of a pole and a zero can follow a power over about a decade.
    step = np.log(10)
    centres = middle + step * (np.arange(zeros + 1) - zeros / 2)
    poles, turns = centres - step * fraction / 2, centres + step * fraction / 2
    poles[0] += np.log1p(-fraction)
    poles[-1] -= np.log(fraction)
    scale = np.logaddexp(middle, poles).sum() - np.logaddexp(middle, turns[:-1]).sum() - fraction * middle
    white = np.log(fraction * (1 - fraction)) - (whole + fraction) * turns[-1]
    return np.concatenate([[scale, white], poles, turns[:-1]])
