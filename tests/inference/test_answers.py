"""A result holds its question, and says when the question should be doubted."""

import warnings

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from samples import gappy_maxima, quietly, table_of
from scipy import stats

import xevmiss
from xevmiss.core.flags import FAR_OUTSIDE
from xevmiss.inference.rarity import sentence
from xevmiss.inference.significance import trend_test

YEARS = np.arange(1880, 2031)
GMST = xr.DataArray(((YEARS - 1880) / 140) ** 2, {"year": YEARS}, attrs={"units": "K"})
UNITS = pint.UnitRegistry()
pytestmark = pytest.mark.filterwarnings("error::xevmiss.EvmissWarning", "ignore:.*impossible_event")


def heat(shape=(70,), units="degC", sign=1):
    x, r = gappy_maxima(0, shape, mu=32.0, sigma=1.5, xi=-0.1)
    x = sign * (x + 2.5 * GMST.sel(year=slice(1951, 2020)).values)
    table = table_of(x, r, extreme="max" if sign > 0 else "min")
    table["block_extreme"].attrs["units"] = units
    return table


@pytest.fixture(scope="module")
def fit():
    return heat().evmiss.fit(covariates={"gmst": GMST})


def test_an_attribution_holds_both_periods_and_its_question(fit, tmp_path):
    answer = fit.evmiss.probability_ratio(38, at={"gmst": 1.0}, reference={"gmst": 0.1})
    for name, gmst in [("period", 1.0), ("reference_period", 0.1)]:
        mu = fit.mu + fit.mu_slope_gmst * (gmst - fit.at_gmst)
        assert answer[name].item() == pytest.approx(
            1 / stats.genextreme.sf(38, -fit.xi, mu, fit.sigma)
        )
        alone = fit.evmiss.return_period(38, at=gmst)
        assert answer[f"{name}_lower"] == alone.period_lower
    assert answer.ratio.item() == pytest.approx((answer.reference_period / answer.period).item())
    answer.to_netcdf(tmp_path / "answer.nc")
    saved = xr.load_dataset(tmp_path / "answer.nc")
    assert (saved["value"], saved.at_gmst, saved.reference_gmst) == (38, 1.0, 0.1)
    question = {"at": "gmst=1", "reference": "gmst=0.1", "value": 38, "years": "1951-2020"}
    question |= {"confidence": 0.95, "interval": "profile", "method": "adjust"}
    assert {name: saved.attrs[name] for name in question} == question
    assert sentence(saved) == answer.attrs["summary"]
    for words in ("38 degC or more", "gmst at 0.1 K", f"{answer.ratio.item():.3g} times as likely"):
        assert words in answer.attrs["summary"]


def test_answers_to_two_questions_go_in_one_dataset(fit):
    both = xr.Dataset({str(v): fit.evmiss.return_period(v, at=v / 40).period for v in (36, 38)})
    assert both["36"] < both["38"]


def test_a_sentence_for_one_of_many_answers():
    fit = heat((2, 70), sign=-1).evmiss.fit(covariates="year")
    answer = fit.evmiss.probability_ratio([-37, -60], reference={"year": [1960, 1980]})
    assert "summary" not in answer.attrs
    with pytest.raises(ValueError, match="one value in one cell"):
        sentence(answer)
    words = sentence(answer.isel(cell=1, value=0, reference_year=1))
    assert "In the climate of 2020, a value of -37 degC or less" in words
    assert "In the climate of 1980, it has" in words
    assert "is undefined" in sentence(answer.isel(cell=0, value=1, reference_year=0))


