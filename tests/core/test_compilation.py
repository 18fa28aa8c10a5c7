"""Kernels compile in any number of processes at once, and where nothing can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xevmiss

pytestmark = pytest.mark.slow

SCRIPT = """
import numpy as np
from xevmiss.blocks.segments import segment_ranges
print(segment_ranges(np.arange(6.0).reshape(1, 6, 1), np.array([0, 2, 6])).highest.ravel().tolist())
"""
EXPECTED = "[1.0, 5.0]\n"


@pytest.fixture
def install(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(xevmiss.__file__).parent, tmp_path / "xevmiss", ignore=ignored)
    return tmp_path


def start(folder, script=SCRIPT, **settings):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_CACHE")}
    command = [sys.executable, "-c", script]
    return subprocess.Popen(
        command, cwd=folder, env=kept | settings, stdout=subprocess.PIPE, text=True
    )


def cached(folder):
    return sorted(folder.rglob("*.nbc"))


def test_processes_compile_at_once_and_a_later_one_loads(install):
    assert [run.communicate()[0] for run in [start(install) for _ in range(3)]] == [EXPECTED] * 3
    output = start(install, NUMBA_DEBUG_CACHE="1").communicate()[0]
    assert "data loaded" in output
    assert output.endswith(EXPECTED)


def test_an_edit_in_another_file_is_not_missed(install):
    start(install).communicate()
    source = install / "xevmiss/core/elementary.py"
    source.write_text(source.read_text().replace('"llvm.maxnum"', '"llvm.minnum"'))
    assert start(install).communicate()[0].startswith("[-1.79")


def test_an_edit_that_no_kernel_depends_on_compiles_nothing(install):
    start(install).communicate()
    before = cached(install)
    source = install / "xevmiss/core/elementary.py"
    source.write_text(source.read_text() + "UNUSED = 1\n")
    assert start(install).communicate()[0] == EXPECTED
    assert cached(install) == before


def test_runs_where_no_cache_can_be_written(install):
    # Files in the folders' places stop even root, whom permissions do not.
    (install / "xevmiss/blocks/__pycache__").touch()
    (install / "home").touch()
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(install / "home"))
    assert start(install, **home).communicate()[0] == EXPECTED
    assert not cached(install)


def test_a_full_disk_under_the_cache_stops_nothing(install):
    limit = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
    limit += "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert start(install, limit + SCRIPT, PYTHONDONTWRITEBYTECODE="1").communicate()[0] == EXPECTED
    assert not cached(install)


def test_a_file_of_the_cache_that_was_cut_short_stops_nothing(install):
    start(install).communicate()
    (path,) = cached(install)
    path.write_bytes(path.read_bytes()[:1000])
    assert start(install).communicate()[0] == EXPECTED


def test_a_terminal_is_told_of_compiling_and_not_of_loading(install):
    script = "import sys; sys.stderr = sys.stdout; sys.stderr.isatty = lambda: True" + SCRIPT
    assert "is compiling" in start(install, script).communicate()[0]
    assert start(install, script).communicate()[0] == EXPECTED


def test_importing_loads_no_compiler_and_no_plotting(install):
    script = "import sys, xevmiss; print({'numba', 'matplotlib'} & set(sys.modules))"
    assert start(install, script).communicate()[0] == "set()\n"
