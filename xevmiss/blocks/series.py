"""From a chunk of the raw record to the series whose extremes are wanted: one value a step."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from xevmiss.blocks.kernels.running_totals import Windows, running_totals
from xevmiss.blocks.kernels.segments import Reduced, reduce_segments
from xevmiss.blocks.recipe import Recipe
from xevmiss.core.compilation import read_only
from xevmiss.io.conversion import is_code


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
