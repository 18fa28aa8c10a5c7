"""The cost of settling totals: daily sums of labelled downloads, over those of unlabelled ones."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xevmiss
from benchmarks.measure import on_threads, report, timed

SHAPE = (80, 100)
LABELS = {"GRIB_stepType": "accum", "GRIB_paramId": 228}


def write_year(folder, runs_on):
    """Monthly files of hourly rain, compressed as downloads are, with and without their labels."""
    rng = np.random.default_rng(0)
    for month in pd.date_range("2001", periods=12, freq="MS"):
        shape = (month.days_in_month, 24, *SHAPE)
        rain = (rng.exponential(1e-3, shape) * (rng.random(shape) < 0.2)).round(5)
        values = (rain.cumsum(axis=1) if runs_on else rain).reshape(-1, *SHAPE).astype("f4")
        hours = pd.date_range(month, periods=len(values) + 1, freq="h")[1:]
        encoding = {"tp": {"zlib": True, "complevel": 1, "chunksizes": (336, 40, 50)}}
        for kind, attrs in {"labelled": LABELS, "plain": {}}.items():
            array = xr.DataArray(values, {"time": hours}, ("time", "y", "x"), "tp", attrs)
            array.to_netcdf(folder / f"{kind}_{month:%m}.nc", encoding=encoding)


def daily_sums(pattern):
    def job():
        with xevmiss.open_record(pattern) as record:
            record.evmiss.blocks(step="D", statistic="sum").compute()

    return on_threads(1, job)


def main():
    verdicts = []
    for name, runs_on in {"ERA5": False, "ERA5-Land": True}.items():
        with tempfile.TemporaryDirectory() as folder:
            write_year(Path(folder), runs_on)
            jobs = (daily_sums(f"{folder}/{kind}_*.nc") for kind in ("plain", "labelled"))
            plain, own = timed(*jobs, rounds=5)
        work = f"{name}, 0.28 GB in 12 files, over the same with no labels"
        verdicts.append(report(work, own / plain, at_most=1.1, detail=f"{own:.2f} s"))
    return all(verdicts)
