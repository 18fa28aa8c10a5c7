"""How the time changes with the threads, the cells and the steps."""

import zlib

import dask

from benchmarks.inputs import block_table, daily_grid
from benchmarks.measure import on_threads, report, timed


def fitting(data):
    return lambda: data.evmiss.fit().compute()


def machine_gain():
    """Work with no serial part, to show what two threads can gain on this machine just now."""
    tasks = [dask.delayed(zlib.compress, pure=False)(bytes(2**25), 1) for _ in range(2)]
    return lambda: dask.compute(*tasks)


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
        jobs = (on_threads(n, job) for job in (fitting(data), machine_gain()) for n in (1, 2))
        one, two, peer_one, peer_two = timed(*jobs)
        gain, peer = one / two, peer_one / peer_two
        work, detail = f"two threads' gain, over zlib's: {name}", f"{gain:.2f}; zlib {peer:.2f}"
        yield report(work, gain / peer, at_least=0.6, detail=detail)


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
