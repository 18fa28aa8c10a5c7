"""Read the table of `exclude=`: a DataFrame, or a file that a person may have edited.

The table is not a record, so the reader of records does not serve: it may have one row or none, and
its dates may be of any calendar. A date is kept as its parts, such as (1990, 7), and it is as
precise as it was written. Only the record can say what it covers (see `blocks/exclude.py`).
"""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any, TypeAlias

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.io.text.cells import TableError, bare_name, is_missing, read_bytes
from xevmiss.io.text.dates import (
    COMPACT,
    DAY_FIRST,
    MONTH_FIRST,
    PUNCTUATED,
    TWO_DIGIT_YEAR,
    DateStyle,
)
from xevmiss.io.text.source import ZIP_SIGNATURE, read_sheets
from xevmiss.io.text.split import decode_lines
from xevmiss.io.text.table import NumberedRow

ATTRIBUTE = "exclude"  # A table or a fit keeps the rows there, as CSV text.
SHEET = "Excluded"  # The sheet on which a fit's workbook lists them
# The other names of the columns that say when. The first that a table has is used.
TIME_COLUMNS = {
    "start": ("start", "start_date", "start_time", "from", "begin", "date", "time", "valid_time"),
    "end": ("end", "end_date", "end_time", "to", "until", "stop"),
    "year": ("year", "block"),
}
# What `screen()` writes under `check`. Its rows give times exactly, even those at midnight.
CHECKS = ("code", "stuck", "dead", "units", "spike", "neighbours", "accumulated")
SEPARATORS = ",;\t|"
NEEDS_START = (
    "It needs a column 'start', with a date, and may have 'end'. Other columns name the station "
    "or the cell."
)
ISO_DATE = re.compile(
    r"(-?\d{1,4})(?:\.0+|-(\d\d?)(?:-(\d\d?)(?:[T ]+(\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?)?)?)?)?"
)
DAY_NUMBER = re.compile(r"\d{5}(?:[.,]\d+)?")  # A spreadsheet's date that lost its format
DAY_ZERO = datetime(1899, 12, 30)
PART_RANGES = ((1, 12), (1, 31), (0, 23), (0, 59), (0, 59))  # From the month to the second

# The year, month, day, hour, minute and second, or only the first few of them
DateParts: TypeAlias = tuple[int, ...]


def as_exclusions(given: Any) -> pd.DataFrame:
    """The rows that were given, with columns `start` and `end`, and None in each empty cell.

    The index says what to call each row in a message, such as "line 3".
    """
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        try:
            return _name_columns(_read_file(path))
        except TableError as error:
            raise TableError(f"{path}: {error}") from error.__cause__
    if isinstance(given, pd.Series):  # One row of a table
        given = given.to_frame().T
    elif isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        given = pd.DataFrame(given if any(map(np.ndim, given.values())) else [given])
    elif isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
        given = pd.DataFrame(given)
    if not isinstance(given, pd.DataFrame):
        raise TypeError(
            f"exclude takes a table, not {type(given).__name__}: the DataFrame of .evmiss.screen(),"
            f" one of your own, or the path of a CSV or Excel file. {NEEDS_START}"
        )
    named = [name for name in given.index.names if name is not None and name not in given]
    table = given.reset_index(named) if named else given
    names = [f"row {label}" for label in (range(len(table)) if named else table.index)]
    try:
        return _name_columns(table.set_axis(names))
    except TableError as error:
        raise ValueError(f"The table of exclude=: {error}") from None


def saved_exclusions(result: xr.Dataset) -> pd.DataFrame:
    """The rows that a block table or a fit was made without, as text. There may be none."""
    text = str(result.attrs.get(ATTRIBUTE, "start,end,n_values"))
    table = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
    numbers = {"n_values": table["n_values"].astype(np.int64)}
    if "value" in table:
        with suppress(ValueError):  # A user's own table may have words there.
            numbers["value"] = table["value"].replace("", "nan").astype(np.float64)
    return table.assign(**numbers)


