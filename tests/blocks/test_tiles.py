"""A grid that is cut into tiles, whose results wait on disk, gives the table of one that is not."""

import gc
import signal
import threading

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from samples import fitted, quietly, rain_grid, with_outages

from xevmiss.blocks import tiles
from xevmiss.cli.running import on_threads
from xevmiss.core.interrupts import STOPPING

RECORD = with_outages(rain_grid(n_years=11, shape=(3, 5)).rain)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch, tmp_path):
    monkeypatch.setattr(tiles, "TILE_CELLS", 4)
    monkeypatch.setattr(tiles, "MOST_TABLE_VALUES", 0)
    with dask.config.set({"temporary-directory": str(tmp_path), "scheduler": "synchronous"}):
        yield


def counting_reads(record, reads, **chunks):
    def read(chunk):
        reads.append(chunk.size)
        return chunk

    return record.copy(data=record.chunk(chunks).data.map_blocks(read, meta=np.empty((0, 0, 0))))


@pytest.mark.parametrize(
    ("options", "n_passes"),
    [
        ({}, 1),
        ({"method": "events", "largest": 2, "extreme": "min"}, 2),
        ({"window": [1, 2, 200], "statistic": "sum"}, 1),
        pytest.param({"method": "weight2", "season": "DJF"}, 2, marks=pytest.mark.slow),
        pytest.param({"threshold": RECORD.max("time") - 6}, 1, marks=pytest.mark.slow),
        pytest.param({"peaks_per_year": 3, "members": "lon"}, 2, marks=pytest.mark.slow),
        pytest.param({"step": "5D", "statistic": "mean"}, 1, marks=pytest.mark.slow),
        pytest.param(
            {"window": [1, 2], "statistic": "mean", "threshold": 17, "method": "events"},
            3,
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else None,
)
def test_tiles_change_neither_the_fit_nor_the_reading(options, n_passes):
    reads = []
    lazy = fitted(counting_reads(RECORD, reads, time=170), interval=None, **options)
    assert lazy.block_extreme.data.npartitions > 1
    wanted = quietly(RECORD.evmiss.fit, interval=None, **options)
    xr.testing.assert_allclose(quietly(lambda: lazy), wanted, rtol=1e-9)
    assert sum(reads) == n_passes * RECORD.size


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_any_chunks_order_and_absent_steps(seed):
    rng = np.random.default_rng(seed)
    record = RECORD.isel(time=rng.random(RECORD.sizes["time"]) < 0.97)[:: rng.choice([1, -1])]
    record = record.transpose(*rng.permutation(record.dims))
    lazy = record.chunk(time=rng.integers(100, 900), lon=rng.integers(3, 6))
    options = {"window": [2, 4], "statistic": "sum", "min_periods": [None, 2][seed % 2]}
    xr.testing.assert_allclose(
        quietly(lazy.evmiss.blocks, **options), quietly(record.evmiss.blocks, **options)
    )


def test_chunks_that_other_cells_need_too_do_not_pile_up():
    record = counting_reads(RECORD[:800], [], time=10).chunk(lon=(4, 1))
    graph = dict(record.evmiss.blocks().block_extreme.data.dask)
    reads = [task for key, task in graph.items() if key[0].startswith("read-pass")]
    assert max(len(task) - 1 for task in reads) == tiles.MOST_SHARED_CHUNKS


def test_ctrl_c_need_not_wait_for_a_whole_group():
    reads = []

    def read(chunk):
        reads.append(chunk.size)
        if len(reads) == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        STOPPING.wait(5)
        return chunk

    lazy = RECORD.copy(data=RECORD.chunk(time=30).data.map_blocks(read, meta=np.empty((0, 0, 0))))
    table, before = lazy.evmiss.blocks(), signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), on_threads():
        table.compute()
    signal.signal(signal.SIGUSR1, before)
    assert len(reads) == 1
    assert not STOPPING.is_set()


def test_no_file_is_left_behind(tmp_path):
    table = RECORD.chunk(time=400).evmiss.blocks()
    files = []
    with dask.callbacks.Callback(posttask=lambda *_: files.extend(tmp_path.iterdir())):
        table.compute()
    gc.collect()
    assert files
    assert not list(tmp_path.iterdir())
