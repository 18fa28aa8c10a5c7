"""Files that are opened twice, or that change after they were opened."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import assert_equal, rain_grid

from xevmiss import open_record
from xevmiss.io import netcdf
from xevmiss.io.files import identify_content

pytestmark = pytest.mark.slow

GRID = rain_grid(2)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(netcdf, "WORTH_INFLATING", 0)


def write_packed(path, scale, kind):
    packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -1, "zlib": kind == "deflated"}
    record = GRID.assign_coords(label=("lat", ["a", "b"])) if kind == "text" else GRID
    record.to_netcdf(
        path, format="NETCDF3_64BIT" if kind == "classic" else None, encoding={"rain": packing}
    )


def replace_keeping_the_date(new, old):
    shutil.copystat(old, new)
    os.replace(new, old)


@pytest.mark.parametrize("change", [os.replace, shutil.copyfile, replace_keeping_the_date])
@pytest.mark.parametrize("kind", ["deflated", "plain", "text", "classic"])
def test_a_changed_file_is_refused_until_it_is_opened_again(change, kind):
    write_packed("a.nc", 0.01, kind)
    write_packed("new.nc", 0.1, kind)
    expected = xr.load_dataset("new.nc")
    with open_record("a.nc") as old:
        old.compute()
        change("new.nc", "a.nc")
        with pytest.raises(ValueError, match=r"a\.nc has changed since it was opened"):
            old.compute()
        with open_record("a.nc") as new:
            assert new.rain.data.name != old.rain.data.name
            assert_equal(new, expected)


def test_a_changed_grib_file_is_refused():
    eccodes = pytest.importorskip("eccodes")
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    messages = []
    for day in (20010101, 20010102):
        eccodes.codes_set(handle, "dataDate", day)
        messages.append(eccodes.codes_get_message(handle))
    eccodes.codes_release(handle)
    Path("a.grib").write_bytes(messages[1])
    record = open_record("a.grib")
    Path("a.grib").write_bytes(b"".join(messages))
    with pytest.raises(ValueError, match="has changed since it was opened"):
        record.load()


def test_new_permissions_or_a_faithful_copy_are_no_change():
    GRID.to_netcdf("a.nc")
    with open_record("a.nc") as record:
        os.replace(shutil.copy2("a.nc", "copy.nc"), "a.nc")
        os.chmod("a.nc", 0o400)
    assert_equal(record, GRID)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("group", [None, "land"])
def test_a_corrected_store_gets_new_task_names(version, group):
    options = {"zarr_format": version, "consolidated": False, "group": group}
    GRID.to_zarr("a.zarr", encoding={"rain": {"chunks": (100, 2, 3)}}, **options)
    before = open_record("a.zarr").rain.persist()
    assert open_record("a.zarr").rain.data.name == before.data.name
    late = {"time": slice(600, 700)}
    (GRID.isel(late) + 1).drop_vars(GRID.coords).to_zarr("a.zarr", region=late, **options)
    change = (open_record("a.zarr").rain - before).max(["lat", "lon"])
    np.testing.assert_allclose(change.fillna(0), np.arange(change.size) // 100 == 6, atol=1e-9)


@pytest.mark.parametrize("is_removed", [False, True])
def test_a_store_that_was_replaced_or_removed_is_refused(is_removed):
    GRID.to_zarr("a.zarr", consolidated=False)
    record = open_record("a.zarr")
    shutil.rmtree("a.zarr")
    if not is_removed:
        GRID.to_zarr("a.zarr", consolidated=False, encoding={"rain": {"scale_factor": 0.1}})
    with pytest.raises(ValueError, match="must stay there" if is_removed else "has changed"):
        record.load()


def test_a_file_has_one_identity_by_any_path():
    Path("a.nc").write_bytes(b"one")
    Path("link.nc").symlink_to("a.nc")
    assert identify_content("link.nc") == identify_content(Path("a.nc").absolute())
    with pytest.raises(FileNotFoundError):
        identify_content("absent.nc")


OPENED_TWICE = """
import gc, xarray as xr, xevmiss
ours, theirs = xevmiss.open_record, xr.open_dataset
for keep, again in [(ours, ours), (theirs, ours), (ours, theirs)]:
    with keep("a.nc") as kept:
        for _ in range(8):
            with again("a.nc") as record:
                record.load()
            again("a.nc").close() if again is theirs else again("a.nc").load()
            gc.collect()
        assert kept.load().equals(record)
"""


def test_a_file_with_text_can_be_open_twice():
    GRID.assign_coords(label=("lat", ["north", "south"])).to_netcdf("a.nc")
    subprocess.run([sys.executable, "-c", OPENED_TWICE], check=True)
