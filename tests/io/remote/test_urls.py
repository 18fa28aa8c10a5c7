"""Records at URLs hold what their local copies do, and only what is wanted is fetched."""

import pickle
import zipfile

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from samples import assert_equal

import xevmiss
from xevmiss.io.remote.urls import find_remote_files

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

PARTS = {"lat": slice(50, 55), "lon": slice(-60, 60), "time": slice("2003", "2004-06")}


def assert_same(url, record, **options):
    with xevmiss.open_record(url, **options) as opened:
        assert_equal(opened.compute(), record)


def part_of(record):
    part = record.sel(lat=[55, 50], lon=[300, 0, 60], time=PARTS["time"])
    return part.assign_coords(lon=[-60.0, 0.0, 60.0])


@pytest.mark.parametrize(
    ("zarr_format", "consolidated", "storage"),
    [
        (2, True, {"chunks": (1000, 3, 4)}),
        (2, False, {"chunks": (1000, 3, 4), "compressors": None}),
        (3, True, {"chunks": (500, 2, 3), "shards": (2000, 4, 3)}),
        (3, False, {"chunks": (1000, 4, 6)}),
    ],
)
def test_zarr(record, tmp_path, server, zarr_format, consolidated, storage):
    options = {"zarr_format": zarr_format, "consolidated": consolidated}
    record.to_zarr(tmp_path / "a store", encoding={"tx": storage}, **options)
    server.lists = not consolidated
    assert_same(f"{server.url}/a store/", record)
    assert_same(f"{server.url}/a%20store", part_of(record), select=PARTS)


def test_shards_come_from_a_server_that_ignores_ranges(record, tmp_path, server):
    storage = {"chunks": (500, 2, 3), "shards": (2000, 4, 3)}
    record.to_zarr(tmp_path / "tx.zarr", zarr_format=3, encoding={"tx": storage})
    server.serves_ranges = False
    assert_same(f"{server.url}/tx.zarr", part_of(record), select=PARTS)


@pytest.mark.parametrize(
    "storage",
    [
        {"contiguous": True},
        {"chunksizes": (400, 3, 4), "zlib": True, "fletcher32": True},
        {"chunksizes": (100, 4, 6), "dtype": "i2", "scale_factor": 0.01, "_FillValue": -999},
    ],
)
def test_netcdf(record, tmp_path, server, storage):
    record.to_netcdf(tmp_path / "tx.nc", encoding={"tx": storage})
    with xevmiss.open_record(tmp_path / "tx.nc") as local:
        expected = local.compute()
    assert_same(f"{server.url}/tx.nc", expected)
    assert_same(f"{server.url}/tx.nc", part_of(expected), select=PARTS)


def test_netcdf_with_groups_names_and_a_variable_that_ends_early(tmp_path, server):
    with netCDF4.Dataset(tmp_path / "gauges.nc", "w") as file:
        group = file.createGroup("daily")
        group.createDimension("time", None)
        group.createDimension("station", 2)
        time = group.createVariable("time", "i4", ("time",))
        time.units, time[:] = "days since 2001-01-01", np.arange(10)
        group.createVariable("name", str, ("station",))[:] = np.array(["Ay", "Bee"], object)
        group.createVariable("rain", "f4", ("time", "station"), fill_value=-1)[:7] = 2.5
    with xevmiss.open_record(f"{server.url}/gauges.nc") as opened:
        np.testing.assert_array_equal(opened.rain[:, 1], [2.5] * 7 + [np.nan] * 3)
        assert opened["name"].values.tolist() == ["Ay", "Bee"]


