"""Save a table as CSV or as an Excel workbook.

Station names and units come from users' files. A spreadsheet would run one that starts with "=" as
a formula, so both writers mark such a cell as text.
"""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

SUFFIXES = (".csv", ".xlsx")
# A spreadsheet takes a cell that starts like this for a formula. A signed number is safe.
FORMULA = re.compile(r"\s*[=@]|\s*[-+](?!\d+(\.\d+)?$)|[\t\r]")
NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
EXCEL_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x0041_ as A.
EXCEL_ROWS = 1_048_576
NARROWEST_COLUMN, WIDEST_COLUMN = 11, 40  # In characters


def save_csv(table: pd.DataFrame, path: Path) -> None:
    columns = {}
    for name, column in table.items():
        if column.dtype.kind == "O":
            column = column.map({value: _quote_formula(value) for value in column.unique()})
        columns[_quote_formula(name)] = column
    # The byte-order mark of "utf-8-sig" tells Excel that the text is UTF-8.
    pd.DataFrame(columns).to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _quote_formula(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value


def require_writable_workbook(path: Path, n_rows: int) -> None:
    """Refuse a workbook that could not be written. Call this before any long work."""
    if path.suffix.lower() != ".xlsx":
        return
    if find_spec("openpyxl") is None:
        raise ImportError("Writing .xlsx needs the package openpyxl: pip install 'xevmiss[excel]'.")
    if n_rows >= EXCEL_ROWS:
        raise ValueError(
            f"The table has {n_rows:,} rows, and an Excel sheet holds {EXCEL_ROWS - 1:,} under its "
            "header. Save it as .csv, or choose fewer points."
        )


def save_workbook(
    table: pd.DataFrame, path: Path, name: str, about: Iterable[Sequence[str]], **more: pd.DataFrame
) -> None:
    """Write the table on the sheet `name`, any more under their names, and then `about`."""
    tables = {name: table, **more}
    require_writable_workbook(path, max(map(len, tables.values())))
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    for sheet_name, own in tables.items():
        sheet = book.create_sheet(sheet_name)
        sheet.freeze_panes = "A2"
        for k, (title, column) in enumerate(own.items(), 1):
            sheet.column_dimensions[get_column_letter(k)].width = _column_width(title, column)
        sheet.append(_sheet_cells(sheet, own.columns, is_header=True))
        for row in own.itertuples(index=False, name=None):
            sheet.append(_sheet_cells(sheet, row))

    about_sheet = book.create_sheet("About")
    about_sheet.column_dimensions["A"].width = WIDEST_COLUMN // 2
    for row in about:
        about_sheet.append(_sheet_cells(about_sheet, row))
    book.save(path)


def _column_width(title: object, column: pd.Series) -> int:
    texts = [title]
    if column.dtype.kind in "OM":  # Excel rounds a number to fit, but cuts text and dates short.
        texts += list(column.head(1000))
    longest = max(len(str(text)) for text in texts)
    return min(max(longest + 2, NARROWEST_COLUMN), WIDEST_COLUMN)


def _sheet_cells(
    sheet: Any, values: Iterable[object], *, is_header: bool = False
) -> Iterator[object]:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font

    for value in values:
        if pd.isna(value) or value == "":
            yield None
        elif isinstance(value, numbers.Real) and math.isfinite(value):
            yield value
        else:  # All else is text, since a workbook has no infinity, and no date before 1900.
            cell = WriteOnlyCell(sheet, _escape_for_excel(str(value)))
            cell.data_type = "s"
            if FORMULA.match(cell.value):
                cell.quotePrefix = True  # It stays text even if the cell is edited.
            if is_header:
                cell.font = Font(bold=True)
            yield cell


def _escape_for_excel(text: str) -> str:
    text = EXCEL_ESCAPE.sub("_x005F_", text)  # That is Excel's escape for the underscore itself.
    return NOT_IN_XML.sub(lambda found: repr(found[0])[1:-1], text)
