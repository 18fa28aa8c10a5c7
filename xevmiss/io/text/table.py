"""A table whose cells are still text, and whose rows remember their lines in the file.

A record repeats few distinct texts, so each column holds them once and is parsed once for each. The
line numbers let every later error point at its cause.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from xevmiss.io.text.cells import (
    TableError,
    bare_name,
    count_digits,
    fold_name,
    garbled_spellings,
    is_missing,
    quote,
    quote_all,
)

HEAD_ROWS = 1000  # The header is sought in this many lines.

Integers = NDArray[np.integer]
Mask = NDArray[np.bool_]
NumberedRow = tuple[int, list[str]]  # the line number and the cells
CodedColumns = list[tuple[Sequence[str], Integers]]  # the texts and codes of each, as in `Column`


@dataclass(frozen=True)
class HeaderHints:
    """What the caller has said that helps to find the header, or to read an agency's file."""

    time_names: Sequence[str]
    date_format: str | None
    wide: bool
    station_column: str | None = None
    variable: str | None = None


@dataclass(frozen=True)
class TableLayout:
    """What is known of a table from its first lines, before its records are read."""

    headers: list[str]
    units: list[str | None]
    first_line: int  # every row from here on is a record, a note or an error
    date_position: int
    date_format: str | None = None
    rows_above: frozenset[tuple[str, ...]] = frozenset()  # These recur where files were joined.
    score: tuple[int, ...] = ()  # how well the rows make a table, to compare separators
    is_regular: bool = False  # whether it has a header, and every row a cell for each name
    problem: str | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """A column of texts, in which row i holds ``texts[codes[i]]``."""

    header: str
    position: int
    texts: Sequence[str]  # in order of first appearance
    codes: Integers
    lines: Integers
    units: str | None = None

    @property
    def name(self) -> str:
        return self.header or f"column_{self.position + 1}"

    def locate(self, text: str) -> str:
        """Say where a text first occurs, as the start of an error message."""
        line = self.lines[np.argmax(self.codes == self.texts[:].index(text))]
        return f"line {line} has {quote(text) if text else 'nothing'} under {quote(self.name)}"

    def apply(self, function: Callable[[str], object], dtype: DTypeLike = bool) -> NDArray[Any]:
        """Apply a function to the text of each row."""
        return np.fromiter(map(function, self.texts), dtype, len(self.texts))[self.codes]

    def isin(self, *texts: str) -> Mask:
        return self.apply(texts.__contains__)

    def with_cells(self, texts: Sequence[str], codes: Integers) -> "Column":
        """A copy with other cells. The texts that are given may repeat, or go unused."""
        distinct, words = pd.factorize(np.array(texts[:], object))
        codes, used = pd.factorize(distinct[codes])
        return replace(self, texts=words[used].tolist(), codes=codes)

    def map_texts(self, function: Callable[[str], str]) -> "Column":
        return self.with_cells(list(map(function, self.texts)), self.codes)

    def with_gaps(self, rows: Mask, gap: str) -> "Column":
        """A copy with a gap on these rows, except where the value is already missing."""
        if not rows.any():
            return self
        codes = np.where(rows & ~self.apply(is_missing), len(self.texts), self.codes)
        return self.with_cells([*self.texts, gap], codes)

    def take(self, rows: Integers | Mask) -> "Column":
        return replace(self.with_cells(self.texts, self.codes[rows]), lines=self.lines[rows])