def test_other_files_are_downloaded(record, tmp_path, server):
    record.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_64BIT")
    assert_same(f"{server.url}/classic.nc", record)
    record.to_netcdf(tmp_path / "tx.nc")
    with zipfile.ZipFile(tmp_path / "tx.zip", "w") as archive:
        archive.write(tmp_path / "tx.nc", "tx.nc")
    assert_same(f"{server.url}/tx.zip", record)
    (tmp_path / "rain.csv").write_text("date,rain\n2001-01-01,4\n2001-01-02,5.5\n")
    assert xevmiss.open_record(f"{server.url}/rain.csv").rain.values.tolist() == [4, 5.5]
    assert xevmiss.read_table(f"{server.url}/rain.csv").rain.values.tolist() == [4, 5.5]
    with pytest.raises(ValueError, match=f"^{server.url}/rain.csv: .*snow"):
        xevmiss.open_record(f"{server.url}/rain.csv", "snow")
    server.serves_ranges = False
    assert_same(f"{server.url}/tx.nc", record)


def test_a_glob_and_a_list_with_local_files(record, tmp_path, server):
    record = record.sel(time=slice("2003"))
    for year, part in record.groupby("time.year"):
        (tmp_path / str(year)).mkdir()
        part.to_netcdf(tmp_path / f"{year}/tx {year}.nc")
    assert_same(f"{server.url}/20*/tx*.nc", record)
    assert_same(f"{server.url}/**/*.nc", record)
    assert_same([f"{server.url}/200[23]/*.nc", (tmp_path / "2001/tx 2001.nc").as_uri()], record)


def test_any_file_system_of_fsspec(record, tmp_path):
    import fsspec

    record.to_netcdf(tmp_path / "tx.nc")
    memory = fsspec.filesystem("memory")
    memory.put_file(str(tmp_path / "tx.nc"), f"/{tmp_path.name}/tx.nc")
    try:
        assert_same(f"memory://{tmp_path.name}/*.nc", record)
    finally:
        memory.rm(f"/{tmp_path.name}", recursive=True)


@pytest.mark.slow
def test_a_record_can_travel_to_a_worker(record, tmp_path, server, store):
    record.to_netcdf(tmp_path / "tx.nc")
    record.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_64BIT")
    for url in (store, f"{server.url}/tx.nc", f"{server.url}/classic.nc"):
        with xevmiss.open_record(url) as opened:
            sent = pickle.dumps(opened.tx.data)
        np.testing.assert_array_equal(pickle.loads(sent).compute(), record.tx)


def test_only_the_selected_chunks_are_fetched_and_each_once(record, tmp_path, server):
    record.to_zarr(tmp_path / "tx.zarr", zarr_format=2, encoding={"tx": {"chunks": (100, 2, 2)}})
    assert_same(f"{server.url}/tx.zarr", part_of(record), select=PARTS)
    # The days are rows 730 to 1276, the latitudes rows 1 and 2, and the longitudes 5, 0 and 1.
    wanted = [f"/tx.zarr/tx/{t}.{y}.{x}" for t in range(7, 13) for y in (0, 1) for x in (0, 2)]
    assert sorted(server.chunks_asked("tx")) == sorted(wanted)


@pytest.mark.parametrize("storage", [{"contiguous": True}, {"chunksizes": (5, 40, 60)}])
def test_little_of_a_netcdf_file_is_fetched_for_a_part(tmp_path, server, storage):
    places = {"time": xr.date_range("2001", periods=730), "y": range(40), "x": range(60)}
    grid = xr.DataArray(np.ones((730, 40, 60), "f4"), places, name="tx")
    grid.to_netcdf(tmp_path / "tx.nc", encoding={"tx": storage})
    opened = xevmiss.open_record(f"{server.url}/tx.nc", select={"time": "2002-02"})
    assert opened.tx.sum() == 28 * 40 * 60
    assert server.n_bytes < 0.1 * grid.nbytes


