"""Intervals, against slow profiles that fix the quantity and maximise over the rest."""

import numpy as np
import oracles
import pytest
import xarray as xr
from samples import gappy_maxima, quietly, table_of
from scipy import stats


def level_of(period, mu, sigma, xi, blocks_per_year=1):
    return stats.genextreme.ppf((1 - 1 / period) ** (1 / blocks_per_year), -xi, mu, sigma)


def assert_on_cut(fit, log_likelihood, start, cut=oracles.CUT):
    """`log_likelihood` holds the quantity fixed, and `start` is a guess at the rest."""
    start = np.array(start, float)
    starts = [start * [factor, *[1] * (len(start) - 1)] for factor in (1, 1.5, 3)]
    feasible = [
        p
        for p in [*starts, *(p * (np.arange(len(p)) != 1) for p in starts)]
        if log_likelihood(p) > -1e9
    ]
    best = max(oracles.maximise(log_likelihood, p, 0.02)[1] for p in feasible[:2])
    assert best == pytest.approx(fit.log_likelihood.item() - cut, abs=1e-4)


@pytest.mark.parametrize("n", [15, 30, 200])
@pytest.mark.parametrize("xi", [-0.6, -0.2, 0.0, 0.3, 0.8])
def test_level_limits(n, xi):
    x, exposure = gappy_maxima(n, (4, n), xi=xi)
    fit = quietly(table_of(x, exposure).evmiss.fit, return_periods=[1.5, 10, 1000], confidence=0.9)
    assert (fit.status == 0).any()
    for cell in np.flatnonzero(fit.status == 0):
        cut = fit.log_likelihood.values[cell] - stats.chi2.ppf(0.9, 1) / 2
        own = fit.isel(cell=cell)
        limits = own.return_level_lower, own.return_level_upper
        assert ((limits[0] < own.return_level) & (own.return_level < limits[1])).all()
        for limit in (each for side in limits for each in side if np.isfinite(each)):
            period = limit.return_period.item()
            log_likelihood = oracles.level_profile(x[cell], limit.item(), period, exposure[cell])
            assert log_likelihood == pytest.approx(cut, abs=1e-4)


@pytest.mark.parametrize("end", ["lower", "upper"])
def test_parameter_limits(end):
    x, r = gappy_maxima(1)
    fit = table_of(x, r).evmiss.fit()
    mu, sigma, xi = (fit.evmiss.confint()[f"{name}_{end}"].item() for name in ("mu", "sigma", "xi"))
    assert_on_cut(fit, lambda p: oracles.log_likelihood(x, mu, p[0], p[1], r), [fit.sigma, fit.xi])
    assert_on_cut(fit, lambda p: oracles.log_likelihood(x, p[0], sigma, p[1], r), [fit.mu, fit.xi])
    assert_on_cut(fit, lambda p: oracles.log_likelihood(x, 10 + p[1], p[0], xi, r), [fit.sigma, 0])


def test_a_prior_is_profiled_with_the_likelihood():
    x, r = gappy_maxima(1, (20,))
    fit = table_of(x, r).evmiss.fit(shape_prior="geophysical", return_periods=100)
    prior = stats.beta(6, 9, loc=0.5 - 1).logpdf
    level = fit.return_level_upper.item()

    def log_likelihood(p):
        mu = level - level_of(100, 0, *p)
        return oracles.log_likelihood(x, mu, *p, r) + prior(-p[1]) - prior(-fit.xi.item())

    assert_on_cut(fit, log_likelihood, [fit.sigma, 0.3])


def test_delta_limits_and_several_blocks_a_year():
    fit = table_of(*gappy_maxima(2), blocks_per_year=12).evmiss.fit(interval="delta")
    estimates, periods = np.array([fit.mu, fit.sigma, fit.xi]), fit.return_period.values
    np.testing.assert_allclose(fit.return_level, level_of(periods, *estimates, 12), rtol=1e-10)
    gradient = [
        (level_of(periods, *estimates + h, 12) - level_of(periods, *estimates - h, 12)) / 2e-6
        for h in 1e-6 * np.eye(3)
    ]
    error = np.sqrt(np.einsum("it,ij,jt->t", gradient, fit.covariance.values, gradient))
    np.testing.assert_allclose(fit.return_level_se, error, rtol=1e-6)
    np.testing.assert_allclose(fit.return_level_upper, fit.return_level + 1.959964 * error, 1e-6)


