"""Lines of text to a table, with whichever separator makes the best one."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from xevmiss.io.text.cell_texts import is_number
from xevmiss.io.text.date_styles import date_likeness
from xevmiss.io.text.decoding import decode_lines
from xevmiss.io.text.errors import TableError
from xevmiss.io.text.header_search import find_layout
from xevmiss.io.text.regular_rows import split_regular
from xevmiss.io.text.table import Row, Table
from xevmiss.io.text.table_building import Batch, batch_rows, build_table, regular_table
from xevmiss.io.text.table_layout import HEAD_ROWS, Hints, Layout, no_table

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
_NO_NUMBERS = str.maketrans("", "", "0123456789.-")
_REGULAR_BYTES = 100_000_000  # past this, the quick way would take too much memory
_CELL_LINES = 12  # the most that a quoted cell is followed for while the header is sought


def read_delimited(content: bytes, hints: Hints) -> Table:
    head = _thinned(first_lines(decode_lines(content)))
    layouts = {
        separator: layout
        for separator in SEPARATORS
        if (layout := _layout_with(separator, head, hints))
    }
    if not layouts:
        raise no_table()
    # Tabs pass for spaces, which would then win by a date in a title, and shift empty cells.
    has_tabs = "\t" in layouts and layouts["\t"].is_regular
    rivals = [separator for separator in layouts if not (has_tabs and "space" in separator)]
    separator = max(rivals, key=lambda separator: layouts[separator].score)
    layout = layouts[separator]
    if layout.problem:
        raise TableError(layout.problem)
    if table := _read_regular(content, separator, layout):
        return table
    body = islice(decode_lines(content), layout.first_line - 1, None)
    batches = (_aligned_batches if separator in _ALIGNED else _csv_batches)(body, separator, layout)
    return build_table(layout, batches, separator)


def _read_regular(content: bytes, separator: str, layout: Layout) -> Table | None:
    if separator not in ("\t", ";", "|", ",", "spaces") or len(content) > _REGULAR_BYTES:
        return None
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    *titles, body = content.removeprefix(codecs.BOM_UTF8).split(b"\n", layout.first_line - 1)
    if len(titles) < layout.first_line - 1:
        return None
    if separator == "spaces" and not _has_plain_words(body.decode("latin-1")):
        return None
    columns = split_regular(body, None if separator == "spaces" else separator)
    return regular_table(layout, columns, separator) if columns else None


def _has_plain_words(text: str) -> bool:
    """Whether every run of spaces parts two cells."""
    return not any(sign in text for sign in '"([') and "no data" not in text.lower()


def _thinned(head: list[str]) -> list[str]:
    """With blanks for lines that differ only in their numbers from many before them."""
    counts: Counter[str] = Counter()

    def is_needed(line: str) -> bool:
        counts[kind := line.translate(_NO_NUMBERS)] += 1
        return counts[kind] <= 60 or line.count('"') % 2 == 1

    return [line if is_needed(line) else "\n" for line in head]


def first_lines(lines: Iterator[str]) -> list[str]:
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
    rows = list(_head_rows(head, separator))
    if all(len(cells) < 2 for _, cells in rows):
        return None
    return find_layout(rows, hints, separator)


def _head_rows(head: list[str], separator: str) -> Iterator[Row]:
    """Each row, with the number of its last line. A stray quote in a title reaches no further."""
    index = 0
    while index < len(head):
        cells, count = [] if head[index] == "\n" else _split(head[index], separator), 1
        if separator not in _ALIGNED and cells and cells[-1].endswith("\n"):
            cells, count = _quoted_row(head[index : index + _CELL_LINES], separator) or (cells, 1)
        index += count
        if cells:
            yield index, cells


def _quoted_row(lines: list[str], separator: str) -> tuple[list[str], int] | None:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return None if _swallows_records(cells, separator, None) else (cells, reader.line_num)


def _split(line: str, separator: str) -> list[str]:
    if separator in _ALIGNED:
        return [quoted or bare for quoted, bare in _ALIGNED[separator].findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "), [])
    except csv.Error:
        return [line]


def _aligned_batches(lines: Iterator[str], separator: str, layout: Layout) -> Iterator[Batch]:
    first = layout.first_line
    while batch := list(islice(lines, batch_rows(layout))):
        if separator == "spaces" and _has_plain_words("".join(batch)):
            rows = list(map(str.split, batch))
        else:
            rows = [_split(line, separator) for line in batch]
        yield first + np.arange(len(rows)), rows
        first += len(rows)


def _csv_batches(lines: Iterable[str], separator: str, layout: Layout) -> Iterator[Batch]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    while True:
        rows: list[list[str]] = []
        first, is_damaged = layout.first_line + reader.line_num, False
        try:
            rows.extend(islice(reader, batch_rows(layout)))
        except csv.Error:
            is_damaged = True
        starts = first + np.arange(len(rows) + 1)
        if starts[-1] != layout.first_line + reader.line_num:
            breaks = np.array(["".join(cells).count("\n") for cells in rows], np.int64)
            starts[1:] += breaks.cumsum()
            for index in np.flatnonzero(breaks):
                if _swallows_records(rows[index], separator, layout.date_format):
                    raise _open_quote(starts[index])
        if is_damaged:
            raise _open_quote(starts[-1])
        if not rows:
            return
        yield starts[:-1], rows


def _open_quote(line: int) -> TableError:
    return TableError(
        f"line {line} opens a quote that it does not close, or has a cell of over "
        f"{csv.field_size_limit():,} characters. Correct that line."
    )


def _swallows_records(cells: list[str], separator: str, date_format: str | None) -> bool:
    """Whether a quoted cell of several lines is not a note, but rows after a stray quote."""
    lines = (line for cell in cells if "\n" in cell for line in cell.split("\n"))
    rows = ([text.strip(' "') for text in line.split(separator)] for line in lines)
    return any(_is_record(row, date_format) for row in rows if len(row) > 1)


def _is_record(cells: list[str], date_format: str | None) -> bool:
    """A year alone may be part of a sentence."""
    likeness = max(date_likeness(text, date_format) for text in cells)
    return likeness == 2 or (likeness == 1 and sum(map(is_number, cells)) > 1)
