"""The one likelihood. With L = -log G and l = -L', it is a weighted sum of two kinds of term.

    an event z                        log l(z) - r L(z)
    a maximum between a and b         log(G(b)^r - G(a)^r)

An event's exposure r is its block's if no lesser event of the block is known, and else 0. Sample.py
makes these terms of maxima, the r largest, peaks over a threshold and bounds.

The logarithms, the exponentials and the derivatives have a loop each. In one long loop the
processor would wait on each event's chain of results, with too little else in view to get on with.
"""

import math

import numpy as np

from xevmiss.core.elementary import exp
from xevmiss.core.jit import compiled, inlined, integer, summing
from xevmiss.model.gev import (
    ZERO_JET,
    Jet,
    add_scaled,
    log_density,
    log_probability_between,
    standard_log_density,
    variate,
)
from xevmiss.model.workspace import (
    COVARIATES,
    EXPOSURE,
    EXTREME,
    GEOPHYSICAL_PRIOR,
    INTENSITY,
    LOCATION_SCALE,
    LOG_SIGMA,
    LOWER,
    MU,
    N_GEV_PARAMETERS,
    NORMAL_PRIOR,
    PROPORTIONAL,
    TILE,
    VARIATE,
    WEIGHT,
    XI,
    Cell,
    Point,
    clear,
    has_fixed_shape,
    n_covariates,
    size_of,
)

# MERGED: The one likelihood. With L = -log G and l = -L', it is a weighted sum of two kinds of term.
#
#     an event z                        log l(z) - r L(z)
#     a maximum between a and b         log(G(b)^r - G(a)^r)
#
# An event's exposure r is its block's if no lesser event of the block is known, and else 0. Sample.py
# makes these terms of maxima, the r largest, peaks over a threshold and bounds.
#
# The logarithms, the exponentials and the derivatives have a loop each. In one long loop the
# processor would wait on each event's chain of results, with too little else in view to get on with.


# A fixed shape gets this curvature, so that no search moves it and no variance comes of it.
RIGID = 1e100


@compiled
def evaluate(cell: Cell, terms: np.ndarray, point: Point) -> bool:
    """Set the penalised log-likelihood at `point.theta`, less its constant. False if it is -inf."""
    set_likelihood(cell, terms, point)
    add_priors(cell, point)
    is_valid = point.theta[XI] > cell.sample.least_shape and math.isfinite(
        point.value + point.hessian[XI, XI]
    )
    if has_fixed_shape(cell):
        for j in range(size_of(cell)):
            point.hessian[j, XI] = point.hessian[XI, j] = 0.0
        point.gradient[XI], point.hessian[XI, XI] = 0.0, -RIGID
    return is_valid


@compiled
def height(cell: Cell, terms: np.ndarray, point: Point) -> float:
    """The value that `evaluate` would set, or -inf. It is quicker, as it sets no derivatives."""
    if size_of(cell) == N_GEV_PARAMETERS:
        point.value = _stationary(cell, terms, point.theta)[VALUE]
    else:
        _with_trend(cell, terms, point, integer(0))
    add_priors(cell, point)
    is_valid = point.theta[XI] > cell.sample.least_shape and math.isfinite(point.value)
    return point.value if is_valid else -math.inf


@inlined
def set_likelihood(cell: Cell, terms: np.ndarray, point: Point) -> None:
    if size_of(cell) == N_GEV_PARAMETERS:
        set_stationary(point, _stationary(cell, terms, point.theta))
    else:
        _with_trend(cell, terms, point, integer(1))


