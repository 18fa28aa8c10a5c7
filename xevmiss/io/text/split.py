"""Lines of text to a table, with whichever separator makes the best one."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pandas as pd

from xevmiss.io.text import cells as limits
from xevmiss.io.text.cells import (
    Bytes,
    PackedTexts,
    TableError,
    count_digits,
    initials,
    is_blank,
    is_number,
    starts_as_number,
    time_role,
)
from xevmiss.io.text.dates import date_likeness
from xevmiss.io.text.decoding import decode_lines
from xevmiss.io.text.header import find_layout
from xevmiss.io.text.table import (
    HEAD_ROWS,
    Column,
    Columns,
    Hints,
    Integers,
    Mask,
    Row,
    Table,
    TableLayout,
    first_rows,
    groups,
    is_comment,
    no_table,
    trimmed,
)

# MERGED: The rows under a header to a table, without the comments, repeated headers and closing notes.


Batch = tuple[Integers, list[list[str]]]  # the line of each row, and the rows
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average|avg|median|max(imum)?|min(imum)?|count)s?[:.]?")


def batch_rows(layout: TableLayout) -> int:
    return 1 + 20_000 // len(layout.headers)


def in_batches(rows: Iterable[Row], layout: TableLayout) -> Iterator[Batch]:
    rows = iter(rows)
    while batch := list(islice(rows, batch_rows(layout))):
        yield np.array([line for line, _ in batch]), [cells for _, cells in batch]


def build_table(layout: TableLayout, batches: Iterable[Batch], delimiter: str) -> Table:
    """From rows of any widths."""
    width = len(layout.headers)
    overflows: dict[int, list[str]] = {}
    words: list[str] = []
    parts, count = [], 0
    for lines, rows in batches:
        count += len(rows)
        limits.check_cells(count * width, f"its rows of {width:,} columns")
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
        raise _no_rows()
    lines, widths, flat = (np.concatenate(part) for part in zip(*parts, strict=True))
    codes, distinct = pd.factorize(np.array(words, np.object_))
    columns: Columns = []
    for column in flat.reshape(-1, width).T:
        own, used = pd.factorize(codes[column])
        columns.append((distinct[used].tolist(), own.astype(np.int32)))
    return _Body(layout, columns, lines, widths, overflows).table(delimiter)


def regular_table(layout: TableLayout, columns: Columns, delimiter: str) -> Table | None:
    """From rows on consecutive lines. None unless they have a cell for each name, and no more."""
    width, count = len(layout.headers), len(columns[0][1])
    limits.check_cells(count * width, f"its rows of {width:,} columns")
    if len(columns) < width or any(any(texts) for texts, _ in columns[width:]):
        return None
    lines, widths = layout.first_line + np.arange(count), np.full(count, len(columns))
    return _Body(layout, columns[:width], lines, widths, {}).table(delimiter)


def _no_rows() -> TableError:
    return TableError("it has no rows under its header. Check that the file is complete.")


@dataclass(frozen=True)
class _Body:
    """Every line under the header."""

    layout: TableLayout
    columns: Columns
    lines: Integers
    widths: Integers
    overflows: dict[int, list[str]]  # by line, the rows that are too long

    def table(self, delimiter: str) -> Table:
        rows = self.records()
        if not rows.any():
            raise _no_rows()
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

    def records(self) -> Mask:
        is_record = np.arange(len(self.lines)) < self._footer_start()
        position = self.layout.date_position
        for index in np.flatnonzero(self._doubtful() & is_record).tolist():
            cells = self.row(index)
            if is_blank(cells) or tuple(trimmed(cells)) in self.layout.rows_above:
                is_record[index] = False
            elif self._is_other_header(cells):
                raise TableError(
                    f"line {self.lines[index]} starts another table, with other columns. "
                    "Save each table as a file of its own."
                )
            elif is_comment(cells, position):
                is_record[index] = False
        return is_record

    def _doubtful(self) -> Mask:
        """The few rows that need a closer look."""
        (names, first), (dates, codes) = self.columns[0], self.columns[self.layout.date_position]
        undated = ~starts_as_number(dates)
        for index in np.flatnonzero(undated).tolist():
            undated[index] = count_digits(dates[index]) < 4
        return np.asarray(undated[codes] | (initials(names)[:, 0] == ord("#"))[first])

    def _is_other_header(self, cells: list[str]) -> bool:
        names = [name.lstrip("# ") for name in cells if name != "#"]
        shared = sum(name in self.layout.headers for name in names if name)
        is_likely = 2 * shared >= len(names) or not cells[0].startswith("#")
        has_time = any(map(time_role, names))
        return is_likely and has_time and shared > 0 and not any(map(is_number, names))

    def _footer_start(self) -> int:
        """The first of the undated rows at the end, after any that could be a damaged record."""
        end = start = len(self.lines)
        while start > max(end - HEAD_ROWS, 0) and not self._is_dated(self.row(start - 1)):
            start -= 1
        is_set_apart = False
        for index in range(start, end):
            cells = self.row(index)
            if is_blank(cells):
                is_set_apart = True
            elif self._could_be_record(cells, is_set_apart):
                start, is_set_apart = index + 1, False
        return start

    def _is_dated(self, cells: list[str]) -> bool:
        position = self.layout.date_position
        is_date = date_likeness(cells[position], self.layout.date_format)
        return bool(is_date) and not is_comment(cells, position)

    def _could_be_record(self, cells: list[str], is_set_apart: bool) -> bool:
        date = cells[self.layout.date_position]
        if is_comment(cells, self.layout.date_position):
            return False
        if count_digits(date) >= 3 and sum(map(str.isalpha, date)) <= 4:
            return True
        starts_with_word = re.search(r"[^\W\d]{2}", next(filter(None, cells)))
        has_date = any(date_likeness(cell, None) == 2 for cell in cells)
        is_phrase = re.search(r"[^\W\d]{3}(:| [^\W\d]{2})", date)
        words = sum(cell.isalpha() and len(cell) > 1 for cell in cells)
        if is_set_apart and words > 1 and len(trimmed(cells)) > len(self.columns):
            return False  # a sentence
        if _SUMMARY.fullmatch(next(filter(None, cells))):
            return has_date
        is_note = (is_set_apart or is_phrase) and starts_with_word and not has_date
        return any(map(is_number, cells)) and not is_note


# MERGED: Lines of text to a table, with whichever separator makes the best one.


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


def _read_regular(content: bytes, separator: str, layout: TableLayout) -> Table | None:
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


def _layout_with(separator: str, head: list[str], hints: Hints) -> TableLayout | None:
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


def _aligned_batches(lines: Iterator[str], separator: str, layout: TableLayout) -> Iterator[Batch]:
    first = layout.first_line
    while batch := list(islice(lines, batch_rows(layout))):
        if separator == "spaces" and _has_plain_words("".join(batch)):
            rows = list(map(str.split, batch))
        else:
            rows = [_split(line, separator) for line in batch]
        yield first + np.arange(len(rows)), rows
        first += len(rows)


def _csv_batches(lines: Iterable[str], separator: str, layout: TableLayout) -> Iterator[Batch]:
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


# MERGED: The quick way to split rows that are plain ASCII and all have the same number of cells.
#
# It works on the bytes, and makes few strings. For anything else it gives None, and
# the rows are split one by one, with the same result.


Spans = tuple[Integers, Integers]  # where each cell starts and ends
FEWEST_PACKED = 5000
_LONGEST = 128  # characters in a cell
_SPACE, _QUOTE, _NEWLINE, _TAB = b' "\n\t'
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], "<u8")


def split_regular(text: bytes, separator: str | None) -> Columns | None:
    """No separator means runs of spaces."""
    text = text.rstrip(b"\n")
    if not text.isascii() or not text or text.isspace():
        return None
    padded = np.frombuffer(b"".join([text, b"\n", b" " * (_LONGEST + 8)]), np.uint8)
    content = padded[: len(text) + 1]
    controls = content[content < _SPACE]
    has_tabs = separator in (None, "\t")
    if not ((controls == _NEWLINE) | (has_tabs & (controls == _TAB))).all():
        return None
    spans = _between(content, ord(separator)) if separator else _words(content)
    if spans is None or (spans[1] - spans[0]).max() > _LONGEST:
        return None
    if b'"' in text:
        spans = _unquoted(padded, _stripped(padded, spans))
    if spans is None:
        return None
    starts, ends = _stripped(padded, spans) if separator and b" " in text else spans
    return [_distinct(padded, *column) for column in zip(starts.T, ends.T, strict=True)]


def _between(content: Bytes, separator: int) -> Spans | None:
    ends = np.flatnonzero((content == separator) | (content == _NEWLINE))
    last = np.flatnonzero(content[ends] == _NEWLINE)
    width = last[0] + 1
    if (np.diff(last) != width).any():
        return None
    return np.concatenate([[0], ends[:-1] + 1]).reshape(-1, width), ends.reshape(-1, width)


def _words(content: Bytes) -> Spans | None:
    edges = np.flatnonzero(np.diff(content > _SPACE, prepend=False))
    counts = np.diff(np.searchsorted(edges[::2], np.flatnonzero(content == _NEWLINE)), prepend=0)
    if (counts != counts[0]).any():
        return None
    return edges[::2].reshape(-1, counts[0]), edges[1::2].reshape(-1, counts[0])


def _stripped(content: Bytes, spans: Spans) -> Spans:
    starts, ends = (side.flatten() for side in spans)
    for side, offset, step in ((starts, 0, 1), (ends, -1, -1)):
        cells = np.flatnonzero(content[side + offset] == _SPACE)
        while len(cells := cells[starts[cells] < ends[cells]]):
            side[cells] += step
            cells = cells[content[side[cells] + offset] == _SPACE]
    return starts.reshape(spans[0].shape), ends.reshape(spans[0].shape)


def _unquoted(content: Bytes, spans: Spans) -> Spans | None:
    """None unless every quote is at an end of a cell that has one at each end."""
    starts, ends = spans
    is_quoted = (ends - starts > 1) & (content[starts] == _QUOTE) & (content[ends - 1] == _QUOTE)
    if 2 * np.count_nonzero(is_quoted) != np.count_nonzero(content == _QUOTE):
        return None
    return starts + is_quoted, ends - is_quoted


def _distinct(content: Bytes, starts: Integers, ends: Integers) -> tuple[Sequence[str], Integers]:
    """Cells are copied and compared eight bytes at a time, as integers."""
    lengths = ends - starts
    count = max(-(-int(lengths.max()) // 8), 1)
    windows: np.ndarray = np.ndarray(len(content) - 8 * count, f"V{8 * count}", content, 0, (1,))
    pieces = windows[starts].view("<u8").reshape(-1, count)
    for index in range(int(lengths.min()) // 8, count):
        pieces[:, index] &= _FIRST_BYTES[(lengths - 8 * index).clip(0, 8)]
    texts = PackedTexts(pieces.view(np.uint8))
    if len(texts) > FEWEST_PACKED and _all_differ(pieces[:FEWEST_PACKED]) and _all_differ(pieces):
        return texts, np.arange(len(texts))
    codes = groups(pieces.T)
    texts = PackedTexts(pieces[first_rows(codes)].view(np.uint8))
    return texts if len(texts) > FEWEST_PACKED else texts[:], codes


def _all_differ(pieces: Integers) -> bool:
    """Never wrongly true: rows whose hashes differ are different."""
    hashes = np.zeros(len(pieces), np.uint64)
    for piece in pieces.T:
        hashes = (hashes ^ piece) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return bool(np.diff(np.sort(hashes)).all())
