"""The quick way of reading must give netCDF4's own bytes."""

import os
import zipfile
import zlib
from pathlib import Path
from unittest import mock

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_equal, rain_grid

from xevmiss.io import hdf5, netcdf
from xevmiss.io.hdf5 import read_chunks
from xevmiss.io.open import open_record
from xevmiss.io.options import OpenRequest, RecordOptions

DEFLATED = {"zlib": True, "chunksizes": (100, 2, 2)}


@pytest.fixture(autouse=True)
def small_files_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(netcdf, "WORTH_INFLATING", 0)


def assert_same_bits(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert found.tobytes() == expected.tobytes()


@st.composite
def layouts(draw):
    shape = draw(st.lists(st.integers(1, 7), min_size=1, max_size=4))

    def part(size):
        return slice(*sorted(draw(st.tuples(*[st.integers(0, size)] * 2))))

    return {
        "shape": shape,
        "chunks": [draw(st.integers(1, size)) for size in shape],
        "written": tuple(part(n) if draw(st.booleans()) else slice(None) for n in shape),
        "key": tuple(draw(st.sampled_from([part(n), slice(None), n // 2])) for n in shape),
    }


@settings(max_examples=120)
@given(
    layouts(),
    st.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]),
    st.sampled_from(["<", ">"]),
    st.fixed_dictionaries({"shuffle": st.booleans(), "fletcher32": st.sampled_from([0, 0, 0, 1])}),
    st.sampled_from([None, 7]),
    st.sampled_from(["v", "g/v", "d1"]),
    st.sampled_from([1, 32, 256, 2**18]),
)
def test_any_layout(layout, kind, order, filters, fill, name, stack_bytes):
    path, dtype, shape = Path("a.nc"), np.dtype(order + kind), layout["shape"]
    noise = np.random.default_rng(0).bytes(dtype.itemsize * np.prod(shape))
    values = np.frombuffer(noise, dtype).reshape(shape)
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(f"d{k}", size).name for k, size in enumerate(shape)]
        endian = {"<": "little", ">": "big"}.get(dtype.byteorder, "native")
        options = {"chunksizes": layout["chunks"], "endian": endian, "fill_value": fill}
        variable = file.createVariable(name, dtype, dims, "zlib", **filters, **options)
        if values[layout["written"]].size:
            variable[layout["written"]] = values[layout["written"]]
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        whole = file[name][:]
    with mock.patch.object(hdf5, "STACK_BYTES", stack_bytes):
        found = read_chunks(path, f"/{name}", whole.shape, whole.dtype, layout["key"])
    assert (found is None) == bool(filters["fletcher32"])
    if found is not None:
        assert_same_bits(found, whole[(*layout["key"], ...)])


@pytest.mark.slow
@st.composite
def hdf5_settings(draw, shape):
    """What HDF5 allows and netCDF-C never writes: every kind of chunk index, and other fills."""
    room = st.sampled_from([0, 0, 3, None, None])
    return {
        "maxshape": [None if (more := draw(room)) is None else size + more for size in shape],
        "shuffle": draw(st.booleans()),
        "fillvalue": draw(st.sampled_from([None, 7])),
    }


@settings(max_examples=120)
@given(
    layouts(),
    st.data(),
    st.sampled_from(["earliest", "v108", "v110", "latest"]),
    st.sampled_from(["earliest", "latest"]),
    st.sampled_from(["<i2", ">u4", "<f4", ">f8"]),
    st.booleans(),
)
def test_any_layout_of_another_writer(layout, data, made_as, added_as, dtype, was_larger):
    path, shape = Path("a.nc"), layout["shape"]
    options = data.draw(hdf5_settings(shape)) | {"chunks": tuple(layout["chunks"])}
    values = np.arange(10, 10 + np.prod(shape), dtype=dtype).reshape(shape)
    h5py.File(path, "w", libver=(made_as, "latest")).close()
    with h5py.File(path, "a", libver=(added_as, "latest")) as file:
        stored = file.create_dataset("v", shape, dtype, compression="gzip", **options)
        if was_larger:
            stored.resize([most or 9 for most in options["maxshape"]])
            stored[...] = 1
            stored.resize(shape)
        stored[layout["written"]] = values[layout["written"]]
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        whole = file["v"][:]
    found = read_chunks(path, "/v", whole.shape, whole.dtype, layout["key"])
    unlimited = [axis for axis, most in enumerate(options["maxshape"]) if most is None]
    if found is None:
        assert len(unlimited) == 1
        assert unlimited != [0]
    else:
        assert_same_bits(found, whole[(*layout["key"], ...)])


@pytest.mark.parametrize("made_as", ["earliest", "v108", "latest"])
def test_chunks_that_hdf5_lists_in_the_wrong_places(made_as):
    """Only the first times are written, so that the wrong places lie within the array."""
    h5py.File("a.nc", "w", libver=(made_as, "latest")).close()
    with h5py.File("a.nc", "a", libver="latest") as file:
        options = {"chunks": (2, 2), "maxshape": (4, None), "compression": "gzip"}
        file.create_dataset("v", (4, 12), "f4", **options)[:, :4] = np.arange(16).reshape(4, 4)
    assert_equal(open_record("a.nc").v, xr.load_dataset("a.nc").v)


def test_netcdfs_own_files_with_time_unlimited_and_last_are_inflated():
    rain = rain_grid(2).rain.transpose("lat", "lon", "time")
    encoding = {"rain": {"zlib": True, "chunksizes": (1, 2, 100)}}
    rain.to_netcdf("a.nc", encoding=encoding, unlimited_dims=["time"])
    found = read_chunks(Path("a.nc"), "/rain", rain.shape, rain.dtype, (slice(None),) * 3)
    np.testing.assert_array_equal(found, rain)


@pytest.mark.slow
def test_every_real_file(data):
    n_inflated = 0
    for path in data.glob("*/*.nc"):
        if zipfile.is_zipfile(path):  # The Climate Data Store sends archives under such names.
            with zipfile.ZipFile(path) as archive, open_record(path) as record:
                (path,) = (Path(archive.extract(name)) for name in archive.namelist())
                assert_equal(record, open_record(path))
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            for name, variable in file.variables.items():
                if (variable.filters() or {}).get("zlib") and np.dtype(
                    variable.dtype
                ).kind in "iuf":
                    key = (slice(None),) * variable.ndim
                    found = read_chunks(path, f"/{name}", variable.shape, variable.dtype, key)
                    assert_same_bits(found, variable[:])
                    n_inflated += 1
        ours = netcdf.open_store(path, OpenRequest(options=RecordOptions(group="/"))).dataset
        with ours:
            ours.load()
        xr.testing.assert_identical(ours, xr.load_dataset(path, decode_timedelta=False))
    assert n_inflated > 20


@pytest.mark.parametrize("group", [None, "land"])
def test_netcdf_is_not_asked_for_the_values(monkeypatch, group):
    packed = DEFLATED | {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}
    rain_grid(2).to_netcdf("a.nc", group=group, encoding={"rain": packed})
    expected, record = xr.load_dataset("a.nc", group=group).rain, open_record("a.nc")
    monkeypatch.delattr(xr.backends.netCDF4_.NetCDF4ArrayWrapper, "_getitem")
    assert_same_bits(record.rain.values, expected.values)
    assert_same_bits(record.rain[5:300, 1].values, expected[5:300, 1].values)


def chunk_of(path, k):
    with h5py.File(path) as file:
        return file["rain"].id.get_chunk_info(k)


@pytest.mark.parametrize("place", [0, 0.5, 0.999])
def test_a_damaged_chunk_names_its_file(place):
    for name, part in {"a.nc": slice(365), "b.nc": slice(365, None)}.items():
        rain_grid(2).isel(time=part).to_netcdf(name, encoding={"rain": DEFLATED})
    chunk, content = chunk_of("b.nc", 2), bytearray(Path("b.nc").read_bytes())
    content[chunk.byte_offset + int(place * chunk.size)] ^= 0x10
    Path("b.nc").write_bytes(content)
    with pytest.raises(ValueError, match=r"b\.nc cannot be read"):
        open_record("?.nc").load()


def test_a_chunk_that_is_too_short_is_damaged():
    rain_grid(2).to_netcdf("a.nc", encoding={"rain": DEFLATED})
    with h5py.File("a.nc", "r+") as file:
        file["rain"].id.write_direct_chunk((100, 0, 0), zlib.compress(bytes(800)))
    with pytest.raises(ValueError, match=r"a\.nc cannot be read \(a chunk holds 800 bytes"):
        open_record("a.nc").load()


def test_a_chunk_that_skipped_its_filters_goes_the_usual_way():
    rain_grid(2).to_netcdf("a.nc", encoding={"rain": DEFLATED})
    with h5py.File("a.nc", "r+") as file:
        file["rain"].id.write_direct_chunk((0, 0, 0), np.ones((100, 2, 2)).tobytes(), filter_mask=3)
    rain = open_record("a.nc").rain.load()
    assert (rain[:100, :, :2] == 1).all()
    assert_equal(rain[100:], rain_grid(2).rain[100:])


def test_a_variable_shorter_than_its_unlimited_dimension_goes_the_usual_way():
    rain_grid(1).to_netcdf("a.nc", encoding={"rain": DEFLATED}, unlimited_dims=["time"])
    with netCDF4.Dataset("a.nc", "a") as file:
        file["time"][365] = 365
    assert_equal(open_record("a.nc").rain, xr.load_dataset("a.nc").rain)


def test_a_file_that_is_written_again_is_mapped_again():
    for factor in (0, 1):
        (factor * rain_grid(1)).to_netcdf("new.nc", encoding={"rain": DEFLATED})
        os.replace("new.nc", "a.nc")
        with open_record("a.nc") as record:
            assert_equal(record, factor * rain_grid(1))
