"""Reduce a record, folded to (outer, time, inner), over segments of time.

NaN and the infinities are missing.
"""

from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.kernels.vectors import LANES, range_and_count
from xevmiss.core.compilation import compiled, entry_point, inlined
from xevmiss.core.elementary import choose, larger, smaller

STREAMS = 8
STRIP = 16384  # Cells at a time: long reads from memory, and results that stay in the cache.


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
    huge = _huge(values)
    for outer in range(values.shape[0]):
        for k in range(len(bounds) - 1):
            start, stop = bounds[k], bounds[k + 1]
            for first in range(0, values.shape[2], STRIP):
                strip = slice(first, first + STRIP)
                high, low = out.highest[outer, k, strip], out.lowest[outer, k, strip]
                count = out.count[outer, k, strip]
                if values.shape[2] == 1:
                    high[0], low[0], count[0] = _along_time(values[outer], start, stop, huge)
                else:
                    _across_cells(values[outer, start:stop], first, high, low, count, huge)
                for i in range(len(count)):
                    if count[i] == 0:
                        high[i] = low[i] = np.nan


@entry_point
def reduce_stretches(
    values: np.ndarray, segments: Segments, is_minimum: bool, scratch: Reduced, out: Stretches
) -> None:
    """Add each segment to its stretch. `scratch` has room for one strip of cells."""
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
    huge, nothing = _huge(rows), rows.dtype.type(-np.inf)
    highest, lowest, extreme, extreme_part, n_observed = -huge, huge, nothing, np.uint64(0), 0
    for k in range(len(segments.part)):
        high, low, count = _along_time(rows, segments.bounds[k], segments.bounds[k + 1], huge)
        highest, lowest = larger(highest, high), smaller(lowest, low)
        high = choose(count > 0, choose(is_minimum, -low, high), nothing)
        stretch, part = np.uint64(segments.stretch[k]), np.uint64(segments.part[k])
        out.part_count[outer, stretch, part, 0] = count
        if out.part_extreme.shape[2]:
            out.part_extreme[outer, stretch, part, 0] = high
        extreme_part = choose(high > extreme, part, extreme_part)
        extreme, n_observed = larger(extreme, high), n_observed + count
        if k + 1 == len(segments.part) or segments.stretch[k + 1] != segments.stretch[k]:
            at = outer, stretch, 0
            out.extreme[at], out.extreme_part[at], out.n_observed[at] = (
                extreme,
                extreme_part,
                n_observed,
            )
            extreme, extreme_part, n_observed = nothing, np.uint64(0), 0
    out.highest[outer, 0], out.lowest[outer, 0] = highest, lowest


@inlined
def _add_strip(
    rows: np.ndarray,
    outer: int,
    first: int,
    segments: Segments,
    is_minimum: bool,
    scratch: Reduced,
    out: Stretches,
) -> None:
    """In several short loops, each of which can be vectorised."""
    bounds, nothing = segments.bounds, rows.dtype.type(-np.inf)
    n, (high, low, count) = min(STRIP, rows.shape[1] - first), scratch
    for k in range(len(bounds) - 1):
        _across_cells(rows[bounds[k] : bounds[k + 1]], first, high[:n], low, count, _huge(rows))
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
def _huge(values: np.ndarray) -> Any:
    """Not infinity, which LLVM folds into a form that it then cannot vectorise."""
    return values.dtype.type(np.finfo(values.dtype).max)


@inlined
def _include(high: Any, low: Any, count: Any, value: Any, limit: Any, huge: Any) -> Any:
    is_observed = abs(value) <= limit  # Passed in as a flag, this would stop the vectorising.
    return (
        larger(high, choose(is_observed, value, -huge)),
        smaller(low, choose(is_observed, value, huge)),
        np.int32(count + is_observed),
    )


@inlined
def _along_time(rows: np.ndarray, start: int, stop: int, huge: Any) -> tuple[Any, Any, Any]:
    if stop - start >= LANES:
        return range_and_count(rows, start, stop)
    high, low, count = -huge, huge, np.int32(0)
    for row in range(start, stop):
        high, low, count = _include(high, low, count, rows[np.uint64(row), 0], huge, huge)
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
                limit = choose(row < len(rows), huge, -huge)
                top, bottom, n = _include(top, bottom, n, value, limit, huge)
            high[i], low[i], count[i] = top, bottom, n
