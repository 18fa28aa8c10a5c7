"""The priors: one on xi that all cells share, and a cell's own normal one on every parameter."""

import math

import numpy as np

from xevmiss.core.compilation import compiled, inlined
from xevmiss.model.kernels.codes import GEOPHYSICAL_PRIOR, NORMAL_PRIOR, XI
from xevmiss.model.kernels.workspace import Cell, Point, size_of


@inlined
def add_priors(cell: Cell, point: Point) -> None:
    """Add their logarithms, less their constants."""
    value, slope, curvature = _log_shape_prior(cell, point.theta[XI])
    point.value += value
    point.gradient[XI] += slope
    point.hessian[XI, XI] += curvature
    if cell.prior.size:
        _add_own_prior(cell, point)


@inlined
def _log_shape_prior(cell: Cell, xi: float) -> tuple[float, float, float]:
    model = cell.model
    if model.shape_prior == NORMAL_PRIOR:
        score = (xi - model.shape_mean) / model.shape_sd
        return -0.5 * score**2, -score / model.shape_sd, -1.0 / model.shape_sd**2
    if model.shape_prior == GEOPHYSICAL_PRIOR:  # 0.5 - xi follows Beta(6, 9).
        below, above = 0.5 - xi, 0.5 + xi
        value = 5.0 * math.log(below) + 8.0 * math.log(above)
        return value, 8.0 / above - 5.0 / below, -5.0 / below**2 - 8.0 / above**2
    return 0.0, 0.0, 0.0


@compiled
def _add_own_prior(cell: Cell, point: Point) -> None:
    prior, size = cell.prior, size_of(cell)
    for j in range(prior.size):
        slope = 0.0
        for k in range(prior.size):
            slope -= prior.precision[j, k] * _offset(cell, point.theta, k)
        point.value += (0.5 * slope + prior.tilt[j]) * _offset(cell, point.theta, j)
        if j < size:
            point.gradient[j] += slope + prior.tilt[j]
            for k in range(size):
                point.hessian[j, k] -= prior.precision[j, k]


@inlined
def _offset(cell: Cell, theta: np.ndarray, j: int) -> float:
    """From the prior's mean. While a model with a trend is fitted without it, its slopes are 0."""
    return (theta[j] if j < size_of(cell) else 0.0) - cell.prior.mean[j]
