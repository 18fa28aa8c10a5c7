"""What windows cost, on 30 years of 10-minute values and on a daily grid. One thread."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.inputs import daily_grid
from benchmarks.measure import on_threads, report, timed

DURATIONS = ["1h", "2h", "4h", "6h", "12h", "24h"]


def sums(record, window):
    return on_threads(1, partial(record.evmiss.blocks, window=window, statistic="sum"))


def main():
    time = pd.date_range("1991", "2020-12-31 23:50", freq="10min")
    rain = xr.DataArray(np.random.default_rng(0).exponential(0.1, len(time)), {"time": time})
    short, long, several = timed(sums(rain, 6), sums(rain, 144), sums(rain, DURATIONS))
    grid = daily_grid(30, 50, 50)
    plain, week, month = timed(on_threads(1, grid.evmiss.blocks), sums(grid, 5), sums(grid, 30))
    return all(
        [
            report(
                "a series: 144 steps, over 6", long / short, at_most=1.5, detail=f"{long:.2f} s"
            ),
            report("a series: six windows, over one", several / long, at_most=6),
            report("a grid: 30 steps, over 5", month / week, at_most=1.5, detail=f"{month:.2f} s"),
            report("a grid: 5 steps, over no window", week / plain),
        ]
    )
