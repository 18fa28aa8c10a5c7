"""A number that should not be trusted says so, and following the remedy mends it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import gappy_maxima, quietly, seasonal_cells, table_of

import xevmiss
from xevmiss.core.flags import CAUTIONS


def has(fit, name):
    return (fit.cautions & CAUTIONS[name].code).astype(bool)


def rain(n_years=30, seasonality=0.0):
    time = pd.date_range("1981", str(1981 + n_years), inclusive="left")
    scale = 8 * (1 + seasonality * np.cos(2 * np.pi * time.day_of_year.values / 365))
    return xr.DataArray(np.random.default_rng(3).exponential(scale), {"time": time}, name="rain")


@pytest.mark.parametrize(
    "options", [{"min_blocks": 3, "shape_prior": "geophysical"}, {"block": "MS"}]
)
def test_a_century_from_three_years(options):
    with pytest.warns(xevmiss.EvmissWarning, match="short_record"):
        rain(3).evmiss.fit(**options)
    assert not has(quietly(rain(3).evmiss.fit, return_periods=5, **options), "short_record")


def test_months_with_seasons():
    for record in (rain(seasonality=0.4), rain(seasonality=0.4).chunk(time=999)):
        with pytest.warns(xevmiss.EvmissWarning, match="seasonal_blocks"):
            assert has(record.evmiss.fit(block="MS").compute(), "seasonal_blocks")
    assert not rain(seasonality=0.4).evmiss.fit().cautions
    assert not rain().evmiss.fit(block="MS").cautions


@pytest.mark.parametrize(("sign", "extreme"), [(1, "min"), (-1, "max")])
def test_a_sign_that_the_data_never_have(sign, extreme):
    lows = np.maximum(np.random.default_rng(2).normal(1.3, 1, 40), 0)
    table = table_of(sign * lows, extreme=extreme)
    assert has(quietly(table.evmiss.fit), "impossible_sign")
    table.block_extreme.attrs["units"] = "degC"
    assert not has(quietly(table.evmiss.fit), "impossible_sign")


def test_a_maximum_in_other_units():
    maxima, _ = gappy_maxima(0)
    maxima[7] *= 10
    with pytest.warns(xevmiss.EvmissWarning, match="far_outside"):
        table_of(maxima).evmiss.fit()


@pytest.mark.parametrize("xi", [-0.2, 0.0, 0.2])
def test_sound_fits_stay_free_of_these_cautions(xi):
    fit = table_of(*gappy_maxima(1, (2000, 30), xi=xi)).evmiss.fit(interval=None)
    for name in ("short_record", "seasonal_blocks", "impossible_sign", "far_outside"):
        assert has(fit, name).mean() < 0.005


def test_a_refit_names_each_option_that_it_leaves_behind():
    options = {"shape_prior": "geophysical", "covariates": "year", "confidence": 0.9, "gap_risk": 2}
    fit = rain().evmiss.fit(**options)
    with pytest.warns(xevmiss.EvmissWarning, match="leaves behind") as caught:
        plain = fit.evmiss.fit(return_periods=200)
    assert all(f"{name}=" in str(caught[0].message) for name in options)
    xr.testing.assert_allclose(plain, rain().evmiss.fit(return_periods=200))
    assert plain.xevmiss_format == 1
    with pytest.warns(
        xevmiss.EvmissWarning, match="leaves behind the earlier fit's at='year=1990'"
    ):
        rain().evmiss.fit(covariates="year", at=1990).evmiss.fit(covariates="year")


@pytest.mark.filterwarnings("error")
def test_a_refit_that_keeps_every_option_is_silent():
    options = {"shape_prior": (0.1, 0.2), "covariates": "year", "method": "discard"}
    fit = rain().evmiss.fit(**options)
    xr.testing.assert_allclose(fit.evmiss.fit(**options), fit)


@pytest.mark.parametrize("method", ["events", "weight2", "adjust"])
def test_a_fit_can_be_made_again_with_its_own_model(method):
    from xevmiss.pipeline import refit

    options = {"method": method, "covariates": "year"} | (
        {"gap_risk": 2} if method != "weight2" else {}
    )
    record = seasonal_cells(0)
    fit = refit(quietly(record.evmiss.fit, **options), shape=0.0)
    xr.testing.assert_allclose(
        fit.return_level_upper, quietly(record.evmiss.fit, shape=0.0, **options).return_level_upper
    )


@pytest.mark.parametrize("dim", ["block", "station"])
@pytest.mark.parametrize(("units", "extreme"), [("in", "max"), ("mm", "min")])
def test_tables_of_different_kinds_are_not_joined_in_silence(dim, units, extreme, recwarn):
    record = rain().assign_attrs(units="mm")
    early, late = record.sel(time=slice("1995")), record.sel(time=slice("1996", None))
    joined = partial(
        xr.concat, dim=dim, data_vars="all", coords="different", compat="equals", join="outer"
    )
    joined([early.evmiss.blocks(), late.evmiss.blocks()]).evmiss.fit()
    assert not recwarn
    other = late.assign_attrs(units=units).evmiss.blocks(extreme=extreme)
    with pytest.warns(xevmiss.EvmissWarning, match="differ in their units, or maxima with minima"):
        joined([early.evmiss.blocks(), other]).evmiss.fit()
