"""Estimates and standard errors, against scipy's likelihood and their own symmetries."""

import numpy as np
import oracles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import gappy_maxima, quietly, seasonal_cells, table_of
from scipy import stats

from benchmarks import hard_samples

LEVELS = ["return_level", "return_level_lower", "return_level_upper"]
METHODS = ["adjust", "naive", "discard", "weight1", "weight2", "events"]
PRIORS = {
    None: lambda xi: 0.0,
    "geophysical": lambda xi: stats.beta.logpdf(0.5 - xi, 6, 9),
    (0.2, 0.1): lambda xi: stats.norm.logpdf(xi, 0.2, 0.1),
}


def assert_is_maximum(objective, estimates, covariance):
    """In units of standard errors, the slope is nil and the curvature is the information."""
    errors = np.sqrt(np.diag(covariance))
    steps = 1e-3 * np.diag(errors)
    slope = [(objective(estimates + a) - objective(estimates - a)) / 2e-3 for a in steps]
    np.testing.assert_allclose(slope, 0, atol=1e-4)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    curvature = [
        [sum(i * j * objective(estimates + i * a + j * b) for i, j in signs) / 4e-6 for a in steps]
        for b in steps
    ]
    correlation = covariance / np.outer(errors, errors)
    np.testing.assert_allclose(-np.linalg.inv(curvature), correlation, atol=5e-4)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("method", ["adjust", "naive", "discard", "weight1"])
@pytest.mark.parametrize("xi", [-0.3, 0.0, 0.4])
def test_maximises_scipys_likelihood(xi, method, prior):
    x, share = gappy_maxima(3, (80,), 0.2, xi=xi)
    fit = quietly(table_of(x, share).evmiss.fit, method=method, shape_prior=prior, interval=None)
    exposure = share if method == "adjust" else np.ones(80)
    weight = {"discard": 1.0 * (share >= 0.9), "weight1": share}.get(method, np.ones(80))
    sample = x[weight > 0], exposure[weight > 0], weight[weight > 0]

    def likelihood(p):
        return oracles.scipy_log_likelihood(sample[0], *p, *sample[1:])

    estimates = np.array([fit.mu, fit.sigma, fit.xi])
    assert fit.log_likelihood.item() == pytest.approx(likelihood(estimates), abs=1e-7)
    assert_is_maximum(
        lambda p: likelihood(p) + PRIORS[prior](p[2]), estimates, fit.covariance.values
    )
    np.testing.assert_allclose(fit.weight, weight)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("trend", ["location", "location_scale", "proportional"])
def test_trends_maximise_scipys_likelihood(trend, sign):
    x, exposure = gappy_maxima(4, (90,), mu=sign * 30.0, xi=-0.1)
    t = np.arange(1951, 2041) - 2000.0
    table = table_of(sign * x * np.exp(0.002 * t), exposure, extreme="max" if sign > 0 else "min")
    fit = table.evmiss.fit(covariates="year", trend=trend, at={"year": 2000}, interval=None)

    def likelihood(p):
        mu, sigma = p[0] + p[3] * t, p[1] * np.exp(p[-1] * t * (trend != "location"))
        mu = p[0] * np.exp(p[3] * t) if trend == "proportional" else mu
        maxima = sign * table.block_extreme.values
        return oracles.scipy_log_likelihood(maxima, sign * mu, sigma, p[2], exposure)

    estimates = np.array([fit[name] for name in fit.parameter.values])
    assert fit.log_likelihood.item() == pytest.approx(likelihood(estimates), abs=1e-7)
    assert_is_maximum(likelihood, estimates, fit.covariance.values)
    ratio = 2 * (fit.log_likelihood - table.evmiss.fit(interval=None).log_likelihood)
    expected = stats.chi2.sf(ratio, len(estimates) - 3)
    assert fit.trend_p_value.item() == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("method", METHODS[1:])
def test_with_no_gaps_every_method_is_adjust(method):
    record = seasonal_cells(0, outages=0)
    adjusted = record.evmiss.fit().drop_vars("seasonal_exposure")  # Only its gap check has that.
    xr.testing.assert_equal(record.evmiss.fit(method=method), adjusted)


@settings(max_examples=25)
@given(st.integers(0, 999), st.floats(-1e4, 1e4), st.floats(-12, 12), st.sampled_from([1, -1]))
def test_a_change_of_units_carries_through(seed, shift, power, sign):
    x, exposure = gappy_maxima(seed, (4, 40))
    scale, extreme = 10**power, "max" if sign > 0 else "min"
    fit = quietly(table_of(x, exposure).evmiss.fit)
    moved = quietly(table_of(sign * scale * (x + shift), exposure, extreme=extreme).evmiss.fit)
    ours = ["mu", LEVELS[0], *LEVELS[1:][::sign]]
    for name, original in zip(ours, ["mu", *LEVELS], strict=True):
        np.testing.assert_allclose(sign * moved[name] / scale - shift, fit[original], rtol=1e-6)
    for name in ("sigma", "mu_se", "return_level_se"):
        np.testing.assert_allclose(moved[name] / scale, fit[name], rtol=1e-6)
    np.testing.assert_allclose(moved.xi, fit.xi, atol=1e-7)


@pytest.mark.parametrize("trend", ["location", "location_scale", "proportional"])
def test_a_covariates_origin_and_units_change_only_its_slope(trend):
    table = table_of(*gappy_maxima(5, (3, 60), mu=30.0))
    t = xr.DataArray(np.linspace(0, 1, 60) ** 2, {"year": table.year.values}, "year")
    fit = table.evmiss.fit(covariates={"t": t}, trend=trend)
    moved = table.evmiss.fit(covariates={"t": 1e6 + 1e3 * t}, trend=trend)
    for name in ["mu", "sigma", "xi", "mu_se", "log_likelihood", "trend_p_value", *LEVELS]:
        np.testing.assert_allclose(moved[name], fit[name], rtol=1e-6)
    for name in fit.parameter.values[3:]:
        np.testing.assert_allclose(1e3 * moved[name], fit[name], rtol=1e-6)


def test_a_cell_does_not_depend_on_its_neighbours():
    x, exposure = gappy_maxima(6, (40, 30))
    x[::4], x[1::8], x[2::8, 5:] = np.nan, 3.0, np.nan
    fit = quietly(table_of(x, exposure).evmiss.fit)
    backwards = quietly(table_of(x[::-1], exposure[::-1]).evmiss.fit)
    assert fit.status.values[:4].tolist() == [1, 3, 2, 0]
    xr.testing.assert_equal(backwards.isel(cell=slice(None, None, -1)), fit)


@pytest.mark.slow
def test_hard_samples_agree_with_a_slow_fit():
    # Beyond the first few: a limit at which the search stalls, and heavy ties.
    facts = hard_samples.compare([*range(40), 105, 198, 245], processes=0)
    found = {fact for own in facts.values() for fact in own}
    assert found == {"slow fit found", "local maximum", "limit on the cut", "infinite limit"}
