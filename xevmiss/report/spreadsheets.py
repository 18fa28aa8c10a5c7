"""Save a table as CSV or as an Excel workbook.

Station names and units come from users' files. A spreadsheet would run one that starts with "=" as
a formula, so both writers mark such a cell as text.
"""

import math
import numbers
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

SUFFIXES = (".csv", ".xlsx")
# A spreadsheet takes a cell that starts like this for a formula. A signed number is safe.
FORMULA = re.compile(r"\s*[=@]|\s*[-+](?!\d+(\.\d+)?$)|[\t\r]")
NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
EXCEL_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x0041_ as A.
EXCEL_ROWS = 1_048_576
NARROWEST_COLUMN, WIDEST_COLUMN = 12, 50  # In characters
MARGIN = 3
ABOUT_WIDTHS = (20, 100)
WIDEST_PAGE = 170  # A wider table is printed on several pages, since it would be too small on one.
MOST_DECIMALS = 6
LINE_POINTS, TALLEST_ROW = 15, 409
CHART_CENTIMETRES = (22, 13)
CHART_CELLS = (14, 28)  # The columns and the rows that it covers
CHART_TEXT_SIZE = 1100  # In hundredths of a point
LINE_WIDTH = 19_050  # 1.5 points, in the format's own units


class SeriesStyle(NamedTuple):
    dash: str | None  # None for no line
    marker: str
    colour: str | None  # None leaves it to the spreadsheet, which gives each series its own.


SERIES_STYLES = {
    "line": SeriesStyle("solid", "none", "0072B2"),
    "curve": SeriesStyle("solid", "none", None),
    "limit": SeriesStyle("dash", "dash", "777777"),
    "dotted": SeriesStyle("sysDot", "diamond", "D55E00"),
    "dots": SeriesStyle(None, "circle", "222222"),
    "bar": SeriesStyle(None, "dash", "777777"),
    "cross": SeriesStyle(None, "diamond", "D55E00"),
}


class Chart(NamedTuple):
    """A spreadsheet's own chart of a table, which follows any edit of the numbers."""

    title: str
    y_title: str
    styles: Sequence[str]  # From SERIES_STYLES, for each column after the first


class Sheet(NamedTuple):
    table: pd.DataFrame
    formats: Mapping[str, str] = {}  # By column. Any other gets one that suits its numbers.
    chart: Chart | None = None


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
    table: pd.DataFrame | Sheet,
    path: Path,
    name: str,
    about: Iterable[Sequence[str]],
    **more: Sheet,
) -> None:
    """Write the table on the sheet `name`, then `about`, and then any more under their names."""
    first = table if isinstance(table, Sheet) else Sheet(table)
    require_writable_workbook(path, max(len(sheet.table) for sheet in (first, *more.values())))
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    _write_table(book.create_sheet(name), first)
    _write_about(book.create_sheet("About"), about)
    for title, sheet in more.items():
        _write_table(book.create_sheet(title), sheet)
    book.save(path)


def number_format(column: pd.Series) -> str:
    """A format that gives a usual value four digits, and a small one two. No value is rounded."""
    if column.dtype.kind != "f":
        return "General"
    sizes = column.abs().to_numpy(float, na_value=np.nan)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if np.array_equal(
        sizes, sizes.round(3)
    ):  # Such as years, periods and values as they were typed
        decimals = next(n for n in range(4) if np.array_equal(sizes, sizes.round(n)))
        return "General" if decimals == 0 else f"0.{'0' * decimals}"
    small, usual = np.floor(np.log10(np.quantile(sizes, [0.05, 0.5]))).astype(int)
    decimals = max(3 - usual, 1 - small, 0)
    if decimals > MOST_DECIMALS or usual > 9:
        return "0.000E+00"
    return f"#,##0.{'0' * decimals}".rstrip(".")


