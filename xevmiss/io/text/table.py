"""A table of text cells that remember their lines."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xevmiss.io.text import size_limits as limits
from xevmiss.io.text.errors import TableError, listed, option, quoted
from xevmiss.io.text.headers import bare_name, folded

Integers = NDArray[np.integer]
Row = tuple[int, list[str]]  # the line number and the cells


@dataclass(frozen=True, eq=False)
class Column:
    """Each distinct text is held, and so parsed, once: row i holds ``texts[codes[i]]``."""

    header: str
    position: int
    texts: list[str]  # in order of first appearance
    codes: Integers
    lines: Integers
    units: str | None = None

    @property
    def name(self) -> str:
        return self.header or f"column_{self.position + 1}"

    def locate(self, text: str) -> str:
        """Where a text first occurs, as the start of a message."""
        line = self.lines[np.argmax(self.codes == self.texts.index(text))]
        return f"line {line} has {quoted(text) if text else 'nothing'} under {quoted(self.name)}"


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: Integers
    widths: Integers  # the number of cells that each row came with
    delimiter: str

    def matching(self, name: str) -> list[Column]:
        """The columns of this name: as written, else in any case, else without their units."""
        for simplify in (str, folded, bare_name):
            wanted = name if simplify is str else folded(name)
            if found := [column for column in self.columns if simplify(column.name) == wanted]:
                return found
        return []

    def find(self, name: str, keyword: str) -> Column:
        found = self.matching(name)
        if len(found) == 1:
            return found[0]
        problem = f"{len(found)} columns are" if found else "no column is"
        raise TableError(
            f"{problem} called {quoted(name)}. Give {option(keyword)} a name that occurs once "
            f"among {listed(column.name for column in self.columns)}."
        )


def joined(columns: Sequence[Column], template: str) -> Column:
    """One column whose texts are those of several, put into a format string."""
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        codes = pd.factorize(codes * len(column.texts) + column.codes)[0]
    first_rows = np.unique(codes, return_index=True)[1]
    parts = [np.array(column.texts, object)[column.codes[first_rows]] for column in columns]
    texts = [template.format(*cells) for cells in zip(*parts, strict=True)]
    header = " + ".join(column.name for column in columns)
    return Column(header, columns[0].position, texts, codes, columns[0].lines)


def build_table(
    headers: list[str], units: list[str | None], rows: Iterable[Row], delimiter: str
) -> Table:
    vocabulary: dict[str, int] = {}
    batches = [_encode(batch, len(headers), vocabulary) for batch in _batches(rows, len(headers))]
    lines, widths, cells = (np.concatenate(part) for part in zip(*batches, strict=True))
    words = np.array(list(vocabulary), object)
    columns = []
    for position, header in enumerate(headers):
        codes, used = pd.factorize(cells[:, position])
        texts = words[used].tolist()
        columns.append(
            Column(header, position, texts, codes.astype(np.int32), lines, units[position])
        )
    return Table(columns, lines, widths, delimiter)


def is_blank(cells: list[str]) -> bool:
    """Whether a row is empty, or only a rule such as ``-----``."""
    return not re.search(r"[^\s=+|_-]", "".join(cells))


def _batches(rows: Iterable[Row], width: int) -> Iterator[list[Row]]:
    filled = (row for row in rows if not is_blank(row[1]))
    count = 0
    while batch := list(islice(filled, 1 + 20_000 // width)):
        count += len(batch)
        limits.check_cells(count * width, f"its rows of {width:,} columns")
        yield batch
    if not count:
        raise TableError("it has no rows under its header. Check that the file is complete.")


def _encode(
    batch: list[Row], width: int, vocabulary: dict[str, int]
) -> tuple[Integers, Integers, Integers]:
    texts: list[str] = []
    for line, cells in batch:
        texts += cells if len(cells) == width else _fit_to_width(line, cells, width)
    codes = [vocabulary.setdefault(text.strip(), len(vocabulary)) for text in texts]
    lines = np.array([line for line, _ in batch])
    widths = np.array([len(cells) for _, cells in batch], np.int32)
    return lines, widths, np.array(codes, np.int32).reshape(-1, width)


def _fit_to_width(line: int, cells: list[str], width: int) -> list[str]:
    if any(cell.strip() for cell in cells[width:]):
        raise TableError(
            f"line {line} has {len(cells)} cells but the header has {width}. "
            "Name every column, and put quotes round any cell that holds the separator."
        )
    return cells[:width] + [""] * (width - len(cells))
