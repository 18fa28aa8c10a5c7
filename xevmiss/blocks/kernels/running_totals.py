"""Sums and means of windows, at a cost that does not grow with their length.

The steps are cut into tiles of one window's length, so a window is the end of one tile and the
start of the next. Nothing is subtracted, and no sum depends on where a chunk began.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import entry_point, inlined
from xevmiss.core.elementary import choose

# Cells are taken in strips, as wide as lets their partial sums stay in the cache.
CACHED_SUMS, NARROWEST_STRIP = 2**15, 1024


class Windows(NamedTuple):
    row_step: np.ndarray
    is_real: np.ndarray  # Whether each row is the record's, and no stand-in for an absent step
    last_rows: np.ndarray  # of the windows that are wanted
    n_needed: np.ndarray  # The fewest values with which each of those counts
    length: int  # in steps
    is_mean: bool


class Totals(NamedTuple):
    """On (row, cell)."""

    sums: np.ndarray
    counts: np.ndarray


@entry_point
def running_totals(values: np.ndarray, windows: Windows, out: np.ndarray) -> None:
    """`values` is on (outer, row, inner), and `out` on (outer, window, inner)."""
    steps, length = windows.row_step, windows.length
    longest = first = 0
    while length > 1 and first < len(steps):
        stop = _tile_end(steps, first, length)
        longest, first = max(longest, stop - first), stop
    width = min(values.shape[2], max(CACHED_SUMS // (longest + 1), NARROWEST_STRIP))
    head = Totals(np.zeros((1, width)), np.zeros((1, width), np.int32))
    tails = Totals(np.zeros((longest + 1, width)), np.zeros((longest + 1, width), np.int32))
    for outer in range(values.shape[0]):
        if width == 1:  # As a constant, it spares a series all the inner loops.
            _strip(values[outer], windows, 0, 1, head, tails, out[outer])
            continue
        for start in range(0, values.shape[2], max(width, 1)):
            n_cells = min(width, values.shape[2] - start)
            _strip(values[outer], windows, start, n_cells, head, tails, out[outer])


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
    width: int,
    head: Totals,
    tails: Totals,
    out: np.ndarray,
) -> None:
    """`head` totals the current tile so far, and `tails` the previous one from each row on."""
    steps, is_real, last_rows, n_needed, length, is_mean = windows
    (sums, counts), (tail_sums, tail_counts) = head, tails
    previous = first = oldest = done = 0
    for i in range(width):
        tail_sums[0, i], tail_counts[0, i] = 0.0, 0
    while first < len(steps):
        stop = _tile_end(steps, first, length)
        for i in range(width):
            sums[0, i], counts[0, i] = 0.0, 0
        for row in range(first, stop):
            for i in range(width if is_real[row] else 0):
                value, n = _observed(values[np.uint64(row), np.uint64(start + i)], math.inf)
                sums[0, i] += value
                counts[0, i] += n
            if done < len(last_rows) and last_rows[done] == row:
                while steps[oldest] <= steps[row] - length:
                    oldest += 1
                k, needed = np.uint64(min(oldest, first) - previous), np.int32(n_needed[done])
                for i in range(width):
                    total, n = sums[0, i] + tail_sums[k, i], counts[0, i] + tail_counts[k, i]
                    total = total / np.float64(np.int32(n)) if is_mean else total
                    total = choose(np.int32(n) >= needed, total, np.nan)
                    out[np.uint64(done), np.uint64(start + i)] = total
                done += 1
        previous = first if length > 1 else stop
        for i in range(width):
            tail_sums[np.uint64(stop - previous), i] = 0.0
            tail_counts[np.uint64(stop - previous), i] = 0
        for back in range(stop - previous):
            # The idle `min` hides that the rows run backwards, which would stop the vectorising.
            row = min(stop - 1 - back, len(values))
            k, after = np.uint64(row - previous), np.uint64(row - previous + 1)
            limit = values.dtype.type(math.inf if is_real[row] else 0.0)
            for i in range(width):
                value, n = _observed(values[np.uint64(row), np.uint64(start + i)], limit)
                tail_sums[k, i] = tail_sums[after, i] + value
                tail_counts[k, i] = tail_counts[after, i] + n
        first = stop


@inlined
def _observed(value: float, limit: float) -> tuple[float, bool]:
    is_observed = abs(value) < limit
    return choose(is_observed, value, 0.0), is_observed
