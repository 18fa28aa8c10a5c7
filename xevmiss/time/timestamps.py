"""A record's time axis as sorted ticks, and the checks that it can be trusted.

A value with bounds is dated by their middle. Times that wander about a regular clock are put back
on it. Repeated times are refused, and a date that looks mistyped gets a warning.
"""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import linked_names
from xevmiss.time.calendars import (
    DAY,
    LONGEST_YEARS,
    SECOND,
    Calendar,
    Gregorian,
    calendar_of,
    compute_now,
    has_time_units,
)


@dataclass(frozen=True, eq=False)
class Timestamps:
    name: str
    calendar: Calendar
    ticks: np.ndarray
    order: np.ndarray | None  # The rows in order of time. None if they are in order already.


def read_timestamps(
    name: str, dates: pd.Index, bounds: np.ndarray | None, wants_whole_days: bool
) -> Timestamps:
    """The times of a record's rows.

    Times with a zone stay in real time only if they are regular and shorter than a day, and the
    caller does not want whole days. Otherwise they go by the local clock.
    """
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
    ticks = remove_jitter(ticks)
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
    """The middle of each pair of bounds. Each time must lie within its bounds, or nearly."""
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


# Jitter
#
# A logger's clock may be some seconds off, and a time in single precision some minutes. Unless
# such a time is put back on the regular clock, its value can fall into the step before its own.


MINUTE = 60 * SECOND
FEWEST_TIMES = 20
# The step is the mean of the spacings that are within one of these shares of the median. The wide
# one allows for much jitter. The narrow one, tried next, leaves out extra readings between steps.
SPREADS = (0.6, 0.1)
WIDEST_JITTER = 0.4  # How far any one time may be off, as a share of the step
# If a run of times is further off than this on average, the time of reading has changed.
WIDEST_SHIFT = 0.1
RUN = 256
# With steps under a day, a time that is further off than this is meant as it is written.
LONGEST_JITTER = 30 * MINUTE
# Among irregular times, one is moved only if it is off by less than both of these.
NEAR = 0.05  # As a share of the step
LONGEST_NEAR = 15 * MINUTE


def remove_jitter(ticks: np.ndarray) -> np.ndarray:
    """The ticks without their jitter. They must be sorted and distinct, and they stay so."""
    spacing = np.diff(ticks)
    if not len(spacing) or (least := spacing.min()) in (0, spacing.max()):
        return ticks
    if least % SECOND == 0 and np.mean(spacing == least) > 0.5 and not np.any(spacing % least):
        return ticks
    if len(ticks) >= FEWEST_TIMES:
        for step in dict.fromkeys(_nominal_step(spacing, spread) for spread in SPREADS):
            if step and (snapped := _snap_to_clock(ticks, step)) is not None:
                return _round_to_seconds(snapped)
    return _round_to_seconds(ticks)


def _nominal_step(spacing: np.ndarray, spread: float) -> int:
    """The step that the clock was set to. Steps over 1.8 days go by the calendar, as one day."""
    median = np.quantile(spacing, 0.5, method="lower")
    mean = spacing[np.abs(spacing - median) < spread * median].mean()
    seconds = np.arange(1, 86_401)
    parts_of_day = seconds[86_400 % seconds == 0] * SECOND
    nearest = int(parts_of_day[np.abs(parts_of_day - mean).argmin()])
    if abs(nearest - mean) < 0.02 * mean or mean > 1.8 * DAY:
        return nearest
    return round(mean / MINUTE) * MINUTE


