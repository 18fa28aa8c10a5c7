"""Pick out each cell's few high values.

For minima they are the low values, negated.
"""

from dataclasses import dataclass

import numpy as np

from xevmiss.blocks.kernels.exceedance_scan import Found, scan
from xevmiss.blocks.passes import Reading
from xevmiss.blocks.recipe import Recipe
from xevmiss.core.compilation import read_only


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
