"""Packed downloads give the record that their unpacked files give, and leave nothing behind."""

import bz2
import gc
import gzip
import io
import lzma
import pickle
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import assert_equal, rain_grid, rain_series

from xevmiss import open_record, read_table
from xevmiss.io import archives

GRID = rain_grid(2)
YEARS = [GRID.isel(time=slice(365)), GRID.isel(time=slice(365, None))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "deep" / "scratch"
    folder.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    archives._kept.clear()


def as_bytes(content):
    if isinstance(content, bytes):
        return content
    content.to_netcdf("member.tmp")
    return Path("member.tmp").read_bytes()


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, as_bytes(content))
    return path


def tarred(path, members, mode="w:gz"):
    with tarfile.open(path, mode) as archive:
        for name, content in members.items():
            item, content = tarfile.TarInfo(name), as_bytes(content)
            item.size = len(content)
            archive.addfile(item, io.BytesIO(content))
    return path


@pytest.mark.parametrize("name", ["a.nc.gz", "a.nc", "download"])
@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_file_is_known_by_its_content(module, name):
    Path(name).write_bytes(module.compress(as_bytes(GRID)))
    with open_record(name) as record:
        assert record.rain.chunks
        xr.testing.assert_identical(record, GRID)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_years_are_joined_and_side_files_left_out(pack):
    members = {"b/2.nc": YEARS[1], "1.nc": YEARS[0], "provenance.json": b"{}", "about.txt": b"a,b"}
    pack("a.nc", members | {"__MACOSX/._1.nc": b"\0\5"})
    xr.testing.assert_identical(open_record("a.nc"), GRID)


def test_totals_and_instants_of_each_year_become_one_record():
    for k, year in enumerate(YEARS):
        total = year.rain.assign_attrs(GRIB_stepType="accum")
        zipped(f"{k}.zip", {"instant.nc": (year + 1).rename(rain="t2m"), "accum.nc": total})
    record = open_record("?.zip")
    assert_equal(record, GRID.assign(t2m=GRID.rain + 1))
    assert record.rain.GRIB_stepType == "accum"
    assert_equal(open_record("?.zip", "rain"), GRID)
    with pytest.raises(ValueError, match=r"0\.zip: There is no variable 'rian'.*'rain', 't2m'"):
        open_record("?.zip", "rian")


def test_variables_at_different_times_are_opened_one_at_a_time():
    late = GRID.assign_coords(time=GRID.time + np.timedelta64(6, "h"))
    zipped("a.zip", {"avgua.nc": GRID.rename(rain="t2m"), "avgad.nc": late})
    with pytest.raises(ValueError, match=r"'rain', 't2m', at different times.*variable="):
        open_record("a.zip")
    assert_equal(open_record("a.zip", "rain"), late)


@pytest.mark.parametrize("base", [".", "a.zarr"])
def test_a_zipped_store(base):
    GRID.to_zarr("stores/a.zarr", consolidated=False)
    shutil.make_archive("a", "zip", "stores/a.zarr" if base == "." else "stores", base)
    assert_equal(open_record("a.zip"), GRID)


def test_packed_text():
    table = rain_series(2).to_dataframe()
    table.to_csv("a.csv")
    table.to_csv("a.csv.gz")
    parts = {"1.csv": table[:100].to_csv().encode(), "2.csv": table[100:].to_csv().encode()}
    zipped("a.zip", parts | {"README.txt": b"Rain at the mill"})
    for record in (open_record("a.csv.gz"), read_table("a.csv.gz"), open_record("a.zip")):
        assert_equal(record, read_table("a.csv"))
    with pytest.raises(ValueError, match="open_record"):
        read_table("a.zip")


def test_the_scratch_folder_goes_with_the_record(scratch):
    with open_record(zipped("a.zip", {"a.nc": GRID})) as record:
        assert list(scratch.iterdir())
    assert not list(scratch.iterdir())
    assert_equal(record.compute(), GRID)  # It is unpacked again.
    del record
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_copy_of_a_lazy_record_needs_only_the_archive(scratch):
    with open_record(zipped("a.zip", {"a.nc": GRID})) as record:
        sent = pickle.dumps(record.rain.data)
    assert str(scratch).encode() not in sent
    np.testing.assert_array_equal(pickle.loads(sent).compute(), GRID.rain)


