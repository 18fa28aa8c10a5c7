"""From a chunk of the raw record to the series whose extremes are wanted: one value a step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.options import Recipe
from xevmiss.blocks.vectors import LANES, range_and_count
from xevmiss.core.elementary import choose, larger, smaller
from xevmiss.core.jit import compiled, entry_point, inlined, read_only
from xevmiss.io.options import is_code

# MERGED: Reduce a record, folded to (outer, time, inner), over segments of time.
#
# NaN and the infinities are missing.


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


# MERGED: From a chunk of the raw record to the series whose extremes are wanted: one value a step.


@dataclass(frozen=True, eq=False)
class Piece:
    """A stretch of the time axis. Its steps are those whose last row lies in one chunk."""

    rows: slice  # These may reach back into earlier chunks, for a window or a split step.
    row_step: np.ndarray
    last_rows: np.ndarray  # of each of its own steps, along the whole axis

    @cached_property
    def steps(self) -> np.ndarray:
        return self.row_step[self.last_rows - self.rows.start]


def cut_pieces(row_step: np.ndarray, chunks: Sequence[int], window: int) -> list[Piece]:
    """One piece for each chunk in which a step ends."""
    last_rows = np.append(np.flatnonzero(np.diff(row_step)), len(row_step) - 1)
    bounds = np.unique(np.searchsorted(last_rows, np.cumsum([0, *chunks])))
    pieces = []
    for first, stop in pairwise(bounds):
        start = np.searchsorted(row_step, row_step[last_rows[first]] - window + 1)
        rows = slice(int(start), int(last_rows[stop - 1]) + 1)
        pieces.append(Piece(rows, row_step[rows], last_rows[first:stop]))
    return pieces


@dataclass(frozen=True, eq=False)
class Folded:
    """An array with time last, seen as (outer, time, inner) in the order of its memory."""

    values: np.ndarray
    order: tuple[int, ...]
    shape: tuple[int, ...]  # in that order

    @classmethod
    def of(cls, array: np.ndarray, missing_values: tuple[float, ...] = ()) -> "Folded":
        order = tuple(int(a) for a in np.argsort([-abs(s) for s in array.strides], kind="stable"))
        values = read_only(array.transpose(order), float_type(array.dtype))
        for code in missing_values:
            values = read_only(np.where(is_code(values, code), np.nan, values), values.dtype)
        time = order.index(array.ndim - 1)
        outer, inner = np.prod(values.shape[:time]), np.prod(values.shape[time + 1 :])
        return cls(values.reshape(int(outer), array.shape[-1], int(inner)), order, values.shape)

    def unfold(self, folded: np.ndarray) -> np.ndarray:
        """An array on (outer, any, inner), with the cells' own axes and then the other."""
        shape = list(self.shape)
        shape[self.order.index(len(shape) - 1)] = folded.shape[1]
        return folded.reshape(shape).transpose(np.argsort(self.order))


def float_type(dtype: np.dtype) -> type[np.floating]:
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def reduce(values: np.ndarray, bounds: np.ndarray) -> Reduced:
    shape = (values.shape[0], len(bounds) - 1, values.shape[2])
    highest, lowest = np.empty(shape, values.dtype), np.empty(shape, values.dtype)
    out = Reduced(highest, lowest, np.empty(shape, np.int32))
    reduce_segments(read_only(values, values.dtype), read_only(bounds, np.int64), out)
    return out


def one_value_a_step(raw: np.ndarray, piece: Piece, recipe: Recipe) -> np.ndarray:
    """The folded series at the piece's own steps: `raw` itself, if nothing needs doing."""
    if recipe.statistic:
        out = np.empty((raw.shape[0], len(piece.last_rows), raw.shape[2]), raw.dtype)
        windows = Windows(
            read_only(piece.row_step, np.int64),
            read_only(recipe.is_real(piece.rows), bool),
            read_only(piece.last_rows - piece.rows.start, np.int64),
            read_only(recipe.needed_at(piece.steps), np.int64),
            recipe.window,
            recipe.statistic == "mean",
        )
        running_totals(raw, windows, out)
        return out
    if len(piece.last_rows) == raw.shape[1]:
        return raw
    by_step = reduce(raw, np.append(0, piece.last_rows + 1 - piece.rows.start))
    return by_step.lowest if recipe.is_minimum else by_step.highest


# MERGED: Sums and means of windows, at a cost that does not grow with their length.
#
# The steps are cut into tiles of one window's length, so a window is the end of one tile and the
# start of the next. Nothing is subtracted, and no sum depends on where a chunk began.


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
