"""The bounds of a time coordinate, however they are declared."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import reference
from xevmiss.io.calendars import DAY, loaded
from xevmiss.io.timestamps import Timestamps


def time_bounds(dataset: xr.Dataset, array: xr.DataArray, name: Hashable) -> np.ndarray | None:
    """On (time, 2), or None if the values go by their times."""
    time = dataset.variables[name]
    (dim,), index = time.dims, dataset.indexes.get(name)
    if isinstance(index, pd.IntervalIndex):
        return None if index.left.tz else np.column_stack([index.left, index.right])
    found = _bounds_name(dataset, name)
    methods = re.findall(rf"\b{re.escape(str(dim))}: *(\w+)", str(array.attrs.get("cell_methods")))
    if found is None or methods == ["point"]:
        return None
    bounds = dataset.variables[found]
    pair = [d for d in bounds.dims if d != dim and bounds.sizes[d] == 2][-1]
    # Joining ensemble members gives the bounds their dimension too.
    bounds = bounds.isel({d: 0 for d in bounds.dims if d not in (dim, pair)})
    values = _as_dates(loaded(bounds).transpose(dim, ...), time)
    if values.dtype.kind != time.dtype.kind or pd.isna(values).any():
        raise ValueError(
            f"The bounds of {name!r} are not all dates. Decode or correct them; or, if each time "
            f"lies in the day and month of its value, drop them with .drop_vars({found!r})."
        )
    return values


def _bounds_name(dataset: xr.Dataset, name: Hashable) -> Hashable | None:
    """Many operations lose the attribute that names the bounds, but not the variable."""
    time = dataset.variables[name]
    pairs = {
        key: variable
        for key, variable in dataset.variables.items()
        if time.dims[0] in variable.dims
        and any(size == 2 for dim, size in variable.sizes.items() if dim != time.dims[0])
        and key != reference(time, "climatology")
    }
    named = [reference(time, "bounds"), f"{name}_bnds", f"{name}_bounds"]
    likely = [
        key
        for key, variable in pairs.items()
        if re.search("bnd|bound", f"{key} {variable.dims}", re.IGNORECASE)
        and "climatology" not in str(key)
        and (variable.dtype.kind == time.dtype.kind or re.search("time|^t_?bnd", str(key).lower()))
    ]
    return next((key for key in [*named, *likely] if key in pairs), None)


def _as_dates(bounds: xr.Variable, time: xr.Variable) -> np.ndarray:
    """Bounds that were not declared as such, or that give a bare unit, are left undecoded."""
    own = str(bounds.attrs.get("units"))
    units = own if " since " in own else time.encoding.get("units")
    if bounds.dtype.kind not in "iufm" or units is None or pd.isna(bounds.values).any():
        return bounds.values
    numbers = bounds.values
    if bounds.dtype.kind == "m":
        numbers = numbers / pd.Timedelta(1, units.split()[0]).to_timedelta64()
    attrs = {"units": units, "calendar": time.encoding.get("calendar", "standard")}
    coder = xr.coders.CFDatetimeCoder(use_cftime=time.dtype.kind == "O" or None)
    return coder.decode(xr.Variable(bounds.dims, numbers, attrs)).values


def lost_bounds_notes(array: xr.DataArray, dim: Hashable, times: Timestamps) -> list[str]:
    """For times that name bounds which are absent, and look like the ends of whole years' steps."""
    if dim not in array.coords or not reference(array[dim], "bounds") or len(times.ticks) < 3:
        return []
    ends = np.array([times.ticks[0] - 1, times.ticks[-1]])
    since_new_year = ends - times.calendar.month_start(times.calendar.month_of(ends) // 12 * 12)
    step = times.ticks[1] - times.ticks[0]
    if since_new_year[1] or not 0.8 * step < since_new_year[0] < 1.2 * step or step > 100 * DAY:
        return []
    return [
        f"{dim!r} seems to mark the end of each step, and its bounds are absent, so each value "
        "counts one step late. A DataArray cannot hold them: call .evmiss on the whole Dataset."
    ]
