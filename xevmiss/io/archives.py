"""Downloads that come packed: zip, tar, gzip, bzip2 and xz, known by their content.

An archive is unpacked into a scratch folder, which is removed when its record is closed or
forgotten. A lazy record remembers the archive and not that folder. So a worker on another machine,
or a record that was closed, unpacks it again when it has to read.

In errors, a file inside an archive is called by a path through it: `download.zip/data_0.nc`.
"""

import bz2
import gzip
import lzma
import os
import re
import shutil
import sys
import tarfile
import tempfile
import threading
import uuid
import weakref
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from xevmiss.core.compat import ArrayKey, is_in_memory, read_lazily
from xevmiss.io.files import (
    DamagedFile,
    FileStamp,
    Location,
    damage_error,
    first_bytes,
    identify_content,
)
from xevmiss.io.options import OpenedFile
from xevmiss.io.save import is_zarr

# An archive may unpack to this size, or to this many times its own if that is more.
MOST_BYTES = 10**9
MOST_RATIO = 100
MOST_FILES = 200_000
COPY_BYTES = 2**20
KEPT_ON_A_WORKER = 128  # Archives that stay unpacked between one task and the next

ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # The second is that of an empty one.
TAR_SIGNATURES = (b"ustar\x0000", b"ustar  \x00")  # These follow the first file's name.
COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY&" % level: bz2.open for level in range(1, 10)},
}
WORKBOOK_PARTS = ("[Content_Types].xml", "_rels/", "docProps/", "xl/workbook", "xl/worksheets/")
# Files that come with the data, and hold none
SIDE_FILES = re.compile(
    r"(?i)(.*/)?(\.[^/]|__MACOSX/).*"
    r"|(.*/)?((readme|licen[cs]e)[^/]*|(sources|stations|elements|metadata|.*_note)\.txt)"
    r"|.*\.(json|xml|html?|pdf|png|jpe?g|md|md5|sha256|idx|log|ya?ml)"
)
UNPACK_IT = "Unpack it yourself, and name the files that hold the record."
UNPACKING_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def is_archive(path: Path) -> bool:
    """Whether a file is packed. A workbook is a zip too, but has a reader of its own."""
    start = first_bytes(path)
    if not start.startswith(ZIP_SIGNATURES):
        return start.startswith(tuple(COMPRESSIONS)) or (bool(start) and _is_tar(path, open))
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:  # Its list of files is lost, but the first name is at a fixed place.
        with path.open("rb") as file:
            names = [file.read(64)[30:].decode("latin-1")]
    return not any(name.startswith(WORKBOOK_PARTS) for name in names)


def peek(path: Path) -> Iterator[tuple[Path, bytes]]:
    """Each file of an archive, with its first bytes. Nothing is written."""
    with _explain_failures(path):
        for name, content in _walk(path):
            yield path / name, content.read(8)


def read_packed(path: Path, n_bytes: int) -> bytes:
    """Up to so many bytes of an archive's only file of data. Nothing is written."""
    with _explain_failures(path):
        found = (c.read(n_bytes) for name, c in _walk(path) if not SIDE_FILES.fullmatch(str(name)))
        contents = list(islice(found, 2))
    if len(contents) != 1:
        raise DamagedFile(f"{path} does not hold just one file. Open it with xevmiss.open_record.")
    return contents[0]


