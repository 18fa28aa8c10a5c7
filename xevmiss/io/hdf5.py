"""Inflate a NetCDF-4 variable's chunks on many threads. netCDF-C does it on one, under a lock.

h5py only says where the chunks lie. Each process asks it once, so nothing but a path and a name
travels to a cluster. Whatever is not understood here is left to netCDF-C.
"""

import math
import posixpath
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import deflate
import numpy as np

from xevmiss.core.compat import HDF5_LOCK, ArrayKey
from xevmiss.io.files import identify_content

if TYPE_CHECKING:
    import h5py

DEFLATE, SHUFFLE = 1, 2  # HDF5's numbers for these filters
# netCDF's prefix for a variable that has a dimension's name but is not its coordinate.
NOT_A_COORDINATE = "_nc4_non_coord_"
MOST_CHECKED = 8  # Chunks that are looked up a second way, where the listing is in doubt
STACK_BYTES = 2**18  # Smaller chunks are put in place together, up to this size.


@dataclass(frozen=True, eq=False)
class ChunkMap:
    """Where a variable's compressed chunks lie in its file, and how they are stored."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_shape: tuple[int, ...]
    is_shuffled: bool
    fill: Any
    offsets: np.ndarray  # Where each chunk starts in the file
    sizes: np.ndarray  # Each chunk's compressed size, or 0 if it was never written

    @property
    def n_bytes(self) -> int:
        return math.prod(self.chunk_shape) * self.dtype.itemsize

    @cached_property
    def unwritten(self) -> bytes:
        """What a chunk of fill values would inflate to."""
        filled = np.full((math.prod(self.chunk_shape), 1), self.fill, self.dtype).view(np.uint8)
        return (filled.T if self.is_shuffled else filled).tobytes()


def read_chunks(
    path: Path,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    key: ArrayKey,
) -> np.ndarray | None:
    """The values at this key, or None if they must be read the usual way."""
    if any(isinstance(k, np.ndarray) or getattr(k, "step", 1) not in (None, 1) for k in key):
        return None
    version = identify_content(path)
    # Where h5py and netCDF4 share one HDF5 library, as in conda, they must take turns.
    with HDF5_LOCK:
        chunks = _chunk_map(path, name, version)
    if chunks is None or chunks.shape != shape or chunks.dtype.str[1:] != dtype.str[1:]:
        return None
    wanted = [range(size)[k] for k, size in zip(key, shape, strict=True)]
    spans = [span if isinstance(span, range) else range(span, span + 1) for span in wanted]
    try:
        values = _assemble(path, chunks, spans)
    except deflate.DeflateError:  # netCDF-C will either know better, or call it damaged.
        return None
    kept = [len(span) for span in wanted if isinstance(span, range)]
    return values.reshape(kept).astype(dtype, copy=False)


@lru_cache(maxsize=64)
def _chunk_map(path: Path, name: str, version: str) -> ChunkMap | None:
    """A variable's map. `version` keeps a rewritten file from being taken for the old one."""
    import h5py

    group, base = posixpath.split(name)
    try:
        # Through a Python file, HDF5 takes no lock and shares nothing with netCDF4's handle.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            names = [n for n in (NOT_A_COORDINATE + base, base) if n in file[group]]
            is_own = isinstance(file[group].get(names[0], getlink=True), h5py.HardLink)
            if file.userblock_size or not is_own:
                return None
            return _locate_chunks(file[group][names[0]], stream)
    except (OSError, LookupError, RuntimeError, ValueError, AttributeError):
        return None


