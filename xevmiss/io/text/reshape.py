"""Rearrange tables that do not have one row for each date.

Yearbooks put the twelve months, or the 31 days of a month, across the page. These are unfolded to
one date a row. Their cells for dates that do not exist, such as 30 February, show which number the
file uses for a missing value.

A network has a column for each station (a wide table) or a column of station ids (a long table).
Both become variables on ``time`` and ``station``.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import xarray as xr

from xevmiss.io.text.cells import (
    TableError,
    check_cells,
    code_gap,
    fold_name,
    is_missing,
    is_month_name,
    plain_number,
    quote,
    time_role,
)
from xevmiss.io.text.dates import DAY_FIRST, MONTH_FIRST
from xevmiss.io.text.header import is_spaced
from xevmiss.io.text.numbers import holds_numbers
from xevmiss.io.text.table import Column, HeaderHints, Integers, Mask, Table
from xevmiss.io.text.time_columns import counts_within, read_time, time_roles

# A family is a run of columns that hold one quantity, such as Rain01 to Rain31. Its key is the
# name of the quantity, or is blank if the columns do not give one.
Families = dict[str, list[Column]]


def unfold(table: Table, variable: str | None, hints: HeaderHints, station: Column | None) -> Table:
    """Give each date its own row, if the columns are months or days. Else return the table."""
    if hints.wide or len(table.columns) < 13 or (variable and table.columns_named(variable)):
        return table
    columns = [column for column in table.columns if column is not station]
    roles = {role: column for column, role in time_roles(columns, station).items()}
    if months := _month_columns(columns, roles):
        families = {"": months}
        times, exist = _dates_of_months(table, roles, hints, station)
    elif families := _day_columns(columns, roles, table.value_names):
        times, exist = _dates_of_days(table, hints, station)
        # 31 numbered columns could be stations, unless the short months leave cells spare.
        could_be_stations = (
            exist.all()
            or _codes_on_impossible_dates(table, next(iter(families.values())), exist) is None
        )
        is_monthly = (times[:, 0].astype("M8[D]") == times[:, 0].astype("M8[M]")).all()
        if not is_monthly or (could_be_stations and table.value_names is None):
            return table
    else:
        return table
    names = [fold_name(column.name) for column in table.columns]
    if variable and "" in families and get_close_matches(fold_name(variable), names, cutoff=0.85):
        table.find(variable, "variable")  # It is a misspelt column, so this raises.
    _require_whole_rows(table, next(iter(families.values())), exist, has_months=bool(months))
    return _stack_families(table, families, times, exist, station, roles, variable or "value")


def _stack_families(
    table: Table,
    families: Families,
    times: np.ndarray,
    exist: Mask,
    station: Column | None,
    roles: dict[str, Column],
    default_name: str,
) -> Table:
    """Make each family one column, in order of time, without the dates that do not exist."""
    rows, across = np.nonzero(exist)
    order = np.argsort(times[rows, across], kind="stable")
    rows, across = rows[order], across[order]
    stacked = [] if station is None else [station.take(rows)]
    if station is None and len(np.unique(times[:, 0])) < len(times):
        # One of the leading columns may tell the rows apart, and the error then names it.
        first = next(iter(families.values()))[0].position
        stacked = [c.take(rows) for c in table.columns[:first] if c not in roles.values()]
    for name, family in families.items():
        _learn_missing_code(table, family, exist)
        texts = [text for column in family for text in column.texts]
        starts = np.cumsum([0] + [len(column.texts) for column in family[:-1]])
        codes = (np.column_stack([column.codes for column in family]) + starts)[rows, across]
        column = replace(family[0].with_cells(texts, codes), lines=table.lines[rows])
        stacked.append(replace(column, header=name or default_name))
    return replace(
        table.with_columns(stacked),
        time=xr.Variable("time", times[rows, across].astype("M8[s]")),
        kept=None if table.kept is None else table.kept[rows],
        value_names=[column.name for column in stacked[-len(families) :]],
    )


def _require_whole_rows(
    table: Table, family: list[Column], exist: Mask, *, has_months: bool
) -> None:
    """Refuse short rows. If a gap was left blank, the later values have moved to other dates."""
    positions = np.array([column.position for column in family])
    needed = (exist * (positions + 1)).max(axis=1)
    if has_months and is_spaced(table.delimiter):
        needed = np.maximum(needed, len(table.columns))
    table.refuse_short_rows((table.widths < needed) & (table.widths != positions[0]))


def _month_columns(columns: list[Column], roles: dict[str, Column]) -> list[Column]:
    """The twelve columns of January to December, or none."""
    if not any(column.header for column in columns):
        has_twelve = set(roles) == {"year", "day"} and columns[-13] is roles["day"]
        return columns[-12:] if has_twelve else []
    if "month" in roles:
        return []
    for start in range(min(len(columns) - 11, 20)):
        run = columns[start : start + 12]
        for first in range(12):
            if all(is_month_name(c.header, (first + i) % 12) for i, c in enumerate(run)):
                if first:
                    raise TableError(
                        f"its months run from {run[0].name} to {run[-1].name}, so it does not say "
                        "which of them lie in the year of their row. Save it with one date to a "
                        "row, or read each month as a series with wide=True."
                    )
                return run
    return []


def _dates_of_months(
    table: Table, roles: dict[str, Column], hints: HeaderHints, station: Column | None
) -> tuple[np.ndarray, Mask]:
    """The date of each cell of the twelve months, and whether that date exists."""
    day = roles.get("day")
    if day and not counts_within(day, 1, 31):
        text = next(t for t in day.texts if not 1 <= plain_number(t) <= 31 or not t.isdigit())
        raise TableError(f"{day.locate(text)}, which is no day. Remove the line if it is a total.")
    year = roles.get("year") or next(c for c in table.columns if c is not station)
    names = [name for name in hints.time_names if table.get(name) is not day]
    chosen = table.find(names[0], "time_column") if names else year
    years = read_time(table.with_columns([replace(chosen, header="year")]), [], None, None)[0]
    months = years.values.astype("M8[M]")[:, None] + np.arange(12)
    days = day.apply(plain_number, float).astype(int)[:, None] - 1 if day else 0
    times = months.astype("M8[D]") + days
    return times, times.astype("M8[M]") == months


def numbered_families(columns: Sequence[Column]) -> Families:
    """Columns whose names differ only in a number that counts from 1, as r1, r2 and r3 do."""
    found: dict[tuple[str, str], dict[int, Column]] = defaultdict(dict)
    for column in columns:
        if parts := re.fullmatch(r"(\D*)(\d{1,3})(\D*)", column.header):
            found[parts[1], parts[3]][int(parts[2])] = column
    return {
        (before + after).strip(" _.-"): [numbered[number] for number in sorted(numbered)]
        for (before, after), numbered in found.items()
        if len(numbered) > 1 and sorted(numbered) == list(range(1, len(numbered) + 1))
    }


def _day_columns(
    columns: list[Column], roles: dict[str, Column], names: list[str] | None
) -> Families:
    """The families of 31 columns that could be the days of a month."""
    if "day" in roles or len(columns) < 32:
        return {}
    if not any(column.header for column in columns):
        return {"": columns[-31:]} if roles.get("month") is columns[-32] else {}
    return {
        "" if time_role(name) or fold_name(name) in ("d", "x") else name: family
        for name, family in numbered_families(columns).items()
        if len(family) == 31
        and any(map(holds_numbers, family))
        and (not names or family[0].name in names)
    }


def _dates_of_days(
    table: Table, hints: HeaderHints, station: Column | None
) -> tuple[np.ndarray, Mask]:
    """The 31 days from the date of each row, and whether each lies in that row's month."""
    dated = replace(table, columns=list(table.columns))
    for column in [] if hints.date_format else table.columns:
        for style in (DAY_FIRST, MONTH_FIRST):  # The days are all 1, which settles the order.
            if all((date := style(text)) and date.day == 1 for text in column.texts):
                dated.put(replace(column, texts=[str(style(text))[:10] for text in column.texts]))
    starts = read_time(dated, hints.time_names, hints.date_format, station)[0].values[:, None]
    months = starts.astype("M8[M]")
    times = starts + np.arange(31).astype("m8[D]")
    return times, times.astype("M8[M]") == months


