"""Split the bytes of a delimited file into a table of texts.

The bytes are decoded into lines. Each separator is tried on the first lines, and the one that makes
the best table there is used for the rest. Comments, repeated headers and closing notes are then
dropped. A row that could be a damaged record is always kept, so that it raises an error later and
is not lost in silence.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pandas as pd

from xevmiss.io.text.cells import (
    LINE_CHARACTERS,
    STRAY_BYTES,
    TableError,
    check_cells,
    count_digits,
    is_blank,
    is_number,
    time_role,
)
from xevmiss.io.text.dates import DATE, DATE_OR_NUMBER, could_be_damaged_date, date_likeness
from xevmiss.io.text.header import find_layout
from xevmiss.io.text.packed import initials, split_regular, starts_as_number
from xevmiss.io.text.table import (
    HEAD_ROWS,
    CodedColumns,
    Column,
    HeaderHints,
    Integers,
    Mask,
    NumberedRow,
    Table,
    TableLayout,
    is_comment,
    no_table_error,
    trim_row,
)

# The UTF-32 mark starts with the UTF-16 one, so it comes first.
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
OTHER_FORMATS = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "it is compressed. Unpack it first.",
    (b"\xd0\xcf\x11\xe0",): "it is an .xls or encrypted workbook. Save it as plain .xlsx or CSV.",
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): "it is NetCDF. Open it with xarray.open_dataset.",
}

_WORD = r"(?i:no data)(?!\S)|\S+(?: [(\[][^()\[\]]{0,40}[)\]](?!\S))?"
# Ways to find the cells in columns that are lined up with spaces.
_ALIGNED = {
    "spaces": re.compile(rf'"([^"]*)"|({_WORD})'),
    "spaces, but for the time of day": re.compile(
        rf'"([^"]*)"|(\d\S{{5,9}} \d\d?:\d\d\S*(?: [AP]M)?|{_WORD})'
    ),
    "two spaces or more": re.compile(r'"([^"]*)"|(\S+(?: \S+)*)'),
}
# If separators do equally well, the first wins. The comma is late, as it may be a decimal mark.
SEPARATORS = ["\t", ";", "|", ",", *_ALIGNED, " "]
_NO_NUMBERS = str.maketrans("", "", "0123456789.-")
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average|avg|median|max(imum)?|min(imum)?|count)s?[:.]?")
_REGULAR_BYTES = 100_000_000  # Past this, `split_regular` would take too much memory.
_CELL_LINES = 12  # The most lines that a quoted cell may span while the header is sought

Batch = tuple[Integers, list[list[str]]]  # the line of each row, and the rows


def read_delimited(content: bytes, hints: HeaderHints) -> Table:
    """Make a table of a file, with whichever separator suits its first lines best."""
    head = _blank_similar_lines(first_lines(decode_lines(content)))
    layouts = {
        separator: layout
        for separator in SEPARATORS
        if (layout := _layout_with(separator, head, hints))
    }
    if not layouts:
        raise no_table_error()
    # Splitting at spaces also splits at tabs, and could score higher thanks to a date in a title.
    # It would shift the values after an empty cell, so a regular table of tabs rules it out.
    has_tabs = "\t" in layouts and layouts["\t"].is_regular
    rivals = [separator for separator in layouts if not (has_tabs and "space" in separator)]
    separator = max(rivals, key=lambda separator: layouts[separator].score)
    layout = layouts[separator]
    if layout.problem:
        raise TableError(layout.problem)
    if table := _read_regular(content, separator, layout):
        return table
    body = islice(decode_lines(content), layout.first_line - 1, None)
    split_rows = _aligned_batches if separator in _ALIGNED else _csv_batches
    return build_table(layout, split_rows(body, separator, layout), separator)


# From bytes to lines


def decode_lines(content: bytes) -> Iterator[str]:
    """Yield each line, ending in a plain newline whatever the file uses."""
    return chain.from_iterable(_batches_of_lines(content))


def _batches_of_lines(content: bytes) -> Iterator[list[str]]:
    encoding = _detect_encoding(content)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    try:
        stream = io.TextIOWrapper(io.BytesIO(content), encoding, errors)
        count = 0
        while lines := stream.readlines(100_000):
            text = "".join(lines)
            if "\0" in text or len(text) > LINE_CHARACTERS:
                for number, line in enumerate(lines, count + 1):
                    _check_line(line, number)
            count += len(lines)
            is_plain = text.isascii() and "\x1a" not in text
            yield lines if is_plain else list(map(_repair_line, lines))
    except UnicodeError as error:
        raise TableError(f"it is damaged {encoding.upper()} text. Save it as UTF-8.") from error


def _detect_encoding(content: bytes) -> str:
    for signatures, advice in OTHER_FORMATS.items():
        if content.startswith(signatures):
            raise TableError(advice)
    for marks, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    head = content[:4096]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def _repair_line(line: str) -> str:
    """Drop DOS's end-of-file mark and an appended file's byte-order mark; decode stray bytes."""
    line = line.strip("\x1a\ufeff")
    return line if line.isascii() else line.translate(STRAY_BYTES)


def _check_line(line: str, number: int) -> None:
    if "\0" in line:
        raise TableError(f"line {number} holds binary data. Give delimited text or an .xlsx file.")
    if len(line.rstrip("\n")) > LINE_CHARACTERS:
        raise TableError(
            f"line {number} is longer than the limit of {LINE_CHARACTERS:,} characters. "
            "Save the table with one date to a line."
        )


# Trying a separator on the first lines


def first_lines(lines: Iterator[str]) -> list[str]:
    """Take enough lines to get past any titles, but fewer if the lines are long."""
    head = []
    characters = 0
    for line in islice(lines, HEAD_ROWS):
        head.append(line)
        characters += len(line)
        if characters > 100_000 and len(line) * 10 < characters:
            break
    if not any(line.strip() for line in head):
        raise TableError("it is empty. Check that the file is complete.")
    return head


def _blank_similar_lines(head: list[str]) -> list[str]:
    """Blank each line that differs only in its numbers from many before it.

    Such lines add nothing to the search for the header, which is made once for every separator.
    """
    counts: Counter[str] = Counter()

    def is_needed(line: str) -> bool:
        kind = line.translate(_NO_NUMBERS)
        counts[kind] += 1
        return counts[kind] <= 60 or line.count('"') % 2 == 1

    return [line if is_needed(line) else "\n" for line in head]


def _layout_with(separator: str, head: list[str], hints: HeaderHints) -> TableLayout | None:
    rows = list(_head_rows(head, separator))
    if all(len(cells) < 2 for _, cells in rows):
        return None
    return find_layout(rows, hints, separator)


def _head_rows(head: list[str], separator: str) -> Iterator[NumberedRow]:
    """Yield each row with the number of its last line.

    Each is split on its own, so that a stray quote in a title cannot swallow the lines after it.
    """
    index = 0
    while index < len(head):
        cells = [] if head[index] == "\n" else _split_line(head[index], separator)
        count = 1
        if separator not in _ALIGNED and cells and cells[-1].endswith("\n"):
            cells, count = _quoted_row(head[index : index + _CELL_LINES], separator) or (cells, 1)
        index += count
        if cells:
            yield index, cells


def _quoted_row(lines: list[str], separator: str) -> tuple[list[str], int] | None:
    """The cells of a row that spans lines, and how many lines. None if its quote is a stray."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return None if _swallows_records(cells, separator, None) else (cells, reader.line_num)


