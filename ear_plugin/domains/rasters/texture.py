"""Smoothing of imagery whose roughness changes from place to place, as a Gaussian scale mixture.

In each 8 × 8 block the DCT coefficients are independent, with variances s · shape + noise. The shape is
shared, but each block has a posterior over its own s (Portilla et al. 2003). Overlapping blocks are averaged
by their precision. So flat ground is smoothed hard, and edges hardly at all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from ...arrays import Array, slices
from ...linalg.moments import Moments
from ...progress import Monitor

SIDE = 8
STEP = 2
"""Between blocks. A step of 1 takes four times as long, and one of 4 adds about 1% to the error."""
_DCT = np.kron(*[fft.dct(np.eye(SIDE), norm="ortho", axis=0)] * 2)
_ORDER = np.add.outer(np.arange(SIDE), np.arange(SIDE)).ravel()
_IS_COARSE, _IS_FINE = (_ORDER > 0) & (_ORDER < SIDE - 1), _ORDER >= SIDE
CENTRE = (SIDE + 1) * (SIDE // 2 - 1)
_FLATTEST = 0.05
_LEAST_GAIN, _CHANCE_GAIN = 0.1, 2.0
"""In log likelihood per block. With less, one covariance smooths as well; chance gives under 2 / √blocks."""
_FEWEST_BLOCKS = 100
_LEVELS, _ROUNDS = 10, 25
"""Of s, and of expectation–maximisation. More of either leaves the error as it is."""


def blocks_of(patches: Array, like: Array | None = None) -> Array:
    """Half-overlapping blocks of patch × row × column, as rows.

    Those that are constant, here or in the patches that they are to be ``like``, are fill and not ground.
    """

    def cut(cells: Array) -> Array:
        across = sliding_window_view(sliding_window_view(cells, SIDE, 1), SIDE, 2)
        return across[:, :: SIDE // 2, :: SIDE // 2].reshape(-1, SIDE**2)

    blocks, others = cut(patches), cut(patches if like is None else like)
    return blocks[np.ptp(others, axis=1) > 0]


def _flattest(blocks: Array) -> Array:
    """The mean power at each frequency, in the blocks with the least coarse detail."""
    squares = ((blocks - blocks.mean(axis=1, keepdims=True)) @ _DCT.T) ** 2
    flattest = np.argsort(squares[:, _IS_COARSE].sum(axis=1))[: max(int(_FLATTEST * len(blocks)), 8)]
    return np.maximum(squares[flattest].mean(axis=0), 1e-10 * squares.mean())


def noise_in(blocks: Array) -> float:
    """The variance of the fine detail in the flattest blocks.

    White noise is independent between coarse and fine detail, so choosing by one does not bias the other.
    """
    return float(_flattest(blocks)[_IS_FINE].mean())


def shows_its_noise(blocks: Array) -> bool:
    """Whether the flattest blocks hold little but noise.

    Texture is stronger in coarse detail than in fine.
    """
    power = _flattest(blocks)
    return bool(power[_IS_COARSE].mean() < power[_IS_FINE].mean())


@dataclass(frozen=True, eq=False)
class Texture:
    """``variances`` is level × frequency, without the block's mean, which is free.

    ``shares`` is their prior.
    """

    noise: float
    shares: Array
    variances: Array

    @classmethod
    def learn(cls, blocks: Array, noise: float, levels: int = _LEVELS) -> Texture:
        squares = ((blocks - blocks.mean(axis=1, keepdims=True)) @ _DCT[1:].T) ** 2
        # Rough blocks are few but differ most, so they start with more of the levels.
        ranks = np.argsort(np.argsort(squares.sum(axis=1))) / len(squares)
        first = (levels * ranks**2).astype(int)
        weights = 1.0 * (first[:, None] == np.unique(first))
        shape = np.maximum(squares.mean(axis=0) - noise, 0.02 * noise)
        scales = np.maximum(
            (squares.mean(axis=1) @ weights / weights.sum(axis=0) - noise) / shape.mean(),
            1e-4 * noise / shape.mean(),
        )
        for _ in range(_ROUNDS):
            counts = weights.sum(axis=0) + 1e-9
            means = weights.T @ squares / counts[:, None] + 1e-9 * noise
            for factor, axis in ((scales, 1), (shape, 0)) * 2:
                # The multiplicative form of the likelihood equations, which keeps the variances positive.
                variances = np.outer(scales, shape)
                pulls = counts[:, None] * variances / (variances + noise)
                factor *= (pulls * means / (variances + noise)).sum(axis=axis) / pulls.sum(axis=axis)
                factor += 1e-12 * factor.max()
            found = cls(noise, counts / counts.sum(), np.outer(scales, shape))
            weights = special.softmax(found._log_weights(squares), axis=1)
        return found

    def _log_weights(self, squares: Array) -> Array:
        totals = self.variances + self.noise
        return np.log(self.shares) - (np.log(totals).sum(axis=1) + squares @ (1 / totals).T) / 2

    def log_likelihood(self, blocks: Array) -> float:
        """The mean over the blocks, but for a constant."""
        return float(special.logsumexp(self._log_weights((blocks @ _DCT[1:].T) ** 2), axis=1).mean())

    def left_out(self, blocks: Array) -> Moments:
        """The central cell of each block as predicted from the block's others, less its own value."""
        rotated, own = blocks @ _DCT[1:].T, _DCT[1:, CENTRE]
        variances = 1 / (own**2 / (self.variances + self.noise)).sum(axis=1)
        errors = rotated @ (own / (self.variances + self.noise)).T * variances
        weights = special.softmax(
            self._log_weights(rotated**2) + (errors**2 / variances + np.log(variances)) / 2, axis=1
        )
        error = (weights * errors).sum(axis=1)
        variance = (weights * (variances + (errors - error[:, None]) ** 2)).sum(axis=1)
        return Moments(-error, variance)

    def posterior(self, blocks: Array) -> Moments:
        """Of the signal in each cell of each block."""
        rotated, losses = blocks @ _DCT[1:].T, self.noise / (self.variances + self.noise)
        squares = rotated**2
        weights = special.softmax(self._log_weights(squares), axis=1)
        loss = weights @ losses
        # Doubt about the level moves all the frequencies together, but their cross terms average out.
        spread = self.noise * (1 - loss) + np.maximum(weights @ losses**2 - loss**2, 0) * squares
        return Moments(blocks - (loss * rotated) @ _DCT[1:], spread @ _DCT[1:] ** 2 + self.noise / SIDE**2)

    def smooth(self, values: Array, monitor: Monitor) -> Moments:
        """All but a margin of ``SIDE`` cells. Blocks start at the even rows and columns."""
        height, width = np.array(values.shape) - 2 * SIDE
        padded = np.pad(values - values.mean(), (0, SIDE), "edge")

        def strip(rows: slice) -> Array:
            part = padded[rows.start : rows.stop + 3 * SIDE]
            sums, (down, across) = np.zeros((2, *part.shape)), np.array(part.shape) // SIDE - 1
            for top, left in np.ndindex(SIDE // STEP, SIDE // STEP):
                window = np.s_[..., STEP * top :, STEP * left :]
                cells = part[window][: down * SIDE, : across * SIDE].reshape(down, SIDE, across, SIDE)
                found = self.posterior(cells.transpose(0, 2, 1, 3).reshape(-1, SIDE**2))
                for total, x in zip(sums[window], (1 / found.variance, found.mean / found.variance)):
                    x = x.reshape(down, across, SIDE, SIDE).transpose(0, 2, 1, 3)
                    total[: down * SIDE, : across * SIDE] += x.reshape(down * SIDE, across * SIDE)
            return sums[:, SIDE : SIDE + rows.stop - rows.start, SIDE : SIDE + width]

        precision, pull = np.concatenate(list(monitor.map(strip, list(slices(height, 16 * SIDE)))), axis=1)
        # The blocks share their data, so their average is no surer than a typical one of them.
        return Moments(pull / precision + values.mean(), (SIDE // STEP) ** 2 / precision)


def is_uneven(patches: Array) -> bool:
    """Whether blocks are clearly likelier with a roughness of their own, as no stationary Gaussian field is.

    This is tried at half the resolution too, where the noise hides less. The cells are differenced first, so
    that a slope does not pass for roughness.
    """
    halved = (
        patches[:, ::2, ::2] + patches[:, 1::2, ::2] + patches[:, ::2, 1::2] + patches[:, 1::2, 1::2]
    ) / 4
    for cells in (patches, halved):
        blocks = blocks_of(cells[:, 1:, 1:] - (cells[:, :-1, 1:] + cells[:, 1:, :-1]) / 2)
        if len(blocks) >= _FEWEST_BLOCKS:
            mixed, even = (
                Texture.learn(blocks, noise_in(blocks), x).log_likelihood(blocks) for x in (_LEVELS, 1)
            )
            if mixed - even > _LEAST_GAIN + _CHANCE_GAIN / np.sqrt(len(blocks)):
                return True
    return False
