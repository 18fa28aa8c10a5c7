import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import yearly_index

SOI = yearly_index()
STARTS = pd.date_range("1985", periods=SOI.size + 1, freq="YS")
MONTHS = pd.date_range("1985", periods=12 * SOI.size, freq="MS")
MONTHLY = pd.DataFrame({"SOI (hPa)": SOI.values.repeat(12), "nao": 1.0}, MONTHS.rename("date"))


def stamped_at_the_end(path):
    bounds = (("time", "nv"), np.stack([STARTS[:-1], STARTS[1:]], axis=1))
    time = ("time", STARTS[1:], {"bounds": "edges"}, {"units": "days since 1900-01-01"})
    xr.Dataset({"soi": ("time", SOI.values), "edges": bounds}, {"time": time}).to_netcdf(path)


def area_mean(path):
    coords = {"time": STARTS[:-1], "lat": [0.0], "lon": [0.0]}
    xr.DataArray(SOI.values[:, None, None], coords, name="tas").to_netcdf(path)


SAVED_AS = {
    "yearly.csv": lambda path: SOI.to_series().to_csv(path),
    "other_name.csv": lambda path: SOI.rename("index").to_series().to_csv(path, sep=";"),
    "monthly.csv": MONTHLY.to_csv,
    "yearly.nc": SOI.to_netcdf,
    "stamped_at_the_end.nc": stamped_at_the_end,
    "area_mean.nc": area_mean,
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_each_kind_of_file_gives_the_same_slope(fitted, grid_file, name):
    SAVED_AS[name](name)
    found = fitted(f"grid.nc --covariate soi={name}")
    np.testing.assert_allclose(found.covariate_soi, SOI.sel(year=slice(1990, 2009)))
    expected = grid_file.evmiss.fit(covariates={"soi": SOI})
    np.testing.assert_allclose(found.mu_slope_soi, expected.mu_slope_soi, rtol=1e-6)


def test_date_format_serves_a_covariate(fitted, refused, grid_file):
    MONTHLY.to_csv("soi.csv", date_format="%d/%m/%Y")
    assert "--date-format" in refused("fit grid.nc --covariate soi=soi.csv")
    found = fitted("grid.nc --covariate soi=soi.csv --date-format %d/%m/%Y")
    np.testing.assert_allclose(found.covariate_soi, SOI.sel(year=slice(1990, 2009)))


@pytest.mark.parametrize("name", ["both.csv", "both.nc"])
def test_a_covariate_beside_the_record(fitted, series_file, name):
    daily = SOI.sel(year=series_file.time.dt.year).drop_vars("year")
    both = series_file.assign(soi=daily)
    both.to_netcdf(name) if name.endswith(".nc") else both.to_dataframe().to_csv(name)
    found = fitted(f"{name} --covariate soi --covariate year --at soi=0")
    expected = series_file.evmiss.fit(covariates=[{"soi": SOI}, "year"], at={"soi": 0})
    np.testing.assert_allclose(found.return_level, expected.return_level, rtol=1e-6)


def test_a_covariate_that_differs_by_cell(fitted, grid_file):
    field = (SOI * grid_file.lon).rename("soi")
    field.to_netcdf("field.nc")
    expected = grid_file.evmiss.fit(covariates={"soi": SOI}).mu_slope_soi / grid_file.lon
    found = fitted("grid.nc --covariate soi=field.nc").mu_slope_soi
    xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("filler", [np.nan, "pending"])
def test_no_other_column_stands_in_for_a_spoilt_one(refused, grid_file, filler):
    SOI.rename("nao").to_dataframe().assign(soi=filler).to_csv("index.csv")
    assert "soi" in refused("fit grid.nc --covariate soi=index.csv")


def test_covariates_that_cannot_be_used(refused, grid_file, series_file):
    SOI.sel(year=slice(1995, None)).to_series().to_csv("short.csv")
    MONTHLY.to_csv("two.csv")
    assert "1990 to 1994" in refused("fit grid.nc --covariate soi=short.csv")
    assert "'nao'" in refused("fit grid.nc --covariate amo=two.csv")
    assert "absent.csv: no such file" in refused("fit grid.nc --covariate soi=absent.csv")
    assert "no variable 'soi'" in refused("fit grid.nc --covariate soi")
    assert "Give --covariate" in refused("fit series.csv --covariate soi")
    assert "would overwrite" in refused(
        "fit grid.nc --covariate nao=two.csv -o two.csv --overwrite"
    )
