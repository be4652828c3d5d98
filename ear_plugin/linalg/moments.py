"""The mean, the variance and the third cumulant of many quantities at once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..arrays import Array, Index, Numbers


@dataclass(frozen=True, eq=False)
class Moments:
    """``third`` is the third cumulant, where skewness is followed."""

    mean: Array
    variance: Array
    third: Array | None = None

    @classmethod
    def exact(cls, values: Array) -> Moments:
        return cls(values, np.broadcast_to(0.0, values.shape))

    def _each(self, change: Callable[[Array], Array]) -> Moments:
        return Moments(
            change(self.mean), change(self.variance), None if self.third is None else change(self.third)
        )

    def __getitem__(self, index: Index) -> Moments:
        return self._each(lambda x: x[index])

    def reshape(self, shape: tuple[int, ...]) -> Moments:
        return self._each(lambda x: x.reshape(shape))

    def plus(self, mean: Numbers = 0.0, variance: Numbers = 0.0) -> Moments:
        return Moments(self.mean + mean, self.variance + variance, self.third)

    def scattered(self, where: Array) -> Moments:
        """These moments where ``where`` is true, and NaN elsewhere."""

        def spread(x: Array) -> Array:
            found = np.full(where.shape, np.nan)
            found[where] = x
            return found

        return self._each(spread)

    @staticmethod
    def join(parts: Iterable[Moments]) -> Moments:
        listed = list(parts) or [Moments.exact(np.zeros(0))]
        thirds = [part.third for part in listed if part.third is not None]
        mean, variance = (
            np.concatenate([p.mean for p in listed]),
            np.concatenate([p.variance for p in listed]),
        )
        return Moments(mean, variance, np.concatenate(thirds) if thirds else None)

    @staticmethod
    def stack(parts: Sequence[Moments]) -> Moments:
        return Moments.join(parts).reshape((len(parts), len(parts[0].mean)))

    @staticmethod
    def mix(parts: Iterable[Moments]) -> Moments:
        """The moments of an equal mixture, by the law of total cumulance."""
        remaining = iter(parts)
        first, count = next(remaining), 1
        shift, second, third = np.zeros(()), first.variance, first.third
        for part in remaining:
            offset = part.mean - first.mean
            shift, second, count = shift + offset, second + part.variance + offset**2, count + 1
            if third is not None and part.third is not None:
                third = third + part.third + offset * (3 * part.variance + offset**2)
        if count == 1:
            return first
        shift, second = shift / count, second / count
        third = None if third is None else third / count - shift * (3 * second - 2 * shift**2)
        return Moments(first.mean + shift, second - shift**2, third)
