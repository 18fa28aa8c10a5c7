"""A table of text cells that remember their lines."""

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
    folded,
    is_missing,
    listed,
    option,
    quoted,
)
from xevmiss.io.text.decoding import garbled

# MERGED: A table of text cells that remember their lines.


Integers = NDArray[np.integer]
Mask = NDArray[np.bool_]
Row = tuple[int, list[str]]  # the line number and the cells
Columns = list[tuple[Sequence[str], Integers]]  # the distinct texts of each, and each row's


@dataclass(frozen=True, eq=False)
class Column:
    """Each distinct text is held, and so parsed, once: row i holds ``texts[codes[i]]``."""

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
        """Where a text first occurs, as the start of a message."""
        line = self.lines[np.argmax(self.codes == self.texts[:].index(text))]
        return f"line {line} has {quoted(text) if text else 'nothing'} under {quoted(self.name)}"

    def each(self, function: Callable[[str], object], dtype: DTypeLike = bool) -> NDArray[Any]:
        """A function of each row's text."""
        return np.fromiter(map(function, self.texts), dtype, len(self.texts))[self.codes]

    def among(self, *texts: str) -> Mask:
        return self.each(texts.__contains__)

    def holding(self, texts: Sequence[str], codes: Integers) -> "Column":
        """This column with other cells. The texts may repeat, or go unused."""
        distinct, words = pd.factorize(np.array(texts[:], object))
        codes, used = pd.factorize(distinct[codes])
        return replace(self, texts=words[used].tolist(), codes=codes)

    def rewritten(self, function: Callable[[str], str]) -> "Column":
        return self.holding(list(map(function, self.texts)), self.codes)

    def without(self, rows: Mask, gap: str) -> "Column":
        """With a gap in place of the values on some rows."""
        if not rows.any():
            return self
        codes = np.where(rows & ~self.each(is_missing), len(self.texts), self.codes)
        return self.holding([*self.texts, gap], codes)

    def take(self, rows: Integers | Mask) -> "Column":
        return replace(self.holding(self.texts, self.codes[rows]), lines=self.lines[rows])


@dataclass
class Table:
    columns: list[Column]
    lines: Integers
    widths: Integers  # the number of cells that each row came with
    delimiter: str
    kept: Mask | None = None  # the rows that meet the caller's conditions
    # What the titles or the agency's format add:
    missing_codes: dict[float, str] = field(default_factory=dict)  # each with its gap
    decimal: str | None = None
    time: xr.Variable | None = None  # of each row, if no column holds it
    time_column: str | None = None
    station_column: str | None = None
    station: str | None = None
    value_names: list[str] | None = None  # if the other columns of numbers only describe these
    attrs: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def matching(self, name: str) -> list[Column]:
        """The columns of this name: as written, else in any case, else without their units."""
        for spelling in [name] if name.isascii() else [name, *garbled(name)]:
            for simplify in (str, folded, bare_name):
                wanted = spelling if simplify is str else folded(spelling)
                if found := [c for c in self.columns if simplify(c.name) == wanted]:
                    return found
        return []

    def get(self, name: str) -> Column | None:
        return next(iter(self.matching(name)), None)

    def find(self, name: str, keyword: str) -> Column:
        found = self.matching(name)
        if len(found) == 1:
            return found[0]
        problem = f"{len(found)} columns are" if found else "no column is"
        raise TableError(
            f"{problem} called {quoted(name)}. Give {option(keyword)} a name that occurs once "
            f"among {listed(column.name for column in self.columns)}."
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
        """What is known of this table, with other columns and rows."""
        lines = columns[0].lines
        placed = [replace(column, position=position) for position, column in enumerate(columns)]
        widths = np.full(len(lines), len(columns))
        return replace(self, columns=placed, lines=lines, widths=widths, kept=None)

    def best_of_each(self, group: Integers, merit: NDArray[np.generic]) -> "Table":
        """Of each group of rows, those of most merit. The caller's conditions come first."""
        score = pd.Series(merit if self.kept is None else np.where(self.kept, merit, -np.inf))
        best = (score == score.groupby(group).transform("max")).to_numpy()
        return self if best.all() else self.take(best)


def groups(keys: Iterable[NDArray[Any]]) -> Integers:
    """A number for each row, from 0, that is the same where all the keys are."""
    combined: Any = 0
    count, keys = 1, list(keys)
    for key in keys:
        codes, distinct = pd.factorize(key, size_hint=1000)
        if count * len(distinct) >= 2**62:
            combined, count = pd.factorize(combined)[0], len(codes)
        combined, count = combined * len(distinct) + codes, count * len(distinct)
    return np.asarray(combined if len(keys) == 1 else pd.factorize(combined, size_hint=1000)[0])


def first_rows(group: Integers) -> Integers:
    """Where each group first occurs, given that they are numbered in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))


def joined(columns: Sequence[Column], template: str) -> Column:
    """One column whose texts are those of several, put into a format string."""
    codes = groups(column.codes for column in columns)
    rows = first_rows(codes)
    parts = [np.array(column.texts[:], object)[column.codes[rows]].tolist() for column in columns]
    header = " + ".join(column.name for column in columns)
    texts = list(map(template.format, *parts))
    return Column(header, columns[0].position, texts, codes, columns[0].lines)


# MERGED: What is known of a table before its records are read.


HEAD_ROWS = 1000


@dataclass(frozen=True)
class Hints:
    """What the caller has said that helps to find the header."""

    time_names: Sequence[str]
    date_format: str | None
    wide: bool


@dataclass(frozen=True)
class TableLayout:
    headers: list[str]
    units: list[str | None]
    first_line: int  # every row from here on is a record, a note or an error
    date_position: int
    date_format: str | None = None
    rows_above: frozenset[tuple[str, ...]] = frozenset()  # they recur where files were joined
    score: tuple[int, ...] = ()  # how well the rows make a table, to compare separators
    is_regular: bool = False  # whether it has a header, and every row a cell for each name
    problem: str | None = None


def no_table() -> TableError:
    return TableError(
        f"found no rows with a date and a value in its first {HEAD_ROWS:,} lines. "
        f"Give {option('date_format')} for unusual dates, and "
        "format a spreadsheet's day numbers as dates."
    )


def trimmed(cells: list[str]) -> list[str]:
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
