"""How the time changes with the threads, the cells and the steps."""

from benchmarks.inputs import block_table, daily_grid
from benchmarks.measure import on_threads, report, timed


def fitting(data):
    return lambda: data.evmiss.fit().compute()


def two_threads():
    record, table = daily_grid(50, 100, 200), block_table(100_000)
    inputs = {
        "a record in memory": record,
        "a lazy record, chunked by space": record.chunk(lat=10),
        "a lazy record, chunked by time": record.chunk(time=1825),
        "a block table in memory": table,
        "a lazy block table": table.chunk(cell=10_000),
    }
    for name, data in inputs.items():
        one, two = timed(*(on_threads(n, fitting(data)) for n in (1, 2)))
        yield report(f"speed on two threads: {name}", one / two, at_least=1.7)


def ten_times():
    small = daily_grid(20, 20, 100)
    for name, large in {
        "cells": daily_grid(20, 200, 100),
        "steps": daily_grid(200, 20, 100),
    }.items():
        few, many = timed(*(on_threads(1, fitting(data)) for data in (small, large)))
        yield report(f"time for ten times the {name}", many / few, at_most=11)
        graphs = (
            data.chunk(time=730, lat=20).evmiss.fit().__dask_graph__() for data in (small, large)
        )
        few, many = map(len, graphs)
        yield report(f"tasks for ten times the {name}", many / few, at_most=11)


def main():
    return all([*two_threads(), *ten_times()])
