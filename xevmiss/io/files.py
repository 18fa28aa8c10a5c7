"""Find the files that are asked for, name them in errors, and choose the chunks to read."""

import glob
import math
import os
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

PathName = str | os.PathLike[str]


def find_files(patterns: Iterable[PathName]) -> list[Path]:
    """The files that the names and globs stand for, each once."""
    found: dict[str, Path] = {}
    for pattern in (os.path.expanduser(os.fspath(each)) for each in patterns):
        names = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
        if not names and "://" in pattern:
            raise ValueError(f"{pattern}: only local files are read. Download it first.")
        if not names:
            raise ValueError(f"{pattern}: no such file. Check the name and the folder.")
        for name in names:
            found.setdefault(os.path.realpath(name), Path(name))
    return list(found.values())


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


def damage_error(path: Path | str, cause: object) -> DamagedFile:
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
def name_file_in_errors(path: Path) -> Iterator[None]:
    """Put the file's name before an error about its contents."""
    try:
        yield
    except DamagedFile:
        raise
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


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
