"""Apply a function to every cell of a grid: in batches, on threads, or lazily with dask.

`apply_to_cells` takes the labels off, and gives a function the arrays of one chunk as `Cells`.
That function calls a kernel on a batch of cells at a time, through `run_in_batches`. Kernels are
serial, so all threads are dask's: one for each chunk of a lazy array, or else one for each batch.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeAlias

import dask.array
import dask.config
import dask.threaded
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xevmiss.core.compat import cpu_count
from xevmiss.core.interrupts import STOPPING
from xevmiss.core.jit import read_only
from xevmiss.core.progress import Stage

# Dimensions that belong to one cell, and so are never split among tasks.
CORE_DIMS = ("block", "rank", "parameter", "other_parameter", "target", "life_year")
BATCH_VALUES = 200_000  # A batch of each table stays in the processor's cache.
SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")

MaybeLazy: TypeAlias = np.ndarray | dask.array.Array


class Cells:
    """Named arrays over a grid, seen as one list of cells.

    Each array may end in core axes, such as the blocks. Its other axes are those of the grid, and
    broadcast against the other arrays'.
    """

    def __init__(self, arrays: dict[str, Any], n_core_axes: dict[str, int]) -> None:
        arrays = {name: np.asarray(array) for name, array in arrays.items()}
        splits = {name: array.ndim - n_core_axes[name] for name, array in arrays.items()}
        self.shape = np.broadcast_shapes(*(arrays[name].shape[:k] for name, k in splits.items()))
        self.size = math.prod(self.shape)
        self.arrays = {}
        for name, array in arrays.items():
            core = array.shape[splits[name] :]
            self.arrays[name] = np.broadcast_to(array, self.shape + core).reshape(self.size, *core)

    def take(
        self, name: str, batch: slice, dtype: DTypeLike = np.float64, sign: float = 1.0
    ) -> Any:
        """A batch of one array, times `sign`, in the form that kernels take."""
        part = self.arrays[name][batch]
        return read_only(part if sign == 1.0 else part * sign, dtype)

    def take_distinct(self, name: str, batch: slice, dtype: DTypeLike = np.float64) -> Any:
        """As `take`, but only one row if the array is the same in every cell."""
        return self.take(name, slice(1) if self.arrays[name].strides[0] == 0 else batch, dtype)

    def stack(self, names: Sequence[str], batch: slice, own: tuple[int, ...] = ()) -> np.ndarray:
        """Several arrays side by side, on (cell, name, ...). There may be none."""
        stacked = np.empty((batch.stop - batch.start, len(names), *own))
        for k, name in enumerate(names):
            stacked[:, k] = self.arrays[name][batch]
        return read_only(stacked)

    def blank(self, *own: int, fill: float = np.nan, dtype: DTypeLike = np.float64) -> np.ndarray:
        """A new array for a result, with a row of this shape for each cell."""
        return np.full((self.size, *own), fill, dtype)

    def restore(self, array: np.ndarray) -> np.ndarray:
        """An array with a row for each cell, put back on the grid."""
        return array.reshape(self.shape + array.shape[1:])


def is_lazy(variables: Mapping[Any, xr.Variable]) -> bool:
    return any(variable.chunks is not None for variable in variables.values())


def apply_to_cells(
    function: Callable[..., dict[str, np.ndarray]],
    inputs: Mapping[str, xr.Variable],
    outputs: Mapping[str, tuple[type, tuple[str, ...]]],
    new_sizes: Mapping[Hashable, int] | None = None,
) -> dict[str, xr.Variable]:
    """Call `function(cells, threaded=...)` once for each chunk, lazily if any input is lazy.

    `outputs` gives the dtype and the core dimensions of each result, and `new_sizes` the sizes of
    any dimensions that no input has.
    """
    core_dims = {name: [dim for dim in CORE_DIMS if dim in v.dims] for name, v in inputs.items()}
    lazy = is_lazy(inputs)
    variables = _unify_chunks(inputs) if lazy else list(inputs.values())
    n_core_axes = {name: len(dims) for name, dims in core_dims.items()}
    results = xr.apply_ufunc(
        partial(_apply_to_arrays, function, n_core_axes, tuple(outputs), not lazy),
        *variables,
        input_core_dims=list(core_dims.values()),
        output_core_dims=[dims for _, dims in outputs.values()],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={
            "output_sizes": dict(new_sizes or {}),
            "meta": tuple(np.empty(0, dtype) for dtype, _ in outputs.values()),
        },
    )
    return dict(zip(outputs, results, strict=True))


def _unify_chunks(inputs: Mapping[str, xr.Variable]) -> list[xr.Variable]:
    """The inputs, with each dimension chunked as in the first that has chunks along it."""
    chunks: dict[Hashable, Any] = dict.fromkeys(CORE_DIMS, -1)
    for variable in inputs.values():
        chunks = dict(variable.chunksizes) | chunks
    return [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in inputs.values()]


def _apply_to_arrays(
    function: Callable[..., dict[str, np.ndarray]],
    n_core_axes: dict[str, int],
    outputs: tuple[str, ...],
    threaded: bool,
    *arrays: np.ndarray,
) -> tuple[np.ndarray, ...]:
    results = function(
        Cells(dict(zip(n_core_axes, arrays, strict=True)), n_core_axes), threaded=threaded
    )
    return tuple(results[name] for name in outputs)


# Sharing work on arrays in memory among dask's threads


def batch_size(n_blocks: int, work_per_block: int = 1) -> int:
    """How many cells to put in a batch."""
    return max(BATCH_VALUES // (max(n_blocks, 1) * work_per_block), 1)


def n_threads() -> int:
    """As many threads as dask's settings allow."""
    if dask.config.get("scheduler", None) in SERIAL_SCHEDULERS:
        return 1
    return int(dask.config.get("num_workers", None) or cpu_count())


def run_locally(tasks: dict[Any, Any], keys: list[Any]) -> Any:
    """Run a graph in this process. Even with a cluster open, the data is already here."""
    if n_threads() == 1:
        return dask.get(tasks, keys)
    return dask.threaded.get(tasks, keys, num_workers=n_threads())


def even_size(n: int, most: int, n_workers: int) -> int:
    """The size, up to `most`, of equal parts of n things that the workers can share evenly."""
    n_parts = -(-n // max(most, 1))
    if n_parts > 1:
        n_parts = -(-n_parts // n_workers) * n_workers
    return max(-(-n // max(n_parts, 1)), 1)


def run_in_batches(work: Callable[[slice], None], n: int, size: int, *, threaded: bool) -> None:
    """Call `work` on slices that cover n cells. Inside a dask task, `threaded` must be False."""
    size = even_size(n, size, n_threads() if threaded else 1)
    batches = [slice(start, min(start + size, n)) for start in range(0, n, size)]
    progress = Stage(total=len(batches))

    def run(batch: slice) -> None:
        if STOPPING.is_set():  # One chunk's batches may take minutes.
            raise KeyboardInterrupt
        work(batch)
        progress.advance()

    with progress if threaded else nullcontext():
        if threaded and len(batches) > 1 and n_threads() > 1:
            tasks = {("batch", k): (partial(run, batch),) for k, batch in enumerate(batches)}
            run_locally(tasks, list(tasks))
        else:
            for batch in batches:
                run(batch)


# Means over segments of the last axis


def segment_means(values: MaybeLazy, edges: np.ndarray) -> MaybeLazy:
    """The mean of the finite values from each edge to the next. Edges rise from 0 to the end."""
    if not isinstance(values, dask.array.Array):
        return _means(values, edges)
    # Move each boundary between chunks to an edge, so that no segment is split.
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
