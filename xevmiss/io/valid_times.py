"""Give one axis of time to a file that has two, or none."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.io.calendars import loaded

NAMES = ("time", "valid_time")


def from_forecasts(dataset: xr.Dataset) -> xr.Dataset:
    """Starts and steps, as cfgrib saves them, become valid times if no two are the same.

    Left apart, each step would be fitted as a cell of its own.
    """
    valid = dataset.variables.get("valid_time")
    if valid is None or valid.dims != ("time", "step") or valid.dtype.kind != "M":
        return dataset
    times = pd.DatetimeIndex(loaded(valid).values.ravel())
    if not (times.is_unique and times.is_monotonic_increasing):
        return dataset
    joined = {
        name: v.stack(valid=valid.dims).transpose("valid", ...)
        for name, v in dataset.data_vars.variables.items()
        if set(valid.dims) <= set(v.dims) and name != "valid_time"
    }
    flat = dataset.drop_dims(valid.dims).assign(joined).rename_dims(valid="time")
    return flat.assign_coords(time=("time", times, valid.attrs))


def from_one_step(dataset: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    """A file of a single step may date it by a coordinate with no dimension."""
    dates = [n for n in NAMES[::-1] if n in dataset.coords and dataset[n].dtype.kind in "MO"]
    if not dates or any(dataset[name].ndim for name in dates):
        return dataset
    time = dataset.variables[dates[0]]
    values = {
        name: dataset.variables[name].set_dims(["time", *dataset[name].dims]) for name in names
    }
    axis = xr.Variable("time", np.atleast_1d(time.values), time.attrs)
    return dataset.drop_vars(dates).assign(values).assign_coords(time=axis)