@pytest.mark.parametrize("extreme", ["max", "min"])
@pytest.mark.parametrize("trend", [None, "location", "location_scale", "proportional"])
def test_return_period_is_the_inverse_of_return_level(extreme, trend):
    x, r = gappy_maxima(3, (4, 60), mu=50.0)
    table = table_of(x if extreme == "max" else 100 - x, r, extreme=extreme, blocks_per_year=2)
    fit = quietly(table.evmiss.fit, covariates=trend and "year", trend=trend, return_periods=50)
    levels = fit.isel(return_period=0, drop=True)
    ends = ["_upper", "_lower"] if extreme == "max" else ["_lower", "_upper"]
    for level, period in [("", ""), (ends[0], "_lower"), (ends[1], "_upper")]:
        found = fit.evmiss.return_period(levels[f"return_level{level}"])[f"period{period}"]
        np.testing.assert_allclose(found, 50, rtol=1e-4)


def test_a_value_beyond_the_upper_end_still_has_a_lower_limit():
    x, r = gappy_maxima(4, (40,), xi=-0.3)
    fit = table_of(x, r).evmiss.fit()
    value = (fit.mu - fit.sigma / fit.xi).item() + 0.2
    rarity = fit.evmiss.return_period(value)
    assert rarity.period == rarity.period_upper == np.inf
    log_likelihood = oracles.level_profile(x, value, rarity.period_lower.item(), r)
    assert log_likelihood == pytest.approx(fit.log_likelihood.item() - oracles.CUT, abs=1e-4)


class TestWithATrend:
    t = (np.arange(1951, 2011) - 2010) / 60
    x, r = gappy_maxima(5, (60,), xi=0.05)
    x = x + 3 * t

    @pytest.fixture
    def fit(self):
        covariate = xr.DataArray(self.t, {"year": np.arange(1951, 2011)}, "year")
        return table_of(self.x, self.r).evmiss.fit(covariates={"t": covariate})

    def log_likelihood(self, mu, sigma, xi, slope):
        return oracles.log_likelihood(self.x - slope * self.t, mu, sigma, xi, self.r)

    @pytest.mark.parametrize("end", ["lower", "upper"])
    def test_slope(self, fit, end):
        slope = fit.evmiss.confint()[f"mu_slope_t_{end}"].item()
        assert_on_cut(
            fit, lambda p: self.log_likelihood(p[2], *p[:2], slope), [fit.sigma, fit.xi, fit.mu]
        )

    @pytest.mark.parametrize("end", ["lower", "upper"])
    def test_levels_in_several_climates_from_a_saved_fit(self, fit, end, tmp_path):
        fit.to_netcdf(tmp_path / "fit.nc")
        levels = xr.load_dataset(tmp_path / "fit.nc").evmiss.return_level(50, at={"t": [-0.8, 0]})
        for at in (-0.8, 0):
            level = levels[f"return_level_{end}"].sel(t=at).item()

            def log_likelihood(p, level=level, at=at):
                return self.log_likelihood(level - level_of(50, 0, *p[:2]) - p[2] * at, *p)

            assert_on_cut(fit, log_likelihood, [fit.sigma, fit.xi, fit.mu_slope_t])

    @pytest.mark.parametrize("end", ["_lower", "_upper"])
    def test_probability_ratio(self, fit, end):
        found = fit.evmiss.probability_ratio(13.0, at={"t": 0}, reference={"t": -0.9})
        now, then = (fit.mu + fit.mu_slope_t * t for t in (0, -0.9))
        chances = stats.genextreme.sf(13, -fit.xi, [now, then], fit.sigma)
        assert found.ratio.item() == pytest.approx(chances[0] / chances[1], rel=1e-9)
        slope = fit.evmiss.confint()[f"mu_slope_t{end}"].item()
        assert found[f"intensity_change{end}"].item() == pytest.approx(0.9 * slope, rel=1e-5)

        def log_likelihood(p):
            chance = stats.genextreme.sf(13, -p[1], p[2], p[0]) / found[f"ratio{end}"].item()
            earlier = 13 - stats.genextreme.isf(chance, -p[1], 0, p[0])
            return self.log_likelihood(p[2], *p[:2], (p[2] - earlier) / 0.9)

        assert_on_cut(fit, log_likelihood, [fit.sigma, fit.xi, fit.mu])
