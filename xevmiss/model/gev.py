"""The generalised extreme value (GEV) distribution.

Equation (2) of Simpson and Northrop (2026) is written here in three steps:

    z = (x - mu) / sigma            the standard value
    y = log(1 + xi z) / xi          its Gumbel variate, which is z itself if xi = 0
    G = exp(-exp(-y))               the distribution function

A return level, their equation (4), takes the same steps backwards. With k blocks a year, the T-year
level has G^k = 1 - 1/T.

The first half of this file works on NumPy arrays. The second half has the formulas for one block
that kernels use, each with its first and second derivatives.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel, hyp1f1

from xevmiss.core.elementary import exp, log1p, polynomial
from xevmiss.core.jit import inlined, summing

Numbers: TypeAlias = float | np.ndarray


class GEV(NamedTuple):
    """One distribution, whose mu and sigma may be arrays.

    For minima `sign` is -1, so that a larger variate is always a more extreme value.
    """

    mu: Any
    sigma: Any
    xi: float
    sign: float = 1.0

    def level(self, variate: Numbers) -> np.ndarray:
        return self.mu + self.sign * self.sigma * standard_level(variate, self.xi)

    def variate(self, value: ArrayLike) -> np.ndarray:
        """The Gumbel variate of a value. It is infinite beyond an end of the distribution."""
        z = self.sign * (np.asarray(value, np.float64) - self.mu) / self.sigma
        with np.errstate(divide="ignore"):
            return z if self.xi == 0 else np.log1p(np.maximum(self.xi * z, -1.0)) / self.xi

    def density(self, value: ArrayLike) -> np.ndarray:
        y = self.variate(value)
        with np.errstate(over="ignore", invalid="ignore"):
            inside = np.exp(-(1 + self.xi) * y - np.exp(-y)) / self.sigma
        return np.where(np.isinf(y), 0.0, inside)


def variate_of_period(period: Numbers, blocks_per_year: float) -> np.ndarray:
    """The Gumbel variate of the level that has this return period, in years."""
    return -np.log(-np.log1p(-1.0 / period) / blocks_per_year)


def period_of_variate(variate: Numbers, blocks_per_year: float) -> np.ndarray:
    """The return period, in years, of the level that has this Gumbel variate."""
    with np.errstate(over="ignore", divide="ignore"):
        return -1.0 / np.expm1(-blocks_per_year * np.exp(-variate))


def standard_level(variate: Numbers, xi: float) -> np.ndarray:
    """The standard value z = (exp(xi y) - 1) / xi of the Gumbel variate y."""
    return variate * exprel(xi * variate)


def standard_level_by_xi(variate: Numbers, xi: float) -> np.ndarray:
    """The derivative of the standard level in xi, in a form that holds at xi = 0."""
    return variate**2 * hyp1f1(2, 3, xi * variate) / 2


def probability_of_variate(variate: Numbers) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(-variate))


def variate_of_probability(probability: Numbers) -> np.ndarray:
    return -np.log(-np.log(probability))


# The formulas for kernels. A name such as `f_zx` is the derivative of f in z and xi.

# A *jet* is a value with its first and second derivatives in mu (m), log sigma (s) and xi (x), in
# the order value, m, s, x, mm, ms, mx, ss, sx, xx.
Jet: TypeAlias = tuple[float, float, float, float, float, float, float, float, float, float]
ZERO_JET: Jet = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
# The same for a function of z and xi, in the order value, z, x, zz, zx, xx.
JetInZ: TypeAlias = tuple[float, float, float, float, float, float]

# Closer to the Gumbel case than this, dividing by xi loses digits, and a series takes over.
NEAR_GUMBEL = 0.005
VARIATE_SERIES = tuple((-1) ** k * (k + 1) * (k + 2) / (k + 3) for k in range(5, -1, -1))
QUANTILE_SERIES = tuple(1 / (math.factorial(k) * (k + 3)) for k in range(5, -1, -1))


@inlined
def variate(z: float, xi: float) -> float:
    """The Gumbel variate y, which is NaN outside the support 1 + xi z > 0."""
    xi = xi if abs(xi) > 1e-100 else 1e-100
    return log1p(xi * z) * (1.0 / xi) if xi * z > -1.0 else math.nan


@inlined
def finite_variate(z: float, xi: float) -> float:
    """The Gumbel variate, but 700 or -700 beyond an end of the support, to keep sums finite."""
    return variate(z, xi) if xi * z > -1.0 else math.copysign(700.0, z)


@inlined
def variate_derivatives(y: float, z: float, xi: float) -> JetInZ:
    """The Gumbel variate y of z, with its derivatives in z and xi."""
    u = xi * z
    y_z = 1.0 / (1.0 + u)
    za = z * y_z
    over_xi = 1.0 / xi
    y_x = (za - y) * over_xi
    y_xx = -(za * za + 2.0 * y_x) * over_xi
    if abs(xi) < NEAR_GUMBEL and abs(u) < NEAR_GUMBEL:
        # Take y_xx from its series, and solve the relation above for y_x.
        y_xx = z * z * z * polynomial(u, VARIATE_SERIES)
        y_x = -0.5 * (za * za + xi * y_xx)
    return y, y_z, y_x, -xi * y_z * y_z, -za * y_z, y_xx


@inlined
def quantile(y: float, xi: float) -> tuple[float, float, float]:
    """z = (exp(xi y) - 1) / xi, and its first two derivatives in xi."""
    u = xi * y
    growth = exp(u)
    over_xi = 1.0 / xi
    z = (growth - 1.0) * over_xi
    z_x = (y * growth - z) * over_xi
    z_xx = (y * y * growth - 2.0 * z_x) * over_xi
    if abs(u) < NEAR_GUMBEL:
        z_xx = y * y * y * polynomial(u, QUANTILE_SERIES)
        z_x = 0.5 * (y * y * growth - xi * z_xx)
        z = y * growth - xi * z_x
    return z, z_x, z_xx


@inlined
def compose(f: float, f_y: float, f_yy: float, inner: JetInZ) -> JetInZ:
    """The chain rule for a function f of the variate."""
    _, y_z, y_x, y_zz, y_zx, y_xx = inner
    return (
        f,
        f_y * y_z,
        f_y * y_x,
        f_yy * y_z * y_z + f_y * y_zz,
        f_yy * y_z * y_x + f_y * y_zx,
        f_yy * y_x * y_x + f_y * y_xx,
    )


@inlined
def jet_in_parameters(standard: JetInZ, z: float) -> Jet:
    """The chain rule from z to mu and log sigma, if sigma is 1."""
    f, f_z, f_x, f_zz, f_zx, f_xx = standard
    stretch = f_z + z * f_zz
    return f, -f_z, -f_z * z, f_x, f_zz, stretch, -f_zx, stretch * z, -f_zx * z, f_xx


@inlined
def rescale_jet(jet: Jet, over_sigma: float) -> Jet:
    """Turn a jet that was worked out for sigma = 1 into the jet for any sigma."""
    f, m, s, x, mm, ms, mx, ss, sx, xx = jet
    return f, m * over_sigma, s, x, mm * over_sigma**2, ms * over_sigma, mx * over_sigma, ss, sx, xx


@inlined
def standard_log_density(y: float, intensity: float, z: float, xi: float, w: float) -> Jet:
    """The jet of -(1 + xi) y - r exp(-y), times the weight w. The intensity is r exp(-y).

    With log r added, that is the log-density of G^r if sigma is 1.
    """
    inner = variate_derivatives(y, z, xi)
    y_z, y_x = inner[1], inner[2]
    power, rate = w * (1.0 + xi), w * intensity
    f, f_z, f_x, f_zz, f_zx, f_xx = compose(-power * y - rate, rate - power, -rate, inner)
    return jet_in_parameters((f, f_z, f_x - w * y, f_zz, f_zx - w * y_z, f_xx - 2.0 * w * y_x), z)


@inlined
def log_density(standard: Jet, weight: float, log_sigma: float, over_sigma: float) -> Jet:
    """The log-density for any sigma, from a sum of standard ones and their total weight."""
    f, m, s, x, mm, ms, mx, ss, sx, xx = rescale_jet(standard, over_sigma)
    return f - weight * log_sigma, m, s - weight, x, mm, ms, mx, ss, sx, xx


@inlined
def intensity_above(z: float, xi: float, exposure: float) -> Jet:
    """The jet of -log(G(z)^r) if sigma is 1. It is 0 above the support, and infinite below it."""
    if math.isinf(z) or xi * z <= -1.0:
        return (0.0 if z > 0.0 else math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    y = variate(z, xi)
    intensity = exposure * exp(-y)
    return jet_in_parameters(
        compose(intensity, -intensity, intensity, variate_derivatives(y, z, xi)), z
    )


@inlined
def log_probability_between(
    a: float, b: float, xi: float, exposure: float, over_sigma: float
) -> Jet:
    """The jet of log(G(b)^r - G(a)^r), for the standard values a and b.

    It is computed as log G(b)^r + log(1 - exp(-d)), where d = log G(b)^r - log G(a)^r.
    """
    total = add_scaled(ZERO_JET, -1.0, intensity_above(b, xi, exposure))
    d = add_scaled(total, 1.0, intensity_above(a, xi, exposure))
    if d[0] < 500.0:  # Beyond this, G(a)^r is nothing beside G(b)^r.
        first = 1.0 / math.expm1(d[0])
        _, m, s, x = d[:4]
        products = 0.0, 0.0, 0.0, 0.0, m * m, m * s, m * x, s * s, s * x, x * x
        total = add_scaled(total, first, (0.0, m, s, x, d[4], d[5], d[6], d[7], d[8], d[9]))
        total = add_scaled(total, -first * (1.0 + first), products)
        value = math.log(-math.expm1(-d[0])), 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        total = add_scaled(total, 1.0, value)
    return rescale_jet(total, over_sigma)


@summing
def add_scaled(total: Jet, weight: float, jet: Jet) -> Jet:
    """total + weight * jet, written out because a kernel cannot build a tuple in a loop."""
    return (
        total[0] + weight * jet[0],
        total[1] + weight * jet[1],
        total[2] + weight * jet[2],
        total[3] + weight * jet[3],
        total[4] + weight * jet[4],
        total[5] + weight * jet[5],
        total[6] + weight * jet[6],
        total[7] + weight * jet[7],
        total[8] + weight * jet[8],
        total[9] + weight * jet[9],
    )