@summing
def _stationary(cell: Cell, terms: np.ndarray, theta: np.ndarray) -> Jet:
    mu, log_sigma, xi, sample = theta[MU], theta[LOG_SIGMA], theta[XI], cell.sample
    over_sigma = exp(-log_sigma)
    x, y, intensity = terms[EXTREME], terms[VARIATE], terms[INTENSITY]
    for i in range(sample.padded):
        y[i] = variate((x[i] - mu) * over_sigma, xi)
    _set_intensities(y, terms[EXPOSURE], intensity, sample.padded)
    total = ZERO_JET
    for i in range(sample.padded):
        z = (x[i] - mu) * over_sigma
        total = add_scaled(
            total, 1.0, standard_log_density(y[i], intensity[i], z, xi, terms[WEIGHT, i])
        )
    total = log_density(total, sample.total_weight, log_sigma, over_sigma)
    for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
        total = add_scaled(total, 1.0, _bound(terms, i, mu, over_sigma, xi))
    return total


@inlined
def evaluated_event(terms: np.ndarray, i: int, theta: np.ndarray) -> Jet:
    """One event's part in the stationary likelihood that was last evaluated, at theta."""
    over_sigma, weight = exp(-theta[LOG_SIGMA]), terms[WEIGHT, i]
    z = (terms[EXTREME, i] - theta[MU]) * over_sigma
    jet = standard_log_density(terms[VARIATE, i], terms[INTENSITY, i], z, theta[XI], weight)
    return log_density(jet, weight, theta[LOG_SIGMA], over_sigma)


@compiled
def _with_trend(cell: Cell, terms: np.ndarray, point: Point, wants_derivatives: int) -> None:
    clear(point, size_of(cell))
    xi, sample, tile = point.theta[XI], cell.sample, cell.tile
    for first in range(0, sample.padded, TILE):
        count = min(TILE, sample.padded - first)
        place(cell, point.theta, terms, integer(COVARIATES), first, count)
        x, y = terms[EXTREME, first:], terms[VARIATE, first:]
        weight, intensity = terms[WEIGHT, first:], terms[INTENSITY, first:]
        for i in range(count):
            tile.over_sigma[i] = exp(-tile.log_sigma[i])
            tile.z[i] = (x[i] - tile.mu[i]) * tile.over_sigma[i]
        for i in range(count):
            y[i] = variate(tile.z[i], xi)
        _set_intensities(y, terms[EXPOSURE, first:], intensity, count)
        for i in range(count):
            jet = standard_log_density(y[i], intensity[i], tile.z[i], xi, weight[i])
            store(cell, i, log_density(jet, weight[i], tile.log_sigma[i], tile.over_sigma[i]))
        add_tile(cell, count, point, wants_derivatives)
    stop = sample.first_bound + sample.n_bounds
    for first in range(sample.first_bound, stop, TILE):
        count = min(TILE, stop - first)
        place(cell, point.theta, terms, integer(COVARIATES), first, count)
        for i in range(count):
            store(cell, i, _bound(terms, first + i, tile.mu[i], exp(-tile.log_sigma[i]), xi))
        add_tile(cell, count, point, wants_derivatives)


@compiled
def _bound(terms: np.ndarray, i: int, mu: float, over_sigma: float, xi: float) -> Jet:
    a, b = (terms[LOWER, i] - mu) * over_sigma, (terms[EXTREME, i] - mu) * over_sigma
    terms[VARIATE, i] = variate(b, xi)
    jet = log_probability_between(a, b, xi, terms[EXPOSURE, i], over_sigma)
    return add_scaled(ZERO_JET, terms[WEIGHT, i], jet)


@inlined
def _set_intensities(y: np.ndarray, exposure: np.ndarray, out: np.ndarray, count: int) -> None:
    for i in range(count):
        out[i] = exposure[i] * exp(-y[i])


# MERGED: From the model's parameters to each block's own, and from each block's jet back again.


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
    for j in range(N_GEV_PARAMETERS, size_of(cell)):
        is_second_set = j - N_GEV_PARAMETERS >= n_covariates(cell)
        covariate = rows[first_row + (j - N_GEV_PARAMETERS) % n_covariates(cell), first:]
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
    for j in range(N_GEV_PARAMETERS, size_of(cell)):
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
            curved = 1.0 if cell.model.trend == PROPORTIONAL and k >= N_GEV_PARAMETERS else 0.0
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


# MERGED: The priors: one on xi that all cells share, and a cell's own normal one on every parameter.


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
