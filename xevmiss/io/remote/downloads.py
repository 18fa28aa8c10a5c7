"""Remote files that cannot be read in place: text, GRIB, classic NetCDF and archives.

Such a file is downloaded whole, and then treated as an archive is. So its copy is removed when its
record is closed, and a worker on another machine downloads it again when it has to read.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from xevmiss.io.archives import Archive, confine_name, extract_archive, is_archive
from xevmiss.io.files import DamagedFile, Location, PathName, find_files
from xevmiss.io.handles import HDF5_SIGNATURE
from xevmiss.io.remote.retries import wait_for
from xevmiss.io.remote.urls import RemoteFile, is_url


def is_read_in_place(file: RemoteFile) -> bool:
    """Whether it is a Zarr store, or NetCDF-4 on a server that sends parts of files."""
    state = file.state
    return state is None or (state.serves_ranges and state.first_bytes.startswith(HDF5_SIGNATURE))


class Download(Archive):
    def __init__(self, file: RemoteFile) -> None:
        self.path = self.file = file
        self.identity = str(file.opening)
        self.checksum: str | None = None
        self.is_packed = False

    def identify(self) -> tuple[Any, ...]:
        return (self.checksum,)

    def name_member(self, name: Path) -> Location:
        return self.file / name if self.is_packed else self.file

    def locate_member(self, name: Path) -> str:
        return str(self.name_member(name))

    def fill(self, folder: Path) -> None:
        with tempfile.TemporaryDirectory(dir=folder) as aside:
            copy = _download(self.file, Path(aside))
            with copy.open("rb") as content:
                checksum = hashlib.file_digest(content, "sha256").hexdigest()
            if self.checksum not in (None, checksum):
                raise DamagedFile(f"{self.file} has changed since it was opened. Open it again.")
            self.checksum, self.is_packed = checksum, is_archive(copy)
            if self.is_packed:
                extract_archive(copy, folder, self.file)
            else:
                copy.rename(folder / copy.name)


@lru_cache(maxsize=1)
def download_of(file: RemoteFile) -> Download:
    """The last is kept, so that a look at its format and then its opening share one copy."""
    return Download(file)


@contextmanager
def local_copy(path: PathName | RemoteFile) -> Iterator[Path]:
    """A path at which one small file can be read. A URL is downloaded for the while."""
    location, *others = find_files([path]) if is_url(path) else [path]  # type: ignore[list-item]
    if not isinstance(location, RemoteFile):
        yield Path(os.path.expanduser(location))
        return
    if others or location.state is None:
        raise ValueError(f"{location} is not a single file. Open it with xevmiss.open_record.")
    with tempfile.TemporaryDirectory(prefix="xevmiss-") as folder:
        yield _download(location, Path(folder))


def _download(file: RemoteFile, folder: Path) -> Path:
    copy = folder / confine_name(file.name).name  # Readers take hints from its name.
    wait_for(file.download(copy))
    return copy
