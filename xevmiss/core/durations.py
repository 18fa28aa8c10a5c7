"""The lengths of a fit's windows, as numbers and in words."""

import pandas as pd
import xarray as xr

from xevmiss.core.metadata import read_attribute

HOURS_PER_MONTH = 730.5
LONGEST_IN_HOURS = 48


def duration_label(hours: float) -> str:
    """Such as "10 min", "24 h", "5 days" or "3 months"."""
    seconds = round(float(hours) * 3600, 3)
    units = {"months": HOURS_PER_MONTH * 3600, "days": 86_400} if hours > LONGEST_IN_HOURS else {}
    for unit, length in (units | {"h": 3600, "min": 60}).items():
        if seconds % length == 0:
            return f"{seconds / length:g} {unit}".removesuffix("s" if seconds == length else "")
    return f"{seconds:g} s"


def window_hours(fit: xr.Dataset) -> xr.DataArray | None:
    """Each window's length: on `window`, or a scalar. None with no window, or with no dates."""
    if "window_hours" in fit.coords:
        return fit["window_hours"]
    hours = read_attribute(fit, "window_hours")
    return None if hours is None else xr.DataArray(hours, name="window_hours")


def with_durations(fit: xr.Dataset) -> xr.Dataset:
    """A fit or a table whose windows are durations again, if it was opened undecoded."""
    if "window_hours" not in fit.coords or "window" not in fit.coords:
        return fit
    window = fit["window"]
    if window.dtype.kind == "m" or window.attrs.get("units", "1") == "1":
        return fit
    durations = pd.to_timedelta(window.values.ravel(), window.attrs["units"]).values
    attrs = {key: value for key, value in window.attrs.items() if key not in ("units", "dtype")}
    return fit.assign_coords(window=(window.dims, durations.reshape(window.shape), attrs))