@pytest.mark.parametrize("year", [1900, 1975, 2030])
def test_a_year_stands_for_any_covariate_even_outside_the_record(fit, year, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    wanted = fit.evmiss.return_level(50, at={"gmst": GMST.sel(year=year).item()})
    found = xr.load_dataset(tmp_path / "fit.nc").evmiss.return_level(50, at={"year": year})
    refit = heat().evmiss.fit(covariates={"gmst": GMST}, at={"year": year}, return_periods=50)
    assert found.at_year == year
    for each in (found, refit):
        np.testing.assert_allclose(each.return_level_upper, wanted.return_level_upper, 1e-6)


def test_years_of_a_monthly_series_and_of_a_field():
    months = pd.date_range("1940-07", "2020-12", freq="MS")
    soi = xr.DataArray(np.random.default_rng(0).normal(size=len(months)), {"time": months})
    field = GMST * xr.DataArray([1, 2], dims="cell")
    fit = heat((2, 70)).evmiss.fit(covariates={"soi": soi, "local": field})
    answer = fit.evmiss.return_level(50, at={"year": [1960, 2000]})
    assert answer.return_level.dims == ("return_period", "year", "cell")
    np.testing.assert_allclose(answer.at_soi, [soi.sel(time=y).mean() for y in ("1960", "2000")])
    xr.testing.assert_allclose(
        answer.at_local.transpose("year", "cell"), field.sel(year=[1960, 2000])
    )
    early = fit.evmiss.return_level(50, at={"year": 1941, "local": 0.5})
    assert early.at_soi.item() == pytest.approx(soi.sel(time="1941").mean().item())
    for at in ({"year": 1940, "local": 0.5}, {"year": 1941}):  # Half a year, and a field
        with pytest.raises(ValueError, match="holds no value of"):
            fit.evmiss.return_level(50, at=at)


def test_a_seasons_covariate_is_not_guessed_from_whole_years():
    days = pd.date_range("1971", "2020-12-31")
    rng = np.random.default_rng(1)
    record = xr.DataArray(rng.normal(size=len(days)), {"time": days})
    months = pd.date_range("1950", "2020-12", freq="MS")
    soi = xr.DataArray(rng.normal(size=len(months)), {"time": months})
    fit = record.evmiss.fit(season="JJA", covariates={"soi": soi})
    summer = soi.sel(time=slice("1990-06", "1990-08")).mean().item()
    assert fit.evmiss.return_level(at={"year": 1990}).at_soi.item() == pytest.approx(summer)
    with pytest.raises(ValueError, match="holds no value of"):
        fit.evmiss.return_level(at={"year": 1960})


@pytest.mark.parametrize("value", [368, 309.95, 98.2, 3.68, -999])
def test_a_value_in_other_units_is_cautioned(fit, value):
    with pytest.warns(xevmiss.EvmissWarning, match="far outside"):
        answer = fit.evmiss.return_period(value)
    assert answer.cautions & FAR_OUTSIDE
    assert "far outside" in answer.attrs["summary"]


def test_a_year_that_missed_its_summer_does_not_hide_fahrenheit():
    x, r = gappy_maxima(0, mu=32.0, sigma=1.5, xi=-0.1)
    x[3], r[3] = 8.0, 0.25
    fit = quietly(table_of(x, r).evmiss.fit)
    assert quietly(fit.evmiss.return_period, 99).cautions & FAR_OUTSIDE


def test_a_record_breaking_event_is_not(fit):
    assert not fit.evmiss.return_period(fit.block_extreme.max() + 10).cautions & FAR_OUTSIDE
    lows = table_of(20 - gappy_maxima(1, xi=-0.3)[0], extreme="min").evmiss.fit()
    assert not lows.evmiss.return_period(0.0).cautions & FAR_OUTSIDE


def test_rain_in_metres_is_cautioned_as_a_lazy_answer_is_computed():
    rain = table_of(*gappy_maxima(2, (3, 50), mu=45.0, sigma=12.0)).chunk(cell=2).evmiss.fit()
    answer = rain.evmiss.return_period([0.08, 80])
    with pytest.warns(xevmiss.EvmissWarning, match="far outside"):
        assert ((answer.cautions & FAR_OUTSIDE > 0).values.T == [True, False]).all()


def test_a_year_given_as_a_temperature_is_cautioned(fit):
    with pytest.warns(xevmiss.EvmissWarning, match="covariate 'gmst' lies far outside"):
        assert fit.evmiss.return_level(100, at=2020).cautions & FAR_OUTSIDE
    with pytest.warns(xevmiss.EvmissWarning, match="far outside"):
        assert heat().evmiss.fit(covariates={"gmst": GMST}, at=288).cautions & FAR_OUTSIDE
    assert not fit.evmiss.return_level(100, at=4.0).cautions & FAR_OUTSIDE


def test_quantities_are_converted_or_refused(fit):
    kelvin, wanted = UNITS.Quantity(311.15, "K"), fit.evmiss.return_period(38).period.item()
    for value in (kelvin, [kelvin], xr.DataArray(UNITS.Quantity(np.array([311.15]), "K"))):
        assert fit.evmiss.return_period(value).period.item() == pytest.approx(wanted)
    assert fit.evmiss.return_level(at={"gmst": 500 * UNITS.mK}).at_gmst == 0.5
    bare = quietly(table_of(*gappy_maxima(0)).evmiss.fit)
    for each, value in [(fit, 38 * UNITS.mm), (bare, 12 * UNITS.mm)]:
        with pytest.raises(ValueError, match="plain numbers"):
            each.evmiss.return_period(value)


@pytest.mark.parametrize(
    "options", [{"seed": 1}, {"n_bootstrap": 50}, {"interval": None, "confidence": 0.9}]
)
def test_an_option_with_no_effect_warns(fit, options):
    for call in (heat().evmiss.fit, fit.evmiss.return_level):
        with pytest.warns(xevmiss.EvmissWarning, match=f"{[*options][-1]}= has no effect"):
            call(**options)
        with warnings.catch_warnings(action="error", category=xevmiss.EvmissWarning):
            call(**{"n_bootstrap": 20} | options | {"interval": "bootstrap"})


def test_n_bootstrap_has_a_limit(fit):
    for call in (heat().evmiss.fit, fit.evmiss.confint, fit.evmiss.goodness_of_fit):
        with pytest.raises(ValueError, match="over the limit"):
            call(n_bootstrap=10**9)


def test_trends_are_tested_with_the_false_discovery_rate_held():
    x, r = gappy_maxima(3, (60, 50))
    x[:20] += np.linspace(0, 3, 50)
    x[-1] = np.nan
    fit = table_of(x, r).chunk(cell=25).evmiss.fit(covariates="year", interval=None)
    found = trend_test(fit, 0.1)
    assert found.significant.chunks
    p = fit.trend_p_value.values
    ordered = np.sort(p[:-1])
    cut = ordered[ordered <= 0.1 * np.arange(1, 60) / 59].max()
    np.testing.assert_array_equal(found.significant, p <= cut)
    assert 5 < found.significant.sum() < (p < 0.1).sum()
    with pytest.raises(ValueError, match="no trend"):
        trend_test(quietly(table_of(x[0]).evmiss.fit), 0.05)


@pytest.mark.parametrize("covariates", [None, "year"])
def test_a_masked_fit_answers_for_the_cells_that_are_left(covariates):
    fit = quietly(heat((2, 70)).evmiss.fit, covariates=covariates)
    masked = fit.where(fit.cell > 0)
    for call, name in [("return_level", "return_level_upper"), ("return_period", "period")]:
        found, wanted = (getattr(each.evmiss, call)(37)[name] for each in (masked, fit))
        xr.testing.assert_allclose(found, wanted.where(fit.cell > 0))
