"""The likelihood of block maxima with gaps.

If the maximum of a complete block of n values has the GEV distribution G, then the maximum of a
block in which only n_i of them were observed has

    Pr(M_i <= m) = G(m; mu, sigma, xi) ^ r_i,        r_i = n_i / n.

This is section 3.3 of Simpson and Northrop (2026), "Accounting for missing data when modelling
block maxima". G is their equation (2), and their equation (6) writes G^r as a GEV distribution with
another location and scale. We call r the block's *exposure*. `measure_completeness` in gaps.py
computes n_i / n, and `exposure_and_weight` there gives each method's r and weight w.

With the Gumbel variate y = log(1 + xi (m - mu) / sigma) / xi, G is exp(-exp(-y)). The maxima m_i
therefore have the log-likelihood

    sum_i  w_i [ log(r_i / sigma) - (1 + xi) y_i - r_i exp(-y_i) ].

`log_likelihood` is that sum in plain NumPy. The kernels below it compute the same sum with its
derivatives, and extend it in three ways:

- A block may have several *events*: its largest values, or its peaks over a threshold. Each event
  adds the term in brackets, but the block adds -r exp(-y) only once. We attach that part to its
  smallest event, or to its bound if it has one, and give the other events r = 0 in it.
- A maximum may be known only to lie between a and b. This *bound* adds w log(G(b)^r - G(a)^r).
- mu and sigma may follow covariates, and the logarithms of priors may be added.

The kernels work in a cell's standard units (sample.py), and leave out the constant sum of w log r.
"""

import math

import numpy as np

from xevmiss.core.elementary import exp
from xevmiss.core.jit import compiled, inlined, integer, summing
from xevmiss.model.gev import (
    ZERO_JET,
    Jet,
    Numbers,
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
    clear_point,
    has_covariates,
    has_fixed_shape,
    n_covariates,
    n_parameters,
)

# A fixed shape is given this curvature, so that no search moves it and it has no variance.
FIXED_SHAPE_CURVATURE = 1e100
# The places in a jet (see gev.py): its value, then its derivatives in mu, log sigma and xi.
VALUE, M, S, X, MM, MS, MX, SS, SX, XX = range(10)


def log_likelihood(
    maxima: np.ndarray,
    mu: Numbers,
    sigma: Numbers,
    xi: float,
    exposure: Numbers,
    weight: Numbers = 1.0,
) -> float:
    """The log-likelihood of maxima that each have the distribution G^exposure.

    No fit calls this. It is here to be read, and the tests hold the kernels to it.
    """
    z = (maxima - mu) / sigma
    if not np.all((sigma > 0) & (1 + xi * z > 0)):
        return -np.inf
    y = z if xi == 0 else np.log1p(xi * z) / xi
    return np.sum(weight * (np.log(exposure / sigma) - (1 + xi) * y - exposure * np.exp(-y)))


# The kernels. The logarithms, the exponentials and the derivatives have a loop each. In one long
# loop the processor would wait on each event's chain of results, with no other work in view.


@compiled
def evaluate_likelihood(cell: Cell, terms: np.ndarray, point: Point) -> bool:
    """Set the penalised log-likelihood at `point.theta`, with its gradient and Hessian.

    Returns False if the likelihood is zero there, or the shape is below the least that is allowed.
    """
    set_likelihood(cell, terms, point)
    add_priors(cell, point)
    is_finite = math.isfinite(point.value + point.hessian[XI, XI])
    is_valid = point.theta[XI] > cell.sample.least_shape and is_finite
    if has_fixed_shape(cell):
        for j in range(n_parameters(cell)):
            point.hessian[j, XI] = point.hessian[XI, j] = 0.0
        point.gradient[XI] = 0.0
        point.hessian[XI, XI] = -FIXED_SHAPE_CURVATURE
    return is_valid


@compiled
def penalised_log_likelihood(cell: Cell, terms: np.ndarray, point: Point) -> float:
    """The value that `evaluate_likelihood` would set, or -inf. It is quicker, having no Hessian."""
    if has_covariates(cell):
        _set_likelihood_with_trend(cell, terms, point, integer(0))
    else:
        point.value = _stationary_jet(cell, terms, point.theta)[VALUE]
    add_priors(cell, point)
    is_valid = point.theta[XI] > cell.sample.least_shape and math.isfinite(point.value)
    return point.value if is_valid else -math.inf


@inlined
def set_likelihood(cell: Cell, terms: np.ndarray, point: Point) -> None:
    """Set the log-likelihood at `point.theta` and its derivatives, without the priors."""
    if has_covariates(cell) and n_parameters(cell) > N_GEV_PARAMETERS:
        _set_likelihood_with_trend(cell, terms, point, integer(1))
    else:
        set_from_jet(point, _stationary_jet(cell, terms, point.theta))


