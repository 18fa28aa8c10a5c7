"""Find files, tell when they change, name them in errors, and choose the chunks to read."""

import glob
import hashlib
import math
import os
import zlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.messages import hide_secrets
from xevmiss.io.remote.urls import RemoteFile, find_remote_files, is_url

PathName = str | os.PathLike[str]
Location = Path | RemoteFile
REMOTE_PACKAGES = {
    "http": "aiohttp",
    "https": "aiohttp",
    "s3": "s3fs",
    "gs": "gcsfs",
    "gcs": "gcsfs",
}


def find_files(
    patterns: Iterable[PathName], storage_options: Mapping[str, Any] | None = None
) -> list[Location]:
    """The files that the names, globs and URLs stand for, each once."""
    given = [_as_local(os.fspath(each)) for each in patterns]
    urls = list(dict.fromkeys(filter(is_url, given)))
    if storage_options and not urls:
        raise ValueError("storage_options= is for URLs, and these files are local. Leave it out.")
    for scheme in {url.partition("://")[0] for url in urls} & set(REMOTE_PACKAGES):
        require_package(REMOTE_PACKAGES[scheme], f"Reading from {scheme}://", "remote")
    remote = dict(zip(urls, find_remote_files(urls, storage_options or {}), strict=True))
    found: dict[Hashable, Location] = {}
    for pattern in given:
        if pattern in remote:
            found |= {file.identity: file for file in remote[pattern]}
            continue
        names = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
        if not names:
            raise ValueError(
                f"{hide_secrets(pattern)}: no such file. Check the name and the folder."
            )
        for name in names:
            found.setdefault(os.path.realpath(name), Path(name))
    return list(found.values())


def _as_local(name: str) -> str:
    if not name.startswith("file://"):
        return os.path.expanduser(name)
    from urllib.request import url2pathname  # Slow to import

    return url2pathname(name.removeprefix("file://"))


def first_bytes(path: Path) -> bytes:
    """The bytes by which a file's format is known. Empty for a folder or a pipe."""
    if not path.is_file():
        return b""  # What is read from a pipe would be lost.
    with path.open("rb") as file:
        return file.read(8)


def require_package(name: str, purpose: str, extra: str | None = None) -> None:
    if find_spec(name) is None:
        raise ImportError(
            f"{purpose} needs the package {name}: pip install 'xevmiss[{extra or name}]'."
        )


class DamagedFile(ValueError):
    """A file cannot be read. The message names it, as this may be raised later, on a worker."""


def damage_error(path: Location | str, cause: object) -> DamagedFile:
    if isinstance(cause, FileNotFoundError | PermissionError):
        remedy = "It must stay there, and be readable by any workers, until the fit is computed."
    elif "undefined filter" in str(cause):
        remedy = (
            "Its compression needs an HDF5 plugin: set HDF5_PLUGIN_PATH to that plugin's folder."
        )
    else:
        remedy = "It is truncated, damaged or of another format: download or copy it again."
    return DamagedFile(
        f"{path} cannot be read ({getattr(cause, 'strerror', None) or cause}). {remedy}"
    )


@contextmanager
def name_file_in_errors(path: Location) -> Iterator[None]:
    """Put the file's name before an error about its contents."""
    try:
        yield
    except DamagedFile:
        raise
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


# Whether a file is still the same


def identify_content(path: PathName) -> str:
    """A name for what a file holds now, which is the same in every process. No content is read.

    A folder, such as a Zarr store or one of its arrays, is named by all the files below it. A path
    that leads into an archive is named by that archive.
    """
    real = Path(os.path.realpath(path))
    holder = next(each for each in (real, *real.parents) if each.exists())
    if holder != real and holder.is_dir():
        raise FileNotFoundError(2, os.strerror(2), str(path))
    digest = hashlib.blake2b(os.fsencode(real), digest_size=16)
    for name, state in _walk_files(str(holder)) if holder.is_dir() else [("", holder.stat())]:
        # A copy may be given the old time of modification, but never the old time of change.
        digest.update(repr((name, state.st_size, state.st_mtime_ns, state.st_ctime_ns)).encode())
    return digest.hexdigest()


def _walk_files(folder: str) -> Iterator[tuple[str, os.stat_result]]:
    with os.scandir(folder) as entries:
        listed = sorted(entries, key=lambda entry: entry.name)
    for entry in listed:
        if entry.is_dir():
            yield from _walk_files(entry.path)
        elif entry.is_file():
            yield entry.path, entry.stat()


HEAD_BYTES = 2**14


class FileStamp(NamedTuple):
    """How a file stood when it was opened.

    Unlike `identify_content`, it still holds after a change of permissions, and for a faithful copy
    on a worker's own disk.
    """

    path: Path  # In full, since a worker may have another working folder
    size: int
    modified: int
    head_checksum: int

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        return cls(path.resolve(), *_read_state(path))

    def replaces(self, other: "FileStamp") -> bool:
        return self.path == other.path and self != other

    def require_unchanged(self, *, may_be_gone: bool = False) -> None:
        """Refuse to read new values by an old header."""
        try:
            is_changed = _read_state(self.path) != self[1:]
        except OSError as error:
            if may_be_gone and isinstance(error, FileNotFoundError):
                return
            raise damage_error(self.path, error) from error
        if is_changed:
            raise DamagedFile(
                f"{self.path} has changed since it was opened. Open it again. On a cluster, every "
                "worker must see the same file."
            )


def _read_state(path: Path) -> tuple[int, int, int]:
    with open(path, "rb", buffering=0) as file:
        state = os.fstat(file.fileno())
        return state.st_size, state.st_mtime_ns, zlib.crc32(file.read(HEAD_BYTES))


# The chunks in which to read a file


CHUNK_BYTES = 64 * 2**20
# A chunk is reduced to a few numbers for each cell, so it should hold many more steps than that.
WANTED_STEPS = 366
WORTH_A_TASK = 8 * 2**20  # In bytes


def reading_chunks(
    array: xr.DataArray | xr.Variable, dim: Hashable, n_parts: int = 1
) -> dict[Hashable, int]:
    """Chunk sizes that are whole multiples of the file's own, and neither tiny nor huge.

    An array that would fill only a few chunks is cut into about `n_parts`, for threads to share.
    """
    stored = array.encoding.get("preferred_chunks") or {}
    unit = {d: min(int(np.max(stored.get(d, 1))), max(n, 1)) for d, n in array.sizes.items()}
    chunks = dict(unit)
    itemsize = max(array.dtype.itemsize, 4)
    share = max(-(-array.size // n_parts), WORTH_A_TASK // itemsize)
    budget = min(CHUNK_BYTES // itemsize, share)

    def grow(name: Hashable, limit: int) -> None:
        """Lengthen the chunks along one dimension, up to the limit and within the budget."""
        affordable = budget // math.prod(size for d, size in chunks.items() if d != name)
        wanted = min(affordable, limit)
        if wanted >= array.sizes[name]:
            length = array.sizes[name]
        else:
            length = wanted // unit[name] * unit[name]
        chunks[name] = max(length, chunks[name])

    grow(dim, WANTED_STEPS)
    for name in reversed(array.dims):  # The last dimension is the one that lies together on disk.
        grow(name, array.sizes[name])
    return chunks
