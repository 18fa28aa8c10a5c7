"""A sheet of an .xlsx workbook to a table of the same texts that a CSV file would hold."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, time, timedelta
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING

from xevmiss.io.text import size_limits as limits
from xevmiss.io.text.errors import TableError, listed, quoted
from xevmiss.io.text.header_search import find_layout
from xevmiss.io.text.table import Row, Table
from xevmiss.io.text.table_building import build_table, in_batches
from xevmiss.io.text.table_layout import HEAD_ROWS, Hints, Layout, no_table, trimmed

if TYPE_CHECKING:
    from openpyxl.cell import Cell

ZIP_SIGNATURE = b"PK\x03\x04"


def read_workbook(content: bytes, hints: Hints) -> tuple[Table, list[str]]:
    """The table, and the first rows of its sheet as lines."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it skips
            return _read_sheet(_Workbook(content), hints)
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


def _read_sheet(workbook: "_Workbook", hints: Hints) -> tuple[Table, list[str]]:
    layouts = {
        name: layout
        for name in workbook.sheet_names()
        if (layout := _layout(workbook.rows(name), hints))
    }
    if not layouts:
        raise no_table()
    if len(layouts) > 1:
        raise TableError(
            f"several sheets hold tables: {listed(layouts)}. Save one as a file of its own."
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


def _layout(rows: Iterator[Row], hints: Hints) -> Layout | None:
    head = list(islice(rows, HEAD_ROWS))
    width = max((len(cells) for _, cells in head), default=0)
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in head]
    return find_layout(padded, hints, "") if width > 1 else None


class _Workbook:
    def __init__(self, content: bytes) -> None:
        import openpyxl

        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()))
        self.load = cache(
            lambda results: openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=results
            )
        )

    def sheet_names(self) -> list[str]:
        return [sheet.title for sheet in self.load(False).worksheets]

    def rows(self, name: str) -> Iterator[Row]:
        # Results alone would not tell an empty cell from a formula that was never calculated.
        results = self._cells(name, results=True)
        for line, cells in self._cells(name, results=False):
            if any(cell.data_type == "f" for cell in cells):
                calculated = next(row for number, row in results if number == line)
                cells = [_result(*pair) for pair in zip(cells, calculated, strict=True)]
            yield line, trimmed([_text(cell) for cell in cells])

    def _cells(self, name: str, *, results: bool) -> Iterator[tuple[int, Sequence["Cell"]]]:
        sheet = self.load(results)[name]
        sheet.reset_dimensions()  # some programs declare too small a range
        count = 0
        for line, cells in enumerate(sheet.iter_rows(), 1):
            count += max(len(cells), 20)  # an empty row costs time too
            limits.check_cells(count, f"the rows of sheet {quoted(name)}")
            yield line, cells


def _result(written: "Cell", calculated: "Cell") -> "Cell":
    if written.data_type == "f" and calculated.value is None and calculated.data_type != "str":
        raise TableError(
            f"cell {written.coordinate} holds a formula with no stored result. "
            "Open the workbook in a spreadsheet program and save it again."
        )
    return calculated


def _text(cell: "Cell") -> str:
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
