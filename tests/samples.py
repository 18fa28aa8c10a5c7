"""Simulated block tables and records for the tests."""

import warnings

import numpy as np
import oracles
import pandas as pd
import xarray as xr

import xevmiss

DAYS = 365


def gappy_maxima(seed, shape=(50,), most_missing=0.4, **gev):
    """Maxima and their exposures, which are whole numbers of days."""
    rng = np.random.default_rng(seed)
    exposure = np.ceil(DAYS * rng.uniform(1 - most_missing, 1, shape)) / DAYS
    exposure[..., 0] = 1
    return oracles.simulate(rng, shape, exposure=exposure, **gev), exposure


def table_of(maxima, exposure=1.0, **options):
    """A table of years from 1951, with the block last."""
    dims = ("cell", "year")[-maxima.ndim :]
    coords = {"year": 1951 + np.arange(maxima.shape[-1])}
    counts = np.broadcast_to(np.rint(exposure * DAYS), maxima.shape)
    arrays = (xr.DataArray(array, coords, dims) for array in (maxima, counts))
    return xevmiss.from_blocks(*arrays, DAYS, dim="year", **{"blocks_per_year": 1, **options})


def daily_record(seed, n_cells=3, n_years=20, outages=25, freq="D"):
    """Seasonal, dependent values on (time, cell), with outages of up to five months."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("1981", str(1981 + n_years), freq=freq, inclusive="left")
    noise = rng.normal(size=(len(time) + 1, n_cells))
    values = noise[1:] + noise[:-1] - 2 * np.cos(2 * np.pi * time.day_of_year.values / 365)[:, None]
    year = len(time) // n_years
    for cell in range(n_cells):
        for start in rng.integers(year, len(time) - 2 * year, outages):
            values[start : start + rng.integers(1, year * 5 // 12), cell] = np.nan
    return xr.DataArray(values, {"time": time}, ("time", "cell"), "tx", {"units": "K"})


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        return function(*arguments, **options).compute()
