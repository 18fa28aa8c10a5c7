"""Slow, plain versions of the statistics, which share no code with the package's kernels.

`log_likelihood` is the package's own plain NumPy version, which no fit uses. It is held to
`scipy_log_likelihood` in model/test_likelihood.py.
"""

import math

import numba
import numpy as np
from scipy import optimize, special, stats

from xevmiss.model import likelihood

CUT = stats.chi2.ppf(0.95, 1) / 2
HIGHEST_XI = 6.0


def simulate(rng, shape, mu=10.0, sigma=2.0, xi=0.1, exposure=1.0):
    """Maxima of blocks with distribution G^exposure."""
    return mu + sigma * special.boxcox(exposure / -np.log(rng.random(shape)), xi)


def scipy_log_likelihood(x, mu, sigma, xi, exposure=1.0, weight=1.0):
    """From scipy's GEV density, with mu(n_i) and sigma(n_i) of the paper's equation (6)."""
    shift = np.log(exposure) if xi == 0 else np.expm1(xi * np.log(exposure)) / xi
    density = stats.genextreme.logpdf(x, -xi, mu + sigma * shift, sigma * exposure**xi)
    return np.sum(weight * density)


# The same number, compiled so that it is quick enough to optimise.
log_likelihood = numba.njit(error_model="numpy")(likelihood.log_likelihood)


def maximise(function, start, size=0.1, rounds=6):
    """Nelder-Mead, restarted until it gains nothing.

    Returns the point, the function's value there, and whether the search settled.
    """
    point = np.asarray(start, float)
    value = function(point)
    options = {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 400 * len(point)}
    for _ in range(rounds):
        options["initial_simplex"] = point + size * np.eye(len(point) + 1, len(point), -1)
        with np.errstate(invalid="ignore"):
            found = optimize.minimize(
                lambda p: -function(p), point, method="Nelder-Mead", options=options
            )
            gain, point, value = -found.fun - value, found.x, -found.fun
        if found.success and gain < 1e-7:
            return point, value, True
    return point, value, False


def multi_start_fit(x, exposure):
    """The highest interior maximum from several starts, as (mu, sigma, xi, value), or None."""
    centre, spread = np.median(x), stats.iqr(x) or x.std()
    z, best = (x - centre) / spread, None

    def objective(p):
        inside = -1 < p[2] < HIGHEST_XI and p[1] > -20
        return log_likelihood(z, p[0], math.exp(p[1]), p[2], exposure) if inside else -np.inf

    for xi in (-0.7, -0.2, 0.2, 0.8, 1.6):
        sigma = max(0.7, 1.3 * np.max(-xi * z))
        point, value, has_settled = maximise(objective, [0.0, np.log(sigma), xi], rounds=3)
        is_interior = has_settled and -0.99 < point[2] < HIGHEST_XI - 0.1 and point[1] > -15
        if is_interior and (best is None or value > best[1]):
            best = point, value
    if best is None:
        return None
    (mu, log_sigma, xi), value = best
    return centre + spread * mu, spread * np.exp(log_sigma), xi, value - len(x) * np.log(spread)


@numba.njit(error_model="numpy")
def _at_level(xi, slack, above, y, exposure):
    """The log-likelihood of a fit whose level, at the Gumbel variate y, is the zero of `above`.

    The scale at that level is the least that covers the sample, and then some, by `slack`.
    """
    xi = xi if abs(xi) > 1e-7 else 1e-7
    edge, extra = max(np.max(-xi * above), 0.0), 1e-3 * math.exp(slack)
    variate = y + np.log((xi * above + edge + extra) / (edge + extra)) / xi
    terms = np.log(exposure / (edge + extra)) + xi * y - (1 + xi) * variate
    total = (terms - exposure * np.exp(-variate)).sum()
    return total if math.isfinite(total) and -1 < xi < 8 else -math.inf


def level_profile(x, level, period, exposure):
    """The log-likelihood's highest local maximum among fits with this return level.

    It scans xi and the slack in the support's constraint, and then polishes each peak. The rise
    towards large xi has no bound, so it is no maximum. The bounded rise towards xi = -1 counts.
    """
    spread = stats.iqr(x) or x.std()
    sample = (x - level) / spread, -np.log(-np.log1p(-1 / period)), exposure
    shapes = np.concatenate([[-1 + 1e-9], np.linspace(-0.97, 1.53, 26), np.linspace(1.8, 7.99, 22)])
    slacks = np.linspace(-24, 16, 81)
    grid = np.array([[_at_level(xi, slack, *sample) for slack in slacks] for xi in shapes])
    ridge = np.append(-np.inf, grid.max(axis=1))
    best = -np.inf
    for k in np.flatnonzero((ridge[1:-1] >= ridge[:-2]) & (ridge[1:-1] >= ridge[2:])):
        start = shapes[k], slacks[grid[k].argmax()]
        point, value, _ = maximise(lambda p: _at_level(p[0], p[1], *sample), start, 0.03, 4)
        best = max(best, value) if point[0] < 7.9 and point[1] > -200 else best
    return best - len(x) * np.log(spread)
