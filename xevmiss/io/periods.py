"""The period of a value: how long a stretch it covers, up to its own time.

CF keeps that in the bounds of time. But a DataArray loses those, and the variables of one file may
differ. So a variable's attribute `period` names a coordinate of its own, in hours. Resampling drops
that coordinate, and a user's own sums are then dated as they are.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import duration_label
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import warn
from xevmiss.io.products import has_file_times
from xevmiss.time.calendars import (
    DAY,
    HOUR,
    SECOND,
    Calendar,
    Gregorian,
    as_dates,
    calendar_of,
    compute_now,
)

PERIOD = "period"
READ_AS = "read_as"  # The attribute that says in words what was decided of a variable
SOLE = "xevmiss_sole_variable"  # This marks the periods of a record that holds no other variable.
SHORTEST_MONTH = 28 * DAY
LONGEST_MONTH = 31 * DAY


def read_periods(array: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """The ticks that each row covers, with 0 where it has no value. None if they are not stated."""
    name = period_name(array)
    if name is None or dim not in array[name].dims:
        return None
    # Forecasts that overlap have a period in each of their series.
    hours = compute_now(array[name]).transpose(..., dim).values.reshape(-1, array.sizes[dim])
    hours = np.fmax.reduce(hours, axis=0, initial=0)
    return np.rint(hours * 3600).astype(np.int64) * SECOND


def period_name(array: xr.DataArray) -> Hashable | None:
    """The coordinate of the periods. Arithmetic may drop the attribute, and even the name."""
    names = [name for name in array.coords if str(name).endswith(f"_{PERIOD}")]
    names = [name for name in names if array.coords.variables[name].attrs.get("units") == "h"]
    for wanted in (str(array.attrs.get(PERIOD)), f"{array.name}_{PERIOD}"):
        if wanted in names:
            return wanted
    # A sum of totals, such as `cp + lsp`, keeps only the attributes that they share.
    is_of_totals = READ_AS in array.attrs and PERIOD not in array.attrs and array.name is None
    if names and is_of_totals:
        return names[0]
    # With no label left, it can only come from the one variable that its record held.
    is_bare = not {"long_name", "standard_name", "GRIB_paramId", PERIOD} & set(array.attrs)
    is_sole = len(names) == 1 and SOLE in array.coords.variables[names[0]].attrs
    return names[0] if is_bare and is_sole else None


def assign_periods(
    dataset: xr.Dataset, name: Hashable, dim: Hashable, periods: np.ndarray
) -> xr.Dataset:
    """The dataset with the coordinate of one variable's periods, which are given in ticks."""
    key = f"{name}_{PERIOD}"
    attrs = {"long_name": f"time that each value of {name} covers, up to its own", "units": "h"}
    variable = dataset.variables[name].copy(deep=False)
    variable.attrs = variable.attrs | {PERIOD: key}
    others = set(dataset.data_vars) - {name, *bounds_and_mappings(dataset)}
    is_sole = not any(dim in dataset.variables[other].dims for other in others)
    hours = xr.Variable(dim, periods / HOUR, attrs | ({SOLE: 1} if is_sole else {}))
    return dataset.assign({name: variable}).assign_coords({key: hours})


def covers_no_time(dataset: xr.Dataset) -> bool:
    """Whether a file holds only totals at a forecast's step 0."""
    keys = [variable.attrs.get(PERIOD) for variable in dataset.data_vars.variables.values()]
    periods = [dataset.variables.get(key) if isinstance(key, str) else None for key in keys]
    return bool(periods) and all(p is not None and not p.values.any() for p in periods)


def real_time_calendar(dates: pd.Index) -> Calendar:
    """The calendar of these dates. With a zone, it counts real time and not the local clock's."""
    zone = getattr(dates, "tz", None)
    return Gregorian(zone) if zone else calendar_of(dates)


