"""The size of the HTML report of a million cells, whose maps are noise and so compress worst."""

import tempfile
import time
import warnings
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr

import xevmiss
from benchmarks.measure import report

SIDE, N_YEARS = 1000, 20


def saved_fit(path):
    """With gaps, a trend, failed cells and cautions, so that the page has each kind of map."""
    random = dask.array.random.default_rng(0)
    size = {"size": (N_YEARS, SIDE, SIDE), "chunks": (N_YEARS, 50, SIDE)}
    places = {"lat": np.linspace(30, 70, SIDE), "lon": np.linspace(-20, 40, SIDE)}
    coords = {"year": 2000 + np.arange(N_YEARS), **places}
    maxima = xr.DataArray(random.gumbel(30, 5, **size).astype(np.float32), coords, name="rain")
    observed = xr.DataArray(random.integers(-30, 366, **size).clip(0).astype(np.int16), coords)
    table = xevmiss.from_blocks(maxima.where(observed > 0), observed, 365, dim="year")
    table.evmiss.fit(covariates="year", interval="delta").to_netcdf(path)


def main():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        saved_fit(Path(folder) / "fit.nc")
        start = time.process_time()
        with xr.open_dataset(Path(folder) / "fit.nc") as fit:
            page = fit.evmiss.report(Path(folder) / "report.html")
        seconds, size = time.process_time() - start, page.stat().st_size / 1e6
        detail = f"{page.read_text('utf-8').count('<img')} figures, {seconds:.0f} s of processor"
        return report("MB in the report of a million cells", size, at_most=5, detail=detail)