def _locate_chunks(stored: "h5py.Dataset", stream: BinaryIO) -> ChunkMap | None:
    """The map of a variable, or None unless it is plain numbers that are deflated throughout."""
    import h5py

    settings = stored.id.get_create_plist()
    filters = [settings.get_filter(k)[0] for k in range(settings.get_nfilters())]
    is_plain = stored.dtype.kind in "iuf" and stored.id.get_type() == h5py.h5t.py_create(
        stored.dtype
    )
    if filters not in ([DEFLATE], [SHUFFLE, DEFLATE]) or not is_plain:
        return None
    found: list[Any] = []
    stored.id.chunk_iter(found.append)
    if any(chunk.filter_mask for chunk in found) or not _is_listed_rightly(stored, found, stream):
        return None
    counts = [-(-size // unit) for size, unit in zip(stored.shape, stored.chunks, strict=True)]
    offsets, sizes = np.zeros((2, *counts), np.int64)
    corners = np.array([chunk.chunk_offset for chunk in found], np.int64).reshape(-1, len(counts))
    places = tuple((corners // stored.chunks).T)
    offsets[places] = [chunk.byte_offset for chunk in found]
    sizes[places] = [chunk.size for chunk in found]
    if not sizes.all() and settings.get_fill_time() == h5py.h5d.FILL_TIME_NEVER:
        return None
    return ChunkMap(
        stored.shape,
        stored.dtype,
        stored.chunks,
        SHUFFLE in filters,
        stored.fillvalue,
        offsets,
        sizes,
    )


def _is_listed_rightly(stored: "h5py.Dataset", found: list[Any], stream: BinaryIO) -> bool:
    """Whether HDF5's listing puts the chunks in their true places.

    It does not if their index is an extensible array that grows along any axis but the first. Files
    of superblock version 3 have that kind of index. An older file may have been given one later,
    so there a few chunks are compared with what HDF5 reads at their places.
    """
    unlimited = [axis for axis, size in enumerate(stored.maxshape) if size is None]
    if len(unlimited) != 1 or unlimited == [0]:
        return True
    if stored.file.id.get_create_plist().get_version()[0] >= 3:
        return False
    for chunk in found[:: -(len(found) // MOST_CHECKED + 1)]:
        stream.seek(chunk.byte_offset)
        if stream.read(chunk.size) != stored.id.read_direct_chunk(chunk.chunk_offset)[1]:
            return False
    return True


def _assemble(path: Path, chunks: ChunkMap, spans: list[range]) -> np.ndarray:
    """The values in these spans. Small chunks are stacked along the first axis, for speed."""
    values = np.empty([len(span) for span in spans], chunks.dtype)
    n_rows, *others = chunks.chunk_shape
    n_stacked = max(STACK_BYTES // chunks.n_bytes, 1)
    scratch = np.empty((n_stacked * n_rows, *others), chunks.dtype)
    along, *across = map(_overlaps, spans, chunks.chunk_shape)
    stacks = [_stack_overlaps(along[k : k + n_stacked]) for k in range(0, len(along), n_stacked)]
    with path.open("rb", buffering=0) as file:
        for overlaps in product(stacks, *across):
            places, source, target = zip(*overlaps, strict=True)
            inflated = _inflate(file, chunks, places)
            part = values[target]
            whole = scratch[: len(inflated) * n_rows]
            if not chunks.is_shuffled:
                part[...] = inflated.view(chunks.dtype).reshape(whole.shape)[source]
            elif part.shape == whole.shape and part.flags.c_contiguous:
                _unshuffle(inflated, part)
            else:
                part[...] = _unshuffle(inflated, whole)[source]
    return values


def _inflate(file: BinaryIO, chunks: ChunkMap, places: tuple[Any, ...]) -> np.ndarray:
    """The bytes of some chunks, on (chunk, byte)."""
    n_bytes = chunks.n_bytes
    found = []
    for offset, size in zip(chunks.offsets[places], chunks.sizes[places], strict=True):
        file.seek(offset)
        inflated = deflate.zlib_decompress(file.read(size), n_bytes) if size else chunks.unwritten
        if len(inflated) != n_bytes:
            raise OSError(f"a chunk holds {len(inflated):,} bytes, not {n_bytes:,}")
        found.append(inflated)
    joined = found[0] if len(found) == 1 else b"".join(found)
    return np.frombuffer(joined, np.uint8).reshape(len(found), n_bytes)


def _overlaps(span: range, unit: int) -> list[tuple[int, slice, slice]]:
    """Along one axis: each chunk that the span touches, its part, and where that goes."""
    if not span:
        return []
    overlaps = []
    for k in range(span.start // unit, -(-span.stop // unit)):
        start, stop = max(span.start, k * unit), min(span.stop, (k + 1) * unit)
        source = slice(start - k * unit, stop - k * unit)
        overlaps.append((k, source, slice(start - span.start, stop - span.start)))
    return overlaps


def _stack_overlaps(overlaps: list[tuple[int, slice, slice]]) -> tuple[slice, slice, slice]:
    """The overlaps of consecutive chunks, as if those were one tall chunk."""
    first, source, top = overlaps[0]
    last, _, bottom = overlaps[-1]
    rows = slice(source.start, source.start + bottom.stop - top.start)
    return slice(first, last + 1), rows, slice(top.start, bottom.stop)


def _unshuffle(shuffled: np.ndarray, out: np.ndarray) -> np.ndarray:
    """A shuffled chunk holds every value's first byte, then every second byte, and so on."""
    planes = shuffled.reshape(len(shuffled), out.itemsize, -1)
    columns = out.reshape(len(shuffled), -1, 1).view(np.uint8)
    for k in range(out.itemsize):  # Several times quicker than copying the transpose
        columns[..., k] = planes[:, k]
    return out
