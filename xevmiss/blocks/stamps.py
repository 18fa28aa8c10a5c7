"""A time axis as sorted ticks, checked for repeats and mistyped years."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from xevmiss.blocks.calendars import DAY, SECOND, Calendar, Gregorian, calendar_of

LONGEST_JUMP_YEARS = 1000


@dataclass(frozen=True, eq=False)
class Stamps:
    name: str
    calendar: Calendar
    ticks: np.ndarray
    order: np.ndarray | None  # The rows in order of time, unless they are so already


def read_stamps(
    name: str, dates: pd.Index, bounds: np.ndarray | None, wants_whole_days: bool
) -> Stamps:
    if dates.hasnans:
        raise ValueError(
            f"{name!r} has no date in {dates.isna().sum()} rows. Give them dates, or remove them "
            f"with .isel({name}=data[{name!r}].notnull())."
        )
    zone = getattr(dates, "tz", None)
    calendar = Gregorian(zone) if zone else calendar_of(dates)
    ticks = calendar.ticks(dates)
    if bounds is not None:
        start, stop = calendar.ticks(bounds[:, 0]), calendar.ticks(bounds[:, 1])
        ticks = start + (stop - start) // 2
    order = None if np.all(ticks[1:] > ticks[:-1]) else np.argsort(ticks, kind="stable")
    if order is not None:
        ticks, dates = ticks[order], dates[order]
    _require_one_record(name, calendar, ticks)
    if zone and (wants_whole_days or not _ticks_regularly_within_days(ticks)):
        # A local day is one step, though it has 23 or 25 hours when the clocks change.
        calendar = Gregorian()
        ticks = np.maximum.accumulate(calendar.ticks(dates))
    return Stamps(name, calendar, _without_rounding_noise(ticks), order)


def _require_one_record(name: str, calendar: Calendar, ticks: np.ndarray) -> None:
    spacing = np.diff(ticks)
    repeats = np.flatnonzero(spacing == 0)
    if len(repeats):
        raise ValueError(
            f"{name!r} holds {calendar.describe(ticks[repeats[0]])} twice ({len(repeats)} "
            f"repeat{'s' * (len(repeats) > 1)} in all). Remove them with "
            f".drop_duplicates({name!r})."
        )
    if spacing.max(initial=0) > LONGEST_JUMP_YEARS * 366 * DAY:
        before, after = (calendar.describe(tick) for tick in ticks[spacing.argmax() :][:2])
        raise ValueError(
            f"{name!r} jumps from {before} to {after}, and the limit is {LONGEST_JUMP_YEARS} "
            "years of empty blocks. Correct the mistyped date, or select one part of the record."
        )


def _ticks_regularly_within_days(ticks: np.ndarray) -> bool:
    spacing = np.diff(ticks)
    return len(spacing) > 0 and spacing.min() < DAY // 2 and not np.any(spacing % spacing.min())


def _without_rounding_noise(ticks: np.ndarray) -> np.ndarray:
    """Times stored as floating-point days come back some microseconds off.

    A fraction of a second that every stamp shares, as in 23:59:59.999999, is meant.
    """
    fractions = ticks % SECOND
    if np.all(fractions == fractions[0]) or np.diff(ticks).min() < 30 * SECOND:
        return ticks
    return (ticks + SECOND // 2) // SECOND * SECOND
