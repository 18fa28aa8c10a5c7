"""The one likelihood: block i has distribution G^r, and its log-density has weight w.

The logarithms, the exponentials and the derivatives have a loop each. In one long loop the
processor would wait on each block's chain of results, with too little else in view to get on with.
"""

import math

import numpy as np

from xevmiss.core.compilation import compiled, inlined, integer, summing
from xevmiss.core.elementary import exp
from xevmiss.model.kernels.codes import GEOPHYSICAL_PRIOR, LOG_SIGMA, MU, NORMAL_PRIOR, SLOPES, XI
from xevmiss.model.kernels.gev import (
    ZERO_JET,
    add_scaled,
    log_density,
    standard_log_density,
    variate,
)
from xevmiss.model.kernels.trend import add_tile, place, set_stationary, store
from xevmiss.model.kernels.workspace import (
    COVARIATES,
    EXPOSURE,
    EXTREME,
    INTENSITY,
    TILE,
    VARIATE,
    WEIGHT,
    Cell,
    Point,
    clear,
    size_of,
)


@compiled
def evaluate(cell: Cell, blocks: np.ndarray, point: Point) -> bool:
    """Set the penalised log-likelihood at `point.theta`, less its constant. False if it is -inf."""
    if size_of(cell) == SLOPES:
        _stationary(cell, blocks, point)
    else:
        _with_trend(cell, blocks, point)
    value, slope, curvature = log_prior(cell, point.theta[XI])
    point.value += value
    point.gradient[XI] += slope
    point.hessian[XI, XI] += curvature
    return point.theta[XI] > -1.0 and math.isfinite(point.value + point.hessian[XI, XI])


@inlined
def log_prior(cell: Cell, xi: float) -> tuple[float, float, float]:
    """The log-prior of xi, less its constant, and its two derivatives."""
    if cell.prior == NORMAL_PRIOR:
        score = (xi - cell.prior_mean) / cell.prior_sd
        return -0.5 * score**2, -score / cell.prior_sd, -1.0 / cell.prior_sd**2
    if cell.prior == GEOPHYSICAL_PRIOR:  # 0.5 - xi follows Beta(6, 9).
        below, above = 0.5 - xi, 0.5 + xi
        value = 5.0 * math.log(below) + 8.0 * math.log(above)
        return value, 8.0 / above - 5.0 / below, -5.0 / below**2 - 8.0 / above**2
    return 0.0, 0.0, 0.0


@summing
def _stationary(cell: Cell, blocks: np.ndarray, point: Point) -> None:
    mu, log_sigma, xi = point.theta[MU], point.theta[LOG_SIGMA], point.theta[XI]
    over_sigma = exp(-log_sigma)
    x, y, intensity = blocks[EXTREME], blocks[VARIATE], blocks[INTENSITY]
    for i in range(cell.padded):
        y[i] = variate((x[i] - mu) * over_sigma, xi)
    _set_intensities(y, blocks[EXPOSURE], intensity, cell.padded)
    total = ZERO_JET
    for i in range(cell.padded):
        jet = standard_log_density(
            y[i], intensity[i], (x[i] - mu) * over_sigma, xi, blocks[WEIGHT, i]
        )
        total = add_scaled(total, 1.0, jet)
    set_stationary(point, log_density(total, cell.total_weight, log_sigma, over_sigma))


@compiled
def _with_trend(cell: Cell, blocks: np.ndarray, point: Point) -> None:
    clear(point, size_of(cell))
    xi = point.theta[XI]
    for first in range(0, cell.padded, TILE):
        count = min(TILE, cell.padded - first)
        place(cell, point.theta, blocks, integer(COVARIATES), first, count)
        x, y = blocks[EXTREME, first:], blocks[VARIATE, first:]
        weight, intensity = blocks[WEIGHT, first:], blocks[INTENSITY, first:]
        for i in range(count):
            cell.over_sigma[i] = exp(-cell.log_sigma[i])
            cell.z[i] = (x[i] - cell.mu[i]) * cell.over_sigma[i]
        for i in range(count):
            y[i] = variate(cell.z[i], xi)
        _set_intensities(y, blocks[EXPOSURE, first:], intensity, count)
        for i in range(count):
            jet = standard_log_density(y[i], intensity[i], cell.z[i], xi, weight[i])
            store(cell, i, log_density(jet, weight[i], cell.log_sigma[i], cell.over_sigma[i]))
        add_tile(cell, count, point)


@inlined
def _set_intensities(y: np.ndarray, exposure: np.ndarray, out: np.ndarray, count: int) -> None:
    for i in range(count):
        out[i] = exposure[i] * exp(-y[i])
