"""The Climate Data Store's layouts, from `open_record` and from xarray alike."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from samples import assert_equal, rain_grid

from xevmiss import open_record

GRID = rain_grid(3)
HOUR = pd.Timedelta("1h")
OPENERS = {
    "open_record": open_record,
    "unread": xr.open_dataset,
    "in memory": xr.load_dataset,
    "chunked": lambda path: xr.open_dataset(path, chunks={}),
    "one array": xr.open_dataarray,
}

pytestmark = pytest.mark.filterwarnings("error::xevmiss.EvmissWarning")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_blocks(data, expected, **options):
    found, right = (each.evmiss.blocks(edges="keep", **options) for each in (data, expected))
    for name in ("block", "block_extreme", "n_observed", "n_possible"):
        assert_array_equal(found[name], right[name])


def in_two_versions(record, labels=(1, 5)):
    """The last 60 days are preliminary. The 10 before have wrong preliminary values too."""
    age = xr.DataArray(np.arange(record.sizes["time"])[::-1], dims="time")
    final, early = record.where(age >= 60), record.where(age < 60, record + 500).where(age < 70)
    pair = {int(label): label for label in labels}
    both = xr.concat([{1: final, 5: early}[k] for k in pair], pd.Index(labels, name="expver"))
    return both.transpose("time", ...)


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("labels", [(1, 5), (5, 1), ("0001", "0005")])
def test_final_values_come_before_preliminary_ones(opener, labels):
    whole = GRID.fillna(0)
    in_two_versions(whole, labels).to_netcdf("a.nc")
    with OPENERS[opener]("a.nc") as record:
        assert_same_blocks(record, whole, block="MS")


def test_only_the_last_file_has_versions():
    whole = GRID.fillna(0)
    whole.isel(time=slice(700)).to_netcdf("1.nc")
    in_two_versions(whole.isel(time=slice(700, None))).to_netcdf("2.nc")
    assert_equal(open_record("?.nc"), whole)


def test_other_experiments_stay_apart():
    both = xr.concat([GRID, GRID + 1], pd.Index(["hz4f", "0001"], name="expver"))
    assert both.evmiss.blocks().sizes["expver"] == 2


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("has_step", [True, False])
def test_a_forecast_counts_when_it_is_valid(opener, has_step):
    starts = ("time", GRID.time.values - 48 * HOUR, {"standard_name": "forecast_reference_time"})
    forecasts = GRID.assign_coords(time=starts, valid_time=("time", GRID.time.values))
    (forecasts.assign_coords(step=48 * HOUR) if has_step else forecasts).to_netcdf("a.nc")
    with OPENERS[opener]("a.nc") as record:
        assert_same_blocks(record, GRID, block="MS")


@pytest.mark.parametrize("step", [0, 6])
def test_times_that_the_user_moved_stay_where_they_are(step):
    opened = GRID.assign_coords(step=step * HOUR, valid_time=GRID.time + step * HOUR)
    local = GRID.time.values - 30 * HOUR
    assert_same_blocks(opened.assign_coords(time=local), GRID.assign_coords(time=local), block="MS")


@pytest.mark.parametrize("opener", ["open_record", "in memory", "one array"])
@pytest.mark.parametrize(
    ("freq", "style", "dtype"),
    [("MS", "%Y%m%d", "i8"), ("MS", "%Y%m", "i4"), ("D", "%Y%m%d", "f8"), ("6h", "%Y%m%d%H", "i8")],
)
def test_dates_as_numbers(opener, freq, style, dtype):
    dates = pd.date_range("2002-09-01", periods=GRID.sizes["time"], freq=freq)
    numbers = dates.strftime(style).astype("i8").astype(dtype)
    GRID.assign_coords(time=numbers).rename(time="date").to_netcdf("a.nc")
    with OPENERS[opener]("a.nc") as record:
        assert_same_blocks(record, GRID.assign_coords(time=dates))


@pytest.mark.parametrize("opener", ["open_record", "in memory"])
@pytest.mark.parametrize("names", [["date"], ["valid_time"], ["valid_time", "time"]])
def test_dates_along_a_dimension_that_has_no_coordinate(opener, names):
    days = GRID.indexes["time"]
    along = {"date": days.strftime("%Y%m%d").astype(int), "valid_time": days, "time": days - HOUR}
    rows = GRID.drop_vars("time").rename(time="row").assign({n: ("row", along[n]) for n in names})
    rows.set_coords(names[1:]).to_netcdf("a.nc")
    with OPENERS[opener]("a.nc") as record:
        assert_same_blocks(record, GRID, block="MS")


def test_absolute_times_in_a_model_calendar():
    attrs = {"units": "day as %Y%m%d.%f", "calendar": "360_day"}
    time = ("time", [8500229.5, 8500230.5, 8500301.5], attrs)
    xr.Dataset({"tas": ("time", [1.0, 2, 3])}, {"time": time}).to_netcdf("a.nc")
    dates = xr.date_range("0850-02-29 12:00", periods=3, calendar="360_day", use_cftime=True)
    assert_array_equal(open_record("a.nc").time, dates)


@pytest.mark.parametrize(
    "numbers",
    [[1, 2, 3], [20010228, 20010229, 20010301], [200111, 200112, 200113], [2e5, 3e5, 4e5]],
)
def test_other_numbers_are_not_dates(numbers):
    with pytest.raises(ValueError, match="no time dimension"):
        xr.DataArray([1.0, 2, 3], {"time": numbers}).evmiss.blocks()


def test_a_covariate_is_dated_as_its_record_is():
    months = pd.date_range("1981", periods=360, freq="MS")
    noise = np.random.default_rng(0).gumbel(size=(2, 360))
    dated = xr.Dataset({"x": ("date", noise[0]), "index": ("date", noise[1])}, {"date": months})
    numbered = dated.assign_coords(date=months.strftime("%Y%m%d").astype(int))
    fits = [data.evmiss.fit(covariates="index", interval=None) for data in (numbered, dated)]
    assert_equal(*fits)


def test_the_old_layout_joins_the_new():
    old, new = GRID.isel(time=slice(365)), GRID.isel(time=slice(365, None))
    old.to_netcdf("1.nc")
    new = new.rename(time="valid_time").assign_coords(number=0)
    new = new.assign_coords(expver=("valid_time", ["0001"] * new.sizes["valid_time"]))
    new.rain.assign_attrs(GRIB_stepType="instant").to_netcdf("2.nc")
    record = open_record("?.nc")
    assert_array_equal(record.valid_time, GRID.time)
    assert_array_equal(record.rain, GRID.rain)
    assert record.rain.GRIB_stepType == "instant"
