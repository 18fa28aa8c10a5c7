"""Results that wait on disk, and not in memory, until another task needs them.

A task writes its results as the numbered parts of one file, and hands on a `PartsFile`. A file has
its name only once it is complete. Each part also has a checksum, since a machine that loses power
may keep a file's name and lose its contents.
"""

import io
import os
import pickle
import tempfile
import uuid
import weakref
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import is_dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import dask.array
import dask.config
import deflate
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

SHARED_FOLDER = "xevmiss.scratch"  # Its key in dask's settings
# A file ends in one of these for each part, and then in the number of parts.
INDEX_ENTRY = np.dtype([("start", "<u8"), ("size", "<u8"), ("checksum", "<u8")])
COUNT_BYTES = 8
SAMPLE_BYTES = 4096  # An array is compressed only if so much of it shrinks to a third.


def sharing_folder(folder: Path | None) -> AbstractContextManager[Any]:
    """Within this, new graphs keep their scratch files in a folder that all the workers see."""
    return dask.config.set({SHARED_FOLDER: folder})


def shared_folder() -> Path | None:
    return dask.config.get(SHARED_FOLDER, None)


def temporary_folder() -> Path:
    """This machine's folder for temporary files, unless dask's settings name another."""
    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).absolute()


class PartsFile:
    """A file of results, of which any one can be read alone."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, number: int) -> Any:
        try:
            with self.path.open("rb") as file:
                packed = _read_part(file, _read_index(file)[number])
        except OSError as error:
            raise OSError(
                f"{self.path} held a part of the work, and cannot be read "
                f"({error.strerror or error}). Its folder must stay as it is during a job, and "
                "every worker must see it. Run the job again."
            ) from error
        return _Unpacker(io.BytesIO(packed)).load()

    def is_whole(self) -> bool:
        try:
            with self.path.open("rb") as file:
                for entry in _read_index(file):
                    _read_part(file, entry)
        except OSError:
            return False
        return True


class PrivateFile(PartsFile):
    """A file that lasts as long as this object. Another process gets a copy of its own."""

    def __init__(self) -> None:
        super().__init__(temporary_folder() / f"xevmiss-{uuid.uuid4().hex}")
        weakref.finalize(self, self.path.unlink, missing_ok=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return _private_copy, (self.path.read_bytes(),)


def _private_copy(contents: bytes) -> PrivateFile:
    copy = PrivateFile()
    with _explain_write_errors(copy.path):
        copy.path.write_bytes(contents)
    return copy


def new_scratch_file(folder: Path | None) -> PartsFile:
    """A file to write in the workers' shared folder, or else in this machine's temporary one."""
    return PrivateFile() if folder is None else PartsFile(folder / uuid.uuid4().hex)


def write_parts(target: PartsFile, results: Iterable[Any]) -> PartsFile:
    """Write the results as they come, so that they need not all be in memory."""
    path = target.path
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}.tmp")
    index, size = [], 0

    def append(contents: bytes | memoryview) -> None:
        with _explain_write_errors(path), unfinished.open("r+b") as file:
            file.seek(size)
            file.write(contents)

    try:
        with _explain_write_errors(path):
            unfinished.touch()
        for result in results:
            packed = _pack(result)
            append(packed)
            index.append((size, len(packed), deflate.crc32(packed)))
            size += len(packed)
        append(np.array(index, INDEX_ENTRY).tobytes() + len(index).to_bytes(COUNT_BYTES, "little"))
        with _explain_write_errors(path):
            os.replace(unfinished, path)
    finally:
        with suppress(OSError):
            unfinished.unlink()
    return target


@contextmanager
def _explain_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Check the free space and any quota on its disk."
        if isinstance(error, FileNotFoundError):
            remedy = "The folder must stay there during a job, and every worker must see it."
        raise OSError(
            f"A part of the work cannot be kept in {path.parent} ({error.strerror}). {remedy}"
        ) from error


def _read_index(file: BinaryIO) -> np.ndarray:
    end = file.seek(-COUNT_BYTES, os.SEEK_END)
    n_bytes = int.from_bytes(file.read(), "little") * INDEX_ENTRY.itemsize
    if not 0 < n_bytes < end:
        raise OSError("it is incomplete")
    start = file.seek(end - n_bytes)
    index = np.frombuffer(file.read(n_bytes), INDEX_ENTRY)
    edges = np.append(index["start"], np.uint64(start))
    if edges[0] or np.any(edges[1:] <= edges[:-1]) or np.any(np.diff(edges) != index["size"]):
        raise OSError("it is damaged")
    return index


def _read_part(file: BinaryIO, entry: np.void) -> bytes:
    file.seek(int(entry["start"]))
    packed = file.read(int(entry["size"]))
    if deflate.crc32(packed) != entry["checksum"]:
        raise OSError("it is damaged")
    return packed


# From results to bytes, and back


def _pack(result: Any) -> memoryview:
    stream = io.BytesIO()
    _Packer(stream, protocol=5).dump(result)
    return stream.getbuffer()


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Keep an array's order in memory, which the kernels rely on for their speed."""
        if isinstance(value, np.generic):
            return _unpack_number, (np.asarray(value),)
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            return NotImplemented
        order = np.argsort([-abs(stride) for stride in value.strides], kind="stable").tolist()
        ordered = np.asarray(value.transpose(order), order="C")
        contents = ordered.reshape(-1).view(np.uint8)
        sample = contents[len(contents) // 2 :][:SAMPLE_BYTES]
        is_compressed = 3 * len(deflate.zlib_compress(sample, 1)) < len(sample)
        stored: Any = deflate.zlib_compress(contents, 1) if is_compressed else contents
        arguments = pickle.PickleBuffer(stored), is_compressed, ordered.dtype, ordered.shape, order
        return _unpack_array, arguments


def _unpack_number(array: np.ndarray) -> Any:
    return array[()]


def _unpack_array(
    stored: Any, is_compressed: bool, dtype: np.dtype, shape: tuple[int, ...], order: list[int]
) -> np.ndarray:
    if is_compressed:
        stored = deflate.zlib_decompress(stored, int(np.prod(shape)) * dtype.itemsize)
    array = np.require(np.ndarray(shape, dtype, stored), requirements=["W", "A"])
    return array.transpose(np.argsort(order))


class _Unpacker(pickle.Unpickler):
    """Makes only arrays and our own records of them, so a file can never run code."""

    def find_class(self, module: str, name: str) -> Any:
        for maker in (_unpack_array, _unpack_number, np.dtype):
            if (module, name) == (maker.__module__, maker.__name__):
                return maker
        if module.startswith("xevmiss.blocks.") and name.isidentifier():
            found = super().find_class(module, name)
            if isinstance(found, type) and (is_dataclass(found) or issubclass(found, tuple)):
                return found
        raise ValueError(f"A file of results holds a {module}.{name}. Delete its folder.")


# Lazy variables that wait on disk


class ParkedVariables:
    """Lazy variables whose chunks are written to disk together, a file for each chunk of cells.

    Every variable has the dimensions in `chunks`. It is left whole along any others.
    """

    def __init__(
        self, variables: Mapping[Any, xr.Variable], chunks: Mapping[Hashable, tuple[int, ...]]
    ) -> None:
        self._dims = list(chunks)
        self._variables = {
            name: variable.chunk({dim: chunks.get(dim, -1) for dim in variable.dims})
            for name, variable in variables.items()
        }
        arrays = [variable.data for variable in self._variables.values()]
        name = f"park-{tokenize(arrays, self._dims, shared_folder())}"
        write = partial(write_to_scratch, shared_folder())
        layer: Any = {
            (name, *index): (write, *(self._key(v, index) for v in self._variables.values()))
            for index in np.ndindex(*map(len, chunks.values()))
        }
        graph = HighLevelGraph.from_collections(name, layer, arrays)
        # Each chunk of this is a `PartsFile`, whose parts are the variables in their order.
        self.files = dask.array.Array(graph, name, tuple(chunks.values()), dtype=object)

    def fetch(self, name: Hashable, after: dask.array.Array) -> xr.Variable:
        """A variable again. Each chunk stays on disk until the same chunk of `after` is ready."""
        variable = self._variables[name]
        read = partial(read_from_scratch, list(self._variables).index(name))
        new = f"unpark-{tokenize(self.files.name, name, after.name)}"
        layer: Any = {
            (new, *self._key(variable, i)[1:]): (read, (self.files.name, *i), (after.name, *i))
            for i in np.ndindex(self.files.numblocks)
        }
        inputs: Any = [self.files, after]
        graph = HighLevelGraph.from_collections(new, layer, inputs)
        array: Any = dask.array.Array(graph, new, variable.chunks, variable.dtype)
        return variable.copy(data=array)

    def _key(self, variable: xr.Variable, index: tuple[int, ...]) -> tuple[Any, ...]:
        along = dict(zip(self._dims, index, strict=True))
        return (variable.data.name, *(along.get(dim, 0) for dim in variable.dims))


def write_to_scratch(folder: Path | None, *results: Any) -> PartsFile:
    return write_parts(new_scratch_file(folder), results)


def read_from_scratch(number: int, file: PartsFile, *waited_for: Any) -> Any:
    return file.read(number)
