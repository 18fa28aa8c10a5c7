"""Reduce a record, folded to (outer, time, inner), over segments of time.

NaN and the infinities are missing.
"""

from typing import Any, NamedTuple

import numpy as np

from xevmiss.core.compilation import compiled, entry_point, inlined
from xevmiss.core.elementary import choose, larger, smaller

STREAMS = 8
RUN = 64  # Values that the widest vector loop takes at a time.
STRIP = 2048  # Cells whose running results stay in the first-level cache.


class Reduced(NamedTuple):
    """On (outer, segment, inner). The extremes of an empty segment are NaN."""

    highest: np.ndarray
    lowest: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


class Segments(NamedTuple):
    """Segment k runs from `bounds[k]` to `bounds[k + 1]`, and is one part of a longer stretch."""

    bounds: np.ndarray
    stretch: np.ndarray
    part: np.ndarray


class Stretches(NamedTuple):
    """Of values that are negated for minima. An extreme is `-inf` until there is a value."""

    extreme: np.ndarray  # on (outer, stretch, inner)
    n_observed: np.ndarray
    extreme_part: np.ndarray  # The part in which the extreme first came
    part_count: np.ndarray  # on (outer, stretch, part, inner)
    part_extreme: np.ndarray  # the same, or with no parts if it is not wanted
    highest: np.ndarray  # on (outer, inner), and never negated
    lowest: np.ndarray


@entry_point
def reduce_segments(values: np.ndarray, bounds: np.ndarray, out: Reduced) -> None:
    """The largest and smallest value, and the count, from each bound to the next."""
    for outer in range(values.shape[0]):
        for k in range(len(bounds) - 1):
            for first in range(0, values.shape[2], STRIP):
                strip = slice(first, first + STRIP)
                high, low = out.highest[outer, k, strip], out.lowest[outer, k, strip]
                count = out.count[outer, k, strip]
                _reduce(values[outer], bounds[k], bounds[k + 1], first, high, low, count)
                for i in range(len(count)):
                    if count[i] == 0:
                        high[i] = low[i] = np.nan


@entry_point
def reduce_stretches(
    values: np.ndarray, segments: Segments, is_minimum: bool, scratch: Reduced, out: Stretches
) -> None:
    """Add each segment to its stretch. `scratch` has room for one strip of cells."""
    bounds, nothing = segments.bounds, values.dtype.type(-np.inf)
    high, low, count = scratch
    for outer in range(values.shape[0]):
        for first in range(0, values.shape[2], STRIP):
            n = min(STRIP, values.shape[2] - first)
            for k in range(len(bounds) - 1):
                _reduce(values[outer], bounds[k], bounds[k + 1], first, high[:n], low, count)
                stretch, part = np.uint64(segments.stretch[k]), np.uint64(segments.part[k])
                for i in range(n):
                    cell = np.uint64(first + i)
                    out.highest[outer, cell] = larger(out.highest[outer, cell], high[i])
                    out.lowest[outer, cell] = smaller(out.lowest[outer, cell], low[i])
                    high[i] = choose(count[i] > 0, choose(is_minimum, -low[i], high[i]), nothing)
                for i in range(n):
                    at = outer, stretch, np.uint64(first + i)
                    is_new = high[i] > out.extreme[at]
                    out.extreme_part[at] = choose(is_new, np.uint8(part), out.extreme_part[at])
                    out.extreme[at] = choose(is_new, high[i], out.extreme[at])
                for i in range(n):
                    cell = np.uint64(first + i)
                    out.n_observed[outer, stretch, cell] += count[i]
                    out.part_count[outer, stretch, part, cell] = count[i]
                for i in range(n if out.part_extreme.shape[2] else 0):
                    out.part_extreme[outer, stretch, part, np.uint64(first + i)] = high[i]


@inlined
def _reduce(
    rows: np.ndarray,
    start: int,
    stop: int,
    first: int,
    high: np.ndarray,
    low: np.ndarray,
    count: np.ndarray,
) -> None:
    """The rows from start to stop, for as many cells from the first as `high` has room for."""
    # Not infinity, which LLVM folds into a form that it then cannot vectorise.
    huge = rows.dtype.type(np.finfo(rows.dtype).max)
    if rows.shape[1] == 1 and len(rows) >= RUN:
        high[0], low[0], count[0] = _along_time(rows, start, stop, huge)
    else:
        _across_cells(rows[start:stop], first, high, low, count, huge)


@inlined
def _include(
    high: Any, low: Any, count: Any, value: Any, is_observed: Any, huge: Any
) -> tuple[Any, Any, Any]:
    return (
        larger(high, choose(is_observed, value, -huge)),
        smaller(low, choose(is_observed, value, huge)),
        np.int32(count + is_observed),
    )


@inlined
def _along_time(rows: np.ndarray, start: int, stop: int, huge: Any) -> tuple[Any, Any, Any]:
    """In whole runs: one that is partly masked is quicker than a scalar tail."""
    high, low, count = -huge, huge, np.int32(0)
    for first in range(start, stop, RUN):
        offset = min(first, len(rows) - RUN)
        run = rows[offset:].flat
        begin, end = np.int32(first - offset), np.int32(min(stop - offset, RUN))
        for i in range(RUN):
            is_observed = (np.int32(i) >= begin) & (np.int32(i) < end) & (abs(run[i]) <= huge)
            high, low, count = _include(high, low, count, run[i], is_observed, huge)
    return high, low, count


@compiled
def _across_cells(
    rows: np.ndarray, first: int, high: np.ndarray, low: np.ndarray, count: np.ndarray, huge: Any
) -> None:
    """Rows from several parts of the segment at a time.

    That spares most loads and stores of the running results, and keeps the memory busy. A stream
    that has run past the end reads the last row again, with a limit that admits no value.
    """
    for i in range(len(high)):
        high[i], low[i], count[i] = -huge, huge, 0
    length = -(-len(rows) // STREAMS)
    for t in range(length):
        for i in range(len(high)):
            top, bottom, n = high[i], low[i], count[i]
            for k in range(STREAMS):
                row = t + k * length
                value = rows[np.uint64(min(row, len(rows) - 1)), np.uint64(first + i)]
                is_observed = abs(value) <= choose(row < len(rows), huge, -huge)
                top, bottom, n = _include(top, bottom, n, value, is_observed, huge)
            high[i], low[i], count[i] = top, bottom, n


@entry_point
def running_totals(
    values: np.ndarray, steps: np.ndarray, window: int, divisor: float, out: np.ndarray
) -> None:
    """The sum, over the divisor, of each window that ends in the last `out.shape[1]` rows.

    Each is summed afresh, so that it does not depend on where a chunk began.
    """
    skipped, n_inner = values.shape[1] - out.shape[1], values.shape[2]
    total = np.empty(n_inner)
    for outer in range(values.shape[0]):
        for row in range(skipped, values.shape[1]):
            start = row - window + 1
            is_whole = start >= 0 and steps[row] - steps[start] == window - 1
            for i in range(n_inner):
                total[i] = 0.0 if is_whole else np.nan
            for t in range(start, row + 1 if is_whole else start):
                for i in range(n_inner):
                    total[i] += values[outer, t, i]
            for i in range(n_inner):
                out[outer, row - skipped, i] = total[i] / divisor
