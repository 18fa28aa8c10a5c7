"""Types of data, packing and codes for missing values."""

import numpy as np
import pytest
import xarray as xr
from samples import caught, network, series


@pytest.mark.parametrize("dtype", ["i1", "u2", "i4", "i8", "f2", "f4", ">f4", ">i2"])
@pytest.mark.parametrize("extreme", ["max", "min"])
def test_any_numeric_type_gives_the_same_table(dtype, extreme):
    record = network(end="1983-12-31").round()
    expected = getattr(record.groupby("time.year"), extreme)().T
    for each in (record.astype(dtype), record.astype(dtype).chunk(time=400)):
        np.testing.assert_array_equal(each.evmiss.blocks(extreme=extreme).block_extreme, expected)


@pytest.mark.parametrize("dtype", ["Int64", "Float64"])
def test_nullable_columns_of_pandas_have_gaps(dtype):
    column = series(end="1982-12-31").round().to_series().astype(dtype)
    column.iloc[5] = None
    table = column.to_frame().to_xarray().evmiss.blocks()
    assert table.n_observed.values.tolist() == [364, 365]


@pytest.mark.parametrize("opening", [{}, {"mask_and_scale": False}, {"chunks": {"time": 300}}])
def test_packed_data_is_unpacked(tmp_path, opening):
    record = network(end="1983-12-31").round(1)
    record[0, 3] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.1, "add_offset": 20, "_FillValue": -32768}
    record.to_netcdf(tmp_path / "x.nc", encoding={"x": packing})
    with xr.open_dataset(tmp_path / "x.nc", **opening) as opened:
        xr.testing.assert_allclose(opened.evmiss.blocks(), record.evmiss.blocks())


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("stored", "named"),
    [(-99.9, -99.9), (0, 0), (1e20, [-9999, 1e20]), (9.96921e36, 9.97e36), (-999, {-999, 1e300})],
)
def test_a_code_is_missing(dtype, stored, named):
    record = series(end="1982-12-31").astype(dtype)
    coded, gappy = record.copy(), record.copy()
    coded[10:20], gappy[10:20] = stored, np.nan
    with caught():
        xr.testing.assert_equal(coded.evmiss.blocks(missing_values=named), gappy.evmiss.blocks())


def test_a_value_near_a_code_is_kept():
    record = series(end="1981-12-31")
    record[0] = -99.91
    assert record.evmiss.blocks(missing_values=-99.9).n_observed == 365


def test_the_one_variable_in_time_is_chosen():
    record = network(end="1982-12-31")
    dataset = record.to_dataset().assign(
        height=("station", [1.0, 2.0, 3.0]),
        flag=("time", np.full(730, "ok")),
        crs=("time", np.zeros(730), {"grid_mapping_name": "latitude_longitude"}),
    )
    xr.testing.assert_equal(dataset.evmiss.blocks(), record.evmiss.blocks())
