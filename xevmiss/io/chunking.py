"""The chunks in which to read an array that dask does not hold."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

CHUNK_BYTES = 64 * 2**20
# Each chunk leaves a few numbers for each cell, so it should hold many more steps than that.
WANTED_STEPS = 366
WORTH_A_TASK = 8 * 2**20


def reading_chunks(
    array: xr.DataArray | xr.Variable, dim: Hashable, n_parts: int = 1
) -> dict[Hashable, int]:
    """Chunk sizes that are whole multiples of the file's own, and neither tiny nor huge.

    An array that would fill few is cut into about `n_parts`, for threads to share.
    """
    stored = array.encoding.get("preferred_chunks") or {}
    unit = {d: min(int(np.max(stored.get(d, 1))), max(n, 1)) for d, n in array.sizes.items()}
    chunks = dict(unit)
    itemsize = max(array.dtype.itemsize, 4)
    share = max(-(-array.size // n_parts), WORTH_A_TASK // itemsize)
    budget = min(CHUNK_BYTES // itemsize, share)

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
