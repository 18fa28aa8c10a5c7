"""Cells with a posterior in the time of one `scipy.stats.genextreme.fit`, on one thread."""

from functools import partial

from scipy import stats

from benchmarks.inputs import block_table
from benchmarks.measure import on_threads, report, timed

N_PEER_CELLS = 20
# The options, the number of cells and the target.
CASES = {
    "one level": ({"return_periods": 100}, 4000, 100),
    "four levels": ({}, 2000, None),
    "one level, with a covariate": ({"return_periods": 100, "covariates": "year"}, 300, None),
}


def main():
    few = block_table(N_PEER_CELLS).block_extreme.transpose("cell", "block").values
    verdicts = []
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
        verdicts.append(report(work, peer / own, at_least=target, detail=detail))
    return all(verdicts)
