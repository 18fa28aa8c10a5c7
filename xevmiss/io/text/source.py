"""A text file or a workbook that is about to be read.

Its first lines can be searched before it is made a table, which is how an agency's format is
recognised. A sheet of a workbook becomes the same texts that a CSV file would hold, so every later
step treats the two alike.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, time, timedelta
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from xevmiss.io.options import Code
from xevmiss.io.record import OWN_TIMES
from xevmiss.io.text.cells import TableError, check_bytes, check_cells, gap, quote, quote_all
from xevmiss.io.text.header import find_layout
from xevmiss.io.text.numbers import add_declared_codes, rows_where
from xevmiss.io.text.split import build_table, decode_lines, first_lines, in_batches, read_delimited
from xevmiss.io.text.table import (
    HEAD_ROWS,
    Column,
    HeaderHints,
    Mask,
    NumberedRow,
    Table,
    TableLayout,
    no_table_error,
    trim_row,
)
from xevmiss.io.text.time_columns import read_time

if TYPE_CHECKING:
    from openpyxl.cell import Cell

ZIP_SIGNATURE = b"PK\x03\x04"


class TextSource:
    """The contents of a file. `head` is the text of its first lines."""

    def __init__(
        self, content: bytes, hints: HeaderHints, where: Mapping[str, Sequence[Code]]
    ) -> None:
        self.hints = hints
        self._content = content
        self._where = where
        self._sheet: Table | None = None
        if content.startswith(ZIP_SIGNATURE):
            self._sheet, self._head = read_workbook(content, hints)
        else:
            self._head = first_lines(decode_lines(content))
        self.head = "".join(line[:2000].rstrip("\n") + "\n" for line in self._head)
        self.head = self.head.replace("\N{NO-BREAK SPACE}", " ")

    def lines(self) -> Iterator[str]:
        return iter(()) if self._sheet else decode_lines(self._content)

    def search(self, pattern: str) -> str | None:
        """Search the first lines for a pattern, and return the text of its first group."""
        match = re.search(pattern, self.head, re.IGNORECASE | re.MULTILINE)
        return match[1].strip() if match else None

    def table(self, start: str = "", rewrite: Callable[[str], str] | None = None) -> Table:
        """Make a table by the general rules, from the first line that matches `start`.

        `rewrite` is applied to each line first. Neither applies to a workbook.
        """
        if self._sheet:
            return self._apply_titles_and_where(self._sheet)
        found = (i for i, line in enumerate(self._head) if re.search(start, line, re.IGNORECASE))
        skipped = next(found, 0)
        content = self._content
        if skipped or rewrite:
            lines = islice(self.lines(), skipped, None)
            content = ("\n" * skipped + "".join(map(rewrite or str, lines))).encode()
        return self._apply_titles_and_where(read_delimited(content, self.hints))

    def table_of(
        self, headers: list[str], rows: Iterable[NumberedRow], date_position: int = 0
    ) -> Table:
        """Make a table of rows that a format's own reader has split."""
        layout = TableLayout(headers, [None] * len(headers), 1, date_position)
        return self._apply_titles_and_where(build_table(layout, in_batches(rows, layout), ""))

    def _apply_titles_and_where(self, table: Table) -> Table:
        add_declared_codes(table, [line[:2000] for line in self._head[: table.lines[0] - 1]])
        table.kept = rows_where(table, self._where) if self._where else None
        return table


# Workbooks


def read_workbook(content: bytes, hints: HeaderHints) -> tuple[Table, list[str]]:
    """The workbook's one table, and the first rows of its sheet as lines of text."""
    with _open_workbook(content) as workbook:
        return _read_sheet(workbook, hints)


def read_sheets(content: bytes) -> dict[str, list[NumberedRow]]:
    """The texts of each sheet, whatever it holds."""
    with _open_workbook(content) as workbook:
        return {name: list(workbook.rows(name)) for name in workbook.sheet_names()}


