"""Dates that repeat because a column was not understood."""

import numpy as np

from xevmiss.io.text.errors import TableError, listed, option, quoted
from xevmiss.io.text.numbers import holds_numbers
from xevmiss.io.text.table import Column, Integers, Mask, first_rows, groups
from xevmiss.io.text.time_columns import CLOCK_TEXT, counts_within, holds_fractions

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
