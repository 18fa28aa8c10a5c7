"""``read_table``: from a file to a Dataset."""

import os
import re
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr

from xevmiss.io.text.dates import check_date_format
from xevmiss.io.text.decoding import decode_lines, read_bytes
from xevmiss.io.text.delimited import read_delimited
from xevmiss.io.text.errors import TableError, listed, option, quoted
from xevmiss.io.text.excel import ZIP_SIGNATURE, read_workbook
from xevmiss.io.text.headers import bare_name
from xevmiss.io.text.numbers import holds_numbers, is_missing, read_numbers
from xevmiss.io.text.stations import pivot, side_by_side
from xevmiss.io.text.table import Column, Table
from xevmiss.io.text.table_layout import Hints
from xevmiss.io.text.time_columns import read_time

COUNTS = ("n_observed", "n_possible")


def read_table(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    wide: bool = False,
    station_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
) -> xr.Dataset:
    """Read a record from delimited text or an ``.xlsx`` workbook.

    The encoding, separator, header line, decimal mark and style of date are inferred. Column
    names match in any letter case, with or without their units.

    Parameters
    ----------
    path
        The file.
    variable
        The one column to read; by default, every column of numbers. ``n_observed`` and
        ``n_possible`` are always kept. In a wide table, a name that no column has is given to
        the values, which are otherwise called ``value``.
    wide
        Whether each column is a station.
    station_column
        The column of station ids in a long table.
    time_column
        The column of dates. Several, with commas between them, are a date and a time of day,
        or the year, month, day, hour, minute and second in that order.
    date_format
        A ``strptime`` format, such as ``"%d/%m/%Y"``.

    Returns
    -------
    xarray.Dataset
        ``float64`` variables on ``time``, and on ``station`` for a wide or long table.

    Raises
    ------
    TableError
        If the file cannot be read without a guess or a loss.
    """
    try:
        _check_options(wide, station_column, date_format)
        names = [name.strip() for name in time_column.split(",")] if time_column else []
        table = _load(Path(path).expanduser(), Hints(names, date_format, wide))
        if time_column and table.matching(time_column):
            names = [time_column]  # a name with a comma in it
        station = None if station_column is None else table.find(station_column, "station_column")
        time, keys = read_time(table, names, date_format, station)
        columns = _value_columns(table, [*keys, *([station] if station else [])], variable, wide)
        variables = _variables(columns, table.delimiter)
        return _assemble(variables, time, station, (variable or "value") if wide else None)
    except TableError as error:
        name = str(path) if str(path).isprintable() else repr(str(path))
        raise TableError(f"{name}: {error}") from error.__cause__


def _check_options(wide: bool, station_column: str | None, date_format: str | None) -> None:
    if wide and station_column is not None:
        raise TableError(
            f"a table is wide or long. Give wide=True (--wide) or {option('station_column')}."
        )
    if date_format is not None:
        check_date_format(date_format)


def _load(path: Path, hints: Hints) -> Table:
    content = read_bytes(path)
    if content.startswith(ZIP_SIGNATURE):
        return read_workbook(content, hints)
    return read_delimited(decode_lines(content), hints)


def _value_columns(
    table: Table, keys: list[Column], variable: str | None, wide: bool
) -> list[Column]:
    others = [column for column in table.columns if column not in keys]
    counts = [column for column in others if _name(column) in COUNTS]
    numeric = [c for c in others if holds_numbers(c) and not _numbers_the_rows(c)]
    _check_short_rows(table, keys, numeric)
    if variable is not None and (not wide or table.matching(variable)):
        chosen = [table.find(variable, "variable")]
    elif wide:
        silent = [c for c in others if c.header and all(map(is_missing, c.texts))]
        chosen = numeric + silent
    else:
        chosen = numeric
    if not set(chosen) - set(counts):
        raise TableError(
            f"found no values among {listed(column.name for column in table.columns)}. "
            f"Name their column with {option('variable')} to see why."
        )
    return sorted({*chosen, *counts}, key=lambda column: column.position)


def _numbers_the_rows(column: Column) -> bool:
    """Whether this is the unnamed index that pandas and R write before the first column."""
    if column.position or column.header or len(column.texts) < len(column.codes):
        return False
    start = int(column.texts[0] == "1")
    return all(text == str(number) for number, text in enumerate(column.texts, start))


def _check_short_rows(table: Table, keys: list[Column], numeric: list[Column]) -> None:
    """A row with some of its values but not all gives no way to tell which are absent."""
    if not numeric:
        return
    spaced = "space" in table.delimiter
    if spaced and len(numeric) > 1 and table.widths.max() < len(table.columns):
        raise TableError(
            f"the header has {len(table.columns)} names but no line has over "
            f"{table.widths.max()} cells. Put quotes round any name that holds a space."
        )
    after_keys = max(column.position for column in keys) + 1
    bare = table.widths == after_keys if numeric[0].position >= after_keys else False
    short = (table.widths <= numeric[-1].position) & ~np.asarray(bare)
    if short.any():
        row = np.argmax(short)
        raise TableError(
            f"line {table.lines[row]} has {table.widths[row]} cells but the header has "
            f"{len(table.columns)}. Write NA for each missing value."
        )


def _name(column: Column) -> str:
    """A block table's counts are known however they are spelt, or it would fit as complete."""
    key = re.sub(r"[ .-]+", "_", bare_name(column.name))
    return key if key in COUNTS else column.name


def _variables(columns: list[Column], delimiter: str) -> dict[str, xr.Variable]:
    name, count = Counter(map(_name, columns)).most_common(1)[0]
    if count > 1:
        raise TableError(f"{count} columns are called {quoted(name)}. Give each its own name.")
    return {
        _name(column): xr.Variable("time", values, {"units": column.units} if column.units else {})
        for column, values in zip(columns, read_numbers(columns, delimiter), strict=True)
    }


def _assemble(
    variables: dict[str, xr.Variable],
    time: xr.Variable,
    station: Column | None,
    wide_name: str | None,
) -> xr.Dataset:
    dimensions = {"time", "station"} if station or wide_name else {"time"}
    if taken := dimensions & ({wide_name} if wide_name else set(variables)):
        raise TableError(
            f"{taken.pop()!r} is the name of a dimension, so it cannot be that of the values. "
            f"Rename the column, or give another {option('variable')}."
        )
    if station:
        return pivot(variables, time, station)
    if wide_name:
        counts = {name: variables.pop(name) for name in COUNTS if name in variables}
        return side_by_side(variables, wide_name).assign(counts).assign_coords(time=time)
    return xr.Dataset(variables, {"time": time})
