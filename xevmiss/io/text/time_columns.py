"""Find the columns that hold the time, and combine them into one time for each row.

The time may be one column of dates, a date and a time of day, or separate parts such as the year,
month and day. Each column's role comes from its name or, with no header, from its contents.

If a part of the date or a column of stations was not recognised, the dates repeat. The last section
detects that, and works out which option would set it right.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xevmiss.io.text.cells import (
    TableError,
    bare_name,
    hints_at_time,
    plain_number,
    quote,
    quote_all,
    time_role,
)
from xevmiss.io.text.dates import DATE, DAY_OF_YEAR, GROUPED_YEAR, YEAR, date_likeness, read_dates
from xevmiss.io.text.numbers import holds_numbers
from xevmiss.io.text.table import (
    Column,
    Integers,
    Mask,
    Table,
    first_rows,
    group_rows,
    join_columns,
)

Parts = dict[str, Column]  # by role: "date", "year", "month", ...
_CALENDAR = ("year", "month", "day")
_CLOCK = ("hour", "minute", "second")
CLOCK_TEXT = re.compile(r"\d\d?[:h]\d\d(:\d\d(\.\d+)?)? ?([AP]M|UTC|GMT|Z)?|\d{4} ?(UTC|GMT|Z)")


def read_time(
    table: Table, names: Sequence[str], date_format: str | None, station: Column | None
) -> tuple[xr.Variable, list[Column], list[Column]]:
    """The time of each row, the columns that gave it, and the other columns about time.

    `names` are the columns that the caller chose, if any.
    """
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
    """The roles of the columns that the caller listed, in their order."""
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
    # The None at each end gives every column two neighbours.
    roles = [None, *(time_role(column.header) for column in columns), None]
    for index, column in enumerate(columns, 1):
        # "mm", "min" and "data" may also mean millimetres, minimum and values. So the
        # neighbouring columns, or the texts, decide.
        name = bare_name(column.header)
        if name == "mm" and "year" in roles and roles[index - 1] != "hour":
            is_between = "day" in (roles[index - 1], roles[index + 1])
            is_after = roles[index - 1] == "year" and counts_within(column, 1, 12)
            is_month = is_between or (is_after and has_repeats(columns[: index - 1]))
            roles[index] = "month" if is_month and "month" not in roles else None
        elif name in ("mm", "mn", "min", "mi") and roles[index - 1] == "hour":
            roles[index] = "minute" if _holds_minutes(column, columns[: index - 1]) else None
        elif name in ("data", "dato") and not _is_dated(column):
            roles[index] = None
    return {column: role for column, role in zip(columns, roles[1:-1], strict=True) if role}


def _is_dated(column: Column) -> bool:
    likeness = _likeness(column, None)
    return likeness == DATE or (_holds_days(column, None) and _mostly_rises(column))


def _roles_by_content(columns: list[Column], station: Column | None) -> dict[Column, str]:
    """Find the roles with no header: a year, then finer parts while most of the dates repeat."""
    if any(_likeness(column, None) == DATE for column in columns):
        return {}
    # The range is wide, so that a mistyped year does not hide its column.
    years = (column for column in columns[:3] if counts_within(column, 1000, 9999))
    return max((_parts_after(year, columns, station) for year in years), key=len, default={})


def _parts_after(year: Column, columns: list[Column], station: Column | None) -> dict[Column, str]:
    roles = {year: "year"}
    keys = [column for column in (station, year) if column]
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
    return 2 * (int(group_rows(c.codes for c in columns).max()) + 1) <= len(columns[0].codes)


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
    return bare_name(earlier[-1].header) == "hh" or has_repeats(earlier)


def _likeness(column: Column, date_format: str | None) -> int:
    """The date likeness that at least half of a column's distinct texts reach."""
    sample = [text for text in column.texts[:: 1 + len(column.texts) // 20] if text] or [""]
    return sorted(date_likeness(text, date_format) for text in sample)[len(sample) // 2]


def _holds_days(column: Column, date_format: str | None) -> bool:
    """Whether a column holds dates that are finer than years."""
    has_years = any(YEAR(text) or GROUPED_YEAR.fullmatch(text) for text in column.texts[:20])
    return _likeness(column, date_format) > 0 and not has_years


def _date_column(columns: list[Column], parts: Parts, date_format: str | None) -> Column | None:
    """The column of whole dates, or None where the dates are in parts."""
    likeness = {column: _likeness(column, date_format) for column in columns}
    dated = [column for column in columns if likeness[column]]
    named = [column for column in dated if time_role(column.header) in ("date", "day", "hour")]
    if found := [column for column in named if _holds_days(column, date_format)]:
        return _only_date_column(found)
    if "year" in parts:
        return None
    certain = [column for column in dated if likeness[column] == DATE]
    compact = [c for c in dated if _holds_days(c, date_format) and _mostly_rises(c)]
    leading = [c for c in dated if c is columns[0] and _mostly_rises(c)]
    hinted = [c for c in dated if hints_at_time(c.header) and _mostly_rises(c)]
    if found := certain or named or compact or leading or hinted:
        return _only_date_column(found)
    if "date" in parts:
        return parts["date"]  # Parsing it will fail, and name the line at fault.
    raise TableError(
        "no column holds dates in a known style. Give time_column= one of "
        f"{quote_all(column.name for column in columns)}, with date_format= if need be."
    )


def _mostly_rises(column: Column) -> bool:
    """Whether numbers run in order, up or down, as dates do and measurements don't."""
    texts = np.array(column.texts[:1000], object)
    return len(texts) > 1 and abs(np.mean(texts[1:] > texts[:-1]) - 0.5) > 0.45


def _only_date_column(columns: list[Column]) -> Column:
    if len(columns) > 1:
        raise TableError(
            f"several columns hold dates: {quote_all(column.name for column in columns)}. "
            "Choose one with time_column=."
        )
    return columns[0]


def _needed_parts(
    parts: Parts, date: Column | None, date_format: str | None, station: Column | None
) -> Parts:
    """Choose the parts that make up the time. A time of day is not always one of them."""
    calendar = {r: c for r, c in parts.items() if r in (*_CALENDAR, "day_of_year")}
    needed = {"date": date} if date else calendar
    if date and (not _holds_days(date, date_format) or any(":" in t for t in date.texts[:50])):
        return needed
    clock = {role: parts[role] for role in _CLOCK if role in parts and parts[role] is not date}
    if "hour" not in clock or not (date or needed.keys() & {"day", "day_of_year"}):
        return needed
    # With one row a day, an hour that varies is when the day's extreme fell, not a sampling time.
    sub_daily = has_repeats([*needed.values(), *([station] if station else [])])
    fixed = len(clock["hour"].texts) == 1 and clock["hour"].texts[0][:1].isdigit()
    return needed | clock if sub_daily or fixed else needed


def has_repeats(columns: list[Column]) -> bool:
    """Whether any two rows are the same in all these columns."""
    return int(group_rows(column.codes for column in columns).max()) + 1 < len(columns[0].codes)


def _combine(parts: Parts, date_format: str | None) -> xr.Variable:
    """Join the parts into one text for each row, and parse that."""
    style = None
    if "date" in parts:
        date = parts["date"]
        is_grouped = date.header and all(map(GROUPED_YEAR.fullmatch, date.texts))
        date = _as_whole_numbers(date) if is_grouped else date
    elif "month" in parts or not parts.keys() & {"day", "day_of_year"}:
        calendar = [_as_whole_numbers(parts[role]) for role in _CALENDAR if role in parts]
        date = join_columns(calendar, "-".join(["{}"] * len(calendar)))
    else:
        date = _year_and_day(parts)
        style = DAY_OF_YEAR
    if "hour" in parts:
        date = join_columns([date, _clock(parts)], "{} {}")
    return read_dates(date, date_format, style)


def _year_and_day(parts: Parts) -> Column:
    day = _as_whole_numbers(parts.get("day_of_year") or parts["day"])
    if "day_of_year" not in parts and len(day.texts) <= 31:
        raise TableError(
            "it has a year and a day column, but none called month. Name the parts in order, "
            "as in time_column='year,month,day'."
        )
    return join_columns([_as_whole_numbers(parts["year"]), day], "{}-{}")


def _clock(parts: Parts) -> Column:
    columns = [_as_whole_numbers(parts[role]) for role in _CLOCK if role in parts]
    hours = columns[0].texts
    if len(columns) == 1 and any(len(text) > 2 and text.isdigit() for text in hours):
        return replace(columns[0], texts=[text and text.zfill(4) for text in hours])  # HHMM
    return join_columns(columns, ":".join(["{}", "{:0>2}", "{:0>2}"][: len(columns)]))


def _as_whole_numbers(column: Column) -> Column:
    """Strip the ``.0`` or the thousands separator that a date's part gains as a number."""

    def whole(text: str) -> str:
        is_grouped = GROUPED_YEAR.fullmatch(text) and time_role(column.header) in ("year", None)
        return text[0] + text[2:] if is_grouped else re.sub(r"^(\d+)[.,]0+$", r"\1", text)

    return replace(column, texts=list(map(whole, column.texts)))


# Explaining dates that repeat because a column was not understood


# For dates that are whole years, months, days or hours: the name and range of the next part.
_FINER = {
    "Y": ("the month, or the day of the year", 1, 366),
    "M": ("the day", 1, 31),
    "D": ("the time of day", 0, 2400),
    "h": ("the minute", 0, 59),
}


def observation_ids(times: np.ndarray, station: Column | None) -> Integers:
    """Number the rows, so that two share a number only if they share a station and a time."""
    if (times[1:] > times[:-1]).all():
        return np.arange(len(times))
    return group_rows([times.view(np.int64), *([station.codes] if station else [])])


def needed_rows(observation: Integers, kept: Mask) -> Mask:
    """The rows that `where=` keeps, and one row, to be a gap, for each time that has none."""
    needed = np.zeros(len(observation), bool)
    needed[first_rows(observation)] = True
    return np.asarray(kept | (needed & ~np.isin(observation, observation[kept])))


def check_repeated_dates(
    times: np.ndarray,
    observation: Integers,
    used: list[Column],
    others: list[Column],
    value: Column | None,
    has_station: bool,
) -> None:
    """Refuse a table whose dates repeat as a rule, if other columns tell their rows apart."""
    most = int(np.bincount(observation).max())
    if len(observation) - (observation.max() + 1) < max(2, len(observation) / 10):
        return
    numeric = [column for column in others if holds_numbers(column)]
    if not numeric:
        return
    keys = [c for c in others if numeric != [c] and c is not value and not holds_fractions(c)]
    problem = f"its dates repeat up to {most:,} times."
    unit = next((unit for unit in _FINER if (times.astype(f"M8[{unit}]") == times).all()), None)
    parts = _finer_parts(observation, unit, keys, used)
    labels = [
        c for c in keys if _is_label(c, most, c in numeric) and _tells_apart(observation, [c])
    ]
    remedies = []
    if unit and parts:
        names = ",".join(column.name for column in (*used, *parts))
        remedies.append(f"Is {quote(parts[0].name)} {_FINER[unit][0]}? Give time_column={names!r}.")
    if labels:
        label = labels[0]
        if not has_station:
            remedies.append(
                f"Does {quote(label.name)} name stations? Give station_column={label.name!r}."
            )
        remedies.append(
            f"To keep one kind of row, give where= the column {quote(label.name)} and "
            f"one of {quote_all(label.texts, 4)}."
        )
    if remedies:
        raise TableError(" ".join([problem, *remedies]))


def _finer_parts(
    observation: Integers, unit: str | None, keys: list[Column], used: list[Column]
) -> list[Column]:
    """The fewest columns that, as finer parts of the date, would stop it from repeating."""
    if not (unit and used):
        return []
    units = list(_FINER)[list(_FINER).index(unit) :]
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
            if _tells_apart(observation, [*parts, key]):
                return [*parts, key]
        parts += fitting[:1]
        if not fitting:
            break
    return []


def _holds_clock(column: Column) -> bool:
    return all(map(CLOCK_TEXT.fullmatch, column.texts))


def _is_label(column: Column, most: int, is_numeric: bool) -> bool:
    """Whether a column could name stations or kinds of row, if dates repeat `most` times."""
    recurs = 2 * len(column.texts) <= len(column.codes)
    return recurs and (not is_numeric or len(column.texts) <= 3 * most) and not _holds_clock(column)


def _tells_apart(observation: Integers, columns: list[Column]) -> bool:
    """Whether these columns tell nearly all repeated rows apart. A few may be true copies."""
    distinct = group_rows([observation, *(column.codes for column in columns)]).max() + 1
    return bool(len(observation) - distinct <= len(observation) / 100)
