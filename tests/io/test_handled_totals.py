"""Totals stay right, or are warned of, after what users do to them in xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xevmiss import EvmissWarning, open_record
from xevmiss.report.words import place_words

pytestmark = pytest.mark.filterwarnings("error::xevmiss.EvmissWarning")

HOUR = pd.Timedelta("1h")
HOURS = pd.date_range("2003-12-27", periods=240, freq="h")
RNG = np.random.default_rng(0)
RAIN = pd.Series(RNG.exponential(1, 240) * (RNG.random(240) < 0.4), HOURS)
DAYS = RAIN.groupby((HOURS - HOUR).floor("D"))
RIGHT = DAYS.sum()[1:-1]
LABELS = {"GRIB_stepType": "accum", "GRIB_paramId": 228, "long_name": "Total precipitation"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def download(values=RAIN, is_old=False):
    """ERA5 at one place, in the store's new layout or its old one."""
    array = xr.DataArray(values.to_numpy(), {"time": HOURS}, name="tp")
    if is_old:
        encoding = {"time": {"units": "hours since 1900-01-01", "dtype": "i4"}}
        array.assign_attrs(long_name="Total precipitation").to_netcdf("a.nc", encoding=encoding)
    else:
        array.assign_attrs(LABELS).assign_coords(expver=("time", [1] * 240)).to_netcdf("a.nc")
    return xr.load_dataarray("a.nc")


def without_attrs(array):
    bare = array.copy()
    bare.attrs = {"units": "mm"}
    return bare


def days_of(record):
    table = record.evmiss.blocks(step="D", statistic="sum", block="D", edges="keep")
    return table.block_extreme.compute().reindex(block=RIGHT.index).values


def cube_of(values, first_start, n_leads):
    """As cfgrib opens ECMWF's short forecasts, with gaps outside the hours that were asked for."""
    starts = pd.date_range(first_start, HOURS[-1], freq=n_leads * HOUR)
    leads = pd.to_timedelta(np.arange(1, n_leads + 1), "h")
    valid = starts.values[:, None] + leads.values
    data = values.reindex(valid.ravel()).to_numpy().reshape(valid.shape)
    cube = xr.DataArray(data, {"time": starts, "step": leads}, name="tp", attrs=LABELS)
    return cube.assign_coords(valid_time=(cube.dims, valid), surface=0.0)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("values", [RAIN, DAYS.cumsum()], ids=["ERA5", "ERA5-Land"])
def test_a_download_that_lost_its_attributes_or_its_name(values, is_old):
    array = download(values, is_old)
    np.testing.assert_allclose(days_of(without_attrs(array)), RIGHT)
    np.testing.assert_allclose(days_of(array.rename("rain")), RIGHT)


def test_a_cube_that_lost_its_attributes():
    era5, land = cube_of(RAIN, "2003-12-26 18:00", 12), cube_of(DAYS.cumsum(), "2003-12-26", 24)
    np.testing.assert_allclose(days_of(without_attrs(era5)), RIGHT)
    np.testing.assert_allclose(days_of(without_attrs(land)), RIGHT)


def test_the_name_alone_is_no_label():
    gauge = xr.DataArray(RAIN.to_numpy(), {"time": HOURS}, name="tp")
    np.testing.assert_allclose(days_of(gauge), RAIN.resample("D").sum()[RIGHT.index])


def test_a_new_variable_has_the_periods_of_the_only_one():
    download(DAYS.cumsum())
    with open_record("a.nc") as record:
        record["rain"] = without_attrs(record.tp)
        np.testing.assert_allclose(days_of(record.rain), RIGHT)


def test_a_variable_beside_a_total_does_not_take_its_periods():
    tp = download()
    xr.Dataset({"tp": tp, "other": without_attrs(tp)}).to_netcdf("both.nc")
    with open_record("both.nc") as record:
        np.testing.assert_allclose(days_of(record.other), RAIN.resample("D").sum()[RIGHT.index])


def test_hours_that_were_moved_to_their_starts_and_cut_are_warned_of():
    array = download()
    moved = array.assign_coords(time=HOURS - HOUR).sel(time=slice("2003-12-27", "2004-01-04"))
    with pytest.warns(EvmissWarning, match="took an hour"):
        days_of(moved)
    local = array.assign_coords(time=HOURS + 8 * HOUR)
    found = days_of(local.sel(time=slice("2003-12-28 01:00", "2004-01-05 00:00")))
    right = RAIN.groupby((HOURS + 7 * HOUR).floor("D")).sum()[RIGHT.index]
    np.testing.assert_allclose(found[1:], right[1:])


def test_the_times_of_a_text_file_were_not_moved():
    download(DAYS.cumsum()).to_series().to_csv("a.csv")
    record = open_record("a.csv", accumulation="running")
    np.testing.assert_allclose(days_of(record), RIGHT, atol=1e-12)


def test_the_last_step_of_each_day_counts_in_that_day():
    cube_of(DAYS.cumsum(), "2003-12-26", 24).to_netcdf("cube.nc")
    cube = xr.load_dataarray("cube.nc", decode_timedelta=True)
    np.testing.assert_allclose(days_of(cube.isel(step=-1)), RIGHT)


@pytest.mark.parametrize(
    ("values", "start", "n_leads"),
    [(RAIN, "2003-12-26 18:00", 12), (DAYS.cumsum(), "2003-12-26", 24)],
    ids=["ERA5", "ERA5-Land"],
)
def test_cubes_of_months_share_the_forecast_that_lies_across_them(values, start, n_leads):
    for year in ("2003", "2004"):
        cube = cube_of(values.loc[year], start, n_leads)
        cube.dropna("time", how="all").to_netcdf(f"{year}.nc")
    with open_record(["2004.nc", "2003.nc"]) as record:
        np.testing.assert_allclose(days_of(record), RIGHT)


def test_midnights_of_era5_land_on_another_grid_are_given_a_remedy_that_works():
    midnights = download(DAYS.cumsum())[::24].assign_attrs(GRIB_iDirectionIncrementInDegrees=0.5)
    midnights.to_netcdf("midnights.nc")
    with open_record("midnights.nc") as record, pytest.warns(EvmissWarning, match="'running'"):
        assert np.isnan(days_of(record)).all()
    with open_record("midnights.nc", accumulation="running") as record:
        np.testing.assert_allclose(days_of(record), RIGHT)


def test_many_steps_that_are_in_no_strand_are_warned_of():
    starts = pd.date_range("2001", periods=50, freq="7D")
    leads = pd.to_timedelta(np.arange(1, 10), "D")
    cube = xr.DataArray(RNG.gumbel(size=(50, 9)), {"time": starts, "step": leads})
    with pytest.warns(EvmissWarning, match="98 of the 450 forecast steps are left out"):
        cube.evmiss.blocks(edges="keep")


def test_a_place_in_radians_is_named_in_degrees():
    coords = {"clat": ((), np.radians(65.5), {"standard_name": "latitude", "units": "radian"})}
    assert place_words(xr.Dataset(coords=coords | {"height": 2.0})) == "clat 65.5°, height 2"
