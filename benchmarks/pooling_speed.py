"""The cost of pooling, over that of the plain fit with its default intervals."""

from functools import partial

import xevmiss
from benchmarks.measure import on_threads, report, timed
from benchmarks.simulated_fields import simulate


def table_of(size):
    return xevmiss.from_blocks(simulate("smooth", 1, 0, size, n_years=50)[0], dim="year")


def job(table, threads, **options):
    return on_threads(threads, lambda: table.evmiss.fit(**options).compute())


def main():
    pooled, verdicts = partial(job, pool="neighbours"), []
    table = table_of(200)
    for name, each in {"in memory": table, "dask": table.chunk(lat=100, lon=100)}.items():
        for threads in (1, 2):
            plain, own = timed(job(each, threads), pooled(each, threads), rounds=3)
            work = f"40,000 cells pooled, over plain: {name}, {threads} thread(s)"
            verdicts.append(report(work, own / plain, at_most=5, detail=f"{own:.2f} s"))
    few, many = timed(pooled(table, 2), pooled(table_of(632), 2), rounds=2)
    work = "400,000 cells pooled, over 40,000"
    return all([*verdicts, report(work, many / few, at_most=15, detail=f"{many:.1f} s")])
