"""The second pass over a record, which picks out each cell's few high values.

For minima they are the low values, negated.
"""

from dataclasses import dataclass

import numpy as np

from xevmiss.stats.series import Folded, Piece, Recipe, one_value_a_step


@dataclass(frozen=True, eq=False)
class HighValues:
    """A list in which each cell's values are in order of time. Cells are numbered in C order."""

    cells: np.ndarray
    rows: np.ndarray  # among the steps that the time axis holds
    values: np.ndarray

    def in_batches(self, size: int) -> "HighValues":
        """In order of the batches of so many cells, which short keys sort in one pass."""
        batch = self.cells // size
        order = np.argsort(batch.astype(np.min_scalar_type(batch.max(initial=0))), kind="stable")
        return HighValues(self.cells[order], self.rows[order], self.values[order])

    def of(self, batch: slice) -> "HighValues":
        """One of those batches, with its cells numbered from 0."""
        own = slice(*np.searchsorted(self.cells, np.array([batch.start, batch.stop], np.int32)))
        return HighValues(self.cells[own] - batch.start, self.rows[own], self.values[own])


def series_by_cell(values: np.ndarray, piece: Piece, recipe: Recipe) -> np.ndarray:
    """The series on (cell, step)."""
    raw = Folded.of(values, recipe.missing_values)
    series = raw.unfold(one_value_a_step(raw.values, piece, recipe))
    return series.reshape(-1, series.shape[-1])


def high_values(
    series: np.ndarray, floor: np.ndarray, in_block: np.ndarray, recipe: Recipe, first_row: int = 0
) -> HighValues:
    """The values, at steps in a block, that reach their cell's floor. A NaN floor admits none."""
    floor = floor.reshape(-1, 1)
    reaches = series <= -floor if recipe.is_minimum else series >= floor
    if reaches.flags.c_contiguous:
        cells, rows = np.divmod(np.flatnonzero(reaches), series.shape[1])
    else:
        rows, cells = np.divmod(np.flatnonzero(reaches.T), series.shape[0])
    values = as_maxima(series[cells, rows], recipe)
    kept = np.isfinite(values) & in_block[rows]
    rows = rows[kept] + first_row
    return HighValues(cells[kept].astype(np.int32), rows.astype(np.int32), values[kept])


def as_maxima(values: np.ndarray, recipe: Recipe) -> np.ndarray:
    return -values if recipe.is_minimum else values
