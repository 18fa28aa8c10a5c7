"""Seconds from importing xarray to a first small fit: with an empty cache, and with a full one."""

import os
import subprocess
import sys
import tempfile
from statistics import median

from benchmarks.measure import report

SCRIPT = """
import time, numpy as np, pandas as pd, xarray as xr
start = time.perf_counter()
import xevmiss
days = pd.date_range("1990", "2019-12-31")
xr.DataArray(np.random.default_rng(0).normal(size=len(days)), {"time": days}).evmiss.fit()
print(time.perf_counter() - start)
"""


def main():
    with tempfile.TemporaryDirectory() as cache:
        command, settings = [sys.executable, "-c", SCRIPT], os.environ | {"NUMBA_CACHE_DIR": cache}
        first, *later = (float(subprocess.check_output(command, env=settings)) for _ in range(6))
    compiling = report("seconds to the first fit after installing", first, at_most=30)
    return (
        report("seconds to the first fit in a later process", median(later), at_most=1.5)
        and compiling
    )
