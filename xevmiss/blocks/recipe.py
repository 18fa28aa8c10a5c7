"""How raw values become the series whose extremes are wanted."""

from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

Statistic = Literal["sum", "mean"]


@dataclass(frozen=True, eq=False)
class Recipe:
    is_minimum: bool = False
    window: int = 1  # in steps
    statistic: Statistic | None = None  # With none, a step gives its most extreme value.
    missing_values: tuple[float, ...] = ()
    # The fewest values with which a window counts, and the steps from which each number holds.
    n_needed: np.ndarray = field(default_factory=partial(np.ones, 1, np.int64))
    needed_from: np.ndarray = field(default_factory=partial(np.zeros, 1, np.int64))
    # Rows that only stand for absent steps, so that a window can end there.
    stand_ins: np.ndarray = field(default_factory=partial(np.empty, 0, np.int64))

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
