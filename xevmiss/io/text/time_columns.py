"""Which columns hold the time, and how they combine."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xevmiss.io.text.cells import (
    TableError,
    bare_name,
    hints_at_time,
    listed,
    option,
    plain_number,
    quoted,
    time_role,
)
from xevmiss.io.text.dates import DAY_OF_YEAR, GROUPED_YEAR, YEAR, date_likeness, read_dates
from xevmiss.io.text.numbers import holds_numbers
from xevmiss.io.text.table import Column, Integers, Mask, Table, first_rows, groups, joined

# MERGED: Which columns hold the time, and how they combine.


Parts = dict[str, Column]  # by role: "date", "year", "month", ...
_CALENDAR = ("year", "month", "day")
_CLOCK = ("hour", "minute", "second")
CLOCK_TEXT = re.compile(r"\d\d?[:h]\d\d(:\d\d(\.\d+)?)? ?([AP]M|UTC|GMT|Z)?|\d{4} ?(UTC|GMT|Z)")


def read_time(
    table: Table, names: Sequence[str], date_format: str | None, station: Column | None
) -> tuple[xr.Variable, list[Column], list[Column]]:
    """The time of each row, the columns that gave it, and the others that are about time."""
    if table.time is not None:
        return table.time, [], []
    columns = [column for column in table.columns if column is not station]
    roles = time_roles(columns, station)
    parts = {role: column for column, role in reversed(roles.items())}
    names = names or ([table.time_column] if table.time_column else [])
    chosen = [table.find(name, "time_column") for name in names]
    if len(chosen) > 1:
        parts = dict(zip(_order_of(chosen, date_format), chosen, strict=False))
    else:
        date = chosen[0] if chosen else _date_column(columns, parts, date_format)
        if date and (clock := _unnamed_clock(columns, date, parts)):
            parts["hour"] = clock
        parts = _needed_parts(parts, date, date_format, station)
    order = ("date", "year", "day_of_year", "month", "day", *_CLOCK)
    used = [parts[role] for role in order if role in parts]
    spare = [column for column in roles if column not in used and not holds_fractions(column)]
    return _combine(parts, date_format), used, spare


def _order_of(chosen: list[Column], date_format: str | None) -> tuple[str, ...]:
    if _holds_days(chosen[0], date_format):
        return ("date", *_CLOCK)
    if counts_within(chosen[1], 1, 366) and not counts_within(chosen[1], 1, 31):
        return ("year", "day_of_year", *_CLOCK)
    return _CALENDAR + _CLOCK


def holds_fractions(column: Column) -> bool:
    """Whether a column holds measurements, though it has a name such as Day or Mon."""
    return any(re.fullmatch(r"-?\d+[.,]0*[1-9]\d*", text) for text in column.texts[:5000])


def counts_within(column: Column, least: int, most: int) -> bool:
    """Whether a column holds only whole numbers in a range."""
    values = map(plain_number, column.texts)
    return all(least <= value <= most and value.is_integer() for value in values)


def time_roles(columns: list[Column], station: Column | None) -> dict[Column, str]:
    """The part of a date that each column holds, if any."""
    if not any(column.header for column in columns):
        return _roles_by_content(columns, station)
    roles = [None, *(time_role(column.header) for column in columns), None]
    for index, column in enumerate(columns, 1):
        # These also mean millimetres, minimum and values, so their neighbours or texts decide.
        name = bare_name(column.header)
        if name == "mm" and "year" in roles and roles[index - 1] != "hour":
            is_between = "day" in (roles[index - 1], roles[index + 1])
            is_after = roles[index - 1] == "year" and counts_within(column, 1, 12)
            is_month = is_between or (is_after and repeats(columns[: index - 1]))
            roles[index] = "month" if is_month and "month" not in roles else None
        elif name in ("mm", "mn", "min", "mi") and roles[index - 1] == "hour":
            roles[index] = "minute" if _holds_minutes(column, columns[: index - 1]) else None
        elif name in ("data", "dato") and not _is_dated(column):
            roles[index] = None
    return {column: role for column, role in zip(columns, roles[1:-1], strict=True) if role}


def _is_dated(column: Column) -> bool:
    likeness = _likeness(column, None)
    return likeness == 2 or (_holds_days(column, None) and _mostly_rises(column))


def _roles_by_content(columns: list[Column], station: Column | None) -> dict[Column, str]:
    """With no header: a year, then each finer part for as long as most of the dates repeat."""
    if any(_likeness(column, None) == 2 for column in columns):
        return {}
    # The range is wide, so that a mistyped year does not hide its column.
    years = (column for column in columns[:3] if counts_within(column, 1000, 9999))
    return max((_parts_after(year, columns, station) for year in years), key=len, default={})


def _parts_after(year: Column, columns: list[Column], station: Column | None) -> dict[Column, str]:
    roles, keys = {year: "year"}, [column for column in (station, year) if column]
    finer = [("month", 1, 12), ("day", 1, 31), ("hour", 0, 24), ("minute", 0, 59)]
    following = columns[columns.index(year) + 1 : -1]
    if following and not counts_within(following[0], 1, 12):
        finer[:2] = [
            ("day", 1, 31) if counts_within(following[0], 1, 31) else ("day_of_year", 1, 366)
        ]
    for column, (role, least, most) in zip(following, finer, strict=False):
        if not (_mostly_repeat(keys) and counts_within(column, least, most)):
            break
        roles[column] = role
        keys.append(column)
    # A few numbers after the year could as well be stations or ranks.
    return roles if len(roles) > 2 or (len(roles) == 2 and len(keys[-1].texts) >= 12) else {}


def _mostly_repeat(columns: list[Column]) -> bool:
    return 2 * (int(groups(c.codes for c in columns).max()) + 1) <= len(columns[0].codes)


def _unnamed_clock(columns: list[Column], date: Column, parts: Parts) -> Column | None:
    """The column after the date, if it holds times of day under a name that does not say so."""
    if "hour" in parts or date not in columns[:-1]:
        return None
    column = columns[columns.index(date) + 1]
    sample = column.texts[:200]
    return column if 2 * sum(map(bool, map(CLOCK_TEXT.fullmatch, sample))) > len(sample) else None


def _holds_minutes(column: Column, earlier: list[Column]) -> bool:
    """Whether a column after the hour is constant, or tells the rows of one hour apart."""
    if not all(re.fullmatch(r"[0-5]?\d", text) for text in column.texts):
        return False
    return bare_name(earlier[-1].header) == "hh" or repeats(earlier)


def _likeness(column: Column, date_format: str | None) -> int:
    """The date likeness that at least half of a column's distinct texts reach."""
    sample = [text for text in column.texts[:: 1 + len(column.texts) // 20] if text] or [""]
    return sorted(date_likeness(text, date_format) for text in sample)[len(sample) // 2]


def _holds_days(column: Column, date_format: str | None) -> bool:
    has_years = any(YEAR(text) or GROUPED_YEAR.fullmatch(text) for text in column.texts[:20])
    return _likeness(column, date_format) > 0 and not has_years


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
    hinted = [c for c in dated if hints_at_time(c.header) and _mostly_rises(c)]
    if found := certain or named or compact or leading or hinted:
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
    sub_daily = repeats([*needed.values(), *([station] if station else [])])
    fixed = len(clock["hour"].texts) == 1 and clock["hour"].texts[0][:1].isdigit()
    return needed | clock if sub_daily or fixed else needed


def repeats(columns: list[Column]) -> bool:
    return int(groups(column.codes for column in columns).max()) + 1 < len(columns[0].codes)


def _combine(parts: Parts, date_format: str | None) -> xr.Variable:
    style = None
    if "date" in parts:
        date = parts["date"]
        is_grouped = date.header and all(map(GROUPED_YEAR.fullmatch, date.texts))
        date = _whole(date) if is_grouped else date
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
    """A date part without the ``.0`` or the thousands separator that it gains as a number."""

    def whole(text: str) -> str:
        is_grouped = GROUPED_YEAR.fullmatch(text) and time_role(column.header) in ("year", None)
        return text[0] + text[2:] if is_grouped else re.sub(r"^(\d+)[.,]0+$", r"\1", text)

    return replace(column, texts=list(map(whole, column.texts)))


# MERGED: Dates that repeat because a column was not understood.


# For dates that are whole years, months, days or hours: the name and range of the next part.
_FINER = {
    "Y": ("the month, or the day of the year", 1, 366),
    "M": ("the day", 1, 31),
    "D": ("the time of day", 0, 2400),
    "h": ("the minute", 0, 59),
}


def places(times: np.ndarray, station: Column | None) -> Integers:
    """A number for each row that is the same for the same station and time."""
    if (times[1:] > times[:-1]).all():
        return np.arange(len(times))
    return groups([times.view(np.int64), *([station.codes] if station else [])])


def needed_rows(place: Integers, kept: Mask) -> Mask:
    """The rows that are kept, and one row for each gap that the others leave."""
    needed = np.zeros(len(place), bool)
    needed[first_rows(place)] = True
    return np.asarray(kept | (needed & ~np.isin(place, place[kept])))


def explain_repeats(
    times: np.ndarray,
    place: Integers,
    used: list[Column],
    others: list[Column],
    value: Column | None,
    has_station: bool,
) -> None:
    """Refuse a table whose dates repeat as a rule, if other columns tell their rows apart."""
    most = int(np.bincount(place).max())
    if len(place) - (place.max() + 1) < max(2, len(place) / 10):
        return
    numeric = [column for column in others if holds_numbers(column)]
    if not numeric:
        return
    keys = [c for c in others if numeric != [c] and c is not value and not holds_fractions(c)]
    problem = f"its dates repeat up to {most:,} times."
    unit = next((unit for unit in _FINER if (times.astype(f"M8[{unit}]") == times).all()), None)
    parts = _finer_parts(place, unit, keys, used)
    labels = [c for c in keys if _is_label(c, most, c in numeric) and _tells_apart(place, [c])]
    remedies = []
    if unit and parts:
        names = ",".join(column.name for column in (*used, *parts))
        remedies.append(
            f"Is {quoted(parts[0].name)} {_FINER[unit][0]}? Give {option('time_column', names)}."
        )
    for label in labels[:1]:
        if not has_station:
            remedies.append(
                f"Does {quoted(label.name)} name stations? "
                f"Give {option('station_column', label.name)}."
            )
        remedies.append(
            f"To keep one kind of row, give {option('where')} the column {quoted(label.name)} and "
            f"one of {listed(label.texts, 4)}."
        )
    if remedies:
        raise TableError(" ".join([problem, *remedies]))


def _finer_parts(
    place: Integers, unit: str | None, keys: list[Column], used: list[Column]
) -> list[Column]:
    """The fewest columns that could carry the date on, so that it no longer repeats."""
    units = list(_FINER)[list(_FINER).index(unit) :] if unit and used else []
    parts: list[Column] = []
    for finer in units:
        _, least, most = _FINER[finer]
        fitting = [
            key
            for key in keys[:40]
            if key not in parts
            and len(key.texts) > 1
            and (counts_within(key, least, most) or (finer == "D" and _holds_clock(key)))
        ]
        for key in fitting:
            if _tells_apart(place, [*parts, key]):
                return [*parts, key]
        parts += fitting[:1]
        if not fitting:
            break
    return []


def _holds_clock(column: Column) -> bool:
    return all(map(CLOCK_TEXT.fullmatch, column.texts))


def _is_label(column: Column, most: int, is_numeric: bool) -> bool:
    recurs = 2 * len(column.texts) <= len(column.codes)
    return recurs and (not is_numeric or len(column.texts) <= 3 * most) and not _holds_clock(column)


def _tells_apart(place: Integers, columns: list[Column]) -> bool:
    """Nearly all, since a few rows may be there twice."""
    distinct = groups([place, *(column.codes for column in columns)]).max() + 1
    return bool(len(place) - distinct <= len(place) / 100)
