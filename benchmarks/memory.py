"""Peak memory for a 20 GB grid, made chunk by chunk and fitted to a file on two threads."""

import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.array
import numpy as np

import xevmiss
from benchmarks.inputs import DAYS, as_grid, daily_values
from benchmarks.measure import report

SHAPE = 50 * DAYS, 500, 550
CHUNKS = {"time": (DAYS // 5, -1, -1), "space": (-1, 20, 55)}


def lazy_grid(chunks):
    """Cells repeat a few simulated ones, so that making a chunk is as quick as reading one."""
    series = daily_values(50, SHAPE[2])

    def make(block_info=None):
        times, lats, lons = (slice(*ends) for ends in block_info[None]["array-location"])
        return np.repeat(series[times, None, lons], lats.stop - lats.start, axis=1)

    chunks = dask.array.core.normalize_chunks(chunks, SHAPE)
    return as_grid(dask.array.map_blocks(make, chunks=chunks, meta=np.empty((0, 0, 0), "f4")))


def peak_gigabytes(chunks, method, **options):
    warnings.simplefilter("ignore", xevmiss.EvmissWarning)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=2):
        lazy_grid(chunks).evmiss.fit(method=method, **options).to_netcdf(Path(folder) / "fit.nc")
    # Linux's own count: getrusage's would include the parent's peak.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e9


def main():
    verdicts = []
    for method in ("adjust", "events"):
        for name, chunks in CHUNKS.items():
            start = time.perf_counter()
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                peak = fresh.submit(peak_gigabytes, chunks, method).result()
            work, detail = (
                f"peak GB for 20 GB: {method}, chunked by {name}",
                time.perf_counter() - start,
            )
            verdicts.append(report(work, peak, at_most=2, detail=f"{detail:.0f} s"))
    return all(verdicts)
