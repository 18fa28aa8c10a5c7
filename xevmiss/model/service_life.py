"""The largest value of a service life, whose years each have their own distribution.

With k blocks a year, a value z is passed at least once in the years t = 1, ..., N with the risk

    1 - prod_t G_t(z)^k  =  1 - exp(-k N L(z)),      L(z) = mean_t exp(-y_t(z))

(Rootzén and Katz, 2013), where y_t is the Gumbel variate in year t. So a service life is like one
year of k N alike blocks, in which z has the variate -log L(z). While `cell.life` holds any years,
the targets GUMBEL_VARIATE and LEVEL of targets.py are that variate and its inverse. Every kind of
interval then serves a service life as it serves a year.
"""

import math

import numpy as np

from xevmiss.core.elementary import exp
from xevmiss.core.jit import compiled, inlined, integer, summing
from xevmiss.model.gev import finite_variate, intensity_above, quantile, rescale_jet
from xevmiss.model.likelihood import MM, MS, MX, M, add_tile, set_tile_parameters, store_jet
from xevmiss.model.workspace import LEVEL, TILE, XI, Cell, clear_point, n_covariates, n_parameters

# The last Newton step starts this close to the wanted variate, and leaves about the square of it.
VARIATE_TOLERANCE = 1e-4


@compiled
def set_life_parameters(cell: Cell, theta: np.ndarray) -> None:
    """Set each year's mu and 1 / sigma, for `life_variate` and `life_level`."""
    life = cell.life
    for first in range(0, life.n_years, TILE):
        count = min(TILE, life.n_years - first)
        set_tile_parameters(cell, theta, life.climates[:], integer(0), first, count)
        mu, over_sigma = life.mu[first:], life.over_sigma[first:]
        for i in range(count):
            mu[i], over_sigma[i] = cell.tile.mu[i], exp(-cell.tile.log_sigma[i])


@compiled
def life_variate(cell: Cell, value: float, xi: float) -> tuple[float, float]:
    """-log L(value), and its slope in the value."""
    total, density = _sum_intensities(cell, value, xi)
    return -math.log(total / cell.life.n_years), density / total if total > 0.0 else 0.0


@summing
def _sum_intensities(cell: Cell, value: float, xi: float) -> tuple[float, float]:
    """The sum of exp(-y_t) over the years, and minus its derivative in the value."""
    mu, over_sigma, y = cell.life.mu, cell.life.over_sigma, cell.life.variate
    for t in range(cell.life.n_years):
        y[t] = finite_variate((value - mu[t]) * over_sigma[t], xi)
    total = density = 0.0
    for t in range(cell.life.n_years):
        intensity = exp(-max(y[t], -50.0)) if y[t] < 600.0 else 0.0
        support = max(1.0 + xi * (value - mu[t]) * over_sigma[t], 1e-100)
        total += intensity
        density += intensity * over_sigma[t] / support
    return total, density


@compiled
def life_level(cell: Cell, wanted: float, xi: float) -> float:
    """The value whose variate over the life is `wanted`.

    It lies between the years' own levels. This is Newton's method, with bisection whenever a step
    would leave that bracket.
    """
    life = cell.life
    z = quantile(wanted, xi)[0]
    below, above, level = math.inf, -math.inf, 0.0
    for t in range(life.n_years):
        own = life.mu[t] + z / life.over_sigma[t]
        below, above = min(below, own), max(above, own)
        level += own
    level /= life.n_years
    for _ in range(200 if math.isfinite(level) else 0):
        found, slope = life_variate(cell, level, xi)
        step = (wanted - found) / slope
        if abs(wanted - found) < VARIATE_TOLERANCE:
            return level + step
        if found < wanted:
            below = level
        else:
            above = level
        level = level + step if below < level + step < above else 0.5 * (below + above)
    return level


@compiled
def evaluate_over_life(cell: Cell, theta: np.ndarray) -> float:
    """Set `cell.target` to the life's level or variate at theta, and return its value."""
    target, size = cell.target, n_parameters(cell)
    value = cell.search.argument
    if cell.search.kind == LEVEL:
        set_life_parameters(cell, theta)
        value = life_level(cell, cell.search.argument, theta[XI])
    fall, bend = _set_intensity(cell, theta, value)
    intensity, gradient, cross = target.value, target.gradient, cell.life.cross
    if cell.search.kind == LEVEL:  # Differentiate L(level, theta) = constant, twice.
        target.value = value
        for j in range(size):
            gradient[j] /= fall
        for j in range(size):
            for k in range(size):
                through_level = (bend * gradient[j] - cross[j]) * gradient[k]
                through_level -= cross[k] * gradient[j]
                target.hessian[j, k] = (target.hessian[j, k] + through_level) / fall
        return value
    if intensity == 0.0 or intensity == math.inf:  # The value is impossible, or it is certain.
        clear_point(target, size)
    else:
        for j in range(size):
            gradient[j] /= -intensity
        for j in range(size):
            for k in range(size):
                target.hessian[j, k] = gradient[j] * gradient[k] - target.hessian[j, k] / intensity
    target.value = -math.log(intensity)
    return target.value


@inlined
def _set_intensity(cell: Cell, theta: np.ndarray, value: float) -> tuple[float, float]:
    """Set `cell.target` to L(value) and its derivatives in theta.

    L depends on value - mu, so its derivatives in a common shift of mu serve for the value too.
    This returns the first and the second, and leaves those of the first in `cell.life.cross`.
    """
    life, tile = cell.life, cell.tile
    clear_point(cell.target, n_parameters(cell))
    for j in range(n_parameters(cell)):
        life.cross[j] = 0.0
    fall = bend = 0.0
    for first in range(0, life.n_years, TILE):
        count = min(TILE, life.n_years - first)
        set_tile_parameters(cell, theta, life.climates[:], integer(0), first, count)
        for i in range(count):
            over_sigma = exp(-tile.log_sigma[i])
            z = (value - tile.mu[i]) * over_sigma
            jet = rescale_jet(intensity_above(z, theta[XI], 1.0 / life.n_years), over_sigma)
            store_jet(cell, i, jet)
            fall, bend = fall + jet[M], bend + jet[MM]
            life.cross[XI] += jet[MX]
            for j in range(n_parameters(cell)):
                life.cross[j] += jet[MM] * tile.d_mu[j, i] + jet[MS] * tile.d_log_sigma[j, i]
        add_tile(cell, count, cell.target, integer(1))
    return fall, bend


@compiled
def choose_severest_year(cell: Cell, theta: np.ndarray) -> None:
    """Make the target's climate that of the year in which its value is least rare.

    That year alone decides whether the value is impossible in all years, or certain in any.
    """
    life, value = cell.life, cell.search.argument
    set_life_parameters(cell, theta)
    year, least = 0, math.inf
    for t in range(life.n_years):
        z = (value - life.mu[t]) * life.over_sigma[t]
        if z < least:
            year, least = t, z
    for c in range(n_covariates(cell)):
        cell.search.climates[c, 0] = life.climates[c, year]
