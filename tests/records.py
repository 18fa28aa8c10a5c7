"""Simulated records, and helpers that the tests of input handling share."""

import warnings
from contextlib import contextmanager

import dask
import numpy as np
import xarray as xr

import xevmiss

METHODS = ("adjust", "naive", "discard", "weight1", "weight2", "events")
ESTIMATES = ["mu", "sigma", "xi", "mu_se", "return_level", "log_likelihood", "n_blocks", "status"]


def series(start="1981-01-01", end="2010-12-31", freq="D", calendar="standard", seed=0):
    is_model = calendar != "standard"
    time = xr.date_range(start, end, freq=freq, calendar=calendar, use_cftime=is_model)
    return on_dates(time, seed)


def on_dates(time, seed=0):
    values = np.random.default_rng(seed).gumbel(20, 3, len(time))
    return xr.DataArray(values, {"time": time}, "time", name="x")


def network(n_stations=3, **options):
    stations = [series(**options, seed=seed) for seed in range(n_stations)]
    return xr.concat(stations, "station").assign_coords(station=list("abcdefgh"[:n_stations]))


def with_outages(record, seed=0):
    """Each cell loses some weeks in about half of its years, but keeps its first and last day."""
    rng, values = np.random.default_rng(seed), record.transpose(..., "time").values.copy()
    for cell in values.reshape(-1, values.shape[-1]):
        for start in rng.integers(1, len(cell) - 120, len(cell) // 700):
            cell[start : start + rng.integers(5, 120)] = np.nan
    return record.transpose(..., "time").copy(data=values).transpose(*record.dims)


def assert_same_fit(one, other, rtol=1e-9):
    one, other = (fit[ESTIMATES].reset_coords(drop=True).compute() for fit in (one, other))
    assert (one.status == 0).any()
    xr.testing.assert_allclose(one, other, rtol=rtol, atol=rtol, check_dim_order=False)


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("Something was computed.")

    with dask.config.set(scheduler=refuse):
        yield


@contextmanager
def caught():
    """The words of each warning given inside, of whatever class. They are there on leaving."""
    messages = []
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        yield messages
    assert all(w.category is xevmiss.EvmissWarning for w in found), [str(w) for w in found]
    messages.extend(str(w.message) for w in found)
