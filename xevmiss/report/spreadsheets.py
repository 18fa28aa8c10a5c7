"""Save a table as CSV or as a workbook, so that a spreadsheet takes users' text for text."""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

SUFFIXES = (".csv", ".xlsx")
# A spreadsheet takes a cell that starts so for a formula, unless it is just a number.
FORMULA = re.compile(r"\s*[=@]|\s*[-+](?!\d+(\.\d+)?$)|[\t\r]")
NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
EXCEL_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x0041_ as A.
EXCEL_ROWS = 1_048_576
COLUMN_WIDTHS = (11, 40)


def require_room(path: Path, n_rows: int) -> None:
    """Refuse a workbook that could not be written. Call this before the work."""
    if path.suffix.lower() != ".xlsx":
        return
    if find_spec("openpyxl") is None:
        raise ImportError("Writing .xlsx needs the package openpyxl: pip install 'xevmiss[excel]'.")
    if n_rows >= EXCEL_ROWS:
        raise ValueError(
            f"The table has {n_rows:,} rows, and an Excel sheet holds {EXCEL_ROWS - 1:,} under its "
            "header. Save it as .csv, or choose fewer points."
        )


def save_csv(table: pd.DataFrame, path: Path) -> None:
    """The byte-order mark tells Excel that the text is UTF-8."""
    escaped = {
        _without_formula(name): column.map({v: _without_formula(v) for v in column.unique()})
        if column.dtype.kind == "O"
        else column
        for name, column in table.items()
    }
    pd.DataFrame(escaped).to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _without_formula(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value


def save_workbook(
    table: pd.DataFrame, path: Path, name: str, about: Iterable[Sequence[str]]
) -> None:
    """The table on the sheet `name`, and on a second sheet what it is."""
    require_room(path, len(table))
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet, notes = book.create_sheet(name), book.create_sheet("About")
    sheet.freeze_panes = "A2"
    for k, (title, column) in enumerate(table.items(), 1):
        texts = [title, *(column.head(1000) if column.dtype.kind in "OM" else ())]
        width = max(COLUMN_WIDTHS[0], *(len(str(text)) + 2 for text in texts))
        sheet.column_dimensions[get_column_letter(k)].width = min(width, COLUMN_WIDTHS[1])
    sheet.append(_cells(sheet, table.columns, is_header=True))
    for row in table.itertuples(index=False, name=None):
        sheet.append(_cells(sheet, row))
    notes.column_dimensions["A"].width = COLUMN_WIDTHS[1] // 2
    for words in about:
        notes.append(_cells(notes, words))
    book.save(path)


def _cells(sheet: Any, values: Iterable[object], *, is_header: bool = False) -> Iterator[object]:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font

    for value in values:
        if pd.isna(value) or value == "":
            yield None
        elif isinstance(value, numbers.Real) and math.isfinite(value):
            yield value
        else:  # A workbook has no number for infinity, nor a date before 1900.
            cell = WriteOnlyCell(sheet, _storable(str(value)))
            cell.data_type = "s"
            if FORMULA.match(cell.value):
                cell.quotePrefix = True  # It stays text even if the cell is edited.
            if is_header:
                cell.font = Font(bold=True)
            yield cell


def _storable(text: str) -> str:
    return NOT_IN_XML.sub(lambda found: repr(found[0])[1:-1], EXCEL_ESCAPE.sub("_x005F_", text))
