"""Find the header among a file's first rows, and the line on which the records start.

Files put titles, notes and units above their tables in no fixed way, but records always have dates.
So we find the column that looks most like dates, take the first dated row with a value as the first
record, and search upwards from there for the nearest row of names.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from xevmiss.io.text.cells import (
    as_units,
    count_digits,
    fold_name,
    hints_at_time,
    is_blank,
    is_missing,
    is_number,
    quote,
    time_role,
    units_in,
)
from xevmiss.io.text.dates import DATE, could_be_damaged_date, date_likeness
from xevmiss.io.text.table import HeaderHints, NumberedRow, TableLayout, is_comment, trim_row


def find_layout(rows: list[NumberedRow], hints: HeaderHints, separator: str) -> TableLayout | None:
    """The layout of the table in these rows, or None if no row has a date."""
    filled = [(line, [c.strip() for c in cells]) for line, cells in rows if not is_blank(cells)]
    head = _Head(filled, hints, separator)
    return head.layout() if head.records else None


class _Head:
    """The first rows of a file, and the position of the column that looks most like dates."""

    def __init__(self, rows: list[NumberedRow], hints: HeaderHints, separator: str) -> None:
        self.lines = [line for line, _ in rows]
        self.rows = [cells for _, cells in rows]
        self.hints, self.separator = hints, separator
        self.position = self._date_position()
        # The indices of the rows that have a date
        self.dated = [
            index
            for index, row in enumerate(self.rows)
            if self.likeness(self._date(row)) and not is_comment(row, self.position)
        ]
        widths = Counter(len(self.rows[i]) for i in self.dated if len(self.rows[i]) > 1)
        # The commonest number of cells in a dated row
        self.width = max(widths, key=lambda width: (widths[width], width), default=2)
        self.widest = max(widths, default=2)
        usual = [self.rows[i] for i in self.dated if len(self.rows[i]) == self.width]
        self.records = usual or [self.rows[i] for i in self.dated]
        # The number of columns in use. A separator at the end of every row does not add one.
        self.filled = max([2, *(len(trim_row(row)) for row in self.records)])

    def likeness(self, text: str) -> int:
        return date_likeness(text, self.hints.date_format)

    def layout(self) -> TableLayout:
        header = self._header_above(self._first_record())
        if header is None:
            return self._layout_without_header()
        # If the header occurs twice, take the first: the rows between the two are not titles.
        header = self.rows.index(self.rows[header])
        row = self.rows[header]
        names, problem = names_for_cells(
            row, self.records, self.position, self.separator, self._is_time_name
        )
        units = [units_in(name) for name in names]
        start = header + 1
        below = self.rows[start]
        # A row of units may follow, or the USGS's row of field formats, such as 5s, 20d and 14n.
        if self._is_units_row(below) or all(re.fullmatch(r"\d*[dnsDNS]", c) for c in below):
            start += 1
            if "space" not in self.separator or len(below) == len(names):
                below = [*below, *[""] * len(names)]
                units = [known or as_units(text) for known, text in zip(units, below, strict=False)]
        dated = [self.rows[i] for i in self.dated if i > header]
        # Notes may stand beside the table, past a blank name.
        named = len(names) if is_spaced(self.separator) else [*names, ""].index("", 1)
        matching = sum(len(trim_row(row)) <= len(names) and named <= len(row) for row in dated)
        return replace(
            self._layout_from(start, names, units),
            score=(len(dated) + matching, self._names_time(row), all(names)),
            is_regular=matching == len(dated) and self._names_time(row),
            problem=problem and f"the header, on line {self.lines[header]}, {problem}",
        )

    def _layout_from(self, start: int, names: list[str], units: list[str | None]) -> TableLayout:
        above = frozenset(tuple(trim_row(row)) for row in self.rows[:start])
        line = self.lines[start - 1] + 1 if start else 1
        position = min(self.position, len(names) - 1)
        return TableLayout(names, units, line, position, self.hints.date_format, above)

    def _layout_without_header(self) -> TableLayout:
        start = next((i for i in self.dated if len(self.rows[i]) > 1), self.dated[0])
        problem = None
        if any(self._could_be_record(index, start) for index in range(start)):
            problem = (
                f"found no header above line {self.lines[start]}. Give the table a line with one "
                "name for each column, and a date on every line below that."
            )
        width = self.width if is_spaced(self.separator) else max(self.width, self._flagged_width())
        layout = self._layout_from(start, [""] * width, [None] * width)
        score = (sum(len(self.rows[i]) > 1 for i in self.dated),)
        return replace(layout, score=score, problem=problem)

    def _flagged_width(self) -> int:
        """The width of the longest rows, if their extra cells hold only flags. Otherwise 0."""
        longer = [self.rows[i] for i in self.dated if len(self.rows[i]) > self.width]
        return 0 if any(_has_number(row[self.width :]) for row in longer) else self.widest

    def _could_be_record(self, index: int, start: int) -> bool:
        """Whether a row above the first record, which is at `start`, could be a damaged record."""
        row = self.rows[index]
        if is_comment(row, self.position):
            return False
        date = self._date(row)
        is_next = index == start - 1 and len(row) == self.width and _has_number(row)
        return is_next or (
            could_be_damaged_date(date) and (len(row) > 1 or self.likeness(date) == DATE)
        )

    def _first_record(self) -> int:
        records = [i for i in self.dated if self._is_record(self.rows[i])] or self.dated
        # The titles may hold a few dated rows of another shape, such as where the gauge stood.
        usual = next((i for i in records if len(self.rows[i]) == self.width), records[0])
        early = [i for i in records if i < usual]
        has_own_header = early and any(map(self._names_time, self.rows[early[-1] : usual]))
        return usual if has_own_header and len(early) <= 5 else records[0]

    def _date_position(self) -> int:
        """The column with the most dates. They count three times under a name such as Date."""
        counts: Counter[int] = Counter()
        named = set()
        for row in self.rows:
            if row[0] != "#" and not row[0].startswith("# "):
                counts.update({j: self.likeness(text) for j, text in enumerate(row)})
            if not _is_value(row[-1]) or row is self.rows[0]:
                named |= {j for j, text in enumerate(row) if self._is_time_name(text)}
        for position in named & counts.keys():
            counts[position] *= 3
        return max(counts, key=lambda j: (counts[j], -j), default=0)

    def _header_above(self, first: int) -> int | None:
        """The nearest row of names above the first record, passing over damaged records."""
        numbered = None  # A wide table's stations may have numbers for names.
        for index in reversed(range(first)):
            row = self.rows[index]
            date = self._date(row)
            if self.likeness(date) or self._is_under_header(index) or self._is_remark(index, first):
                continue
            if self._names_time(row):
                return index
            if _has_value(row):
                if self.hints.wide and numbered is None and self._could_be_ids(row):
                    numbered = index
            elif self._spans_table(row) and not (date and self._follows_header(index)):
                return index if numbered is None or not date else numbered
        return numbered

    def _is_remark(self, index: int, first: int) -> bool:
        """Whether a row is a title that only looks like a header."""
        row = self.rows[index]
        if any(self.likeness(text) == DATE for text in row) and not self.hints.wide:
            return len(row) != self.width or not self._is_time_name(self._date(row))
        if not row[0].startswith("#"):
            return False
        names = row[1:] if row[0] == "#" and len(row) > self.width else row
        fits = self.filled <= len(names) <= self.widest
        if not fits or any(map(self._is_time_name, names)):
            return not fits
        above = (other for other in self.rows[:index] if len(other) == len(row))
        return index < first - 1 or any(map(self._names_time, above))

    def _spans_table(self, row: list[str]) -> bool:
        """Whether a row has enough names to be the header."""
        names = sum(bool(text) for j, text in enumerate(row) if j != self.position)
        n_words = len(row) - 1 if row[0] == "#" else len(row)
        is_sentence = (
            is_spaced(self.separator)
            and n_words > self.widest
            and self.width > 2
            and not any(map(self._is_time_name, row))
        )
        if count_digits(self._date(row)) >= 4 or is_sentence:
            return False
        is_short = len(row) == self.filled - 1 and all(row) and hints_at_time(self._date(row))
        return (names > 0 and (len(row) >= self.filled or is_short)) or self._lacks_date_name(row)

    def _lacks_date_name(self, row: list[str]) -> bool:
        return lacks_date_name(row, self.filled, self.position, self.separator)

    def _could_be_ids(self, row: list[str]) -> bool:
        """Whether a row could be the distinct station ids of a wide table."""
        if self._lacks_date_name(row):
            ids = row
        elif count_digits(self._date(row)):
            return False
        else:
            ids = self._beside_date(row)
        return len(ids) >= self.filled - 1 and len(set(ids)) == len(ids)

    def _is_record(self, row: list[str]) -> bool:
        return not _has_number(row[self.width :]) and _has_number(self._beside_date(row))

    def _is_units_row(self, row: list[str]) -> bool:
        has_date = count_digits(self._date(row)) >= 4
        return any(map(as_units, row)) and not has_date and not _has_number(row)

    def _is_under_header(self, index: int) -> bool:
        """Whether a row holds the units or the field formats of the names above it."""
        row = self.rows[index]
        is_formats = index > 0 and all(re.fullmatch(r"\d+[dnsDNS]", text) for text in row)
        return is_formats or (self._follows_header(index) and self._is_units_row(row))

    def _follows_header(self, index: int) -> bool:
        above = self.rows[index - 1] if index else []
        is_names = len(above) == len(self.rows[index]) and all(above) and not _has_value(above)
        return is_names and self._names_time(above) and not self.likeness(above[-1])

    def _names_time(self, row: list[str]) -> bool:
        """Whether a row is one of names, of which one is that of a date or a part of a date."""
        if len(row) < 2 or self.likeness(self._date(row)):
            return False
        if self._is_time_name(self._date(row)):
            return True
        fewest = self.filled - 1 if self.position > 0 else self.filled
        is_names = not _has_value(row) and len(row) >= fewest
        return is_names and any(map(self._is_time_name, row))

    def _is_time_name(self, text: str) -> bool:
        text = text.lstrip("# ")
        return bool(time_role(text)) or fold_name(text) in map(fold_name, self.hints.time_names)

    def _beside_date(self, row: list[str]) -> list[str]:
        return row[: self.position] + row[self.position + 1 :]

    def _date(self, row: list[str]) -> str:
        return row[self.position] if self.position < len(row) else ""


def _has_number(row: list[str]) -> bool:
    return any(map(is_number, row))


def _has_value(row: list[str]) -> bool:
    return any(map(_is_value, row))


def _is_value(text: str) -> bool:
    """Whether a cell holds a number, or a word such as NA in place of one."""
    return bool(text) and (is_number(text) or is_missing(text))


# Matching names to cells, where a header is shorter than its rows


def is_spaced(separator: str) -> bool:
    """Whether cells are separated by spaces, so that an empty cell leaves no trace."""
    return separator == " " or "space" in separator


def lacks_date_name(header: list[str], width: int, position: int, separator: str) -> bool:
    """Whether the header could start at the second column, as R writes it.

    This is never assumed with commas, where decimal commas are the likelier cause of an extra cell.
    """
    is_one_short = len(header) == width - 1 and all(header)
    return is_one_short and position == 0 and separator not in (",", "")


def names_for_cells(
    header: list[str],
    records: list[list[str]],
    position: int,
    separator: str,
    is_time_name: Callable[[str], bool],
) -> tuple[list[str], str | None]:
    """A name or a blank for each column, and the problem if the match is in doubt."""
    names = [" ".join(name.split()) for name in header]
    if names[0] == "#" and len(names) > len(records[0]):
        return names[1:], None
    if names[0].startswith("#") and (is_time_name(names[0]) or names[0].startswith("# ")):
        names[0] = names[0].lstrip("# ")
    columns = list(zip(*records, strict=False))
    width = max(index + 1 for index, cells in enumerate(columns) if any(cells))
    if width <= len(names):
        return names, None
    if position == 1 and width == len(names) + 1 and is_time_name(names[0]) and separator != ",":
        return ["", *names], None  # R's row numbers
    date_name = names[position] if position < len(names) else ""
    if is_time_name(date_name) or hints_at_time(date_name):
        is_split = is_spaced(separator) or (
            separator == "," and _splits_numbers(columns, len(names))
        )
        if is_split:  # The extra cells may be parts of others, so their rows will be refused.
            return names, None
        return names + [""] * (width - len(names)), None
    if not lacks_date_name(names, width, position, separator):
        return names, None
    if width > 2 and _holds_flags(columns[width - 1]) and not _holds_flags(columns[width - 2]):
        return names, (
            f"has {len(names)} names for {width} columns. If {quote(names[0])} is that of the "
            f"dates, give time_column={names[0]!r}. If not, add a name for them."
        )
    return ["", *names], None


def _splits_numbers(columns: list[tuple[str, ...]], named: int) -> bool:
    """Whether the extra cells could be the ends of numbers that hold commas."""
    if not any(map(is_number, columns[named])):
        return False
    has_points = any("." in text and is_number(text) for cells in columns[:named] for text in cells)
    could_be_thousands = any(
        all(len(text.partition(".")[0]) == 3 and text[0].isdigit() for text in after)
        and all(text.lstrip("-").isdigit() and len(text) <= 4 for text in before)
        for before, after in pairwise(columns)
    )
    return could_be_thousands or not has_points


def _holds_flags(cells: tuple[str, ...]) -> bool:
    filled = [text for text in cells if not is_missing(text)]
    return all(len(text) == 1 for text in filled) or not any(map(is_number, filled))