def _write_table(page: Any, sheet: Sheet) -> None:
    from openpyxl.styles import Alignment, Border, Side
    from openpyxl.utils import get_column_letter

    table = sheet.table
    header, cells, widths = [], [], []
    for k, (title, column) in enumerate(table.items(), 1):
        widths.append(_column_width(title, column))
        page.column_dimensions[get_column_letter(k)].width = widths[-1]
        side = {"horizontal": "right"} if column.dtype.kind in "iuf" else {"indent": 1}
        alignment = Alignment(**{"horizontal": "left"} | side, vertical="top", wrap_text=True)
        style = {"font": _bold(), "border": Border(bottom=Side("thin"))}
        header.append(_fill(_new_cell(page, alignment=alignment, **style), title))
        shown = sheet.formats.get(str(title)) or number_format(column)
        cells.append(_new_cell(page, alignment=alignment, number_format=shown))
    page.freeze_panes = "A2"
    if sheet.chart:
        left, right = (get_column_letter(len(cells) + 2 + n) for n in (0, CHART_CELLS[0]))
        page.add_chart(_draw_chart(page, table, sheet.chart), f"{left}2")
        page.print_area = f"{left}1:{right}{CHART_CELLS[1]}"
    else:
        page.print_title_rows = "1:1"
        if sum(widths) > WIDEST_PAGE and len(table) > 1:
            page.print_title_cols = "A:A"
    _set_up_printing(page, sum(widths))
    page.append(header)
    # A row is written at once, so one styled cell serves a whole column.
    for k, row in enumerate(table.itertuples(index=False, name=None), 2):
        _set_height(page, k, row, widths)
        page.append(list(map(_fill, cells, row)))


def _write_about(page: Any, rows: Iterable[Sequence[str]]) -> None:
    """A title, and then rows of a label and its words, or of a sentence across both columns."""
    from openpyxl.styles import Alignment

    page.column_dimensions["A"].width, page.column_dimensions["B"].width = ABOUT_WIDTHS
    _set_up_printing(page, sum(ABOUT_WIDTHS))
    wrapped = Alignment(vertical="top", wrap_text=True)
    for k, row in enumerate(rows, 1):
        if len(row) == 1:
            page.merged_cells.add(f"A{k}:B{k}")
        _set_height(page, k, row, ABOUT_WIDTHS if len(row) > 1 else [sum(ABOUT_WIDTHS)])
        cells = [_new_cell(page, alignment=wrapped) for _ in row]
        if k == 1 or len(row) > 1:
            cells[0].font = _bold()
        page.append(list(map(_fill, cells, row)))


def _bold() -> Any:
    from openpyxl.styles import DEFAULT_FONT, Font

    return Font(DEFAULT_FONT.name, DEFAULT_FONT.size, bold=True)


def _set_height(page: Any, number: int, row: Sequence[object], widths: Sequence[int]) -> None:
    """Make room for text that wraps, since not every spreadsheet finds a row's height itself."""
    for text, width in zip(row, widths, strict=False):
        if isinstance(text, str) and len(text) > width - MARGIN:
            height = LINE_POINTS * len(textwrap.wrap(text, width - MARGIN))
            line = page.row_dimensions[number]
            line.height = min(max(height, line.height or LINE_POINTS), TALLEST_ROW)


def _set_up_printing(page: Any, width: int) -> None:
    page.page_setup.orientation = "landscape"
    page.page_setup.fitToWidth, page.page_setup.fitToHeight = math.ceil(width / WIDEST_PAGE), 0
    page.sheet_properties.pageSetUpPr.fitToPage = True
    page.oddHeader.left.text = "&A"  # The sheet's name


def _column_width(title: object, column: pd.Series) -> int:
    texts = [title]
    if column.dtype.kind not in "biuf":
        texts += list(column.head(1000))
    longest = max(len(str(text)) for text in texts)
    return min(max(longest + MARGIN, NARROWEST_COLUMN), WIDEST_COLUMN)


def _new_cell(page: Any, **style: object) -> Any:
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(page)
    for name, value in style.items():
        setattr(cell, name, value)
    return cell


