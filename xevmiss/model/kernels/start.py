"""A cell's standard units, and the point from which its search starts."""

import math

import numpy as np

from xevmiss.core import statuses
from xevmiss.core.compilation import compiled, inlined, summing
from xevmiss.core.elementary import exp, log, polynomial
from xevmiss.model.kernels import codes
from xevmiss.model.kernels.workspace import (
    EXPOSURE,
    EXTREME,
    INTENSITY,
    LOWER,
    TILE,
    VARIATE,
    WEIGHT,
    Cell,
    copy_vector,
    has_fixed_shape,
)

# For a start, log gamma(1 - xi) / xi is Euler's constant plus a few terms zeta(k) xi^(k - 1) / k.
LOG_GAMMA_SERIES = (0.1696, 0.2074, 0.2706, 0.4007, 0.8225, 0.5772)


@compiled
def choose_units(cell: Cell, terms: np.ndarray, least: int) -> int:
    """Centre on the median and scale by the quartiles, which no outlier can upset.

    It needs the least number of values: events, or the middles of bounds. Returns a status.
    """
    sample, values, n = cell.sample, terms[EXTREME], cell.sample.n
    if sample.n_bounds:
        values = terms[VARIATE]
        copy_vector(terms[EXTREME], values, n)
        for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
            values[n] = 0.5 * (terms[LOWER, i] + terms[EXTREME, i])
            n += math.isfinite(values[n])
    if n < least:
        return statuses.TOO_FEW_BLOCKS
    ordered = terms[INTENSITY]
    count = _order_a_tile(cell, values, n, ordered)
    sample.centre, sample.spread = (
        ordered[count // 2],
        ordered[3 * count // 4] - ordered[count // 4],
    )
    if sample.spread == 0.0:
        for i in range(n):
            sample.spread = max(sample.spread, abs(values[i] - sample.centre))
    if not sample.spread > 1e-15 * abs(sample.centre):
        return statuses.CONSTANT
    _start_from_l_moments(cell, ordered, count)
    return statuses.OK


@summing
def set_start(cell: Cell, terms: np.ndarray) -> None:
    """Move the start from the distribution of the values to that of a complete block."""
    sample, start, total = cell.sample, cell.sample.start, 0.0
    if sample.is_maxima:
        for i in range(sample.padded):
            total += terms[WEIGHT, i] * terms[EXPOSURE, i]
        make_up_for(start, log(total / sample.total_weight))
    elif sample.n:  # With xi = 0, the best mu has a closed form.
        start[codes.XI], over_sigma = 0.0, exp(-start[codes.LOG_SIGMA])
        for k in range(sample.n + sample.n_bounds):
            i = k if k < sample.n else sample.first_bound + k - sample.n
            total += terms[WEIGHT, i] * terms[EXPOSURE, i] * exp(-terms[EXTREME, i] * over_sigma)
        start[codes.MU] = log(sample.total_weight / total) / over_sigma
    if has_fixed_shape(cell):
        start[codes.XI] = cell.model.shape


@inlined
def _order_a_tile(cell: Cell, values: np.ndarray, n: int, ordered: np.ndarray) -> int:
    """Sort a tile's worth of evenly spaced values by counting ranks, which has no branches."""
    count = min(n, TILE)
    chosen, key, rank = cell.tile.mu, cell.tile.key, cell.tile.rank
    for i in range(count):
        chosen[i] = values[i]
    for i in range(TILE if n > TILE else 0):
        chosen[i] = values[i * n // TILE]
    a, b, c = chosen[0], chosen[count // 2], chosen[count - 1]
    typical = max(min(a, b), min(max(a, b), c))
    for i in range(TILE):  # Single precision, about a typical value, is enough to find a start.
        key[i], rank[i] = chosen[i] - typical, 0
    for i in range(count, TILE):
        key[i] = math.inf
    for j in range(0, count, 4):
        p, q, r, s = key[j], key[j + 1], key[j + 2], key[j + 3]
        for i in range(TILE):
            rank[i] += np.uint32(p < key[i]) + (q < key[i]) + (r < key[i]) + (s < key[i])
    for i in range(count):
        ordered[i] = math.nan
    for i in range(count):
        ordered[rank[i]] = chosen[i]
    for i in range(1, count):  # Tied values share a rank, and leave the next ones empty.
        if math.isnan(ordered[i]):
            ordered[i] = ordered[i - 1]
    return count


@summing
def _start_from_l_moments(cell: Cell, ordered: np.ndarray, n: int) -> None:
    """A quick and guarded approximation to the estimates of moments.py."""
    b0 = b1 = b2 = 0.0
    for i in range(n):
        x = ordered[i] - cell.sample.centre
        b0, b1, b2 = b0 + x, b1 + x * i, b2 + x * i * (i - 1.0)
    scale = 1.0 / (n * cell.sample.spread)
    b0, b1, b2 = b0 * scale, b1 * scale / (n - 1), b2 * scale / ((n - 1) * (n - 2))
    c = (2.0 * b1 - b0) / (3.0 * b2 - b0) - math.log(2.0) / math.log(3.0)
    xi = min(max(-7.859 * c - 2.9554 * c * c, -0.45), 0.45)
    xi = xi if abs(xi) > 1e-3 else 1e-3
    gamma = exp(xi * polynomial(xi, LOG_GAMMA_SERIES))
    sigma = (2.0 * b1 - b0) * xi / (gamma * (exp(xi * math.log(2.0)) - 1.0))
    if not 0.0 < sigma < 5.0:  # Ties or an outlier have upset the moments: use the quartiles.
        sigma, b0 = 0.6, 0.2
    cell.sample.start[codes.MU] = b0 - sigma * (gamma - 1.0) / xi
    cell.sample.start[codes.LOG_SIGMA], cell.sample.start[codes.XI] = log(sigma), xi


@inlined
def make_up_for(theta: np.ndarray, log_exposure: float) -> None:
    """Move the parameters so that G^r is, near enough, what G was."""
    theta[codes.MU] -= exp(theta[codes.LOG_SIGMA]) * log_exposure
    theta[codes.LOG_SIGMA] -= theta[codes.XI] * log_exposure
