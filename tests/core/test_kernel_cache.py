"""The files of compiled kernels: damage, folders that cannot be written, and locks."""

import errno
import threading

import locket
import numba
import numpy as np
import pytest

from xevmiss.core import kernel_cache
from xevmiss.core.jit import entry_point
from xevmiss.core.kernel_cache import KernelFile

CODE = bytes(range(256)) * 8
DAMAGE = {
    "empty": lambda whole: b"",
    "cut short": lambda whole: whole[:-1],
    "only the checksum": lambda whole: whole[:32],
    "zeros": lambda whole: bytes(len(whole)),
    "garbage": lambda whole: np.random.default_rng(0).bytes(len(whole)),
    "one bit": lambda whole: whole[:900] + bytes([whole[900] ^ 1]) + whole[901:],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "shared"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "shared"))
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "own")
    return tmp_path / "shared/xevmiss"


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_file_counts_as_absent_until_it_is_written_again(folder, damage):
    file, path = KernelFile("a"), folder / "a.nbc"
    file.write(CODE)
    path.write_bytes(damage(path.read_bytes()))
    assert file.read() is None
    file.write(CODE)
    assert (file.read(), list(folder.iterdir())) == (CODE, [path])


def test_one_kernels_file_does_not_pass_for_anothers(folder):
    KernelFile("a").write(CODE)
    (folder / "a.nbc").rename(folder / "b.nbc")
    assert KernelFile("b").read() is None


def test_a_folder_that_cannot_be_written_is_read_and_the_users_own_makes_up_for_it(
    folder, tmp_path, monkeypatch
):
    KernelFile("sound").write(CODE)
    (folder / "damaged.nbc").write_bytes(CODE)
    is_writable = kernel_cache.is_writable
    monkeypatch.setattr(kernel_cache, "is_writable", lambda f: f != folder and is_writable(f))
    KernelFile("damaged").write(b"mended")
    assert (KernelFile("sound").read(), KernelFile("damaged").read()) == (CODE, b"mended")
    assert [path.name for path in (tmp_path / "own").rglob("*.nbc")] == ["damaged.nbc"]


def test_the_work_goes_on_where_nothing_can_be_locked(folder, monkeypatch):
    def refuse(*given, **options):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locket, "lock_file", refuse)
    with KernelFile("a").locked():
        KernelFile("a").write(CODE)
    assert KernelFile("a").read() == CODE


def test_a_suspended_holder_of_the_lock_is_not_waited_for_without_end(folder, monkeypatch):
    monkeypatch.setattr(kernel_cache, "LONGEST_WAIT_SECONDS", 0.3)

    def write():
        with KernelFile("a").locked():
            KernelFile("a").write(CODE)

    with KernelFile("a").locked():
        other = threading.Thread(target=write)
        other.start()
        other.join(0.1)
        assert KernelFile("a").read() is None
        other.join()
        assert KernelFile("a").read() == CODE


def test_arrays_that_lie_differently_in_memory_get_kernels_of_their_own(folder):
    corner = entry_point(lambda table: table[1, 2])
    table = np.arange(24.0).reshape(4, 6)
    for view in (table, table.T, table[:, ::2]):
        assert corner(view) == view[1, 2]
