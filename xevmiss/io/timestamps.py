"""A time axis as sorted ticks, checked for repeats and mistyped years."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.io.calendars import DAY, LONGEST_YEARS, Calendar, Gregorian, calendar_of
from xevmiss.io.jitter import on_the_clock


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
