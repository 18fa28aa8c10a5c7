"""Simulated inputs, with shapes from -0.3 to 0.3 and up to 20% of each block missing."""

import numpy as np
import pandas as pd
import xarray as xr

import xevmiss

DAYS = 365


def block_table(n_cells, n_blocks=50):
    rng = np.random.default_rng(0)
    shape = n_cells, n_blocks
    xi, counts = rng.uniform(-0.3, 0.3, (n_cells, 1)), rng.integers(0.8 * DAYS, DAYS + 1, shape)
    maxima = 10 + 2 * ((rng.exponential(size=shape) * DAYS / counts) ** -xi - 1) / xi
    years = {"year": 1971 + np.arange(n_blocks)}
    arrays = (xr.DataArray(array, years, ("cell", "year")) for array in (maxima, counts))
    return xevmiss.from_blocks(*arrays, DAYS, dim="year")


def daily_values(n_years, n_cells, seed=0, most_missing=0.2):
    """Generalised Pareto values on (time, cell), and one outage in each year of each cell."""
    rng = np.random.default_rng(seed)
    xi = np.linspace(-0.3, 0.3, n_cells + n_cells % 2, dtype="f4")[:n_cells]
    values = np.expm1(xi * rng.standard_exponential((n_years * DAYS, n_cells), "f4")) / xi
    day = np.arange(DAYS, dtype="i2")[:, None]
    for year in values.reshape(n_years, DAYS, n_cells):
        start = rng.integers(0, 0.8 * DAYS, n_cells)
        length = rng.integers(0, most_missing * DAYS + 1, n_cells)
        year[(day >= start) & (day < start + length)] = np.nan
    return values


def as_grid(values):
    """Values on (time, lat, lon) as a record."""
    time = pd.date_range("1971", periods=len(values), unit="s")
    return xr.DataArray(values, {"time": time}, ("time", "lat", "lon"), "pr", {"units": "mm"})


def daily_grid(n_years, n_lat, n_lon, **options):
    values = daily_values(n_years + 1, n_lat * n_lon, **options)
    return as_grid(values.reshape(-1, n_lat, n_lon)).sel(time=slice(str(1970 + n_years)))
