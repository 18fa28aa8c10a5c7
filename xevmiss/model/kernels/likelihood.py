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

from xevmiss.core.compilation import compiled, inlined, integer, summing
from xevmiss.core.elementary import exp
from xevmiss.model.kernels.codes import LOG_SIGMA, MU, SLOPES, XI
from xevmiss.model.kernels.gev import (
    ZERO_JET,
    Jet,
    add_scaled,
    log_density,
    log_probability_between,
    standard_log_density,
    variate,
)
from xevmiss.model.kernels.prior import add_priors
from xevmiss.model.kernels.trend import VALUE, add_tile, place, set_stationary, store
from xevmiss.model.kernels.workspace import (
    COVARIATES,
    EXPOSURE,
    EXTREME,
    INTENSITY,
    LOWER,
    TILE,
    VARIATE,
    WEIGHT,
    Cell,
    Point,
    clear,
    has_fixed_shape,
    size_of,
)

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
    if size_of(cell) == SLOPES:
        point.value = _stationary(cell, terms, point.theta)[VALUE]
    else:
        _with_trend(cell, terms, point, integer(0))
    add_priors(cell, point)
    is_valid = point.theta[XI] > cell.sample.least_shape and math.isfinite(point.value)
    return point.value if is_valid else -math.inf


@inlined
def set_likelihood(cell: Cell, terms: np.ndarray, point: Point) -> None:
    if size_of(cell) == SLOPES:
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
