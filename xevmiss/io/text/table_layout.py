"""Where the header is among a file's first rows, and where the records start."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from xevmiss.io.text.date_styles import date_likeness
from xevmiss.io.text.errors import TableError, option
from xevmiss.io.text.headers import as_units, folded, time_role, units_in
from xevmiss.io.text.numbers import is_missing, is_number
from xevmiss.io.text.table import Row, is_blank

HEAD_ROWS = 1000


@dataclass(frozen=True)
class Hints:
    """What the caller has said that helps to find the header."""

    time_names: Sequence[str]
    date_format: str | None
    wide: bool


@dataclass(frozen=True)
class Layout:
    headers: list[str]
    units: list[str | None]
    first_line: int  # every row from here on is a record, or an error
    date_position: int
    score: tuple[int, ...]  # how well the rows make a table, to compare separators
    problem: str | None = None


def no_table() -> TableError:
    return TableError(
        f"found no rows with a date and a value in its first {HEAD_ROWS:,} lines. "
        f"Give {option('date_format')} for unusual dates, and "
        "format a spreadsheet's day numbers as dates."
    )


def find_layout(rows: list[Row], hints: Hints, *, allow_row_names: bool = True) -> Layout | None:
    filled = [(line, [c.strip() for c in cells]) for line, cells in rows if not is_blank(cells)]
    head = _Head(filled, hints, allow_row_names)
    return head.layout() if head.dated and head.width > 1 else None


class _Head:
    """The first rows of a file, seen from the column that looks most like dates."""

    def __init__(self, rows: list[Row], hints: Hints, allow_row_names: bool) -> None:
        self.lines = [line for line, _ in rows]
        self.rows = [cells for _, cells in rows]
        self.hints, self.allow_row_names = hints, allow_row_names
        self.likeness = cache(lambda text: date_likeness(text, hints.date_format))
        self.position = self._date_position()
        self.dated = [i for i, row in enumerate(self.rows) if self.likeness(self._stamp(row))]
        widths = Counter(len(self.rows[i]) for i in self.dated if len(self.rows[i]) > 1)
        self.width = max(widths, key=lambda width: (widths[width], width), default=2 * bool(rows))

    def layout(self) -> Layout:
        first = next((i for i in self.dated if self._is_record(self.rows[i])), self.dated[0])
        header = self._header_above(first)
        if header is None:
            return self._without_header()
        header = self.rows.index(self.rows[header])  # rows between two copies are not titles
        names = self._names(self.rows[header])
        units = [units_in(name) for name in names]
        start = header + 1
        if self._is_units_row(self.rows[start]):
            below = [*self.rows[start], *[""] * len(names)]
            units = [known or as_units(text) for known, text in zip(units, below, strict=False)]
            start += 1
        matching = sum(len(self.rows[i]) == len(names) for i in self.dated)
        score = (len(self.dated) + matching, self._names_time(self.rows[header]), all(names))
        return Layout(names, units, self.lines[start - 1] + 1, self.position, score)

    def _without_header(self) -> Layout:
        start = self.dated[0]
        problem = None
        if any(self._has_value(row) or len(row) >= self.width for row in self.rows[:start]):
            problem = (
                f"found no header above line {self.lines[start]}. Give the table a line with one "
                "name for each column, and a date on every line below that."
            )
        score = (sum(len(self.rows[i]) > 1 for i in self.dated),)
        blanks = [""] * self.width
        return Layout(blanks, [None] * self.width, self.lines[start], self.position, score, problem)

    def _date_position(self) -> int:
        counts: Counter[int] = Counter()
        named = set()
        for row in self.rows:
            counts.update({j: self.likeness(text) for j, text in enumerate(row)})
            if not self._is_numeric(row[-1]) or row is self.rows[0]:
                named |= {j for j, text in enumerate(row) if self._is_time_name(text)}
        return max(counts, key=lambda j: (counts[j] * (1 + 2 * (j in named)), -j), default=0)

    def _header_above(self, first: int) -> int | None:
        """The nearest row of names. A row with values is passed over: it is a damaged record."""
        numbered = None  # a wide table's stations may have numbers for names
        for index in reversed(range(first)):
            row = self.rows[index]
            stamp = self._stamp(row)
            if self._names_time(row) and not self._is_units_under_header(index):
                return index
            if self.likeness(stamp) or self._is_units_under_header(index):
                continue
            if self._has_value(row):
                if self.hints.wide and numbered is None and self._could_be_ids(row):
                    numbered = index
            elif self._spans_table(row) and not (stamp and self._follows_header(index)):
                return index if numbered is None or not stamp else numbered
        return numbered

    def _names(self, row: list[str]) -> list[str]:
        names = [" ".join(name.split()) for name in row]
        if names[0].startswith("#") and self._is_time_name(names[0]):
            names[0] = names[0].lstrip("# ")
        if names[0] == "#" and len(names) > self.width:
            return names[1:]
        return ["", *names] if self._lacks_date_name(row) else names

    def _lacks_date_name(self, row: list[str]) -> bool:
        """Whether the header starts at the second column, as R writes it."""
        one_short = len(row) == self.width - 1 and self.position == 0 and all(row)
        return self.allow_row_names and one_short and not self._is_time_name(row[0])

    def _spans_table(self, row: list[str]) -> bool:
        names = sum(bool(text) for j, text in enumerate(row) if j != self.position)
        damaged_date = len(re.findall(r"\d", self._stamp(row))) >= 4
        return not damaged_date and (
            (len(row) >= self.width and names > 0) or self._lacks_date_name(row)
        )

    def _could_be_ids(self, row: list[str]) -> bool:
        ids = row if self._lacks_date_name(row) else row[: self.position] + row[self.position + 1 :]
        undated = ids is row or not re.search(r"\d", self._stamp(row))
        return undated and len(ids) >= self.width - 1 and len(set(ids)) == len(ids)

    def _is_record(self, row: list[str]) -> bool:
        return not any(row[self.width :]) and any(
            is_number(text) for j, text in enumerate(row) if j != self.position
        )

    def _is_units_row(self, row: list[str]) -> bool:
        has_date = len(re.findall(r"\d", self._stamp(row))) >= 4
        return any(map(as_units, row)) and not has_date and not any(map(is_number, row))

    def _is_units_under_header(self, index: int) -> bool:
        return self._follows_header(index) and self._is_units_row(self.rows[index])

    def _follows_header(self, index: int) -> bool:
        above = self.rows[index - 1] if index else []
        is_names = len(above) == len(self.rows[index]) and all(above) and not self._has_value(above)
        return is_names and self._names_time(above) and not self.likeness(above[-1])

    def _names_time(self, row: list[str]) -> bool:
        if len(row) < 2 or self.likeness(self._stamp(row)):
            return False
        return self._is_time_name(self._stamp(row)) or (
            not self._has_value(row)
            and len(row) >= self.width
            and any(map(self._is_time_name, row))
        )

    def _is_time_name(self, text: str) -> bool:
        text = text.lstrip("# ")
        return bool(time_role(text)) or folded(text) in map(folded, self.hints.time_names)

    def _has_value(self, row: list[str]) -> bool:
        return any(map(self._is_numeric, row))

    def _is_numeric(self, text: str) -> bool:
        return bool(text) and (is_number(text) or is_missing(text))

    def _stamp(self, row: list[str]) -> str:
        return row[self.position] if self.position < len(row) else ""
