"""A slow, plain likelihood of events and bounds, from scipy's GEV."""

import numpy as np
import oracles
from scipy import special, stats


def poisson_events(seed, n_blocks, n_ranks, mu=10.0, sigma=2.0, xi=0.1, exposure=1.0):
    """The largest events of each block, on (block, rank)."""
    waits = np.random.default_rng(seed).exponential(size=(n_blocks, n_ranks)).cumsum(axis=1)
    return np.reshape(mu, (-1, 1)) + sigma * special.boxcox(
        np.reshape(exposure, (-1, 1)) / waits, xi
    )


def log_likelihood(mu, sigma, xi, events, lower, upper, exposure):
    """Bounds are NaN for a block that ends at its last event. mu may differ by block."""
    gev = stats.genextreme
    with np.errstate(all="ignore"):
        each = events.T, -xi, mu, sigma
        rates = gev.logpdf(*each) - gev.logcdf(*each) + np.log(exposure)
        ends = exposure * gev.logcdf(np.fmin.reduce(events, axis=1), -xi, mu, sigma)
        a, b = (gev.cdf(bound, -xi, mu, sigma) ** exposure for bound in (lower, upper))
        total = (
            rates[~np.isnan(events.T)].sum() + np.where(np.isnan(upper), ends, np.log(b - a)).sum()
        )
    return total if np.isfinite(total) else -np.inf


def assert_is_maximum(fit, objective, names=("mu", "sigma", "xi")):
    """Check a fit's estimates and covariance against a function of the named parameters.

    Returns the function's value at the estimates.
    """
    best = np.array([float(fit[name]) for name in names])
    errors = np.array([float(fit[f"{name}_se"]) for name in names])
    shifts = 1e-3 * np.diag(errors)
    slopes = [objective(*best + shift) - objective(*best - shift) for shift in shifts]
    np.testing.assert_allclose(np.array(slopes) / 2e-3, 0, atol=2e-3)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    curvature = [
        [sum(s * t * objective(*best + s * a + t * b) for s, t in signs) for a in shifts]
        for b in shifts
    ]
    covariance = fit.covariance.sel(parameter=list(names), other_parameter=list(names))
    found = np.linalg.inv(-np.array(curvature) / 4e-6)
    np.testing.assert_allclose(found, covariance / np.outer(errors, errors), atol=2e-3)
    return objective(*best)


def fall_at_level(fit, objective, level, period=100):
    """How far the profile log-likelihood at a return level lies below its maximum."""
    wait = -1 / np.log1p(-1 / period)

    def held(point):
        sigma, xi = np.exp(point[0]), point[1]
        return objective(level - sigma * special.boxcox(wait, xi), sigma, xi)

    sigma, start = float(fit.sigma), float(fit.xi)
    shapes = start + np.linspace(-0.4, 0.6, 21)
    starts = [(np.log((level - float(fit.mu)) / special.boxcox(wait, xi)), xi) for xi in shapes]
    return (
        objective(float(fit.mu), sigma, start)
        - oracles.maximise(held, max(starts, key=held), 0.02)[1]
    )
