"""The rows under a header to a table, without the comments, repeated headers and closing notes."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xevmiss.io.text import size_limits as limits
from xevmiss.io.text.cell_texts import count_digits, is_blank, is_number
from xevmiss.io.text.date_styles import date_likeness
from xevmiss.io.text.errors import TableError
from xevmiss.io.text.headers import time_role
from xevmiss.io.text.table import Column, Integers, Mask, Row, Table
from xevmiss.io.text.table_layout import HEAD_ROWS, Layout, is_comment, trimmed

Batch = tuple[Integers, list[list[str]]]  # the line of each row, and the rows


def batch_rows(layout: Layout) -> int:
    return 1 + 20_000 // len(layout.headers)


def in_batches(rows: Iterable[Row], layout: Layout) -> Iterator[Batch]:
    rows = iter(rows)
    while batch := list(islice(rows, batch_rows(layout))):
        yield np.array([line for line, _ in batch]), [cells for _, cells in batch]


def build_table(layout: Layout, batches: Iterable[Batch], delimiter: str) -> Table:
    body = _Body(layout, batches)
    rows = body.records()
    if not rows.any():
        raise _no_rows()
    lines, widths = body.lines[rows], body.widths[rows]
    overflowing = np.isin(lines, list(body.overflows))
    if overflowing.any():
        row = np.argmax(overflowing)
        raise TableError(
            f"line {lines[row]} has {widths[row]} cells but the header has {body.width}. "
            "Name every column, and put quotes round any cell that holds the separator."
        )
    columns = []
    for position, (header, units) in enumerate(zip(layout.headers, layout.units, strict=True)):
        codes, used = pd.factorize(body.cells[rows, position])
        texts = body.words[used].tolist()
        columns.append(Column(header, position, texts, codes.astype(np.int32), lines, units))
    return Table(columns, lines, widths, delimiter)


def _no_rows() -> TableError:
    return TableError("it has no rows under its header. Check that the file is complete.")


class _Body:
    """Every line under the header: cell j of row i is ``words[cells[i, j]]``."""

    def __init__(self, layout: Layout, batches: Iterable[Batch]) -> None:
        self.layout, self.width = layout, len(layout.headers)
        self.overflows: dict[int, list[str]] = {}  # by line, the rows that are too long
        words: list[str] = []
        parts, count = [], 0
        for lines, rows in batches:
            count += len(rows)
            limits.check_cells(count * self.width, f"its rows of {self.width:,} columns")
            widths = np.fromiter(map(len, rows), np.int32, len(rows))
            codes, distinct = pd.factorize(self._flat(lines, rows, widths))
            parts.append((lines, widths, (codes + len(words)).astype(np.int32)))
            words += map(str.strip, distinct.tolist())
        if not parts:
            raise _no_rows()
        self.lines, self.widths, cells = (np.concatenate(part) for part in zip(*parts, strict=True))
        codes, self.words = pd.factorize(np.array(words, np.object_))
        self.cells = codes.astype(np.int32)[cells].reshape(-1, self.width)

    def _flat(self, lines: Integers, rows: list[list[str]], widths: Integers) -> NDArray[Any]:
        width = self.width
        for index in np.flatnonzero(widths != width).tolist():
            cells = rows[index]
            if "".join(cells[width:]).strip():
                self.overflows[int(lines[index])] = cells
            rows[index] = cells[:width] + [""] * (width - len(cells))
        return np.fromiter(chain.from_iterable(rows), object, len(rows) * width)

    def row(self, index: int) -> list[str]:
        cells = self.overflows.get(int(self.lines[index])) or self.words[self.cells[index]]
        return [cell.strip() for cell in cells]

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
        initials = self.words.astype("U1")
        dates = self.cells[:, self.layout.date_position]
        undated = (initials < "0") | (initials > "9")
        for word in np.unique(dates[undated[dates]]):
            undated[word] = count_digits(self.words[word]) < 4
        return np.asarray(undated[dates] | (initials == "#")[self.cells[:, 0]])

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
        is_note = is_set_apart and starts_with_word and not has_date
        return any(map(is_number, cells)) and not is_note