class Archive:
    """A packed file. It stays unpacked while this is in use."""

    _scratch: "ScratchFolder | None" = None
    _is_copy = False

    def __init__(self, path: Path) -> None:
        self.path: Location = path
        self.stamp = FileStamp.of(path)
        self.identity = identify_content(path)

    def identify(self) -> tuple[Any, ...]:
        """What a checkpoint knows it by: the archive as it was opened, and as it is now."""
        return self.identity, identify_content(self.stamp.path)

    def name_member(self, name: Path) -> Location:
        """What errors call a member."""
        return self.path / name

    def locate_member(self, name: Path) -> str:
        """The same, in a form that holds in any working folder."""
        return str(self.stamp.path / name)

    def fill(self, folder: Path) -> None:
        self.stamp.require_unchanged()
        extract_archive(self.stamp.path, folder, self.path)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_scratch": None, "_is_copy": True}

    def unpack(self) -> "ScratchFolder":
        with _locks[hash(self.identity) % len(_locks)]:
            scratch = _unpacked.get(self.identity)
            if scratch is None or not scratch.path.is_dir():
                scratch = _unpacked[self.identity] = ScratchFolder(self.fill)
        if self._is_copy and scratch not in list(_kept):  # A copy may live for only one task.
            _kept.append(scratch)
        self._scratch = scratch
        return scratch

    def close(self) -> None:
        self._scratch = None

    def list_members(self) -> dict[Path, Path]:
        """The files and Zarr stores that may hold data: each one's name, and its unpacked copy."""
        folder = self.unpack().path
        members = {path.relative_to(folder): path for path in _find_members(folder)}
        members = {n: p for n, p in members.items() if not SIDE_FILES.fullmatch(n.as_posix())}
        if not members:
            raise ValueError(f"{self.path} holds no file of data. Check that it is the right one.")
        for name, copy in members.items():
            if is_archive(copy):
                raise ValueError(f"{self.path} holds another archive, {name}. {UNPACK_IT}")
        return members

    def open_member(self, name: Path, open_file: Callable[[Path], OpenedFile]) -> OpenedFile:
        """A member as `open_file` opens it, but with values that any process can read."""
        member = Member(self, name, open_file)
        dataset, variable = member.open()
        wrapped = dataset.copy()
        for key, stored in dataset.variables.items():
            if is_in_memory(stored):
                continue
            if stored.dtype.kind not in "iuf":
                wrapped.variables[key].load()
                continue
            read = partial(member.read, key)
            lazy = read_lazily(read, stored.shape, stored.dtype, takes_arrays=True)
            wrapped.variables[key].data = lazy
            wrapped.variables[key].encoding["source"] = self.locate_member(name)
        wrapped.set_close(member.close)
        return OpenedFile(wrapped, variable)


class Member:
    """A file in an archive. Each process opens its own unpacked copy, once."""

    def __init__(self, archive: Archive, name: Path, open_file: Callable[[Path], OpenedFile]):
        self.archive = archive
        self.name = name
        self.open_file = open_file
        self.key = uuid.uuid4()

    def open(self) -> OpenedFile:
        scratch = self.archive.unpack()
        with scratch.lock, self._name_in_errors(scratch):
            if self.key not in scratch.opened:
                scratch.opened[self.key] = self.open_file(scratch.path / self.name)
            return scratch.opened[self.key]

    def identify(self) -> tuple[Any, ...]:
        return self.archive.identify(), str(self.name), self.open_file

    def read(self, variable: Hashable, key: ArrayKey) -> np.ndarray:
        with self._name_in_errors(self.archive.unpack()):
            return self.open().dataset.variables[variable][key].values

    def close(self) -> None:
        scratch = _unpacked.get(self.archive.identity)
        if scratch is not None and (opened := scratch.opened.pop(self.key, None)):
            opened.dataset.close()

    @contextmanager
    def _name_in_errors(self, scratch: "ScratchFolder") -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            if error.args and isinstance(message := error.args[0], str):
                name = str(self.archive.name_member(self.name))
                message = message.replace(str(scratch.path / self.name), name)
                error.args = (message, *error.args[1:])
            raise


class ScratchFolder:
    """An archive's files on this machine. The folder goes with this object, or when Python ends."""

    def __init__(self, fill: Callable[[Path], None]) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="xevmiss-", dir=_worker_folder()))
        self.opened: dict[Hashable, OpenedFile] = {}
        self.lock = threading.Lock()
        remove = weakref.finalize(self, _remove_folder, self.path, os.getpid())
        try:
            fill(self.path)
        except BaseException:
            remove()
            raise