def _name_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Give the columns that say when their usual names, and drop those with no name."""
    table = table.loc[:, [not re.fullmatch(r"|Unnamed: \d+", str(name)) for name in table.columns]]
    plain = [_plain(str(name)) for name in table.columns]
    if repeated := [name for name in plain if plain.count(name) > 1]:
        raise TableError(f"it has two columns called {repeated[0]!r}. Remove or rename one.")
    own = dict(zip(plain, table.columns, strict=True))
    names = {own[name]: name for name in ("value", "check", "reason") if name in own}
    for name, others in TIME_COLUMNS.items():
        names |= {own[other]: name for other in [n for n in others if n in own][:1]}
    table = table.rename(columns=names).rename(columns=str).astype(object)
    if len(table) and not {"start", "year"} & set(table.columns):
        raise TableError(f"none of its columns says when. {NEEDS_START}")
    if "start" in table and names.get(own.get("date")) == "start" and "time" in own:
        raise TableError("it has columns for both date and time. Join them into one, 'start'.")
    if "start" not in table and "year" in table and {"month", "day"} & set(plain):
        raise TableError("it has the date in several columns. Join them into one, 'start'.")
    table = table.reindex(columns=list(dict.fromkeys([*table.columns, "start", "end"])))
    cells = [[_clean(cell) for cell in row] for row in table.itertuples(index=False, name=None)]
    return pd.DataFrame(cells, table.index, table.columns, dtype=object)


def _plain(name: str) -> str:
    return re.sub(r"[ .-]+", "_", bare_name(name))


def _clean(cell: Any) -> Any:
    if isinstance(cell, str):
        # Our own CSV files put an apostrophe before what a spreadsheet would run as a formula.
        return re.sub(r"^'(?=\s*[-+=@])", "", cell).strip() or None
    return None if pd.api.types.is_scalar(cell) and pd.isna(cell) else cell


# Files


def _read_file(path: Path) -> pd.DataFrame:
    content = read_bytes(path)
    if content.startswith(ZIP_SIGNATURE):
        sheets = read_sheets(content)
        if list(sheets)[1:2] == ["About"]:  # It is ours, and its list of all maxima is not meant.
            sheets = {name: sheets[name] for k, name in enumerate(sheets) if not k or name == SHEET}
        tables = [name for name, rows in sheets.items() if _find_header(rows) is not None]
        if len(tables) > 1 and SHEET not in tables:
            raise TableError(f"several sheets hold such a table. Call the right one {SHEET!r}.")
        readings = [sheets[SHEET if SHEET in tables else tables[0]]] if tables else []
    else:
        lines = list(decode_lines(content))
        readings = [_split_lines(lines, separator) for separator in SEPARATORS]
    found = [rows[k:] for rows in readings if (k := _find_header(rows)) is not None]
    if not found:
        raise TableError(f"no line of it is a header, with commas or tabs in it. {NEEDS_START}")
    return _make_table(max(found, key=lambda rows: len(rows[0][1])))


def _split_lines(lines: list[str], separator: str) -> list[NumberedRow]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []


def _find_header(rows: Sequence[NumberedRow]) -> int | None:
    """The first row that names a column of dates. A title may start with "Date" too."""
    for wanted in (TIME_COLUMNS["start"][:1], TIME_COLUMNS["start"], TIME_COLUMNS["year"]):
        for k, (_, cells) in enumerate(rows):
            if any(_plain(cell) in wanted for cell in cells):
                return k
    return None


def _make_table(rows: Sequence[NumberedRow]) -> pd.DataFrame:
    """The rows under the header, without blank lines, comments and repeats of the header."""
    (_, header), *body = rows
    table = {}
    for line, cells in body:
        is_comment = bool(cells) and cells[0].startswith("#") and not cells[0][1:2].isalnum()
        if not any(cells) or cells == header or is_comment:
            continue
        if any(cells[len(header) :]):
            raise TableError(
                f"line {line} has more cells than the header. Put quotes around a text that "
                "holds the separator."
            )
        if any(cell.count("\n") > 1 and re.search(r"\n.*\d[-/.]\d", cell) for cell in cells):
            raise TableError(f"a quote above line {line} swallows other rows. Close or remove it.")
        table[f"line {line}"] = (cells + [""] * len(header))[: len(header)]
    return pd.DataFrame(list(table.values()), list(table), header)


# Dates


def read_date_parts(
    cells: Sequence[Any], first_year: int, zone: tzinfo | None
) -> list[list[DateParts | None]]:
    """Each way to read all the cells as dates, with None for a cell that is no date.

    There are two ways if the days could be the months. A year of two digits is the first such from
    `first_year` on. A time with a zone is put on the clock of `zone`.
    """
    ways = [
        [_parse_cell(cell, style, first_year, zone) for cell in cells]
        for style in (DAY_FIRST, MONTH_FIRST)
    ]
    fewest = min(way.count(None) for way in ways)
    best = [way for way in ways if way.count(None) == fewest]
    return best[:1] if best[0] == best[-1] else best


def has_short_year(cell: Any) -> bool:
    return isinstance(cell, str) and bool(TWO_DIGIT_YEAR.fullmatch(cell))


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and (is_missing(cell) or cell == "NaT"))


def format_date(parts: Iterable[int]) -> str:
    templates = ("{:04}", "-{:02}", "-{:02}", " {:02}", ":{:02}", ":{:02}")
    return "".join(template.format(part) for template, part in zip(templates, parts, strict=False))


def _parse_cell(
    cell: Any, order: DateStyle, first_year: int, zone: tzinfo | None
) -> DateParts | None:
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, datetime | cftime.datetime):
        return _parts_of(cell, zone)
    if isinstance(cell, date):
        return cell.year, cell.month, cell.day
    text = " ".join(str(cell).split())
    if has_short_year(text):
        short = re.search(r"^(.*?[-/. ].*?[-/. ])(\d\d)", text)
        assert short is not None
        year = first_year + (int(short[2]) - first_year) % 100
        text = f"{short[1]}{year}{text[short.end() :]}"
    elif match := ISO_DATE.fullmatch(text):  # This reads 30 February too, which some models have.
        parts = tuple(int(part) for part in match.groups() if part is not None)
        ranges = zip(parts[1:], PART_RANGES, strict=False)
        return parts if all(low <= part <= high for part, (low, high) in ranges) else None
    elif DAY_NUMBER.fullmatch(text):
        seconds = round(float(text.replace(",", ".")) * 86_400)
        parts = _parts_of(DAY_ZERO + timedelta(seconds=seconds), None)
        return parts if seconds % 86_400 else parts[:3]
    return next(_parse_in_styles(text, order, zone), None)


def _parse_in_styles(text: str, order: DateStyle, zone: tzinfo | None) -> Iterator[DateParts]:
    others = [style for style in PUNCTUATED if style not in (DAY_FIRST, MONTH_FIRST)]
    for style in (order, *others, COMPACT):
        if style.pattern and (match := style.pattern.fullmatch(text)) and (moment := style(text)):
            written = match.groupdict()
            n_parts = 2 + sum(bool(written.get(n)) for n in ("day", "hour", "minute", "second"))
            yield _parts_of(moment, zone)[:n_parts]


def _parts_of(moment: Any, zone: tzinfo | None) -> DateParts:
    if zone and getattr(moment, "tzinfo", None):
        moment = moment.astimezone(zone)
    return moment.year, moment.month, moment.day, moment.hour, moment.minute, moment.second
