"""A fit is valid CF, keeps what describes its cells, and reopens as it was."""

import numpy as np
import pytest
import xarray as xr
from cf_checker import errors_in
from cf_units import Unit
from samples import rain_grid, rain_network, rain_series, yearly_index

import xevmiss

pytestmark = pytest.mark.filterwarnings("ignore:.*gaps_suspect")


def rotated_grid():
    record = rain_grid(calendar="360_day").rename(lat="rlat", lon="rlon")
    for name, kind in (("rlat", "latitude"), ("rlon", "longitude")):
        attrs = {"standard_name": f"grid_{kind}", "units": "degrees", "bounds": f"{name}_bnds"}
        record[name].attrs = attrs
        record[f"{name}_bnds"] = (name, "bnds"), record[name].values[:, None] + [-0.5, 0.5]
    lat, lon = np.meshgrid([50.0, 51.0], [7.0, 8.0, 9.0], indexing="ij")
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    record["pole"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    record.rain.attrs["grid_mapping"] = "pole"
    return record.assign_coords(
        lat=(("rlat", "rlon"), lat, rain_grid().lat.attrs),
        lon=(("rlat", "rlon"), lon, rain_grid().lon.attrs),
    )


def stations():
    record = rain_network().rename_vars(station="name").drop_indexes("name")
    record["name"].attrs = {"long_name": "station name", "cf_role": "timeseries_id"}
    lat = ("station", [50.0, 51.0, 52.0, 53.0], rain_grid().lat.attrs)
    return record.assign_coords(lat=lat).assign_attrs(featureType="timeSeries")


def saved(record, path):
    """With no fill values in coordinates, which CF forbids."""
    plain = {name: {"_FillValue": None} for name in record.variables if name != "rain"}
    record.assign_attrs(Conventions="CF-1.11").to_netcdf(path, encoding=plain)
    return path


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (rain_grid, {"covariates": "year", "trend": "location_scale"}),
        (rotated_grid, {}),
        (stations, {}),
    ],
)
def test_the_checker_finds_no_error(tmp_path, make, options):
    with xr.open_dataset(saved(make(), tmp_path / "record.nc")) as record:
        record.evmiss.fit(**options).to_netcdf(tmp_path / "fit.nc")
    assert errors_in(tmp_path / "fit.nc") == set()


def test_the_checker_can_find_one(tmp_path):
    fit = rain_grid().evmiss.fit()
    fit.mu.attrs["units"] = "bananas"
    fit.to_netcdf(tmp_path / "fit.nc")
    assert any("bananas" in error for error in errors_in(tmp_path / "fit.nc"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
@pytest.mark.parametrize(
    ("pattern", "variable"),
    [("grids/sfcWind_*", None), ("grids/prsn_*", None), ("stations/ahccd_*", "pr")],
)
def test_real_fits_have_no_error_that_the_input_lacks(data, tmp_path, pattern, variable):
    path = min(data.glob(pattern))
    with xr.open_dataset(path) as record:
        fit = record.evmiss.fit(variable)
    fit.to_netcdf(tmp_path / "fit.nc")
    assert errors_in(tmp_path / "fit.nc") <= errors_in(path)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "fit.nc"), fit)


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_coordinates_bounds_and_grid_mapping_are_kept(tmp_path, decode_coords):
    path = saved(rotated_grid(), tmp_path / "record.nc")
    with xr.open_dataset(path, decode_coords=decode_coords, chunks={}) as record:
        record.evmiss.fit().to_netcdf(tmp_path / "fit.nc")
    fit, record = xr.load_dataset(tmp_path / "fit.nc"), xr.load_dataset(path)
    for name in ("lat", "lon", "rlat", "rlat_bnds", "rlon_bnds", "pole"):
        xr.testing.assert_identical(fit[name].variable, record[name].variable)
    assert fit.return_level.grid_mapping == fit.block_extreme.grid_mapping == "pole"


def test_station_details_held_as_variables_become_coordinates():
    fit = stations().reset_coords().evmiss.fit()
    for name in ("name", "lat", "lon"):
        xr.testing.assert_identical(fit.mu.coords[name], stations()[name])


def test_units_and_long_names():
    soi = yearly_index().assign_attrs(units="hPa")
    fit = rain_grid().evmiss.fit(covariates=["year", {"soi": soi}], trend="location_scale")
    expected = {
        "mm": ["mu", "sigma", "sigma_se", "block_extreme", "return_level_se", "return_level_lower"],
        "mm/year": ["mu_slope_year", "mu_slope_year_se"],
        "mm/hPa": ["mu_slope_soi"],
        "hPa-1": ["log_sigma_slope_soi", "log_sigma_slope_soi_se"],
        "hPa": ["covariate_soi", "at_soi"],
        "year": ["return_period"],
        "1": ["xi", "xi_se", "n_observed", "n_possible", "n_blocks", "exposure", "trend_p_value"],
    }
    for units, names in expected.items():
        assert all(Unit(fit[name].units) == Unit(units) for name in names), units
    long_names = [fit[name].long_name for name in fit.data_vars]
    assert len(set(long_names)) == len(long_names)
    # The entries of the covariance matrix have different units.
    assert [name for name in fit.data_vars if "units" not in fit[name].attrs] == ["covariance"]


def packed(folder):
    encoding = {"rain": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32767}}
    rain_grid().to_netcdf(folder / "packed.nc", encoding=encoding)
    return xr.load_dataset(folder / "packed.nc").evmiss.fit()


FITS = {
    "packed": packed,
    "series": lambda _: rain_series().evmiss.fit(interval=None, return_periods=100, season=[12, 1]),
    "network": lambda _: rain_network().evmiss.fit(missing_values=[-1, -2], shape_prior=(0.0, 0.2)),
    "rotated": lambda _: rotated_grid().evmiss.fit(extreme="min", window=3, statistic="mean"),
    "trend": lambda _: rain_grid(calendar="noleap").evmiss.fit(covariates={"soi": yearly_index()}),
    "in seconds": lambda _: rain_series().rain.assign_attrs(units="seconds").evmiss.fit(block=200),
    "no blocks": lambda _: rain_series().isel(time=slice(30)).evmiss.fit(),
    "maxima": lambda _: xevmiss.from_blocks(rain_series().rain.values[:30]).evmiss.fit(),
}


@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_fit_reopens_identical_and_saves_again(tmp_path, name):
    fit = reopened = FITS[name](tmp_path)
    for path in (tmp_path / "first.nc", tmp_path / "second.nc"):
        reopened.to_netcdf(path)
        # Older versions of xarray read any variable in seconds as a duration.
        reopened = xr.load_dataset(path, decode_timedelta=False)
        xr.testing.assert_identical(reopened, fit)
    assert str(reopened.evmiss.summary()) == str(fit.evmiss.summary())
