"""Cells fitted in the time of one `scipy.stats.genextreme.fit`, on one thread."""

import warnings
from importlib.util import find_spec

from scipy import stats

from benchmarks.inputs import block_table
from benchmarks.measure import on_threads, report, timed

N_CELLS, N_PEER_CELLS = 100_000, 40
CASES = {
    "no intervals": ({"interval": None}, 3000),
    "a profile interval for one level": ({"return_periods": 100}, 1400),
    "every default: four profile intervals": ({}, None),
    "one covariate, no intervals": ({"covariates": "year", "interval": None}, 1200),
}


def xclim_job(maxima, method="ML"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from xclim.indices.stats import fit
    from lmoments3.distr import gev

    return lambda: fit(
        maxima.rename(block="time"), gev if method == "PWM" else "genextreme", method
    ).compute()


def main():
    table = block_table(N_CELLS)
    few = table.block_extreme.isel(cell=slice(N_PEER_CELLS)).transpose("cell", "block")

    def scipy_job():
        return [stats.genextreme.fit(row) for row in few.values]

    def ours(options, cells=slice(None)):
        return on_threads(1, lambda: table.isel(cell=cells).evmiss.fit(**options))

    verdicts = []
    for name, (options, target) in CASES.items():
        peer, own = timed(scipy_job, ours(options))
        peer, own = peer / N_PEER_CELLS, own / N_CELLS
        detail = f"{own * 1e6:.1f} us a cell; scipy {peer * 1e3:.1f} ms"
        verdicts.append(
            report(f"cells a scipy fit: {name}", peer / own, at_least=target, detail=detail)
        )
    if find_spec("xclim"):
        peer, own = timed(xclim_job(few), ours({"interval": None}))
        ratio = (peer / N_PEER_CELLS) / (own / N_CELLS)
        report(
            "cells an xclim fit: no intervals",
            ratio,
            detail=f"xclim {peer / N_PEER_CELLS * 1e3:.1f} ms",
        )
        many = table.block_extreme.isel(cell=slice(N_CELLS // 50))
        for method in ("naive", "adjust"):
            moments = {"estimator": "lmoments", "interval": None, "method": method}
            peer, own = timed(on_threads(1, xclim_job(many, "PWM")), ours(moments), rounds=3)
            detail = (
                f"{own / N_CELLS * 1e6:.1f} us a cell; xclim {50 * peer / N_CELLS * 1e6:.0f} us"
            )
            report(f"cells an xclim fit: L-moments, {method}", 50 * peer / own, detail=detail)
    bootstrap = {"interval": "bootstrap", "n_bootstrap": 1000, "return_periods": 100}
    refits, fits = timed(ours(bootstrap, slice(N_CELLS // 1000)), ours({"interval": None}))
    return all([*verdicts, report("a bootstrap refit, over a fit", refits / fits, at_most=1)])
