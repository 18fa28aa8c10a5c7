"""A job on a remote record goes on from its checkpoint."""

from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
import xarray as xr
from samples import assert_equal, quietly

import xevmiss

pytestmark = pytest.mark.filterwarnings("ignore:.*Consolidated")


@pytest.mark.parametrize("open_store", [xevmiss.open_record, xr.open_zarr])
def test_a_job_whose_server_fails_late_reads_only_the_rest(
    record, server, store, tmp_path, open_store
):
    def reduce():
        # Leaving the pool waits for the requests that are under way.
        with ThreadPoolExecutor(2) as pool, dask.config.set(pool=pool):
            return quietly(open_store(store).evmiss.blocks, checkpoint=tmp_path / "kept")

    server.fault = lambda path, count: 403 if path.endswith("/tx/12.0.0") else None
    with pytest.raises(Exception, match="403"):
        reduce()
    server.fault = lambda path, count: None
    server.requests.clear()
    assert_equal(reduce(), quietly(record.evmiss.blocks))
    assert 1 <= len(server.chunks_asked("tx")) <= 0.55 * 15


def test_a_remote_file_that_was_replaced_is_read_again(record, server, tmp_path):
    for values in (record, record + 1):
        values.to_netcdf(tmp_path / "tx.nc")
        with xevmiss.open_record(f"{server.url}/tx.nc") as opened:
            found = quietly(opened.evmiss.blocks, checkpoint=tmp_path / "kept")
        assert_equal(found, quietly(values.evmiss.blocks))