def _snap_to_clock(ticks: np.ndarray, step: int) -> np.ndarray | None:
    """The ticks moved to a clock with this step: all, or else those near it. None if few are."""
    offsets = _offsets(ticks, _phase(ticks, step), step)
    snapped = ticks - offsets
    distance = np.abs(offsets)
    shifts = [abs(run.mean()) for run in np.array_split(offsets, max(len(ticks) // RUN, 1))]
    is_jitter = distance.max() < WIDEST_JITTER * step and max(shifts) < WIDEST_SHIFT * step
    # A daily reading at any hour belongs to its own day, so it is moved only if some day has two.
    may_move = distance.max() < LONGEST_JITTER if step < DAY else not np.diff(ticks // DAY).all()
    if is_jitter and may_move and np.diff(snapped).all():
        return snapped
    is_near = distance <= min(NEAR * step, LONGEST_NEAR)
    if is_near.mean() < 0.5:
        return None
    # Two times that would land on the same moment both stay where they are.
    meets = np.diff(np.where(is_near, snapped, ticks)) == 0
    return np.where(is_near & ~np.append(meets, False) & ~np.append(False, meets), snapped, ticks)


def _offsets(ticks: np.ndarray, phase: int, step: int) -> np.ndarray:
    """How far each tick is after the nearest beat of the clock."""
    return (ticks - phase + step // 2) % step - step // 2


def _phase(ticks: np.ndarray, step: int) -> int:
    """When in its step a time is meant to be: the roundest moment among the usual ones."""
    # The circular mean, since a time just before a step is close to one just after it.
    turn = np.angle(np.exp(2j * np.pi * (ticks % step) / step).mean()) / (2 * np.pi)
    rough = round(turn * step)
    offsets = _offsets(ticks, rough, step)
    early, middle, late = (rough + int(q) for q in np.quantile(offsets, [0.02, 0.5, 0.98]))
    if np.mean(offsets == middle - rough) > 0.9:
        return middle  # A moment that nearly all share is meant, even if it is 23:59.
    reach = max(min(middle - early, late - middle), min(NEAR * step, LONGEST_NEAR))
    for unit in (step, 60 * MINUTE, 15 * MINUTE, MINUTE, SECOND):
        rounded = (middle + unit // 2) // unit * unit
        is_close = abs(rounded - middle) <= reach or unit == DAY
        if early - SECOND <= rounded <= late + SECOND and is_close:
            return rounded
    return middle


def _round_to_seconds(ticks: np.ndarray) -> np.ndarray:
    """Times stored as floating-point days come back some microseconds off.

    A fraction of a second that all share, as in 23:59:59.999999, is meant.
    """
    fractions = ticks % SECOND
    if np.all(fractions == fractions[0]) or np.diff(ticks).min() < 30 * SECOND:
        return ticks
    return (ticks + SECOND // 2) // SECOND * SECOND


# Dates far from all the others, which are usually mistyped


MOST_LONE = 3  # At each end of the record
FEWEST_OTHERS = 5
TIMES_USUAL_SPACING = 10


def lone_date_notes(calendar: Calendar, ticks: np.ndarray) -> list[str]:
    """A note if a few of these sorted ticks lie far from the rest."""
    return _lone_time_notes(ticks, 366 * DAY, calendar.describe)


def lone_year_notes(years: np.ndarray) -> list[str]:
    return _lone_time_notes(np.unique(years[np.isfinite(years)]), 1, "{:g}".format)


def _lone_time_notes(times: np.ndarray, year: int, describe: Callable[[int], str]) -> list[str]:
    n = len(times)
    ends = range(min(MOST_LONE, n // FEWEST_OTHERS), -1, -1)
    # Leave out the most dates first, so that one far date does not hide another.
    for first, stop in ((a, n - b) for a in ends for b in ends if a + b):
        span = times[stop - 1] - times[first]
        far = max(span / 2, TIMES_USUAL_SPACING * span / (stop - first), year)
        jumps = [times[row] - times[row - 1] for row in (first, stop) if 0 < row < n]
        if stop - first >= FEWEST_OTHERS and min(jumps) > far:
            lone = [describe(time) for time in (*times[:first], *times[stop:])]
            verb = "lies" if len(lone) == 1 else "lie"
            return [
                f"{' and '.join(lone)} {verb} far from the rest of the "
                f"record, which runs from {describe(times[first])} to {describe(times[stop - 1])}. "
                "Correct a mistyped date. A historical event is no random block: leave it out, or "
                "give from_blocks the years around it with upper=."
            ]
    return []


# Repeated times, and the remedy for each cause


MOST_COMPARED = 2**22  # The most values that are read to word an error
RESHAPE = (
    "Reshape it to (station, time) first: give each row its station, then use .set_index and "
    ".unstack."
)


def require_distinct(array: xr.DataArray, name: str, dates: pd.Index) -> None:
    """Refuse repeated dates, with advice for the likely cause. `name` is their coordinate."""
    if dates.is_unique or not (repeats := np.flatnonzero(dates.duplicated() & dates.notna())).size:
        return
    (dim,) = array[name].dims
    first = str(dates[repeats[0]]).removesuffix(" 00:00:00")
    noun = "repeat" if len(repeats) == 1 else "repeats"
    fault = f"{name!r} holds {first} twice ({len(repeats)} {noun} in all)"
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
    """Whether the repeated rows have the same values as the first ones, judged on a sample."""
    n_rows = max(MOST_COMPARED * len(dates) // values.size, 2)
    repeats = repeats[:: max(len(repeats) // n_rows, 1)]
    codes = pd.factorize(dates, use_na_sentinel=False)[0]
    originals = np.unique(codes, return_index=True)[1][codes[repeats]]
    return bool(compute_now(values[repeats]).equals(compute_now(values[originals])))


def _are_at_clock_changes(dates: pd.Index) -> bool:
    if not isinstance(dates, pd.DatetimeIndex) or not dates.hour.any():
        return False
    is_night = dates.hour.isin([23, 0, 1, 2, 3])
    return bool(np.all(is_night & dates.month.isin([2, 3, 4, 9, 10, 11])))


# The bounds of a time coordinate, however they are declared


def time_bounds(dataset: xr.Dataset, array: xr.DataArray, name: Hashable) -> np.ndarray | None:
    """The bounds of a coordinate, on (time, 2). None if the values are dated by their times."""
    time = dataset.variables[name]
    (dim,) = time.dims
    index = dataset.indexes.get(name)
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
    values = _as_dates(compute_now(bounds).transpose(dim, ...), time)
    if values.dtype.kind != time.dtype.kind or pd.isna(values).any():
        raise ValueError(
            f"The bounds of {name!r} are not all dates. Decode or correct them; or, if each time "
            f"lies in the day and month of its value, drop them with .drop_vars({found!r})."
        )
    is_climatology = found == linked_names(time, "climatology") or "climatology" in str(found)
    # CF 7.4: the bounds of "every January of 30 years" overlap, and do not date their values.
    return None if is_climatology and _overlap(values) else values


def _overlap(bounds: np.ndarray) -> bool:
    bounds = bounds[np.argsort(bounds[:, 0])]
    return bool(np.any(bounds[1:, 0] < bounds[:-1, 1]))


def _bounds_name(dataset: xr.Dataset, name: Hashable) -> Hashable | None:
    """Many operations lose the attribute that names the bounds, but not the variable."""
    time = dataset.variables[name]
    pairs = {
        key: variable
        for key, variable in dataset.variables.items()
        if time.dims[0] in variable.dims
        and any(size == 2 for dim, size in variable.sizes.items() if dim != time.dims[0])
    }
    named = [linked_names(time, key) for key in ("bounds", "climatology")]
    named += [f"{name}_bnds", f"{name}_bounds"]
    likely = [
        key
        for key, variable in pairs.items()
        if re.search("bnd|bound", f"{key} {variable.dims}", re.IGNORECASE)
        and (variable.dtype.kind == time.dtype.kind or re.search("time|^t_?bnd", str(key).lower()))
    ]
    return next((key for key in [*named, *likely] if key in pairs), None)


def _as_dates(bounds: xr.Variable, time: xr.Variable) -> np.ndarray:
    """The bounds as dates. xarray does not decode those that are undeclared or have bare units."""
    units = bounds.attrs["units"] if has_time_units(bounds.attrs) else time.encoding.get("units")
    if bounds.dtype.kind not in "iufm" or units is None or pd.isna(bounds.values).any():
        return bounds.values
    numbers = bounds.values
    if bounds.dtype.kind == "m":
        numbers = numbers / pd.Timedelta(1, units.split()[0]).to_timedelta64()
    attrs = {"units": units, "calendar": time.encoding.get("calendar", "standard")}
    coder = xr.coders.CFDatetimeCoder(use_cftime=time.dtype.kind == "O" or None)
    return coder.decode(xr.Variable(bounds.dims, numbers, attrs)).values


def lost_bounds_notes(array: xr.DataArray, dim: Hashable, times: Timestamps) -> list[str]:
    """A note if the times seem to mark the ends of their steps, and their bounds were lost.

    The sign is a record that starts one step after New Year, and ends exactly at New Year.
    """
    if dim not in array.coords or not linked_names(array[dim], "bounds") or len(times.ticks) < 3:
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
