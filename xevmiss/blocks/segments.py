"""The loops that read a record: the highest value, the lowest and the count in segments of time.

Nearly all the time of a first pass is spent here, so the loops are shaped for vector instructions.
A record comes folded to (outer, time, inner), as it lies in memory. If `inner` is 1, a cell's
values are side by side and the vectors run along time. Otherwise they run across the cells.

NaN and the infinities count as missing. Indices are cast to `uint64`, which spares numba's test
for a negative index and so lets a loop vectorise.
"""

from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.vectors import LANES, range_and_count
from xevmiss.core.elementary import choose, larger, smaller
from xevmiss.core.jit import compiled, entry_point, inlined, read_only

STREAMS = 8  # So many rows are read at a time.
STRIP = 16384  # So many cells at a time give long reads, and results that stay in the cache.


class Ranges(NamedTuple):
    """The results on (outer, segment, inner). The extremes of an empty segment are NaN."""

    highest: np.ndarray
    lowest: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


class Segments(NamedTuple):
    """Segment k runs from row `bounds[k]` up to `bounds[k + 1]`.

    A *stretch* is a run of rows in one block. Each segment is one part of a stretch.
    """

    bounds: np.ndarray
    stretch: np.ndarray
    part: np.ndarray


class Stretches(NamedTuple):
    """The results for each stretch, negated for minima. With no value, an extreme is `-inf`."""

    extreme: np.ndarray  # on (outer, stretch, inner)
    n_observed: np.ndarray
    extreme_part: np.ndarray  # The part in which the extreme first came
    part_count: np.ndarray  # on (outer, stretch, part, inner)
    part_extreme: np.ndarray  # on the same axes, but with no parts if it is not wanted
    highest: np.ndarray  # on (outer, inner), and never negated
    lowest: np.ndarray


def segment_ranges(values: np.ndarray, bounds: np.ndarray) -> Ranges:
    """The highest value, the lowest and the count, from each bound up to the next."""
    shape = (values.shape[0], len(bounds) - 1, values.shape[2])
    highest, lowest = np.empty(shape, values.dtype), np.empty(shape, values.dtype)
    out = Ranges(highest, lowest, np.empty(shape, np.int32))
    reduce_segments(read_only(values, values.dtype), read_only(bounds, np.int64), out)
    return out


@entry_point
def reduce_segments(values: np.ndarray, bounds: np.ndarray, out: Ranges) -> None:
    """Fill `out` for `segment_ranges`."""
    huge = _largest_finite(values)
    for outer in range(values.shape[0]):
        for k in range(len(bounds) - 1):
            start, stop = bounds[k], bounds[k + 1]
            for first in range(0, values.shape[2], STRIP):
                strip = slice(first, first + STRIP)
                high, low = out.highest[outer, k, strip], out.lowest[outer, k, strip]
                count = out.count[outer, k, strip]
                if values.shape[2] == 1:
                    high[0], low[0], count[0] = _range_along_time(values[outer], start, stop, huge)
                else:
                    _range_across_cells(values[outer, start:stop], first, high, low, count, huge)
                for i in range(len(count)):
                    if count[i] == 0:
                        high[i] = low[i] = np.nan


@entry_point
def reduce_stretches(
    values: np.ndarray, segments: Segments, is_minimum: bool, scratch: Ranges, out: Stretches
) -> None:
    """Add each segment to the results of its stretch. `scratch` holds one strip of cells."""
    for outer in range(values.shape[0]):
        if values.shape[2] == 1:
            _add_series(values[outer], outer, segments, is_minimum, out)
        else:
            for first in range(0, values.shape[2], STRIP):
                _add_strip(values[outer], outer, first, segments, is_minimum, scratch, out)


@inlined
def _add_series(
    rows: np.ndarray, outer: int, segments: Segments, is_minimum: bool, out: Stretches
) -> None:
    """Reduce one cell whose values lie side by side."""
    huge, nothing = _largest_finite(rows), rows.dtype.type(-np.inf)
    highest, lowest = -huge, huge
    extreme, extreme_part, n_observed = nothing, np.uint64(0), 0
    for k in range(len(segments.part)):
        high, low, count = _range_along_time(rows, segments.bounds[k], segments.bounds[k + 1], huge)
        highest, lowest = larger(highest, high), smaller(lowest, low)
        high = choose(count > 0, choose(is_minimum, -low, high), nothing)
        stretch, part = np.uint64(segments.stretch[k]), np.uint64(segments.part[k])
        out.part_count[outer, stretch, part, 0] = count
        if out.part_extreme.shape[2]:
            out.part_extreme[outer, stretch, part, 0] = high
        extreme_part = choose(high > extreme, part, extreme_part)
        extreme = larger(extreme, high)
        n_observed += count
        if k + 1 == len(segments.part) or segments.stretch[k + 1] != segments.stretch[k]:
            at = outer, stretch, 0
            out.extreme[at] = extreme
            out.extreme_part[at] = extreme_part
            out.n_observed[at] = n_observed
            extreme, extreme_part, n_observed = nothing, np.uint64(0), 0
    out.highest[outer, 0], out.lowest[outer, 0] = highest, lowest


@inlined
def _add_strip(
    rows: np.ndarray,
    outer: int,
    first: int,
    segments: Segments,
    is_minimum: bool,
    scratch: Ranges,
    out: Stretches,
) -> None:
    """Reduce the strip of cells from `first` on, in loops that are short enough to vectorise."""
    bounds, nothing = segments.bounds, rows.dtype.type(-np.inf)
    n = min(STRIP, rows.shape[1] - first)
    high, low, count = scratch
    for k in range(len(bounds) - 1):
        _range_across_cells(
            rows[bounds[k] : bounds[k + 1]], first, high[:n], low, count, _largest_finite(rows)
        )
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
        if out.part_extreme.shape[2]:
            for i in range(n):
                out.part_extreme[outer, stretch, part, np.uint64(first + i)] = high[i]


@inlined
def _largest_finite(values: np.ndarray) -> Any:
    """A stand-in for infinity, which LLVM would fold into a form that it cannot vectorise."""
    return values.dtype.type(np.finfo(values.dtype).max)


@inlined
def _include(high: Any, low: Any, count: Any, value: Any, limit: Any, huge: Any) -> Any:
    """Add a value to a running range and count, unless its size is over the limit or is NaN."""
    is_observed = abs(value) <= limit  # Passed in as a flag, this would stop the vectorising.
    return (
        larger(high, choose(is_observed, value, -huge)),
        smaller(low, choose(is_observed, value, huge)),
        np.int32(count + is_observed),
    )


@inlined
def _range_along_time(rows: np.ndarray, start: int, stop: int, huge: Any) -> tuple[Any, Any, Any]:
    if stop - start >= LANES:
        return range_and_count(rows, start, stop)
    high, low, count = -huge, huge, np.int32(0)
    for row in range(start, stop):
        high, low, count = _include(high, low, count, rows[np.uint64(row), 0], huge, huge)
    return high, low, count


@compiled
def _range_across_cells(
    rows: np.ndarray, first: int, high: np.ndarray, low: np.ndarray, count: np.ndarray, huge: Any
) -> None:
    """Find each cell's range and count, reading `STREAMS` distant rows at a time.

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
                limit = choose(row < len(rows), huge, -huge)
                top, bottom, n = _include(top, bottom, n, value, limit, huge)
            high[i], low[i], count[i] = top, bottom, n
