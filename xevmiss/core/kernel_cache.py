"""The files in which compiled kernels are kept, for any number of processes and machines.

A file's name holds a digest of all that its machine code depends on, so it is never stale. It
starts with a checksum, so a damaged one is never run: it counts as absent, and is written anew.

The cache only saves time. If a folder cannot be read, written or locked, the work goes on.
"""

import hashlib
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket
import numba
import platformdirs

CHECKSUM_BYTES = 32
# No kernel takes so long to compile. A process that holds a lock for longer has been suspended.
LONGEST_WAIT_SECONDS = 300


def cache_folders() -> Iterator[Path]:
    """The folders to read. They end at the first that can be written, where new kernels go.

    So a user can read what was compiled into an image or a shared folder, and adds to their own.
    """
    chosen = getattr(numba.config, "CACHE_DIR", "")  # From the variable NUMBA_CACHE_DIR
    first = Path(chosen, "xevmiss") if chosen else Path(__file__).parents[1] / "__pycache__"
    yield first
    if not is_writable(first):
        with suppress(RuntimeError):  # There may be no home folder.
            own = platformdirs.user_cache_path("xevmiss") / "kernels"
            if own.is_absolute() and is_writable(own):
                yield own


def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class KernelFile:
    """The file of one compiled kernel."""

    def __init__(self, name: str) -> None:
        self._name = f"{name}.nbc"

        self._paths = [folder / self._name for folder in cache_folders()]

    def read(self) -> bytes | None:
        """What was written, or None if no folder holds all of it unchanged."""
        for path in self._paths:
            with suppress(OSError):
                whole = path.read_bytes()
                content = whole[CHECKSUM_BYTES:]
                if whole[:CHECKSUM_BYTES] == self._checksum(content):
                    return content
        return None

    def write(self, content: bytes) -> None:
        """Write the file under another name and then rename it, so that none reads it half done."""
        path = self._paths[-1]
        unfinished = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        with suppress(OSError):
            try:
                unfinished.write_bytes(self._checksum(content) + content)
                unfinished.replace(path)
            finally:
                unfinished.unlink(missing_ok=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Wait until no other process is in this block for the same kernel.

        The lock is the operating system's, which frees it when a process ends in any way.
        """
        path = self._paths[-1].with_suffix(".lock")
        with ExitStack() as stack:
            with suppress(OSError, locket.LockError):
                stack.enter_context(locket.lock_file(path, timeout=LONGEST_WAIT_SECONDS))
            yield
        with suppress(OSError):  # Any process that still waits on it will find the kernel.
            path.unlink()

    def _checksum(self, content: bytes) -> bytes:
        """It covers the name too, since one kernel's code must not be given another's arguments."""
        return hashlib.sha256(self._name.encode() + content).digest()
