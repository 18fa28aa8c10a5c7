"""A NetCDF-4 file at a URL, read by ranges of bytes.

HDF5 asks for one range at a time, under a lock. So the ranges that hold the wanted values are found
first and fetched together, and HDF5 then reads them from memory.
"""

import gc
import io
import posixpath
import threading
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr

from xevmiss.core.compat import HDF5_LOCK, ArrayKey, read_lazily
from xevmiss.core.messages import warn
from xevmiss.io.files import damage_error
from xevmiss.io.hdf5 import NOT_A_COORDINATE
from xevmiss.io.remote.retries import RequestFailed, map_concurrently, wait_for
from xevmiss.io.remote.urls import RemoteFile
from xevmiss.io.stored_chunks import drop_indexed_axes, key_indices, read_by_slices

BLOCK_BYTES = 2**15  # Metadata is fetched in blocks of this size.
BLOCKS_KEPT = 2048
# Ranges with no more than this between them are asked for as one.
WORTH_SKIPPING = 2**12
REQUEST_BYTES = 4 * 2**20  # They are joined up to about this size.
ONE_AT_A_TIME = threading.Lock()


def open_groups(file: RemoteFile, options: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """The file's groups, undecoded and lazy. They hold no open file."""
    stream = RemoteStream(file)
    with stream.in_hdf5(), HDF5_LOCK, h5py.File(stream, "r") as root:
        axes = [_find_storage(axis) for axis in _axes_in(root)]
    # xarray reads the axes at once, and that of time may be scattered through the whole file.
    for storage in axes:
        if storage.offsets.size > 1:
            stream.fetch(storage.offsets, storage.sizes)
    with stream.in_hdf5():  # xarray takes HDF5_LOCK itself.
        raws = xr.open_groups(stream, engine="h5netcdf", phony_dims="sort", **options)
        try:
            groups = {posixpath.join("/", name.lstrip(".")): raw for name, raw in raws.items()}
            return {name: _wrap_values(file, raw, name) for name, raw in groups.items()}
        finally:
            for raw in raws.values():
                raw.close()


def _wrap_values(file: RemoteFile, raw: xr.Dataset, group: str) -> xr.Dataset:
    wrapped = raw.copy()
    wrapped.encoding.pop("source", None)
    for name, variable in wrapped.variables.items():
        variable.encoding.pop("source", None)
        if name in raw.xindexes or variable.dtype.kind not in "iuf":
            variable.load()
            continue
        shape, dtype = variable.shape, variable.dtype
        read = RangeReader(file, posixpath.join(group, str(name)), shape, dtype).read
        variable.data = read_lazily(read, shape, dtype, takes_arrays=True)
    return wrapped


def _axes_in(group: h5py.Group) -> Iterator[h5py.Dataset]:
    for member in group.values():
        if isinstance(member, h5py.Group):
            yield from _axes_in(member)
        elif isinstance(member, h5py.Dataset) and member.is_scale:
            yield member


class RemoteStream(io.RawIOBase):
    """A remote file as HDF5 wants it. What was not fetched beforehand is fetched in blocks."""

    mode = "rb"

    def __init__(self, file: RemoteFile) -> None:
        self.file = file
        self.size: int = file.state.size  # type: ignore[assignment, union-attr]
        self.position = 0
        self.fetched: list[tuple[int, bytes]] = []  # In the order of their offsets
        # Only its words. The error's traceback would tie this stream to HDF5 until Python's exit,
        # at which HDF5 would crash.
        self.failure = ""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        start, stop = self.position, min(self.position + len(buffer), self.size)
        view = memoryview(buffer).cast("B")
        while self.position < stop:
            offset, held = self._holding(self.position)
            part = memoryview(held)[self.position - offset : stop - offset]
            view[self.position - start : self.position - start + len(part)] = part
            self.position += len(part)
        return self.position - start

    def _holding(self, position: int) -> tuple[int, bytes]:
        """Some bytes of the file that include this position, and where they start."""
        k = bisect_right(self.fetched, position, key=lambda held: held[0]) - 1
        if k >= 0 and position < self.fetched[k][0] + len(self.fetched[k][1]):
            return self.fetched[k]
        if self.failure:
            raise RequestFailed(self.failure)
        start = position // BLOCK_BYTES * BLOCK_BYTES
        try:
            return start, _fetch_block(self.file, start, min(start + BLOCK_BYTES, self.size))
        except RequestFailed as error:
            self.failure = str(error)
            raise

    def fetch(self, offsets: np.ndarray, sizes: np.ndarray) -> None:
        ranges = _join_ranges(offsets, np.minimum(offsets + sizes, self.size))
        bodies = wait_for(map_concurrently(lambda span: self.file.read(*span), ranges))
        self.fetched += [(start, body) for (start, _), body in zip(ranges, bodies, strict=True)]
        self.fetched.sort(key=lambda held: held[0])

    @contextmanager
    def in_hdf5(self) -> Iterator[None]:
        """Any use of this stream by HDF5 goes inside this block.

        The collector is off meanwhile. If it freed an h5py object on the thread that serves the
        requests, that thread would wait for h5py's lock, whose holder is waiting for a request.
        """
        with ONE_AT_A_TIME:
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                yield
            except Exception:
                if not self.failure:
                    raise
            finally:
                if was_collecting:
                    gc.enable()
        if self.failure:  # HDF5 may have taken it for an attribute or a chunk that is not there.
            raise RequestFailed(self.failure) from None


@lru_cache(maxsize=BLOCKS_KEPT)
def _fetch_block(file: RemoteFile, start: int, stop: int) -> bytes:
    return wait_for(file.read(start, stop))


def _join_ranges(starts: np.ndarray, stops: np.ndarray) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(zip(starts.tolist(), stops.tolist(), strict=True)):
        first, last = joined[-1] if joined else (0, -2 * WORTH_SKIPPING)
        if start - last <= WORTH_SKIPPING and stop - first <= REQUEST_BYTES:
            joined[-1] = first, max(stop, last)
        elif stop > start:
            joined.append((start, stop))
    return joined


class Storage(NamedTuple):
    """Where a variable's values lie in its file."""

    shape: tuple[int, ...]
    itemsize: int
    chunk_shape: tuple[int, ...] | None  # None if the values lie in one piece
    corners: np.ndarray  # On (chunk, axis): the first index of each chunk that was written
    offsets: np.ndarray
    sizes: np.ndarray

    def ranges(self, indices: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and sizes of the ranges that hold the values at these indices."""
        if not (self.offsets.size and indices and all(own.size for own in indices)):
            return self.offsets[:0], self.sizes[:0]
        if self.chunk_shape is not None:
            is_wanted = np.ones(len(self.corners), bool)
            for corner, own, unit in zip(self.corners.T, indices, self.chunk_shape, strict=True):
                is_wanted &= np.isin(corner // unit, own // unit)
            return self.offsets[is_wanted], self.sizes[is_wanted]
        # One range for each index of the first axis, from its first wanted value to its last.
        rows, *others = indices
        first = np.ravel_multi_index((rows, *(own[0] for own in others)), self.shape)
        last = np.ravel_multi_index((rows, *(own[-1] for own in others)), self.shape)
        return self.offsets[0] + first * self.itemsize, (last + 1 - first) * self.itemsize


def _find_storage(stored: h5py.Dataset) -> Storage:
    pieces: list[tuple[int, ...]] = []
    if stored.chunks:
        stored.id.chunk_iter(lambda c: pieces.append((c.byte_offset, c.size, *c.chunk_offset)))
    elif (offset := stored.id.get_offset()) is not None:
        pieces.append((offset, stored.nbytes, *[0] * stored.ndim))
    table = np.array(pieces, np.int64).reshape(-1, 2 + stored.ndim)
    itemsize = stored.dtype.itemsize
    return Storage(stored.shape, itemsize, stored.chunks, table[:, 2:], table[:, 0], table[:, 1])


@contextmanager
def _open_variable(stream: RemoteStream, path: str) -> Iterator[h5py.Dataset]:
    group, name = posixpath.split(path)
    with stream.in_hdf5(), HDF5_LOCK, h5py.File(stream, "r") as root:
        renamed = NOT_A_COORDINATE + name
        yield root[group][renamed if renamed in root[group] else name]


@lru_cache(maxsize=64)
def _storage_of(file: RemoteFile, path: str) -> Storage:
    with _open_variable(RemoteStream(file), path) as stored:
        return _find_storage(stored)


@dataclass(frozen=True)
class RangeReader:
    """Reads a variable's values. It holds no open file, so it can travel to a cluster."""

    file: RemoteFile
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def identify(self) -> tuple[Any, ...]:
        """What a checkpoint knows the values by."""
        if self.file.state and not self.file.state.version:
            warn(
                [
                    f"The server gives no ETag or date for {self.file}, so checkpoint= will miss a "
                    "change that leaves its size the same. If it changes, use a new folder."
                ]
            )
        return self.file.identity, self.path

    def read(self, key: ArrayKey) -> np.ndarray:
        try:
            return self._read_ranges(key)
        except RequestFailed:
            raise
        except (OSError, KeyError, RuntimeError) as error:
            raise damage_error(str(self.file), error) from error

    def _read_ranges(self, key: ArrayKey) -> np.ndarray:
        indices = key_indices(key, self.shape)
        storage = _storage_of(self.file, self.path)
        # Along an unlimited dimension, a variable may have been written less far than the others.
        written = [own[own < size] for own, size in zip(indices, storage.shape, strict=True)]
        stream = RemoteStream(self.file)
        stream.fetch(*storage.ranges(written))
        with _open_variable(stream, self.path) as stored:
            units = storage.chunk_shape or [1] * len(indices)
            values = read_by_slices(stored.__getitem__, written, units, self.dtype)
            fill = stored.fillvalue
        if stream.fetched:
            wait_for(self.file.require_unchanged())
        unwritten = [(0, len(own) - n) for own, n in zip(indices, values.shape, strict=True)]
        if np.any(unwritten):
            values = np.pad(values, unwritten, constant_values=fill)
        return drop_indexed_axes(values, key)
