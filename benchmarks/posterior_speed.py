"""The posterior's speed on one thread, beside `scipy.stats.genextreme.fit` and the plain fit."""

from functools import partial

from scipy import stats

from benchmarks.inputs import block_table
from benchmarks.measure import on_threads, report, timed
from benchmarks.pooling_speed import job, table_of

N_PEER_CELLS = 20
# The options, the number of cells and the target.
CASES = {
    "one level": ({"return_periods": 100}, 4000, 250),
    "four levels": ({}, 2000, None),
    "one level, with a covariate": ({"return_periods": 100, "covariates": "year"}, 300, 60),
}
POOLED = {"pool": "neighbours", "covariates": "year", "interval": "posterior"}


def beside_scipy():
    few = block_table(N_PEER_CELLS).block_extreme.transpose("cell", "block").values
    for name, (options, n_cells, target) in CASES.items():
        fit = block_table(n_cells).evmiss.fit
        peer, own = timed(
            lambda: [stats.genextreme.fit(row) for row in few],
            on_threads(1, partial(fit, interval="posterior", **options)),
            rounds=5,
        )
        peer, own = peer / N_PEER_CELLS, own / n_cells
        detail = f"{own * 1e6:.0f} us a cell; scipy {peer * 1e3:.1f} ms"
        work = f"cells a scipy fit: the posterior, {name}"
        yield report(work, peer / own, at_least=target, detail=detail)


def beside_the_plain_fit(size=100):
    table = table_of(size)
    for trend in ("location", "proportional"):
        plain, own = timed(job(table, 1), job(table, 1, trend=trend, **POOLED), rounds=3)
        detail = f"{own / size**2 * 1e6:.0f} us a cell; plain {plain / size**2 * 1e6:.0f} us"
        work = f"{size**2:,} pooled posteriors, over the plain fit: {trend} trend"
        yield report(work, own / plain, at_most=30, detail=detail)


def main():
    return all([*beside_scipy(), *beside_the_plain_fit()])