def test_a_new_download_is_not_taken_for_the_old_one():
    with open_record(zipped("a.zip", {"a.nc": GRID})) as old:
        new = open_record(zipped("a.zip", {"a.nc": GRID + 1}))
        assert float((new.rain - old.rain).mean()) == pytest.approx(1)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        old.load()


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize("name", ["../../a.nc", "{}/a.nc", r"..\..\a.nc", "x/../../../a.nc"])
def test_no_name_leads_out_of_the_scratch_folder(tmp_path, scratch, pack, name):
    with open_record(pack("packed", {name.format(tmp_path): GRID})) as record:
        assert_equal(record, GRID)
        (folder,) = scratch.iterdir()
        assert [path.is_relative_to(folder) for path in tmp_path.rglob("*a.nc")] == [True]


def test_links_are_not_followed(tmp_path):
    GRID.to_netcdf("private.nc")
    with tarfile.open("a.tar", "w") as archive:
        link = tarfile.TarInfo("a.nc")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "private.nc")
        archive.addfile(link)
    with pytest.raises(ValueError, match="holds no file of data"):
        open_record("a.tar")


def test_the_limits(monkeypatch, scratch):
    zipped("a.zip", {f"{k}.nc": bytes(400_000) for k in range(3)})
    Path("a.gz").write_bytes(gzip.compress(bytes(1_200_000)))
    monkeypatch.setattr(archives, "MOST_BYTES", 10**6)
    for name in ("a.zip", "a.gz"):
        with pytest.raises(ValueError, match=f"{name} unpacks to more than the limit of 1,000,000"):
            open_record(name)
    monkeypatch.setattr(archives, "MOST_FILES", 2)
    with pytest.raises(ValueError, match="limit of 2 files"):
        open_record("a.zip")
    monkeypatch.setattr(archives, "MOST_BYTES", 10**9)
    usage = shutil.disk_usage(scratch)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    with pytest.raises(ValueError, match="TMPDIR"):
        open_record("a.gz")
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("kind", ["zip", "tar", "gzip"])
@pytest.mark.parametrize("harm", ["cut", "flipped"])
def test_a_damaged_archive_is_refused(scratch, kind, harm):
    if kind == "gzip":
        Path("a.nc").write_bytes(gzip.compress(as_bytes(GRID)))
    else:
        {"zip": zipped, "tar": tarred}[kind]("a.nc", {"a.nc": GRID})
    content = bytearray(Path("a.nc").read_bytes())
    content[len(content) // 2] ^= 1
    Path("a.nc").write_bytes(content[: len(content) // 2] if harm == "cut" else content)
    with pytest.raises(ValueError, match=r"a\.nc cannot be read.*download or copy it again"):
        open_record("a.nc")
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"in.nc": b"<html>"}, r"^a\.zip.in\.nc cannot be read"),
        ({"in.csv": b"date,x\n2001-01-13,one\n"}, r"^a\.zip.in\.csv: "),
        ({"in.gz": gzip.compress(b"CDF\1")}, "holds another archive"),
        ({"a.nc": GRID, "../a.nc": GRID}, "two files of one name"),
        ({}, "holds no file of data"),
    ],
)
def test_errors_name_the_archive(scratch, members, words):
    with pytest.raises(ValueError, match=words) as refusal:
        open_record(zipped("a.zip", members))
    assert str(scratch) not in str(refusal.value)


@pytest.mark.slow
def test_workers_unpack_for_themselves(scratch, tmp_path):
    distributed = pytest.importorskip("distributed")
    with open_record(zipped("a.zip", {"1.nc": YEARS[0], "2.nc": YEARS[1]})) as record:
        highest = record.rain.max("time")
    options = {"n_workers": 1, "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with distributed.Client(host="127.0.0.1", **options):
        assert_equal(highest.compute(), GRID.rain.max("time"))
        assert list((tmp_path / "dask").rglob("1.nc"))
    assert not list(tmp_path.rglob("1.nc"))
