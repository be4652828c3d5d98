"""Smoothing of imagery whose roughness changes from place to place, as a Gaussian scale mixture.

In each 8 × 8 block the DCT coefficients are independent, with variances s · shape + noise. The shape is
shared, but each block has a posterior over its own roughness s (Portilla et al. 2003). Overlapping blocks are
averaged by their precision. So flat ground is smoothed hard, and edges hardly at all.

Here ``patches`` are patch × row × column, and ``blocks`` are block × cell, with the 64 cells in row order.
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
"""The side of a block, in cells."""
STEP = 2
"""Between blocks. A step of 1 takes four times as long, and one of 4 adds about 1% to the error."""
CENTRE = (SIDE + 1) * (SIDE // 2 - 1)
"""The index of one of a block's four central cells."""

_DCT_OF_ROW = fft.dct(np.eye(SIDE), norm="ortho", axis=0)
_DCT = np.kron(_DCT_OF_ROW, _DCT_OF_ROW)
"""The orthonormal DCT of a block, as frequency × cell. Frequency 0 is the block's mean."""
_DETAIL_DCT = _DCT[1:]
_WAVE_NUMBER_SUMS = np.add.outer(np.arange(SIDE), np.arange(SIDE)).ravel()
_IS_COARSE = (_WAVE_NUMBER_SUMS > 0) & (_WAVE_NUMBER_SUMS < SIDE - 1)
_IS_FINE = _WAVE_NUMBER_SUMS >= SIDE

_FLATTEST_SHARE = 0.05
_FEWEST_FLATTEST = 8
"""The noise is measured in that share of the blocks, but in at least this many."""
_LEVELS = 10
"""The number of values of s. More leave the error as it is."""
_EM_ROUNDS = 25
"""Of expectation–maximisation. More leave the error as it is."""
_LEAST_GAIN = 0.1
"""In log likelihood per block. If a mixture gains less, one covariance smooths as well."""
_CHANCE_GAIN = 2.0
"""By chance, a mixture gains less than this over the square root of the number of blocks."""
_FEWEST_BLOCKS = 100
_ROWS_AT_ONCE = 16 * SIDE


