"""Design levels and risks over a service life, against scipy and the posterior's draws."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_checker import errors_in
from samples import nothing_computed, quietly
from scipy.optimize import brentq, minimize
from scipy.stats import genextreme

import xevmiss

YEARS = np.arange(1960, 2121)
WARMING = xr.DataArray(1e-4 * (YEARS - 1950.0) ** 2, {"year": YEARS}, attrs={"units": "K"})
LIFE = (2030, 2109)  # Longer than the kernels' tile of 64
LATER = WARMING.sel(year=slice(*LIFE)).values


def make_fit(xi=0.1, extreme="max", n_cells=None, warming=WARMING, **options):
    shape = (60,) if n_cells is None else (n_cells, 60)
    values = genextreme(-xi, 50 + 4 * WARMING.values[:60], 6).rvs(shape, random_state=3)
    dims = ("cell", "year")[-len(shape) :]
    values = xr.DataArray(values if extreme == "max" else 200 - values, {"year": YEARS[:60]}, dims)
    table = xevmiss.from_blocks(values.assign_attrs(units="mm"), dim="year", extreme=extreme)
    covariates = {"covariates": {"warming": warming}} if "trend" in options else {}
    return quietly(table.evmiss.fit, **covariates | options)


def scipy_gev(fit, warming, p=None):
    """The distribution of the maxima, or of the negated minima, on (..., year)."""
    p = {n: np.asarray((fit if p is None else p)[n])[..., None] for n in fit.parameter.values}
    change = warming - float(fit.get("at_warming", 0))
    growth = np.exp(p.get("relative_slope_warming", 0) * change)
    mu = (p["mu"] + p.get("mu_slope_warming", 0) * change) * growth
    sigma = p["sigma"] * growth * np.exp(p.get("log_sigma_slope_warming", 0) * change)
    return genextreme(-p["xi"], mu if fit.extreme == "max" else -mu, sigma)


def scipy_risk(fit, level, parameters=None, warming=LATER):
    gev = scipy_gev(fit, warming, parameters)
    return 1 - gev.cdf(level if fit.extreme == "max" else -level).prod(axis=-1)


MODELS = [{}, *({"trend": t} for t in ("location", "location_scale", "proportional"))]


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize(("xi", "extreme"), [(0.15, "max"), (-0.3, "max"), (-0.1, "min")])
def test_levels_and_risks_agree_with_scipy(options, xi, extreme):
    fit = make_fit(xi, extreme, interval=None, **options)
    risks = [1e-4, 0.1, 0.9]
    levels = quietly(fit.evmiss.design_level, years=LIFE, risk=risks, interval=None).design_level
    np.testing.assert_allclose([scipy_risk(fit, z) for z in levels.values], risks, rtol=1e-6)
    found = quietly(fit.evmiss.risk, levels.values, years=LIFE, interval=None)
    np.testing.assert_allclose(found.risk, risks, rtol=1e-6)


def test_a_stationary_life_is_a_return_period():
    fit = make_fit()
    design = fit.evmiss.design_level(years=(2030, 2079), risk=0.1, interval="profile")
    level = fit.evmiss.return_level(1 / (1 - 0.9 ** (1 / 50))).squeeze()
    for end in ("", "_se", "_lower", "_upper"):
        assert design[f"design_level{end}"] == pytest.approx(float(level[f"return_level{end}"]))
    assert "10% chance of being exceeded at least once in 2030 to 2079" in design.summary
    assert design.summary in design.evmiss.summary()


def test_several_blocks_a_year_each_have_their_chance():
    maxima = genextreme(-0.1, 50, 6).rvs(200, random_state=0)
    fit = xevmiss.from_blocks(maxima, blocks_per_year=4).evmiss.fit(interval=None)
    found = fit.evmiss.risk(100, years=(1, 10), interval=None).risk
    assert found == pytest.approx(float(scipy_risk(fit, 100, warming=np.zeros(40))))


@pytest.mark.parametrize("trend", ["location_scale", "proportional"])
def test_the_standard_error_is_the_delta_methods(trend):
    fit = make_fit(trend=trend, interval=None)
    names = list(fit.parameter.values)

    def level(name, step):
        moved = {n: float(fit[n]) + step * (n == name) for n in names}
        return brentq(lambda z: scipy_risk(fit, z, moved) - 0.1, 50, 5000, xtol=1e-11)

    gradient = np.array([(level(name, 1e-5) - level(name, -1e-5)) / 2e-5 for name in names])
    found = fit.evmiss.design_level(years=LIFE, interval="delta").design_level_se
    assert found == pytest.approx(np.sqrt(gradient @ fit.covariance.values @ gradient), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("xi", [0.1, -0.25])
def test_profile_limits_lie_on_the_cut_and_the_risks_limits_match_them(xi):
    fit = make_fit(xi, trend="location")
    design = fit.evmiss.design_level(years=LIFE, interval="profile")

    def fall(level, free):
        p = {"mu": 0.0, "sigma": np.exp(free[0]), "xi": free[1], "mu_slope_warming": free[2]}
        mu = p["mu_slope_warming"] * (LATER - float(fit.at_warming))
        risk = lambda z: 0.9 - genextreme.cdf(z, -p["xi"], mu, p["sigma"]).prod()  # noqa: E731
        p["mu"] = level - brentq(risk, -1e2, 1e4, xtol=1e-4)
        found = scipy_gev(fit, WARMING.values[:60], p).logpdf(fit.block_extreme.values).sum()
        return min(float(fit.log_likelihood) - found, 1e6)

    for end, other in (("lower", "upper"), ("upper", "lower")):
        limit = float(design[f"design_level_{end}"])
        start = np.array([np.log(float(fit.sigma)) + 0.2, xi + 0.1, 0.0])
        search = {"initial_simplex": [start, *(start + np.diag([0.2, 0.1, 5]))], "xatol": 1}
        best = minimize(partial(fall, limit), start, method="Nelder-Mead", options=search)
        assert best.fun == pytest.approx(3.8415 / 2, abs=0.01)
        risks = quietly(fit.evmiss.risk, limit, years=LIFE, interval="profile")
        assert risks[f"risk_{end}"] == pytest.approx(0.1, rel=1e-3)
        assert risks[f"risk_{other}"] != pytest.approx(0.1, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extreme", "options"),
    [("max", {}), ("max", {"trend": "proportional"}), ("min", {"trend": "location"})],
)
def test_predictive_values_and_credible_limits_agree_with_the_draws(extreme, options):
    fit = make_fit(extreme=extreme, preset="design", **options)
    draws = fit.evmiss.posterior(n_draws=20_000).squeeze("chain")
    design = fit.evmiss.design_level(years=LIFE, risk=0.1)
    level = float(design.predictive_level)
    risks = scipy_risk(fit, level, draws)
    assert risks.mean() == pytest.approx(0.1, abs=0.005)
    found = quietly(fit.evmiss.risk, level, years=LIFE)
    assert found.predictive_risk == pytest.approx(0.1, abs=1e-3)
    assert np.mean(risks > float(found.risk_upper)) == pytest.approx(0.025, abs=0.005)
    rarer = float(design.design_level_upper if extreme == "max" else design.design_level_lower)
    assert np.mean(scipy_risk(fit, rarer, draws) > 0.1) == pytest.approx(0.025, abs=0.005)


@pytest.mark.slow
def test_a_fit_with_another_interval_keeps_it_and_gains_the_predictive_level():
    fit = make_fit(trend="location")
    usual = fit.evmiss.design_level(years=LIFE)
    profile = fit.evmiss.design_level(years=LIFE, interval="profile")
    posterior = fit.evmiss.design_level(years=LIFE, interval="posterior")
    assert usual.design_level_upper == profile.design_level_upper
    assert usual.predictive_level == posterior.predictive_level
    assert "predictive_level" not in profile
    refits = fit.evmiss.design_level(years=LIFE, interval="bootstrap", n_bootstrap=200)
    assert refits.design_level_lower == pytest.approx(float(profile.design_level_lower), rel=0.2)


def test_a_value_beyond_the_end_has_no_risk_but_an_upper_limit():
    fit = make_fit(-0.3, trend="location")
    end = fit.mu + fit.mu_slope_warming * (LATER.max() - fit.at_warming) - fit.sigma / fit.xi
    found = quietly(fit.evmiss.risk, float(end) + 0.5, years=LIFE, interval="profile")
    assert found.risk == found.risk_lower == 0
    assert 0.01 < found.risk_upper <= 1


def test_a_grid_stays_lazy_and_a_saved_fit_knows_the_later_years(tmp_path):
    fit = make_fit(n_cells=5, trend="proportional", interval="delta")
    fit.to_netcdf(tmp_path / "fit.nc")
    field = xr.DataArray([90, 100, np.nan, 120, 130], dims="cell")
    with xr.open_dataset(tmp_path / "fit.nc", chunks={"cell": 2}) as saved:
        lazy = saved.assign(covariate_warming=fit.covariate_warming, year=fit.year).evmiss
        with nothing_computed():
            level = lazy.design_level(years=LIFE, interval="delta")
        xr.testing.assert_allclose(level, fit.evmiss.design_level(years=LIFE, interval="delta"))
        found = saved.evmiss.risk(field, years=LIFE, interval="delta").compute()
    np.testing.assert_allclose(found.risk, scipy_risk(fit, field.values[:, None]))


@pytest.mark.slow
def test_answers_follow_the_cf_conventions(tmp_path):
    fit = make_fit(n_cells=2, trend="location").evmiss
    fit.design_level(years=LIFE, risk=[0.1, 0.5]).to_netcdf(tmp_path / "level.nc")
    assert not errors_in(tmp_path / "level.nc")


def level_of(fit, years=LIFE, **covariates):
    return fit.evmiss.design_level(years=years, covariates=covariates, interval=None).design_level


def test_the_call_takes_a_series_in_any_usual_form():
    wanted = float(level_of(make_fit(trend="location", interval=None)))
    fit = make_fit(trend="location", warming=WARMING[:60], interval=None)
    months = pd.date_range("2000", "2120-06", freq="MS")
    monthly = xr.DataArray(WARMING.sel(year=months.year).values, {"time": months})
    for series in (WARMING, WARMING[::-1], WARMING[65:].to_series(), monthly):
        assert level_of(fit, warming=series) == pytest.approx(wanted)
    with pytest.raises(ValueError, match="lacks 2120"):  # Half a year has no mean.
        level_of(fit, (2100, 2120), warming=monthly)
    scenarios = WARMING[65:] * xr.DataArray([1, 2], {"scenario": ["low", "high"]})
    levels = level_of(fit, warming=scenarios)
    assert levels.sel(scenario="low") == pytest.approx(wanted)
    assert scipy_risk(fit, float(levels[1]), warming=2 * LATER) == pytest.approx(0.1)
    held = float(level_of(fit, warming=0.3))
    assert scipy_risk(fit, held, warming=np.full(80, 0.3)) == pytest.approx(0.1)


def test_the_year_itself_needs_no_series():
    fit = make_fit(covariates="year", interval=None)
    same = make_fit(trend="location", warming=WARMING.year / 10 - 190, interval=None)
    assert level_of(fit) == pytest.approx(float(level_of(same)))


def test_years_that_the_covariate_does_not_reach_are_refused():
    fit = make_fit(trend="location", warming=WARMING.sel(year=slice(2050)), interval=None)
    with pytest.raises(ValueError, match=r"lacks 59 years, 2051 to 2109.*scenario.*covariates="):
        level_of(fit)
    with pytest.raises(ValueError, match="lacks 2070"):
        level_of(fit, warming=WARMING.where(WARMING.year != 2070))


def test_a_series_with_another_baseline_or_other_units_is_noticed():
    fit = make_fit(trend="location", interval=None)
    with pytest.warns(xevmiss.EvmissWarning, match=r"by \+0.3 on average.*baseline"):
        level_of(fit, warming=WARMING + 0.3)
    with pytest.raises(ValueError, match="is in 'degF', and the fit's in 'K'"):
        level_of(fit, warming=WARMING.assign_attrs(units="degF"))


def test_a_covariate_that_follows_the_seasons_is_refused():
    months = pd.date_range("1991", periods=240, freq="MS")
    maxima = xr.DataArray(genextreme(0, 50, 6).rvs(240, random_state=0), {"time": months})
    season = xr.DataArray(np.cos(months.month * np.pi / 6), {"time": months})
    with pytest.raises(ValueError, match="does not know how many a year has"):
        level_of(xevmiss.from_blocks(maxima).evmiss.fit())
    table = xevmiss.from_blocks(maxima, blocks_per_year=12)
    fit = quietly(table.evmiss.fit, covariates={"season": season})
    with pytest.raises(ValueError, match="changes mostly within each year"):
        level_of(fit, (1995, 2005))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, r"years=\(2030, 2079\)"),
        ({"years": 50}, "first and the last year"),
        ({"years": (2030.5, 2079)}, "first and the last year"),
        ({"years": (2079, 2030)}, "ends before it begins"),
        ({"years": LIFE, "risk": 10}, "fraction between 0 and 1"),
        ({"years": LIFE, "risk": [0.1, 0]}, "fraction between 0 and 1"),
        ({"years": LIFE, "covariates": {"warming": WARMING}}, "no covariate of the fit"),
    ],
)
def test_a_bad_question_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        make_fit(interval=None).evmiss.design_level(**keywords)


def test_the_plot_draws_the_risk_of_each_level():
    fit = make_fit(n_cells=2, trend="location")
    ax = fit.evmiss.plot.risk(years=LIFE, risk=0.2, cell=1, interval="profile")
    levels, risks = ax.lines[0].get_data()
    np.testing.assert_allclose(scipy_risk(fit.isel(cell=1), levels[:, None]), risks, 1e-6)
    assert ax.lines[1].get_ydata() == [0.2]
    assert ax.get_xlabel() == "level [mm]"