def _split_line(line: str, separator: str) -> list[str]:
    if separator in _ALIGNED:
        return [quoted or bare for quoted, bare in _ALIGNED[separator].findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "), [])
    except csv.Error:
        return [line]


# Splitting the lines under the header


def _read_regular(content: bytes, separator: str, layout: TableLayout) -> Table | None:
    """Read the table in bulk. None unless each line has exactly one plain cell for each name."""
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
    if not columns:
        return None
    width = len(layout.headers)
    count = len(columns[0][1])
    check_cells(count * width, f"its rows of {width:,} columns")
    if len(columns) < width or any(any(texts) for texts, _ in columns[width:]):
        return None
    lines = layout.first_line + np.arange(count)
    widths = np.full(count, len(columns))
    return _Body(layout, columns[:width], lines, widths, {}).table(separator)


def _has_plain_words(text: str) -> bool:
    """Whether every run of spaces separates two cells, so that no cell holds a space."""
    return not any(sign in text for sign in '"([') and "no data" not in text.lower()


def rows_per_batch(layout: TableLayout) -> int:
    return 1 + 20_000 // len(layout.headers)


def in_batches(rows: Iterable[NumberedRow], layout: TableLayout) -> Iterator[Batch]:
    rows = iter(rows)
    while batch := list(islice(rows, rows_per_batch(layout))):
        yield np.array([line for line, _ in batch]), [cells for _, cells in batch]


def _aligned_batches(lines: Iterator[str], separator: str, layout: TableLayout) -> Iterator[Batch]:
    first = layout.first_line
    while batch := list(islice(lines, rows_per_batch(layout))):
        if separator == "spaces" and _has_plain_words("".join(batch)):
            rows = list(map(str.split, batch))
        else:
            rows = [_split_line(line, separator) for line in batch]
        yield first + np.arange(len(rows)), rows
        first += len(rows)


def _csv_batches(lines: Iterable[str], separator: str, layout: TableLayout) -> Iterator[Batch]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    while True:
        rows: list[list[str]] = []
        first = layout.first_line + reader.line_num
        is_damaged = False
        try:
            rows.extend(islice(reader, rows_per_batch(layout)))
        except csv.Error:
            is_damaged = True
        starts = first + np.arange(len(rows) + 1)
        if starts[-1] != layout.first_line + reader.line_num:  # A quoted cell spans lines.
            breaks = np.array(["".join(cells).count("\n") for cells in rows], np.int64)
            starts[1:] += breaks.cumsum()
            for index in np.flatnonzero(breaks):
                if _swallows_records(rows[index], separator, layout.date_format):
                    raise _open_quote_error(starts[index])
        if is_damaged:
            raise _open_quote_error(starts[-1])
        if not rows:
            return
        yield starts[:-1], rows


def _open_quote_error(line: int) -> TableError:
    return TableError(
        f"line {line} opens a quote that it does not close, or has a cell of over "
        f"{csv.field_size_limit():,} characters. Correct that line."
    )


def _swallows_records(cells: list[str], separator: str, date_format: str | None) -> bool:
    """Whether a quoted cell of several lines holds records, which a stray quote has run into."""
    lines = (line for cell in cells if "\n" in cell for line in cell.split("\n"))
    rows = ([text.strip(' "') for text in line.split(separator)] for line in lines)
    return any(_is_record(row, date_format) for row in rows if len(row) > 1)


def _is_record(cells: list[str], date_format: str | None) -> bool:
    """Whether a row holds a date. A year needs another number, since a sentence may hold one."""
    likeness = max(date_likeness(text, date_format) for text in cells)
    return likeness == DATE or (likeness == DATE_OR_NUMBER and sum(map(is_number, cells)) > 1)


# From rows to a table of records


def build_table(layout: TableLayout, batches: Iterable[Batch], delimiter: str) -> Table:
    """Make a table of rows that may have any number of cells."""
    width = len(layout.headers)
    overflows: dict[int, list[str]] = {}
    words: list[str] = []
    parts = []
    count = 0
    for lines, rows in batches:
        count += len(rows)
        check_cells(count * width, f"its rows of {width:,} columns")
        widths = np.fromiter(map(len, rows), np.int32, len(rows))
        for index in np.flatnonzero(widths != width).tolist():
            cells = rows[index]
            if "".join(cells[width:]).strip():
                overflows[int(lines[index])] = cells
            rows[index] = cells[:width] + [""] * (width - len(cells))
        flat = np.fromiter(chain.from_iterable(rows), object, len(rows) * width)
        codes, distinct = pd.factorize(flat)
        parts.append((lines, widths, (codes + len(words)).astype(np.int32)))
        words += map(str.strip, distinct.tolist())
    if not parts:
        raise _no_rows_error()
    lines, widths, flat = (np.concatenate(part) for part in zip(*parts, strict=True))
    codes, distinct = pd.factorize(np.array(words, np.object_))
    columns: CodedColumns = []
    for column in flat.reshape(-1, width).T:
        own, used = pd.factorize(codes[column])
        columns.append((distinct[used].tolist(), own.astype(np.int32)))
    return _Body(layout, columns, lines, widths, overflows).table(delimiter)


def _no_rows_error() -> TableError:
    return TableError("it has no rows under its header. Check that the file is complete.")


@dataclass(frozen=True)
class _Body:
    """All the rows under the header, before those that are no records are dropped."""

    layout: TableLayout
    columns: CodedColumns
    lines: Integers
    widths: Integers
    overflows: dict[int, list[str]]  # by line, the rows that are too long

    def table(self, delimiter: str) -> Table:
        rows = self._record_rows()
        if not rows.any():
            raise _no_rows_error()
        overflowing = rows & np.isin(self.lines, list(self.overflows))
        if overflowing.any():
            row = np.argmax(overflowing)
            raise TableError(
                f"line {self.lines[row]} has {self.widths[row]} cells but the header has "
                f"{len(self.columns)}. Name every column, and put quotes round any cell that holds "
                "the separator."
            )
        columns = [
            Column(self.layout.headers[at], at, texts, codes, self.lines, self.layout.units[at])
            for at, (texts, codes) in enumerate(self.columns)
        ]
        table = Table(columns, self.lines, self.widths, delimiter)
        return table if rows.all() else table.take(rows)

    def row(self, index: int) -> list[str]:
        if cells := self.overflows.get(int(self.lines[index])):
            return [cell.strip() for cell in cells]
        return [texts[codes[index]] for texts, codes in self.columns]

    def _record_rows(self) -> Mask:
        is_record = np.arange(len(self.lines)) < self._footer_start()
        position = self.layout.date_position
        for index in np.flatnonzero(self._suspect_rows() & is_record).tolist():
            cells = self.row(index)
            if is_blank(cells) or tuple(trim_row(cells)) in self.layout.rows_above:
                is_record[index] = False
            elif self._is_other_header(cells):
                raise TableError(
                    f"line {self.lines[index]} starts another table, with other columns. "
                    "Save each table as a file of its own."
                )
            elif is_comment(cells, position):
                is_record[index] = False
        return is_record

    def _suspect_rows(self) -> Mask:
        """The few rows that may be no records: those with no date, or that start with a hash."""
        first_texts, first_codes = self.columns[0]
        dates, date_codes = self.columns[self.layout.date_position]
        undated = ~starts_as_number(dates)
        for index in np.flatnonzero(undated).tolist():
            undated[index] = count_digits(dates[index]) < 4
        starts_with_hash = initials(first_texts)[:, 0] == ord("#")
        return np.asarray(undated[date_codes] | starts_with_hash[first_codes])

    def _is_other_header(self, cells: list[str]) -> bool:
        names = [name.lstrip("# ") for name in cells if name != "#"]
        shared = sum(name in self.layout.headers for name in names if name)
        is_likely = 2 * shared >= len(names) or not cells[0].startswith("#")
        has_time = any(map(time_role, names))
        return is_likely and has_time and shared > 0 and not any(map(is_number, names))

    def _footer_start(self) -> int:
        """Where the closing notes start: after the last row that is, or could be, a record."""
        end = start = len(self.lines)
        while start > max(end - HEAD_ROWS, 0) and not self._is_dated(self.row(start - 1)):
            start -= 1
        is_set_apart = False
        for index in range(start, end):
            cells = self.row(index)
            if is_blank(cells):
                is_set_apart = True
            elif self._could_be_record(cells, is_set_apart):
                start = index + 1
                is_set_apart = False
        return start

    def _is_dated(self, cells: list[str]) -> bool:
        position = self.layout.date_position
        is_date = date_likeness(cells[position], self.layout.date_format)
        return bool(is_date) and not is_comment(cells, position)

    def _could_be_record(self, cells: list[str], is_set_apart: bool) -> bool:
        """Whether an undated row at the end could be a damaged record, and not a note or a total.

        A row is set apart if a blank line comes between it and the records.
        """
        date = cells[self.layout.date_position]
        if is_comment(cells, self.layout.date_position):
            return False
        if could_be_damaged_date(date):
            return True
        starts_with_word = re.search(r"[^\W\d]{2}", next(filter(None, cells)))
        has_date = any(date_likeness(cell, None) == DATE for cell in cells)
        is_phrase = re.search(r"[^\W\d]{3}(:| [^\W\d]{2})", date)
        words = sum(cell.isalpha() and len(cell) > 1 for cell in cells)
        if is_set_apart and words > 1 and len(trim_row(cells)) > len(self.columns):
            return False  # a sentence
        if _SUMMARY.fullmatch(next(filter(None, cells))):
            return has_date
        is_note = (is_set_apart or is_phrase) and starts_with_word and not has_date
        return any(map(is_number, cells)) and not is_note