def blocks_of(patches: Array, like: Array | None = None) -> Array:
    """Cut patches into blocks that overlap by half, leaving out constant ones, which are fill and not ground.

    With ``like``, it is the blocks that are constant in those other patches that are left out.
    """

    def cut(cells: Array) -> Array:
        at_every_cell = sliding_window_view(sliding_window_view(cells, SIDE, 1), SIDE, 2)
        return at_every_cell[:, :: SIDE // 2, :: SIDE // 2].reshape(-1, SIDE**2)

    blocks = cut(patches)
    judged = blocks if like is None else cut(like)
    return blocks[np.ptp(judged, axis=1) > 0]


def _power_of_flattest(blocks: Array) -> Array:
    """The mean power at each frequency, in the blocks with the least coarse detail. It is never zero."""
    power = ((blocks - blocks.mean(axis=1, keepdims=True)) @ _DCT.T) ** 2
    count = max(int(_FLATTEST_SHARE * len(blocks)), _FEWEST_FLATTEST)
    flattest = np.argsort(power[:, _IS_COARSE].sum(axis=1))[:count]
    return np.maximum(power[flattest].mean(axis=0), 1e-10 * power.mean())


def noise_in(blocks: Array) -> float:
    """Estimate the noise variance, as that of the fine detail in the flattest blocks.

    White noise is independent between coarse and fine detail, so choosing by one does not bias the other.
    """
    return float(_power_of_flattest(blocks)[_IS_FINE].mean())


def shows_its_noise(blocks: Array) -> bool:
    """Whether the flattest blocks hold little but noise.

    Texture is stronger in coarse detail than in fine, whereas white noise is equally strong in both. These
    blocks were chosen for weak coarse detail, so with noise alone that is the weaker of the two.
    """
    power = _power_of_flattest(blocks)
    return bool(power[_IS_COARSE].mean() < power[_IS_FINE].mean())


@dataclass(frozen=True, eq=False)
class Texture:
    """A Gaussian scale mixture for the blocks of an image, with a few levels of roughness."""

    noise: float
    """The variance of the white noise."""
    shares: Array
    """The prior probability of each level."""
    variances: Array
    """Those of the signal, as level × frequency. They leave out the block's mean, which has a flat prior."""

    @classmethod
    def learn(cls, blocks: Array, noise: float, levels: int = _LEVELS) -> Texture:
        """Fit the shares, the scales s and the shape by expectation–maximisation, for a known ``noise``.

        The small constants keep every variance positive, and every level's count above zero.
        """
        power = ((blocks - blocks.mean(axis=1, keepdims=True)) @ _DETAIL_DCT.T) ** 2
        membership = _starting_membership(power, levels)
        shape = np.maximum(power.mean(axis=0) - noise, 0.02 * noise)
        level_power = power.mean(axis=1) @ membership / membership.sum(axis=0)
        scales = np.maximum((level_power - noise) / shape.mean(), 1e-4 * noise / shape.mean())
        for _ in range(_EM_ROUNDS):
            counts = membership.sum(axis=0) + 1e-9
            mean_power = membership.T @ power / counts[:, None] + 1e-9 * noise
            _improve_factors(scales, shape, counts, mean_power, noise)
            texture = cls(noise, counts / counts.sum(), np.outer(scales, shape))
            membership = special.softmax(texture._log_joint(power), axis=1)
        return texture

    def _log_joint(self, power: Array) -> Array:
        """The log of each level's share times its likelihood, as block × level, up to a constant.

        ``power`` holds the blocks' squared coefficients, as block × frequency.
        """
        totals = self.variances + self.noise
        return np.log(self.shares) - (np.log(totals).sum(axis=1) + power @ (1 / totals).T) / 2

    def log_likelihood(self, blocks: Array) -> float:
        """The mean log likelihood of a block, up to a constant."""
        power = (blocks @ _DETAIL_DCT.T) ** 2
        return float(special.logsumexp(self._log_joint(power), axis=1).mean())

    def left_out(self, blocks: Array) -> Moments:
        """The ``CENTRE`` cell of each block as predicted from the block's other cells, less its own value.

        At one level, with P the block's precision, the error is (P y)ᵢ / Pᵢᵢ and its variance is 1 / Pᵢᵢ
        (Dubrule 1983). The levels are then mixed by their posterior given the other cells.
        """
        coefficients = blocks @ _DETAIL_DCT.T
        loadings = _DETAIL_DCT[:, CENTRE]
        totals = self.variances + self.noise
        level_variances = 1 / (loadings**2 / totals).sum(axis=1)
        level_errors = coefficients @ (loadings / totals).T * level_variances

        # Dividing by the cell's own predictive density leaves the likelihood of the other cells.
        cell_surprise = (level_errors**2 / level_variances + np.log(level_variances)) / 2
        probabilities = special.softmax(self._log_joint(coefficients**2) + cell_surprise, axis=1)
        error = (probabilities * level_errors).sum(axis=1)
        variance = (probabilities * (level_variances + (level_errors - error[:, None]) ** 2)).sum(axis=1)
        return Moments(-error, variance)

    def posterior(self, blocks: Array) -> Moments:
        """The posterior of the signal in each cell of each block, as block × cell.

        At one level, a coefficient c loses the share h = noise / (variance + noise), and is left with the
        variance noise (1 − h). Over the levels, h takes its posterior mean, and its variance adds Var(h) c².
        """
        coefficients = blocks @ _DETAIL_DCT.T
        power = coefficients**2
        probabilities = special.softmax(self._log_joint(power), axis=1)
        level_losses = self.noise / (self.variances + self.noise)
        loss = probabilities @ level_losses
        # Uncertainty about the level moves all the frequencies together, but their cross terms average out.
        variances = self.noise * (1 - loss) + np.maximum(probabilities @ level_losses**2 - loss**2, 0) * power
        variance_of_mean = self.noise / SIDE**2
        return Moments(
            blocks - (loss * coefficients) @ _DETAIL_DCT, variances @ _DETAIL_DCT**2 + variance_of_mean
        )

    def smooth(self, values: Array, monitor: Monitor) -> Moments:
        """The posterior of the signal in a complete grid, apart from a margin of ``SIDE`` cells all round.

        A block starts at every even row and column. Each cell averages the blocks that hold it, by precision.
        """
        height, width = np.array(values.shape) - 2 * SIDE
        # The extra rows and columns let every shift of the blocks have the same number of them.
        padded = np.pad(values - values.mean(), (0, SIDE), "edge")

        def sum_strip(rows: slice) -> Array:
            sums = self._sums_over_blocks(padded[rows.start : rows.stop + 3 * SIDE])
            return sums[:, SIDE : SIDE + rows.stop - rows.start, SIDE : SIDE + width]

        strips = list(slices(height, _ROWS_AT_ONCE))
        precision, weighted_means = np.concatenate(list(monitor.map(sum_strip, strips)), axis=1)
        # The blocks share their data, so their average is no more certain than a typical one of them.
        blocks_per_cell = (SIDE // STEP) ** 2
        return Moments(weighted_means / precision + values.mean(), blocks_per_cell / precision)

    def _sums_over_blocks(self, grid: Array) -> Array:
        """For each cell, the sums of precision and of precision × mean over its blocks, as 2 × row × column.

        For each shift, the grid is cut into blocks that do not overlap. Cells near its edges miss some.
        """
        blocks_down, blocks_across = np.array(grid.shape) // SIDE - 1
        height = blocks_down * SIDE
        width = blocks_across * SIDE

        def as_blocks(cells: Array) -> Array:
            return cells.reshape(blocks_down, SIDE, blocks_across, SIDE).swapaxes(1, 2).reshape(-1, SIDE**2)

        def as_grid(blocks: Array) -> Array:
            return (
                blocks.reshape(blocks_down, blocks_across, SIDE, SIDE).swapaxes(1, 2).reshape(height, width)
            )

        sums = np.zeros((2, *grid.shape))
        precision, weighted_means = sums
        for top in range(0, SIDE, STEP):
            for left in range(0, SIDE, STEP):
                window = np.s_[top : top + height, left : left + width]
                signal = self.posterior(as_blocks(grid[window]))
                precision[window] += as_grid(1 / signal.variance)
                weighted_means[window] += as_grid(signal.mean / signal.variance)
        return sums


def _starting_membership(power: Array, levels: int) -> Array:
    """Assign each block to a level by the rank of its total power, as block × level of zeros and ones.

    Rough blocks are few but differ most, so they start with more of the levels. Empty levels are dropped.
    """
    quantiles = np.argsort(np.argsort(power.sum(axis=1))) / len(power)
    level_of_block = (levels * quantiles**2).astype(int)
    return (level_of_block[:, None] == np.unique(level_of_block)).astype(float)


def _improve_factors(scales: Array, shape: Array, counts: Array, mean_power: Array, noise: float) -> None:
    """The M step: update ``scales`` and ``shape`` in place, in turn and twice each.

    ``counts`` is the number of blocks at each level, and ``mean_power`` is level × frequency. The likelihood
    equations say that a weighted mean of power / (variance + noise) is 1, for each level and each frequency.
    Multiplying each factor by that mean keeps the variances positive.
    """
    for _ in range(2):
        for factor, other_axis in ((scales, 1), (shape, 0)):
            variances = np.outer(scales, shape)
            totals = variances + noise
            weights = counts[:, None] * variances / totals
            factor *= (weights * mean_power / totals).sum(axis=other_axis) / weights.sum(axis=other_axis)
            factor += 1e-12 * factor.max()


def is_uneven(patches: Array) -> bool:
    """Whether blocks are clearly likelier with a roughness of their own, as in no stationary Gaussian field.

    This is tried at half the resolution too, where the noise hides less. The cells are differenced first, so
    that a slope does not pass for roughness.
    """
    halved = (
        patches[:, ::2, ::2] + patches[:, 1::2, ::2] + patches[:, ::2, 1::2] + patches[:, 1::2, 1::2]
    ) / 4
    for cells in (patches, halved):
        above = cells[:, :-1, 1:]
        to_the_left = cells[:, 1:, :-1]
        blocks = blocks_of(cells[:, 1:, 1:] - (above + to_the_left) / 2)
        if len(blocks) < _FEWEST_BLOCKS:
            continue
        noise = noise_in(blocks)
        mixture = Texture.learn(blocks, noise)
        stationary = Texture.learn(blocks, noise, levels=1)
        gain = mixture.log_likelihood(blocks) - stationary.log_likelihood(blocks)
        if gain > _LEAST_GAIN + _CHANCE_GAIN / np.sqrt(len(blocks)):
            return True
    return False
