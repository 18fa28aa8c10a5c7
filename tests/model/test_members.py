"""An ensemble's members are one sample."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import quietly, seasonal_cells

import xevmiss

YEARS = np.arange(1981, 2001)
NAMES = ["mu", "sigma", "xi", "return_level", "return_level_lower", "n_blocks"]


@pytest.fixture
def maxima():
    values = (
        np.random.default_rng(0).gumbel(40, 8, (20, 3, 4, 2))
        + 0.2 * np.arange(20)[:, None, None, None]
    )
    values[2, 1] = np.nan
    return xr.DataArray(
        values,
        {"year": YEARS, "run": list("abc"), "lead": [1, 2, 3, 4]},
        ("year", "run", "lead", "cell"),
    )


@pytest.mark.parametrize("is_lazy", [False, True])
def test_members_are_fitted_as_one_long_series(maxima, is_lazy, tmp_path):
    table = xevmiss.from_blocks(maxima.chunk(run=1, cell=1) if is_lazy else maxima)
    fit = table.evmiss.fit(members=["run", "lead"], covariates="year")
    assert (fit.mu.chunks is not None) == is_lazy
    years = xr.DataArray(np.repeat(YEARS, 12), dims="block")
    flat = xevmiss.from_blocks(maxima.values.reshape(240, 2), dim=0, blocks_per_year=1)
    alone = flat.evmiss.fit(covariates={"year": years})
    for name in [*NAMES, "mu_slope_year"]:
        np.testing.assert_allclose(fit[name], alone[name], rtol=1e-7)
    assert fit.year.values.tolist() == years.values.tolist()
    fit.to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert (saved.members, saved.xevmiss_format) == ("run lead", 2)
    np.testing.assert_allclose(
        saved.evmiss.return_level().return_level_lower, fit.return_level_lower
    )
    again = saved.evmiss.fit(covariates="year", members=["run", "lead"])
    np.testing.assert_allclose(again.return_level, fit.return_level)


def test_each_member_may_have_its_own_covariate(maxima):
    warming = xr.DataArray(
        np.random.default_rng(1).normal(size=(20, 3)), maxima[:, :, 0, 0].drop_vars("lead").coords
    )
    fit = xevmiss.from_blocks(maxima + 30 * warming).evmiss.fit(
        members=["run", "lead"], covariates={"warming": warming}
    )
    np.testing.assert_allclose(fit.mu_slope_warming, 30, atol=2)
    assert fit.at_warming == pytest.approx(warming[-1].mean())


@pytest.mark.parametrize(
    "options", [{}, {"method": "events"}, {"threshold": 4.0}, {"peaks_per_year": 3}, {"largest": 2}]
)
def test_the_members_of_a_record_add_their_likelihoods(options):
    one = seasonal_cells(0, n_cells=1).isel(cell=0)
    twice = xr.concat([one, one], pd.Index([1, 2], name="member"))
    alone = quietly(one.evmiss.fit, **options)
    for record in (twice, twice.chunk(member=1, time=2000)):
        fit = quietly(record.evmiss.fit, members="member", **options)
        np.testing.assert_allclose(fit.return_level, alone.return_level, rtol=1e-6)
        np.testing.assert_allclose(fit.xi_se * np.sqrt(2), alone.xi_se, rtol=1e-4)


def test_a_real_hindcast(data):
    rain = xr.load_dataset(data / "networks/unseen_seas5_rx3day.nc").svalbard
    fit = xevmiss.from_blocks(rain).evmiss.fit(members=["leadtime", "ensemble"], covariates="year")
    assert fit.n_blocks == rain.count()
    assert fit.mu_slope_year > 2 * fit.mu_slope_year_se
    exceeded = (rain > fit.evmiss.return_level(20, at={"year": rain.year}).return_level).mean()
    assert exceeded == pytest.approx(0.05, abs=0.01)
