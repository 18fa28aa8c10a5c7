"""The first fit after installing, over a later one: one series from the shell, and from Python."""

import os
import subprocess
import sys
import tempfile
import time
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.measure import report

SHELL = ["-m", "xevmiss", "fit", "rain.csv"]
PYTHON = ["-c", "import xevmiss; xevmiss.read_table('rain.csv').evmiss.fit()"]


def main():
    with tempfile.TemporaryDirectory() as folder:
        days = pd.date_range("1970", "2019-12-31", name="date")
        rain = np.random.default_rng(0).exponential(8, len(days)).round(1)
        pd.Series(rain, days, name="rain").sample(frac=0.95, random_state=0).sort_index().to_csv(
            f"{folder}/rain.csv"
        )

        def seconds(words):
            start, settings = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run(
                [sys.executable, *words], cwd=folder, env=settings, check=True, capture_output=True
            )
            return time.perf_counter() - start

        first, later = seconds(SHELL), median(seconds(SHELL) for _ in range(5))
        compiling, loading = seconds(PYTHON), median(seconds(PYTHON) for _ in range(5))
        compiled = median(seconds(SHELL) for _ in range(5))
    report("seconds to a first fit from Python", compiling, detail=f"later {loading:.1f} s")
    report("seconds to a later fit from the shell", later, detail=f"once compiled {compiled:.1f} s")
    detail = f"{first:.1f} s"
    return report(
        "the first fit from the shell, over a later one", first / later, at_most=4, detail=detail
    )
