import inspect
import pickle
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import assert_equal, rain_grid, rain_series

import xevmiss
from xevmiss import EvmissWarning
from xevmiss.io import files
from xevmiss.io.open import open_record

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_takes_every_option_of_the_table_reader():
    ours, readers = (inspect.signature(f).parameters for f in (open_record, xevmiss.read_table))
    assert {n: ours[n].default for n in list(readers)[1:]} == {
        n: readers[n].default for n in list(readers)[1:]
    }


@pytest.mark.parametrize("paths", ["a.nc", Path("a.nc"), ["a.nc"], "*.nc", ("./a.nc", "*.nc")])
def test_a_file_a_list_or_a_glob(paths):
    rain_grid(2).to_netcdf("a.nc")
    with open_record(paths) as record:
        assert record.rain.chunks
        xr.testing.assert_identical(record, rain_grid(2))
        xr.testing.assert_identical(pickle.loads(pickle.dumps(record)), rain_grid(2))
    rain_grid(1).to_netcdf("a.nc")  # It was released.


@pytest.mark.parametrize(
    ("paths", "options", "words"),
    [
        ([], {}, "empty"),
        (3, {}, "not int"),
        (xr.Dataset(), {}, "not Dataset"),
        ("a.nc", {"variable": "rian"}, "a.nc: There is no variable 'rian'. Did you mean 'rain'"),
        ("a.nc", {"dim": "day"}, "no dimension 'day'"),
        ("a.nc", {"wide": True}, "wide= is for text"),
        ("a.nc", {"date_format": "%Y"}, "date_format= is for text"),
        ("a.nc", {"missing_values": "M"}, "must be numbers"),
        ("a.nc", {"scale": 0}, "other than 0"),
        ("a.nc", {"scale": 2}, "Choose one with variable="),
        ("a.csv", {"group": "g"}, "group= is for NetCDF"),
    ],
)
def test_bad_calls(paths, options, words):
    rain_grid(1).assign(snow=lambda ds: ds.rain).to_netcdf("a.nc")
    rain_series(1).to_dataframe().to_csv("a.csv")
    with pytest.raises((ValueError, TypeError), match=words):
        open_record(paths, **options)


def test_a_variable_comes_with_its_bounds_and_places_but_no_other():
    record = rain_grid(1).assign(snow=lambda ds: ds.rain + 1, height=lambda ds: ds.lat * ds.lon)
    record["time_bnds"] = (
        record.time + xr.DataArray(pd.to_timedelta([0, 1], "D"), dims="nv").variable
    )
    record.to_netcdf("a.nc")
    assert set(open_record("a.nc", "snow")) == {"snow", "height", "time_bnds"}
    assert open_record("a.nc").snow.chunks


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_codes_are_gaps_before_the_scale(name):
    tenths = xr.DataArray([3, 99, 990, 7], {"time": pd.date_range("2000", periods=4)}, name="rain")
    tenths.to_netcdf(name) if name == "a.nc" else tenths.to_dataframe().to_csv(name)
    rain = open_record(name, missing_values=99, scale=0.1, units="mm").rain
    np.testing.assert_array_equal(rain, [0.3, np.nan, 99.0, 0.7])
    assert rain.units == "mm"


def test_scaled_values_do_not_keep_their_units_or_valid_range():
    record = rain_series(1)
    record.rain.attrs = {"units": "0.1 mm", "valid_max": 100.0}
    record.to_netcdf("a.nc")
    assert open_record("a.nc", scale=0.1).rain.units == "mm"
    with pytest.warns(EvmissWarning, match="no longer in '0.1 mm'"):
        scaled = open_record("a.nc", scale=100)
    assert list(scaled.rain.attrs) == ["xevmiss_warnings"]
    assert scaled.evmiss.blocks().block_extreme.values == 100 * record.rain.max().values
    with pytest.warns(EvmissWarning, match="No value was changed"):
        assert open_record("a.nc", units="in").rain.units == "in"


def test_a_file_with_one_step_in_a_chunk_is_read_in_few_tasks():
    rain_grid().to_netcdf("steps.nc", encoding={"rain": {"chunksizes": (1, 2, 3)}})
    assert open_record("steps.nc").rain.data.npartitions == 1


