"""Which columns hold the time, and how they combine."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xevmiss.io.text.date_styles import DAY_OF_YEAR, YEAR, date_likeness
from xevmiss.io.text.dates import read_dates
from xevmiss.io.text.errors import TableError, listed, option
from xevmiss.io.text.headers import bare_name, time_role
from xevmiss.io.text.table import Column, Table, joined

Parts = dict[str, Column]  # by role: "date", "year", "month", ...
_CALENDAR = ("year", "month", "day")
_CLOCK = ("hour", "minute", "second")


def read_time(
    table: Table, names: Sequence[str], date_format: str | None, station: Column | None
) -> tuple[xr.Variable, list[Column]]:
    """The stamp of each row, and the columns that are about time and so are not variables."""
    columns = [column for column in table.columns if column is not station]
    roles = _roles(columns)
    parts = {role: column for column, role in reversed(roles.items())}
    chosen = [table.find(name, "time_column") for name in names]
    if len(chosen) > 1:
        order = ("date", *_CLOCK) if _holds_days(chosen[0], date_format) else _CALENDAR + _CLOCK
        parts = dict(zip(order, chosen, strict=False))
    else:
        date = chosen[0] if chosen else _date_column(columns, parts, date_format)
        parts = _needed_parts(parts, date, date_format, station)
    spare = [column for column in roles if not _holds_fractions(column)]
    return _combine(parts, date_format), [*spare, *parts.values()]


def _holds_fractions(column: Column) -> bool:
    """Whether a column holds measurements, though it has a name such as Day or Mon."""
    return any(re.fullmatch(r"-?\d+[.,]0*[1-9]\d*", text) for text in column.texts)


def _roles(columns: list[Column]) -> dict[Column, str]:
    roles = [None, *(time_role(column.header) for column in columns), None]
    for index, column in enumerate(columns, 1):
        # These also mean millimetres and minimum, so their neighbours decide.
        name = bare_name(column.header)
        if name == "mm" and {roles[index - 1], roles[index + 1]} & {"day"} and "year" in roles:
            roles[index] = None if "month" in roles else "month"
        elif name in ("mm", "mn", "min") and roles[index - 1] == "hour":
            roles[index] = "minute" if _holds_minutes(column, columns[: index - 1]) else None
    return {column: role for column, role in zip(columns, roles[1:-1], strict=True) if role}


def _holds_minutes(column: Column, earlier: list[Column]) -> bool:
    """Whether a column after the hour is constant, or tells the rows of one hour apart."""
    if not all(re.fullmatch(r"[0-5]?\d", text) for text in column.texts):
        return False
    return bare_name(earlier[-1].header) == "hh" or _repeats(earlier)


def _likeness(column: Column, date_format: str | None) -> int:
    """The date likeness that at least half of a column's distinct texts reach."""
    sample = [text for text in column.texts[:: 1 + len(column.texts) // 20] if text] or [""]
    return sorted(date_likeness(text, date_format) for text in sample)[len(sample) // 2]


def _holds_days(column: Column, date_format: str | None) -> bool:
    return _likeness(column, date_format) > 0 and not any(map(YEAR, column.texts[:20]))


def _date_column(columns: list[Column], parts: Parts, date_format: str | None) -> Column | None:
    """The column of whole dates, or None where the dates are in parts."""
    likeness = {column: _likeness(column, date_format) for column in columns}
    dated = [column for column in columns if likeness[column]]
    named = [column for column in dated if time_role(column.header) in ("date", "day", "hour")]
    if found := [column for column in named if _holds_days(column, date_format)]:
        return _only(found)
    if "year" in parts:
        return None
    certain = [column for column in dated if likeness[column] == 2]
    compact = [c for c in dated if _holds_days(c, date_format) and _mostly_rises(c)]
    leading = [c for c in dated if c is columns[0] and _mostly_rises(c)]
    if found := certain or named or compact or leading:
        return _only(found)
    if "date" in parts:
        return parts["date"]  # reading it will name the line at fault
    raise TableError(
        f"no column holds dates in a known style. Give {option('time_column')} one of "
        f"{listed(column.name for column in columns)}, with {option('date_format')} if need be."
    )


def _mostly_rises(column: Column) -> bool:
    """Whether numbers run in order, up or down, as dates do and measurements don't."""
    texts = np.array(column.texts[:1000], object)
    return len(texts) > 1 and abs(np.mean(texts[1:] > texts[:-1]) - 0.5) > 0.45


def _only(columns: list[Column]) -> Column:
    if len(columns) > 1:
        raise TableError(
            f"several columns hold dates: {listed(column.name for column in columns)}. "
            f"Choose one with {option('time_column')}."
        )
    return columns[0]


def _needed_parts(
    parts: Parts, date: Column | None, date_format: str | None, station: Column | None
) -> Parts:
    calendar = {r: c for r, c in parts.items() if r in (*_CALENDAR, "day_of_year")}
    needed = {"date": date} if date else calendar
    if date and (not _holds_days(date, date_format) or any(":" in t for t in date.texts[:50])):
        return needed
    clock = {role: parts[role] for role in _CLOCK if role in parts and parts[role] is not date}
    if "hour" not in clock or not (date or needed.keys() & {"day", "day_of_year"}):
        return needed
    # With one row a day, an hour that varies is when the day's extreme fell, not a sampling time.
    sub_daily = _repeats([*needed.values(), *([station] if station else [])])
    fixed = len(clock["hour"].texts) == 1 and clock["hour"].texts[0][:1].isdigit()
    return needed | clock if sub_daily or fixed else needed


def _repeats(columns: list[Column]) -> bool:
    return len(joined(columns, "").texts) < len(columns[0].codes)


def _combine(parts: Parts, date_format: str | None) -> xr.Variable:
    style = None
    if "date" in parts:
        date = parts["date"]
    elif "month" in parts or not parts.keys() & {"day", "day_of_year"}:
        calendar = [_whole(parts[role]) for role in _CALENDAR if role in parts]
        date = joined(calendar, "-".join(["{}"] * len(calendar)))
    else:
        date, style = _year_and_day(parts), DAY_OF_YEAR
    if "hour" in parts:
        date = joined([date, _clock(parts)], "{} {}")
    return read_dates(date, date_format, style)


def _year_and_day(parts: Parts) -> Column:
    day = _whole(parts.get("day_of_year") or parts["day"])
    if "day_of_year" not in parts and len(day.texts) <= 31:
        raise TableError(
            "it has a year and a day column, but none called month. Name the parts in order, "
            f"as in {option('time_column', 'year,month,day')}."
        )
    return joined([_whole(parts["year"]), day], "{}-{}")


def _clock(parts: Parts) -> Column:
    columns = [_whole(parts[role]) for role in _CLOCK if role in parts]
    hours = columns[0].texts
    if len(columns) == 1 and any(len(text) > 2 and text.isdigit() for text in hours):
        return replace(columns[0], texts=[text and text.zfill(4) for text in hours])  # HHMM
    return joined(columns, ":".join(["{}", "{:0>2}", "{:0>2}"][: len(columns)]))


def _whole(column: Column) -> Column:
    """A date part without the ``.0`` that it gains when saved as a float."""
    return replace(column, texts=[re.sub(r"^(\d+)[.,]0+$", r"\1", text) for text in column.texts])
