"""From a piece of the raw record to the series whose extremes are wanted: one value a step.

Usually that series is the record itself. Otherwise a `Recipe` says how to make it: codes become
gaps, the rows of one step are combined, and windows are summed or averaged.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xevmiss.blocks.layout import Layout
from xevmiss.blocks.options import Statistic
from xevmiss.blocks.segments import segment_ranges
from xevmiss.core.elementary import choose
from xevmiss.core.jit import entry_point, inlined, read_only
from xevmiss.io.options import is_code

Value = TypeVar("Value")

# Windows are summed for a strip of cells at a time, as wide as lets its sums stay in the cache.
CACHED_SUMS = 2**15
NARROWEST_STRIP = 1024


@dataclass(frozen=True, eq=False)
class Recipe:
    """How raw values become the series whose extremes are wanted."""

    sign: float = 1.0  # -1 for minima
    window: int = 1  # in steps
    statistic: Statistic | None = None  # With none, a step gives its most extreme value.
    missing_values: tuple[float, ...] = ()
    # From step `needed_from[k]` on, a window counts if it has at least `n_needed[k]` values.
    n_needed: np.ndarray = field(default_factory=partial(np.ones, 1, np.int64))
    needed_from: np.ndarray = field(default_factory=partial(np.zeros, 1, np.int64))
    # Rows that only stand for absent steps, so that a window can end there.
    stand_ins: np.ndarray = field(default_factory=partial(np.empty, 0, np.int64))

    @property
    def is_minimum(self) -> bool:
        return self.sign < 0

    @property
    def makes_copies(self) -> bool:
        return bool(self.statistic or self.missing_values)

    def needed_at(self, steps: np.ndarray) -> np.ndarray:
        return self.n_needed[np.searchsorted(self.needed_from[1:], steps, side="right")]

    def is_real(self, rows: slice) -> np.ndarray:
        flags = np.ones(rows.stop - rows.start, bool)
        first, stop = np.searchsorted(self.stand_ins, [rows.start, rows.stop])
        flags[self.stand_ins[first:stop] - rows.start] = False
        return flags


def as_maxima(values: np.ndarray, recipe: Recipe) -> np.ndarray:
    """The values times the recipe's sign, without a copy if that is 1."""
    return -values if recipe.is_minimum else values


@dataclass(frozen=True, eq=False)
class Piece:
    """The part of the time axis that one task reduces: the steps that end in one chunk."""

    rows: slice  # These may reach back into earlier chunks, for a window or a split step.
    row_step: np.ndarray  # The step of each of those rows
    last_rows: np.ndarray  # The last row of each of its own steps, along the whole axis
    block: np.ndarray  # The block of each of its own steps, or -1
    part: np.ndarray  # The part of that block in which the step lies
    n_steps_before: int  # How many steps the earlier pieces have

    @cached_property
    def steps(self) -> np.ndarray:
        return self.row_step[self.last_rows - self.rows.start]


def cut_pieces(layout: Layout, chunks: Sequence[int], window: int) -> list[Piece]:
    """One piece for each chunk in which a step ends."""
    row_step, block, part = layout.row_step, layout.row_block, layout.row_part
    last_rows = np.append(np.flatnonzero(np.diff(row_step)), len(row_step) - 1)
    bounds = np.unique(np.searchsorted(last_rows, np.cumsum([0, *chunks])))
    pieces = []
    for first, stop in pairwise(bounds.tolist()):
        own = last_rows[first:stop]
        start = np.searchsorted(row_step, row_step[own[0]] - window + 1)
        rows = slice(int(start), int(own[-1]) + 1)
        pieces.append(Piece(rows, row_step[rows], own, block[own], part[own], first))
    return pieces


@dataclass(frozen=True, eq=False)
class FoldedArray:
    """An array with time last, seen as (outer, time, inner) in the order of its memory.

    The kernels can then read a record with any number and order of axes, without a copy.
    """

    values: np.ndarray
    order: tuple[int, ...]  # The array's axes, from the slowest in memory to the fastest
    shape: tuple[int, ...]  # The array's shape, in that order

    @classmethod
    def of(cls, array: np.ndarray, missing_values: tuple[float, ...] = ()) -> "FoldedArray":
        order = tuple(int(a) for a in np.argsort([-abs(s) for s in array.strides], kind="stable"))
        values = read_only(array.transpose(order), float_type(array.dtype))
        for code in missing_values:
            values = read_only(np.where(is_code(values, code), np.nan, values), values.dtype)
        time = order.index(array.ndim - 1)
        outer, inner = np.prod(values.shape[:time]), np.prod(values.shape[time + 1 :])
        return cls(values.reshape(int(outer), array.shape[-1], int(inner)), order, values.shape)

    def unfold(self, folded: np.ndarray) -> np.ndarray:
        """Give an array on (outer, any, inner) the cells' own axes, with `any` after them."""
        shape = list(self.shape)
        shape[self.order.index(len(shape) - 1)] = folded.shape[1]
        return folded.reshape(shape).transpose(np.argsort(self.order))


def float_type(dtype: np.dtype) -> type[np.floating]:
    """The smaller of the two floating types that holds the record's values exactly."""
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


