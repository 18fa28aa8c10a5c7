"""A chunk's name changes whenever its values may, and only then."""

import os

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from samples import rain_grid

import xevmiss
from xevmiss.core.compat import chunk_keys, task_nodes, unfused_tasks
from xevmiss.io.identity import Identities

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated|Zarr V3)")
GRID = rain_grid(n_years=2)
FACTOR = 2


def names_of(array):
    identities = Identities()
    identities.graph = task_nodes(unfused_tasks(array.data))
    return [identities.of_key(key) for key in chunk_keys(array.data)]


def scale(values):
    return FACTOR * np.abs(values)


def apply(function, array):
    return xr.apply_ufunc(function, array, dask="parallelized", output_dtypes=[float])


CHANGES = [
    lambda x: x,
    lambda x: x + 1,
    lambda x: x + 1.0000000001,
    lambda x: x - 1,
    lambda x: 1 - x,
    lambda x: x.astype("f4"),
    lambda x: np.sqrt(x),
    lambda x: np.log(x),
    lambda x: x.where(x > 5),
    lambda x: x.where(x.lat > 40),
    lambda x: x.where(x.lat > 41),
    lambda x: x.isel(lon=[0, 2]),
    lambda x: x.isel(lon=[2, 0]),
    lambda x: x.shift(time=1),
    lambda x: x.max("lon"),
    lambda x: x.min("lon"),
    lambda x: x.rolling(time=3).mean(),
    lambda x: x.rolling(time=4).mean(),
    lambda x: x - x.mean("time"),
    lambda x: x.groupby("time.season") - x.groupby("time.season").mean(),
    lambda x: x.chunk(time=100),
    lambda x: x.coarsen(time=2).sum(),
    lambda x: apply(scale, x),
    lambda x: apply(lambda values: values * 3, x),
    lambda x: apply(lambda values: values * 4, x),
]


def test_each_change_has_a_name_of_its_own_that_lasts(tmp_path):
    GRID.to_netcdf(tmp_path / "x.nc")
    found = []
    for _ in range(2):
        with xr.open_dataset(tmp_path / "x.nc", chunks={"time": 400}) as opened:
            found.append([names_of(change(opened.rain))[0] for change in CHANGES])
    assert found[0] == found[1]
    assert len(set(found[0])) == len(CHANGES)


def test_what_a_function_uses_is_part_of_it(monkeypatch):
    before = names_of(apply(scale, GRID.rain.chunk()))
    monkeypatch.setitem(globals(), "FACTOR", 3)
    assert names_of(apply(scale, GRID.rain.chunk())) != before


def test_values_in_memory_are_named_chunk_by_chunk():
    changed = GRID.rain.copy()
    changed[-1, 0, 0] += 1e-9
    before, after = (names_of(array.chunk(time=400)) for array in (GRID.rain, changed))
    assert before[0] == after[0]
    assert before[1] != after[1]


OPENERS = {"ours": xevmiss.open_record, "xarray": lambda path: xr.open_dataset(path, chunks={})}


@pytest.mark.parametrize("opener", OPENERS)
def test_a_rewritten_chunk_of_a_zarr_store_is_noticed(tmp_path, opener):
    path = tmp_path / "x.zarr"
    GRID.assign(other=GRID.rain).chunk(time=400).to_zarr(path)
    opened = OPENERS[opener](path)
    before = names_of(opened.rain)
    assert names_of(OPENERS[opener](path).rain) == before != names_of(opened.other)
    xr.Dataset({"rain": GRID.rain.variable[:9] + 1}).to_zarr(path, region={"time": slice(0, 9)})
    assert names_of(opened.rain)[0] != before[0]


def test_a_replaced_file_is_not_named_with_the_values_of_the_old(tmp_path):
    GRID.to_netcdf(tmp_path / "x.nc")
    (GRID + 1).to_netcdf(tmp_path / "new.nc")
    with xr.open_dataset(tmp_path / "x.nc", chunks={}) as opened:
        before = names_of(opened.rain)
        os.replace(tmp_path / "new.nc", tmp_path / "x.nc")
        assert names_of(opened.rain) != before
        np.testing.assert_array_equal(opened.rain, GRID.rain + 1)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="Only Linux says so.")
def test_a_replaced_file_with_text_is_refused(tmp_path):
    for name in ("x.nc", "new.nc"):
        GRID.assign_coords(lat=["north", "south"]).to_netcdf(tmp_path / name)
    with xr.open_dataset(tmp_path / "x.nc", chunks={}) as opened:
        assert names_of(opened.rain)
        os.replace(tmp_path / "new.nc", tmp_path / "x.nc")
        with pytest.raises(ValueError, match="has been replaced since"):
            names_of(opened.rain)


def load_by_numpy(values):
    return values + np.load("offsets.npy")


def ask_the_system(values):
    return values + len(os.listdir())


def from_delayed(task):
    return GRID.rain.copy(data=dask.array.from_delayed(task, GRID.rain.shape, float))


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (apply(load_by_numpy, GRID.rain.chunk()), "'load_by_numpy' uses 'load'"),
        (apply(ask_the_system, GRID.rain.chunk()), "depends on os"),
        (from_delayed(dask.delayed(np.load)("x.npy")), "depends on numpy.*load"),
        (from_delayed(dask.delayed(xr.open_dataarray)("x.nc").values), "open_dataarray"),
    ],
)
def test_what_may_read_unseen_files_is_refused(record, reason, tmp_path):
    with pytest.raises(ValueError, match=f"could not tell if this record changed.*{reason}"):
        record.evmiss.blocks(checkpoint=tmp_path)


def test_a_store_in_memory_is_refused():
    store = {}
    GRID.to_zarr(store)
    with pytest.raises(ValueError, match="read from a MemoryStore"):
        names_of(xr.open_zarr(store).rain)
