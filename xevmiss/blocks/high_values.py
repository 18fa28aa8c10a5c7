"""Pick out each cell's few high values.

For minima they are the low values, negated.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from xevmiss.blocks.graph import Reading
from xevmiss.blocks.options import Recipe
from xevmiss.blocks.vectors import WORD, flag_words
from xevmiss.core.jit import entry_point, instruction, read_only

# MERGED: Pick out each cell's few high values.
#
# For minima they are the low values, negated.


@dataclass(frozen=True, eq=False)
class HighValues:
    """A list in which each cell's values are in order of time. Cells are numbered in C order."""

    cells: np.ndarray
    rows: np.ndarray  # among the piece's own steps
    values: np.ndarray

    def in_batches(self, size: int, first_row: int) -> "HighValues":
        """In order of the batches of so many cells, which short keys sort in one pass.

        Its rows count from the start of the time axis.
        """
        order = np.argsort(_narrowed(self.cells // size), kind="stable")
        return HighValues(
            self.cells[order], _narrowed(self.rows + first_row)[order], self.values[order]
        )

    def of(self, batch: slice) -> "HighValues":
        """One of those batches, with its cells numbered from 0."""
        own = slice(*np.searchsorted(self.cells, np.array([batch.start, batch.stop], np.int32)))
        return HighValues(self.cells[own] - batch.start, self.rows[own], self.values[own])


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype(np.min_scalar_type(numbers.max(initial=0)))


def high_values(reading: Reading, floor: np.ndarray) -> tuple[HighValues, np.ndarray]:
    """The values, at steps in a block, that reach their cell's floor. A NaN floor admits none.

    With them come the flags of the observed steps, packed on (cell // 8, step).
    """
    series, sign = reading.by_cell, -1.0 if reading.recipe.is_minimum else 1.0
    is_time_first = not series.flags.c_contiguous
    shape = (len(series) + 7) // 8, series.shape[1]
    bits = np.zeros(shape, np.uint8, order="F" if is_time_first else "C")
    lines, packed = (series.T, bits.T) if is_time_first else (series, bits)
    lines, floor = read_only(lines, series.dtype), read_only(floor.ravel(), series.dtype)
    room, n = -1, series.size // 16
    while n > room:  # Once more, if the guess at their number was too low.
        room = n
        found = Found(np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, series.dtype))
        n = scan(lines, is_time_first, sign, floor, packed, found)
    in_block = reading.span.block >= 0
    kept = slice(None) if in_block.all() else in_block[found.rows[:n]]
    return HighValues(*(field[:n][kept] for field in found)), bits


def as_maxima(values: np.ndarray, recipe: Recipe) -> np.ndarray:
    return -values if recipe.is_minimum else values


# MERGED: One pass over a piece of a record, to see which steps were observed, and which were high.
#
# Each value gets a bit for either, so that a word's worth at a time can be passed over.


class Found(NamedTuple):
    cells: np.ndarray
    rows: np.ndarray
    values: np.ndarray


@entry_point
def scan(
    series: np.ndarray,
    is_time_first: bool,
    sign: float,
    floor: np.ndarray,
    bits: np.ndarray,
    out: Found,
) -> int:
    """List the values that, times `sign`, reach their cell's floor, and return their number.

    Any for which there is no room are only counted. `bits` gets the observed flags of eight cells
    to a byte, the first one lowest. It and `series` are on (time, cell) or on (cell, time).
    """
    factor, n = series.dtype.type(sign), 0
    length, n_whole = series.shape[1], series.shape[1] // WORD
    observed, high = np.zeros(n_whole + 1, np.uint64), np.zeros(n_whole + 1, np.uint64)
    observed_bytes = observed.view(np.uint8)
    # The last word of a line is filled up with NaN.
    rest, floors = np.full(WORD, np.nan, series.dtype), np.zeros(length + WORD, series.dtype)
    for i in range(length if is_time_first else 0):
        floors[i] = floor[i]
    stride = WORD if is_time_first else 0
    for line in range(len(series)):
        values, packed = series[line], bits[line if is_time_first else line // 8]
        for i in range(0 if is_time_first else WORD):
            floors[i] = floor[line]
        for w in range(n_whole):
            observed[w], high[w] = flag_words(values, WORD * w, factor, floors, stride * w)
        for i in range(length - WORD * n_whole):
            rest[i] = values[np.uint64(WORD * n_whole + i)]
        observed[-1], high[-1] = flag_words(rest, 0, factor, floors, stride * n_whole)
        if is_time_first:
            for i in range(len(packed)):
                packed[i] = observed_bytes[i]
        else:
            bit = np.uint8(1 << line % 8)
            for i in range(length):
                packed[i] |= bit if abs(values[i]) < math.inf else np.uint8(0)
        for w in range(len(high)):
            word = high[w]
            while word:
                i = WORD * w + int(np.int64(_trailing_zeros(word)))
                if n < len(out.values):
                    out.cells[n], out.rows[n] = (i, line) if is_time_first else (line, i)
                    out.values[n] = factor * values[i]
                n, word = n + 1, word & (word - np.uint64(1))
    return n


@instruction
def _trailing_zeros(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.cttz(given[0], ir.Constant(ir.IntType(1), 0))

    return word(word), generate


# MERGED: Loops over a record's few high values, which are listed as (cell, step, value).


@entry_point
def count_above(cells: np.ndarray, values: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
    """Add up how many values exceed each of their cell's levels, on (cell, level)."""
    for k in range(len(values)):
        own_levels, counts = levels[cells[k]], out[cells[k]]
        for i in range(len(own_levels)):
            counts[i] += values[k] > own_levels[i]


@entry_point
def file_by_cell(
    cells: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    next_free: np.ndarray,
    filed_rows: np.ndarray,
    filed_values: np.ndarray,
) -> None:
    """Append each value to its cell's part of one long list: a step of a counting sort."""
    for k in range(len(values)):
        place = next_free[cells[k]]
        filed_rows[place], filed_values[place] = rows[k], values[k]
        next_free[cells[k]] += 1
