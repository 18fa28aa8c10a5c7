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
from xevmiss.core.interpreter import INTERPRETER
INTERPRETER.stop()
from xevmiss.blocks.segments import segment_ranges
print(segment_ranges(np.arange(6.0).reshape(1, 6, 1), np.array([0, 2, 6])).highest.ravel().tolist())
"""
EXPECTED = "[1.0, 5.0]\n"
COUNTING = """
from xevmiss.core import jit
from xevmiss.core.numba_compat import compile_function
jit.compile_function = lambda *given: print("compiled", flush=True) or compile_function(*given)
"""
COMPILED = "compiled\n" + EXPECTED
RECORDS = """
import numpy as np
from xevmiss.core.elementary import exp, log
from xevmiss.core import jit, numba_compat
numba_compat.is_tested_version = lambda: {}
jit.INTERPRETER.stop()
@jit.compiled
def last(record):
    for _ in range(3):  # It is too long to be inlined.
        for i in range(1, len(record.values)):
            record.values[i] = log(exp(log(exp(record.values[i - 1] / 64)))) * 64 + 1
    return record.values[-1]
@jit.entry_point
def kernel(records):
    last(records[0])
    return last(records[0])
def last_of(size):
    return round(kernel(np.zeros(1, [("values", "f8", size)])), 6)
"""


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


def test_processes_and_threads_compile_a_kernel_once_between_them(install):
    script = (
        COUNTING
        + f"""
from concurrent.futures import ThreadPoolExecutor
list(ThreadPoolExecutor(3).map(lambda _: exec({SCRIPT!r}.replace("print", ""), {{}}), range(3)))
{SCRIPT}"""
    )
    outputs = [run.communicate()[0] for run in [start(install, script) for _ in range(3)]]
    assert sorted(outputs) == [EXPECTED, EXPECTED, COMPILED]
    assert not list(install.rglob("*.lock"))


def test_a_process_that_is_killed_leaves_no_lock_held(install):
    stalling = COUNTING.replace("compile_function(*given)", "__import__('time').sleep(60)")
    with start(install, stalling + SCRIPT) as holder:
        assert holder.stdout.readline() == "compiled\n"
        waiter = start(install, COUNTING + SCRIPT)
        with pytest.raises(subprocess.TimeoutExpired):
            waiter.wait(5)
        holder.kill()
    assert waiter.communicate(timeout=100)[0] == COMPILED


def test_kernels_from_different_processes_keep_their_own_inner_functions(install):
    """Numba would give the inner functions of both record types the same symbol."""
    script = "from xevmiss.example import last_of; print(*map(last_of, {}))"
    for is_tested in ("True", "False"):
        (install / "xevmiss/example.py").write_text(RECORDS.format(is_tested))
        for sizes, expected in (([400], "399.0"), ([500], "499.0"), ([400, 500], "399.0 499.0")):
            assert start(install, script.format(sizes)).communicate()[0] == f"{expected}\n"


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
    (install / "xevmiss/__pycache__").touch()
    (install / "home").touch()
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(install / "home"))
    assert start(install, **home).communicate()[0] == EXPECTED
    assert not cached(install)


def test_a_full_disk_under_the_cache_stops_nothing(install):
    limit = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
    limit += "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert start(install, limit + SCRIPT, PYTHONDONTWRITEBYTECODE="1").communicate()[0] == EXPECTED
    assert not cached(install)


def test_a_damaged_file_is_repaired(install):
    start(install).communicate()
    (path,) = cached(install)
    path.write_bytes(path.read_bytes()[:1000])
    assert start(install, COUNTING + SCRIPT).communicate()[0] == COMPILED
    assert start(install, COUNTING + SCRIPT).communicate()[0] == EXPECTED


def test_a_terminal_is_told_of_compiling_and_not_of_loading(install):
    script = "import sys; sys.stderr = sys.stdout; sys.stderr.isatty = lambda: True" + SCRIPT
    assert "Compiling" in start(install, script).communicate()[0]
    assert start(install, script).communicate()[0] == EXPECTED


def test_importing_loads_no_compiler_and_no_plotting(install):
    script = "import sys, xevmiss; print({'numba', 'matplotlib'} & set(sys.modules))"
    assert start(install, script).communicate()[0] == "set()\n"


def test_a_second_process_compiles_the_intervals_of_a_first_fit(install):
    script = (
        COUNTING.replace('"compiled"', "given[0].__name__")
        + """
import dask, numpy as np, xarray as xr
from xevmiss.core import compile_ahead
dask.config.set(num_workers=2)
start = compile_ahead.subprocess.Popen
compile_ahead.subprocess.Popen = lambda *a, **k: (process := start(*a, **k), process.wait())[0]
maxima = np.random.default_rng(0).gumbel(size=(50, 40))
grid = xr.DataArray(maxima, {"year": np.arange(1981, 2021)}, ("cell", "year"), "rain")
print(grid.evmiss.fit()["return_level_upper"].notnull().all().item())
"""
    )
    output = start(install, script).communicate()[0].split()
    assert output == ["fit_cells", "delta_cells", "True"]
