"""Between the standard units in which a cell is solved and those in which it is reported.

Reported parameters are mu, sigma, xi and the slopes, with mu and sigma at the covariates `at`.
"""

import math

import numpy as np

from xevmiss.core.compilation import compiled, inlined
from xevmiss.model.kernels import codes
from xevmiss.model.kernels.codes import LOG_SIGMA, MU, SLOPES, XI
from xevmiss.model.kernels.linear import bilinear
from xevmiss.model.kernels.targets import place_climates
from xevmiss.model.kernels.workspace import Cell, n_covariates, size_of


@inlined
def set_climate(cell: Cell, column: int, covariates: np.ndarray) -> None:
    for c in range(n_covariates(cell)):
        offset = covariates[c] - cell.covariate_centre[c]
        cell.climates[c, column] = offset / cell.covariate_spread[c]


@inlined
def unit_of(cell: Cell, j: int) -> float:
    """The reported size of one standard unit of xi or a slope."""
    if j == XI:
        return 1.0
    is_location = cell.trend != codes.PROPORTIONAL and j - SLOPES < n_covariates(cell)
    spread = cell.covariate_spread[(j - SLOPES) % n_covariates(cell)]
    return (cell.spread if is_location else 1.0) / spread


@compiled
def report(cell: Cell, at: np.ndarray, estimates: np.ndarray, covariance: np.ndarray) -> None:
    """Write out the best point and its covariance."""
    theta, jacobian, size = cell.best.theta, cell.factor, size_of(cell)
    set_climate(cell, 0, at)
    place_climates(cell, theta)
    estimates[MU] = cell.centre + cell.spread * cell.mu[0]
    estimates[LOG_SIGMA] = sigma = cell.spread * math.exp(cell.log_sigma[0])
    for k in range(size):
        jacobian[MU, k] = cell.spread * cell.d_mu[k, 0]
        jacobian[LOG_SIGMA, k] = sigma * cell.d_log_sigma[k, 0]
    for j in range(XI, size):
        estimates[j] = unit_of(cell, j) * theta[j]
        for k in range(size):
            jacobian[j, k] = unit_of(cell, j) if j == k else 0.0
    for j in range(size):
        for k in range(j + 1):
            covariance[j, k] = bilinear(jacobian[j], cell.covariance, jacobian[k], size)
            covariance[k, j] = covariance[j, k]


@compiled
def restore(cell: Cell, at: np.ndarray, estimates: np.ndarray) -> None:
    """Set `cell.current.theta` from reported estimates."""
    theta = cell.current.theta
    theta[MU] = (estimates[MU] - cell.centre) / cell.spread
    theta[LOG_SIGMA] = math.log(estimates[LOG_SIGMA] / cell.spread)
    for j in range(XI, size_of(cell)):
        theta[j] = estimates[j] / unit_of(cell, j)
    if n_covariates(cell):  # Go from `at` back to the centre of the covariates.
        set_climate(cell, 0, at)
        for c in range(n_covariates(cell)):
            cell.climates[c, 0] *= -1.0
        place_climates(cell, theta)
        theta[MU], theta[LOG_SIGMA] = cell.mu[0], cell.log_sigma[0]


@inlined
def set_target(cell: Cell, kind: int, argument: float) -> None:
    is_data_value = kind >= codes.VARIATE
    cell.kind = kind
    cell.argument = (argument - cell.centre) / cell.spread if is_data_value else argument


@compiled
def reported_target(cell: Cell, value: float) -> float:
    if cell.kind == codes.LEVEL:
        return cell.centre + cell.spread * value
    if cell.kind == codes.PARAMETER:
        return value * unit_of(cell, int(cell.argument))
    if cell.kind == codes.SIGMA:
        return max(value, 0.0) * cell.spread
    return value * cell.spread if cell.kind == codes.CHANGE else value
