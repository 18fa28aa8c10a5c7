"""Apply a function to every cell of a grid: in batches, on threads, or lazily with dask."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask.array
import dask.config
import dask.local
import dask.system
import dask.threaded
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xevmiss.core.jit import read_only

# MERGED: Apply a function of plain cells to labelled variables, lazily if any of them is lazy.


# Dimensions that belong to one cell, and so are never split among tasks.
OWN_DIMS = ("block", "rank", "parameter", "other_parameter", "target")


def is_lazy(variables: Mapping[Any, xr.Variable]) -> bool:
    return any(variable.chunks is not None for variable in variables.values())


def apply_to_cells(
    function: Callable[..., dict[str, np.ndarray]],
    inputs: Mapping[str, xr.Variable],
    outputs: Mapping[str, tuple[type, tuple[str, ...]]],
    new_sizes: Mapping[Hashable, int] | None = None,
) -> dict[str, xr.Variable]:
    """Call `function(cells, threaded=...)` once for each chunk. Outputs give dtype and own dims."""
    own = {name: [dim for dim in OWN_DIMS if dim in v.dims] for name, v in inputs.items()}
    lazy = is_lazy(inputs)
    variables = _chunked_alike(inputs) if lazy else list(inputs.values())
    n_own = {name: len(dims) for name, dims in own.items()}
    results = xr.apply_ufunc(
        partial(_on_arrays, function, n_own, tuple(outputs), not lazy),
        *variables,
        input_core_dims=list(own.values()),
        output_core_dims=[dims for _, dims in outputs.values()],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={
            "output_sizes": dict(new_sizes or {}),
            "meta": tuple(np.empty(0, dtype) for dtype, _ in outputs.values()),
        },
    )
    return dict(zip(outputs, results, strict=True))


def _chunked_alike(inputs: Mapping[str, xr.Variable]) -> list[xr.Variable]:
    chunks: dict[Hashable, Any] = dict.fromkeys(OWN_DIMS, -1)
    for variable in inputs.values():
        chunks = dict(variable.chunksizes) | chunks
    return [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in inputs.values()]


def _on_arrays(
    function: Callable[..., dict[str, np.ndarray]],
    n_own: dict[str, int],
    outputs: tuple[str, ...],
    threaded: bool,
    *arrays: np.ndarray,
) -> tuple[np.ndarray, ...]:
    results = function(Cells(dict(zip(n_own, arrays, strict=True)), n_own), threaded=threaded)
    return tuple(results[name] for name in outputs)


# MERGED: Arrays over any grid, seen as one list of cells and taken a batch at a time.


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


# MERGED: Share work on in-memory arrays among dask's threads.


SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")


def n_threads() -> int:
    """As many as dask's settings allow."""
    if dask.config.get("scheduler", None) in SERIAL_SCHEDULERS:
        return 1
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def run_here(tasks: dict[Any, Any], keys: list[Any]) -> Any:
    """Run a graph in this process. Even with a cluster open, the data is already here."""
    if n_threads() == 1:
        return dask.local.get_sync(tasks, keys)
    return dask.threaded.get(tasks, keys, num_workers=n_threads())


def even_size(n: int, most: int, n_workers: int) -> int:
    """The size of equal parts of n things, so many that no worker is left waiting at the end."""
    n_parts = -(-n // max(most, 1))
    if n_parts > 1:
        n_parts = -(-n_parts // n_workers) * n_workers
    return max(-(-n // max(n_parts, 1)), 1)


def in_batches(work: Callable[[slice], None], n: int, size: int, *, threaded: bool) -> None:
    """Call `work` on slices that cover n cells. Inside a dask task, `threaded` must be False."""
    size = even_size(n, size, n_threads() if threaded else 1)
    batches = [slice(start, min(start + size, n)) for start in range(0, n, size)]
    if threaded and len(batches) > 1 and n_threads() > 1:
        tasks = {("batch", k): (partial(work, batch),) for k, batch in enumerate(batches)}
        run_here(tasks, list(tasks))
        return
    for batch in batches:
        work(batch)


# MERGED: Means over stretches of the last axis, lazily if the array is lazy.


MaybeLazy: TypeAlias = np.ndarray | dask.array.Array


def segment_means(values: MaybeLazy, edges: np.ndarray) -> MaybeLazy:
    """The mean of the finite values from each edge to the next. Edges rise from 0 to the end."""
    if not isinstance(values, dask.array.Array):
        return _means(values, edges)
    cuts = np.unique(np.searchsorted(edges, np.cumsum([0, *values.chunks[-1]])))
    whole = values.rechunk({values.ndim - 1: tuple(np.diff(edges[cuts]).tolist())})
    chunks = (*whole.chunks[:-1], tuple(np.diff(cuts).tolist()))
    meta = np.empty((0,) * values.ndim)
    return whole.map_blocks(_chunk_means, edges=edges, cuts=cuts, chunks=chunks, meta=meta)


def _chunk_means(
    values: np.ndarray, edges: np.ndarray, cuts: np.ndarray, block_id: tuple[int, ...]
) -> np.ndarray:
    own = edges[cuts[block_id[-1]] : cuts[block_id[-1] + 1] + 1]
    return _means(values, own - own[0])


def _means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(values)
    count = np.add.reduceat(is_finite, edges[:-1], axis=-1, dtype=np.int32)
    total = np.add.reduceat(np.where(is_finite, values, 0), edges[:-1], axis=-1, dtype=np.float64)
    return total / np.where(count, count, np.nan)
