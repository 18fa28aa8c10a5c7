"""From a shuffled zlib file to a default fit, beside xarray's loading and CDO's maxima."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import xevmiss
from benchmarks.inputs import DAYS, daily_values
from benchmarks.measure import on_threads, report, timed
from xevmiss.io.files import CHUNK_BYTES

YEARS = 50


def write(path, shape, chunks):
    """A year at a time, so that the record is never all in memory."""
    with netCDF4.Dataset(path, "w") as file:
        axes = {
            "time": (np.arange(YEARS * DAYS), "days since 1971-01-01"),
            "lat": (np.linspace(30, 60, shape[0]), "degrees_north"),
            "lon": (np.linspace(0, 30, shape[1]), "degrees_east"),
        }
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:], file[name].units = values, units
        settings = {"complevel": 4, "shuffle": True, "chunksizes": chunks, "fill_value": 1e20}
        rain = file.createVariable("pr", "f4", tuple(axes), "zlib", **settings)
        for year in range(YEARS):
            values = daily_values(1, np.prod(shape), seed=year).round(1).reshape(DAYS, *shape)
            rain[year * DAYS : (year + 1) * DAYS] = np.ma.masked_invalid(values)


def fit(path):
    with xevmiss.open_record(path) as record:
        record.evmiss.fit().to_netcdf(path.with_name("fit.nc"))


def against_loading(path, name):
    jobs = (on_threads(2, partial(job, path)) for job in (xr.load_dataset, fit))
    peer, own = timed(*jobs, rounds=3)
    detail = f"{own:.2f} s; loading {peer:.2f} s"
    return report(
        f"zlib to a fit, over load_dataset: {name}", own / peer, at_most=0.5, detail=detail
    )


def tasks(path):
    with xevmiss.open_record(path) as record:
        found, least = record.pr.data.npartitions, record.pr.nbytes / CHUNK_BYTES
    detail = f"{found} tasks for {YEARS * DAYS:,} steps"
    return report(
        "one step a chunk: tasks for each 64 MiB", found / least, at_most=2, detail=detail
    )


def against_cdo(path, name, target):
    """Whole commands, each with its start-up. CDO finds the maxima and fits nothing."""
    if not shutil.which("cdo"):
        print(f"CDO is not installed, so {name} is not timed beside it.")
        return True
    commands = (
        ["cdo", "-s", "-O", "yearmax", path, path.with_name("maxima.nc")],
        [
            sys.executable,
            "-m",
            "xevmiss",
            "fit",
            path,
            "--overwrite",
            "-o",
            path.with_name("fit.nc"),
        ],
    )
    settings = {
        "check": True,
        "capture_output": True,
        "env": os.environ | {"DASK_NUM_WORKERS": "2"},
    }
    peer, own = timed(*(partial(subprocess.run, words, **settings) for words in commands), rounds=2)
    detail = f"{own:.1f} s; CDO {peer:.1f} s"
    return report(
        f"xevmiss fit, over cdo yearmax: {name}", own / peer, at_most=target, detail=detail
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.nc"
        write(path, (70, 100), (DAYS, 35, 50))
        verdicts = [
            against_loading(path, "0.5 GB in tiles"),
            against_cdo(path, "0.5 GB in tiles", None),
        ]
        write(path, (70, 100), (1, 70, 100))
        verdicts += [against_loading(path, "0.5 GB by steps"), tasks(path)]
        verdicts.append(against_cdo(path, "0.5 GB by steps", None))
        write(path, (140, 200), (1, 140, 200))
        verdicts.append(against_cdo(path, "2 GB by steps", 1))
    return all(verdicts)
