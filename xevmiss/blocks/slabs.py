"""An array that dask does not hold, cut into slabs for the sweep."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.blocks.sweep import Slabs
from xevmiss.core.threads import n_threads
from xevmiss.io.chunking import reading_chunks

WORTH_A_THREAD = 8 * 2**20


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
