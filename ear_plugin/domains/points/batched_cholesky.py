"""Cholesky factors of thousands of small matrices at once.

The matrices run along the last axis of every array, so that each step of the algorithm is one long operation.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array


def factor_batch(table: Array, slots: Array, diagonals: Array, data: Array) -> Array:
    """Factor each matrix as L L′, column by column, and whiten its data in the same pass.

    The entries off the diagonal are ``table[slots]``, where ``slots`` is pair × matrix, with the pairs in the
    order of ``np.triu_indices``. ``diagonals`` is member × matrix, and ``data`` is member × matrix × column.

    In the result, ``[j, i]`` is Lᵢⱼ for i ≥ j; the other triangle is not set. The entries ``[j, size:]`` are
    row j of L⁻¹ data. A matrix that is not positive definite gives entries that are not finite.
    """
    size, matrix_count = diagonals.shape
    factors = np.empty((size, size + data.shape[2], matrix_count))
    factors[:, size:] = data.transpose(0, 2, 1)
    workspace = np.empty(factors.shape[1:])
    first_pair = 0
    with np.errstate(all="ignore"):
        for j in range(size):
            column = factors[j, j:]
            column[0] = diagonals[j]
            pair_count = size - j - 1
            table.take(slots[first_pair : first_pair + pair_count], out=column[1 : size - j], mode="wrap")
            first_pair += pair_count
            column -= np.einsum("kir,kr->ir", factors[:j, j:], factors[:j, j], out=workspace[j:])
            column *= 1 / np.sqrt(column[0])
    return factors


def last_sd_and_data(factors: Array) -> Array:
    """For each matrix, the SD of the last member given the others, followed by its whitened data."""
    last = len(factors) - 1
    return factors[last, last:].copy()


def last_row_of_inverse(factors: Array) -> Array:
    """The last row of each L⁻¹, as member × matrix, by back substitution. The factors must have no data."""
    row = np.zeros(factors.shape[1:])
    row[-1] = 1 / factors[-1, -1]
    for j in range(len(row) - 2, -1, -1):
        row[j] = -np.einsum("ir,ir->r", factors[j, j + 1 :], row[j + 1 :]) / factors[j, j]
    return row
