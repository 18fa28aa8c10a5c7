"""The commands about the years to come give what the calls do."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xevmiss

pytestmark = pytest.mark.slow

YEARS = np.arange(1960, 2101)
WARMING = pd.Series(0.01 * (YEARS - 1960), pd.Index(YEARS, name="year"), name="warming")


@pytest.fixture
def maxima():
    values = np.random.default_rng(0).gumbel(40 + 30 * WARMING.values[:60], 8, (20, 60))
    maxima = xr.DataArray(values, {"station": range(20), "year": YEARS[:60]}, name="rain")
    maxima.to_netcdf("maxima.nc")
    WARMING[:60].to_csv("observed.csv")
    WARMING.to_csv("scenario.csv")
    return maxima


@pytest.fixture
def fit(maxima, fitted):
    return fitted("maxima.nc --covariate warming=observed.csv --slope-prior warming=20,10")


def test_the_flags_of_the_preset_and_the_prior(fit, fitted):
    assert fit.slope_prior == "warming=20.0,10.0"
    line = "maxima.nc --preset design --covariate year --interval none"
    assert fitted(line).slope_prior == "adaptive"
    assert fitted(f"{line} --slope-prior -1 2").slope_prior.tolist() == [-1, 2]
    bare = fitted(f"{line} --slope-prior none --pool none --low-outliers none")
    assert not {"slope_prior", "pool", "low_outliers"} & set(bare.attrs)


def test_design_level_and_risk(fit, run):
    life = "out.nc --years 2030 2079 --covariate warming=scenario.csv --interval profile"
    run(f"design-level {life} --risk 0.1 0.5 --output levels.csv")
    asked = {"years": (2030, 2079), "covariates": {"warming": WARMING}, "interval": "profile"}
    wanted = fit.evmiss.design_level(risk=[0.1, 0.5], **asked).transpose("station", ...)
    table = pd.read_csv("levels.csv")
    np.testing.assert_allclose(
        table["design_level_upper"], wanted.design_level_upper.values.ravel()
    )
    assert table["risk"][:2].tolist() == [0.1, 0.5]
    printed = run(f"risk {life} --point station=0 --value {table['design_level'][0]}").stdout
    assert "at least once in 2030 to 2079 is 10% (95% interval" in " ".join(printed.split())


def test_mistakes_are_told_in_flags(fit, refused):
    assert "--years 2030,2079" in refused("design-level out.nc")
    assert "--covariate" in refused("design-level out.nc --years 2030 2079")
    assert "--value" in refused("risk out.nc --years 2030 2079")
    assert "outside the rules" in refused("backtest maxima.nc --rule 'a=--scale 2'")


def test_the_risk_plot(fit, run, tmp_path):
    run("plot out.nc --point station=3 --years 2030,2079 --covariate warming=1.2")
    assert (tmp_path / "out_risk.png").stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
def test_backtest(maxima, run):
    rules = "--rule plain= --rule 'warming=--covariate warming=observed.csv'"
    printed = run(
        f"backtest maxima.nc {rules} --return-period 20 --held-out 15 -o found.csv"
    ).stdout
    rules = {"plain": {}, "warming": {"covariates": {"warming": WARMING}}}
    table = xevmiss.from_blocks(maxima, dim="year")
    wanted = table.evmiss.backtest(rules, return_period=20, held_out=15)
    pd.testing.assert_frame_equal(pd.read_csv("found.csv", index_col="rule"), wanted)
    assert "fitted to 1960-2004, scored on 2005-2019" in printed