@contextmanager
def _open_workbook(content: bytes) -> Iterator["_Workbook"]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it skips
            yield _Workbook(content)
    except (TableError, MemoryError):
        raise
    except ImportError as error:
        raise TableError(
            "reading .xlsx needs openpyxl. Run: pip install 'xevmiss[excel]'"
        ) from error
    except Exception as error:  # damage surfaces as zip, zlib, XML, key, type and value errors
        raise TableError(
            "it is a damaged workbook or another kind of zip file. "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from error


def _read_sheet(workbook: "_Workbook", hints: HeaderHints) -> tuple[Table, list[str]]:
    layouts = {
        name: layout
        for name in workbook.sheet_names()
        if (layout := _layout(workbook.rows(name), hints))
    }
    if not layouts:
        raise no_table_error()
    if len(layouts) > 1:
        raise TableError(
            f"several sheets hold tables: {quote_all(layouts)}. Save one as a file of its own."
        )
    ((name, layout),) = layouts.items()
    if layout.problem:
        raise TableError(layout.problem)
    width = len(layout.headers)
    body = islice(workbook.rows(name), layout.first_line - 1, None)
    rows = ((line, cells + [""] * (width - len(cells))) for line, cells in body)
    head = islice(workbook.rows(name), layout.first_line + 20)
    lines = ["\t".join(cells) + "\n" for _, cells in head]
    return build_table(layout, in_batches(rows, layout), ""), lines


def _layout(rows: Iterator[NumberedRow], hints: HeaderHints) -> TableLayout | None:
    head = list(islice(rows, HEAD_ROWS))
    width = max((len(cells) for _, cells in head), default=0)
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in head]
    return find_layout(padded, hints, "") if width > 1 else None


class _Workbook:
    def __init__(self, content: bytes) -> None:
        import openpyxl

        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
        self.load = cache(
            lambda results: openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=results
            )
        )

    def sheet_names(self) -> list[str]:
        return [sheet.title for sheet in self.load(False).worksheets]

    def rows(self, name: str) -> Iterator[NumberedRow]:
        # The sheet is read both as formulas and as results, because the results alone would not
        # tell an empty cell from a formula that was never calculated.
        results = self._cells(name, results=True)
        for line, cells in self._cells(name, results=False):
            if any(cell.data_type == "f" for cell in cells):
                calculated = next(row for number, row in results if number == line)
                cells = [_formula_result(*pair) for pair in zip(cells, calculated, strict=True)]
            yield line, trim_row([_cell_text(cell) for cell in cells])

    def _cells(self, name: str, *, results: bool) -> Iterator[tuple[int, Sequence["Cell"]]]:
        sheet = self.load(results)[name]
        sheet.reset_dimensions()  # some programs declare too small a range
        count = 0
        for line, cells in enumerate(sheet.iter_rows(), 1):
            count += max(len(cells), 20)  # an empty row costs time too
            check_cells(count, f"the rows of sheet {quote(name)}")
            yield line, cells


def _formula_result(written: "Cell", calculated: "Cell") -> "Cell":
    if written.data_type == "f" and calculated.value is None and calculated.data_type != "str":
        raise TableError(
            f"cell {written.coordinate} holds a formula with no stored result. "
            "Open the workbook in a spreadsheet program and save it again."
        )
    return calculated


def _cell_text(cell: "Cell") -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # an id shown with leading zeros
    return str(value)


# What the readers of several agencies' formats share


FAILED = gap("that failed a quality check")
SUSPECT = gap("flagged as suspect")
ACCUMULATED = gap("on days measured only as a total of several")
MIXED_TIMES = {OWN_TIMES: "It is counted at the times of day at which it is measured."}
WATER_YEARS = {"default_block": "YS-OCT"}


def require_column(table: Table, name: str) -> Column:
    """The column of this name, which the format must have."""
    if column := table.get(name):
        return column
    raise TableError(
        f"it looks like an agency's format, but has no column {quote(name)}. Give the file as it "
        "was downloaded, or save only the dates and the values, under names of your own."
    )


def use_station(table: Table, name: str) -> Column | None:
    """Take the column of this name, if there is one, to hold the station ids."""
    column = table.get(name)
    table.station_column = column.name if column else None
    return column


def times_of(table: Table, source: TextSource) -> np.ndarray:
    station = table.get(table.station_column) if table.station_column else None
    return read_time(table, source.hints.time_names, source.hints.date_format, station)[0].values


def rows_in_totals(table: Table, source: TextSource, days: np.ndarray) -> Mask:
    """The rows that lie within a total of several days.

    Such a total is entered on its last day, and `days` says how many days each row covers.
    """
    rows = np.flatnonzero(days > 1)
    if not len(rows):
        return np.zeros(len(days), bool)
    station = table.get(table.station_column) if table.station_column else None
    day = times_of(table, source).astype("M8[D]").view(np.int64)
    if station:  # Set the stations far apart, so that no total reaches into another's days.
        day = day + (station.codes.astype(np.int64) << 32)
    order = np.argsort(day, kind="stable")
    first = np.searchsorted(day[order], day[rows] - np.minimum(days[rows], 1e6) + 1)
    after = np.searchsorted(day[order], day[rows], "right")
    # In order of days, count the totals that have begun and have not yet ended.
    changes = np.bincount(first, minlength=len(day) + 1) - np.bincount(
        after, minlength=len(day) + 1
    )
    return np.asarray(changes.cumsum()[np.argsort(order)] > 0)
