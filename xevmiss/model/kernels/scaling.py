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
from xevmiss.model.kernels.workspace import Cell, copy_vector, n_covariates, size_of


@inlined
def set_climate(cell: Cell, column: int, covariates: np.ndarray) -> None:
    for c in range(n_covariates(cell)):
        offset = covariates[c] - cell.sample.covariate_centre[c]
        cell.question.climates[c, column] = offset / cell.sample.covariate_spread[c]


@inlined
def unit_of(cell: Cell, j: int) -> float:
    """The reported size of one standard unit of mu, log sigma, xi or a slope."""
    if j < SLOPES:
        return cell.sample.spread if j == MU else 1.0
    is_location = cell.model.trend != codes.PROPORTIONAL and j - SLOPES < n_covariates(cell)
    spread = cell.sample.covariate_spread[(j - SLOPES) % n_covariates(cell)]
    return (cell.sample.spread if is_location else 1.0) / spread


@compiled
def report(cell: Cell, at: np.ndarray, estimates: np.ndarray, covariance: np.ndarray) -> None:
    """Write out the best point and its covariance."""
    report_point(cell, cell.best.theta, at, estimates)
    jacobian, size = cell.scratch.factor, size_of(cell)
    for k in range(size):
        jacobian[LOG_SIGMA, k] *= estimates[LOG_SIGMA]
    for j in range(size):
        for k in range(j + 1):
            covariance[j, k] = bilinear(jacobian[j], cell.covariance, jacobian[k], size)
            covariance[k, j] = covariance[j, k]


@compiled
def report_point(cell: Cell, theta: np.ndarray, at: np.ndarray, estimates: np.ndarray) -> None:
    """Write out theta as it is reported.

    The Jacobian of that, with log sigma for sigma, is left in `cell.scratch.factor`.
    """
    jacobian, tile, spread = cell.scratch.factor, cell.tile, cell.sample.spread
    set_climate(cell, 0, at)
    place_climates(cell, theta)
    estimates[MU] = cell.sample.centre + spread * tile.mu[0]
    estimates[LOG_SIGMA] = spread * math.exp(tile.log_sigma[0])
    for k in range(size_of(cell)):
        jacobian[MU, k], jacobian[LOG_SIGMA, k] = spread * tile.d_mu[k, 0], tile.d_log_sigma[k, 0]
    for j in range(XI, size_of(cell)):
        estimates[j] = unit_of(cell, j) * theta[j]
        for k in range(size_of(cell)):
            jacobian[j, k] = unit_of(cell, j) if j == k else 0.0


@compiled
def set_own_prior(cell: Cell, at: np.ndarray, mean: np.ndarray, precision: np.ndarray) -> None:
    """Take a normal prior on the reported parameters to standard units, linearised at its mean."""
    prior, size = cell.prior, size_of(cell)
    restore(cell, at, mean)
    copy_vector(cell.current.theta, prior.mean, size)
    report_point(cell, prior.mean, at, cell.scratch.step)
    jacobian = cell.scratch.factor
    for j in range(size):
        prior.tilt[j] = 0.0
        for k in range(size):
            total = 0.0
            for a in range(size):
                for b in range(size):
                    total += jacobian[a, j] * precision[a, b] * jacobian[b, k]
            prior.precision[j, k] = total


@compiled
def restore(cell: Cell, at: np.ndarray, estimates: np.ndarray) -> None:
    """Set `cell.current.theta` from reported estimates."""
    theta = cell.current.theta
    theta[MU] = (estimates[MU] - cell.sample.centre) / cell.sample.spread
    theta[LOG_SIGMA] = math.log(estimates[LOG_SIGMA] / cell.sample.spread)
    for j in range(XI, size_of(cell)):
        theta[j] = estimates[j] / unit_of(cell, j)
    if n_covariates(cell):  # Go from `at` back to the centre of the covariates.
        set_climate(cell, 0, at)
        for c in range(n_covariates(cell)):
            cell.question.climates[c, 0] *= -1.0
        place_climates(cell, theta)
        theta[MU], theta[LOG_SIGMA] = cell.tile.mu[0], cell.tile.log_sigma[0]


@inlined
def set_target(cell: Cell, kind: int, argument: float) -> None:
    is_data_value = kind >= codes.VARIATE
    cell.question.kind = kind
    cell.question.argument = (
        (argument - cell.sample.centre) / cell.sample.spread if is_data_value else argument
    )


@compiled
def reported_target(cell: Cell, value: float) -> float:
    if cell.question.kind == codes.LEVEL:
        return cell.sample.centre + cell.sample.spread * value
    if cell.question.kind == codes.PARAMETER:
        return value * unit_of(cell, int(cell.question.argument))
    if cell.question.kind == codes.SIGMA:
        return max(value, 0.0) * cell.sample.spread
    return value * cell.sample.spread if cell.question.kind == codes.CHANGE else value
