"""What keeps a large record cheap: small graphs, few reads, and little in memory."""

import weakref

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from samples import quietly, seasonal_cells
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

from xevmiss.io import files
from xevmiss.pipeline import TABLE_CHUNK_VALUES

pytestmark = pytest.mark.slow


class Source:
    """A lazy record that counts its reads, and the chunks that are alive at once."""

    def __init__(self, record, chunks):
        self.values, self.n_reads, self.alive, self.most_alive = record.values, 0, [], 0
        shape = dask.array.core.normalize_chunks(chunks, record.shape)
        blank = np.empty((0, 0))
        self.record = record.copy(data=dask.array.map_blocks(self.read, chunks=shape, meta=blank))

    def __dask_tokenize__(self):
        return id(self)

    def read(self, block_info=None):
        chunk = self.values[
            tuple(slice(*ends) for ends in block_info[None]["array-location"])
        ].copy()
        self.alive = [*(ref for ref in self.alive if ref() is not None), weakref.ref(chunk)]
        self.n_reads, self.most_alive = self.n_reads + 1, max(self.most_alive, len(self.alive))
        return chunk


@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
@pytest.mark.parametrize("chunks", [(100, -1), (-1, 1), (1000, 5)])
@pytest.mark.parametrize(("method", "passes"), [("adjust", 1), ("weight2", 2), ("events", 2)])
def test_writing_reads_each_chunk_once_a_pass_and_holds_few(tmp_path, chunks, method, passes):
    source = Source(seasonal_cells(0, n_cells=30), chunks)
    with dask.config.set(scheduler="synchronous"):
        source.record.evmiss.fit(method=method).to_netcdf(tmp_path / "fit.nc")
    assert 1 <= source.n_reads / source.record.data.npartitions <= passes
    assert source.most_alive <= 6


@pytest.mark.parametrize("method", ["adjust", "events"])
@pytest.mark.parametrize("dim", ["time", "cell"])
def test_the_graph_grows_in_proportion_to_the_chunks(dim, method):
    record = seasonal_cells(0, n_cells=40)

    def n_tasks(n_chunks):
        fit = record.chunk({dim: record.sizes[dim] // n_chunks}).evmiss.fit(method=method)
        return len(fit.__dask_graph__())

    assert n_tasks(40) <= 10 * n_tasks(4)


@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
def test_dask_computes_a_whole_fit():
    record = seasonal_cells(0)
    (fit,) = dask.compute(record.chunk(time=900).evmiss.fit())
    xr.testing.assert_identical(fit, record.evmiss.fit())


def test_a_file_is_streamed_in_slabs_of_many_steps(tmp_path, monkeypatch):
    record = seasonal_cells(0, n_cells=40)
    record.to_netcdf(tmp_path / "record.nc", encoding={"tx": {"chunksizes": (1, 40)}})
    monkeypatch.setattr(files, "CHUNK_BYTES", record.nbytes // 10)
    sizes, read = [], NetCDF4ArrayWrapper._getitem

    def counting(self, key):
        values = read(self, key)
        sizes.append(values.nbytes)
        return values

    with xr.open_dataset(tmp_path / "record.nc") as opened:
        monkeypatch.setattr(NetCDF4ArrayWrapper, "_getitem", counting)
        fit = quietly(opened.evmiss.fit)
        assert sum(sizes) == record.nbytes
        assert 10 <= len(sizes) <= 12
    xr.testing.assert_equal(fit, quietly(record.evmiss.fit))


@pytest.mark.filterwarnings("ignore")
def test_a_table_that_is_cut_for_fitting_still_goes_to_zarr(tmp_path, monkeypatch):
    monkeypatch.setitem(TABLE_CHUNK_VALUES, "profile", 100)
    record = seasonal_cells(0, n_cells=26)
    fit = record.chunk(cell=13).evmiss.fit()
    assert len(fit.xi.chunks[0]) > 2
    fit.to_zarr(tmp_path / "fit.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "fit.zarr").xi, record.evmiss.fit().xi)
