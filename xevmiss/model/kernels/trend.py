"""From the model's parameters to each block's own, and from each block's jet back again."""

import numpy as np

from xevmiss.core.compilation import compiled, inlined, summing
from xevmiss.core.elementary import exp
from xevmiss.model.kernels.codes import LOCATION_SCALE, LOG_SIGMA, MU, PROPORTIONAL, SLOPES, XI
from xevmiss.model.kernels.gev import Jet
from xevmiss.model.kernels.workspace import Cell, Point, n_covariates, size_of

VALUE, M, S, X, MM, MS, MX, SS, SX, XX = range(10)


@compiled
def place(
    cell: Cell, theta: np.ndarray, rows: np.ndarray, first_row: int, first: int, count: int
) -> None:
    """Set mu and log sigma of a tile of blocks, and their derivatives in each parameter.

    The covariates are `rows[first_row:, first : first + count]`.
    """
    for i in range(count):
        cell.tile.mu[i], cell.tile.d_mu[MU, i] = theta[MU], 1.0
        cell.tile.log_sigma[i], cell.tile.d_log_sigma[LOG_SIGMA, i] = theta[LOG_SIGMA], 1.0
    for j in range(SLOPES, size_of(cell)):
        is_second_set = j - SLOPES >= n_covariates(cell)
        covariate = rows[first_row + (j - SLOPES) % n_covariates(cell), first:]
        if cell.model.trend == PROPORTIONAL or (
            cell.model.trend == LOCATION_SCALE and is_second_set
        ):
            _add_slope(cell.tile.log_sigma, cell.tile.d_log_sigma[j], theta[j], covariate, count)
        else:
            _add_slope(cell.tile.mu, cell.tile.d_mu[j], theta[j], covariate, count)
    if cell.model.trend == PROPORTIONAL:
        _scale_location(cell, theta[MU], theta[LOG_SIGMA], count)


@inlined
def _add_slope(
    total: np.ndarray, derivative: np.ndarray, slope: float, covariate: np.ndarray, count: int
) -> None:
    for i in range(count):
        total[i] += slope * covariate[i]
        derivative[i] = covariate[i]


@inlined
def _scale_location(cell: Cell, mu: float, log_sigma: float, count: int) -> None:
    """Multiply mu by the same factor as sigma, about the zero of the data's own scale."""
    offset = cell.sample.centre / cell.sample.spread
    for i in range(count):
        cell.tile.d_mu[MU, i] = exp(cell.tile.log_sigma[i] - log_sigma)
        cell.tile.mu[i] = (mu + offset) * cell.tile.d_mu[MU, i] - offset
    for j in range(SLOPES, size_of(cell)):
        for i in range(count):
            cell.tile.d_mu[j, i] = (cell.tile.mu[i] + offset) * cell.tile.d_log_sigma[j, i]


@inlined
def store(cell: Cell, i: int, jet: Jet) -> None:
    jets = cell.tile.jets
    jets[VALUE, i], jets[M, i], jets[S, i], jets[X, i] = jet[:4]
    jets[MM, i], jets[MS, i], jets[MX, i], jets[SS, i], jets[SX, i], jets[XX, i] = jet[4:]


@summing
def add_tile(cell: Cell, count: int, point: Point, wants_derivatives: int) -> None:
    """Add the stored jets of a tile to a point, by the chain rule."""
    jets, d_mu, d_log_sigma = cell.tile.jets, cell.tile.d_mu, cell.tile.d_log_sigma
    value = x = xx = 0.0
    for i in range(count):
        value, x, xx = value + jets[VALUE, i], x + jets[X, i], xx + jets[XX, i]
    point.value += value
    point.gradient[XI] += x
    point.hessian[XI, XI] += xx
    for j in range(size_of(cell) if wants_derivatives else 0):
        if j == XI:
            continue
        first = with_xi = 0.0
        for i in range(count):
            first += jets[M, i] * d_mu[j, i] + jets[S, i] * d_log_sigma[j, i]
            with_xi += jets[MX, i] * d_mu[j, i] + jets[SX, i] * d_log_sigma[j, i]
        point.gradient[j] += first
        point.hessian[j, XI] = point.hessian[XI, j] = point.hessian[j, XI] + with_xi
        for k in range(j, size_of(cell)):
            if k == XI:
                continue
            # A proportional mu is curved: its second derivative is d_mu[j] * d_log_sigma[k].
            curved = 1.0 if cell.model.trend == PROPORTIONAL and k >= SLOPES else 0.0
            second = 0.0
            for i in range(count):
                via_mu = jets[MM, i] * d_mu[k, i]
                via_mu += (jets[MS, i] + curved * jets[M, i]) * d_log_sigma[k, i]
                via_sigma = jets[MS, i] * d_mu[k, i] + jets[SS, i] * d_log_sigma[k, i]
                second += via_mu * d_mu[j, i] + via_sigma * d_log_sigma[j, i]
            point.hessian[j, k] = point.hessian[k, j] = point.hessian[j, k] + second


@inlined
def set_stationary(point: Point, jet: Jet) -> None:
    """With no trend, a jet is already in the model's parameters."""
    gradient, hessian = point.gradient, point.hessian
    point.value, gradient[MU], gradient[LOG_SIGMA], gradient[XI] = jet[:4]
    hessian[MU, MU], hessian[LOG_SIGMA, LOG_SIGMA], hessian[XI, XI] = jet[MM], jet[SS], jet[XX]
    hessian[MU, LOG_SIGMA] = hessian[LOG_SIGMA, MU] = jet[MS]
    hessian[MU, XI] = hessian[XI, MU] = jet[MX]
    hessian[LOG_SIGMA, XI] = hessian[XI, LOG_SIGMA] = jet[SX]