class unlocked_cached_property(cached_property[Value]):
    """Python 3.11's own has one lock for all instances, so threads would read one at a time."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


@dataclass(frozen=True, eq=False)
class Reading:
    """A piece's values, which are not read unless a search asks for them."""

    load: Callable[[], np.ndarray]
    piece: Piece
    recipe: Recipe

    @unlocked_cached_property
    def raw(self) -> FoldedArray:
        return FoldedArray.of(self.load(), self.recipe.missing_values)

    @unlocked_cached_property
    def series(self) -> np.ndarray:
        """One value for each of the piece's own steps, on (outer, step, inner)."""
        raw, piece, recipe = self.raw.values, self.piece, self.recipe
        if recipe.statistic:
            return _window_statistic(raw, piece, recipe)
        if len(piece.last_rows) == raw.shape[1]:
            return raw
        by_step = segment_ranges(raw, np.append(0, piece.last_rows + 1 - piece.rows.start))
        return by_step.lowest if recipe.is_minimum else by_step.highest

    @unlocked_cached_property
    def by_cell(self) -> np.ndarray:
        """The series on (cell, step), with the cells numbered in C order."""
        return self.raw.unfold(self.series).reshape(-1, self.series.shape[1])


# Sums and means of windows


class WindowEnds(NamedTuple):
    """Where the wanted windows end, and when each of them counts."""

    row_step: np.ndarray
    is_real: np.ndarray  # Whether each row is the record's, and no stand-in for an absent step
    last_rows: np.ndarray  # of the windows that are wanted
    n_needed: np.ndarray  # The fewest values with which each of those counts
    length: int  # in steps
    is_mean: bool


class PartialSums(NamedTuple):
    """Sums of the observed values, and their numbers, on (row, cell)."""

    sums: np.ndarray
    counts: np.ndarray


def _window_statistic(raw: np.ndarray, piece: Piece, recipe: Recipe) -> np.ndarray:
    out = np.empty((raw.shape[0], len(piece.last_rows), raw.shape[2]), raw.dtype)
    windows = WindowEnds(
        read_only(piece.row_step, np.int64),
        read_only(recipe.is_real(piece.rows), bool),
        read_only(piece.last_rows - piece.rows.start, np.int64),
        read_only(recipe.needed_at(piece.steps), np.int64),
        recipe.window,
        recipe.statistic == "mean",
    )
    running_totals(raw, windows, out)
    return out


@entry_point
def running_totals(values: np.ndarray, windows: WindowEnds, out: np.ndarray) -> None:
    """Sum or average each window, at a cost that does not grow with its length.

    The steps are cut into tiles of one window's length, so a window is the end of one tile and the
    start of the next. Nothing is subtracted, and no sum depends on where a chunk began.

    `values` is on (outer, row, inner), and `out` on (outer, window, inner).
    """
    steps, length = windows.row_step, windows.length
    longest = first = 0
    while length > 1 and first < len(steps):
        stop = _tile_end(steps, first, length)
        longest, first = max(longest, stop - first), stop
    width = min(values.shape[2], max(CACHED_SUMS // (longest + 1), NARROWEST_STRIP))
    head = PartialSums(np.zeros((1, width)), np.zeros((1, width), np.int32))
    tails = PartialSums(np.zeros((longest + 1, width)), np.zeros((longest + 1, width), np.int32))
    for outer in range(values.shape[0]):
        if width == 1:  # Passing 1 as a constant lets the compiler remove the inner loops.
            _total_strip(values[outer], windows, 0, 1, head, tails, out[outer])
            continue
        for start in range(0, values.shape[2], max(width, 1)):
            n_cells = min(width, values.shape[2] - start)
            _total_strip(values[outer], windows, start, n_cells, head, tails, out[outer])


@inlined
def _tile_end(steps: np.ndarray, row: int, length: int) -> int:
    """The first row after the tile that holds this one."""
    limit = (steps[row] // length + 1) * length
    while row < len(steps) and steps[row] < limit:
        row += 1
    return row


@inlined
def _total_strip(
    values: np.ndarray,
    windows: WindowEnds,
    start: int,
    width: int,
    head: PartialSums,
    tails: PartialSums,
    out: np.ndarray,
) -> None:
    """Fill `out` for the `width` cells from `start` on.

    `head` holds the total of the current tile so far. `tails` holds the totals of the previous tile
    from each of its rows to its end.
    """
    steps, is_real, last_rows, n_needed, length, is_mean = windows
    sums, counts = head
    tail_sums, tail_counts = tails
    previous = first = oldest = done = 0
    for i in range(width):
        tail_sums[0, i], tail_counts[0, i] = 0.0, 0
    while first < len(steps):
        stop = _tile_end(steps, first, length)
        for i in range(width):
            sums[0, i], counts[0, i] = 0.0, 0
        for row in range(first, stop):
            if is_real[row]:
                for i in range(width):
                    value, n = _value_and_count(
                        values[np.uint64(row), np.uint64(start + i)], math.inf
                    )
                    sums[0, i] += value
                    counts[0, i] += n
            if done < len(last_rows) and last_rows[done] == row:
                while steps[oldest] <= steps[row] - length:
                    oldest += 1
                k = np.uint64(min(oldest, first) - previous)
                needed = np.int32(n_needed[done])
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
            # `min` changes nothing. It hides from LLVM that the rows run backwards, since LLVM
            # would then not vectorise the loop below.
            row = min(stop - 1 - back, len(values))
            k, after = np.uint64(row - previous), np.uint64(row - previous + 1)
            limit = values.dtype.type(math.inf if is_real[row] else 0.0)
            for i in range(width):
                value, n = _value_and_count(values[np.uint64(row), np.uint64(start + i)], limit)
                tail_sums[k, i] = tail_sums[after, i] + value
                tail_counts[k, i] = tail_counts[after, i] + n
        first = stop


@inlined
def _value_and_count(value: float, limit: float) -> tuple[float, bool]:
    """What a value adds to a sum and to a count: nothing, unless its size is under the limit."""
    is_observed = abs(value) < limit
    return choose(is_observed, value, 0.0), is_observed
