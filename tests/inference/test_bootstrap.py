"""The bootstrap, and the goodness-of-fit test that rests on it."""

import numpy as np
import oracles
import pytest
import xarray as xr
from samples import gappy_maxima, quietly, table_of
from scipy import stats

BOOTSTRAP = {"interval": "bootstrap", "n_bootstrap": 200, "return_periods": 50}


def test_limits_are_those_of_independent_redraws():
    x, exposure = gappy_maxima(0, most_missing=0.8)
    fit = table_of(x, exposure).evmiss.fit(**BOOTSTRAP | {"n_bootstrap": 20_000})
    gev = fit.mu.item(), fit.sigma.item(), fit.xi.item()
    redrawn = oracles.simulate(np.random.default_rng(1), (20_000, 50), *gev, exposure)
    refits = quietly(table_of(redrawn, exposure).evmiss.fit, interval=None, return_periods=50)
    levels = refits.return_level.dropna("cell").values
    bias = stats.norm.ppf(np.mean(levels < fit.return_level.item()))
    expected = np.quantile(levels, stats.norm.cdf(2 * bias + np.array([-1.96, 1.96])))
    limits = fit.return_level_lower.item(), fit.return_level_upper.item()
    assert limits == pytest.approx(expected, abs=0.15 * levels.std())


def test_depends_on_the_seed_and_not_on_chunks_or_neighbours():
    table = table_of(*gappy_maxima(1, (6, 40)))
    fit = quietly(table.evmiss.fit, **BOOTSTRAP)
    xr.testing.assert_equal(quietly(table.chunk(cell=4).evmiss.fit, **BOOTSTRAP), fit)
    xr.testing.assert_equal(quietly(table.isel(cell=3).evmiss.fit, **BOOTSTRAP), fit.isel(cell=3))
    other = quietly(table.evmiss.fit, **BOOTSTRAP, seed=1)
    assert (other.return_level_upper != fit.return_level_upper).all()


def test_failed_refits_are_counted():
    x, exposure = gappy_maxima(3, (14,), xi=-0.4)
    fit = quietly(table_of(x, exposure).evmiss.fit, **BOOTSTRAP | {"n_bootstrap": 2000})
    gev = fit.mu.item(), fit.sigma.item(), fit.xi.item()
    redrawn = oracles.simulate(np.random.default_rng(1), (2000, 14), *gev, exposure)
    n_failed = (quietly(table_of(redrawn, exposure).evmiss.fit, interval=None).status != 0).sum()
    n_failed = n_failed.item()
    assert n_failed > 50
    assert fit.n_bootstrap_failed.item() == pytest.approx(n_failed, abs=5 * np.sqrt(n_failed))


def test_anderson_darling_statistic():
    x, exposure = gappy_maxima(4)
    fit = table_of(x, exposure).evmiss.fit()
    u = stats.genextreme.cdf(x, -fit.xi, fit.mu, fit.sigma) ** exposure
    known = {"known_params": {"loc": 0, "scale": 1}, "n_mc_samples": 1}
    expected = stats.goodness_of_fit(stats.uniform, u, statistic="ad", **known).statistic
    assert fit.evmiss.goodness_of_fit().statistic.item() == pytest.approx(expected, rel=1e-6)


def test_goodness_of_fit_finds_the_cells_that_are_not_gev():
    x, exposure = gappy_maxima(5, (40, 80), xi=0.0)
    x[:8, ::2] += 14
    x[-1] = np.nan
    found = quietly(table_of(x, exposure).evmiss.fit, interval=None).evmiss.goodness_of_fit()
    assert np.flatnonzero(found.significant).tolist() == list(range(8))
    assert stats.kstest(found.p_value[8:-1], "uniform").pvalue > 0.01
    assert np.isnan(found.p_value[-1])