def test_chunks_are_whole_multiples_of_the_files_own(monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 50_000)
    rain_grid(shape=(4, 6)).to_netcdf("tiles.nc", encoding={"rain": {"chunksizes": (700, 2, 3)}})
    rain = open_record("tiles.nc").rain.data
    assert rain.npartitions > 1
    assert not np.any(np.array(rain.chunksize) % (700, 2, 3))


def test_dask_keys_follow_the_file_and_the_options():
    def name(**options):
        with open_record("?.nc", **options) as record:
            return record.rain.data.name

    rain_grid(2).isel(time=slice(300)).to_netcdf("a.nc")
    rain_grid(2).isel(time=slice(300, None)).to_netcdf("b.nc")
    first, coded = name(), name(missing_values=9)
    assert (name(), name(missing_values=9)) == (first, coded)
    assert len({first, coded, name(missing_values=8)}) == 3
    rain_grid(2).isel(time=slice(300)).fillna(0).to_netcdf("a.nc")
    assert name() != first


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_does_not_name_its_dimensions(version):
    group = pytest.importorskip("zarr").open_group("a.zarr", mode="w", zarr_format=version)
    group.create_array("rain", shape=(3,), dtype="f4")
    with pytest.raises(ValueError, match=r"a\.zarr does not name the dimensions"):
        open_record("a.zarr")


def test_a_damaged_zarr_chunk_names_the_store():
    rain_grid(2).to_zarr("a.zarr", zarr_format=2)
    Path("a.zarr/rain/0.0.0").write_bytes(b"not a chunk")
    with pytest.raises(ValueError, match=r"a\.zarr cannot be read"):
        open_record("a.zarr").load()


def test_starts_and_steps_become_valid_times():
    starts, steps = pd.date_range("2000-01-01 06:00", periods=5, freq="12h"), np.arange(1, 13)
    cube = xr.DataArray(np.arange(120.0).reshape(5, 12, 2), dims=("time", "step", "x"), name="tp")
    valid = starts.values[:, None] + steps.astype("m8[h]")
    cube.assign_coords(time=starts, step=steps, valid_time=(("time", "step"), valid)).to_netcdf(
        "a.nc"
    )
    tp = open_record("a.nc").tp
    assert list(tp.indexes["time"]) == list(pd.date_range("2000-01-01 07:00", periods=60, freq="h"))
    np.testing.assert_array_equal(tp, cube.values.reshape(60, 2))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_groups(name):
    """The time is at the top, and the places are one group down."""
    record = rain_grid(1)
    low = record.drop_vars(["time", "lat", "lon"])
    tree = {"/": record[["time"]].assign_attrs(source="top"), "land": record[["lat", "lon"]]}
    tree = xr.DataTree.from_dict(
        tree | {"land/low": low, "land/high": (2 * low).assign(hail=low.rain)}
    )
    tree.to_netcdf(name) if name == "a.nc" else tree.to_zarr(name)
    xr.testing.assert_identical(
        open_record(name, group="land/low"), record.assign_attrs(source="top")
    )
    assert_equal(open_record(name, "/land/high/rain"), 2 * record)
    assert_equal(open_record(name, "hail").hail, record.rain)
    for options in ({}, {"variable": "rain"}):
        with pytest.raises(ValueError, match=r"Several groups .* with group="):
            open_record(name, **options)
    with pytest.raises(ValueError, match="Did you mean '/land/low'"):
        open_record(name, group="land/lo")
    with pytest.raises(ValueError, match="'land/high/hail'"):
        open_record(name, "snow")


def test_the_only_group_with_a_record_is_found_with_its_links():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createDimension("gauge", 2)
        time = file.createVariable("time", "f8", "time")
        time[:], time.units = [0, 1, 2], "days since 2000-01-01"
        file.createVariable("places/lat", "f8", "gauge")[:] = [50, 51]
        flow = file.createVariable("data/flow", "f4", ("time", "gauge"))
        flow[:], flow.coordinates = np.arange(6).reshape(3, 2), "../places/lat"
    flow = open_record("a.nc").flow
    assert flow.lat.values.tolist() == [50, 51]
    assert flow.sel(time="2000-01-03").values.tolist() == [4, 5]
