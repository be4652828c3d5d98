"""The simple predictors against which ``compare_models`` sets the spatial models."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array
from ..results.predictions import NormalPrediction

_NEIGHBOURS = 12
"""The number of nearest points that inverse distance weighting uses."""
_LEAST_RELATIVE_DISTANCE = 1e-9
"""Keeps the weight finite where a target lies on a point."""


def inverse_distance_weighting(points: Array, values: Array, targets: Array) -> NormalPrediction:
    """Predict at the ``targets`` by a mean of the nearest values, weighted by 1 / distance² (Shepard 1968).

    The method has no variance of its own. The SD everywhere is the RMSE of its leave-one-out predictions.
    """
    tree = cKDTree(points)
    count = min(_NEIGHBOURS, len(points) - 1)

    def interpolate(places: Array, first_rank: int) -> Array:
        distances, nearest = tree.query(places, list(range(first_rank, first_rank + count)))
        weights = np.maximum(distances / distances.max(), _LEAST_RELATIVE_DISTANCE) ** -2
        return np.average(values[nearest], axis=1, weights=weights)

    means = interpolate(targets, first_rank=1)
    # The nearest point to each of the data is itself.
    leave_one_out_errors = interpolate(points, first_rank=2) - values
    rmse = np.sqrt(np.mean(leave_one_out_errors**2))
    return NormalPrediction(means, np.full(len(targets), rmse))


def least_squares(matrix: Array, values: Array, target_matrix: Array) -> NormalPrediction:
    """Predict new values by ordinary least squares, from the design matrices of the data and the targets.

    A target with the covariates x has the variance s² (1 + x′(X′X)⁻¹x). X need not have full rank.
    """
    pseudo_inverse = np.linalg.pinv(matrix)
    centred = values - values.mean()
    coefficients = pseudo_inverse @ centred
    degrees_of_freedom = max(len(values) - matrix.shape[1], 1)
    variance = np.sum((centred - matrix @ coefficients) ** 2) / degrees_of_freedom
    leverage = np.einsum("ij,jk,ik->i", target_matrix, pseudo_inverse @ pseudo_inverse.T, target_matrix)
    means = values.mean() + target_matrix @ coefficients
    return NormalPrediction(means, np.sqrt(variance * (1 + leverage)))
