"""Lines of text to a table, with whichever separator makes the best one."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from xevmiss.io.text.date_styles import date_likeness
from xevmiss.io.text.errors import TableError
from xevmiss.io.text.table import Row, Table, build_table
from xevmiss.io.text.table_layout import HEAD_ROWS, Hints, Layout, find_layout, no_table

_WORD = r"(?i:no data)(?!\S)|\S+(?: [(\[][^()\[\]]{0,40}[)\]](?!\S))?"
# Ways to find the cells in columns that are lined up with spaces.
_ALIGNED = {
    "spaces": re.compile(rf'"([^"]*)"|({_WORD})'),
    "spaces, but for the time of day": re.compile(
        rf'"([^"]*)"|(\d\S{{5,9}} \d\d?:\d\d\S*(?: [AP]M)?|{_WORD})'
    ),
    "two spaces or more": re.compile(r'"([^"]*)"|(\S+(?: \S+)*)'),
}
# Of separators that do equally well the first wins: a comma may be a decimal mark.
SEPARATORS = ["\t", ";", "|", ",", *_ALIGNED, " "]


def read_delimited(lines: Iterator[str], hints: Hints) -> Table:
    head = _head(lines)
    layouts = {
        separator: layout
        for separator in SEPARATORS
        if (layout := _layout_with(separator, head, hints))
    }
    if not layouts:
        raise no_table()
    separator = max(layouts, key=lambda separator: layouts[separator].score)
    layout = layouts[separator]
    if layout.problem:
        raise TableError(layout.problem)
    body = islice(chain(head, lines), layout.first_line - 1, None)
    if separator in _ALIGNED:
        rows: Iterable[Row] = enumerate((_split(t, separator) for t in body), layout.first_line)
    else:
        rows = _csv_rows(body, separator, layout, hints)
    return build_table(layout.headers, layout.units, rows, separator)


def _head(lines: Iterator[str]) -> list[str]:
    """Enough lines to pass any titles, but few where lines are long."""
    head, characters = [], 0
    for line in islice(lines, HEAD_ROWS):
        head.append(line)
        characters += len(line)
        if characters > 100_000 and len(line) * 10 < characters:
            break
    if not any(line.strip() for line in head):
        raise TableError("it is empty. Check that the file is complete.")
    return head


def _layout_with(separator: str, head: list[str], hints: Hints) -> Layout | None:
    rows = [(number, _split(line, separator)) for number, line in enumerate(head, 1)]
    if all(len(cells) < 2 for _, cells in rows):
        return None
    # With commas, a header that is one name short means decimal commas more often than row names.
    return find_layout(rows, hints, allow_row_names=separator != ",")


def _split(line: str, separator: str) -> list[str]:
    """The cells of one line alone, so that a stray quote in a title reaches no further."""
    if separator in _ALIGNED:
        return [quoted or bare for quoted, bare in _ALIGNED[separator].findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "), [])
    except csv.Error:
        return [line]


def _csv_rows(lines: Iterable[str], separator: str, layout: Layout, hints: Hints) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    line = layout.first_line
    try:
        for cells in reader:
            following = layout.first_line + reader.line_num
            if following > line + 1 and _swallows_records(cells, separator, layout, hints):
                raise csv.Error
            yield line, cells
            line = following
    except csv.Error:
        raise TableError(
            f"line {line} opens a quote that it does not close, or has a cell of over "
            f"{csv.field_size_limit():,} characters. Correct that line."
        ) from None


def _swallows_records(cells: list[str], separator: str, layout: Layout, hints: Hints) -> bool:
    """Whether a quoted cell of several lines is not a note, but rows after a stray quote."""
    position = layout.date_position
    return any(
        date_likeness(text.strip(' "'), hints.date_format)
        for line in separator.join(cells).split("\n")[1:]
        for text in line.split(separator)[position : position + 1]
    )
