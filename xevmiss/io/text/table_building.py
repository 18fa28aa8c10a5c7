"""The rows under a header to a table, without the comments, repeated headers and closing notes."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pandas as pd

from xevmiss.io.text import size_limits as limits
from xevmiss.io.text.cell_texts import count_digits, is_blank, is_number
from xevmiss.io.text.date_styles import date_likeness
from xevmiss.io.text.errors import TableError
from xevmiss.io.text.headers import time_role
from xevmiss.io.text.packed_texts import initials, starts_as_number
from xevmiss.io.text.table import Column, Columns, Integers, Mask, Row, Table
from xevmiss.io.text.table_layout import HEAD_ROWS, Layout, is_comment, trimmed

Batch = tuple[Integers, list[list[str]]]  # the line of each row, and the rows
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average|avg|median|max(imum)?|min(imum)?|count)s?[:.]?")


def batch_rows(layout: Layout) -> int:
    return 1 + 20_000 // len(layout.headers)


def in_batches(rows: Iterable[Row], layout: Layout) -> Iterator[Batch]:
    rows = iter(rows)
    while batch := list(islice(rows, batch_rows(layout))):
        yield np.array([line for line, _ in batch]), [cells for _, cells in batch]


def build_table(layout: Layout, batches: Iterable[Batch], delimiter: str) -> Table:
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


def regular_table(layout: Layout, columns: Columns, delimiter: str) -> Table | None:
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

    layout: Layout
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