_unpacked: weakref.WeakValueDictionary[str, ScratchFolder] = weakref.WeakValueDictionary()
_kept: deque[ScratchFolder] = deque(maxlen=KEPT_ON_A_WORKER)
_locks = [threading.Lock() for _ in range(64)]  # Different archives seldom wait for each other.


def _worker_folder() -> str | None:
    """A dask worker's own scratch folder, which dask clears even if the worker is killed."""
    try:
        return str(sys.modules["distributed"].get_worker().local_directory)
    except (KeyError, AttributeError, ValueError):
        return None


def _remove_folder(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked process must leave its parent's files alone.
        shutil.rmtree(folder, ignore_errors=True)


def _find_members(folder: Path) -> Iterator[Path]:
    if is_zarr(folder):
        yield folder
        return
    for path in sorted(folder.iterdir()):
        yield from _find_members(path) if path.is_dir() else [path]


# Unpacking


class LimitError(Exception):
    """An archive would take too much room."""


def extract_archive(source: Path, folder: Path, name: Location) -> None:
    with _explain_failures(name):
        _extract(source, folder)


def _extract(source: Path, folder: Path) -> None:
    """Write an archive's files. The sizes that it states may be false, so bytes are counted."""
    most = max(MOST_BYTES, MOST_RATIO * source.stat().st_size)
    room = shutil.disk_usage(folder).free // 2
    n_bytes = 0
    for n_files, (name, content) in enumerate(_walk(source), 1):
        if n_files > MOST_FILES:
            raise LimitError(f"holds more than the limit of {MOST_FILES:,} files. {UNPACK_IT}")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("xb") as file:
            while block := content.read(COPY_BYTES):
                n_bytes += len(block)
                if n_bytes > most:
                    raise LimitError(
                        f"unpacks to more than the limit of {most:,} bytes. If you trust it, "
                        "unpack it yourself."
                    )
                if n_bytes > room:
                    raise LimitError(
                        f"would fill over half of the free space in {folder.parent}. Set the "
                        "environment variable TMPDIR to a folder with more room."
                    )
                file.write(block)


def _walk(path: Path) -> Iterator[tuple[PurePosixPath, IO[bytes]]]:
    """Each plain file of an archive, with a safe name. No link is followed or made."""
    start = first_bytes(path)
    if start.startswith(ZIP_SIGNATURES):
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                if not entry.is_dir():
                    with archive.open(entry) as content:
                        yield confine_name(entry.filename), content
        return
    opener = next((f for mark, f in COMPRESSIONS.items() if start.startswith(mark)), open)
    is_tar = _is_tar(path, opener)
    with opener(path, "rb") as stream:
        if not is_tar:
            yield confine_name(re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", path.name)), stream
            return
        with tarfile.open(fileobj=stream, mode="r|") as tar:
            for item in tar:
                if item.isfile() and (inner := tar.extractfile(item)):
                    yield confine_name(item.name), inner
        stream.read(COPY_BYTES)  # The checksum comes last.


def _is_tar(path: Path, opener: Callable[..., Any]) -> bool:
    with opener(path, "rb") as stream:
        return stream.read(265)[257:] in TAR_SIGNATURES


def confine_name(name: str) -> PurePosixPath:
    """A member's name without any root, drive or step upwards, so that it stays in its folder."""
    parts = [part.replace(":", "_") for part in re.split(r"[/\\]", name) if part.strip(". ")]
    return PurePosixPath(*parts or ["data"])


@contextmanager
def _explain_failures(path: Location) -> Iterator[None]:
    try:
        yield
    except LimitError as error:
        raise DamagedFile(f"{path} {error}") from None
    except (FileExistsError, NotADirectoryError) as error:
        raise DamagedFile(f"{path} holds two files of one name. {UNPACK_IT}") from error
    except RuntimeError as error:  # It has a password, or a method that Python lacks.
        raise DamagedFile(f"{path} cannot be unpacked here ({error}). {UNPACK_IT}") from error
    except (*UNPACKING_ERRORS, tarfile.TarError) as error:
        raise damage_error(path, error) from error
