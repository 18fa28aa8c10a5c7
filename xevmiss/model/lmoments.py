"""Estimates by L-moments (Hosking, Wallis and Wood 1985), from unbiased sample moments.

Gaps are allowed for by iteration: each maximum is replaced by that of a complete block at the same
probability under the last fit, until the fit stops changing. These are the adjusted maxima of
Simpson and Northrop (2026), section 3.4.
"""

import math

import numpy as np

from xevmiss.core.jit import compiled, inlined
from xevmiss.model.gev import quantile
from xevmiss.model.workspace import (
    EXTREME,
    LOG_EXPOSURE,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    VARIATE,
    XI,
    Cell,
    has_fixed_shape,
)

Three = tuple[float, float, float]
LOG_2, LOG_3, EULER = math.log(2.0), math.log(3.0), 0.5772156649015329
TOLERANCE = 1e-10  # The iteration ends when the parameters change by less than this.


@compiled
def estimate_by_moments(cell: Cell, terms: np.ndarray) -> bool:
    """Set `cell.optimum.theta` to the estimates. False if there are none.

    The row VARIATE is left holding the adjusted maxima in rising order, for the jackknife.
    """
    theta = cell.optimum.theta
    n = cell.sample.n_events
    adjusted = terms[VARIATE]
    mu = log_sigma = xi = 0.0
    has_gaps = False
    for i in range(n):
        has_gaps |= terms[LOG_EXPOSURE, i] != 0.0
    for _ in range(500):
        sigma = math.exp(log_sigma)
        for i in range(n):
            adjusted[i] = x = terms[EXTREME, i]
            if terms[LOG_EXPOSURE, i] != 0.0:
                adjusted[i] += (sigma + xi * (x - mu)) * quantile(-terms[LOG_EXPOSURE, i], xi)[0]
        _sort(adjusted, n)
        s0, s1, s2 = _weighted_sums(adjusted, n)
        pairs = n * (n - 1.0)
        theta[MU], theta[LOG_SIGMA], theta[XI] = _from_moments(
            cell, s0 / n, s1 / pairs, s2 / (pairs * (n - 2))
        )
        change = abs(theta[MU] - mu) + abs(theta[LOG_SIGMA] - log_sigma) + abs(theta[XI] - xi)
        if not math.isfinite(change):
            return False
        if change < TOLERANCE or not has_gaps:
            return True
        # Go only part of the way, since deep gaps would make the iteration oscillate.
        mu += 0.7 * (theta[MU] - mu)
        log_sigma += 0.7 * (theta[LOG_SIGMA] - log_sigma)
        xi += 0.7 * (theta[XI] - xi)
    return False


@compiled
def set_jackknife_covariance(cell: Cell, terms: np.ndarray) -> None:
    """Set `cell.covariance` by leaving out each adjusted maximum in turn.

    The change in the three moments is exact, and the estimates follow it to first order.
    """
    n = cell.sample.n_events
    x = terms[VARIATE]
    slopes = cell.scratch.factor  # Of each parameter in each moment, by finite differences
    shift = cell.scratch.step
    s0, s1, s2 = _weighted_sums(x, n)
    b = s0 / n, s1 / (n * (n - 1)), s2 / (n * (n - 1) * (n - 2))
    for k in range(3):
        moved = _from_moments(
            cell, b[0] + 1e-7 * (k == 0), b[1] + 1e-7 * (k == 1), b[2] + 1e-7 * (k == 2)
        )
        for j in range(N_GEV_PARAMETERS):
            slopes[j, k] = (moved[j] - cell.optimum.theta[j]) / 1e-7
            cell.covariance[j, k] = 0.0
    above1 = above2 = 0.0  # What the larger values lose, as each of their ranks falls by one
    for i in range(n - 1, -1, -1):
        d0 = (s0 - x[i]) / (n - 1) - b[0]
        d1 = (s1 - i * x[i] - above1) / ((n - 1) * (n - 2)) - b[1]
        d2 = (s2 - i * (i - 1) * x[i] - above2) / ((n - 1) * (n - 2) * (n - 3)) - b[2]
        above1, above2 = above1 + x[i], above2 + 2.0 * (i - 1) * x[i]
        for j in range(N_GEV_PARAMETERS):
            shift[j] = slopes[j, 0] * d0 + slopes[j, 1] * d1 + slopes[j, 2] * d2
        for j in range(N_GEV_PARAMETERS):
            for k in range(N_GEV_PARAMETERS):
                cell.covariance[j, k] += shift[j] * shift[k] * (n - 1) / n


@compiled
def _weighted_sums(x: np.ndarray, n: int) -> Three:
    """The sums behind the first three probability-weighted moments of sorted values."""
    s0 = s1 = s2 = 0.0
    for i in range(n):
        s0, s1, s2 = s0 + x[i], s1 + i * x[i], s2 + i * (i - 1) * x[i]
    return s0, s1, s2


@compiled
def _from_moments(cell: Cell, b0: float, b1: float, b2: float) -> Three:
    """mu, log sigma and xi, from the probability-weighted moments."""
    xi = cell.model.shape if has_fixed_shape(cell) else _shape((3.0 * b2 - b0) / (2.0 * b1 - b0))
    log_gamma = math.lgamma(1.0 - xi) / xi if abs(xi) > 1e-5 else EULER + xi * math.pi**2 / 12
    sigma = (2.0 * b1 - b0) / (math.exp(xi * log_gamma) * quantile(LOG_2, xi)[0])
    return b0 - sigma * quantile(log_gamma, xi)[0], math.log(sigma), xi


@inlined
def _shape(ratio: float) -> float:
    """The root of (3^xi - 1) / (2^xi - 1) = ratio, or NaN where ties leave it none."""
    if not 1.0 + 1e-9 < ratio < 2.0 - 1e-9:
        return math.nan
    c = 1.0 / ratio - LOG_2 / LOG_3
    xi = -7.859 * c - 2.9554 * c * c
    for _ in range(50):
        top, top_x, _ = quantile(LOG_3, xi)
        bottom, bottom_x, _ = quantile(LOG_2, xi)
        step = (top - ratio * bottom) * bottom / (top_x * bottom - top * bottom_x)
        xi -= step
        if abs(step) < 1e-8:
            break
    return xi


@compiled
def _sort(x: np.ndarray, n: int) -> None:
    """Shell's sort, which needs no memory of its own."""
    gap = n
    while gap > 1:
        gap = gap // 4 + 1 if gap > 4 else 1
        for i in range(gap, n):
            value, j = x[i], i
            while j >= gap and x[j - gap] > value:
                x[j], j = x[j - gap], j - gap
            x[j] = value