@dataclass
class Table:
    """The records of a file, and what its titles or its agency's format say about them."""

    columns: list[Column]
    lines: Integers
    widths: Integers  # the number of cells that each row came with
    delimiter: str
    kept: Mask | None = None  # the rows that meet the caller's conditions
    # What the titles or the agency's format add:
    missing_codes: dict[float, str] = field(default_factory=dict)  # from each code to its gap text
    decimal: str | None = None  # the decimal mark
    time: xr.Variable | None = None  # of each row, if no column holds it
    time_column: str | None = None
    station_column: str | None = None
    station: str | None = None
    value_names: list[str] | None = None  # the measurements; other numbers only describe them
    attrs: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # to be given as warnings

    def columns_named(self, name: str) -> list[Column]:
        """The columns of this name: as written, or else in any case, or else without units."""
        for spelling in [name] if name.isascii() else [name, *garbled_spellings(name)]:
            for simplify in (str, fold_name, bare_name):
                wanted = spelling if simplify is str else fold_name(spelling)
                if found := [c for c in self.columns if simplify(c.name) == wanted]:
                    return found
        return []

    def get(self, name: str) -> Column | None:
        return next(iter(self.columns_named(name)), None)

    def find(self, name: str, keyword: str) -> Column:
        """The one column of this name. An error names the `keyword` that asked for it."""
        found = self.columns_named(name)
        if len(found) == 1:
            return found[0]
        problem = f"{len(found)} columns are" if found else "no column is"
        raise TableError(
            f"{problem} called {quote(name)}. Give {keyword}= a name that occurs once "
            f"among {quote_all(column.name for column in self.columns)}."
        )

    def put(self, column: Column, units: str | None = None) -> None:
        """Replace the column that is at the same position."""
        self.columns[column.position] = replace(column, units=units or column.units)

    def take(self, rows: Integers | Mask) -> "Table":
        return replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            lines=self.lines[rows],
            widths=self.widths[rows],
            kept=None if self.kept is None else self.kept[rows],
            time=None if self.time is None else self.time[rows],
        )

    def with_columns(self, columns: Sequence[Column]) -> "Table":
        """A table of other columns and rows, that keeps what is known about this one."""
        lines = columns[0].lines
        placed = [replace(column, position=position) for position, column in enumerate(columns)]
        widths = np.full(len(lines), len(columns))
        return replace(self, columns=placed, lines=lines, widths=widths, kept=None)

    def refuse_short_rows(self, is_short: Mask) -> None:
        if is_short.any():
            row = np.argmax(is_short)
            raise TableError(
                f"line {self.lines[row]} has {self.widths[row]} cells but the header has "
                f"{len(self.columns)}. Write NA for each missing value."
            )

    def best_rows(self, group: Integers, merit: NDArray[np.generic]) -> "Table":
        """Keep the rows of most merit in each group. Rows that meet `where=` beat all others."""
        score = pd.Series(merit if self.kept is None else np.where(self.kept, merit, -np.inf))
        best = (score == score.groupby(group).transform("max")).to_numpy()
        return self if best.all() else self.take(best)


def group_rows(keys: Iterable[NDArray[Any]]) -> Integers:
    """Number the rows from 0, so that two share a number only if they share all the keys."""
    combined: Any = 0
    count = 1
    keys = list(keys)
    for key in keys:
        codes, distinct = pd.factorize(key, size_hint=1000)
        if count * len(distinct) >= 2**62:  # Renumber, or the product would overflow.
            combined = pd.factorize(combined)[0]
            count = len(codes)
        combined = combined * len(distinct) + codes
        count *= len(distinct)
    return np.asarray(combined if len(keys) == 1 else pd.factorize(combined, size_hint=1000)[0])


def first_rows(group: Integers) -> Integers:
    """The first row of each group. Groups must be numbered in order of first appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))


def join_columns(columns: Sequence[Column], template: str) -> Column:
    """Make one column from several, by putting each row's texts into a format string."""
    codes = group_rows(column.codes for column in columns)
    rows = first_rows(codes)
    parts = [np.array(column.texts[:], object)[column.codes[rows]].tolist() for column in columns]
    header = " + ".join(column.name for column in columns)
    texts = list(map(template.format, *parts))
    return Column(header, columns[0].position, texts, codes, columns[0].lines)


def trim_row(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def is_comment(cells: list[str], date_position: int) -> bool:
    """Whether a row starts with a hash that is not part of a station's name, such as #12."""
    if not cells[0].startswith("#"):
        return False
    could_be_name = 0 < date_position < len(cells) and cells[0][1:2].isalnum()
    return not (could_be_name and count_digits(cells[date_position]) >= 4)


def no_table_error() -> TableError:
    return TableError(
        f"found no rows with a date and a value in its first {HEAD_ROWS:,} lines. "
        "Give date_format= for unusual dates, and "
        "format a spreadsheet's day numbers as dates."
    )
