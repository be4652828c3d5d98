"""The mean, the variance and the third cumulant of many quantities at once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..arrays import Array, Index, Numbers


@dataclass(frozen=True, eq=False)
class Moments:
    """The marginal moments of an array of random quantities. They can be indexed like that array."""

    mean: Array
    variance: Array
    third: Array | None = None
    """The third cumulant, or None where skewness is not followed."""

    @classmethod
    def exact(cls, values: Array) -> Moments:
        """The moments of values that are known without error."""
        return cls(values, np.broadcast_to(0.0, values.shape))

    def _rearranged(self, rearrange: Callable[[Array], Array]) -> Moments:
        third = None if self.third is None else rearrange(self.third)
        return Moments(rearrange(self.mean), rearrange(self.variance), third)

    def __getitem__(self, index: Index) -> Moments:
        return self._rearranged(lambda moment: moment[index])

    def reshape(self, shape: tuple[int, ...]) -> Moments:
        return self._rearranged(lambda moment: moment.reshape(shape))

    def plus(self, mean: Numbers = 0.0, variance: Numbers = 0.0) -> Moments:
        """The moments after adding an independent normal term with this ``mean`` and ``variance``."""
        return Moments(self.mean + mean, self.variance + variance, self.third)

    def scattered(self, where: Array) -> Moments:
        """Place these moments at the true entries of the mask ``where``, with NaN at the others."""

        def scatter(moment: Array) -> Array:
            padded = np.full(where.shape, np.nan)
            padded[where] = moment
            return padded

        return self._rearranged(scatter)

    @staticmethod
    def join(parts: Iterable[Moments]) -> Moments:
        """Concatenate the ``parts`` along their first axis. No parts give empty moments."""
        listed = list(parts)
        if not listed:
            listed = [Moments.exact(np.zeros(0))]
        mean = np.concatenate([part.mean for part in listed])
        variance = np.concatenate([part.variance for part in listed])
        thirds = [part.third for part in listed if part.third is not None]
        return Moments(mean, variance, np.concatenate(thirds) if thirds else None)

    @staticmethod
    def stack(parts: Sequence[Moments]) -> Moments:
        """Make one row of each of some one-dimensional ``parts`` of equal length."""
        return Moments.join(parts).reshape((len(parts), len(parts[0].mean)))

    @staticmethod
    def mix(parts: Iterable[Moments]) -> Moments:
        """The moments of an equal mixture, by the law of total cumulance.

        Moments are summed about the first component's mean, which avoids cancellation. A component at the
        offset d from that, with variance v and third cumulant κ, adds d, v + d² and κ + d (3 v + d²).
        """
        remaining = iter(parts)
        reference = next(remaining)
        count = 1
        first_moment = np.zeros(())
        second_moment = reference.variance
        third_moment = reference.third
        for component in remaining:
            offset = component.mean - reference.mean
            count += 1
            first_moment = first_moment + offset
            second_moment = second_moment + component.variance + offset**2
            if third_moment is not None and component.third is not None:
                third_moment = third_moment + component.third + offset * (3 * component.variance + offset**2)
        if count == 1:
            return reference

        first_moment = first_moment / count
        second_moment = second_moment / count
        third_cumulant = None
        if third_moment is not None:
            third_cumulant = third_moment / count - first_moment * (3 * second_moment - 2 * first_moment**2)
        return Moments(reference.mean + first_moment, second_moment - first_moment**2, third_cumulant)
