"""The memory of `xevmiss fit --workers 2` on a global grid that has a chunk for each step.

It needs 15 GB of free disk. Memory hardly depends on the number of steps, so a year has few.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import psutil
import xarray as xr

from benchmarks.measure import report

N_YEARS = 85
ERA5 = (721, 1440)
FOUR_TIMES = (1442, 2880)


def write_archive(path, shape, steps_per_year):
    """Gumbel values in an uncompressed Zarr store."""
    time = pd.date_range("1940", periods=N_YEARS * steps_per_year, freq=f"{12 // steps_per_year}MS")
    rng = dask.array.random.default_rng(0)
    draws = rng.standard_exponential((len(time), *shape), (1, *shape), dtype=np.float32)
    coords = {
        "time": time,
        "latitude": np.linspace(90, -90, shape[0]),
        "longitude": np.linspace(0, 360, shape[1], endpoint=False),
    }
    record = xr.DataArray(290 - 2 * np.log(draws + 1e-12), coords, attrs={"units": "K"}, name="t2m")
    record.to_zarr(path, encoding={"t2m": {"compressors": None}}, consolidated=False)


def run_command(archive, output, *flags):
    """The greatest peak of any of the command's processes, in GB, and words on the rest."""
    words = ["fit", archive, "--workers", 2, "--output", output, "--overwrite", *flags]
    start, peaks = time.perf_counter(), {}
    command = psutil.Popen(
        [sys.executable, "-m", "xevmiss", *map(str, words)], stdout=subprocess.DEVNULL
    )
    while command.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):  # A process may just have ended.
            for process in (command, *command.children(recursive=True)):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks[process.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
        time.sleep(0.05)
    if command.returncode:
        raise SystemExit("The command failed.")
    files = [output] if output.is_file() else output.rglob("*")
    size = sum(map(os.path.getsize, files)) / 1e9
    detail = f"the command itself {peaks[command.pid]:.2f} GB; output {size:.2f} GB"
    return max(peaks.values()), f"{detail}; {time.perf_counter() - start:.0f} s"


def main():
    with tempfile.TemporaryDirectory() as name:
        archive, zarr = Path(name) / "era5.zarr", Path(name) / "fit.zarr"
        write_archive(archive, ERA5, steps_per_year=12)
        plain, detail = run_command(archive, zarr)
        verdicts = [report("peak GB of a process, to Zarr", plain, at_most=1.5, detail=detail)]
        peak, detail = run_command(archive, zarr, "--pool", "neighbours")
        verdicts.append(report("the same, pooled", peak, at_most=2, detail=detail))
        peak, detail = run_command(archive, zarr.with_suffix(".nc"))
        verdicts.append(report("the same, to NetCDF", peak, at_most=1.5, detail=detail))
    with tempfile.TemporaryDirectory() as name:
        archive, zarr = Path(name) / "finer.zarr", Path(name) / "fit.zarr"
        write_archive(archive, FOUR_TIMES, steps_per_year=4)
        peak, detail = run_command(archive, zarr)
        work = "four times the cells, over the first"
        verdicts.append(report(work, peak / plain, at_most=1.2, detail=f"{peak:.2f} GB; {detail}"))
    return all(verdicts)
