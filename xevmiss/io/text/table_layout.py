"""What is known of a table before its records are read."""

from collections.abc import Sequence
from dataclasses import dataclass

from xevmiss.io.text.cell_texts import count_digits
from xevmiss.io.text.errors import TableError, option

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
