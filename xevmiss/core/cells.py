"""Arrays over any grid, seen as one list of cells and taken a batch at a time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xevmiss.core.compilation import read_only

BATCH_VALUES = 200_000  # A batch of each table stays in the processor's cache.


class Cells:
    """Named arrays that broadcast against each other, ahead of each one's own last axes."""

    def __init__(self, arrays: dict[str, Any], n_own_axes: dict[str, int]) -> None:
        arrays = {name: np.asarray(array) for name, array in arrays.items()}
        splits = {name: array.ndim - n_own_axes[name] for name, array in arrays.items()}
        self.shape = np.broadcast_shapes(*(arrays[name].shape[:k] for name, k in splits.items()))
        self.size = math.prod(self.shape)
        self.arrays = {}
        for name, array in arrays.items():
            own = array.shape[splits[name] :]
            self.arrays[name] = np.broadcast_to(array, self.shape + own).reshape(self.size, *own)

    def take(
        self, name: str, batch: slice, dtype: DTypeLike = np.float64, sign: float = 1.0
    ) -> Any:
        part = self.arrays[name][batch]
        return read_only(part if sign == 1.0 else part * sign, dtype)

    def take_distinct(self, name: str, batch: slice, dtype: DTypeLike = np.float64) -> Any:
        """Only one row, of an array that is the same in every cell."""
        return self.take(name, slice(1) if self.arrays[name].strides[0] == 0 else batch, dtype)

    def stack(self, names: Sequence[str], batch: slice, own: tuple[int, ...] = ()) -> np.ndarray:
        """Several arrays side by side, on (cell, name, ...). There may be none."""
        stacked = np.empty((batch.stop - batch.start, len(names), *own))
        for k, name in enumerate(names):
            stacked[:, k] = self.arrays[name][batch]
        return read_only(stacked)

    def blank(self, *own: int, fill: float = np.nan, dtype: DTypeLike = np.float64) -> np.ndarray:
        return np.full((self.size, *own), fill, dtype)

    def restore(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self.shape + array.shape[1:])


def batch_size(n_blocks: int, work_per_block: int = 1) -> int:
    return max(BATCH_VALUES // (max(n_blocks, 1) * work_per_block), 1)
