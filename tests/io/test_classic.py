"""A classic NetCDF file is refused if, and only if, it has lost part of a value."""

import os

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import rain_series

from xevmiss import EvmissWarning, open_record
from xevmiss.io.classic import find_truncation

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
KINDS = st.sampled_from(["i1", "i2", "i4", "f4", "f8"])
DIMS = st.sampled_from([(), ("x",), ("time",), ("time", "x")])


def stored_bytes(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return [variable[...].tobytes() for variable in file.variables.values()]


@settings(max_examples=60)
@given(
    st.sampled_from(FORMATS),
    st.lists(st.tuples(KINDS, DIMS), min_size=1, max_size=3),
    st.sampled_from([None, 3]),
    st.integers(0, 500),
)
def test_any_layout(tmp_path, kind, variables, n_times, spare):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.setncatts({"spare": "x" * spare, "place": "Zürich", "levels": np.int16([1, 2, 3])})
        file.createDimension("time", n_times)
        file.createDimension("x", 3)
        for k, (dtype, dims) in enumerate(variables):
            ones = np.frombuffer(b"\1" * 72, dtype)[: 3 ** len(dims)].reshape([3] * len(dims))
            file.createVariable(f"é{k}", dtype, dims)[...] = ones
    with netCDF4.Dataset(path, "a") as file:
        file.delncattr("spare")
    whole = stored_bytes(path)
    while find_truncation(path) is None:
        assert stored_bytes(path) == whole
        os.truncate(path, path.stat().st_size - 1)
    assert stored_bytes(path) != whole


@pytest.mark.parametrize("size", [4, 30, 2000])
def test_a_file_that_was_cut_short_is_refused(tmp_path, size):
    rain_series(1).to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    os.truncate(tmp_path / "a.nc", size)
    with pytest.raises(ValueError, match=r"a\.nc cannot be read \(it.*header.*download"):
        open_record(tmp_path / "a.nc")


def test_one_that_xarray_opened_is_warned_of(tmp_path):
    path = tmp_path / "a.nc"
    rain_series(2)[["time", "rain"]].to_netcdf(path, format="NETCDF3_CLASSIC")
    os.truncate(path, path.stat().st_size - 400)
    with xr.open_dataset(path, drop_variables="time") as opened:
        record = opened.assign_coords(time=rain_series(2).time)
        with pytest.warns(EvmissWarning, match="truncated.*Download it again"):
            record.evmiss.blocks()
