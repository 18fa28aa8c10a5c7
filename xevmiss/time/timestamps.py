"""A record's time axis: its bounds, its jitter, and its repeated or mistyped dates."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import reference
from xevmiss.time.calendars import (
    DAY,
    LONGEST_YEARS,
    SECOND,
    Calendar,
    Gregorian,
    calendar_of,
    loaded,
)

# MERGED: A time axis as sorted ticks, checked for repeats and mistyped years.


@dataclass(frozen=True, eq=False)
class Timestamps:
    name: str
    calendar: Calendar
    ticks: np.ndarray
    order: np.ndarray | None  # The rows in order of time, unless they are so already


def read_timestamps(
    name: str, dates: pd.Index, bounds: np.ndarray | None, wants_whole_days: bool
) -> Timestamps:
    require_dates(name, dates)
    zone = getattr(dates, "tz", None)
    calendar = Gregorian(zone) if zone else calendar_of(dates)
    given = calendar.ticks(dates)
    ticks = given if bounds is None else _middles(name, calendar, given, bounds)
    order = None if np.all(ticks[1:] > ticks[:-1]) else np.argsort(ticks, kind="stable")
    if order is not None:
        ticks = ticks[order]
    _require_one_record(name, calendar, ticks)
    if zone and len(ticks) > 1 and np.median(np.diff(ticks)) > 0.75 * DAY:
        calendar, ticks = _on_local_clock(calendar, ticks)
    ticks = on_the_clock(ticks)
    if getattr(calendar, "zone", None) and (wants_whole_days or not _is_regular_within_days(ticks)):
        calendar, ticks = _on_local_clock(calendar, ticks)
    return Timestamps(name, calendar, ticks, order)


def require_dates(name: str, dates: pd.Index) -> None:
    """Every row needs a date, and all of one calendar."""
    if dates.hasnans:
        raise ValueError(
            f"{name!r} has no date in {dates.isna().sum()} rows. Give them dates, or remove them "
            f"with .isel({name}=data[{name!r}].notnull())."
        )
    if not isinstance(dates, pd.DatetimeIndex | xr.CFTimeIndex):
        kinds = {str(getattr(date, "calendar", type(date).__name__)) for date in dates}
        if len(kinds) > 1:
            raise ValueError(
                f"{name!r} mixes calendars: {', '.join(sorted(kinds))}. Put the parts on one with "
                ".convert_calendar before you join them."
            )


def _middles(name: str, calendar: Calendar, given: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    start, stop = calendar.ticks(bounds[:, 0]), calendar.ticks(bounds[:, 1])
    middles = start + (stop - start) // 2
    outside = np.abs(given - middles) - np.abs(stop - start) // 2
    if len(given) > 1 and outside.max() > DAY and outside.max() > np.diff(np.sort(given)).min():
        time, middle = (calendar.describe(ticks[outside.argmax()]) for ticks in (given, middles))
        raise ValueError(
            f"The bounds of {name!r} do not match it: those of {time} lie around {middle}. "
            "Correct them; or, if only the times were corrected, drop them with .drop_vars."
        )
    return middles


def _require_one_record(name: str, calendar: Calendar, ticks: np.ndarray) -> None:
    spacing = np.diff(ticks)
    if not spacing.all():
        time = calendar.describe(ticks[spacing.argmin()])
        raise ValueError(
            f"Two values of {name!r} are for the same time, {time}, by the middle of their bounds "
            "or to within a microsecond. Correct one of them."
        )
    if spacing.max(initial=0) > LONGEST_YEARS * 366 * DAY:
        before, after = (calendar.describe(tick) for tick in ticks[spacing.argmax() :][:2])
        raise ValueError(
            f"{name!r} jumps from {before} to {after}, and the limit is {LONGEST_YEARS} "
            "years of empty blocks. Correct the mistyped date, or select one part of the record."
        )


def _on_local_clock(zoned: Calendar, ticks: np.ndarray) -> tuple[Calendar, np.ndarray]:
    """A local day is one step, though it has 23 or 25 hours when the clocks change."""
    return Gregorian(), np.maximum.accumulate(Gregorian().ticks(zoned.dates(ticks)))


def _is_regular_within_days(ticks: np.ndarray) -> bool:
    spacing = np.diff(ticks)
    if not len(spacing) or (usual := commonest(spacing)) > DAY // 2:
        return False
    return not np.any(spacing % usual)


def commonest(spacing: np.ndarray) -> int:
    if 2 * np.count_nonzero(spacing == spacing[0]) > len(spacing):
        return int(spacing[0])
    values, counts = np.unique(spacing, return_counts=True)
    return int(values[counts.argmax()])


# MERGED: Times that wander about a regular clock, put back on it.
#
# A logger's clock is some seconds off, and a time in single precision some minutes. Left so, a
# value falls into the step before its own.


MINUTE = 60 * SECOND
FEWEST_TIMES = 20
# The step is the mean of the spacings so near the median: widely, or else without extra readings.
SPREADS = (0.6, 0.1)
# As shares of the step: how far any time may be off, and the mean of a run of them. More than
# that is a change in the time of reading.
WIDEST_JITTER, WIDEST_SHIFT, RUN = 0.4, 0.1, 256
LONGEST_JITTER = 30 * MINUTE  # Within a day. Readings at 13:00 and 23:00 are at those hours.
# Among irregular times, those are moved that lie within this share of the step, and this long.
NEAR, LONGEST_NEAR = 0.05, 15 * MINUTE


def on_the_clock(ticks: np.ndarray) -> np.ndarray:
    """The ticks are sorted and distinct, and stay so."""
    spacing = np.diff(ticks)
    if not len(spacing) or (least := spacing.min()) in (0, spacing.max()):
        return ticks
    if least % SECOND == 0 and np.mean(spacing == least) > 0.5 and not np.any(spacing % least):
        return ticks
    steps = [_nominal_step(spacing, spread) for spread in SPREADS if len(ticks) >= FEWEST_TIMES]
    for step in filter(None, dict.fromkeys(steps)):
        if (snapped := _snapped(ticks, step)) is not ticks:
            return _in_whole_seconds(snapped)
    return _in_whole_seconds(ticks)


def _nominal_step(spacing: np.ndarray, spread: float) -> int:
    """A day at most, since longer steps go by the calendar."""
    median = np.quantile(spacing, 0.5, method="lower")
    mean = spacing[np.abs(spacing - median) < spread * median].mean()
    seconds = np.arange(1, 86_401)
    parts_of_day = seconds[86_400 % seconds == 0] * SECOND
    nearest = int(parts_of_day[np.abs(parts_of_day - mean).argmin()])
    if abs(nearest - mean) < 0.02 * mean or mean > 1.8 * DAY:
        return nearest
    return round(mean / MINUTE) * MINUTE


def _snapped(ticks: np.ndarray, step: int) -> np.ndarray:
    offsets = _offsets(ticks, _phase(ticks, step), step)
    snapped, distance = ticks - offsets, np.abs(offsets)
    shifts = [abs(run.mean()) for run in np.array_split(offsets, max(len(ticks) // RUN, 1))]
    is_jitter = distance.max() < WIDEST_JITTER * step and max(shifts) < WIDEST_SHIFT * step
    # Daily readings at any hour have their day, unless some day then has two.
    is_due = distance.max() < LONGEST_JITTER if step < DAY else not np.diff(ticks // DAY).all()
    if is_jitter and is_due and np.diff(snapped).all():
        return snapped
    is_near = distance <= min(NEAR * step, LONGEST_NEAR)
    if is_near.mean() < 0.5:
        return ticks
    meets = np.diff(np.where(is_near, snapped, ticks)) == 0
    return np.where(is_near & ~np.append(meets, False) & ~np.append(False, meets), snapped, ticks)


def _offsets(ticks: np.ndarray, phase: int, step: int) -> np.ndarray:
    return (ticks - phase + step // 2) % step - step // 2


def _phase(ticks: np.ndarray, step: int) -> int:
    """When in its step a time is meant to be: the roundest moment among the usual ones."""
    turn = np.angle(np.exp(2j * np.pi * (ticks % step) / step).mean()) / (2 * np.pi)
    rough = round(turn * step)
    offsets = _offsets(ticks, rough, step)
    early, middle, late = (rough + int(q) for q in np.quantile(offsets, [0.02, 0.5, 0.98]))
    is_shared = np.mean(offsets == middle - rough) > 0.9  # As 23:59 may be, and then it is meant.
    reach = max(min(middle - early, late - middle), min(NEAR * step, LONGEST_NEAR))
    for unit in () if is_shared else (step, 60 * MINUTE, 15 * MINUTE, MINUTE, SECOND):
        rounded = (middle + unit // 2) // unit * unit
        is_close = abs(rounded - middle) <= reach or unit == DAY
        if early - SECOND <= rounded <= late + SECOND and is_close:
            return rounded
    return middle


def _in_whole_seconds(ticks: np.ndarray) -> np.ndarray:
    """Times stored as floating-point days come back some microseconds off.

    A fraction of a second that all share, as in 23:59:59.999999, is meant.
    """
    fractions = ticks % SECOND
    if np.all(fractions == fractions[0]) or np.diff(ticks).min() < 30 * SECOND:
        return ticks
    return (ticks + SECOND // 2) // SECOND * SECOND


# MERGED: A date far from all the others, which is more often mistyped than not.


MOST_LONE = 3  # dates at one end
FEWEST_OTHERS = 5
TIMES_USUAL_SPACING = 10


def lone_date_notes(calendar: Calendar, ticks: np.ndarray) -> list[str]:
    """The ticks are sorted."""
    return _notes(ticks, 366 * DAY, calendar.describe)


def lone_year_notes(years: np.ndarray) -> list[str]:
    return _notes(np.unique(years[np.isfinite(years)]), 1, "{:g}".format)


def _notes(times: np.ndarray, year: int, describe: Callable[[int], str]) -> list[str]:
    n = len(times)
    ends = range(min(MOST_LONE, n // FEWEST_OTHERS), -1, -1)
    # The narrowest core is tried first, so that one far date does not hide another.
    for first, stop in ((a, n - b) for a in ends for b in ends if a + b):
        span = times[stop - 1] - times[first]
        far = max(span / 2, TIMES_USUAL_SPACING * span / (stop - first), year)
        jumps = [times[row] - times[row - 1] for row in (first, stop) if 0 < row < n]
        if stop - first >= FEWEST_OTHERS and min(jumps) > far:
            lone = [describe(time) for time in (*times[:first], *times[stop:])]
            return [
                f"{' and '.join(lone)} lie{'s' * (len(lone) == 1)} far from the rest of the "
                f"record, which runs from {describe(times[first])} to {describe(times[stop - 1])}. "
                "Correct a mistyped date. A historical event is no random block: leave it out, or "
                "give from_blocks the years around it with upper=."
            ]
    return []


# MERGED: Why a time axis may hold a time twice, and the remedy that keeps the record whole.


MOST_COMPARED = 2**22  # values
RESHAPE = (
    "Reshape it to (station, time) first: give each row its station, then use .set_index and "
    ".unstack."
)


def require_distinct(array: xr.DataArray, name: str, dates: pd.Index) -> None:
    """`name` is the coordinate that holds the dates."""
    if dates.is_unique or not (repeats := np.flatnonzero(dates.duplicated() & dates.notna())).size:
        return
    (dim,), first = array[name].dims, str(dates[repeats[0]]).removesuffix(" 00:00:00")
    fault = f"{name!r} holds {first} twice ({len(repeats)} repeat{'s' * (len(repeats) > 1)} in all)"
    if _are_copies(array.variable.transpose(dim, ...), dates, repeats):
        advice = f"Remove them with .drop_duplicates({name!r})."
        if name != dim:
            advice = (
                f"Remove them with .swap_dims({dim}={name!r}).drop_duplicates({name!r}), unless "
                f"this is a ragged array, with several stations along {dim!r}. {RESHAPE}"
            )
        raise ValueError(f"{fault}, with the same values. {advice}")
    if np.dtype(array[name].encoding.get("dtype", "f8")) == np.float32:
        advice = (
            "The file holds its times in single precision, which cannot tell them apart. If it "
            "has every step, assign the right ones, from xr.date_range."
        )
    elif len(repeats) > len(dates) / 4:
        advice = (
            "If the dates have lost their time of day, or were misread, read them again in full. "
            f"Or is this a ragged array, with several stations along {dim!r}? {RESHAPE}"
        )
    elif _are_at_clock_changes(dates[repeats]):
        advice = (
            "They look like the hour that a local clock repeats in autumn. Give the times their "
            "zone, with pandas' tz_localize(zone, ambiguous='infer')."
        )
    else:
        advice = (
            "Correct any mistyped date. Where two sources overlap, select from each the part that "
            "you trust, and then join them."
        )
    raise ValueError(f"{fault}, with different values. {advice}")


def _are_copies(values: xr.Variable, dates: pd.Index, repeats: np.ndarray) -> bool:
    """As far as a sample shows: in a large record, not all can be read for a message."""
    n_rows = max(MOST_COMPARED * len(dates) // values.size, 2)
    repeats = repeats[:: max(len(repeats) // n_rows, 1)]
    codes = pd.factorize(dates, use_na_sentinel=False)[0]
    originals = np.unique(codes, return_index=True)[1][codes[repeats]]
    return bool(loaded(values[repeats]).equals(loaded(values[originals])))


def _are_at_clock_changes(dates: pd.Index) -> bool:
    if not isinstance(dates, pd.DatetimeIndex) or not dates.hour.any():
        return False
    is_night = dates.hour.isin([23, 0, 1, 2, 3])
    return bool(np.all(is_night & dates.month.isin([2, 3, 4, 9, 10, 11])))


# MERGED: The bounds of a time coordinate, however they are declared.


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
