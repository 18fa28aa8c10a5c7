"""Loops over a record's few high values, which are listed as (cell, step, value)."""

import numpy as np

from xevmiss.core.compilation import entry_point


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
