"""The default fit's time, over that of the same fit without its checks of the extremes."""

import time
import warnings
from unittest import mock

import dask
import numpy as np

import xevmiss
from benchmarks.inputs import block_table, daily_grid
from benchmarks.measure import report

ROUNDS = 15


def as_network(cells, dim):
    rng, n = np.random.default_rng(0), cells.sizes[dim]
    return cells.assign_coords(lat=(dim, rng.uniform(30, 50, n)), lon=(dim, rng.uniform(0, 30, n)))


def processor_time(data):
    start = time.process_time()
    data.evmiss.fit()
    return time.process_time() - start


def time_without_checks(data):
    with (
        mock.patch("xevmiss.model.cautions.check_extremes", return_value=0),
        mock.patch("xevmiss.pipeline.check_neighbours"),
    ):
        return processor_time(data)


def main():
    stations = daily_grid(95, 1, 200).isel(lat=0).rename(lon="station")
    cases = {
        "a table of 20,000 cells": block_table(20_000),
        "a grid of 900 cells, from daily values": daily_grid(50, 30, 30),
        "one series, from daily values": stations.isel(station=0),
        "200 stations, from daily values": as_network(stations, "station"),
        "a table of 2,000 stations": as_network(block_table(2_000), "cell"),
    }
    verdicts = []
    for name, data in cases.items():
        with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
            warnings.simplefilter("ignore", xevmiss.EvmissWarning)
            times = [(processor_time(data), time_without_checks(data)) for _ in range(ROUNDS)]
        checked, plain = np.median(times, axis=0)
        detail = f"{1e3 * checked:.1f} ms, and {1e3 * plain:.1f} without"
        verdicts.append(report(f"with checks: {name}", checked / plain, at_most=1.1, detail=detail))
    return all(verdicts)