def test_stations_with_names_in_zarr(tmp_path, server):
    places = {
        "time": xr.date_range("2001", periods=3, unit="us"),
        "id": np.array(["a", "bc"], object),
    }
    gauges = (
        xr.DataArray(np.ones((3, 2)), places, name="rain").to_dataset().assign_coords(height=2.0)
    )
    for version in (2, 3):
        gauges.to_zarr(tmp_path / f"{version}.zarr", zarr_format=version)
        assert_same(f"{server.url}/{version}.zarr", gauges)


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "fewest", "most"), [("HTTP/1.1", 12, 32), ("HTTP/1.0", 6, 8)])
def test_many_requests_are_in_flight(record, tmp_path, server, monkeypatch, protocol, fewest, most):
    monkeypatch.setattr(server.RequestHandlerClass, "protocol_version", protocol)
    record.to_zarr(tmp_path / "tx.zarr", encoding={"tx": {"chunks": (16, 4, 6)}}, zarr_format=2)
    opened = xevmiss.open_record(f"{server.url}/tx.zarr")
    server.delay = 0.2
    opened.tx.data.blocks[:4].compute(num_workers=2)
    assert fewest <= server.most_in_flight <= most


def test_a_padded_time_axis_is_skipped(record, tmp_path, server):
    record.attrs = {"valid_time_start": "2003-01-01", "valid_time_stop": "2004-12-31"}
    record.to_zarr(tmp_path / "tx.zarr", zarr_format=2, encoding={"tx": {"chunks": (365, 4, 6)}})
    assert_same(f"{server.url}/tx.zarr", record.sel(time=slice("2003", "2004")))
    assert sorted(server.chunks_asked("tx")) == [f"/tx.zarr/tx/{k}.0.0" for k in (2, 3, 4)]


def test_zeros_are_values_in_a_store_that_kept_the_default_fill(tmp_path, server):
    root = zarr.open_group(tmp_path / "rain.zarr", mode="w", zarr_format=2)
    for name, values in {"time": [0, 1, 2], "rain": [0.0, 3.0, 0.0]}.items():
        array = root.create_array(name, shape=(3,), dtype="f8", fill_value=0)
        array[:] = np.array(values)
        array.attrs["_ARRAY_DIMENSIONS"] = ["time"]
    root["time"].attrs["units"] = "days since 2001-01-01"
    assert xevmiss.open_record(f"{server.url}/rain.zarr").rain.values.tolist() == [0, 3, 0]


def test_an_identity_outlasts_a_signature_but_not_a_change(record, tmp_path, server):
    def identity(query):
        ((file,),) = find_remote_files([f"{server.url}/tx.nc?{query}"], {})
        return file.identity

    record.to_netcdf(tmp_path / "tx.nc")
    first = identity("run=1&X-Amz-Signature=abc&X-Amz-Date=1")
    assert identity("run=1&X-Amz-Signature=def&X-Amz-Date=2") == first
    assert identity("run=2&X-Amz-Signature=abc&X-Amz-Date=1") != first
    (record + 1).to_netcdf(tmp_path / "tx.nc")
    assert identity("run=1&X-Amz-Signature=abc&X-Amz-Date=1") != first


def test_mistakes_are_named(record, tmp_path, server):
    record.to_zarr(tmp_path / "bare.zarr", zarr_format=2, consolidated=False)
    record.to_netcdf(tmp_path / "tx.nc")
    for path, words in {
        "tx.zarr": "no such file",
        "": "If it is a folder",
        "a*": "no file m",
    }.items():
        with pytest.raises(ValueError, match=words):
            xevmiss.open_record(f"{server.url}/{path}")
    with pytest.raises(OSError, match=r"'anon'.* storage_options="):
        xevmiss.open_record(f"{server.url}/tx.nc", storage_options={"anon": True})
    with pytest.raises(ValueError, match="storage_options= is for URLs"):
        xevmiss.open_record(tmp_path / "tx.nc", storage_options={"anon": True})
    with pytest.raises(OSError, match="Protocol not known: nonesuch"):
        xevmiss.open_record("nonesuch://bucket/tx.nc")
    server.lists = False
    with pytest.raises(ValueError, match="consolidated metadata"):
        xevmiss.open_record(f"{server.url}/bare.zarr")
