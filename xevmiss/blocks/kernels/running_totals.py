"""Sums and means of windows, at a cost that does not grow with their length.

The steps are cut into tiles of one window's length, so a window is the end of one tile and the
start of the next. Nothing is subtracted, and no sum depends on where a chunk began.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import entry_point, inlined

STRIP = 256  # Cells whose partial sums stay in the cache.


class Windows(NamedTuple):
    row_step: np.ndarray
    is_real: np.ndarray  # Whether each row is the record's, and no stand-in for an absent step
    last_rows: np.ndarray  # of the windows that are wanted
    n_needed: np.ndarray  # The fewest values with which each of those counts
    length: int  # in steps
    is_mean: bool


@entry_point
def running_totals(values: np.ndarray, windows: Windows, out: np.ndarray) -> None:
    """`values` is on (outer, row, inner), and `out` on (outer, window, inner)."""
    steps, length = windows.row_step, windows.length
    longest = first = 0
    while length > 1 and first < len(steps):
        stop = _tile_end(steps, first, length)
        longest, first = max(longest, stop - first), stop
    # Row k has the previous tile's total from its k-th row on. The last is the current tile's.
    shape = longest + 2, min(values.shape[2], STRIP)
    sums, counts = np.zeros(shape), np.zeros(shape)
    for outer in range(values.shape[0]):
        for start in range(0, values.shape[2], STRIP):
            _strip(values[outer], windows, start, sums, counts, out[outer])


@inlined
def _tile_end(steps: np.ndarray, row: int, length: int) -> int:
    limit = (steps[row] // length + 1) * length
    while row < len(steps) and steps[row] < limit:
        row += 1
    return row


@inlined
def _strip(
    values: np.ndarray,
    windows: Windows,
    start: int,
    sums: np.ndarray,
    counts: np.ndarray,
    out: np.ndarray,
) -> None:
    steps, is_real, last_rows, n_needed, length, is_mean = windows
    width, now = min(STRIP, values.shape[1] - start), len(sums) - 1
    previous = first = oldest = done = 0
    _clear(sums, counts, 0, width)
    while first < len(steps):
        stop = _tile_end(steps, first, length)
        _clear(sums, counts, now, width)
        for row in range(first, stop):
            _add(values, row, start, is_real[row], sums, counts, now, now, width)
            if done < len(last_rows) and last_rows[done] == row:
                while steps[oldest] <= steps[row] - length:
                    oldest += 1
                k, needed = np.uint64(min(oldest, first) - previous), n_needed[done]
                for i in range(width):
                    total, n = sums[now, i] + sums[k, i], counts[now, i] + counts[k, i]
                    total = total / max(n, 1.0) if is_mean else total
                    out[done, np.uint64(start + i)] = total if n >= needed else np.nan
                done += 1
        previous = first if length > 1 else stop
        _clear(sums, counts, stop - previous, width)
        for row in range(stop - 1, previous - 1, -1):
            j = row - previous
            _add(values, row, start, is_real[row], sums, counts, j + 1, j, width)
        first = stop


@inlined
def _clear(sums: np.ndarray, counts: np.ndarray, k: int, width: int) -> None:
    for i in range(width):
        sums[k, i] = counts[k, i] = 0.0


@inlined
def _add(
    values: np.ndarray,
    row: int,
    start: int,
    is_real: bool,
    sums: np.ndarray,
    counts: np.ndarray,
    source: int,
    target: int,
    width: int,
) -> None:
    for i in range(width):
        value = values[np.uint64(row), np.uint64(start + i)]
        is_observed = is_real & (abs(value) < math.inf)
        sums[np.uint64(target), i] = sums[np.uint64(source), i] + (value if is_observed else 0.0)
        counts[np.uint64(target), i] = counts[np.uint64(source), i] + (1.0 if is_observed else 0.0)
