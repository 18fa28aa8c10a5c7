"""Where the wanted values lie among a file's own chunks, so that each chunk is read only once."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.compat import ArrayKey

# The limits of what one task fetches from a remote file
FEWEST_REQUESTS, MOST_REQUESTS = 4, 4096
MOST_FETCHED_BYTES = 2**30


class Span(NamedTuple):
    """Along one axis: a stretch of the file, what is wanted of it, and where that goes."""

    source: slice
    wanted: np.ndarray | None  # Positions within the stretch, or None for all of them
    target: slice


def key_indices(key: ArrayKey, shape: Sequence[int]) -> list[np.ndarray]:
    """The indices that a key asks for along each axis. They rise, since xarray sorts them."""
    return [
        np.arange(*k.indices(size)) if isinstance(k, slice) else np.atleast_1d(k)
        for k, size in zip(key, shape, strict=True)
    ]


def drop_indexed_axes(values: np.ndarray, key: ArrayKey) -> np.ndarray:
    """The values without the axes for which the key has one integer."""
    return values.squeeze(tuple(axis for axis, k in enumerate(key) if np.isscalar(k)))


def split_axis(indices: np.ndarray, unit: int, *, joins_neighbours: bool = False) -> list[Span]:
    """A span for each chunk that holds some of the indices, or for each run of such chunks."""
    if not indices.size:
        return []
    cuts = np.flatnonzero(np.diff(indices // unit) > int(joins_neighbours)) + 1
    spans = []
    for start, stop in pairwise([0, *cuts.tolist(), len(indices)]):
        own = indices[start:stop]
        first = int(own[0])
        wanted = None if np.all(np.diff(own) == 1) else own - first
        spans.append(Span(slice(first, int(own[-1]) + 1), wanted, slice(start, stop)))
    return spans


def sources(box: Iterable[Span]) -> tuple[slice, ...]:
    return tuple(span.source for span in box)


def place(values: np.ndarray, box: Sequence[Span], part: np.ndarray) -> None:
    """Put what is wanted of a box, which was read as `part`, where it goes in `values`."""
    for axis, span in enumerate(box):
        if span.wanted is not None:
            part = part.take(span.wanted, axis)
    values[tuple(span.target for span in box)] = part


def read_by_slices(
    read: Callable[[tuple[slice, ...]], np.ndarray],
    indices: Sequence[np.ndarray],
    chunk_shape: Sequence[int],
    dtype: np.dtype,
) -> np.ndarray:
    """The values at these indices, which NetCDF's libraries would read one index at a time."""
    values = np.empty([len(own) for own in indices], dtype)
    axes = zip(indices, chunk_shape, strict=True)
    for box in product(*(split_axis(own, unit, joins_neighbours=True) for own, unit in axes)):
        place(values, box, read(sources(box)))
    return values


def kept_lengths(indices: np.ndarray, stored: int | Sequence[int]) -> tuple[int, ...]:
    """The lengths of an axis's chunks, once only these indices are left."""
    if isinstance(stored, Sequence):
        chunk = np.searchsorted(np.cumsum(stored), indices, side="right")
    else:
        chunk = indices // stored
    edges = np.flatnonzero(np.diff(chunk)) + 1
    return tuple(np.diff([0, *edges, len(indices)]).tolist())


def align_chunks(array: xr.Variable, sizes: Mapping[Hashable, int]) -> dict[Hashable, Any]:
    """Chunks of up to these sizes that end where the file's own do, even after a selection."""
    stored = array.encoding.get("preferred_chunks") or {}
    chunks: dict[Hashable, Any] = dict(sizes)
    for dim, size in sizes.items():
        if isinstance(stored.get(dim), tuple) and sum(stored[dim]) == array.sizes[dim]:
            chunks[dim] = join_lengths(stored[dim], size)
    return chunks


def join_lengths(lengths: Iterable[int], size: int) -> tuple[int, ...]:
    """Chunks of up to this size, each made of whole chunks of these lengths."""
    joined: list[int] = []
    for length in lengths:
        if joined and joined[-1] + length <= size:
            joined[-1] += length
        else:
            joined.append(length)
    return tuple(joined)


def count_stored_bytes(array: xr.Variable) -> int:
    """The size, uncompressed, of all the file's own chunks that hold a part of the array."""
    counts = _count_stored_chunks(array)
    return math.prod(counts.values()) * _stored_chunk_bytes(array) if counts else array.nbytes


def _count_stored_chunks(array: xr.Variable) -> dict[Hashable, int]:
    """How many of the file's own chunks the array touches along each dimension, if known."""
    stored = array.encoding.get("preferred_chunks") or {}
    if set(stored) != set(array.dims) or not _stored_chunk_bytes(array):
        return {}
    return {
        dim: len(own) if isinstance(own, tuple) else -(-array.sizes[dim] // own)
        for dim, own in stored.items()
    }


def _stored_chunk_bytes(array: xr.Variable) -> int:
    shape = array.encoding.get("chunks") or array.encoding.get("chunksizes") or (0,)
    itemsize = np.dtype(array.encoding.get("dtype", array.dtype)).itemsize
    return math.prod(int(np.max(size)) for size in shape) * itemsize


def limit_requests(
    array: xr.Variable, sizes: Mapping[Hashable, int], dim: Hashable, n_parts: int
) -> dict[Hashable, int]:
    """Smaller chunks, if a task would fetch too much from a remote file.

    One cell's whole series is small, but it may take a request for every hour. That must be many
    tasks, for threads to share, for progress to show, and for a checkpoint to keep.
    """
    counts, chunks = _count_stored_chunks(array), dict(sizes)
    if not counts or not array.size:
        return chunks
    # A power of two, so that the chunks seldom move as an archive grows.
    share = 2 ** int(math.log2(max(math.prod(counts.values()) / n_parts, FEWEST_REQUESTS)))
    most = min(share, MOST_REQUESTS, max(MOST_FETCHED_BYTES // _stored_chunk_bytes(array), 1))
    units = {d: int(np.max(array.encoding["preferred_chunks"][d])) for d in sizes}
    taken = {d: min(-(-size // units[d]), counts[d]) for d, size in sizes.items()}
    for name in sorted(sizes, key=lambda d: d == dim):  # Time is shortened last.
        affordable = max(most * taken[name] // math.prod(taken.values()), 1)
        if affordable < taken[name]:
            taken[name], chunks[name] = affordable, affordable * units[name]
    return chunks