@summing
def _stationary_jet(cell: Cell, terms: np.ndarray, theta: np.ndarray) -> Jet:
    """The log-likelihood and its derivatives, if all blocks share mu and sigma."""
    sample = cell.sample
    mu, log_sigma, xi = theta[MU], theta[LOG_SIGMA], theta[XI]
    over_sigma = exp(-log_sigma)
    x, y, intensity = terms[EXTREME], terms[VARIATE], terms[INTENSITY]
    for i in range(sample.n_padded):
        y[i] = variate((x[i] - mu) * over_sigma, xi)
    _set_intensities(y, terms[EXPOSURE], intensity, sample.n_padded)
    total = ZERO_JET
    for i in range(sample.n_padded):
        z = (x[i] - mu) * over_sigma
        total = add_scaled(
            total, 1.0, standard_log_density(y[i], intensity[i], z, xi, terms[WEIGHT, i])
        )
    total = log_density(total, sample.total_weight, log_sigma, over_sigma)
    for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
        total = add_scaled(total, 1.0, _bound_jet(terms, i, mu, over_sigma, xi))
    return total


@inlined
def event_jet(terms: np.ndarray, i: int, theta: np.ndarray) -> Jet:
    """One event's term of the stationary log-likelihood, which has just been evaluated at theta."""
    over_sigma = exp(-theta[LOG_SIGMA])
    weight = terms[WEIGHT, i]
    z = (terms[EXTREME, i] - theta[MU]) * over_sigma
    jet = standard_log_density(terms[VARIATE, i], terms[INTENSITY, i], z, theta[XI], weight)
    return log_density(jet, weight, theta[LOG_SIGMA], over_sigma)


@compiled
def _set_likelihood_with_trend(
    cell: Cell, terms: np.ndarray, point: Point, wants_derivatives: int
) -> None:
    """Add up the events and then the bounds, one tile at a time."""
    clear_point(point, n_parameters(cell))
    sample, tile = cell.sample, cell.tile
    xi = point.theta[XI]
    for first in range(0, sample.n_padded, TILE):
        count = min(TILE, sample.n_padded - first)
        set_tile_parameters(cell, point.theta, terms, integer(COVARIATES), first, count)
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
            store_jet(cell, i, log_density(jet, weight[i], tile.log_sigma[i], tile.over_sigma[i]))
        add_tile(cell, count, point, wants_derivatives)
    stop = sample.first_bound + sample.n_bounds
    for first in range(sample.first_bound, stop, TILE):
        count = min(TILE, stop - first)
        set_tile_parameters(cell, point.theta, terms, integer(COVARIATES), first, count)
        for i in range(count):
            store_jet(
                cell, i, _bound_jet(terms, first + i, tile.mu[i], exp(-tile.log_sigma[i]), xi)
            )
        add_tile(cell, count, point, wants_derivatives)


@compiled
def _bound_jet(terms: np.ndarray, i: int, mu: float, over_sigma: float, xi: float) -> Jet:
    """The term w log(G(b)^r - G(a)^r) of the bound in column i, and its derivatives."""
    a, b = (terms[LOWER, i] - mu) * over_sigma, (terms[EXTREME, i] - mu) * over_sigma
    terms[VARIATE, i] = variate(b, xi)
    jet = log_probability_between(a, b, xi, terms[EXPOSURE, i], over_sigma)
    return add_scaled(ZERO_JET, terms[WEIGHT, i], jet)


@inlined
def _set_intensities(y: np.ndarray, exposure: np.ndarray, intensity: np.ndarray, n: int) -> None:
    """The intensity is -log(G^r) = r exp(-y). This is where the gaps enter the likelihood."""
    for i in range(n):
        intensity[i] = exposure[i] * exp(-y[i])


# With a trend, each term has its own mu and log sigma. These are worked out for a tile of terms at
# a time, and the chain rule takes the terms' jets back to the model's parameters.


