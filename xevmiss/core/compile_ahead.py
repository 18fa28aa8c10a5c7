"""Compile a fit's intervals on another core, while this process compiles what comes before them.

Numba compiles one function at a time in a process. So a second process fits a short series with the
same kind of model. It interprets every kernel but that of the intervals, which it leaves on the
disk. If it is late, this process waits for it at that kernel's lock. If it fails, nothing is lost.
"""

import atexit
import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache, partial

import numba
import numpy as np
import xarray as xr

from xevmiss.core import interpreter, jit
from xevmiss.core.kernel_cache import cache_folders, is_writable
from xevmiss.core.messages import is_on_worker
from xevmiss.core.parallel import n_threads

KERNELS = {
    "profile": "profile_cells",
    "bootstrap": "bootstrap_cells",
    "posterior": "posterior_cells",
}


def expect_intervals(interval: str | None, *, has_trend: bool) -> None:
    """If any other kernel has to be compiled first, start on that of these intervals too."""
    jit.AT_NEXT_COMPILATION.clear()
    if interval in KERNELS:
        jit.AT_NEXT_COMPILATION.append(partial(_start_if_useful, interval, has_trend))


def _start_if_useful(interval: str, has_trend: bool, compiling: str) -> None:
    is_worker = is_on_worker() or multiprocessing.parent_process()
    has_spare_core = n_threads() > 1 and not is_worker
    has_python = sys.executable and not getattr(sys, "frozen", False)
    can_share = any(map(is_writable, cache_folders()))
    if compiling != KERNELS[interval] and has_spare_core and has_python and can_share:
        _start(interval, has_trend)


@cache
def _start(interval: str, has_trend: bool) -> None:
    code = f"from {__name__} import rehearse; rehearse({interval!r}, {has_trend})"
    settings = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "NUMBA_CACHE_DIR": str(getattr(numba.config, "CACHE_DIR", "")),
        "DASK_SCHEDULER": "sync",  # With no spare core, it starts no process in its turn.
    }
    with suppress(OSError):
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", code]
        process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=settings)
        atexit.register(process.wait)
        atexit.register(process.kill)  # The last to be registered runs first.


def rehearse(interval: str, has_trend: bool) -> None:
    """The work of the second process."""
    interpreter.NEVER_SMALL.add(KERNELS[interval])
    maxima = np.random.default_rng(0).gumbel(30, 5, 30)
    series = xr.DataArray(maxima, {"year": np.arange(1991, 2021)}, name="rain")
    series.evmiss.fit(interval=interval, covariates="year" if has_trend else None)