def _fill(cell: Any, value: Any) -> Any:
    if pd.isna(value) or value == "":
        return None
    if isinstance(value, numbers.Real) and math.isfinite(value):
        cell.value = value
    else:  # All else is text, since a workbook has no infinity, and no date before 1900.
        cell.value = _escape_for_excel(str(value))
        cell.data_type = "s"
        cell.quotePrefix = bool(FORMULA.match(cell.value))  # It stays text even if it is edited.
    return cell


def _draw_chart(page: Any, table: pd.DataFrame, chart: Chart) -> Any:
    """A chart of each later column against the first: on a log scale, or by name if it is text."""
    from openpyxl.chart import LineChart, Reference, ScatterChart, Series
    from openpyxl.chart.axis import ChartLines
    from openpyxl.chart.shapes import GraphicalProperties
    from openpyxl.drawing.line import LineProperties

    across = table.iloc[:, 0]
    x, *columns = (Reference(page, k, 1, k, len(table) + 1) for k in range(1, table.shape[1] + 1))
    x.min_row = 2
    if across.dtype.kind == "f":
        drawn = ScatterChart(scatterStyle="lineMarker")
        drawn.series = [Series(column, x, title_from_data=True) for column in columns]
        scale = drawn.x_axis.scaling
        scale.logBase, drawn.x_axis.number_format = 10, "General"
        scale.min = 10 ** math.floor(math.log10(across.min()))
    else:
        drawn = LineChart()
        drawn.series = [Series(column, title_from_data=True) for column in columns]
        drawn.set_categories(x)
    for series, name in zip(drawn.series, chart.styles, strict=True):
        _style_series(series, SERIES_STYLES[name])
    drawn.title, drawn.x_axis.title, drawn.y_axis.title = (
        _escape_for_excel(str(text)) for text in (chart.title, across.name, chart.y_title)
    )
    for part in (drawn.title, drawn.x_axis.title, drawn.y_axis.title):
        part.overlay = False
        for paragraph in part.tx.rich.p:
            paragraph.pPr.defRPr.sz = CHART_TEXT_SIZE
    for axis in (drawn.x_axis, drawn.y_axis):
        axis.majorGridlines = ChartLines(GraphicalProperties(ln=LineProperties(solidFill="DDDDDD")))
    if isinstance(drawn, ScatterChart):  # A log scale has labels only at the powers of ten.
        drawn.x_axis.minorGridlines = drawn.x_axis.majorGridlines
    drawn.x_axis.delete = drawn.y_axis.delete = False  # Or else Excel hides them.
    drawn.x_axis.crosses = drawn.y_axis.crosses = "min"
    drawn.y_axis.number_format = "General"
    least, most = table.iloc[:, 1:].min(axis=None), table.iloc[:, 1:].max(axis=None)
    if most / 2 < least < most:  # An axis from zero would flatten temperatures.
        step = 10 ** math.floor(math.log10(most - least))
        drawn.y_axis.scaling.min = step * math.floor(least / step)
    drawn.legend.position, drawn.display_blanks = "b", "span"
    drawn.width, drawn.height = CHART_CENTIMETRES
    return drawn


def _style_series(series: Any, style: SeriesStyle) -> None:
    series.smooth = False
    line, marker = series.graphicalProperties.line, series.marker
    line.noFill, line.prstDash, line.width = style.dash is None, style.dash, LINE_WIDTH
    marker.symbol, marker.size = style.marker, 6
    if style.colour:
        marker.graphicalProperties.solidFill = style.colour
        marker.graphicalProperties.line.solidFill = style.colour
        line.solidFill = style.colour if style.dash else None


def _escape_for_excel(text: str) -> str:
    text = EXCEL_ESCAPE.sub("_x005F_", text)  # That is Excel's escape for the underscore itself.
    return NOT_IN_XML.sub(lambda found: repr(found[0])[1:-1], text)
