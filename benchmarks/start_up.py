"""The first run after installing, over a later one. Each run is a new process."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.measure import report

SHELL = ["-m", "xevmiss", "fit", "rain.csv"]
SERIES = "xevmiss.read_table('rain.csv')"
GRID = "xr.open_dataset('rain.nc')"
ANALYSES = {
    "a grid's default fit": f"{GRID}.evmiss.fit()",
    "the design preset with a trend": f"{GRID}.evmiss.fit(preset='design', covariates='year')",
    "peaks with a bootstrap": f"{SERIES}.evmiss.fit(peaks_per_year=3, interval='bootstrap')",
    "screening": f"{GRID}.evmiss.screen()",
    "a report": f"{SERIES}.evmiss.fit().evmiss.report('report.html')",
}


def python(code):
    return ["-c", f"import xarray as xr, xevmiss; {code}"]


def write_records(folder):
    """Fifty years of daily rain with gaps: a series as text, and 400 cells as NetCDF."""
    days, random = pd.date_range("1970", "2019-12-31", name="time"), np.random.default_rng(0)
    rain = random.exponential(8, (len(days), 20, 20)).round(1).astype("f4")
    rain[1:-1][random.random(rain[1:-1].shape) < 0.05] = np.nan
    pd.Series(rain[:, 0, 0], days, name="rain").dropna().to_csv(folder / "rain.csv")
    coords = {"time": days, "lat": 40.0 + np.arange(20), "lon": np.arange(20.0)}
    xr.DataArray(rain, coords, name="rain", attrs={"units": "mm"}).to_netcdf(folder / "rain.nc")


def time_process(folder, cache, words):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *words], cwd=folder, env=settings, check=True, capture_output=True
    )
    return time.perf_counter() - start


def main():
    with tempfile.TemporaryDirectory() as name:
        write_records(Path(name))
        seconds = partial(time_process, Path(name))

        def compare(work, words, cache, at_most):
            """Later runs have every kernel, even if the first one compiled none."""
            first = seconds(cache, words)
            later = median(seconds("compiled", words) for _ in range(3))
            detail = f"{first:.1f} s; later {later:.1f} s"
            return report(work, first / later, at_most=at_most, detail=detail)

        compiling = seconds("compiled", ["-m", "xevmiss", "compile"])
        report("seconds for xevmiss compile", compiling, detail=f"on {os.cpu_count()} cores")
        kernels = set(Path(name, "compiled").rglob("*"))
        met = [
            compare(f"after compiling, over later: {work}", python(code), "compiled", 1.5)
            for work, code in ANALYSES.items()
        ]
        n_new = len(set(Path(name, "compiled").rglob("*")) - kernels)
        met.append(report("kernels that those had to compile", n_new, at_most=0))
        for work, words, at_most in (
            ("a series from the shell", SHELL, 2),
            ("a series from Python", python(f"{SERIES}.evmiss.fit()"), 2),
            ("a grid from Python", python(f"{GRID}.evmiss.fit()"), 6),
        ):
            met.append(compare(f"the first fit over a later one: {work}", words, work, at_most))
    return all(met)