def _codes_on_impossible_dates(
    table: Table, family: list[Column], exist: Mask
) -> set[float] | None:
    """The missing codes, at most one, on dates such as 30 February. None if those hold values."""
    texts = {
        column.texts[code]
        for column, exists in zip(family, exist.T, strict=True)
        for code in np.unique(column.codes[~exists])
    }
    values = {plain_number(text) for text in texts if not is_missing(text)}
    codes = {value for value in values if np.isfinite(value)} - {0, *table.missing_codes}
    return codes if len(codes) <= 1 and all(map(_could_be_code, codes)) else None


def _could_be_code(value: float) -> bool:
    return value < 0 or bool(re.fullmatch(r"[89]{2,}\.?[89]*", f"{value:.10g}"))


def _learn_missing_code(table: Table, family: list[Column], exist: Mask) -> None:
    codes = _codes_on_impossible_dates(table, family, exist)
    if codes is None:
        raise TableError(
            "it seems to have months or days across the page, but holds values on dates such as 30 "
            "February. If they are codes, give them to missing_values=. If the columns "
            "are stations, give wide=True."
        )
    table.missing_codes.update({code: code_gap(code) for code in codes})


# Wide and long tables of stations


def tidy_id(text: str) -> str:
    """Give one spelling to ids that look the same, whatever their kinds of space and accent."""
    visible = unicodedata.normalize("NFC", text).replace("\N{ZERO WIDTH SPACE}", "")
    return " ".join(visible.split())


