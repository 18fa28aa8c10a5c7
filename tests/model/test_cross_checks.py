"""A fixed shape, and L-moments."""

import general_oracle as plain
import numpy as np
import oracles
import pytest
from samples import gappy_maxima, quietly, table_of
from scipy import optimize, special, stats

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("xi", [-0.4, 0.0, 0.2])
def test_a_fixed_shape_is_held(xi):
    maxima, exposure = gappy_maxima(4)
    fit = quietly(table_of(maxima, exposure).evmiss.fit, shape=xi, return_periods=100)

    def objective(mu, sigma):
        return oracles.scipy_log_likelihood(maxima, mu, sigma, xi, exposure)

    best = plain.assert_is_maximum(fit, objective, ("mu", "sigma"))
    assert (fit.xi, fit.xi_se, fit.aic) == (xi, 0, pytest.approx(4 - 2 * best))
    z = special.boxcox(-1 / np.log(0.99), xi)
    for level in (fit.return_level_lower.item(), fit.return_level_upper.item()):
        scales = float(fit.sigma) * np.linspace(0.6, 1.7, 1500)
        highest = max(objective(level - z * sigma, sigma) for sigma in scales)
        assert best - highest == pytest.approx(oracles.CUT, abs=2e-3)
    for interval in ("profile", "delta", "bootstrap"):
        limits = fit.evmiss.confint(interval=interval)
        assert limits.xi_lower == limits.xi_upper == xi


def by_scipy(maxima):
    pytest.importorskip("scipy", minversion="1.15", reason="older versions have no L-moments")
    mean, scale, skew = stats.lmoment(maxima, [1, 2, 3])
    xi = optimize.brentq(lambda xi: 2 * (3**xi - 1) / (2**xi - 1) - 3 - skew, -5, 0.999)
    sigma = scale * xi / (special.gamma(1 - xi) * (2**xi - 1))
    return np.array([mean - sigma * (special.gamma(1 - xi) - 1) / xi, sigma, xi])


@pytest.mark.parametrize("extreme", ["max", "min"])
def test_moments_and_their_jackknife_are_scipys(extreme):
    maxima, sign = gappy_maxima(5, (80,))[0], 1 if extreme == "max" else -1
    fit = table_of(sign * maxima, extreme=extreme).evmiss.fit(estimator="lmoments")
    np.testing.assert_allclose([sign * fit.mu, fit.sigma, fit.xi], by_scipy(maxima), rtol=1e-8)
    errors = np.std([by_scipy(np.delete(maxima, i)) for i in range(80)], axis=0) * np.sqrt(79)
    np.testing.assert_allclose([fit.mu_se, fit.sigma_se, fit.xi_se], errors, rtol=0.1)  # linearised
    assert fit.interval == "bootstrap"
    assert "aic" not in fit


def test_moments_with_gaps_are_those_of_their_own_adjusted_maxima():
    maxima, exposure = gappy_maxima(6, most_missing=0.9)
    fit = quietly(table_of(maxima, exposure).evmiss.fit, estimator="lmoments")
    gev = stats.genextreme(-float(fit.xi), float(fit.mu), float(fit.sigma))
    adjusted = gev.ppf(gev.cdf(maxima) ** exposure)
    np.testing.assert_allclose([fit.mu, fit.sigma, fit.xi], by_scipy(adjusted), rtol=1e-7)


def test_moments_allow_for_gaps_and_their_intervals_cover():
    table = table_of(*gappy_maxima(7, (400, 50), most_missing=0.8))
    fit = quietly(table.evmiss.fit, estimator="lmoments", n_bootstrap=200, return_periods=100)
    naive = quietly(table.evmiss.fit, estimator="lmoments", method="naive", interval=None)
    truth = stats.genextreme.ppf(0.99, -0.1, 10, 2)
    assert (fit.status == 0).all()
    assert abs(fit.mu.mean() - 10) < 0.06 < 0.9 < 10 - naive.mu.mean()
    assert ((fit.return_level_lower < truth) & (truth < fit.return_level_upper)).mean() > 0.88
    p_values = fit.isel(cell=slice(100)).evmiss.goodness_of_fit(n_bootstrap=100).p_value
    assert 0.4 < p_values.mean() < 0.6
