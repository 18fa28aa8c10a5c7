"""Which steps could have been observed, and to which block each belongs.

Steps are numbered along a regular grid that is never built, so its length costs nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# A block counts as whole if this much of it lies inside the record.
WHOLE_ENOUGH = 0.9


@dataclass(frozen=True, eq=False)
class Runs:
    """Sorted, disjoint runs of steps, each from its start up to its stop."""

    start: np.ndarray
    stop: np.ndarray

    def find(self, steps: np.ndarray) -> np.ndarray:
        """The run that holds each step, or -1."""
        run = np.searchsorted(self.start, steps, side="right") - 1
        return np.where(steps < np.append(self.stop, 0)[run], run, -1)

    def count_before(self, steps: np.ndarray) -> np.ndarray:
        """How many of the runs' steps come before each step."""
        run = np.maximum(np.searchsorted(self.start, steps, side="right") - 1, 0)
        length = self.stop - self.start
        return (np.cumsum(length) - length)[run] + np.clip(steps - self.start[run], 0, length[run])

    def step_at(self, counts: np.ndarray) -> np.ndarray:
        """The step that has so many of the runs' steps before it."""
        before = self.count_before(self.start)
        run = np.searchsorted(before, counts, side="right") - 1
        return self.start[run] + counts - before[run]

    def within(self, other: "Runs") -> "Runs":
        edges = np.unique(np.concatenate([self.start, self.stop, other.start, other.stop]))
        is_shared = (self.find(edges[:-1]) >= 0) & (other.find(edges[:-1]) >= 0)
        return Runs(edges[:-1][is_shared], edges[1:][is_shared])


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks that a record's time axis touches."""

    row_step: np.ndarray  # Sorted. Several rows share a step only under `step=`.
    possible: Runs
    block_start: np.ndarray  # A block holds the possible steps from its start to the next one's.
    keeps_edges: bool
    steps_per_day: float  # 1 if there are no dates

    @cached_property
    def offsets(self) -> np.ndarray:
        """The number of possible steps before each block, and before the end."""
        return self.possible.count_before(np.append(self.block_start, self.possible.stop[-1]))

    @cached_property
    def n_possible(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def row_block(self) -> np.ndarray:
        """-1 for a row that is in no block."""
        run_block = np.searchsorted(self.block_start, self.possible.start, side="right") - 1
        edges = np.column_stack([self.possible.start, self.possible.stop]).ravel()
        rows = np.diff(np.searchsorted(self.row_step, edges), prepend=0, append=len(self.row_step))
        blocks = np.full(len(rows), -1)
        blocks[1::2] = run_block
        return np.repeat(blocks, rows)

    @cached_property
    def row_position(self) -> np.ndarray:
        """Each row's place among the possible steps of its block."""
        return self.possible.count_before(self.row_step) - self.offsets[self.row_block]

    @cached_property
    def in_table(self) -> slice:
        """The blocks that are inside the time axis."""
        inside = np.flatnonzero(self.in_record(self.row_step[0], self.row_step[-1]))
        return slice(inside[0], inside[-1] + 1) if len(inside) else slice(0, 0)

    @cached_property
    def first_steps(self) -> np.ndarray:
        return self.possible.start[np.searchsorted(self.possible.start, self.block_start)]

    @cached_property
    def last_steps(self) -> np.ndarray:
        following = np.append(self.block_start[1:], self.possible.stop[-1])
        return self.possible.stop[np.searchsorted(self.possible.start, following) - 1] - 1

    def in_record(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """For records that run from a first step to a last, which blocks lie inside them."""
        start = self.possible.count_before(np.asarray(first))[..., None].astype(np.int64)
        stop = self.possible.count_before(np.asarray(last) + 1)[..., None].astype(np.int64)
        needed = 1 if self.keeps_edges else np.ceil(WHOLE_ENOUGH * self.n_possible - 1e-9)
        needed = np.asarray(needed, np.int64)
        reaches_in = (start <= self.offsets[1:] - needed) & (stop >= self.offsets[:-1] + needed)
        return reaches_in & (stop - start >= needed)
