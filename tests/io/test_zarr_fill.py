"""A fill value of 0 that nobody chose makes no gaps."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from samples import caught

from xevmiss import open_record

zarr = pytest.importorskip("zarr")

NOISE = np.random.default_rng(0).normal(size=730)
RAIN = NOISE.clip(0).round(1)
HEAT = 280 + NOISE


def store(folder, values, attrs=(), version=2, n_written=None, **options):
    """As zarr writes it, unless the options say otherwise. Its first time is 0 too."""
    group = zarr.open_group(folder / "a.zarr", mode="w", zarr_format=version)
    dims = {"dimension_names": ["time"]} if version == 3 else {}
    names = {} if version == 3 else {"_ARRAY_DIMENSIONS": ["time"]}
    time = group.create_array("time", shape=(730,), dtype="i4", **dims)
    time[:] = np.arange(730)
    time.attrs.update(names | {"units": "days since 2001-01-01"})
    array = group.create_array(
        "v", shape=(730,), dtype=values.dtype, chunks=(73,), **dims, **options
    )
    array[:n_written] = values[:n_written]
    array.attrs.update(names | dict(attrs))
    return folder / "a.zarr"


def read(path, **options):
    with caught() as messages, open_record(path, **options) as record:
        assert record.time.notnull().all()
        values = record.v.values
    return values, " ".join(messages)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("is_packed", [False, True])
def test_dry_days_are_values(tmp_path, version, is_packed):
    rain = np.where(np.arange(730) // 73 == 3, 0, RAIN)  # One chunk is dry, and so not stored.
    packed = (np.rint(rain * 10).astype("u2"), {"scale_factor": 0.1})
    values, said = read(store(tmp_path, *(packed if is_packed else (rain, {})), version))
    np.testing.assert_allclose(values, rain)
    assert not said


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
@pytest.mark.parametrize("code", [0, -9999])
def test_what_was_declared_is_missing(tmp_path, key, code):
    coded = np.where(NOISE > 1.5, code, RAIN)
    values, said = read(store(tmp_path, coded, {key: code}))
    assert_array_equal(values, np.where(coded == code, np.nan, coded))
    assert not said


def test_another_fill_value_was_chosen(tmp_path):
    values, said = read(store(tmp_path, RAIN, n_written=100, fill_value=-1))
    assert_array_equal(values, np.where(np.arange(730) < 100, RAIN, np.nan))
    assert not said


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("heat", "n_written"), [(HEAT - 280, 500), (HEAT, 700)])
def test_values_that_were_never_written_are_warned_of(tmp_path, version, heat, n_written):
    path = store(tmp_path, heat, version=version, n_written=n_written)
    assert "never written, open it with missing_values=0" in read(path)[1]
    values, said = read(path, missing_values=0)
    assert_array_equal(values, np.where(np.arange(730) < n_written, heat, np.nan))
    assert not said


@pytest.mark.parametrize("packing", [{}, {"dtype": "u2", "scale_factor": 0.01}])
def test_a_zero_that_was_given_to_xarray(tmp_path, packing):
    days = xr.date_range("2001", periods=730)
    heat = xr.DataArray(np.where(NOISE > 1, np.nan, HEAT), {"time": days}, name="v")
    options = {"zarr_format": 2, "consolidated": False}
    heat.to_zarr(tmp_path / "a.zarr", encoding={"v": packing | {"_FillValue": 0}}, **options)
    values, said = read(tmp_path / "a.zarr")
    assert ("missing_values=0" in said) == (not packing)
    if not packing:
        values, said = read(tmp_path / "a.zarr", missing_values=0)
    np.testing.assert_allclose(values, heat, atol=0.01)
    assert not said


@pytest.mark.parametrize(("values", "is_warned"), [(RAIN, True), (HEAT, False)])
def test_a_store_that_xarray_opened(tmp_path, values, is_warned):
    opened = xr.open_zarr(store(tmp_path, values), consolidated=False, drop_variables="time")
    opened = opened.assign_coords(time=xr.date_range("2001", periods=730))
    with caught() as messages:
        opened.evmiss.blocks().compute()
    assert any("open the store with xevmiss.open_record" in m for m in messages) == is_warned
