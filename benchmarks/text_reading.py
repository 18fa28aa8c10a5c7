"""The cost of `read_table` on 500,000 clean rows, over that of `pandas.read_csv` with dates."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import report, timed
from xevmiss import read_table

ROWS = 500_000


def layouts():
    """By name: a table, how to write it, and what pandas must be told to read it."""
    rng = np.random.default_rng(0)
    index = pd.date_range("1960-01-01", periods=ROWS, freq="h", name="time")
    exact = pd.DataFrame({"flow": rng.gamma(2, 40, ROWS)}, index)
    rounded = exact.round(2).mask(rng.random((ROWS, 1)) < 0.05)
    day_first = {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y %H:%M"}
    return {
        "ISO dates, two decimals": (rounded, {}, {}),
        "ISO dates, every digit": (exact, {}, {}),
        "three variables": (rounded.assign(a=rounded.flow + 1, b=-rounded.flow).round(2), {}, {}),
        "quoted dates": (rounded, {"quoting": 2}, {}),
        "day first, decimal commas": (rounded, day_first, day_first),
    }


def main():
    verdicts = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        for name, (table, written, told) in layouts().items():
            table.to_csv(path, **written)
            by_pandas = partial(pd.read_csv, path, parse_dates=["time"], **told)
            record, expected = read_table(path), by_pandas(float_precision="round_trip")
            np.testing.assert_array_equal(record.time, expected.time)
            np.testing.assert_array_equal(record.flow, expected.flow)
            peer, own = timed(by_pandas, partial(read_table, path), rounds=3)
            work, detail = f"read_table, over pandas: {name}", f"{own:.2f} s; pandas {peer:.2f} s"
            verdicts.append(report(work, own / peer, at_most=10, detail=detail))
    return all(verdicts)
