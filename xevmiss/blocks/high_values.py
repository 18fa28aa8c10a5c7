"""Pick out each cell's few high values, and count them for `method="weight2"`.

Peaks, events and that weight all depend only on the values that reach some floor. One scan lists
those as (cell, step, value), and all further work is done on the short list. For minima they are
the low values, negated.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.layout import Layout
from xevmiss.blocks.series import Reading
from xevmiss.blocks.vectors import WORD, flag_words, trailing_zeros
from xevmiss.core.jit import entry_point, read_only


@dataclass(frozen=True, eq=False)
class HighValues:
    """A list in which each cell's values are in order of time. Cells are numbered in C order."""

    cells: np.ndarray
    rows: np.ndarray  # among the piece's own steps
    values: np.ndarray

    def sort_into_batches(self, size: int, first_row: int) -> "HighValues":
        """Group the list into batches of so many cells, and count its rows from `first_row`.

        The batches' numbers are small integers, which NumPy sorts in one pass.
        """
        order = np.argsort(_smallest_integers(self.cells // size), kind="stable")
        return HighValues(
            self.cells[order], _smallest_integers(self.rows + first_row)[order], self.values[order]
        )

    def select(self, batch: slice) -> "HighValues":
        """One of those batches, with its cells numbered from 0."""
        own = slice(*np.searchsorted(self.cells, np.array([batch.start, batch.stop], np.int32)))
        return HighValues(self.cells[own] - batch.start, self.rows[own], self.values[own])


class ScanOutput(NamedTuple):
    """The arrays that `scan` fills, which become the fields of `HighValues`."""

    cells: np.ndarray
    rows: np.ndarray
    values: np.ndarray


def find_high_values(reading: Reading, floor: np.ndarray) -> tuple[HighValues, np.ndarray]:
    """List the values that are in a block and reach their cell's floor. A NaN floor admits none.

    The second result flags the observed steps, with a bit for each cell, on (cell // 8, step).
    """
    series = reading.by_cell
    is_time_first = not series.flags.c_contiguous
    shape = (len(series) + 7) // 8, series.shape[1]
    bits = np.zeros(shape, np.uint8, order="F" if is_time_first else "C")
    lines, packed = (series.T, bits.T) if is_time_first else (series, bits)
    lines, floor = read_only(lines, series.dtype), read_only(floor.ravel(), series.dtype)
    capacity = -1
    n = series.size // 16  # A guess at their number. If it is too low, the scan is done again.
    while n > capacity:
        capacity = n
        found = ScanOutput(np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, series.dtype))
        n = scan(lines, is_time_first, reading.recipe.sign, floor, packed, found)
    in_block = reading.piece.block >= 0
    kept = slice(None) if in_block.all() else in_block[found.rows[:n]]
    return HighValues(*(field[:n][kept] for field in found)), bits


@entry_point
def scan(
    series: np.ndarray,
    is_time_first: bool,
    sign: float,
    floor: np.ndarray,
    bits: np.ndarray,
    out: ScanOutput,
) -> int:
    """List the values that, times `sign`, reach their cell's floor, and return their number.

    Those that do not fit in `out` are only counted. `bits` gets the observed flags of eight cells
    to a byte, the first cell in the lowest bit. It and `series` are on (time, cell) or on (cell,
    time).

    Each value first gets a bit for "observed" and a bit for "high", so that a whole word of values
    with nothing high can be passed over at once.
    """
    factor = series.dtype.type(sign)
    n = 0
    length, n_whole = series.shape[1], series.shape[1] // WORD
    observed, high = np.zeros(n_whole + 1, np.uint64), np.zeros(n_whole + 1, np.uint64)
    observed_bytes = observed.view(np.uint8)
    # The last word of a line is filled up with NaN.
    rest = np.full(WORD, np.nan, series.dtype)
    floors = np.zeros(length + WORD, series.dtype)
    if is_time_first:
        for i in range(length):
            floors[i] = floor[i]
    stride = WORD if is_time_first else 0
    for line in range(len(series)):
        values, packed = series[line], bits[line if is_time_first else line // 8]
        if not is_time_first:
            for i in range(WORD):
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
                i = WORD * w + int(np.int64(trailing_zeros(word)))
                if n < len(out.values):
                    out.cells[n], out.rows[n] = (i, line) if is_time_first else (line, i)
                    out.values[n] = factor * values[i]
                n += 1
                word &= word - np.uint64(1)  # This clears the lowest bit that is set.
    return n


def _smallest_integers(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype(np.min_scalar_type(numbers.max(initial=0)))


# McVittie and Murphy's second weight


def weight2_levels(layout: Layout, table: dict[str, Any], part_maxima: np.ndarray) -> np.ndarray:
    """The maxima whose F is needed, on (cell, block). A complete block has weight 1 for any F."""
    is_wanted = (table["n_observed"] < layout.n_possible) & (table["in_record"] == 1)
    return np.where(is_wanted, table["block_extreme"], np.nan).reshape(-1, len(layout.n_possible))


def count_exceedances(reading: Reading, levels: np.ndarray) -> np.ndarray:
    """How many of a piece's values exceed each of their cell's levels."""
    floor, above = np.fmin.reduce(levels, axis=-1), np.zeros(levels.shape, np.int32)
    if not np.isnan(floor).all():
        high, _ = find_high_values(reading, floor)
        count_above(high.cells, read_only(high.values), read_only(levels), above)
    return above


@entry_point
def count_above(cells: np.ndarray, values: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
    """Add up how many values exceed each of their cell's levels, on (cell, level)."""
    for k in range(len(values)):
        own_levels, counts = levels[cells[k]], out[cells[k]]
        for i in range(len(own_levels)):
            counts[i] += values[k] > own_levels[i]


def add_counts(*counts: np.ndarray) -> np.ndarray:
    return sum(counts[1:], counts[0])


def weight2_from_counts(layout: Layout, table: dict[str, Any], above: np.ndarray) -> np.ndarray:
    """The weight F(m_i)^(n - n_i) of each block, whose maximum is m_i, on (..., block).

    F is the empirical distribution of the cell's raw values. The text of Simpson and Northrop
    (2026) names that of the block maxima, but that does not give their Table 1.
    """
    n_observed, n_possible = table["n_observed"], layout.n_possible
    n_values = np.maximum(n_observed.sum(axis=-1, keepdims=True), 1)
    return (1.0 - above.reshape(n_observed.shape) / n_values) ** (n_possible - n_observed)