@compiled
def set_tile_parameters(
    cell: Cell, theta: np.ndarray, rows: np.ndarray, first_row: int, first: int, count: int
) -> None:
    """Set mu and log sigma of a tile of blocks, and their derivatives in each parameter.

    The covariates are `rows[first_row:, first : first + count]`.
    """
    for i in range(count):
        cell.tile.mu[i] = theta[MU]
        cell.tile.log_sigma[i] = theta[LOG_SIGMA]
        cell.tile.d_mu[MU, i] = 1.0
        cell.tile.d_log_sigma[LOG_SIGMA, i] = 1.0
    if not has_covariates(cell):
        return
    for j in range(N_GEV_PARAMETERS, n_parameters(cell)):
        is_scale_slope = j - N_GEV_PARAMETERS >= n_covariates(cell)
        covariate = rows[first_row + (j - N_GEV_PARAMETERS) % n_covariates(cell), first:]
        if cell.model.trend == PROPORTIONAL or (
            cell.model.trend == LOCATION_SCALE and is_scale_slope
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
    for j in range(N_GEV_PARAMETERS, n_parameters(cell)):
        for i in range(count):
            cell.tile.d_mu[j, i] = (cell.tile.mu[i] + offset) * cell.tile.d_log_sigma[j, i]


@inlined
def store_jet(cell: Cell, i: int, jet: Jet) -> None:
    """Keep the jet of the tile's term i, for `add_tile`."""
    jets = cell.tile.jets
    jets[VALUE, i], jets[M, i], jets[S, i], jets[X, i] = jet[:4]
    jets[MM, i], jets[MS, i], jets[MX, i], jets[SS, i], jets[SX, i], jets[XX, i] = jet[4:]


@summing
def add_tile(cell: Cell, count: int, point: Point, wants_derivatives: int) -> None:
    """Add the stored jets of a tile to a point, by the chain rule."""
    jets, d_mu, d_log_sigma = cell.tile.jets, cell.tile.d_mu, cell.tile.d_log_sigma
    value = x = xx = 0.0
    for i in range(count):
        value += jets[VALUE, i]
        x += jets[X, i]
        xx += jets[XX, i]
    point.value += value
    point.gradient[XI] += x
    point.hessian[XI, XI] += xx
    if not wants_derivatives:
        return
    for j in range(n_parameters(cell)):
        if j == XI:
            continue
        first = with_xi = 0.0
        for i in range(count):
            first += jets[M, i] * d_mu[j, i] + jets[S, i] * d_log_sigma[j, i]
            with_xi += jets[MX, i] * d_mu[j, i] + jets[SX, i] * d_log_sigma[j, i]
        point.gradient[j] += first
        point.hessian[j, XI] = point.hessian[XI, j] = point.hessian[j, XI] + with_xi
        for k in range(j, n_parameters(cell)):
            if k == XI:
                continue
            # A proportional mu is not linear: its second derivative is d_mu[j] * d_log_sigma[k].
            curved = 1.0 if cell.model.trend == PROPORTIONAL and k >= N_GEV_PARAMETERS else 0.0
            second = 0.0
            for i in range(count):
                via_mu = jets[MM, i] * d_mu[k, i]
                via_mu += (jets[MS, i] + curved * jets[M, i]) * d_log_sigma[k, i]
                via_sigma = jets[MS, i] * d_mu[k, i] + jets[SS, i] * d_log_sigma[k, i]
                second += via_mu * d_mu[j, i] + via_sigma * d_log_sigma[j, i]
            point.hessian[j, k] = point.hessian[k, j] = point.hessian[j, k] + second


@inlined
def set_from_jet(point: Point, jet: Jet) -> None:
    """Copy a jet into a point. With no trend, a jet is already in the model's parameters."""
    gradient, hessian = point.gradient, point.hessian
    point.value, gradient[MU], gradient[LOG_SIGMA], gradient[XI] = jet[:4]
    hessian[MU, MU], hessian[LOG_SIGMA, LOG_SIGMA], hessian[XI, XI] = jet[MM], jet[SS], jet[XX]
    hessian[MU, LOG_SIGMA] = hessian[LOG_SIGMA, MU] = jet[MS]
    hessian[MU, XI] = hessian[XI, MU] = jet[MX]
    hessian[LOG_SIGMA, XI] = hessian[XI, LOG_SIGMA] = jet[SX]


# There are two priors: one on xi that all cells share, and a cell's own normal prior on all its
# parameters, which pooling gives it.


@inlined
def add_priors(cell: Cell, point: Point) -> None:
    """Add the logarithms of the priors to a point, without their constants."""
    value, slope, curvature = log_shape_prior(cell, point.theta[XI])
    point.value += value
    point.gradient[XI] += slope
    point.hessian[XI, XI] += curvature
    if cell.prior.size:
        _add_own_prior(cell, point)


@inlined
def log_shape_prior(cell: Cell, xi: float) -> tuple[float, float, float]:
    """Its value at xi, and its first and second derivatives."""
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
    prior, size = cell.prior, n_parameters(cell)
    for j in range(prior.size):
        slope = 0.0
        for k in range(prior.size):
            slope -= prior.precision[j, k] * _from_prior_mean(cell, point.theta, k)
        point.value += (0.5 * slope + prior.tilt[j]) * _from_prior_mean(cell, point.theta, j)
        if j < size:
            point.gradient[j] += slope + prior.tilt[j]
            for k in range(size):
                point.hessian[j, k] -= prior.precision[j, k]


@inlined
def _from_prior_mean(cell: Cell, theta: np.ndarray, j: int) -> float:
    """How far parameter j lies from the prior's mean.

    A model with a trend is first fitted without it. The slopes then count as 0.
    """
    return (theta[j] if j < n_parameters(cell) else 0.0) - cell.prior.mean[j]