def stack_stations(stations: dict[str, xr.Variable], name: str) -> xr.Dataset:
    """Make one variable of a wide table's columns."""
    units = {station.attrs.get("units", "") for station in stations.values()}
    if len(named := sorted(units - {""})) > 1:
        raise TableError(
            f"its columns are in different units ({', '.join(named)}), so they "
            "are not one quantity. Leave out wide=True and give variable=."
        )
    attrs = next(iter(stations.values())).attrs if len(units) == 1 else {}
    values = np.column_stack([station.values for station in stations.values()])
    coords = {"station": np.array(list(stations), object)}
    return xr.Dataset({name: (("time", "station"), values, attrs)}, coords)


def pivot(variables: dict[str, xr.Variable], time: xr.Variable, station: Column) -> xr.Dataset:
    """Spread a long table's rows over the stations, and over the sorted times of them all."""
    if "" in station.texts:
        raise TableError(f"{station.locate('')}. Give every row its station.")
    times, steps = np.unique(time.values, return_inverse=True)
    shape = (len(times), len(station.texts))
    check_cells(
        shape[0] * shape[1] * len(variables),
        f"{shape[0]:,} times by {shape[1]:,} stations by {len(variables)} variables",
    )
    _check_repeats(steps * shape[1] + station.codes, time, station)
    coords = {"time": ("time", times, time.attrs), "station": np.array(station.texts, object)}
    pivoted = {}
    for name, variable in variables.items():
        values = np.full(shape, np.nan)
        values[steps, station.codes] = variable.values
        pivoted[name] = ("time", "station"), values, variable.attrs
    return xr.Dataset(pivoted, coords)


def _check_repeats(cells: Integers, time: xr.Variable, station: Column) -> None:
    repeated = np.ones(len(cells), bool)
    repeated[np.unique(cells, return_index=True)[1]] = False
    if repeated.any():
        row = np.argmax(repeated)
        earlier = np.argmax(cells == cells[row])
        raise TableError(
            f"lines {station.lines[earlier]} and {station.lines[row]} both hold station "
            f"{quote(station.texts[station.codes[row]])} at "
            f"{np.datetime_as_string(time.values[row], 'auto')} ({repeated.sum():,} repeats in "
            "all). Keep one row for each station and time."
        )