def bounds_of_periods(dates: pd.Index, periods: np.ndarray) -> np.ndarray:
    """The start and the end of each stretch, on (time, 2)."""
    ticks = real_time_calendar(dates).ticks(dates)
    calendar = calendar_of(dates)  # Bounds have no zone.
    return np.column_stack([calendar.dates(ticks - periods), calendar.dates(ticks)])


def usual_period(periods: np.ndarray) -> int:
    values, counts = np.unique(periods[periods > 0], return_counts=True)
    return int(values[counts.argmax()])


def is_like(periods: np.ndarray, usual: int) -> np.ndarray:
    """Which periods are the usual one. All months count as alike, and all years."""
    if usual < SHORTEST_MONTH:
        return np.asarray(periods == usual)
    ratio = LONGEST_MONTH / SHORTEST_MONTH
    return (periods >= usual / ratio - 1) & (periods <= usual * ratio + 1)


def period_words(period: int) -> str:
    return "month" if SHORTEST_MONTH <= period <= LONGEST_MONTH else duration_label(period / HOUR)


def as_slice(rows: np.ndarray) -> slice | np.ndarray:
    """The rows as a slice if they can be, since dask selects that at no cost."""
    return slice(rows[0], rows[-1] + 1) if np.all(np.diff(rows) == 1) else rows


def keep_comparable(array: xr.DataArray, dim: Hashable, is_summed: bool) -> xr.DataArray:
    """The array without the rows that cover no time, or another length of time than the rest.

    Totals of 3 h and of 6 h cannot be compared, but they can be summed into days.
    """
    periods = read_periods(array, dim)
    if periods is None or not periods.any():
        return array
    usual = usual_period(periods)
    is_kept = periods > 0 if is_summed else is_like(periods, usual)
    if n_others := np.count_nonzero(periods[~is_kept]):
        warn(
            [
                f"{n_others:,} of the {np.count_nonzero(periods):,} values of {array.name!r} cover "
                f"another length of time than the usual {period_words(usual)}, so they count as "
                "missing. If they are totals, use them all with step='D' and statistic='sum'."
            ]
        )
    return array if is_kept.all() else array.isel({dim: as_slice(np.flatnonzero(is_kept))})


def period_bounds(array: xr.DataArray, time: Hashable) -> np.ndarray | None:
    """The bounds that a fit goes by, if the array has periods."""
    dates = as_dates(array[time])
    periods = read_periods(array, array[time].dims[0])
    if dates is None or periods is None or not periods.any() or dates.hasnans:
        return None
    if _is_moved_to_starts(array[time].variable, dates, periods):
        return None
    return bounds_of_periods(dates, periods)


def _is_moved_to_starts(time: xr.Variable, dates: pd.Index, periods: np.ndarray) -> bool:
    """Whether the user took an hour from the times of a download of whole days, as many do.

    Its times then run from 23:00 to 22:00, and each marks the start of its hour.
    """
    is_hourly = bool(np.all(periods == HOUR))
    return is_hourly and (dates[0].hour, dates[-1].hour) == (23, 22) and not has_file_times(time)


def moved_time_notes(array: xr.DataArray, time: Hashable, was_opened: bool) -> list[str]:
    """A note if a file's hours were moved, and now run from 00:00 to 23:00 as starts of hours do.

    They may as well be local times that were cut to whole dates, so nothing is changed.
    """
    dates, periods = as_dates(array[time]), read_periods(array, array[time].dims[0])
    is_from_file = was_opened or any(c.encoding for c in array.coords.variables.values())
    if dates is None or periods is None or not is_from_file or has_file_times(array[time].variable):
        return []
    if np.any(periods != HOUR) or dates.hasnans or (dates[0].hour, dates[-1].hour) != (0, 23):
        return []
    return [
        f"The times of {array.name or 'the record'!r} are not its file's, and each is taken as the "
        "end of its hour. If you took an hour from them, undo that, or the days are an hour out. "
        "If they are local times, cut the record to run from 01:00 to 00:00."
    ]
