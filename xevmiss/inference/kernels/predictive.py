"""The predictive distribution of a year's maximum: the mean of G^k over the posterior.

Its probabilities are given as the Gumbel variates of a block, as those of a fit are.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import compiled, summing
from xevmiss.core.elementary import exp
from xevmiss.model.kernels.gev import variate


class Distributions(NamedTuple):
    """Each node's GEV, in the climate that is asked about."""

    mu: np.ndarray
    over_sigma: np.ndarray
    xi: np.ndarray
    variate: np.ndarray  # of the value last asked about


@compiled
def predictive_variate(
    gev: Distributions, weight: np.ndarray, value: float, per_year: float
) -> tuple[float, float, float]:
    """Also its slope in the value, and the relative standard error of the yearly chance."""
    chance, density, variance = _mean_chance(gev, weight, value, per_year)
    intensity = -math.log1p(-min(chance, 1.0))
    slope = density / ((1.0 - chance) * intensity)
    return math.log(per_year / intensity), slope, math.sqrt(max(variance, 0.0)) / chance


@compiled
def predictive_level(
    gev: Distributions, weight: np.ndarray, wanted: float, per_year: float, start: float
) -> tuple[float, float]:
    """The value with this variate, by a guarded Newton search, and the error of its chance."""
    level, below, above, error = start, -math.inf, math.inf, math.inf
    for _ in range(200):
        found, slope, error = predictive_variate(gev, weight, level, per_year)
        step = (wanted - found) / slope
        if abs(wanted - found) < 1e-4:
            return level + step, error
        below, above = (level, above) if found < wanted else (below, level)
        if below < level + step < above:
            level += step
        elif math.isfinite(above - below):
            level = 0.5 * (below + above)
        else:
            level += math.copysign(1.0 + abs(level), wanted - found)
    return level, math.inf


@summing
def _mean_chance(
    gev: Distributions, weight: np.ndarray, value: float, per_year: float
) -> tuple[float, float, float]:
    """The mean of 1 - G^k, minus its derivative, and its variance if the nodes were independent."""
    mu, over_sigma, xi, y = gev
    for i in range(len(weight)):
        z = (value - mu[i]) * over_sigma[i]
        y[i] = variate(z, xi[i]) if xi[i] * z > -1.0 else math.copysign(700.0, z)
    chance = density = squares = products = weights = 0.0
    for i in range(len(weight)):
        intensity = per_year * exp(-max(y[i], -50.0)) if y[i] < 600.0 else 0.0
        stays = exp(-intensity)
        own = 1.0 - stays if intensity > 1e-5 else intensity * (1.0 - 0.5 * intensity)
        support = max(1.0 + xi[i] * (value - mu[i]) * over_sigma[i], 1e-100)
        part = weight[i] * own
        chance += part
        density += weight[i] * stays * intensity * over_sigma[i] / support
        squares, products = squares + part * part, products + part * weight[i]
        weights += weight[i] * weight[i]
    return chance, density, squares - 2.0 * chance * products + chance * chance * weights
