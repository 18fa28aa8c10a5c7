"""Zarr stores on a loopback server: hiding its delay, and the graph for all of hourly ERA5."""

import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr

import xevmiss
from benchmarks.inputs import daily_grid
from benchmarks.measure import on_threads, report, timed
from tests.servers import serving

DELAY_SECONDS = 0.05
CHUNKS = {"time": (40, 48, 96), "place": (1825, 12, 12)}
PARTS = {"the globe": {}, "35 to 70° N": {"latitude": slice(35, 70)}}
N_OTHER_VARIABLES = 250
SPAWN = multiprocessing.get_context("spawn")


def serve(folder, delay, connection):
    with serving(folder, delay=delay) as server:
        connection.send(server.url)
        connection.recv()


@contextmanager
def server_process(folder, delay):
    """The URL of a server that does not share this process's interpreter lock."""
    ours, theirs = SPAWN.Pipe()
    process = SPAWN.Process(target=serve, args=(folder, delay, theirs), daemon=True)
    process.start()
    try:
        yield ours.recv()
    finally:
        ours.send("stop")
        process.join()


def time_both(url):
    def fit():
        xevmiss.open_record(url).evmiss.fit().compute()

    def take_maximum():
        xr.open_zarr(url, zarr_format=2).max("time").compute()

    return timed(on_threads(2, fit), on_threads(2, take_maximum), rounds=3)


def slow_server(folder):
    record = daily_grid(20, 48, 96).rename("tx")
    with server_process(folder, DELAY_SECONDS) as url:
        for name, chunks in CHUNKS.items():
            store = f"{name}.zarr"
            record.to_zarr(folder / store, zarr_format=2, encoding={"tx": {"chunks": chunks}})
            ours, peer = time_both(f"{url}/{store}")
            work = f"a fit at 50 ms a request, over xarray's max: by {name}"
            yield report(work, ours / peer, at_most=1.5, detail=f"{ours:.1f} s; {peer:.1f} s")


def write_era5_layout(store):
    """The archive's metadata and coordinates, with 85 years declared filled, and no values."""
    places = {
        "time": xr.date_range("1900", "2050-12-31 23:00", freq="h"),
        "latitude": np.linspace(90, -90, 721, dtype="f4"),
        "longitude": np.arange(0, 360, 0.25, dtype="f4"),
    }
    values = dask.array.empty([len(labels) for labels in places.values()], dtype="f4", chunks=-1)
    attrs = {"valid_time_start": "1940-01-01", "valid_time_stop": "2024-12-31"}
    names = ["2m_temperature", *(f"other_{k}" for k in range(N_OTHER_VARIABLES))]
    archive = xr.Dataset(dict.fromkeys(names, (list(places), values)), places, attrs)
    encoding = {name: {"chunks": (1, 721, 1440)} for name in names}
    archive.to_zarr(store, zarr_format=2, encoding=encoding, compute=False, safe_chunks=False)


def build_graph(url, select):
    """The seconds and the peak gigabytes that a fresh process takes, and the number of tasks."""
    warnings.simplefilter("ignore", xevmiss.EvmissWarning)
    start = time.perf_counter()
    record = xevmiss.open_record(url, "2m_temperature", select=select)
    n_tasks = len(dict(record.evmiss.fit().__dask_graph__()))
    seconds = time.perf_counter() - start
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return seconds, int(status["VmHWM"].split()[0]) * 1024 / 1e9, n_tasks


def era5_graph(folder):
    write_era5_layout(folder / "era5.zarr")
    with server_process(folder, 0) as url:
        for name, select in PARTS.items():
            with ProcessPoolExecutor(1, SPAWN) as fresh:
                seconds, peak, n_tasks = fresh.submit(
                    build_graph, f"{url}/era5.zarr", select
                ).result()
            work = f"the graph for 745,000 hourly chunks, {name}"
            yield report(f"{work}: seconds", seconds, at_most=10, detail=f"{n_tasks:,} tasks")
            yield report(f"{work}: peak GB", peak, at_most=1)


def main():
    with tempfile.TemporaryDirectory() as folder:
        return all([*slow_server(Path(folder)), *era5_graph(Path(folder))])
