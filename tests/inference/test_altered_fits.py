"""A fit is a Dataset, so people do arithmetic on it, average it and join it to others."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xevmiss

MAXIMA = xr.DataArray(
    np.random.default_rng(0).gumbel(300, 4, (40, 3)),
    {"year": range(1971, 2011), "station": ["a", "b", "c"]},
)


def fitted(extreme="max", **options):
    return xevmiss.from_blocks(MAXIMA, dim="year", extreme=extreme).evmiss.fit(**options)


def joined(*fits):
    return xr.concat(fits, "model", data_vars="all")


@pytest.mark.parametrize("change", [lambda f: f * 10, lambda f: f / 10, lambda f: f - 273.15])
@pytest.mark.parametrize("interval", [None, "delta"])
def test_arithmetic_on_a_whole_fit_is_named(change, interval):
    with xr.set_options(keep_attrs=True):
        fit = change(fitted())
    with pytest.warns(xevmiss.EvmissWarning, match="changed by arithmetic"):
        fit.evmiss.return_level(100, interval=interval)


def test_a_join_with_a_fixed_shape_is_named():
    with pytest.warns(xevmiss.EvmissWarning, match="another model"):
        joined(fitted(), fitted(shape=0)).evmiss.return_period(320, interval="delta")


@pytest.mark.parametrize("other", [{"extreme": "min"}, {"shape_prior": (0.3, 0.05)}])
@pytest.mark.parametrize("chunks", [None, {"station": 1}])
def test_only_the_cells_of_another_model_lose_their_limits(other, chunks):
    first = fitted()
    both = joined(first, fitted(**other))
    both = both.chunk(chunks) if chunks else both
    with pytest.warns(xevmiss.EvmissWarning, match="another model"):
        upper = both.evmiss.return_level().return_level_upper.compute()
    np.testing.assert_allclose(upper.isel(model=0), first.return_level_upper)
    assert upper.isel(model=1).isnull().all()


def test_an_average_of_fits_has_levels_but_no_profile():
    mean = fitted().mean("station", keep_attrs=True)
    with pytest.warns(xevmiss.EvmissWarning, match="averaging"):
        answer = mean.evmiss.return_level(100)
    assert answer.return_level.notnull().all()
    assert answer.return_level_upper.isnull().all()


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.where(f.station != "b"),
        lambda f: f.assign(
            {n: f[n].astype("f4") for n in ("mu", "sigma", "xi", "aic", "log_likelihood")}
        ),
        lambda f: joined(f, fitted(method="naive")),
    ],
)
def test_harmless_changes_keep_their_limits_in_silence(change):
    fit = fitted()
    with warnings.catch_warnings(action="error"):
        upper = change(fit).evmiss.return_level().return_level_upper.sel(station="a")
    assert (abs(upper - fit.return_level_upper.sel(station="a")) < 1e-3).all()
