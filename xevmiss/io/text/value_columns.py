"""Which of a table's columns become variables."""

from collections.abc import Collection

import numpy as np

from xevmiss.core.metadata import COUNTS
from xevmiss.io.text.block_columns import BOUNDS
from xevmiss.io.text.cell_texts import is_gap, is_missing
from xevmiss.io.text.errors import TableError, listed, option
from xevmiss.io.text.headers import plain_name
from xevmiss.io.text.numbers import holds_numbers
from xevmiss.io.text.table import Column, Mask, Table


def variable_name(column: Column) -> str:
    """A block table's counts are known however they are spelt, or it would fit as complete."""
    key = plain_name(column.name)
    return key if key in (*COUNTS, *BOUNDS) else column.name


def value_columns(
    table: Table, keys: Collection[Column], chosen: Column | None, *, keeps_empty: bool
) -> list[Column]:
    """The chosen column, or else all that hold numbers; and any counts."""
    others = [column for column in table.columns if column not in keys]
    counts = [column for column in others if variable_name(column) in COUNTS]
    numeric = [c for c in others if holds_numbers(c) and not _numbers_the_rows(c)]
    _check_short_rows(table, keys, numeric)
    if chosen:
        columns = [chosen]
    elif table.value_names is not None:
        columns = [column for column in numeric if column.name in table.value_names]
    elif keeps_empty:
        columns = numeric + [c for c in others if c.header and all(map(is_missing, c.texts))]
    else:
        columns = numeric
    if not set(columns) - set(counts):
        raise TableError(
            f"found no values among {listed(column.name for column in table.columns)}. "
            f"Name their column with {option('variable')} to see why."
        )
    return sorted({*columns, *counts}, key=lambda column: column.position)


def describing_columns(table: Table, taken: Collection[Column]) -> list[Column]:
    """An agency's columns of whole numbers that only describe the values, such as flags."""
    return [
        column
        for column in table.columns
        if column not in taken
        and column.name.lower() not in ("time", "station")
        and any(column.texts)
        and all(
            (t.isascii() and t.isdigit()) or (is_missing(t) and not is_gap(t)) for t in column.texts
        )
    ]


def _numbers_the_rows(column: Column) -> bool:
    """Whether this is the unnamed index that pandas and R write before the first column."""
    if column.position or column.header or len(column.texts) < len(column.codes):
        return False
    start = int(column.texts[0] == "1")
    return all(text == str(number) for number, text in enumerate(column.texts, start))


def _check_short_rows(table: Table, keys: Collection[Column], numeric: list[Column]) -> None:
    """A row with some of its values but not all gives no way to tell which are absent."""
    if not numeric:
        return
    spaced = "space" in table.delimiter
    if spaced and len(numeric) > 1 and table.widths.max() < len(table.columns):
        raise TableError(
            f"the header has {len(table.columns)} names but no line has over "
            f"{table.widths.max()} cells. Put quotes round any name that holds a space."
        )
    first = numeric[0].position
    after_keys = (
        max((column.position for column in keys if column.position < first), default=-1) + 1
    )
    require_widths(table, (table.widths <= numeric[-1].position) & (table.widths != after_keys))


def require_widths(table: Table, short: Mask) -> None:
    if short.any():
        row = np.argmax(short)
        raise TableError(
            f"line {table.lines[row]} has {table.widths[row]} cells but the header has "
            f"{len(table.columns)}. Write NA for each missing value."
        )
