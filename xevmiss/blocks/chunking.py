"""The chunks in which to read an array that dask does not hold."""

import math
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.stats.sweep import Slabs
from xevmiss.stats.threads import n_threads

CHUNK_BYTES = 64 * 2**20
# Each chunk leaves a few numbers for each cell, so it should hold many more steps than that.
WANTED_STEPS = 366
WORTH_A_THREAD = 8 * 2**20


def reading_chunks(array: xr.DataArray | xr.Variable, dim: Hashable) -> dict[Hashable, int]:
    """Chunk sizes that are whole multiples of the file's own, and neither tiny nor huge."""
    stored = array.encoding.get("preferred_chunks") or {}
    unit = {d: min(int(np.max(stored.get(d, 1))), max(n, 1)) for d, n in array.sizes.items()}
    chunks = dict(unit)
    budget = CHUNK_BYTES // max(array.dtype.itemsize, 4)

    def grow(name: Hashable, limit: int) -> None:
        room = budget // math.prod(size for d, size in chunks.items() if d != name)
        wanted = min(room, limit)
        whole = (
            array.sizes[name] if wanted >= array.sizes[name] else wanted // unit[name] * unit[name]
        )
        chunks[name] = max(whole, chunks[name])

    grow(dim, WANTED_STEPS)
    for name in reversed(array.dims):  # The last dimension is the one that lies together on disk.
        grow(name, array.sizes[name])
    return chunks


def as_slabs(variable: xr.Variable, dim: Hashable, makes_copies: bool) -> Slabs:
    """The variable with time last, to be read a slab at a time."""
    is_in_memory = getattr(variable, "_in_memory", False)
    sizes = reading_chunks(variable, dim)
    if (
        is_in_memory
        and not makes_copies
        and variable.dtype.char in "fd"
        and variable.dtype.isnative
    ):
        strides = np.abs(variable.values.strides) * (np.array(variable.shape) > 1)
        if variable.values.transpose(np.argsort(-strides)).flags.c_contiguous:
            slowest = variable.dims[strides.argmax()]
            n_slabs = min(n_threads(), variable.nbytes // WORTH_A_THREAD + 1)
            sizes = {**variable.sizes, slowest: -(-variable.sizes[slowest] // n_slabs)}
    dims = (*(d for d in variable.dims if d != dim), dim)
    chunks = tuple(_split(variable.sizes[d], sizes[d]) for d in dims)
    return Slabs(partial(_read, variable, dims), chunks, variable.dtype, is_in_memory)


def _split(length: int, size: int) -> tuple[int, ...]:
    return tuple(min(size, length - start) for start in range(0, length, size))


def _read(
    variable: xr.Variable, dims: tuple[Hashable, ...], index: tuple[slice, ...]
) -> np.ndarray:
    slab = variable.isel(dict(zip(dims, index, strict=True)))
    return slab.values.transpose(slab.get_axis_num(dims))
